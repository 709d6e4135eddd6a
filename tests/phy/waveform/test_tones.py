import numpy as np
import pytest

from testbed.phy.waveform.test_tones import TONES, comb, find_comb

COUNT = 1 << 16


def noise(rng):
    return rng.standard_normal((COUNT, 2)) @ [1, 1j] / np.sqrt(2)


def test_the_comb_has_its_power_and_does_not_clip():
    samples = comb(TONES, 0.2)
    assert np.mean(np.abs(samples) ** 2) == pytest.approx(0.04)
    assert np.abs(samples).max() < 0.8


@pytest.mark.parametrize("snr_db", [-10, 50])
def test_the_shift_is_found_through_fading_phase_noise_dc_and_a_spur(snr_db):
    rng, n = np.random.default_rng(snr_db + 10), np.arange(COUNT)
    for shift in rng.uniform(-0.45, 0.45, 10):
        taps = noise(rng)[:6]
        sent = np.convolve(np.resize(comb(TONES, 1), COUNT), taps / np.linalg.norm(taps))[:COUNT]
        phase = 2 * np.pi * shift * n + np.cumsum(rng.normal(0, 0.01, COUNT))
        heard = sent * np.exp(1j * phase) + 10 ** (-snr_db / 20) * noise(rng)
        assert find_comb(heard + 0.5 + np.exp(0.7j * n)) == pytest.approx(
            shift, abs=4e-5
        )  # 0.02 ppm


def test_nothing_else_passes_for_the_comb():
    rng = np.random.default_rng(0)
    coloured = np.convolve(noise(rng), np.ones(8), "same")
    for samples in (np.zeros(COUNT), noise(rng), coloured, np.exp(0.3j * np.arange(COUNT))):
        assert find_comb(samples) is None
