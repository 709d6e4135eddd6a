"""MSE and bound: with the truth against a plain statement, and without it against the truth."""

import numpy as np
import pytest

from testbed import phy
from testbed.analysis.mse.data_aided import phase_posterior, split_noise
from tests.analysis.scenes import FRACTIONAL, LINK, analyse, noise, simulate

HOPS = ("h", "g")


def db(a, b):
    return 10 * np.log10(a / b)


def test_true_figures_against_a_plain_statement():
    link = phy.Link.preset("paper")
    samples, metadata = simulate(32, link=link, offsets_hz=(0.0, 2000.0))
    result, _ = analyse(samples, metadata)
    received, true = phy.receive(samples, link), metadata.truth.at(1000)
    hops, k = received.hops, np.fft.fftfreq(64)
    turns = np.exp(2j * np.pi * np.outer(np.arange(-3, 3, 0.001), k))
    taps = {}
    for name in HOPS:
        truth = getattr(true, name).response(64)
        estimates = np.fft.fft(getattr(hops, name), 64)
        power = np.sum(abs(truth) ** 2)
        overlap = abs((estimates * truth.conj()) @ turns.T).max(axis=1)
        error = np.sum(abs(estimates) ** 2, axis=1) + power - 2 * overlap
        assert getattr(result.mse, name) == pytest.approx(error.mean() / power, rel=0.02)
        taps[name] = np.fft.ifft(truth)[:6]
    model = phy.Model(relay_noise=true.relay_noise, noise=true.noise, phase_noise=1e-4)
    in_window = np.exp(-2j * np.pi * k * np.median(hops.source_delay))
    trainings = link.source_training * in_window, link.relay_training
    bound = phy.response_bound(taps["h"], taps["g"], *trainings, model, delay=True)
    for name in HOPS:
        expected = getattr(bound, name) / np.sum(abs(taps[name]) ** 2)
        assert getattr(result.hcrlb, name) == pytest.approx(expected, rel=0.03)
    assert result.hcrlb.phase == pytest.approx(bound.phase, rel=0.03)
    assert (result.mse_reference, result.mse_packets, result.mse_bursts) == ("truth", 32, 32)


SHORT = phy.Link.preset("radio", data_symbols=8)
CASES = {
    "15 dB": {"snr_db": 15},
    "strong phase noise": {"snr_db": 35, "phase_noise": 1e-3},
    "radio flaws": FRACTIONAL | {"ppm": 40, "offsets_hz": (5.4e4, -3e3)},
    "drift": {"drift_hz": 4},
}


@pytest.mark.parametrize("case", CASES)
def test_hidden_truth_gives_the_same_figures_within_1_db(case):
    # The true phase error of one packet scatters by as much as its mean, so this takes many.
    samples, metadata = simulate(256, link=SHORT, **CASES[case])
    true, _ = analyse(samples, metadata)
    aided, _ = analyse(samples, metadata, truth=None)
    assert (true.mse_reference, aided.mse_reference) == ("truth", "data-aided")
    for name in (*HOPS, "phase"):
        assert abs(db(getattr(aided.mse, name), getattr(true.mse, name))) < 1, name
        assert abs(db(getattr(aided.hcrlb, name), getattr(true.hcrlb, name))) < 1, name
    assert ("drift" in aided.flags) == (case == "drift")
    assert true.notes == aided.notes
    assert len(true.notes) == (case == "drift")
    assert aided.measured.snr_db == true.measured.snr_db


def test_the_phase_bound_is_that_of_the_receivers_window():
    link = phy.Link.preset("radio", data_symbols=8, h_taps=6, g_taps=6)
    scene = {"seed": 3, "snr_db": 40, "phase_noise": 1e-3, "offsets_hz": (0.0, 2000.0)}
    samples, metadata = simulate(16, link=link, **scene)
    true = metadata.truth.at(1000)
    h, g = (np.fft.ifft(hop.response(64))[:6] for hop in (true.h, true.g))
    model = phy.Model(relay_noise=true.relay_noise, noise=true.noise, phase_noise=1e-3)

    def bound(delay):
        source = link.source_training * np.exp(-2j * np.pi * np.fft.fftfreq(64) * delay)
        return phy.response_bound(h, g, source, link.relay_training, model).phase

    expected = np.mean([bound(delay) for delay in phy.receive(samples, link).hops.source_delay])
    assert abs(db(bound(0), expected)) > 1
    assert abs(db(analyse(samples, metadata)[0].hcrlb.phase, expected)) < 0.4


def test_phase_noise_in_a_burst_is_not_taken_for_noise():
    samples, metadata = simulate(32, link=SHORT, seed=1, snr_db=40, phase_noise=1e-3)
    true, aided = (analyse(samples, metadata, truth=truth)[0] for truth in (metadata.truth, None))
    assert abs(db(aided.hcrlb.g, true.hcrlb.g)) < 0.5


