"""Data detection: the paper's Algorithm 2, and the pieces of the baselines.

Data symbols are samples `y` or their `spectra`, [symbols, N], and the two-hop `response` is [N] in
FFT bin order. The noise covariance R is Toeplitz, and `lags` is the start of its first column.
"""

import cmath
import math
from functools import lru_cache

import numpy as np

from testbed.phy.arrays import BoolArray, ComplexArray, IntArray, RealArray
from testbed.phy.receivers.paper._algebra import (
    cholesky,
    dft,
    inner,
    product,
    roots,
    shifted,
    turned,
)
from testbed.phy.receivers.paper._compile import compiled, loop
from testbed.phy.receivers.paper._refinement import new_solver
from testbed.phy.receivers.paper.estimator import phase_terms
from testbed.phy.theory.matrices import ramp
from testbed.phy.waveform.link import Link

TOLERANCE = 1e-2  # the paper's ϵ, for which it gives no value; in nats of one symbol's objective
MAX_ITERATIONS = 50
# Row k carries a polynomial of degree k through the last four values on to the next.
_AHEAD = np.array([[0.0, 0, 0, 1], [0, 0, -1, 2], [0, 1, -3, 3], [-1, 4, -6, 4]])


def equalise(spectra: ComplexArray, response: ComplexArray, link: Link) -> ComplexArray:
    """Zero forcing on each data subcarrier, [symbols, data subcarriers]. An exact null gives 0."""
    on_data = response[link.data_carriers]
    inverse: ComplexArray = 1 / np.where(on_data == 0, np.inf, on_data)
    return spectra.take(link.data_carriers, axis=1) * inverse


@lru_cache(maxsize=16)
def known_values(link: Link) -> tuple[ComplexArray, BoolArray]:
    """The data symbols' pilots and zeros, [symbols, N], and which subcarriers carry data, [N]."""
    known = link.known[-link.data_symbols :]
    return np.nan_to_num(known).astype(np.complex128), np.isnan(known[0])


@compiled
def demodulate(
    y: ComplexArray,
    offsets: RealArray,
    cfo: float,
    taps: ComplexArray,
    delay: ComplexArray,
    lags: ComplexArray,
    pilots: ComplexArray,
) -> tuple[ComplexArray, ComplexArray, ComplexArray, ComplexArray, RealArray]:
    """What every detector starts from. The symbols begin `offsets` samples after the training.

    Returns `y` less the CFO and its spectra; what turns each symbol back by the phase that its
    pilots show, [symbols, 1]; the response of the `taps`; and the diagonal of F R Fᴴ, [N].
    """
    count, n = y.shape
    response, noise = np.zeros(n, np.complex128), np.zeros(n, np.complex128)
    for lag in range(len(taps)):
        response[lag] = math.sqrt(n) * taps[lag]
    for lag in range(len(lags)):  # R holds it on N - lag rows, on either side of the diagonal
        noise[lag] = (2 if lag else 1) * (n - lag) / math.sqrt(n) * lags[lag]
    forward = roots(n, -1.0)
    response, variance = delay * dft(response, forward), dft(noise, forward).real.copy()

    weights, turn = response / variance, shifted(np.ones(n, np.complex128), -cfo)
    steady, spectra, back = np.empty_like(y), np.empty_like(y), np.empty((count, 1), np.complex128)
    for row in range(count):
        samples = cmath.rect(1.0, -math.tau * cfo * offsets[row] / n) * turn * y[row]
        spectrum, match = dft(samples, forward), 0j
        for k in range(n):
            steady[row, k], spectra[row, k] = samples[k], spectrum[k]
            match += weights[k] * pilots[row, k] * spectrum[k].conjugate()
        back[row, 0] = match / abs(match) if match else 1.0
    return steady, spectra, back, response, variance


def algorithm_2(
    y: ComplexArray, response: ComplexArray, lags: ComplexArray, basis: RealArray, link: Link
) -> ComplexArray:
    """Alternate (48) and (49) on each symbol. Returns unsliced data [symbols, data subcarriers].

    `basis` is Π [N, M]. The paper starts every symbol at zero phase. In a running packet it does
    not, so Π gains a constant column with no prior.
    """
    (n, terms), (pilots, is_data) = basis.shape, known_values(link)
    # A silent symbol has no common phase, so that column's prior is not quite zero.
    basis_rows, prior = np.ones((terms + 1, n)), np.full(terms + 1, np.finfo(float).eps)
    basis_rows[:terms], prior[:terms] = basis.T, 0.5
    band, fit = np.repeat(lags[:, None], n, axis=1), (is_data, *_data_fit(lags, is_data))
    faded = _alternate(y, pilots * response, band, basis_rows, prior, fit)
    return equalise(faded, response, link)


