"""An air that waits for nobody. The hosts here are far too slow, so more load changes nothing."""

import time

import numpy as np
import pytest

from testbed.emulation.air import forwarding
from testbed.phy.waveform.test_tones import TONES, comb
from testbed.radios import Tuning, load_profile

WALL = {"wall_clock": True}


def kinds(events):
    return {event.kind for event in events}


@pytest.mark.parametrize("wall_clock", [False, True])
@pytest.mark.parametrize("driver", ["pluto", "usrp"])
def test_a_host_that_pauses_overflows_only_by_the_wall(make_rig, driver, wall_clock):
    rig = make_rig(driver, air={"wall_clock": wall_clock})
    rig.node = rig.node.model_copy(
        update={"address": "serial=relay,num_recv_frames=16"} if driver == "usrp" else {}
    )
    radio = rig.open()
    radio.start_receiving(8192)
    radio.receive()
    time.sleep(0.1)  # each buffer holds about 33 ms
    assert any(radio.receive().after_gap for _ in range(10)) == wall_clock


def test_what_the_buffer_held_comes_before_the_gap(make_rig):
    port = make_rig("sim", air=WALL).port
    port.set(rx_buffer_samples=10_000)
    port.start_receiving()
    time.sleep(0.05)
    held, after = port.receive(1 << 16, 60), port.receive(100, 60)
    assert (len(held.samples), held.lost) == (10_000, 0)
    assert after.time - held.time - 10_000 == after.lost >= 40_000


def test_an_n210_loses_packets_in_the_hosts_socket(make_rig):
    rig = make_rig("usrp", air=WALL, profile=dict(load_profile("usrp-n210")) | {"timeout_s": 60})
    rig.node = rig.node.model_copy(update={"address": "addr=relay,recv_buff_size=212992"})
    radio = rig.open(configured=False)
    rx = Tuning(frequency_hz=2.41e9, gain_db=10)
    radio.configure(rig.settings.model_copy(update={"rx": rx, "tx": None}))
    radio.start_receiving(1 << 15)
    radio.receive()
    time.sleep(0.1)
    (event, *_) = (event for _ in range(5) for event in radio.receive().events)
    assert event.kind == "dropped"
    assert "rmem_max" in event.detail


@pytest.mark.parametrize("driver", ["pluto", "usrp"])
def test_a_host_that_pauses_underflows(make_rig, driver):
    radio = make_rig(driver, air=WALL).open()
    for _ in range(3):
        radio.transmit(np.full(10_000, 0.1, np.complex64))
        time.sleep(0.05)
    assert "underflow" in kinds(radio.transmit_events())


def test_a_host_that_pauses_is_late_until_time_is_virtual_again(make_rig):
    rig = make_rig("usrp")
    radio, seen = rig.open(), []
    for table in (WALL, {}):
        rig.air.override(table)
        at = radio.now() + 10_000
        time.sleep(0.05)
        radio.transmit(np.full(1000, 0.1, np.complex64), at, last=True)
        seen.append(kinds(radio.transmit_events()))
    assert seen == [{"late"}, set()]


@pytest.mark.parametrize("retuned", [False, True])
@pytest.mark.parametrize("driver", ["sim", "pluto", "usrp"])
def test_the_air_does_not_search_an_earlier_jobs_samples(make_rig, monkeypatch, driver, retuned):
    searches, correlate = [], forwarding._correlate
    monkeypatch.setattr(forwarding, "_correlate", lambda *a: searches.append(1) or correlate(*a))
    rig = make_rig(driver)
    radio = rig.open()
    radio.start_receiving(8192)
    radio.receive()
    radio.stop_receiving()
    if retuned:
        radio.configure(rig.settings)
    radio.transmit_cyclic(comb(TONES, 0.2))
    radio.silence()
    assert bool(searches) != retuned
