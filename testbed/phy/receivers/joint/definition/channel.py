"""A round's step on the channel C, and on its motion Ċ once the frame shows any.

Expectation-maximisation gives each subcarrier a least-squares problem of its own. Its terms are

    gradient = w (r conj(m) - (C + Ċ t) × variance)        energy = w (|m|² + variance)

for each cell, and a subscript n below means their sum over the rows, times tⁿ.
"""

from typing import Any

import numpy as np

from testbed.phy.receivers.joint.definition.notation import TINY, Array, power
from testbed.phy.receivers.joint.definition.smoothing import evidence_of_paths, smooth_response
from testbed.phy.receivers.joint.definition.state import State
from testbed.phy.receivers.joint.shared import tracker as const
from testbed.phy.receivers.joint.shared.tracker import DATA


def step_channel(
    s: State, residual: Array, symbol_variance: Array, precision: Array, first: bool
) -> float:
    """raw = C + gradient₀ / energy₀, which is then smoothed. Returns the gain."""
    f, t = s.frame, s.frame.times.astype(float)
    w = s.row_weight[:, None] * _is_reliable(s)
    gradient = w * (residual * s.mean.conj() - s.channels() * symbol_variance)
    energy = w * (power(s.mean) + symbol_variance)
    weight = np.sum(w * power(s.mean), axis=0) * precision
    g0, e0 = gradient.sum(axis=0), energy.sum(axis=0) + TINY

    gain = 0.0
    if s.moving:
        # With C free too, each subcarrier's time counts from its own centre, energy₁ / energy₀.
        centre = t @ energy / e0
        spread = np.maximum(t**2 @ energy / e0 - centre**2, const.LEAST_SPREAD * np.mean(t**2))
        step = _less_turn_and_tilt(s, (t @ gradient - centre * g0) / (e0 * spread), weight * spread)
        motion, s.motion_taps, _ = smooth_response(
            f, s.motion + step, weight * spread, s.motion_taps
        )
        reach = power(motion).mean() * (t[-1] + 1) ** 2
        motion /= np.sqrt(max(reach / (const.MOST_MOTION * s.signal + TINY), 1))
        step, s.motion = motion - s.motion, motion
        s.motion_error = const.ERROR_LEFT * power(step[f.used]).mean()
        g0, gain = g0 - e0 * centre * step, power(step) @ (weight * spread)
    elif len(t) >= const.SHORT_FRAME:
        # The frame's two halves are enough to show motion, and cost the kernels far less.
        spread, halves = np.mean(np.abs(t)) ** 2, np.where(t < 0, -1, 1) @ gradient
        step = _less_turn_and_tilt(s, halves / (e0 * np.sqrt(spread)), weight)
        if evidence_of_paths(s, step, weight * spread) > const.PATH_EVIDENCE * s.error_ratio:
            # C stays as it is, since the decisions that would move it took it as still.
            s.moving = s.unsettled = True
            s.motion_error = power(step[f.used]).mean()
            return 0.0

    s.raw_channel = s.channel + _less(g0 / e0, 1j * s.channel, weight)
    taps = None if first else s.taps
    channel, s.taps, s.channel_freedom = smooth_response(f, s.raw_channel, weight, taps)
    step = channel - s.channel
    s.channel = s.channel + step * (const.SHORT_FRAME_STEP if len(t) < const.SHORT_FRAME else 1)
    return float(gain + power(step) @ weight)


def _is_reliable(s: State) -> Any:
    """Whether each cell's channel stands well above what is left of Ċ and of the relay's DC.

    In a fade, those turn every later decision the same way, and a fit to such decisions would agree
    with them for good. So these cells wait until their neighbours have shown the way.
    """
    f = s.frame
    error = (
        s.motion_error * (f.times[:, None] - f.times[: f.opening].mean()) ** 2 + s.relay_dc_error
    )
    return (f.kinds != DATA) | (power(s.channels()) >= const.RELIABLE_MARGIN * error)


def _less(step: Array, pattern: Array, weight: Array) -> Any:
    """`step` without its real multiple of `pattern`."""
    return step - pattern * np.vdot(pattern, weight * step).real / (power(pattern) @ weight + TINY)


def _less_turn_and_tilt(s: State, step: Array, weight: Array) -> Any:
    """A turn that all subcarriers share is the phase track's to make, and a tilt the clock's."""
    turn = 1j * s.channel
    return _less(_less(step, turn, weight), turn * (s.frame.frequencies - s.centroid), weight)
