"""The data-aided reference: what stands in for the truth when a recording has none.

A packet's channels are predicted twice, from two disjoint halves of its neighbours and never from
the packet itself. The two references A and B err independently of each other and of the estimate,
so their own errors drop out of

    E Re⟨A - estimate, B - estimate⟩ = E ‖truth - estimate‖².
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import cast

import numpy as np

from testbed.analysis.mse._kriging import kriging_weights
from testbed.analysis.mse._phase_systems import fill_information, solve_factored
from testbed.phy.arrays import BoolArray, ComplexArray, IntArray, RealArray
from testbed.phy.theory._slope import best_alignment
from testbed.phy.theory.metrics import align_response, carrier_power, response_matrix, used_carriers
from testbed.phy.waveform.link import Link

FEWEST_FITS = 3
"""The packet itself, and one for each half."""
_LENGTHS = (np.inf, 8.0, 2.0, 1.0, 0.6, 0.4, 0.28, 0.2)
"""The correlation times that are tried, in lengths of the run."""
_BOLDNESS = 0.1
"""Fits are trusted more than they deserve: the references' noise drops out, but not their bias."""
_LEAST_VARIANCE = 1e-8
_EDGE = 2
_FEWEST_TO_FOLLOW = 7
_HIT = 2.5
"""Noise of this many times the usual is taken for interference."""
_RIDGE = 1e-7


@dataclass(frozen=True)
class Band:
    """The subcarriers in use, and fits of a few taps to responses on them."""

    link: Link

    @cached_property
    def carriers(self) -> IntArray:
        """Signed numbers, [K]. They index an array in FFT bin order too."""
        return used_carriers(self.link.source_training)

    def sounded(self, shift: float) -> RealArray:
        """1 on the subcarriers that meet the second hop where the relay's training sounds it."""
        return _sounded(self, shift)

    def basis(self, taps: int, shift: float = 0.0, wide: bool = False) -> ComplexArray:
        """[K, taps]. A `wide` one has more on both sides, for what the receiver's taps left out."""
        return _basis(self, taps, shift, wide)

    def smooth(self, responses: ComplexArray, taps: int, shift: float = 0.0) -> ComplexArray:
        """The nearest responses [..., K] of a wide basis, evaluated `shift` subcarriers higher."""
        return responses @ _to_taps(self, taps) @ self.basis(taps, shift, wide=True).T


@lru_cache(maxsize=4)
def _sounded(band: Band, shift: float) -> RealArray:
    inside = np.abs(band.carriers + shift) <= band.carriers.max() + 0.5
    return np.asarray(inside | (not band.link.guard_carriers), float)


