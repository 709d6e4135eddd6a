"""A round's step on the channel and its motion. Times here are those of `row_time`."""

from testbed.phy._simd.jit import kernel
from testbed.phy._simd.lanes import (
    Lanes,
    dot,
    largest,
    maximum,
    power,
    single,
    sqrt,
    times_j,
    where,
)
from testbed.phy._simd.maths import TINY
from testbed.phy.receivers.joint.kernels.decisions import (
    ENERGY,
    FIELDS,
    FIRST_MOMENT,
    FREQUENCY,
    MOMENTS,
    PRECISION,
    SECOND_MOMENT,
    VARIANCE,
    Round,
)
from testbed.phy.receivers.joint.kernels.smoothing import (
    evidence_of_paths,
    is_blank,
    mean_over_used,
    smooth_response,
)
from testbed.phy.receivers.joint.kernels.state import (
    CHANNEL_FREEDOM,
    ERROR_RATIO,
    MOTION_ERROR,
    MOVING,
    SIGNAL,
    UNSETTLED,
    State,
    row_time,
)
from testbed.phy.receivers.joint.shared import tracker as const
from testbed.phy.receivers.joint.shared.tracker import Frame


@kernel
def _remove_turn(s: State, f: Frame, w: Round, tilted: bool) -> None:
    """Take from `raw` its real multiple of j C, or of j C × frequency."""
    along, total = single(0.0), single(TINY)
    for k in range(f.n):
        s.spare[k] = times_j(s.channel[k])
        if tilted:
            s.spare[k] *= w.subcarriers[k * FIELDS + FREQUENCY]
        along += dot(s.raw[k], s.spare[k]) * s.weight[k]
        total += power(s.spare[k]) * s.weight[k]
    along /= total
    for k in range(f.n):
        s.raw[k] -= s.spare[k] * along


@kernel
def _step_motion(s: State, f: Frame, w: Round, active: Lanes) -> tuple[Lanes, Lanes]:
    """Step Ċ, or look for it. Returns the gain, and the lanes in which it is newly found."""
    n, moving, rows = f.n, s.real[MOVING] * active, len(f.offsets)
    mean_square, mean_distance = 0.0, 0.0
    for row in range(rows):
        mean_square += row_time(f, row) ** 2 / rows
        mean_distance += abs(row_time(f, row)) / rows
    for k in range(n):
        c, m = w.subcarriers + k * FIELDS, w.moments + k * MOMENTS
        share = 1.0 / (c[ENERGY] + c[VARIANCE] + TINY)
        centre = m[FIRST_MOMENT] * share
        spread = maximum(
            m[SECOND_MOMENT] * share - centre * centre, const.LEAST_SPREAD * mean_square
        )
        spread = where(moving, spread, mean_distance**2)
        halves = (w.match[k] - 2.0 * w.early_gradient[k]) * mean_distance
        gradient = where(moving, w.moving_gradient[n + k] - w.match[k] * centre, halves)
        s.raw[k] = gradient * (share / spread)
        s.weight[k] = c[ENERGY] * c[PRECISION] * spread
    _remove_turn(s, f, w, False)
    _remove_turn(s, f, w, True)
    found = (active - moving) * (
        evidence_of_paths(s, f) > s.real[ERROR_RATIO] * const.PATH_EVIDENCE
    )
    gain = single(0.0)
    if largest(moving + found) == 0:
        return gain, found
    for k in range(n):
        s.spare_real[k] = power(s.raw[k])
    s.real[MOTION_ERROR] = where(found, mean_over_used(f, s.spare_real), s.real[MOTION_ERROR])
    s.real[MOVING] += found
    if largest(moving) > 0:
        before = s.z
        for k in range(n):
            before[k] = s.motion[k]
            s.raw[k] += s.motion[k]
        gain, _ = smooth_response(s, f, s.motion, s.motion_taps, is_blank(s.motion_taps, f), moving)
        reach = single(0.0)
        for k in range(n):
            reach += power(s.motion[k]) / n
        excess = sqrt(maximum(reach / (s.real[SIGNAL] * const.MOST_MOTION + TINY), 1.0))
        for k in range(n):
            s.motion[k] /= where(moving, excess, 1.0)
            step = s.motion[k] - before[k]
            w.match[k] -= step * w.moments[k * MOMENTS + FIRST_MOMENT]
            s.spare_real[k] = power(step) * const.ERROR_LEFT
        s.real[MOTION_ERROR] = where(moving, mean_over_used(f, s.spare_real), s.real[MOTION_ERROR])
    return where(moving, gain, 0.0), found


@kernel
def step_channel(s: State, f: Frame, w: Round, fresh: bool, length: Lanes) -> Lanes:
    """Step both, in the lanes whose step `length` is not 0. Returns the gain."""
    gain = single(0.0)
    for k in range(f.n):  # `match` becomes gradient₀
        still = w.match[k] - s.channel[k] * w.subcarriers[k * FIELDS + VARIANCE]
        w.match[k] = where(s.real[MOVING], w.moving_gradient[k], still)
    if len(f.offsets) >= const.SHORT_FRAME:
        gain, found = _step_motion(s, f, w, length)
        s.real[UNSETTLED] += found
        length -= found
    for k in range(f.n):
        c = w.subcarriers + k * FIELDS
        s.raw[k] = w.match[k] / (c[ENERGY] + c[VARIANCE] + TINY)
        s.weight[k] = c[ENERGY] * c[PRECISION]
    _remove_turn(s, f, w, False)
    for k in range(f.n):
        s.raw[k] += s.channel[k]
        s.raw_channel[k] = where(length, s.raw[k], s.raw_channel[k])
    moved, freedom = smooth_response(s, f, s.channel, s.taps, single(int(fresh)), length)
    s.real[CHANNEL_FREEDOM] = where(length, freedom, s.real[CHANNEL_FREEDOM])
    return gain + where(length, moved, 0.0)
