"""Smoothing across subcarriers: the channel by its taps, and the noise by its neighbours."""

from math import sqrt

from testbed.phy._simd.jit import kernel
from testbed.phy._simd.lanes import Buffer, Lanes, maximum, power, single, where
from testbed.phy._simd.maths import TINY, around, clip
from testbed.phy.receivers.joint.kernels.fft import fft, ifft
from testbed.phy.receivers.joint.kernels.solvers import (
    cholesky,
    real_cholesky,
    smooth_wiener,
    solve,
)
from testbed.phy.receivers.joint.kernels.state import (
    PHASE_FREEDOM,
    PHASE_NOISE,
    ROW_INFORMATION,
    State,
)
from testbed.phy.receivers.joint.shared import tracker as const
from testbed.phy.receivers.joint.shared.tracker import DATA, Frame

# Keeps the taps' normal equations solvable in single precision when subcarriers are empty. It damps
# the step only, so it does not bias where the steps lead.
_DAMPING = 2e-6


@kernel
def blur(x: Buffer, n: int, side: float) -> None:
    """Convolve with [side, 1 - 2 side, side] around the circle, in place."""
    before, first = x[n - 1], x[0]
    for i in range(n):
        here = x[i]
        x[i] = here * (1 - 2 * side) + (before + (x[i + 1] if i + 1 < n else first)) * side
        before = here


@kernel
def _tap_response(s: State, f: Frame, taps: Buffer, result: Buffer) -> None:
    for k in range(f.n):
        result[k] = 0.0
    for tap in range(f.taps):
        result[around(f.first_tap + tap, f.n)] = taps[tap] * sqrt(f.n)
    fft(s.plan, result, result)


@kernel
def smooth_response(
    s: State, f: Frame, response: Buffer, taps: Buffer, fresh: Lanes, length: Lanes
) -> tuple[Lanes, Lanes]:
    """Move `response` `length` of the way to `raw`, smoothed. Returns the gain and the freedom.

    It solves for the step from the last round's taps, which single precision can hold.
    """
    n, size, root = f.n, f.taps, sqrt(f.n)
    old, step, fitted = s.tap_room, s.tap_room + size, s.spare
    for k in range(n):
        fitted[k] = s.weight[k]
    ifft(s.plan, fitted, fitted)
    total = fitted[0].real * root + TINY
    for i in range(size):
        for j in range(i):
            if f.is_even:  # even weights have real lags
                s.real_gram[i * size + j] = fitted[i - j].real * root
            else:
                s.gram[i * size + j] = fitted[i - j] * root
    for tap in range(size):
        old[tap] = where(fresh, 0.0, taps[tap])
    _tap_response(s, f, old, fitted)
    for k in range(n):
        fitted[k] = (s.raw[k] - fitted[k]) * s.weight[k]
    ifft(s.plan, fitted, fitted)
    for tap in range(size):
        step[tap] = fitted[around(f.first_tap + tap, n)] * root
        s.tap_prior[tap] = power(where(fresh, step[tap] / total, old[tap]))
    blur(s.tap_prior, size, const.TAP_BLUR)
    freedom = single(0.0)
    for tap in range(size):
        ridge = 1.0 / (s.tap_prior[tap] + const.LEAST_TAP_PRIOR / total)
        step[tap] -= old[tap] * ridge
        if f.is_even:
            s.real_gram[tap * size + tap] = total * (1 + _DAMPING) + ridge
        else:
            s.gram[tap * size + tap] = total * (1 + _DAMPING) + ridge
        share = total / (total + ridge)
        freedom += share * (3.0 - 2.0 * share)
    if f.is_even:
        real_cholesky(s.real_gram, size)
        solve(s.real_gram, size, step)
    else:
        cholesky(s.gram, size)
        solve(s.gram, size, step)
    for tap in range(size):
        old[tap] += step[tap]
        taps[tap] = where(length, old[tap], taps[tap])
    _tap_response(s, f, old, fitted)
    misfit = s.spare_real
    for k in range(n):
        misfit[k] = power(s.raw[k] - fitted[k]) * s.weight[k]
    blur(misfit, n, const.SUBCARRIER_BLUR)
    moved, trusted = single(0.0), len(f.offsets) >= const.SHORT_FRAME
    for k in range(n):
        if f.used[k]:
            kept = maximum(1.0 - const.MISFIT_THRESHOLD / (misfit[k] + TINY), 0.0)
            kept = kept * (s.weight[k] > 0.0) * int(trusted)
            move = fitted[k] + (s.raw[k] - fitted[k]) * kept - response[k]
            moved += power(move) * s.weight[k]
            response[k] += where(length, move * length, 0.0)
    return moved, freedom


@kernel
def is_blank(taps: Buffer, f: Frame) -> Lanes:
    """The lanes in which `taps` have never been fitted."""
    total = single(0.0)
    for tap in range(f.taps):
        total += power(taps[tap])
    return 1.0 - (total > 0.0)


