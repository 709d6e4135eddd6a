"""Each relay mode on each kind of radio, judged from the recording alone."""

import threading
from contextlib import ExitStack

import numpy as np
import pytest

from testbed import files, phy
from testbed.agent import waveform
from testbed.agent.job import JobContext
from testbed.agent.roles.relay import Relay
from testbed.errors import InputError
from testbed.phy.channel.truth import Truth
from testbed.protocol import agent as wire
from testbed.radios import load_bench
from tests.agent.rig import make_plan, running_rig, samples_of, until
from tests.needs import needs

MODES = {
    "sim": ["stream", "store", "loopback", "external"],
    "pluto-emulated": ["store", "loopback", "external"],
    "usrp-emulated": ["stream", "store", "external"],
}


@pytest.fixture(scope="module")
def rigs(tmp_path_factory):
    with ExitStack() as stack:
        made = {}

        def get(radio):
            needs(radio)
            if radio not in made:
                folder = tmp_path_factory.mktemp("spool")
                made[radio] = stack.enter_context(running_rig(folder, radio))
            return made[radio]

        yield get


def likeness(samples, template):
    """The normalised correlation at each lag, from 0 to 1."""
    energy = np.convolve(abs(samples) ** 2, np.ones(len(template)), "valid")
    product = abs(np.correlate(samples, template, "valid")) ** 2
    return product / (np.maximum(energy, 1e-3 * energy.max() + 1e-12) * np.sum(abs(template) ** 2))


def places(samples, template):
    """Where `template` starts. It is short, so that a CFO does not hide it."""
    over = np.flatnonzero(likeness(samples, template) > 0.5)
    return over[np.diff(over, prepend=-100) > 10]


def training(link, stream):
    return stream[link.training_start :][: link.symbol_samples]


# One path a hop, and crystals close enough for a plain correlation.
CLEAR = {"first_hop": {"taps": 1}, "second_hop": {"taps": 1}} | {
    role: {"ppm": ppm} for role, ppm in (("source", 0.4), ("relay", -0.3), ("destination", 0))
}


@pytest.mark.parametrize(("radio", "mode"), [(r, m) for r in MODES for m in MODES[r]])
def test_the_recording_holds_every_packet_and_the_relays_training(rigs, radio, mode):
    rig, plan = rigs(radio), make_plan(relay_mode=mode, packets=4, seed=3, air=CLEAR)
    link = plan.link
    recording, reports = rig.capture(plan)
    samples, tx = samples_of(recording), phy.transmit(link, 4, seed=3)

    assert len(samples) == plan.training_samples + plan.window_samples
    assert recording.finished.partial is None
    assert (reports["source"].packets_sent, reports["source"].cycle_packets) == (4, 4)
    assert [report.interrupted for report in reports.values()] == [None] * 3
    assert rig.air.transmitters() == {}

    starts = places(samples, training(link, tx.source)) - link.training_start
    starts = starts[
        (starts >= plan.training_samples) & (starts + link.packet_samples < len(samples))
    ]
    tails = tx.source.reshape(4, -1)[:, -link.gap - 2 * link.symbol_samples : -link.gap]
    ends = [samples[start + link.packet_samples - 200 :][:200] for start in starts]
    numbers = [[likeness(end, tail).max() > 0.5 for tail in tails].index(True) for end in ends]
    assert set(numbers) == {0, 1, 2, 3}

    bursts = places(samples, training(link, phy.relay_burst(link))) - link.training_start
    if plan.trains_apart:
        assert [(mark.kind, mark.start) for mark in recording.annotations] == [
            ("slot", plan.training_samples)
        ]
        assert len(bursts) >= 7
        assert bursts.max() < plan.training_samples
    else:
        assert recording.annotations == []
        for start in starts:
            assert abs(bursts - start - link.burst_start).min() <= 4


