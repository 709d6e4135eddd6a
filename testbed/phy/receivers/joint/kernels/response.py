"""Smoothing across subcarriers: the channel by its taps, and the noise by its neighbours."""

from math import sqrt

from testbed.phy._simd.jit import kernel
from testbed.phy._simd.lanes import Buffer, Lanes, maximum, power, single, where
from testbed.phy._simd.maths import TINY, around
from testbed.phy.receivers.joint.kernels.fft import fft, ifft
from testbed.phy.receivers.joint.kernels.solvers import cholesky, solve
from testbed.phy.receivers.joint.kernels.state import CHANNEL_FREEDOM, SHORT_FRAME, Frame, State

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
def _tap_response(s: State, f: Frame, result: Buffer) -> None:
    for k in range(f.n):
        result[k] = 0.0
    for tap in range(f.taps):
        result[around(f.first_tap + tap, f.n)] = s.taps[tap] * sqrt(f.n)
    fft(s.plan, result, result)


@kernel
def fit_channel(s: State, f: Frame, fresh: bool, stride: Lanes) -> Lanes:
    """Move `channel` `stride` of the way to `target`, smoothed. Returns Σ weight × |distance|².

    The taps t minimise Σₖ weightₖ |targetₖ - (F t)ₖ|² + Σₗ |tₗ|² / priorₗ. Each prior follows
    its tap's own power from round to round, so taps that hold only noise fade out, and nobody
    needs to know the channel's length.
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
        fitted[k] = (s.target[k] - fitted[k]) * s.weight[k]
    ifft(s.plan, fitted, fitted)
    for tap in range(size):
        step[tap] = fitted[around(f.first_tap + tap, n)] * root
        s.tap_prior[tap] = power(step[tap] / total) if fresh else power(s.taps[tap])
    blur(s.tap_prior, size, 0.1)
    freedom = single(0.0)
    for tap in range(size):
        ridge = 1.0 / (s.tap_prior[tap] + 0.1 / total)
        step[tap] -= s.taps[tap] * ridge
        s.gram[tap * size + tap] = total * (1 + _DAMPING) + ridge
        freedom += total / (total + ridge)
    cholesky(s.gram, size)
    solve(s.gram, size, step)
    for tap in range(size):
        s.taps[tap] += step[tap]
    _tap_response(s, f, fitted)
    # What no short filter explains, such as a fractional delay across a band with no guard, is
    # kept where it stands well above the noise.
    misfit = s.spare_real
    for k in range(n):
        misfit[k] = power(s.target[k] - fitted[k]) * s.weight[k]
    blur(misfit, n, 0.25)
    moved, trusted = single(0.0), len(f.offsets) >= SHORT_FRAME
    for k in range(n):
        if f.used[k]:
            kept = maximum(1.0 - 3.0 / (misfit[k] + TINY), 0.0) * (s.weight[k] > 0.0) * int(trusted)
            channel = fitted[k] + (s.target[k] - fitted[k]) * kept
            moved += power(channel - s.channel[k]) * s.weight[k]
            s.channel[k] += (channel - s.channel[k]) * stride
    s.real[CHANNEL_FREEDOM] = where(stride, freedom, s.real[CHANNEL_FREEDOM])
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
    if rows < SHORT_FRAME:
        level = mean_over_used(f, measured)
        for k in range(n):
            result[k] = level
        return
    for k in range(n):
        result[k] = measured[k]
    if not f.used[0]:  # the sender's carrier leaks there
        result[0] = (measured[1] + measured[n - 1]) * 0.5
    for _ in range(1 + 60 // rows):
        blur(result, n, 0.25)
    for k in range(n):
        if f.used[k]:
            result[k] = maximum(result[k], measured[k] / (1.5 + 12 / rows))
