"""The data-aided reference: what stands in for the truth when a recording has none.

A packet's channels are predicted twice, from two disjoint halves of its neighbours and never from
the packet itself. The two references A and B err independently of each other and of the estimate,
so their own errors drop out of

    E Re⟨A - estimate, B - estimate⟩ = E ‖truth - estimate‖².
"""

from dataclasses import dataclass

import numpy as np

from testbed.phy.arrays import ComplexArray, IntArray, RealArray
from testbed.phy.link import Link
from testbed.phy.metrics import align_response, response_matrix, used_carriers

FEWEST_FITS = 3
"""The packet itself, and one for each half."""
_MAX_DEGREE = 2
_RIDGE = 1e-7


@dataclass(frozen=True)
class Band:
    """The carriers in use, and fits of a few taps to responses on them."""

    link: Link

    @property
    def carriers(self) -> IntArray:
        """Signed numbers, [K]. They index an array in FFT bin order too."""
        return used_carriers(self.link.source_training)

    def sounded(self, shift: float) -> RealArray:
        """1 on the carriers that meet the second hop where the relay's training sounds it."""
        k = self.carriers
        inside = np.abs(k + shift) <= k.max() + 0.5
        return np.asarray(inside | (not self.link.guard_carriers), float)

    def basis(self, taps: int, shift: float = 0.0, wide: bool = False) -> ComplexArray:
        """[K, taps]. A `wide` one has more on both sides, for what the receiver's taps left out."""
        k, size = self.carriers + shift, self.link.carriers
        margin = max(min(self.link.cp // 4, (len(k) - taps) // 4), 0) if wide else 0
        early: ComplexArray = np.exp(2j * np.pi * k * margin / size)[:, None]
        return response_matrix(k, size, taps + 2 * margin) * early

    def smooth(self, responses: ComplexArray, taps: int, shift: float = 0.0) -> ComplexArray:
        """The nearest responses [..., K] of a wide basis, evaluated `shift` carriers higher."""
        fitted = fit_taps(self.basis(taps, wide=True), responses, np.ones(len(self.carriers)))
        return fitted @ self.basis(taps, shift, wide=True).T


def fit_taps(
    basis: ComplexArray, responses: ComplexArray, weights: RealArray, ridge: float = _RIDGE
) -> ComplexArray:
    """The taps x that minimise Σ weights |responses - basis x|², over the last axis.

    The ridge keeps down the combinations of taps that only empty carriers would see.
    """
    weighted = basis.conj().T * (weights / weights.sum(axis=-1, keepdims=True))[..., None, :]
    normal = weighted @ basis + ridge * np.eye(basis.shape[1])
    if weights.ndim == 1:
        taps: ComplexArray = responses @ np.linalg.solve(normal, weighted).T
        return taps
    return np.linalg.solve(normal, weighted @ responses[..., None])[..., 0]


def predict_twice(
    fits: ComplexArray, times: RealArray, own: IntArray, at: RealArray
) -> ComplexArray:
    """[2, targets, K]: a response at the times `at`, from either half of `fits` [fits, K].

    Each target leaves out the fit numbered `own`. A polynomial in time follows a drifting channel.
    """
    span = np.ptp(times) or 1.0
    degree = _drift_degree(fits, (times - times.mean()) / span)
    rank = np.arange(len(fits)) - (np.arange(len(fits)) > own[:, None])
    member = (rank % 2 == np.arange(2)[:, None, None]) & (np.arange(len(fits)) != own[:, None])
    powers = ((times - at[:, None]) / span)[..., None] ** np.arange(degree + 1)
    design = powers * member[..., None]
    # The polynomial is centred on each target, so its constant term is the prediction.
    weights = np.linalg.solve(design.swapaxes(-1, -2) @ design, design.swapaxes(-1, -2))[..., 0, :]
    predicted: ComplexArray = weights @ fits
    return predicted


def _drift_degree(fits: ComplexArray, times: RealArray) -> int:
    """The lowest degree that explains the fits about as well as the highest that they can bear."""
    highest = min(_MAX_DEGREE, ((len(fits) - 1) // 2 - 1) // 2)
    orthogonal = np.linalg.qr(times[:, None] ** np.arange(highest + 1))[0]
    rest, variances = fits, []
    for degree, column in enumerate(orthogonal.T):
        rest = rest - np.outer(column, column @ rest)
        variances.append(np.sum(np.abs(rest) ** 2) / (len(fits) - degree - 1))
    return int(np.argmax(np.array(variances) <= 1.05 * variances[-1]))


def first_hop(
    band: Band, combined: ComplexArray, second: ComplexArray, noise: RealArray, taps: int
) -> ComplexArray:
    """H [..., K] from C = H G, bridging the carriers where G fades. G is 0 where it is unknown."""
    power = np.abs(second) ** 2
    ratio = combined * second.conj() / np.maximum(power, 1e-30 * power.max())
    basis = band.basis(taps, wide=True)
    return fit_taps(basis, ratio, power / noise) @ basis.T


def cross_error(estimate: ComplexArray, references: ComplexArray, carriers: IntArray) -> RealArray:
    """Re⟨A - estimate, B - estimate⟩ / K for each estimate [n, K], given `references` [2, n, K].

    Common phase and delay are taken out first. Given the truth twice, it is the squared error.
    """
    a, b = align_response(references, estimate, carriers) - estimate
    return np.asarray(np.mean(a * b.conj(), axis=-1).real)


def phase_posterior(
    training: ComplexArray, expected: ComplexArray, noise: RealArray, phase_noise: float
) -> tuple[RealArray, float]:
    """The mean of the phase track θ [N] given the channel, and the summed variance of θ - θ₀.

        training = exp(jθ) (Fᴴ expected + w),   w with variance `noise` [N] on each carrier

    No other packet saw this track, so the reference shares its noise with the estimate. But it is
    the posterior mean given more data, so that MSE = E ‖estimate - reference‖² + its own variance.
    """
    n = len(training)
    mean = np.fft.ifft(expected, norm="ortho")
    lags = np.arange(n)[:, None] - np.arange(n)
    weighted = 2 * (1j * mean).conj()[:, None] * np.fft.ifft(1 / noise)[lags]
    prior = (np.diag(np.r_[1.0, np.full(n - 2, 2.0), 1.0]) - (np.abs(lags) == 1)) / max(
        phase_noise, 1e-10
    )
    covariance = np.linalg.inv((weighted * (1j * mean)).real + prior)
    theta = np.full(n, np.angle(np.vdot(mean, training)))
    for _ in range(3):
        score = (weighted @ (training * np.exp(-1j * theta) - mean)).real
        theta = theta + covariance @ (score - prior @ theta)
    return theta, float(np.trace(covariance) - 2 * covariance[0].sum() + n * covariance[0, 0])
