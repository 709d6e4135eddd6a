"""The truth must explain the destination's samples, down to the noise that it states."""

import json

import numpy as np
import pytest

from testbed import phy
from testbed.emulation.air import TruthRecorder
from testbed.phy.channel.oscillator import Oscillator
from testbed.phy.channel.truth import Truth
from tests.emulation.air.rig import PERFECT, RATE, SCALE, TRAINING_SCALE, capture, read, rig

MODES = ["loopback", "stream", "store", "external"]
LINK = phy.Link.preset("radio")
ROUGH = {
    "seed": 5,
    "source": {"ppm": 20, "phase_noise": 1e-6},
    "relay": {"ppm": -15, "phase_noise": 1e-6, "pll_bandwidth_hz": 500},
    "first_hop": {"delays": [-1.3, 0.4, 2.6], "drift_hz": 5, "loss_db": 3},
}
SAMPLES = np.arange(48)


def predicted(truth, position, sent):
    seen = truth.at(position)
    places = seen.source_index + SAMPLES[:, None] - seen.combined.lags
    turn = np.exp(1j * truth.phase(position, len(SAMPLES)))
    return turn * (sent[places % len(sent)] @ seen.combined.values)


def error_over_stated_noise(samples, truth, sent):
    errors, noises = [], []
    for position in range(0, len(samples) - len(SAMPLES), 173):
        seen = truth.at(position)
        if seen and LINK.data_start + 50 < seen.source_index % LINK.packet_samples < 2200:
            error = samples[position + SAMPLES] - predicted(truth, position, sent)
            errors.append(np.mean(np.abs(error) ** 2))
            noises.append(seen.noise + seen.relay_noise * np.sum(np.abs(seen.g.values) ** 2))
    assert len(errors) > 50
    return np.mean(errors) / np.mean(noises)


@pytest.mark.parametrize("mode", MODES)
def test_the_forwarded_signal_and_the_training_are_as_the_truth_says(mode):
    with rig(ROUGH) as bench:
        bench.tune(relay_db=-27, rx_db=28)
        samples, truth, sent = capture(bench, mode, LINK, added=Oscillator(seed=1, variance=2e-6))
    text = json.dumps(truth.model_dump(mode="json"))
    assert len(text) < 8000
    truth = Truth.model_validate(json.loads(text))
    assert error_over_stated_noise(samples, truth, sent) == pytest.approx(1, abs=0.12)

    # The burst's place is not in the truth, so find it: only the true g and phase can match it.
    burst, seen = phy.relay_burst(LINK), truth.at(len(samples) - 3 * LINK.packet_samples)
    first = 3 * LINK.packet_samples if mode in ("stream", "store") else 0
    heard = samples[first:][: LINK.packet_samples + 400]
    heard = heard * np.exp(-1j * truth.relay_phase(first, len(heard)))
    energy = np.sum(np.abs(np.convolve(burst, seen.g.values)) ** 2)
    fine = np.fft.fft(heard, 4096) * np.fft.fft(np.convolve(burst, seen.g.values), 4096).conj()
    match = 16 * np.fft.ifft(np.r_[fine[:2048], np.zeros(15 * 4096), fine[2048:]]) / energy
    assert match[np.argmax(np.abs(match))] == pytest.approx(1, abs=0.04)


def test_the_truth_follows_gaps_and_samples_that_a_driver_dropped():
    sent = phy.transmit(LINK, 4).source
    with rig({"destination": {"lose_every": 9000, "lose_samples": 1234}}) as bench:
        truth_recorder, kept = TruthRecorder(bench.address), []
        bench.source.transmit_cyclic(SCALE * sent)
        bench.relay.start_loopback()
        bench.destination.start_receiving(4500)
        for number in range(12):
            block = bench.destination.receive().samples
            if number % 5:
                kept.append(block[100:])
                truth_recorder.see(kept[-1])
        truth_recorder.close()
    samples = np.concatenate(kept)
    for start in range(0, len(samples), 2200):
        error = samples[start + SAMPLES] - predicted(truth_recorder.truth, start, SCALE * sent)
        assert np.mean(np.abs(error) ** 2) < 2e-4


def test_a_store_that_a_driver_repeats_in_blocks_is_followed_over_its_seams():
    tx = phy.transmit(LINK, 3)
    with rig() as bench:
        truth_recorder = TruthRecorder(bench.address)
        bench.source.transmit_cyclic(SCALE * tx.source)
        bench.relay.start_receiving(len(tx.source))
        stored = read(bench.relay, 3 * len(tx.source))[len(tx.source) :][: len(tx.source)]
        bench.relay.stop_receiving()
        bench.destination.start_receiving(5000)
        for block in np.split(np.tile(1.3 * stored + TRAINING_SCALE * tx.relay, 4), 3):
            bench.relay.transmit(block)
        samples = read(bench.destination, 11 * LINK.packet_samples, truth_recorder)
        truth_recorder.close()
    ratio = error_over_stated_noise(samples, truth_recorder.truth, SCALE * tx.source)
    assert ratio == pytest.approx(1, abs=0.12)


def test_a_long_capture_keeps_a_short_truth():
    with rig(PERFECT, {"second_hop": {"snr_db": 30}}) as bench:
        truth_recorder = TruthRecorder(bench.address)
        bench.source.transmit_cyclic(SCALE * phy.transmit(LINK, 1).source)
        bench.relay.start_loopback()
        bench.destination.start_receiving(30_000)
        grew = [truth_recorder.see(bench.destination.receive().samples) for _ in range(8)]
        assert grew == [True] + [False] * 7
        assert truth_recorder.see(np.full(100, 0.9, np.complex64))
        assert truth_recorder.truth.at(240_000 - 1) is not None
        assert truth_recorder.truth.at(240_000) is None
        truth_recorder.close()


@pytest.mark.parametrize("fault", ["off", "mistuned", "no source"])
def test_without_a_working_relay_the_destination_hears_no_signal(fault):
    with rig() as bench:
        truth_recorder = TruthRecorder(bench.address)
        bench.tune(mistune_hz=2 * RATE if fault == "mistuned" else 0)
        if fault != "no source":
            bench.source.transmit_cyclic(SCALE * phy.transmit(LINK, 1).source)
        if fault != "off":
            bench.relay.start_loopback()
        bench.destination.start_receiving(20_000)
        power = np.mean(np.abs(read(bench.destination, 20_000, truth_recorder)) ** 2)
        truth_recorder.close()
    assert power == pytest.approx(4e-5 if fault == "off" else 8e-5, rel=0.05)
    assert truth_recorder.truth.at(100) is None


def test_blocks_that_hold_only_the_relays_burst_do_not_break_the_truth():
    tx, block, delay = phy.transmit(LINK, 8, seed=1), 128, 500
    bursts = TRAINING_SCALE * tx.relay
    with rig({"first_hop": {"snr_db": 45}}) as bench:
        recorder = TruthRecorder(bench.address)
        bench.source.transmit_cyclic(SCALE * tx.source)
        bench.relay.start_receiving(block)
        bench.destination.start_receiving(len(bursts) // 2)
        for own in bursts.reshape(-1, block):
            heard = bench.relay.receive()
            bench.relay.transmit(np.where(own == 0, 0.8 * heard.samples, own), heard.time + delay)
        bench.relay.stop_receiving()
        samples = read(bench.destination, len(bursts), recorder)
        recorder.close()
    truth = recorder.truth
    assert [span.relay_lag for span in truth.spans if span.start >= delay] == [delay]
    assert error_over_stated_noise(samples, truth, SCALE * tx.source) == pytest.approx(1, abs=0.12)
