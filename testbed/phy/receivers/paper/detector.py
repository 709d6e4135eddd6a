"""Data detection: the paper's Algorithm 2, and the pieces of the baselines.

Every function takes the data symbols `y` [symbols, N] with the estimated CFO already removed, and
the two-hop `response` [N] in FFT bin order.
"""

import numpy as np

from testbed.phy.arrays import ComplexArray, RealArray
from testbed.phy.waveform.link import Link

TOLERANCE = 1e-2  # the paper's ϵ, for which it gives no value; in nats of one symbol's objective
MAX_ITERATIONS = 50


def equalise(y: ComplexArray, response: ComplexArray, link: Link) -> ComplexArray:
    """Zero forcing on each data subcarrier, [symbols, data subcarriers]."""
    spectrum = np.fft.fft(y, norm="ortho")[:, link.data_carriers]
    return spectrum * inverse_response(response, link)


def inverse_response(response: ComplexArray, link: Link) -> ComplexArray:
    """1 / `response` on the data subcarriers, and 0 in an exact null."""
    on_data = response[link.data_carriers]
    inverse: ComplexArray = 1 / np.where(on_data == 0, np.inf, on_data)
    return inverse


def carrier_noise(covariance: ComplexArray) -> RealArray:
    """The diagonal of F R Fᴴ, [N]."""
    return np.diag(np.fft.ifft(np.fft.fft(covariance, axis=0), axis=1)).real


def remove_common_phase(
    y: ComplexArray, response: ComplexArray, noise: RealArray, link: Link
) -> ComplexArray:
    """`y` with each symbol turned back by the phase that its pilots show. `noise` is [N]."""
    comb = link.pilot_carriers
    expected = link.known[-link.data_symbols :, comb] * response[comb]
    overlap = np.fft.fft(y, norm="ortho")[:, comb] * expected.conj() / noise[comb]
    turned: ComplexArray = y * np.exp(-1j * np.angle(overlap.sum(axis=1, keepdims=True)))
    return turned


def algorithm_2(
    y: ComplexArray, response: ComplexArray, covariance: ComplexArray, basis: RealArray, link: Link
) -> ComplexArray:
    """Alternate (48) and (49) on each symbol. Returns unsliced data [symbols, data subcarriers].

    `covariance` is R [N, N] and `basis` is Π [N, M]. Since Σ⁻¹ = Λ R⁻¹ Λᴴ, each product with Σ⁻¹
    turns its factors back by θ and uses R⁻¹. The paper starts every symbol at zero phase. In a
    running packet it does not, so Π gains a constant column with no prior.
    """
    n = link.carriers
    basis = np.column_stack([basis, np.ones(n)])
    prior = np.diag([0.5] * (basis.shape[1] - 1) + [0.0])
    white = np.linalg.inv(covariance)
    pilots = np.fft.ifft(np.nan_to_num(link.known[-link.data_symbols :]) * response, norm="ortho")

    # (49) is solved for response × s_D, which keeps faded subcarriers out of the inverse.
    t_data = np.fft.ifft(np.eye(n), norm="ortho")[:, link.data_carriers]
    fit = np.linalg.solve(t_data.conj().T @ white @ t_data, t_data.conj().T @ white)

    theta = np.zeros(y.shape)
    faded = (y - pilots) @ fit.T
    previous = np.full(len(y), np.inf)
    rows = np.arange(len(y))  # the symbols that have not settled
    for _ in range(MAX_ITERATIONS):
        # (48): η = [Re(Mᴴ Σ⁻¹ M) + I/2]⁻¹ Re(Mᴴ Σ⁻¹ (y - μ)), with M = j Diag(μ) Π
        mean = pilots[rows] + faded[rows] @ t_data.T
        back = np.exp(-1j * theta[rows])
        m = (1j * back * mean)[:, None, :] * basis.T  # Mᵀ, [rows, M + 1, N]
        weighted = (m.conj().reshape(-1, n) @ white).reshape(m.shape)
        normal = (weighted @ m.swapaxes(1, 2)).real + prior
        normal[:, -1, -1] += np.finfo(float).eps  # a silent symbol has no common phase
        eta = np.linalg.solve(normal, (weighted @ (back * (y[rows] - mean))[..., None]).real)[
            ..., 0
        ]
        theta[rows] = eta @ basis.T

        # (49): s_D = (T_Dᴴ Σ⁻¹ T_D)⁻¹ T_Dᴴ Σ⁻¹ (y - T_P s_P)
        rest = np.exp(-1j * theta[rows]) * y[rows] - pilots[rows]
        faded[rows] = rest @ fit.T

        # (47), less log det Σ, which no phase changes
        residual = rest - faded[rows] @ t_data.T
        objective = np.sum((residual.conj() @ white) * residual, axis=1).real
        objective += np.sum((eta @ prior) * eta, axis=1)
        moving = np.abs(objective - previous[rows]) > TOLERANCE
        previous[rows] = objective
        rows = rows[moving]
        if not len(rows):
            break
    symbols: ComplexArray = faded * inverse_response(response, link)
    return symbols