@pytest.mark.parametrize("mode", MODES["sim"])
def test_the_stored_truth_explains_the_recording(rigs, mode):
    quiet = {"first_hop": {"snr_db": 50}, "second_hop": {"snr_db": 50}}
    if mode in ("stream", "store"):
        quiet["relay"] = {"dc_dbfs": -25}  # no part of the truth, so the relay must remove it
    plan = make_plan(relay_mode=mode, packets=3, seed=5, added_phase_noise=1e-4, air=quiet)
    recording, _ = rigs("sim").capture(plan)
    samples, link = samples_of(recording), plan.link
    truth = Truth.model_validate(recording.finished.truth)
    sent = phy.transmit(link, 3, seed=5).source

    at = plan.training_samples + link.packet_samples
    at += (link.data_start + 100 - truth.at(at).source_index) % link.packet_samples
    known = truth.at(at)
    index = known.source_index + np.arange(400)[:, None] - known.combined.lags
    expected = sent[index % len(sent)] @ known.combined.values * np.exp(1j * truth.phase(at, 400))
    error = np.mean(abs(samples[at : at + 400] - expected) ** 2)
    assert error < 2e-3 * np.mean(abs(expected) ** 2)


@pytest.mark.parametrize("mode", ["stream", "store"])
def test_the_relay_sends_at_a_fixed_power_times_its_gain(rigs, mode):
    def level_db(**gains):
        recording, _ = rigs("sim").capture(make_plan(relay_mode=mode, air=CLEAR, **gains))
        return 10 * np.log10(np.mean(abs(samples_of(recording)) ** 2))

    usual = level_db()
    assert level_db(source_gain_db=-40) == pytest.approx(usual, abs=0.3)
    assert level_db(relay_gain_db=-36) == pytest.approx(usual - 6, abs=0.3)


@pytest.mark.parametrize("mode", ["stream", "store"])
def test_bursts_follow_the_silence_as_the_clocks_drift(rigs, mode):
    # Over this capture the relay's clock gains 56 samples, and a silence has 40 to spare.
    air = CLEAR | {"source": {"ppm": -100}, "relay": {"ppm": 100}, "destination": {"ppm": 0}}
    plan = make_plan(relay_mode=mode, packets=120, air=air)
    recording, _ = rigs("sim").capture(plan)
    link, truth = plan.link, Truth.model_validate(recording.finished.truth)
    samples = samples_of(recording)
    samples = samples * np.exp(
        -2j * np.pi * truth.at(5000).relay_cfo_hz * np.arange(len(samples)) / 1e6
    )
    bursts = places(samples, training(link, phy.relay_burst(link))) - link.training_start
    assert len(bursts) >= 120
    within = [truth.at(int(at) - 30).source_index % link.packet_samples + 30 for at in bursts[1:]]
    assert np.abs(np.array(within) - link.burst_start).max() < 20


@pytest.mark.parametrize(
    ("changes", "skip", "noise_sources"),
    [
        ({"relay_mode": "stream"}, ["forward"], 1),
        # An analogue repeater is wideband, so its own noise arrives however it is tuned.
        ({"relay_mode": "external", "air": {"repeater": {"offset_hz": 50e6}}}, [], 2),
    ],
    ids=["off", "mistuned"],
)
def test_a_relay_that_is_off_or_mistuned_leaves_only_noise(rigs, changes, skip, noise_sources):
    plan = make_plan(**changes)
    recording, _ = rigs("sim").capture(plan, skip)
    window = samples_of(recording)[plan.training_samples :]
    assert np.mean(abs(window) ** 2) == pytest.approx(noise_sources * 0.2**2 / 1000, rel=0.1)


@pytest.mark.parametrize("radio", MODES)
def test_a_continuous_capture_runs_until_stopped(rigs, radio):
    rig = rigs(radio)
    plan = make_plan(packets=None, relay_mode="external")
    rig.begin(plan)
    recording = rig.recordings[-1]
    until(lambda: recording.size_bytes > 8 * 150_000)
    reports = rig.stop()

    assert recording.finished.partial is None
    assert rig.air.transmitters() == {}
    source, heard = reports["source"], recording.size_bytes / 8 / plan.link.packet_samples
    assert (source.cycle_packets is not None) == (radio == "pluto-emulated")
    assert source.packets_sent >= heard - 3


def test_lost_samples_and_clipping_are_marked(rigs):
    air = {"destination": {"lose_every": 6000, "lose_samples": 500}}
    recording, _ = rigs("sim").capture(make_plan(air=air, destination_gain_db=50))
    gaps = [(mark.kind, mark.start, mark.samples) for mark in recording.annotations]
    assert [gap for gap in gaps if gap[0] != "clipping"] == [
        ("overflow", 6000, 500),
        ("overflow", 12000, 500),
    ]
    parts = abs(samples_of(recording).view(np.float32)).reshape(-1, 2)
    at_full_scale = np.count_nonzero(parts.max(axis=1) >= 2047 / 2048)
    marked = sum(count for kind, _, count in gaps if kind == "clipping")
    assert marked >= at_full_scale > 1000


