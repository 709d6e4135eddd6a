"""The tracker's first pass: a channel from the opening rows, then each row's phase in turn."""

from typing import Any

import numpy as np

from testbed.phy.receivers.joint.definition.notation import TINY, Array, fft, power
from testbed.phy.receivers.joint.definition.smoothing import smooth_response
from testbed.phy.receivers.joint.definition.state import State
from testbed.phy.receivers.joint.shared import tracker as const
from testbed.phy.receivers.joint.shared.tracker import DATA, KNOWN, Frame


def acquire(f: Frame, y: Array, known: Array, cfo: float) -> State:
    """The first value of every unknown, from windows `y` and `known` cells, both [rows, N]."""
    ramp = 2 * np.pi * cfo * (f.offsets[:, None] + np.arange(f.n)) / f.n
    relay_dc, relay_image = np.zeros((2, len(y)), complex)
    s = State(f, y, ramp, known, np.ones(len(y)), relay_dc, relay_image, cfo, dc=_first_dc(y))
    s.signal, excess = _find_damaged_rows(s)
    s.row_weight = 1 / (1 + excess / (const.ASSUMED_NOISE * s.signal + TINY))
    origin = (f.times[0] + f.times[f.opening - 1]) / 2
    common = np.zeros(len(y))  # each row's phase, beyond the ramp

    weight, noise = _average_opening(s, common, origin)
    if len(y) < const.SHORT_FRAME or f.n > const.WIDE_FRAME:
        for _ in range(const.OPENING_PASSES):
            _correct_opening(s, common, origin, weight, noise)
            weight, noise = _average_opening(s, common, origin)
    s.channel, s.taps, s.channel_freedom = smooth_response(f, s.raw_channel, weight / noise, None)

    noise = _follow_rows(s, common, origin, noise)
    s.noise = s.variance = np.full(f.n, noise)
    s.row_weight = noise / (noise + excess)
    s.channel = s.channel * s.slope(origin)
    _start_phase(s, common, excess == 0)
    return s


def _find_damaged_rows(s: State) -> tuple[float, Any]:
    """The signal's power, and each row's excess error: a noise burst's, or a dropout's.

    The opening rows set the level, which then follows the later rows if they grow slowly.
    """
    f = s.frame
    powers, excess = s.y.var(axis=1) / f.row_power, np.zeros(len(s.y))
    if len(s.y) < const.SHORT_FRAME:
        return powers[: f.opening].min(), excess
    level = signal = _signal_power(s, powers[: f.opening])
    for row, heard in enumerate(powers):
        if heard > const.BURST_POWER * level:
            excess[row] = heard - level
        elif row >= f.opening:
            level = max(heard, signal)
        elif heard * const.DROPOUT_POWER < level:
            excess[row] = level - heard
    return signal, excess


def _signal_power(s: State, powers: Array) -> Any:
    """The least of the opening rows' `powers`, unless two louder rows in turn are signal too.

    Those two then show the same channel. Primes mark the later. The products p = Z s' conj(Z' s)
    are clipped so that no tone can decide. The squared coherence is

        |Σₖ pₖ|² / (Σₖ |Zₖ s'ₖ|² Σₖ |Z'ₖ sₖ|²)
    """
    spectra, known = fft(s.samples(slice(len(powers)))), s.mean[: len(powers)]
    one, other = spectra[:-1] * known[1:], spectra[1:] * known[:-1]
    size = np.sqrt(power(one).sum(axis=1) * power(other).sum(axis=1))[:, None] + TINY
    products, cells = one * other.conj() / size, np.count_nonzero(known[1:] * known[:-1], axis=1)
    products /= np.maximum(np.abs(products) * cells[:, None] / const.DROPOUT_CLIP, 1)
    coherence = power(products.sum(axis=1))
    pairs = np.minimum(powers[:-1], powers[1:])
    proven = pairs[coherence > const.DROPOUT_COHERENCE].max(initial=0)
    return proven if proven > const.DROPOUT_POWER * powers.min() else powers.min()


def _first_dc(y: Array) -> Any:
    """The samples' mean μ, shrunk, since the signal has a mean of its own.

    dc = μ max(1 - margin × var(μ) / |μ|², 0)
    """
    (rows, n), means = y.shape, y.mean(axis=1)
    variance = means.var() / (rows - 1) if rows > 1 else power(y.mean())
    if rows < const.SHORT_FRAME:  # too few rows to trust: add what a white signal's would be
        variance += y.var() / n
    margin = const.DC_MARGIN + const.DC_MARGIN_ROWS / rows
    return y.mean() * max(1 - margin * variance / (power(y.mean()) + TINY), 0)


def _average_opening(s: State, common: Array, origin: float) -> tuple[Any, float]:
    """Set `raw_channel` by least squares on the opening rows. Returns its weights and the noise.

        Cₖ = Σᵣ wᵣ Zᵣₖ conj(sᵣₖ) exp(-jφᵣ) / Σᵣ wᵣ |sᵣₖ|²

    Each row's common phase φᵣ is its angle against the sum of the rows before it.
    """
    f, rows = s.frame, slice(s.frame.opening)
    spectra, total, w = s.spectra(rows, origin), np.zeros(f.n, complex), s.row_weight[rows, None]
    for row, seen in enumerate(w * spectra * s.mean[rows].conj()):
        common[row] = np.angle(np.vdot(total, seen)) if row else 0
        total += seen * np.exp(-1j * common[row])
    common[rows] = np.unwrap(common[rows])
    weight = np.sum(w * power(s.mean[rows]), axis=0)
    s.raw_channel = total / (weight + TINY)
    s.centroid = np.average(f.frequencies, weights=power(s.raw_channel) + TINY)

    # The noise is the energy that C leaves, over the cells that it did not need.
    energy = (w * power(spectra))[f.kinds[rows] == KNOWN]
    spare = len(energy) - np.count_nonzero(weight)
    left = energy.sum() - power(s.raw_channel) @ weight
    left += const.ASSUMED_NOISE * energy.mean() * max(const.LEAST_SPARE_CELLS - spare, 0)
    least = const.LEAST_OPENING_NOISE * energy.mean() + const.NOISE_FLOOR
    return weight, max(left / max(spare, const.LEAST_SPARE_CELLS), least)


