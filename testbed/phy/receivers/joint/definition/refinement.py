"""One round of the tracker: soft decisions, then a Newton step on everything else at once.

With the data averaged out, every gradient of the log-likelihood follows from one residual,

    rₖ = Zₖ - Cₖ (mₖ + sender_image × conj(m₋ₖ))        e = Fᴴ[r / V]

where m is each cell's posterior mean. An unknown x that adds x p to the residual has the gradient
Σ conj(p) r / V and the information Σ |p|² / V. Its step is their ratio, and the step's gain in
log-likelihood is |step|² times the information.
"""

from typing import Any

import numpy as np

from testbed.phy.receivers.joint.definition.notation import TINY, Array, fft, ifft, mirrored, power
from testbed.phy.receivers.joint.definition.smoothing import (
    smooth_channel,
    smooth_noise,
    smooth_phase,
)
from testbed.phy.receivers.joint.definition.state import State
from testbed.phy.receivers.joint.shared import tracker as const
from testbed.phy.receivers.joint.shared.tracker import DATA


def refine(s: State, first: bool) -> float:
    """One round. Returns its gain, as a share of the noise."""
    f, cells = s.frame, s.y.size
    precision = 1 / s.variance
    precision[0] *= f.used[0]  # the sender's carrier leaks there

    z, slope, mirrored_signal = s.samples(), s.slope(f.times), s.channel * mirrored(s.mean)
    spectra = fft(z) * slope
    s.leak = spectra[:, 0].mean() * (not f.used[0])
    spectra -= s.sender_image * mirrored_signal
    symbol_variance = _decide(s, spectra)
    residual = spectra - s.channel * s.mean
    e = ifft(residual * precision * slope.conj())
    s.spill = np.sum(power(e[:, 0]) - power(e[:, -1])) * f.n / (power(e).sum() + TINY)

    share = _measure_noise(s, z, e, power(residual) + symbol_variance * power(s.channel))
    ratio = np.mean((s.noise / s.variance)[f.used])  # by which `precision` was too high
    length = const.SHORT_FRAME_STEP if len(z) < const.SHORT_FRAME else 1.0
    gain = _step_radios(s, residual, e, mirrored_signal, precision, length)
    phase_gain = _step_phase(s, z, e / ratio, symbol_variance, precision, ratio)
    gain = (gain + _step_channel(s, residual, symbol_variance, precision, first, length)) / (
        ratio * cells
    )

    left = max(1 - gain * length, const.LEAST_NOISE_LEFT)
    s.noise = s.noise * left  # what those steps removed had been measured as noise
    _prepare_decisions(s, precision, share)
    return float((gain + phase_gain / cells) / left)


def equalise(s: State, spectra: Array) -> tuple[Any, Any]:
    """x = Z / C, and the same with the Onsager correction: x + onsager × (x - m).

    The phase track was fitted to the last decisions m. With its d degrees of freedom it absorbed
    the share a = d / (2 × cells) of each residual, so it has pulled every x towards its own m:

        x - m = (1 - a) (x' - m)

    where x' is what a fit without that cell would give. Deciding on x would count the last
    decision as evidence for itself, and lock early mistakes in place. So the decisions use
    x' = x + (x - m) a / (1 - a). This is the Onsager term of approximate message passing.
    """
    x = spectra * s.channel.conj() / (power(s.channel) + TINY)
    return x, x + s.onsager * (x - s.mean)


def _decide(s: State, spectra: Array) -> Any:
    """Set each data cell's posterior mean m, and return every cell's posterior variance.

    P(point) ∝ exp(-|x' - point|² |C|² / V)        m = E[point]        variance = E|point - m|²
    """
    data, points = s.frame.kinds == DATA, s.frame.constellation.points
    snr = np.broadcast_to(power(s.channel) / s.variance, data.shape)[data]
    distance = power(equalise(s, spectra)[1][data][:, None] - points) * snr[:, None]
    odds = np.exp(distance.min(axis=1, keepdims=True) - distance)
    probability, symbol_variance = odds / odds.sum(axis=1, keepdims=True), np.zeros(data.shape)
    s.mean[data] = probability @ points
    symbol_variance[data] = np.maximum(probability @ power(points) - power(s.mean[data]), 0)
    return symbol_variance


def _measure_noise(s: State, z: Array, e: Array, squared_error: Array) -> float:
    """Set S from each cell's expected `squared_error`. Returns the share of it that is noise.

    A phase error moves a sample sideways only. So the radial part ρ = Re(e conj(z)) holds half
    of the noise, and nothing of the interference or of what the phase fit absorbed:

        share = 2 var(ρ) / (mean|z|² mean|e|²)

    The noise in z itself gives ρ a mean, and half that mean's square in further variance.
    """
    radial = (e * z.conj()).real
    variance = radial.var() - radial.mean() ** 2 / 2
    share = 2 * variance / (power(z).mean() * power(e).mean() + TINY)
    share = np.clip(share, const.LEAST_NOISE_SHARE, const.MOST_NOISE_SHARE)
    used_cells = len(z) * np.count_nonzero(s.frame.used)
    fitted = min((s.channel_freedom + const.RADIO_PARAMETERS) / used_cells, const.MOST_FITTED)
    measured = squared_error.mean(axis=0) * share / (1 - fitted)
    s.noise = smooth_noise(measured, s.frame) + const.NOISE_FLOOR
    return float(share)


