"""Both bounds against finite differences of the paper's own mean and covariance."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import block_diag

from testbed import phy
from testbed.errors import InputError
from testbed.phy.theory.bounds import window_bounds
from testbed.phy.theory.metrics import align_response, used_carriers

N = 16
MODELS = [
    phy.Model(3, 3, 1.0, 1.0, 1e-4),
    phy.Model(2, 4, 3.0, 0.4, 1e-3, gain=1.7),
    phy.Model(4, 2, 0.0, 2.0, 1e-2, gain=0.5),
    phy.Model(3, 4, 30.0, 0.1, 1e-3, gain=2.0, shift=1.3),
    phy.Model(1, 3, 2.0, 1.0, 0.0),
]


def draw(model, seed, power, empty=()):
    rng = np.random.default_rng(seed)
    channel = phy.Channel.draw(model, rng)
    s = np.sqrt(power) * np.exp(0.5j * np.pi * (rng.integers(4, size=(2, N)) + 0.5))
    s[:, list(empty)] = 0
    return channel.h, channel.g, s[0], 0.7 * s[1]


def derivative(function, point):
    steps = 1e-6 * np.eye(len(point))
    return np.array([(function(point + d) - function(point - d)) / 2e-6 for d in steps])


def numerical_bound(h, g, s_source, s_relay, model, kind, score):
    """(B.1) and (38) on λ = (φ_s, θ_s, φ_r, θ_r, taps), at phases that are not zero."""
    n = np.arange(N)
    dft = np.exp(-2j * np.pi * np.outer(n, n) / N) / np.sqrt(N)

    def unpack(x):
        taps = x[2 * N + 2 :: 2] + 1j * x[2 * N + 3 :: 2]
        source = 2 * np.pi * x[0] * n / N + x[1 : N + 1]
        relay = 2 * np.pi * x[N + 1] * n / N + x[N + 2 : 2 * N + 2]
        return taps[: len(h)], taps[len(h) :], source, relay

    def shifted(taps):
        return taps * np.exp(-2j * np.pi * model.shift * np.arange(len(taps)) / N)

    def through(s, taps):
        return dft.conj().T @ np.diag(s) @ (np.sqrt(N) * dft[:, : len(taps)]) @ taps

    def mean(x):
        h, g, source, relay = unpack(x)
        forwarded = model.gain * through(s_source, np.convolve(h, shifted(g)))
        return np.r_[np.exp(1j * source) * forwarded, np.exp(1j * relay) * through(s_relay, g)]

    def covariance(x):
        _, g, source, _ = unpack(x)
        rows = [np.r_[np.zeros(i), shifted(g)[::-1], np.zeros(N - 1 - i)] for i in n]
        mixing = model.gain * np.diag(np.exp(1j * source)) @ np.array(rows)
        forwarded = model.relay_noise * mixing @ mixing.conj().T
        return block_diag(forwarded, np.zeros((N, N))) + model.noise * np.eye(2 * N)

    if kind == "paper":
        h, g = h * abs(h[0]) / h[0], g * abs(g[0]) / g[0]
    point = np.r_[0.3, 0.1 * np.sin(n), -0.1, 0.1 * np.cos(n), np.r_[h, g].view(float)]
    precision = np.linalg.inv(covariance(point))
    by_mean, by_covariance = derivative(mean, point), precision @ derivative(covariance, point)
    information = 2 * (by_mean.conj() @ precision @ by_mean.T).real
    information += np.einsum("iab,jba->ij", by_covariance, by_covariance).real

    known = [2 * N + 3, 2 * N + 3 + 2 * len(h)] if kind == "paper" else []
    for theta in (1 + n, N + 2 + n):
        if model.phase_noise:
            psi = model.phase_noise * (1 + np.minimum.outer(n, n))
            information[np.ix_(theta, theta)] += np.linalg.inv(psi)
        else:
            known += list(theta)
    free = np.delete(np.arange(len(point)), known)
    inverse = np.linalg.inv(information[np.ix_(free, free)])

    def bound(function):
        jacobian = derivative(lambda x: function(*unpack(x)), point)[free]
        return np.trace(jacobian.conj().T @ inverse @ jacobian).real

    return [
        bound(lambda x, _g, _s, _r: score(x, h)),
        bound(lambda _h, x, _s, _r: score(x, g)),
        bound(lambda _h, _g, source, _r: source - source[0]),
    ]


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("kind", ["paper", "tight"])
@pytest.mark.parametrize(("power", "empty"), [(1.0, ()), (1e3, ()), (100.0, (0, 7, 8, 9))])
def test_hcrlb_matches_finite_differences(model, kind, power, empty):
    inputs = draw(model, 1, power, empty)
    bound = phy.hcrlb(*inputs, model, kind=kind)
    expected = numerical_bound(*inputs, model, kind, lambda x, _: x * abs(x[0]) / x[0])
    assert [bound.h, bound.g, bound.phase] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("model", MODELS[:4])
@pytest.mark.parametrize("delay", [False, True])
def test_response_bound_is_carried_through_the_alignment_that_scores(model, delay):
    inputs = draw(model, 2, 100.0, empty=(0, 7, 8, 9))
    k = np.r_[1:7, -6:0]

    def score(x, truth):
        aligned = align_response(np.fft.fft(x, N)[k], np.fft.fft(truth, N)[k], k if delay else None)
        return aligned / np.sqrt(len(k))

    bound = phy.response_bound(*inputs, model, delay=delay)
    expected = numerical_bound(*inputs, model, "tight", score)
    assert [bound.h, bound.g, bound.phase] == pytest.approx(expected, rel=1e-3)


def test_response_bound_stays_near_its_count_of_taps_where_taps_are_undetermined():
    link = phy.Link.preset("radio", carriers=256, cp=64)
    model = phy.Model(4, 60, relay_noise=0.0, phase_noise=0.0)
    channel = phy.Channel.draw(model, np.random.default_rng(0))
    s_source, s_relay = 1e-2 * link.source_training, 30 * link.relay_training
    bound = phy.response_bound(channel.h, channel.g, s_source, s_relay, model)
    least_squares = 60 / len(link.used_carriers) / 30**2
    assert 0.85 * least_squares < bound.g < 1.05 * least_squares


def test_h_can_be_scored_on_fewer_carriers():
    model, k = MODELS[3], np.r_[1:5, -6:0]
    inputs = draw(model, 2, 100.0, empty=(0, 7, 8, 9))

    def score(x, truth):
        return align_response(np.fft.fft(x, N)[k], np.fft.fft(truth, N)[k]) / np.sqrt(len(k))

    bound = phy.response_bound(*inputs, model, h_carriers=k)
    assert bound.h == pytest.approx(numerical_bound(*inputs, model, "tight", score)[0], rel=1e-3)
    assert bound.g == phy.response_bound(*inputs, model).g


def test_each_run_of_taps_gets_the_bound_of_a_model_with_those_taps_alone():
    model = MODELS[3]
    h, g, *trainings = draw(model, 4, 100.0, empty=(0, 8))
    fitted = np.array([[1, 1, 1, 0, 1, 1, 1, 1, 0], [1, 1, 1, 1, 1, 1, 1, 1, 1]], bool)
    wide, k = replace(model, h_taps=4, g_taps=5), used_carriers(trainings[0])
    padded = np.r_[h, 0], np.r_[g, 0]
    bounds = window_bounds(*padded, *trainings, wide, k, fitted, model.phase_noise)
    for got, (taps, its_model) in zip(bounds, [((h, g), model), (padded, wide)], strict=True):
        expected = phy.response_bound(*taps, *trainings, its_model, delay=True)
        assert got == pytest.approx([expected.h, expected.g, expected.phase], rel=1e-6)
    assert np.all(window_bounds(*padded, *trainings, wide, k, fitted, 0.0) < bounds)


def test_a_zero_first_tap_has_no_tight_bound():
    h, g, *training = draw(MODELS[0], 3, 100.0)
    h[0] = 0
    bound = phy.hcrlb(h, g, *training, MODELS[0])
    assert bound.h == np.inf
    assert np.isfinite([bound.g, bound.phase]).all()


def test_bad_arguments_are_named():
    model = MODELS[0]
    h, g, *training = draw(model, 3, 100.0)
    with pytest.raises(InputError, match="kind is 'loose'"):
        phy.hcrlb(h, g, *training, model, kind="loose")
    with pytest.raises(InputError, match="h has 2 values, but 3"):
        phy.hcrlb(h[:2], g, *training, model)
    with pytest.raises(InputError, match="g is all zeros"):
        phy.hcrlb(h, 0 * g, *training, model)
