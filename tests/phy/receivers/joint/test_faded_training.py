"""The mean CFO of a faded training symbol, against a dense statement of its posterior."""

import numpy as np
import pytest

from benchmarks.two_hops import gaussian
from testbed import phy
from testbed.phy.receivers.joint._faded_training import average_over_cfo
from testbed.phy.receivers.joint.shared.training import PairFits, PairModels


def test_the_cfo_is_the_posterior_mean_and_h_is_fitted_there():
    rng, s, t = np.random.default_rng(0), phy.Link().source_training, np.arange(64)
    h_taps, delay, shift, one = np.array([3, 5]), np.array([2, -1]), np.array([0.7, 0]), np.ones(2)
    tails = np.array([[4.0, 9, 0, 0], [0, 6, 0, 0]])
    models = PairModels(
        h_taps, h_taps, 0.3 * one, 0.5 * one, 0 * one, shift, delay, delay, 2 * one, one / 2, tails
    )
    g, y = gaussian(rng, 2, 6) / 6**0.5, gaussian(rng, 2, 64) / 2
    start = np.outer([0.1, -0.2], 2 * np.pi * t / 64)
    fits = PairFits(np.zeros((2, 6), complex), g, start, 0 * start, h_taps)
    average_over_cfo(y, s, models, fits, np.arange(2))

    def response(taps, frequencies):
        return np.exp(-2j * np.pi * np.outer(frequencies, taps) / 64)

    for i, taps in enumerate(h_taps):
        met = response(np.arange(6), t + shift[i]) @ g[i]
        a = (s * met / 2)[:, None] * response(delay[i] + np.arange(taps), t)
        prior = np.diag(1 / (1 + np.r_[tails[i, 0], np.zeros(taps - 2), tails[i, 1]]))
        precision = np.linalg.inv(a @ prior @ a.conj().T + np.diag(0.5 + 0.3 * np.abs(met) ** 2))
        cfos = np.linspace(-0.5, 0.5, 2001)
        z = np.fft.fft(2 * y[i] * response(t, cfos), norm="ortho")
        odds = np.exp(-np.einsum("ck,kl,cl->c", z.conj(), precision, z).real)
        cfo = np.diff(fits.source_phase[i]) * 64 / (2 * np.pi)
        assert cfo == pytest.approx(odds @ cfos / odds.sum(), abs=2e-3)
        z = np.fft.fft(2 * y[i] * np.exp(-1j * fits.source_phase[i]), norm="ortho")
        h = prior @ a.conj().T @ precision @ z
        assert fits.h[i] == pytest.approx(np.pad(h, (0, 6 - taps)))