@compiled
def _alternate(
    y: ComplexArray,
    pilots: ComplexArray,
    band: ComplexArray,
    basis_rows: RealArray,
    prior: RealArray,
    fit: tuple[BoolArray, RealArray, ComplexArray, ComplexArray],
) -> ComplexArray:
    """The `response` times each symbol's subcarriers, which keeps fades out of the inverse."""
    basis, factor, faded = basis_rows.copy().T, cholesky(band), np.empty_like(y)
    (n, terms), ahead = basis.shape, _AHEAD.copy()
    ones, forward, backward = np.ones(n, np.complex128), roots(n, -1.0), roots(n, 1.0)
    trail = np.zeros((4 + MAX_ITERATIONS, terms))  # each iteration's η, after four of zeros
    for row in range(len(y)):
        turn, back, previous = ones, y[row], np.inf  # turn is Λᴴ, and back is Λᴴ y
        solver = new_solver(terms)
        _fit_data(dft(back, forward), pilots[row], fit, faded[row])
        for iteration in range(MAX_ITERATIONS):
            # (48). After its first two values η moves smoothly, so the next can be guessed.
            eta = product(trail[iteration : iteration + 4].T, ahead[min(max(iteration - 2, 0), 3)])
            phase_terms(back, turn * dft(faded[row], backward), factor, basis, prior, eta, solver)
            turn = turned(ones, product(basis, -eta))
            back = turn * y[row]

            # (49), and (47) less log det Σ, which no phase changes
            objective = _fit_data(dft(back, forward), pilots[row], fit, faded[row])
            for term in range(terms):
                objective += prior[term] * eta[term] ** 2
                trail[iteration + 4, term] = eta[term]
            if abs(objective - previous) <= TOLERANCE:
                break
            previous = objective
    return faded


@loop()
def _fit_data(
    z: ComplexArray,
    pilots: ComplexArray,
    fit: tuple[BoolArray, RealArray, ComplexArray, ComplexArray],
    faded: ComplexArray,
) -> float:
    """(49): s_D = (T_Dᴴ Σ⁻¹ T_D)⁻¹ T_Dᴴ Σ⁻¹ (y - T_P s_P), in the form that `_data_fit` gives.

    `z` is F y, and is used up. Fills `faded` with the pilots and the data, and returns rᴴ R⁻¹ r of
    what they leave of y.
    """
    is_data, weights, u, v = fit
    for k in range(len(z)):
        z[k] -= pilots[k]
    correction, misfit = product(u.T, inner(v.T, z)), 0.0
    for k in range(len(z)):
        x, pilot = z[k] + correction[k], pilots[k]
        faded[k] = x if is_data[k] else pilot
        misfit += (z[k].conjugate() * x).real * weights[k]
    return misfit


def _data_fit(
    lags: ComplexArray, is_data: BoolArray
) -> tuple[RealArray, ComplexArray, ComplexArray]:
    """The D_O⁻¹, Uᵀ and conjugate V that make (49) an FFT and a correction of low rank.

    R is a circulant less its two corners, K. So F R Fᴴ = D - U K Uᴴ, with D diagonal and U the
    columns of F for the first and last samples. In z = F (y - T_P s_P), the subcarriers O that
    carry no data hold noise alone, and (49) takes from the others the noise that those predict. By
    Woodbury's identity that leaves z + U V z, with V = (I - K U_Oᴴ D_O⁻¹ U_O)⁻¹ K U_Oᴴ D_O⁻¹.
    """
    n, reach = len(is_data), max(len(lags) - 1, 1)
    u, corner_lags = _edges(n, reach)
    both_ways = np.concatenate([lags, np.zeros(4 * reach), lags[:0:-1].conj()])
    corners, d = both_ways[corner_lags], 2 * np.fft.fft(lags, n).real - lags[0].real
    weighted = u.conj() * (~is_data / d)
    mixing = np.linalg.solve(np.eye(2 * reach) - corners @ (weighted @ u.T), corners)
    return ~is_data / d, u, (mixing @ weighted).conj()


@lru_cache(maxsize=32)
def _edges(n: int, reach: int) -> tuple[ComplexArray, IntArray]:
    """Uᵀ, for the last `reach` samples and then the first, and the lag that K holds for each pair.

    A corner pairs a first sample with a last one, which is its neighbour in the circulant. Any
    other pair gets a lag beyond R's band.
    """
    times = np.arange(-reach, reach)
    across = (times[:, None] < 0) != (times < 0)
    u = np.exp(-1j * ramp(times.astype(float), n)) / np.sqrt(n)
    return u, np.where(across, times[:, None] - times, 2 * reach)