@lru_cache(maxsize=16)
def _basis(band: Band, taps: int, shift: float, wide: bool) -> ComplexArray:
    k, size = band.carriers + shift, band.link.carriers
    margin = max(min(band.link.cp // 4, (len(k) - taps) // 4), 0) if wide else 0
    early: ComplexArray = np.exp(2j * np.pi * k * margin / size)[:, None]
    return response_matrix(k, size, taps + 2 * margin) * early


@lru_cache(maxsize=16)
def _to_taps(band: Band, taps: int) -> ComplexArray:
    """`fit_taps` with equal weights on a wide basis, as a matrix [K, taps]."""
    basis = band.basis(taps, wide=True)
    normal = basis.conj().T @ basis + _RIDGE * len(basis) * np.eye(basis.shape[1])
    return np.linalg.solve(normal, basis.conj().T).T


def mean_power(values: ComplexArray) -> float:
    """The mean of |value|², in one call: on a run's small arrays, calls are what takes time."""
    return cast(float, np.vdot(values, values).real / values.size)


def fit_taps(
    basis: ComplexArray, responses: ComplexArray, weights: RealArray, ridge: float = _RIDGE
) -> ComplexArray:
    """The taps x that minimise Σ weights |responses - basis x|², over the last axis.

    The `basis` is one of `Band`'s, so the normal matrix is Toeplitz. The ridge keeps down the
    combinations of taps that only empty subcarriers would see.
    """
    weights, taps = weights / weights.sum(axis=-1, keepdims=True), np.arange(basis.shape[1])
    column = (weights * basis[:, 0]) @ basis.conj()
    column[..., 0] += ridge
    lags = np.concatenate([column, column[..., :0:-1].conj()], axis=-1)
    normal = lags.take(taps[:, None] - taps, axis=-1)
    return np.linalg.solve(normal, ((weights * responses) @ basis.conj())[..., None])[..., 0]


def in_one_frame(band: Band, responses: ComplexArray, noise: RealArray) -> ComplexArray:
    """`responses` [fits, K], each with the common phase and delay of the one before it.

    Aligning all on one of them would not do: as a channel drifts away from that one, its best
    delay jumps. A fit whose `noise` shows interference is never built on.
    """
    k, quiet = band.carriers, undisturbed(noise)
    chain = responses[quiet].astype(complex)
    chain[1:] *= best_alignment(chain[1:] * chain[:-1].conj(), k)[1].cumprod(axis=0)
    if len(chain) == len(responses):
        return chain
    aligned: ComplexArray = chain[np.maximum(np.cumsum(quiet) - 1, 0)]
    aligned[~quiet] = align_response(responses[~quiet], aligned[~quiet], k)
    return aligned


class ResponseTrack:
    """A response over time, from `fits` [fits, K] in one frame, with relative error `variances`.

    It is a constant plus a Gaussian process whose correlation is exp(-τ² / 2ℓ²). ℓ is the longest
    that predicts left-out fits about as well as any, so that a still channel gets the plain mean.
    """

    def __init__(self, fits: ComplexArray, times: RealArray, variances: RealArray) -> None:
        self._fits, self._times = np.ascontiguousarray(fits, complex), times
        self._variances = _BOLDNESS * np.maximum(variances, _LEAST_VARIANCE)
        own, least = np.arange(len(fits)), np.inf
        inner = own[_EDGE:-_EDGE] if len(fits) >= _FEWEST_TO_FOLLOW else own
        for tried, length in enumerate(_LENGTHS if len(inner) < len(own) else _LENGTHS[:1]):
            a, b = self._predict(inner, times[inner], length) - fits[inner]
            error = carrier_power(a + b, fits.shape[1]) @ (1 / self._variances[inner])
            if not tried or error < 0.95 * least:
                least, self._length = error, length
            elif tried >= 2 or self._length == np.inf:
                break

    @property
    def edge(self) -> int:
        """How many fits at each end have too few neighbours on one side to be predicted."""
        return _EDGE if self._length < np.inf else 0

    def twice(self, own: IntArray, at: RealArray) -> ComplexArray:
        """[2, targets, K]: the response at the times `at`, from either half of the fits.

        Each target leaves out the fit numbered `own`.
        """
        return self._predict(own, at, self._length)

    def _predict(self, own: IntArray, at: RealArray, length: float) -> ComplexArray:
        times = np.concatenate([self._times, at])
        if length == np.inf:  # the constant is all there is
            alike = np.zeros((len(times), len(self._times)))
        else:
            scale = length * np.ptp(self._times) * np.sqrt(2)
            alike = np.exp(-(((self._times - times[:, None]) / scale) ** 2))
        among, towards = alike[: len(self._times)], alike[len(self._times) :]
        weights = kriging_weights(among + np.diag(self._variances), towards, own)
        return np.asarray(weights @ self._fits.view(float)).view(complex)


def undisturbed(noise: RealArray) -> BoolArray:
    """Which fits, with these mean noise levels, no burst of interference has hit."""
    return np.asarray(noise <= _HIT * np.sort(noise)[3 * len(noise) // 10])


def split_noise(
    in_packets: RealArray, packet_gain: RealArray, burst_noise: float, burst_gain: RealArray
) -> tuple[float, float, RealArray]:
    """The relay's and the destination's noise, and the share of the latter in a burst's, [K].

    Each subcarrier of a packet has noise σ_D² + σ_R² |G|², with |G|² its `packet_gain`. A burst has
    σ_D² alone, unless the relay forwards while it trains: then the packets' noise follows |G|²
    by more than its excess over the bursts' explains.
    """
    gain, packet_noise = packet_gain.mean(), in_packets.mean()
    spread = packet_gain - gain
    selective = spread @ spread > len(spread) * (0.2 * gain) ** 2
    slope = spread @ in_packets / (spread @ spread) if selective else 0.0
    noise = burst_noise
    excess = packet_noise - noise
    forwarded = min(slope * gain - excess, 0.95 * noise)
    share = np.ones(len(burst_gain))
    if forwarded > max(0.2 * noise, excess):
        noise -= forwarded
        share = noise / (noise + forwarded * burst_gain / burst_gain.mean())
    return float(max(packet_noise - noise, 0) / gain), float(noise), share


def first_hop(
    band: Band, combined: ComplexArray, second: ComplexArray, noise: RealArray, taps: int
) -> ComplexArray:
    """H [..., K] from C = H G, bridging the subcarriers where G fades. An unknown G is 0."""
    power = np.abs(second) ** 2
    ratio = combined * second.conj() / np.maximum(power, 1e-30 * power.max())
    basis = band.basis(taps, wide=True)
    return fit_taps(basis, ratio, power / noise) @ basis.T


def cross_error(estimate: ComplexArray, references: ComplexArray, carriers: IntArray) -> RealArray:
    """Re⟨A - estimate, B - estimate⟩ / K for each estimate [n, K], given `references` [2, n, K].

    Common phase and delay are taken out first. Given the truth twice, it is the squared error.
    """
    a, b = references * best_alignment(references * estimate.conj(), carriers)[1] - estimate
    return np.asarray((a * b.conj()).real.sum(axis=-1) / len(carriers))


def phase_posterior(
    training: ComplexArray, expected: ComplexArray, noise: RealArray, phase_noise: float
) -> tuple[RealArray, RealArray]:
    """The mean of each phase track θ [packets, N] given the channel, and Σ var(θ - θ₀).

        training = exp(jθ) (Fᴴ expected + w),   w with variance `noise` [N] on each subcarrier

    No other packet saw this track, so the reference shares its noise with the estimate. But it is
    the posterior mean given more data, so that MSE = E ‖estimate - reference‖² + its own variance.
    """
    n = training.shape[1]
    lags, steps = _lags_and_steps(n)
    precision = (2 * np.fft.ifft(1 / noise))[lags]
    prior = steps / max(phase_noise, 1e-10)
    means = np.fft.ifft(expected, norm="ortho")
    # A phase error leaves magnitudes alone, so they show where interference has added noise.
    excess = 2 * np.mean((np.abs(training) - np.abs(means)) ** 2, axis=1) / noise.mean()
    hit = (excess > _HIT) & ~undisturbed(excess)
    trust = 1 / np.where(hit, excess, 1)
    information = np.empty((len(means), n, n))
    fill_information(
        np.ascontiguousarray(trust[:, None] ** 0.5 * means), precision, prior, information
    )
    factors = np.linalg.cholesky(information)

    def solved(sides: RealArray) -> RealArray:
        solve_factored(factors, sides := np.array(sides, float, order="C"))
        return sides

    theta = np.angle(np.sum(means.conj() * training, axis=1))[:, None] * np.ones(n)
    for _ in range(2):  # Gauss-Newton
        residual = training * np.exp(-1j * theta) - means
        scores = trust[:, None] * (means.conj() * (residual @ precision.T)).imag - theta @ prior
        theta += solved(scores)
    # The trace hardly differs from packet to packet. θ₀'s part does, with the sample that each
    # packet's window opens on.
    usual = np.flatnonzero(~hit)[np.count_nonzero(~hit) // 2]
    traces = np.full(len(factors), np.linalg.inv(information[usual]).trace())
    traces[hit] = [np.linalg.inv(matrix).trace() for matrix in information[hit]]
    first = solved(np.broadcast_to(lags[0] == 0, theta.shape))
    return theta, traces - 2 * first.sum(axis=1) + n * first[:, 0]


@lru_cache(maxsize=2)
def _lags_and_steps(n: int) -> tuple[IntArray, RealArray]:
    """The index of a circulant matrix, and the quadratic form of Σ (θₙ₊₁ - θₙ)², [N, N]."""
    lags = np.arange(n)[:, None] - np.arange(n)
    return lags, np.diag(np.r_[1.0, np.full(n - 2, 2.0), 1.0]) - (np.abs(lags) == 1)
