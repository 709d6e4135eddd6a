"""Data detection: the paper's Algorithm 2, and the pieces of the baselines.

Every function takes the data symbols with the estimated CFO already removed, as samples `y` or as
their `spectra`, [symbols, N], and the two-hop `response` [N] in FFT bin order. The noise covariance
R is Toeplitz, and `lags` is the start of its first column.
"""

from functools import lru_cache

import numpy as np

from testbed.phy.arrays import BoolArray, ComplexArray, RealArray
from testbed.phy.receivers.paper._algebra import cholesky, dft, turned
from testbed.phy.receivers.paper._compile import compiled, step
from testbed.phy.receivers.paper.estimator import phase_terms
from testbed.phy.theory.matrices import ramp
from testbed.phy.waveform.link import Link

TOLERANCE = 1e-2  # the paper's ϵ, for which it gives no value; in nats of one symbol's objective
MAX_ITERATIONS = 50


def equalise(spectra: ComplexArray, response: ComplexArray, link: Link) -> ComplexArray:
    """Zero forcing on each data subcarrier, [symbols, data subcarriers]. An exact null gives 0."""
    on_data = response[link.data_carriers]
    inverse: ComplexArray = 1 / np.where(on_data == 0, np.inf, on_data)
    return spectra.take(link.data_carriers, axis=1) * inverse


def carrier_noise(lags: ComplexArray, n: int) -> RealArray:
    """The diagonal of F R Fᴴ, [N]. R holds lag k on N - k rows."""
    return _spectrum(lags * (1 - np.arange(len(lags)) / n), n)


def common_phase(
    spectra: ComplexArray, response: ComplexArray, noise: RealArray, link: Link
) -> ComplexArray:
    """What turns each symbol back by the phase that its pilots show, [symbols, 1]."""
    comb = link.pilot_carriers
    products = (link.known[-link.data_symbols :] * spectra.conj()).take(comb, axis=1)
    overlap = products @ (response / noise).take(comb)
    return np.asarray(np.exp(1j * np.angle(overlap))[:, None])


def algorithm_2(
    y: ComplexArray, response: ComplexArray, lags: ComplexArray, basis: RealArray, link: Link
) -> ComplexArray:
    """Alternate (48) and (49) on each symbol. Returns unsliced data [symbols, data subcarriers].

    `basis` is Π [N, M]. The paper starts every symbol at zero phase. In a running packet it does
    not, so Π gains a constant column with no prior.
    """
    n = link.carriers
    known = link.known[-link.data_symbols :]
    is_data = np.isnan(known[0])
    # A silent symbol has no common phase, so that column's prior is not quite zero.
    prior = np.append(np.full(basis.shape[1], 0.5), np.finfo(float).eps)
    faded = _alternate(
        np.array(y, np.complex128, order="C"),
        np.where(is_data, 0, known) * response,
        np.repeat(lags[:, None], n, axis=1),
        np.column_stack([basis, np.ones(n)]),
        prior,
        (is_data, *_data_fit(lags, is_data)),
    )
    return equalise(faded, response, link)


@compiled
def _alternate(
    y: ComplexArray,
    pilots: ComplexArray,
    band: ComplexArray,
    basis: RealArray,
    prior: RealArray,
    fit: tuple[BoolArray, RealArray, ComplexArray, ComplexArray],
) -> ComplexArray:
    """The `response` times each symbol's subcarriers, which keeps fades out of the inverse."""
    factor, faded = cholesky(band), np.empty_like(y)
    ones = np.ones(len(basis), np.complex128)
    for row in range(len(y)):
        turn, back, previous = ones, y[row], np.inf  # turn is Λᴴ, and back is Λᴴ y
        _fit_data(back, pilots[row], fit, faded[row])
        for _ in range(MAX_ITERATIONS):
            # (48)
            eta = phase_terms(back, turn * dft(faded[row], 1), factor, basis, prior)
            turn = turned(ones, basis @ -eta)
            back = turn * y[row]

            # (49), and (47) less log det Σ, which no phase changes
            objective = _fit_data(back, pilots[row], fit, faded[row]) + np.sum(prior * eta * eta)
            if abs(objective - previous) <= TOLERANCE:
                break
            previous = objective
    return faded


@step
def _fit_data(
    y: ComplexArray,
    pilots: ComplexArray,
    fit: tuple[BoolArray, RealArray, ComplexArray, ComplexArray],
    faded: ComplexArray,
) -> float:
    """(49): s_D = (T_Dᴴ Σ⁻¹ T_D)⁻¹ T_Dᴴ Σ⁻¹ (y - T_P s_P), in the form that `_data_fit` gives.

    Fills `faded` with the pilots and the data, and returns rᴴ R⁻¹ r of what they leave of `y`.
    """
    is_data, d, u, v = fit
    z = dft(y, -1) - pilots
    x, misfit = z + (v @ z) @ u, 0.0
    for k in range(len(z)):
        faded[k] = x[k] if is_data[k] else pilots[k]
        misfit += 0.0 if is_data[k] else (z[k].conjugate() * x[k]).real / d[k]
    return misfit


def _data_fit(
    lags: ComplexArray, is_data: BoolArray
) -> tuple[RealArray, ComplexArray, ComplexArray]:
    """The D, Uᵀ and V that make (49) an FFT and a correction of low rank.

    R is a circulant less its two corners, K. So F R Fᴴ = D - U K Uᴴ, with D diagonal and U the
    columns of F for the first and last samples. In z = F (y - T_P s_P), the subcarriers O that
    carry no data hold noise alone, and (49) takes from the others the noise that those predict. By
    Woodbury's identity that leaves z + U V z, with V = (I - K U_Oᴴ D_O⁻¹ U_O)⁻¹ K U_Oᴴ D_O⁻¹.
    """
    n, reach = len(is_data), max(len(lags) - 1, 1)
    # A corner pairs a first sample with a last one, which is its neighbour in the circulant.
    below = np.append(lags, np.zeros(reach + 1))[
        np.arange(reach)[:, None] + np.arange(reach, 0, -1)
    ]
    corners = np.zeros((2 * reach, 2 * reach), np.complex128)
    corners[reach:, :reach], corners[:reach, reach:] = below, below.conj().T
    d = _spectrum(lags, n)
    u = _edge_columns(n, reach)
    weighted = corners @ (u.conj().T * (~is_data / d))
    return d, u.T.copy(), np.linalg.solve(np.eye(2 * reach) - weighted @ u, weighted)


@lru_cache(maxsize=32)
def _edge_columns(n: int, reach: int) -> ComplexArray:
    """The columns of F for the last `reach` samples, then for the first."""
    return np.asarray(np.exp(-1j * ramp(np.arange(-reach, reach, 1.0), n)).T / np.sqrt(n))


def _spectrum(lags: ComplexArray, n: int) -> RealArray:
    """The N-point DFT of a Hermitian sequence, from its lags 0 and up."""
    return np.asarray(2 * np.fft.fft(lags, n).real - lags[0].real)
