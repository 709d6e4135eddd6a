"""One round of the tracker: soft decisions, then a Newton step on everything else at once.

With the data averaged out, every gradient of the log-likelihood follows from one residual,

    rₖ = Zₖ - (Cₖ + Ċₖ t) (mₖ + sender_image × conj(m₋ₖ))        e = Fᴴ[w r / V]

where m is each cell's posterior mean. An unknown x that adds x p to the residual has the gradient
Σ conj(p) w r / V and the information Σ |p|² w / V. Its step is their ratio, and the step's gain in
log-likelihood is |step|² times the information.
"""

from typing import Any

import numpy as np

from testbed.phy.receivers.joint.definition.channel import step_channel
from testbed.phy.receivers.joint.definition.notation import TINY, Array, fft, ifft, mirrored, power
from testbed.phy.receivers.joint.definition.relay_faults import relay_faults, step_relay_faults
from testbed.phy.receivers.joint.definition.smoothing import (
    level_from_rows,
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

    z, slope, channels = s.samples() - relay_faults(s), s.slope(f.times), s.channels()
    spectra, mirrored_signal = fft(z) * slope, channels * mirrored(s.mean)
    s.leak = np.average(spectra[:, 0], weights=s.row_weight) * (not f.used[0])
    spectra -= s.sender_image * mirrored_signal
    symbol_variance = _decide(s, spectra)
    residual = spectra - channels * s.mean
    squared_error = power(residual) + symbol_variance * power(channels)
    weighted = residual * precision * s.row_weight[:, None]
    e = ifft(weighted * slope.conj())
    s.spill = np.sum(power(e[:, 0]) - power(e[:, -1])) * f.n / (power(e).sum() + TINY)

    share = _measure_noise(s, z, e, squared_error)
    ratio = np.mean((s.noise / s.variance)[f.used])  # by which `precision` was too high
    length = const.SHORT_FRAME_STEP if len(z) < const.SHORT_FRAME else 1.0
    s.unsettled, s.error_ratio = False, ratio / min(share, 1)
    gain = _step_radios(s, z, weighted, e, mirrored_signal, precision, length) / ratio
    phase_gain = _step_phase(s, z, e / ratio, weighted / ratio, symbol_variance, precision, ratio)
    gain += step_relay_faults(s, e, precision, ratio, first)
    gain += step_channel(s, residual, symbol_variance, precision, first) / ratio

    # What those steps removed had been measured as noise, and so had any burst that is newly seen.
    left = max(1 - length * gain / cells, const.LEAST_NOISE_LEFT)
    kept = _weigh_rows(s, squared_error @ precision**2)
    s.noise = s.noise * left * kept
    _prepare_decisions(s, precision, share)
    return float((gain + phase_gain) / (cells * left) + abs(1 - kept) + s.unsettled)


def equalise(s: State, spectra: Array) -> tuple[Any, Any]:
    """x = Z / C, and the same with the Onsager correction: x + onsager × (x - m).

    The phase track was fitted to the last decisions m. With its d degrees of freedom it absorbed
    the share a = d / (2 × cells) of each residual, so it has pulled every x towards its own m:

        x - m = (1 - a) (x' - m)

    where x' is what a fit without that cell would give. Deciding on x would count the last
    decision as evidence for itself, and lock early mistakes in place. So the decisions use
    x' = x + (x - m) a / (1 - a). This is the Onsager term of approximate message passing.
    """
    x = spectra * s.channels().conj() / (power(s.channels()) + TINY)
    return x, x + s.onsager * (x - s.mean)


def _decide(s: State, spectra: Array) -> Any:
    """Set each data cell's posterior mean m, and return every cell's posterior variance.

    P(point) ∝ exp(-|x' - point|² |C|² w / V)      m = E[point]        variance = E|point - m|²
    """
    data, points = s.frame.kinds == DATA, s.frame.constellation.points
    snr = (power(s.channels()) * s.row_weight[:, None] / s.variance)[data]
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
    signal = np.average(power(z).mean(axis=1), weights=s.row_weight)
    share = 2 * variance / (signal * power(e).mean() + TINY)
    share = np.clip(share, const.LEAST_NOISE_SHARE, const.MOST_NOISE_SHARE)
    used_cells = len(z) * np.count_nonzero(s.frame.used)
    fitted = min((s.channel_freedom + const.RADIO_PARAMETERS) / used_cells, const.MOST_FITTED)
    measured = s.row_weight @ squared_error / len(z) * share / (1 - fitted)
    s.noise = smooth_noise(measured, s.frame) + const.NOISE_FLOOR
    return float(share)


def _weigh_rows(s: State, level: Array) -> float:
    """Set w from each row's `level` of error. Returns the factor by which that changes S.

    The usual level is the rows' harmonic mean, which a few loud ones hardly move. A row far above
    it gets w = usual / level, and so gives small likelihood ratios and spoils no estimate.
    """
    if len(level) < const.SHORT_FRAME:
        return 1.0
    usual, before = 1 / np.mean(1 / (level + TINY)), s.row_weight
    weight = np.maximum(usual / (level + TINY), const.LEAST_ROW_WEIGHT)
    s.row_weight = np.where(level > const.BURST_ERROR * usual, weight, 1.0)
    return float((s.row_weight @ level + TINY) / (before @ level + TINY))


def _step_radios(
    s: State,
    z: Array,
    weighted: Array,
    e: Array,
    mirrored_signal: Array,
    precision: Array,
    length: float,
) -> float:
    """Steps on the clock offset, DC and both IQ images. Returns their gain."""
    f, rows = s.frame, s.row_weight.sum()
    turn = 2 * np.pi * np.outer(f.times, f.frequencies - s.centroid) / f.n
    gradient = 2 * np.vdot(1j * turn * s.channels() * s.mean, weighted).real
    signal = power(s.channel) + power(s.motion) * (s.row_weight @ f.times**2) / rows
    information = 2 * s.row_weight @ turn**2 @ (signal * precision) + const.CLOCK_PRECISION
    step = (gradient - s.clock * const.CLOCK_PRECISION) / information
    s.clock += length * step
    gain = step**2 * information / 2
    shared = s.relay_dc.any() or s.relay_image.any()
    damping = const.SHARED_RADIO_STEP if shared else const.RADIO_STEP

    def newton(gradient: Array, row_information: Array) -> Any:
        nonlocal gain
        step = damping * gradient / (rows * row_information)
        gain += power(step) * rows * row_information
        return length * step

    def on_samples(pattern: Array, typical_rows: list[int], least_energy: float = 0.0) -> Any:
        spectrum = power(fft(pattern[typical_rows])).mean(axis=0)
        information = (spectrum + max(least_energy - spectrum.sum(), 0) / f.n) @ precision
        return newton(
            np.vdot(pattern, e), information + const.LEAST_DC_INFORMATION * precision.sum()
        )

    # DC shows only as far as the phase turns it off the empty subcarrier. Under strong phase noise
    # one row may hardly show it, and a step sized by that row alone would diverge.
    s.dc += on_samples(np.exp(-1j * s.phase), [0, (len(e) - 1) // 2, -1])
    # So would the image's, were it sized by a training row that has lost its signal.
    energy = s.row_weight @ power(z).sum(axis=1) / rows
    s.image += on_samples(np.exp(-1j * s.phase) * s.y.conj(), [f.training_row], energy)
    s.sender_image += newton(np.vdot(mirrored_signal, weighted), signal @ precision + TINY)
    s.image, s.sender_image = (
        x / max(abs(x) / const.MOST_IMAGE, 1) for x in (s.image, s.sender_image)
    )
    return float(gain)


def _step_phase(
    s: State,
    z: Array,
    e: Array,
    weighted: Array,
    symbol_variance: Array,
    precision: Array,
    ratio: float,
) -> float:
    """A step on the whole phase track, then on its CFO and its level q. Returns its gain.

    With u the track less its ramp, and Q the Wiener covariance:

        (W + Q⁻¹) u' = W u + 2 Im(e conj(z))        W = 2 |z|² × the row's mean precision

    The level is MacKay's fixed point: the track's squared steps over its degrees of freedom
    d = Σ Wᵢ Pᵢ, less the two that its start and its ramp take.
    """
    f, t = s.frame, (s.frame.offsets[:, None] + np.arange(s.frame.n)).ravel()
    # An uncertain cell says less about the phase: 1/V - variance × |C|² / V².
    most, lost = s.row_weight * precision.mean(), symbol_variance * power(s.channels() * precision)
    information = np.maximum(
        most - s.row_weight**2 * lost.mean(axis=1), const.LEAST_INFORMATION * most
    )
    weight = np.ravel(2 * power(z) * information[:, None] / ratio)

    u, steps, q = s.phase.ravel() - 2 * np.pi * s.cfo * t / f.n, np.diff(t), s.phase_noise
    by_rows = _level_in_noise(s, u.reshape(z.shape), weighted)
    s.unsettled |= by_rows > const.NEGLIGIBLE_LEVEL and abs(by_rows - q) > const.LEVEL_SETTLED * q
    q = by_rows or q
    new, variance = smooth_phase(weight, weight * u + 2 * (e * z.conj()).imag.ravel(), q * steps)
    change = np.clip(new - u, -const.MOST_PHASE_STEP, const.MOST_PHASE_STEP)
    s.phase = s.phase + change.reshape(z.shape)

    slope = (new[-1] - new[0]) / (t[-1] - t[0])
    s.cfo += slope * f.n / (2 * np.pi)
    s.phase_freedom = weight @ variance
    wander = np.sum((np.diff(new) - slope * steps) ** 2 / steps)
    level = wander / max(s.phase_freedom - 2, const.LEAST_LEVEL_FREEDOM)
    level = np.clip(level, q / const.LEVEL_STEP, q * const.LEVEL_STEP)
    s.phase_noise = np.clip(by_rows or level, const.LEAST_PHASE_NOISE, const.MOST_PHASE_NOISE)
    return float(weight @ change**2 / 2)


def _level_in_noise(s: State, u: Array, weighted: Array) -> float:
    """q from the rows' mean phases, if noise hides all finer detail of the track; otherwise 0.

    There a round moves q only a little, and W overstates what uncertain data tell. So each row's
    information is measured, as the summed squares of its cells' gradients.
    """
    gradients = 2 * (weighted * (s.channels() * s.mean).conj()).imag
    information = np.sum(gradients**2, axis=1) + TINY
    s.row_information = information.mean() * (len(u) >= const.SHORT_FRAME)
    resolution = s.row_information * s.frame.n
    if len(u) < const.SHORT_FRAME or s.phase_noise * resolution > const.ROW_LEVEL_BELOW:
        return 0.0
    phase = u.mean(axis=1) + gradients.sum(axis=1) / information
    return max(level_from_rows(phase, information, s.frame, s.phase_noise), const.LEAST_PHASE_NOISE)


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
    s.variance += s.relay_dc_error
