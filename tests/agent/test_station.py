"""Safety and order at one station: what ends a transmission, and what may start one."""

import base64
import errno
import threading

import numpy as np
import pytest

from testbed.agent import disk_writer
from testbed.agent.spool import Spool, Spooled
from testbed.phy.waveform.test_tones import TONES, find_comb
from testbed.protocol import agent as wire
from testbed.radios import RadioError, Settings, Tuning
from tests.agent.rig import PATIENCE_S, make_plan, running_rig, samples_of, until


@pytest.fixture
def rig(tmp_path):
    with running_rig(tmp_path) as running:
        yield running


def tuned(chain, frequency_hz=2.41e9, gain_db=-30):
    return Settings(
        sample_rate_hz=1e6, **{chain: Tuning(frequency_hz=frequency_hz, gain_db=gain_db)}
    )


def test_preparing_tunes_and_sends_nothing(rig):
    plan = make_plan(relay_gain_db=-20)
    settings = rig.ask("relay", wire.Prepare(capture_id="a", plan=plan), wire.Prepared).settings
    assert (settings.rx.frequency_hz, settings.rx.gain_db) == (2.41e9, 30)
    assert (settings.tx.frequency_hz, settings.tx.gain_db) == (2.47e9, -20)
    assert rig.air.transmitters() == {}


@pytest.mark.parametrize(
    ("role", "changes", "words"),
    [
        ("source", {"frequency_hz": 1.57542e9}, "2.4 GHz to 2.4835 GHz"),
        ("source", {"frequency_hz": 2.4002e9}, "2.3997 GHz"),
        ("relay", {"offset_hz": 100e6}, "2.4 GHz to 2.4835 GHz"),
        ("source", {"source_gain_db": 3}, "tx_gain_db is 3"),
    ],
)
def test_no_request_lifts_an_agents_own_limits(rig, role, changes, words):
    failed = rig.ask(role, wire.Prepare(capture_id="a", plan=make_plan(**changes)), wire.Failed)
    assert failed.refused
    assert words in failed.error
    rig.ask(role, wire.Start(capture_id="a", action="send"), wire.Failed)
    assert rig.air.transmitters() == {}


def test_a_destination_never_transmits(rig):
    emit = wire.Emit(capture_id="a", settings=tuned("tx", gain_db=-89.75), tones=[0.1])
    assert "bands_hz (none)" in rig.ask("destination", emit, wire.Failed).error
    assert rig.air.transmitters() == {}


def test_a_start_needs_its_own_capture_and_its_turn(rig):
    rig.ask("source", wire.Prepare(capture_id="new", plan=make_plan()), wire.Prepared)
    late = rig.ask("source", wire.Start(capture_id="old", action="send"), wire.Failed)
    assert late.capture_id == "old"
    wrong = rig.ask("source", wire.Start(capture_id="new", action="forward"), wire.Failed)
    assert "next step" in wrong.error
    assert rig.air.transmitters() == {}


def test_a_late_stop_leaves_the_next_capture_running(rig):
    rig.begin(make_plan(), skip=["forward", "record"])
    stopped = rig.ask("source", wire.Stop(capture_id="earlier"), wire.JobStopped)
    assert stopped.report.interrupted
    assert rig.air.transmitters() == {"source": "cyclic"}


@pytest.mark.parametrize("mode", ["stream", "loopback"])
def test_stop_everything_silences_a_running_capture(rig, mode):
    rig.begin(make_plan(packets=None, relay_mode=mode))
    assert set(rig.air.transmitters()) == {"source", "relay"}
    for role in ("destination", "relay", "source"):
        assert rig.ask(role, wire.StopAll(), wire.Silenced).error is None
        assert not rig.stations[role].transmitting
    assert rig.air.transmitters() == {}
    assert rig.recordings[0].finished.partial == "everything was stopped"
    assert rig.stop()["source"].interrupted == "everything was stopped"


def test_a_new_capture_ends_the_one_before(rig):
    rig.begin(make_plan(packets=None), skip=["forward", "record"])
    rig.ask("source", wire.Prepare(capture_id="next", plan=make_plan()), wire.Prepared)
    assert rig.air.transmitters() == {}


def test_an_error_in_mid_stream_leaves_the_radio_silent(rig, monkeypatch):
    def broken(*_, **__):
        raise RadioError("the cable came out")

    rig.begin(make_plan(), skip=["record"])
    assert "relay" in rig.air.transmitters()
    monkeypatch.setattr(rig.radios["relay"], "transmit", broken)
    assert rig.hear("relay", wire.Failed).error == "the cable came out"
    assert "relay" not in rig.air.transmitters()
    assert rig.stop()["relay"].interrupted == "the cable came out"


def test_a_radio_that_will_not_fall_silent_is_reported(rig, monkeypatch):
    def stuck():
        raise RadioError("no answer")

    rig.begin(make_plan(), skip=["forward", "record"])
    with monkeypatch.context() as patch:
        patch.setattr(rig.radios["source"], "silence", stuck)
        assert rig.ask("source", wire.StopAll(), wire.Silenced).error == "no answer"
        assert rig.stations["source"].transmitting
    assert rig.ask("source", wire.StopAll(), wire.Silenced).error is None
    assert rig.air.transmitters() == {}


