"""Smoothing across subcarriers: the channel by its taps, and the noise by its neighbours."""

from math import sqrt

from testbed.phy._simd.jit import kernel
from testbed.phy._simd.lanes import Buffer, Lanes, maximum, power, single, where
from testbed.phy._simd.maths import TINY, around
from testbed.phy.receivers.joint.kernels.fft import fft, ifft
from testbed.phy.receivers.joint.kernels.solvers import cholesky, solve
from testbed.phy.receivers.joint.kernels.state import CHANNEL_FREEDOM, State
from testbed.phy.receivers.joint.shared import tracker as const
from testbed.phy.receivers.joint.shared.tracker import Frame

# Keeps the taps' normal equations solvable in single precision when subcarriers are empty. It damps
# the step only, so it does not bias where the steps opening.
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
def _tap_response(s: State, f: Frame, result: Buffer) -> None:
    for k in range(f.n):
        result[k] = 0.0
    for tap in range(f.taps):
        result[around(f.first_tap + tap, f.n)] = s.taps[tap] * sqrt(f.n)
    fft(s.plan, result, result)


@kernel
def fit_channel(s: State, f: Frame, fresh: bool, length: Lanes) -> Lanes:
    """Move `channel` `length` of the way to `raw`, smoothed. Returns Σ weight × |distance|².

    It solves for the step from the last round's taps, which single precision can hold.
    """
    n, size, root = f.n, f.taps, sqrt(f.n)
    step, fitted = s.taps + size, s.spare
    for k in range(n):
        fitted[k] = s.weight[k]
    ifft(s.plan, fitted, fitted)
    total = fitted[0].real * root + TINY
    for i in range(size):
        for j in range(i):
            s.gram[i * size + j] = fitted[i - j] * root
    if fresh:
        for tap in range(size):
            s.taps[tap] = 0.0
    _tap_response(s, f, fitted)
    for k in range(n):
        fitted[k] = (s.raw[k] - fitted[k]) * s.weight[k]
    ifft(s.plan, fitted, fitted)
    for tap in range(size):
        step[tap] = fitted[around(f.first_tap + tap, n)] * root
        s.tap_prior[tap] = power(step[tap] / total) if fresh else power(s.taps[tap])
    blur(s.tap_prior, size, const.TAP_BLUR)
    freedom = single(0.0)
    for tap in range(size):
        ridge = 1.0 / (s.tap_prior[tap] + const.LEAST_TAP_PRIOR / total)
        step[tap] -= s.taps[tap] * ridge
        s.gram[tap * size + tap] = total * (1 + _DAMPING) + ridge
        share = total / (total + ridge)
        freedom += share * (3.0 - 2.0 * share)
    cholesky(s.gram, size)
    solve(s.gram, size, step)
    for tap in range(size):
        s.taps[tap] += step[tap]
    _tap_response(s, f, fitted)
    misfit = s.spare_real
    for k in range(n):
        misfit[k] = power(s.raw[k] - fitted[k]) * s.weight[k]
    blur(misfit, n, const.SUBCARRIER_BLUR)
    moved, trusted = single(0.0), len(f.offsets) >= const.SHORT_FRAME
    for k in range(n):
        if f.used[k]:
            kept = maximum(1.0 - const.MISFIT_THRESHOLD / (misfit[k] + TINY), 0.0)
            kept = kept * (s.weight[k] > 0.0) * int(trusted)
            channel = fitted[k] + (s.raw[k] - fitted[k]) * kept
            moved += power(channel - s.channel[k]) * s.weight[k]
            s.channel[k] += (channel - s.channel[k]) * length
    s.real[CHANNEL_FREEDOM] = where(length, freedom, s.real[CHANNEL_FREEDOM])
    return moved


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