def test_a_poor_receiver_cannot_hide_behind_the_reference():
    samples, metadata = simulate(32, link=SHORT, snr_db=40, phase_noise=1e-3)
    true, _ = analyse(samples, metadata, "conventional")
    aided, _ = analyse(samples, metadata, "conventional", truth=None)
    for name in (*HOPS, "phase"):
        assert getattr(aided.mse_over_hcrlb_db, name) > 5
        assert abs(db(getattr(aided.mse, name), getattr(true.mse, name))) < 1


def test_drift_too_fast_to_follow_gives_no_figure():
    result, _ = analyse(*simulate(32, drift_hz=60), truth=None)
    assert result.mse.h is result.mse.g is result.hcrlb.h is None
    assert "changes too much" in " ".join(result.notes)


def test_a_shared_burst_is_one_trial():
    result, _ = analyse(*simulate(40, bursts=range(8)), truth=None)
    assert (result.mse_packets, result.mse_bursts) == (40, 8)
    assert "share 8 relay bursts" in " ".join(result.notes)


@pytest.mark.parametrize("place", [0, 10, 19])
def test_one_burst_anywhere_gives_the_bound_but_no_reference_for_a_hop(place):
    samples, metadata = simulate(20, bursts=[place])
    assert analyse(samples, metadata)[0].mse.g > 0
    result, _ = analyse(samples, metadata, truth=None)
    assert result.mse.g is result.mse.h is None
    assert min(result.mse.combined, result.mse.phase, result.hcrlb.g) > 0
    assert "3 relay bursts" in " ".join(result.notes)


@pytest.mark.parametrize("packets", [1, 2, 3, 5])
def test_few_packets(packets):
    result, _ = analyse(*simulate(packets), truth=None)
    assert result.hcrlb.h > 0
    assert (result.mse.h is None) == (packets < 3)


def test_figures_do_not_depend_on_the_level():
    samples, metadata = simulate(16)
    loud, quiet = (analyse(scale * samples, metadata, truth=None)[0] for scale in (2**12, 2**-20))
    for name in (*HOPS, "phase"):
        assert getattr(loud.mse, name) == pytest.approx(getattr(quiet.mse, name), rel=0.01)
        assert getattr(loud.hcrlb, name) == pytest.approx(getattr(quiet.hcrlb, name), rel=0.01)


def test_the_twin_reproduces_the_capture():
    samples, metadata = simulate(32, snr_db=18)
    result, _ = analyse(samples, metadata, truth=None)
    twin, tx = result.channels, phy.transmit(LINK, 32)
    h, g = (np.array(taps) @ [1, 1j] for taps in (twin.h, twin.g))
    model = phy.Model(len(h), len(g), twin.relay_noise, twin.noise, twin.phase_noise)
    arrival = phy.Channel(model, h, g).carry(
        tx.source, twin.relay_power**0.5 * tx.relay, 64, np.random.default_rng(0)
    )
    again, _ = analyse(arrival.samples, metadata, truth=None)
    assert again.measured.snr_db == pytest.approx(result.measured.snr_db, abs=0.7)
    assert again.ber == pytest.approx(result.ber, rel=0.35)


def test_the_phase_reference_knows_its_own_error():
    rng, count = np.random.default_rng(0), 600
    variances = np.linspace(5e-4, 4e-3, 64)
    expected = np.tile(LINK.source_training, (count, 1))
    theta = np.cumsum(0.01 * rng.standard_normal((count, 64)), axis=1) + 3
    spectra = expected + noise(rng, 64 * count, 1).reshape(count, 64) * variances**0.5
    training = np.exp(1j * theta) * np.fft.ifft(spectra, norm="ortho")
    tracks, variance = phase_posterior(training, expected, variances, 1e-4)
    error = tracks - theta
    assert np.sum((error - error[:, :1]) ** 2) / count == pytest.approx(variance.mean(), rel=0.1)


@pytest.mark.parametrize("forwards_while_training", [0, 1])
def test_the_noise_is_split_between_the_hops(forwards_while_training):
    gain = np.abs(np.fft.fft([1, 0.6j], 52)) ** 2
    in_bursts = 2 + 3 * gain * forwards_while_training
    relay, destination, share = split_noise(2 + 3 * gain, gain, in_bursts.mean(), gain)
    assert (relay, destination) == pytest.approx((3, 2))
    np.testing.assert_allclose(share, 2 / in_bursts)


@pytest.mark.parametrize("preset", ["paper", "radio"])
def test_taps_that_cannot_fit_are_named(preset):
    result, _ = analyse(*simulate(16, link=phy.Link.preset(preset), **FRACTIONAL))
    assert ("Use preset radio" in " ".join(result.notes)) == (preset == "paper")
    assert (result.mse_over_hcrlb_db.g > 5) == (preset == "paper")


def test_a_spur_is_named():
    samples, metadata = simulate(16, offsets_hz=(0.0, 0.0))
    tone = 0.02 * np.exp(2j * np.pi * 11 / 64 * np.arange(len(samples)))
    assert "tone at +171.9 kHz" in " ".join(analyse(samples + tone, metadata)[0].notes)