def test_without_the_service_transmitters_stop_and_the_recording_goes_on(rig):
    rig.begin(make_plan(packets=None, relay_mode="loopback"))
    for station in rig.stations.values():
        station.disconnected()
    until(lambda: rig.air.transmitters() == {})
    recording, size = rig.recordings[0], rig.recordings[0].size_bytes
    until(lambda: recording.size_bytes > size)
    rig.stations["destination"].abandon("the lease lapsed")
    finished = until(lambda: recording.finished)
    assert (finished.partial, finished.unattended) == ("the lease lapsed", True)


def test_a_recording_ends_with_its_lease_before_any_timer_says_so(rig, monkeypatch):
    rig.begin(make_plan(packets=None, relay_mode="loopback"))
    monkeypatch.setattr(rig.stations["destination"], "leased_until", 0.0)
    assert "lease lapsed" in rig.hear("destination", wire.Failed).error
    assert "lease lapsed" in rig.recordings[-1].finished.partial


def test_a_full_spool_keeps_what_was_recorded(rig, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    rig.begin(make_plan(packets=None, relay_mode="loopback"))
    monkeypatch.setattr(Spooled, "append", full)
    assert "No space left" in rig.hear("destination", wire.Failed).error
    finished = rig.recordings[0].finished
    assert "No space left" in finished.partial
    assert finished.size_bytes == (rig.recordings[0].folder / "samples.cf32").stat().st_size > 0


@pytest.mark.parametrize("rate_hz", [10e6, 20e6])
def test_a_relays_delay_may_be_longer_than_the_sources_queue(rig, rate_hz):
    rig.begin(make_plan(packets=None, sample_rate_hz=rate_hz))
    until(lambda: rig.recordings[0].size_bytes > 8 * 600_000)
    assert not any(report.incidents or report.interrupted for report in rig.stop().values())
    assert not rig.recordings[0].annotations


def test_a_stalled_disk_does_not_hold_up_the_radio(rig, monkeypatch):
    append, receive, moving = Spooled.append, rig.radios["destination"].receive, threading.Event()
    heard = []

    def stalled(recording, samples):
        assert moving.wait(PATIENCE_S)
        append(recording, samples)

    def listen():
        heard.append(block := receive())
        return block

    monkeypatch.setattr(Spooled, "append", stalled)
    monkeypatch.setattr(rig.radios["destination"], "receive", listen)
    rig.begin(plan := make_plan(packets=60))
    until(lambda: sum(len(block.samples) for block in heard) >= plan.window_samples)
    assert rig.recordings[0].size_bytes == 0
    moving.set()
    rig.hear("destination", wire.Recorded)
    rig.stop()
    everything = np.concatenate([block.samples for block in heard])[: plan.window_samples]
    assert np.array_equal(samples_of(rig.recordings[0]), everything)
    assert rig.recordings[0].finished.partial is None


@pytest.mark.parametrize("backlog_bytes", [1 << 20, 1 << 27])
@pytest.mark.parametrize("stopped_first", [False, True])
def test_nothing_is_written_after_a_failed_write(rig, monkeypatch, stopped_first, backlog_bytes):
    monkeypatch.setattr(disk_writer, "BACKLOG_BYTES", backlog_bytes)
    append, calls, moving = Spooled.append, [], threading.Event()

    def second_fails(recording, samples):
        calls.append(samples)
        if len(calls) == 2:
            assert moving.wait(PATIENCE_S)
            raise OSError(errno.EIO, "Input/output error")
        append(recording, samples)

    monkeypatch.setattr(Spooled, "append", second_fails)
    rig.begin(make_plan(packets=None))
    destination = rig.stations["destination"]
    job = destination._keyed
    until(lambda: len(calls) == 2 and job._length > len(calls[0]) + (1 << 17))
    if stopped_first:
        destination.handle(wire.Stop(capture_id=rig.id))
        until(lambda: job.halted)
    moving.set()
    assert "Input/output error" in until(lambda: rig.recordings[0].finished).partial
    assert np.array_equal(samples_of(rig.recordings[0]), calls[0])


def test_low_disk_refuses_a_capture_before_it_starts(rig, monkeypatch):
    monkeypatch.setattr(Spool, "free_bytes", 10 << 20)
    failed = rig.ask("destination", wire.Prepare(capture_id="a", plan=make_plan()), wire.Failed)
    assert "10 MiB free" in failed.error


def test_one_hop_can_be_tested_alone(rig):
    rig.ask("source", wire.Emit(capture_id="t", settings=tuned("tx"), tones=TONES), wire.Prepared)
    listen = wire.Listen(capture_id="t", settings=tuned("rx", gain_db=30))
    samples = np.frombuffer(base64.b64decode(rig.ask("relay", listen, wire.Heard).samples), "<c8")
    # The shipped bench's crystals are 1.3 ppm apart.
    assert find_comb(samples) * 1e6 == pytest.approx(1.3e-6 * 2.41e9, abs=30)
    rig.ask("source", wire.Stop(capture_id="t"), wire.JobStopped)
    assert rig.air.transmitters() == {}
