"""The compiled parts of scoring, against plain NumPy."""

from types import SimpleNamespace

import numpy as np
import pytest

from testbed import phy
from testbed.analysis.diagnosis._interference import _noise_of_each_step
from testbed.analysis.diagnosis.levels import Levels
from testbed.analysis.mse import _phase_systems
from testbed.analysis.mse._kriging import kriging_weights
from testbed.analysis.packets import repeats
from testbed.analysis.packets.bit_errors import Scores
from testbed.errors import InputError
from testbed.phy.theory.metrics import align_response, response_delay
from tests.analysis.scenes import noise


@pytest.mark.parametrize("name", ["bpsk", "qpsk", "16qam", "64qam"])
def test_scores(name):
    rng, link, index = np.random.default_rng(0), phy.Link(constellation=name), np.arange(5, 12)
    bits = phy.payload(link, 3, index)
    sent = link.modulation.map(bits).reshape(7, link.data_symbols, -1)
    symbols = sent + noise(rng, sent.size, 0.3).reshape(sent.shape)
    symbols[2, -1] *= -1
    decided = link.modulation.decide(symbols.reshape(7, -1))
    fit = SimpleNamespace(channel=np.tile(2j * (link.source_training != 0), (7, 1)))
    scores = Scores.of(link, 3, index, decided, symbols, fit)
    wrong = (decided != bits).reshape(7, link.data_symbols, -1)
    assert scores.sent == pytest.approx(sent)
    assert scores.errors.tolist() == wrong.sum(axis=(1, 2)).tolist()
    assert scores.garbled_end.tolist() == (wrong[:, -1].mean(axis=1) > 0.25).tolist()
    assert scores.garbled_end[2]
    assert scores.evm == pytest.approx(np.mean(np.abs(symbols - sent) ** 2, axis=(1, 2)))
    assert scores.signal == pytest.approx(4)


@pytest.mark.parametrize("rows", [2, 6])
def test_noise_signs(rows):
    rng = np.random.default_rng(0)
    sent = (1 + noise(rng, 1200, 0.05)).reshape(3, 8, 50).astype(np.complex64)
    symbols = (sent * np.exp(1j * rng.random((3, 8, 1)))).astype(np.complex64)
    symbols += noise(rng, 1200, 0.01).reshape(3, 8, 50)
    signs = np.empty((3, 2, rows, 40), bool)
    repeats._noise_signs(symbols, sent, np.empty((2, rows + 1, 40), np.float32), signs)
    ratio = (symbols / sent)[:, :rows, :40].astype(complex)
    ratio *= np.exp(-1j * np.angle(ratio.sum(axis=2, keepdims=True)))
    ratio -= ratio.mean(axis=1, keepdims=True) if rows > 2 else 1
    assert np.array_equal(signs, np.stack([ratio.real, ratio.imag], axis=1) > 0)


@pytest.mark.parametrize("size", [1e-25, 1.0, 1e25])
def test_the_level_holds_at_any_scale(size):
    samples = (size * noise(np.random.default_rng(0), 20_001, 1.0)).astype(np.complex64)
    levels = Levels()
    levels.add(samples)
    assert levels.power / np.mean(np.abs(samples.astype(complex)) ** 2) == pytest.approx(1)
    for wild in (-np.inf, -np.nan):
        samples[-1] = wild
        with pytest.raises(InputError, match="sample 40,001 is NaN or infinite"):
            levels.add(samples)


def test_the_noise_between_symbols_is_that_of_the_two_quietest_bands():
    rng, rows = np.random.default_rng(0), np.array([0, 2])
    got, sent = noise(rng, 2 * 3 * 5 * 14, 1.0).astype(np.complex64).reshape(2, 3, 5, 14)
    response = rng.random((2, 14))
    steps = np.abs(np.diff(got / sent, axis=1)) ** 2
    steps /= np.abs(sent[:, 1:]) ** -2 + np.abs(sent[:, :-1]) ** -2
    bands = (steps[rows] * response[:, None])[..., :12].reshape(2, 4, 4, 3).mean(axis=3)
    expected = np.sort(bands)[..., :2].mean(axis=2)
    assert _noise_of_each_step(got, sent, rows, response) == pytest.approx(expected, rel=1e-4)


def test_the_delay_between_responses_is_the_best_of_a_fine_search():
    rng, k = np.random.default_rng(0), np.r_[-26:0, 1:27]
    response = noise(rng, 52, 1.0)
    later = response * np.exp(-2j * np.pi * np.outer([-7.3, 0.0, 2.125], k) / 64 + 1j)
    later += noise(rng, later.size, 0.1).reshape(later.shape)
    delays = np.arange(-8, 3, 1e-3)
    match = (later * response.conj()) @ np.exp(2j * np.pi * np.outer(k, delays) / 64)
    best = delays[np.abs(match).argmax(axis=1)]
    assert response_delay(response, later, k, 64) == pytest.approx(best, abs=1e-3)
    moved = later * np.exp(2j * np.pi * np.outer(best, k) / 64)
    moved *= np.exp(-1j * np.angle(moved @ response.conj()))[:, None]
    assert align_response(later, response, k) == pytest.approx(moved, abs=0.01)


def test_the_phase_systems():
    rng, n = np.random.default_rng(0), 12
    means, root = noise(rng, 3 * n, 1.0).reshape(3, n), noise(rng, n * n, 1.0).reshape(n, n)
    precision, steps = root @ root.conj().T, np.diff(np.eye(n), axis=0)
    prior, information = 7 * steps.T @ steps, np.empty((3, n, n))
    _phase_systems.fill_information(means, precision, prior, information)
    dense = [(np.diag(m).conj() @ precision @ np.diag(m)).real + prior for m in means]
    assert information == pytest.approx(np.array(dense))

    sides = rng.normal(size=(3, n))
    _phase_systems.solve_factored(np.linalg.cholesky(information), solved := sides.copy())
    assert np.einsum("pij,pj->pi", information, solved) == pytest.approx(sides)

    weights, shares = rng.random((3, n)), np.empty(3)
    _phase_systems.fill_first_shares(weights, 7.0, shares)
    first = np.array([np.linalg.inv(np.diag(row) + prior)[0] for row in weights])
    assert shares == pytest.approx(n * first[:, 0] - 2 * first.sum(axis=1))


@pytest.mark.parametrize("count", [3, 8, 15])
def test_kriging_weights_solve_the_bordered_system(count):
    rng, own = np.random.default_rng(0), np.array([0, 1, count - 1, 1])
    root, towards = rng.normal(size=(count, count)), rng.normal(size=(4, count))
    covariance = root @ root.T + np.eye(count)
    weights = kriging_weights(covariance, towards, own)
    for half, target in np.ndindex(2, 4):
        fits = np.delete(np.arange(count), own[target])[half::2]
        bordered = np.pad(covariance[np.ix_(fits, fits)], (0, 1), constant_values=1)
        bordered[-1, -1] = 0
        expected = np.zeros(count)
        expected[fits] = np.linalg.solve(bordered, np.r_[towards[target, fits], 1])[:-1]
        assert weights[half, target] == pytest.approx(expected)
