"""The direct link's bound against finite differences of a one-hop model, with no relay in it."""

import numpy as np
import pytest

from testbed import phy
from testbed.phy.theory._one_hop import one_hop_bounds
from testbed.phy.theory.metrics import align_response

N = 16
K = np.r_[1:7, -6:0]


def derivative(function, point):
    steps = 1e-6 * np.eye(len(point))
    return np.array([(function(point + d) - function(point - d)) / 2e-6 for d in steps])


def numerical_bounds(h, s, noise, phase_noise):
    """On λ = (CFO, θ, taps), for y = exp(jδ) (x ⊛ h) + w, at phases that are not zero."""
    n = np.arange(N)

    def unpack(x):
        return x[N + 1 :: 2] + 1j * x[N + 2 :: 2], 2 * np.pi * x[0] * n / N + x[1 : N + 1]

    def mean(x):
        taps, phase = unpack(x)
        return np.exp(1j * phase) * np.fft.ifft(s * np.fft.fft(taps, N), norm="ortho")

    def response(x):
        return align_response(np.fft.fft(unpack(x)[0], N)[K], np.fft.fft(h, N)[K], K)

    point = np.r_[0.3, 0.1 * np.sin(n), h.view(float)]
    by_mean = derivative(mean, point)
    information = 2 * (by_mean.conj() @ by_mean.T).real / noise
    prior = np.linalg.inv(phase_noise * (1 + np.minimum.outer(n, n)))
    information[1 : N + 1, 1 : N + 1] += prior
    inverse = np.linalg.inv(information)
    scores = (lambda x: response(x) / len(K) ** 0.5, lambda x: unpack(x)[1] - unpack(x)[1][0])
    jacobians = (derivative(score, point) for score in scores)
    return [np.trace(j.conj().T @ inverse @ j).real for j in jacobians]


@pytest.mark.parametrize(
    ("taps", "noise", "phase_noise"), [(2, 0.1, 1e-4), (4, 1e-3, 1e-3), (5, 1e-2, 1e-2)]
)
def test_the_bound_matches_finite_differences(taps, noise, phase_noise):
    rng = np.random.default_rng(taps)
    h = rng.standard_normal(2 * taps).view(complex)
    s = np.zeros(N, complex)
    s[K] = np.exp(0.5j * np.pi * rng.integers(4, size=len(K)))
    # The second estimate fits two more taps, where the channel has nothing.
    fitted = np.arange(taps + 2) < np.array([[taps], [taps + 2]])
    model = phy.Model(h_taps=taps + 2, noise=noise, phase_noise=phase_noise)

    bounds = one_hop_bounds(np.pad(h, (0, 2)), s, model, fitted)

    for bound, padding in zip(bounds, (0, 2), strict=True):
        expected = numerical_bounds(np.pad(h, (0, padding)), s, noise, phase_noise)
        assert bound == pytest.approx(expected, rel=1e-3)