def _step_radios(
    s: State, residual: Array, e: Array, mirrored_signal: Array, precision: Array, length: float
) -> float:
    """Steps on the clock offset, DC and both IQ images. Returns their gain."""
    f, rows = s.frame, len(s.y)
    turn = 2 * np.pi * np.outer(f.times, f.frequencies - s.centroid) / f.n
    gradient = 2 * np.vdot(1j * turn * s.channel * s.mean, residual * precision).real
    information = 2 * np.sum(power(turn * s.channel) * precision) + const.CLOCK_PRECISION
    step = (gradient - s.clock * const.CLOCK_PRECISION) / information
    s.clock += length * step
    gain = step**2 * information / 2

    def newton(gradient: Array, row_information: Array) -> Any:
        nonlocal gain
        step = const.RADIO_STEP * gradient / (rows * row_information)
        gain += power(step) * rows * row_information
        return length * step

    def on_samples(pattern: Array, typical_rows: list[int]) -> Any:
        information = np.mean(power(fft(pattern[typical_rows])) @ precision)
        return newton(
            np.vdot(pattern, e), information + const.LEAST_DC_INFORMATION * precision.sum()
        )

    # DC shows only as far as the phase turns it off the empty subcarrier. Under strong phase noise
    # one row may hardly show it, and a step sized by that row alone would diverge.
    s.dc += on_samples(np.exp(-1j * s.phase), [0, (rows - 1) // 2, rows - 1])
    s.image += on_samples(np.exp(-1j * s.phase) * s.y.conj(), [f.training_row])
    s.sender_image += newton(
        np.vdot(mirrored_signal, residual * precision), power(s.channel) @ precision + TINY
    )
    return float(gain)


def _step_phase(
    s: State, z: Array, e: Array, symbol_variance: Array, precision: Array, ratio: float
) -> float:
    """A step on the whole phase track, then on its CFO and its level q. Returns its gain.

    With u the track less its ramp, and Q the Wiener covariance:

        (W + Q⁻¹) u' = W u + 2 Im(e conj(z))        W = 2 |z|² × the row's mean precision

    The level is MacKay's fixed point: the track's squared steps over its degrees of freedom
    d = Σ Wᵢ Pᵢ, less the two that its start and its ramp take.
    """
    f, t = s.frame, (s.frame.offsets[:, None] + np.arange(s.frame.n)).ravel()
    # An uncertain cell says less about the phase: 1/V - variance × |C|² / V².
    information = precision.mean() - np.mean(symbol_variance * power(s.channel * precision), axis=1)
    information = np.maximum(information, const.LEAST_INFORMATION * precision.mean())
    weight = np.ravel(2 * power(z) * information[:, None] / ratio)

    u, steps, q = s.phase.ravel() - 2 * np.pi * s.cfo * t / f.n, np.diff(t), s.phase_noise
    new, variance = smooth_phase(weight, weight * u + 2 * (e * z.conj()).imag.ravel(), q * steps)
    change = np.clip(new - u, -const.MOST_PHASE_STEP, const.MOST_PHASE_STEP)
    s.phase = s.phase + change.reshape(z.shape)

    slope = (new[-1] - new[0]) / (t[-1] - t[0])
    s.cfo += slope * f.n / (2 * np.pi)
    s.phase_freedom = weight @ variance
    wander = np.sum((np.diff(new) - slope * steps) ** 2 / steps)
    level = wander / max(s.phase_freedom - 2, const.LEAST_LEVEL_FREEDOM)
    level = np.clip(level, q / const.LEVEL_STEP, q * const.LEVEL_STEP)
    s.phase_noise = np.clip(level, const.LEAST_PHASE_NOISE, const.MOST_PHASE_NOISE)
    return float(weight @ change**2 / 2)


def _step_channel(
    s: State, residual: Array, symbol_variance: Array, precision: Array, first: bool, length: float
) -> float:
    """Expectation-maximisation on each subcarrier, then smoothing. Returns the gain.

    rawₖ = Σᵣ Zᵣₖ conj(mᵣₖ) / Σᵣ (|mᵣₖ|² + varianceᵣₖ)
    """
    energy, symbol_variance = power(s.mean).sum(axis=0), symbol_variance.sum(axis=0)
    step = (np.sum(residual * s.mean.conj(), axis=0) - s.channel * symbol_variance) / (
        energy + symbol_variance + TINY
    )
    weight = energy * precision
    # A turn that all subcarriers share is the phase track's to make.
    turn = np.vdot(s.channel, weight * step).imag / (power(s.channel) @ weight + TINY)
    s.raw_channel = s.channel * (1 - 1j * turn) + step
    step = smooth_channel(s, weight, fresh=first) - s.channel
    s.channel = s.channel + length * step
    return float(power(step) @ weight)


def _prepare_decisions(s: State, precision: Array, share: float) -> None:
    """Set the Onsager correction (see `equalise`) and V for the next round.

    The fit absorbs more of a subcarrier that it trusts more. Undoing its pull raises the noise by
    1 / (1 - a), and some of the interference that this round removed will be left too.
    """
    absorbed = s.phase_freedom / (2 * s.y.size)
    pull = np.minimum(absorbed * precision / precision.mean(), const.MOST_PULL)
    s.onsager = pull / (1 - pull)
    noise = np.maximum(s.noise, const.LEAST_VARIANCE * s.noise[s.frame.used].mean())
    s.variance = noise * (1 + const.INTERFERENCE_LEFT * max(1 / share - 1, 0)) / (1 - absorbed)
