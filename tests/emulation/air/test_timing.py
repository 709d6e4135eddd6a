"""Virtual time, and radios that are slow, stop or die."""

import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from testbed.emulation.air import Port, RemoteAir
from testbed.emulation.air.medium import Medium
from testbed.errors import InputError
from testbed.radios import RadioError
from tests.emulation.air.rig import PERFECT, read, rig

ONES = np.full(1000, 0.25, np.complex64)
PATIENT = {"patience_s": 600}


def eventually(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def test_a_timed_burst_arrives_on_its_sample_and_a_late_one_never():
    with rig(PERFECT, PATIENT) as bench:
        bench.relay.start_receiving(8000, at=1000)
        bench.source.transmit(ONES, at=3000, last=True)
        bench.source.transmit(ONES, at=3500, last=True)
        heard = read(bench.relay, 8000)
        assert [event.kind for event in bench.source.transmit_events()] == ["late"]
    assert np.array_equal(np.flatnonzero(np.abs(heard) > 0.1), np.arange(2000, 3000))


def test_a_slow_source_and_a_slow_relay_lose_nothing():
    ramp = (np.arange(200_000) / 4e5).astype(np.complex64)
    with rig(PERFECT, PATIENT) as bench, ThreadPoolExecutor() as pool:

        def source():
            for piece in np.split(ramp[10_000:], 19):
                time.sleep(0.01)
                bench.source.transmit(piece)

        def relay():
            done = 0
            while done < 190_000:
                block = bench.relay.receive()
                time.sleep(0.005)
                bench.relay.transmit(block.samples, block.time + 9000)
                done += len(block.samples)

        bench.source.transmit(ramp[:10_000])
        bench.relay.start_receiving(8000)
        bench.destination.start_receiving(50_000)
        jobs = [pool.submit(source), pool.submit(relay)]
        heard = read(bench.destination, 189_000)
        for job in jobs:
            job.result()
        assert bench.source.transmit_events() == bench.relay.transmit_events() == []
    assert np.abs(heard[9000:]) == pytest.approx(ramp[:180_000].real, abs=1e-6)


def test_time_leaves_a_frozen_transmitter_behind():
    with rig(PERFECT, {"patience_s": 0.2}) as bench:
        bench.source.transmit(ONES)
        bench.relay.start_receiving(5000)
        assert np.count_nonzero(np.abs(read(bench.relay, 5000)) > 0.1) == 1000
        bench.source.transmit(ONES)
        assert [event.kind for event in bench.source.transmit_events()] == ["underflow"]


def test_a_receiver_that_is_left_far_behind_overflows():
    with rig(PERFECT, {"patience_s": 0.05}) as bench, Port(bench.address, "source") as port:
        bench.destination.start_receiving(100)
        assert port.wait_until(5_000_000, 60)
        block = bench.destination.receive()
    assert (block.after_gap, block.time, block.events[0].samples) == (True, 5_000_000, 5_000_000)


def test_a_full_queue_holds_the_sender_until_it_is_silenced():
    with rig(PERFECT, PATIENT) as bench, Port(bench.address, "source") as port:
        bench.relay.start_receiving(100)
        assert port.send(np.tile(ONES, 200), timeout_s=0).taken
        assert not port.send(ONES, timeout_s=0.05).taken
        with ThreadPoolExecutor() as pool:
            waiting = pool.submit(port.send, ONES, timeout_s=60)
            port.stop_sending()
            assert waiting.result().taken


def test_a_change_reaches_a_receiver_that_lags_at_the_time_it_was_made():
    with rig(PERFECT, PATIENT) as bench, Port(bench.address, "source") as port:
        bench.relay.start_receiving(9000)
        bench.source.transmit_cyclic(ONES)
        bench.relay.start_loopback()
        assert port.wait_until(4000, 60)
        bench.source.silence()
        assert np.count_nonzero(np.abs(read(bench.relay, 9000)) > 0.1) == 4000


def test_receivers_never_outrun_their_sample_rate_by_more_than_the_head_start():
    with rig({"real_time": True}) as bench:
        bench.destination.start_receiving(10_000)
        began = time.monotonic()
        read(bench.destination, 500_000)
        assert time.monotonic() - began > 0.5 - 0.25 - 0.01


def test_a_long_stream_is_forgotten_as_it_is_heard():
    medium = Medium({"real_time": False})
    with medium.lock:
        medium.start_receiving("relay", None, 1)
        for number in range(200):
            medium.set("relay", {"rx_gain_db": number % 7})
            medium.send(np.zeros(1 << 15, np.complex64), "source", None, False, 1, 1)
            medium.receive("relay", 1 << 15, 1)
    clock, history = medium._clock, medium._histories["relay"]
    assert len(clock.states) == 1
    assert clock.present.waveforms["source"].backlog(0) <= 1 << 16
    assert history.end - history.start < 5.3e6 < history.end


def test_the_air_tells_which_transmitters_are_on():
    with rig() as bench:
        assert bench.air.transmitters() == {}
        bench.source.transmit_cyclic(ONES)
        bench.relay.start_loopback()
        assert bench.air.transmitters() == {"source": "cyclic", "relay": "loopback"}
        bench.relay.transmit(ONES, last=True)
        bench.source.transmit(ONES)
        assert bench.air.transmitters() == {"source": "stream", "relay": "carrier"}
        bench.source.silence()
        bench.relay.close()
        assert bench.air.transmitters() == {}


def test_a_killed_host_stops_its_samples_but_not_a_hardware_loopback():
    script = """
import sys, numpy
from testbed.emulation.air import Port
source, relay = (Port(sys.argv[1], role) for role in ("source", "relay"))
source.set(tx_powered=True)
source.send_cyclic(numpy.ones(8))
relay.set(tx_powered=True, loopback=True)
sys.stdin.read()
"""
    with rig() as bench:
        command = [sys.executable, "-c", script, bench.address]
        with subprocess.Popen(command, stdin=subprocess.PIPE) as host:
            eventually(lambda: len(bench.air.transmitters()) == 2)
            host.kill()
        eventually(lambda: bench.air.transmitters() == {"source": "carrier", "relay": "loopback"})
        bench.tune()
        assert bench.air.transmitters() == {}


def test_the_air_runs_as_a_process_and_ends_with_its_parent():
    command = [sys.executable, "-m", "testbed.emulation.air", "--bench", "sim"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([*command, "--until-stdin-closes"], **pipes) as process:
        air = RemoteAir(process.stdout.readline().strip())
        assert air.transmitters() == {}
        process.stdin.close()
        assert process.wait(60) == 0
    with pytest.raises(RadioError, match="lost the simulated air"):
        air.transmitters()


def test_mistakes_are_refused_and_the_air_goes_on():
    with pytest.raises(InputError, match=r"127\.0\.0\.1:5800"):
        RemoteAir("5800")
    with rig() as bench:
        with pytest.raises(InputError, match="role is 'sink'"):
            Port(bench.address, "sink")
        with pytest.raises(InputError, match="NaN"):
            bench.source.transmit_cyclic(ONES * np.nan)
        with pytest.raises(InputError, match="first_hop"):
            bench.air.override({"first_hopp": {}})
        with socket.create_connection(("127.0.0.1", bench.address.split(":")[1])) as browser:
            browser.sendall(b"GET / HT")
            assert browser.recv(10) == b""
        assert bench.air.transmitters() == {}