def test_a_storing_relay_never_joins_samples_across_a_gap(rigs):
    rig = rigs("sim")
    plan = make_plan(relay_mode="store", air={"relay": {"lose_every": 6000}})
    rig.begin(plan, skip=["store", "pause", "forward", "record"])
    failed = rig.ask("relay", wire.Start(capture_id=rig.id, action="store"), wire.Failed)
    assert "lost samples" in failed.error
    rig.stop()


@pytest.mark.parametrize(
    ("radio", "changes", "words"),
    [
        ("sim", {"offset_hz": 0.9e6}, "overlap"),
        ("sim", {"relay_mode": "store", "packets": None}, "continuous"),
        ("sim", {"relay_mode": "store", "packets": 5000}, "at most 1794"),
        ("pluto-emulated", {"relay_mode": "stream"}, "needs timestamps"),
        ("usrp-emulated", {"relay_mode": "loopback"}, "needs an AD936x"),
        ("usrp-emulated", {"relay_gain_db": 75}, "max_tx_gain_db of 70"),
    ],
)
def test_the_relay_refuses_what_it_cannot_do(rigs, radio, changes, words):
    command = wire.Prepare(capture_id="refused", plan=make_plan(**changes))
    failed = rigs(radio).ask("relay", command, wire.Failed)
    assert failed.refused
    assert words in failed.error


def test_a_usrp_relays_between_two_plutos(rigs):
    rig, plan = rigs("mixed-emulated"), make_plan(packets=20, seed=3)
    assert [station.node.driver for station in rig.stations.values()] == ["pluto", "usrp", "pluto"]
    heard = phy.receive(samples_of(rig.capture(plan)[0]), plan.link)
    assert set(heard.index) == set(range(20))
    assert np.mean(heard.bits != phy.transmit(plan.link, 20, seed=3).bits[heard.index]) < 0.02


def test_a_late_start_of_the_recording_is_reported(rigs, monkeypatch):
    rig = rigs("usrp-emulated")
    monkeypatch.setattr(rig.radios["destination"], "now", lambda: -(10**6))
    recording, reports = rig.capture(make_plan())
    assert [incident.kind for incident in reports["destination"].incidents] == ["late"]
    assert (recording.annotations, recording.finished.partial) == ([], None)


def test_a_b200_streams_at_rates_at_which_its_usual_packet_would_take_the_whole_delay(tmp_path):
    needs("usrp")
    bench = load_bench("usrp-emulated").model_copy(update={"stream_delay_s": 0.02})
    (tmp_path / "bench.toml").write_text(files.dump_toml(bench))
    with running_rig(tmp_path, tmp_path / "bench.toml") as rig:
        for rate_hz in (100e3, 125e3):
            recording, reports = rig.capture(
                make_plan(sample_rate_hz=rate_hz, packets=3, air=CLEAR)
            )
            assert reports["relay"].incidents == ()
            assert np.std(samples_of(recording)) > 0.1


def test_a_delay_shorter_than_the_relays_block_is_refused_with_the_cure():
    context = JobContext("capture", None, 100e3, 0, None, None)
    with pytest.raises(InputError, match=r"200 samples at this rate.* at least 0.01"):
        Relay(context, make_plan(sample_rate_hz=100e3), stream_delay_s=0.002)


def test_an_n210s_training_has_ended_before_the_packets_are_recorded(rigs):
    # With no repeater to speak of, only the relay's own radio could be heard.
    plan = make_plan(relay_mode="external", air={"repeater": {"gain_db": -100}})
    samples = samples_of(rigs("n210-emulated").capture(plan)[0])
    training, after = np.split(samples, [plan.training_samples])
    assert np.std(after) < 0.1 * np.std(training)


def test_a_streamed_source_makes_its_packets_off_the_radios_thread(rigs, monkeypatch):
    threads, make = set(), waveform.packets

    def watched(*arguments):
        threads.add(threading.current_thread().name)
        return make(*arguments)

    monkeypatch.setattr(waveform, "packets", watched)
    rig = rigs("sim")
    rig.begin(make_plan(packets=None, added_phase_noise=1e-4))
    assert rig.stop()["source"].packets_sent > 0
    assert threads == {"waveform_0"}