@kernel
def evidence_of_paths(s: State, f: Frame) -> Lanes:
    """The power of `raw` at the channel's own delays, over its noise."""
    weights, matched, total = single(TINY), single(0.0), single(TINY)
    for k in range(f.n):
        s.spare[k] = s.raw[k] * s.weight[k]
        weights += s.weight[k]
    ifft(s.plan, s.spare, s.spare)
    for tap in range(f.taps):
        matched += power(s.taps[tap]) * power(s.spare[around(f.first_tap + tap, f.n)])
        total += power(s.taps[tap])
    return matched * f.n / (total * weights)


@kernel
def level_from_rows(phase: Buffer, information: Buffer, f: Frame, q: Lanes, room: Buffer) -> Lanes:
    """The likeliest phase-noise level from each row's mean phase. `room` holds three a row."""
    rows = len(f.offsets)
    track, line, gain = room, room + rows, room + 2 * rows
    for _ in range(const.LEVEL_UPDATES):
        for row in range(rows):
            track[row], line[row] = information[row] * phase[row], information[row] * f.times[row]
        smooth_wiener(information, track, f.row_steps, q, gain, rows)
        variance = smooth_wiener(information, line, f.row_steps, q, gain, rows)
        freedom, scale, slope, unexplained = single(-2.0), single(TINY), single(0.0), single(0.0)
        for row in range(rows - 1, -1, -1):
            variance = gain[row] * (gain[row] * variance + q * f.row_steps[row])
            rest = f.times[row] - line[row]
            freedom += variance * information[row]
            scale += information[row] * rest * f.times[row]
            slope += information[row] * rest * phase[row]
            unexplained += information[row] * rest * rest
        slope, wander = slope / scale, single(0.0)
        for row in range(rows - 1):
            rise = track[row + 1] - track[row] - (line[row + 1] - line[row]) * slope
            wander += rise * rise / f.row_steps[row]
        q = wander / maximum(freedom + unexplained / scale, const.LEAST_ROW_FREEDOM)
    return q


@kernel
def mean_over_used(f: Frame, values: Buffer) -> Lanes:
    """The mean of `values` [N] over the subcarriers in use."""
    total, count = single(0.0), 0
    for k in range(f.n):
        if f.used[k]:
            total += values[k]
            count += 1
    return total / count


@kernel
def smooth_noise(f: Frame, measured: Buffer, result: Buffer) -> None:
    """Each subcarrier's noise from the residuals on and beside it. A spur keeps its height."""
    n, rows = f.n, len(f.offsets)
    if rows < const.SHORT_FRAME:
        level = mean_over_used(f, measured)
        for k in range(n):
            result[k] = level
        return
    for k in range(n):
        result[k] = measured[k]
    if not f.used[0]:  # the sender's carrier leaks there
        result[0] = (measured[1] + measured[n - 1]) * 0.5
    for _ in range(1 + const.NOISE_SMOOTHING_ROWS // rows):
        blur(result, n, const.SUBCARRIER_BLUR)
    margin = const.SPUR_MARGIN + const.SPUR_MARGIN_ROWS / rows
    for k in range(n):
        if f.used[k]:
            result[k] = maximum(result[k], measured[k] / margin)


@kernel
def unbiased_level(s: State, f: Frame) -> Lanes:
    """The phase-noise level to report. A first lap of the subcarriers settles the blur."""
    n, rows, q = f.n, len(f.offsets), s.real[PHASE_NOISE]
    signal, precision, energy = single(0.0), single(0.0), single(0.0)
    least = mean_over_used(f, s.noise) * const.LEAST_VARIANCE
    for k in range(n):
        s.spare_real[k] = 1.0 / maximum(s.noise[k], least)
        signal += power(s.channel[k]) * (1 / n)
        precision += s.spare_real[k] * (1 / n)
        energy += power(s.channel[k]) + s.noise[k]
        s.weight[k] = int(f.kinds[-1, k] == DATA) / (1.0 + power(s.channel[k]) * s.spare_real[k])
    credited, step, total = energy * precision, rows / (rows + s.real[PHASE_FREEDOM]), single(0.0)
    for _ in range(2):
        total = single(0.0)
        for k in range(n):
            signal = signal * (1.0 - step) + power(s.channel[k]) * step
            precision = precision * (1.0 - step) + s.spare_real[k] * step
            total += signal * precision
    period = max(f.offsets[-1] - f.offsets[0], 1) / max(rows - 1, 1)
    information = s.real[ROW_INFORMATION]
    a, sure = q * period * information, power(1.0 - mean_over_used(f, s.weight))
    of_rows = 1.0 - (n / (3 * period)) * a / (a + 2.0)
    share = where(q * information * n < const.ROW_LEVEL_BELOW, of_rows, total / credited)
    return q / (1.0 - sure * (1.0 - clip(share, const.LEAST_INFORMATION, 1.0)))