def _correct_opening(s: State, common: Array, origin: float, weight: Array, noise: float) -> None:
    """Step DC and the clock offset by what no channel can explain, if that is significant.

    Each step is the regression of the residual r = Z - C s on its pattern p: Σ r conj(p) / Σ|p|².
    """
    f, rows = s.frame, slice(s.frame.opening)
    root = np.sqrt(s.row_weight[rows, None])
    back, known = (
        root * np.exp(-1j * common[rows, None]) * (f.kinds[rows] != DATA),
        root * s.mean[rows],
    )
    expected = s.raw_channel * known
    residual = s.spectra(rows, origin) * back - expected

    pattern = fft(np.exp(-1j * s.phase[rows])) * back
    taken = power(np.sum(pattern * known.conj(), axis=0)) / (weight + TINY)  # by C
    energy = max(power(pattern).sum() - taken.sum(), const.LEAST_DC_INFORMATION * f.n)
    step = np.vdot(pattern, residual) / energy
    s.dc += step * (power(step) * energy / noise > const.DC_EVIDENCE)

    pattern = 2j * np.pi * np.outer(f.times[rows] - origin, f.frequencies - s.centroid) / f.n
    information = 2 * power(pattern * expected).sum() / noise + const.CLOCK_PRECISION
    step = 2 * np.vdot(pattern * expected, residual).real / (noise * information)
    s.clock += step * (step**2 * information > const.CLOCK_EVIDENCE)


def _follow_rows(s: State, common: Array, origin: float, noise: float) -> float:
    """Each later row's common phase and hard decisions. Returns the pilots' mean squared error.

    The phase is predicted from the rows before, corrected by the pilots, and then again by the
    decisions: φ += ∠ Σₖ Zₖ conj(Cₖ sₖ exp(jφ)). The clock follows by recursive least squares.
    """
    f, points = s.frame, s.frame.constellation
    s.row_fit = np.zeros((2, len(s.y)))
    s.row_fit[0, : f.opening] = noise
    information, errors = const.CLOCK_PRECISION, [noise]
    for row in range(f.opening, len(s.y)):
        spectrum, data, pilots = s.spectra(row, origin), f.kinds[row] == DATA, f.kinds[row] == KNOWN
        step, span = f.offsets[row] - f.offsets[row - 1], f.offsets[row - 1] - f.offsets[0]
        phase = common[row - 1] + (common[row - 1] - common[0]) * step / (span + 2 * f.n)
        w = s.row_weight[row]
        prior = noise / (2 * w * const.ASSUMED_PHASE_NOISE * step)
        phase += np.angle(np.vdot(s.channel * s.mean[row], spectrum) * np.exp(-1j * phase) + prior)

        equalised = spectrum * np.exp(-1j * phase) * s.channel.conj() / (power(s.channel) + TINY)
        s.mean[row, data] = points.points[np.abs(equalised[data, None] - points.points).argmin(1)]
        expected = s.channel * s.mean[row]
        common[row] = phase + w * np.angle(np.vdot(expected, spectrum) * np.exp(-1j * phase))
        residual = spectrum * np.exp(-1j * common[row]) - expected

        pattern = 2j * np.pi * (f.times[row] - origin) * (f.frequencies - s.centroid) / f.n
        information += 2 * w * power(pattern * expected).sum() / noise
        s.clock += 2 * w * np.vdot(pattern * expected, residual).real / (noise * information)

        errors.extend(w * power(residual[pilots]))
        if w == 1:  # a noise burst says nothing of whether the packet goes on beneath it
            count = max(pilots.sum(), 1)
            s.row_fit[:, row] = power(np.stack([residual, expected])) @ pilots / count
    return max(float(np.mean(errors)), const.LEAST_ERROR_SHARE * noise)


def _start_phase(s: State, common: Array, clear: Array) -> None:
    """Turn the rows' common phases into a CFO, a phase track and a first phase-noise level."""
    f, steps, turns = s.frame, np.diff(s.frame.offsets), np.diff(common)
    # Adjacent rows give the slope, which then settles the whole turns made during a silence.
    clear = clear[1:] & clear[:-1]
    adjacent = clear & (steps < 2 * f.n)
    expected = steps * turns[adjacent].sum() / (steps[adjacent].sum() + TINY)
    innovation = np.angle(np.exp(1j * (turns - expected)))
    common, span = np.r_[0, np.cumsum(expected + innovation)], max(steps.sum(), 1)
    slope = common[-1] / span
    s.phase = s.phase + common[:, None] + slope * (np.arange(f.n) - (f.n - 1) / 2)
    s.cfo += slope * f.n / (2 * np.pi)
    s.phase_noise = const.AVERAGING_LOSS * np.sum(clear * innovation**2) / span
    s.phase_noise += const.FIRST_PHASE_NOISE / len(common) ** 2
