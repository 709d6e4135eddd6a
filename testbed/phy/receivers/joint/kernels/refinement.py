"""One round of the tracker: soft decisions, then a Newton step on everything else at once.

`definition.refinement` has the equations. A round costs two FFTs a symbol, one tridiagonal solve
over the frame's phase, and one small solve for the taps.
"""

from math import pi

from testbed.phy._simd.jit import kernel
from testbed.phy._simd.lanes import (
    Buffer,
    Lanes,
    absolute,
    conj,
    largest,
    maximum,
    minimum,
    power,
    single,
    sqrt,
    where,
)
from testbed.phy._simd.maths import TINY, clip, small_turn
from testbed.phy.receivers.joint.kernels.channel import step_channel
from testbed.phy.receivers.joint.kernels.decisions import (
    EDGES,
    FIELDS,
    FREQUENCY,
    POWER,
    PRECISION,
    RADIAL,
    RADIAL_SQUARES,
    RESIDUAL,
    SCORE,
    TILT,
    Round,
    add_moments,
    back_to_time,
    begin_round,
    close_early_half,
    decide,
    set_row,
)
from testbed.phy.receivers.joint.kernels.fft import fft
from testbed.phy.receivers.joint.kernels.relay_faults import (
    Relay,
    any_faults,
    correlate_faults,
    remove_faults,
    step_relay_faults,
)
from testbed.phy.receivers.joint.kernels.smoothing import (
    level_from_rows,
    mean_over_used,
    smooth_noise,
)
from testbed.phy.receivers.joint.kernels.solvers import smooth_wiener
from testbed.phy.receivers.joint.kernels.state import (
    CHANNEL_FREEDOM,
    CLOCK,
    DC,
    DRIFT,
    ERROR_RATIO,
    HAS_RELAY_DC,
    HAS_RELAY_IMAGE,
    IMAGE,
    LEAK,
    MOVING,
    PHASE_FREEDOM,
    PHASE_NOISE,
    RELAY_HEARD,
    ROW_INFORMATION,
    SENDER_IMAGE,
    SPILL,
    UNSETTLED,
    State,
    demodulate,
)
from testbed.phy.receivers.joint.shared import tracker as const
from testbed.phy.receivers.joint.shared.tracker import Frame


@kernel
def _update_noise(
    s: State, f: Frame, w: Round, weights: Lanes, active: Lanes
) -> tuple[Lanes, Lanes]:
    """Set `noise`. Returns its ratio to `variance`, and the share of the residual that is noise."""
    n, rows, cells = f.n, len(f.offsets), f.kinds.size
    radial = w.real[RADIAL_SQUARES] - power(w.real[RADIAL]) * (1.5 / cells)
    share = 2.0 * n * weights * radial / (w.real[POWER] * w.real[SCORE] + TINY)
    share = clip(share, const.LEAST_NOISE_SHARE, const.MOST_NOISE_SHARE)
    freedom = s.real[CHANNEL_FREEDOM] + const.RADIO_PARAMETERS
    used_cells = 0
    for k in range(n):
        used_cells += rows * f.used[k]
    fitted = 1.0 / maximum(1.0 - freedom / used_cells, 1 - const.MOST_FITTED)
    for k in range(n):
        s.weight[k] = w.subcarriers[k * FIELDS + RESIDUAL] * (share * fitted / rows)
    smooth_noise(f, s.weight, s.spare_real)
    for k in range(n):
        s.noise[k] = where(active, s.spare_real[k] + const.NOISE_FLOOR, s.noise[k])
        s.spare_real[k] = s.noise[k] / s.variance[k]
    return mean_over_used(f, s.spare_real), share


@kernel
def _level_in_noise(s: State, f: Frame, w: Round, ratio: Lanes, active: Lanes) -> Lanes:
    """q from the rows' mean phases, in the lanes where noise hides all finer detail; else 0."""
    n, rows, total = f.n, len(f.offsets), single(0.0)
    if rows < const.SHORT_FRAME:
        return single(0.0)
    for row in range(rows):
        w.row_information[row] = w.row_information[row] * (4.0 / (ratio * ratio)) + TINY
        total += w.row_information[row]
    hidden = active * (s.real[PHASE_NOISE] * total * (n / rows) < const.ROW_LEVEL_BELOW)
    s.real[ROW_INFORMATION] = where(active, total / rows, s.real[ROW_INFORMATION])
    if largest(hidden) == 0:
        return single(0.0)
    phase = w.gain
    for row in range(rows):
        total, gradient = single(0.0), single(0.0)
        for i in range(row * n, (row + 1) * n):
            total += s.phase[i]
            gradient += w.evidence[i] - w.curvature[i] * s.phase[i]
        phase[row] = total / n + 2.0 * gradient / (ratio * w.row_information[row])
    level = level_from_rows(phase, w.row_information, f, s.real[PHASE_NOISE], w.gain + rows)
    return where(hidden, maximum(level, const.LEAST_PHASE_NOISE), 0.0)


@kernel
def _update_phase(s: State, f: Frame, w: Round, ratio: Lanes, active: Lanes) -> Lanes:
    """A Newton step on the whole phase track, then its drift and level. Returns the step's size."""
    n, rows, cells = f.n, len(f.offsets), f.kinds.size
    q, scale = s.real[PHASE_NOISE], 2.0 / ratio
    by_rows = _level_in_noise(s, f, w, ratio, active)
    changing = absolute(by_rows - q) > q * const.LEVEL_SETTLED
    s.real[UNSETTLED] += changing * (by_rows > const.NEGLIGIBLE_LEVEL)
    q = where(by_rows, by_rows, q)
    # Scaling the variance gives the same track as scaling every sample's weight and evidence.
    track = w.evidence
    posterior = smooth_wiener(w.curvature, track, f.steps, q * scale, w.gain, cells)
    drift = (track[cells - 1] - track[0]) * active / (f.offsets[rows - 1] - f.offsets[0] + n - 1)
    limit, later = const.MOST_PHASE_STEP * active, track[cells - 1]
    moved, freedom, wander = single(0.0), single(0.0), single(0.0)
    for row in range(rows - 1, -1, -1):
        # Only the step that leaves a row's last sample is not one sample long.
        step, time = f.steps[row * n + n - 1], single(f.times[row] + (n - 1) / 2)
        variance, expected, per_step = q * scale * step, drift * step, single(1 / max(step, 1))
        for i in range(row * n + n - 1, row * n - 1, -1):
            a = w.gain[i]
            posterior = a * (a * posterior + variance)
            freedom += posterior * w.curvature[i]
            rise = later - track[i] - expected
            wander += rise * rise * per_step
            later = track[i]
            change = clip(track[i] - s.phase[i], -limit, limit)
            moved += change * change * w.curvature[i]
            s.phase[i] += change - drift * time
            s.rotation[i] *= small_turn(-change)
            variance, expected, per_step, time = q * scale, drift, single(1.0), time - 1.0
    s.real[DRIFT] += drift
    s.real[PHASE_FREEDOM] = where(active, freedom, s.real[PHASE_FREEDOM])
    level = wander / maximum(freedom - 2.0, const.LEAST_LEVEL_FREEDOM)
    level = clip(level, (1 / const.LEVEL_STEP) * q, const.LEVEL_STEP * q)
    level = clip(where(by_rows, by_rows, level), const.LEAST_PHASE_NOISE, const.MOST_PHASE_NOISE)
    s.real[PHASE_NOISE] = where(active, level, q)
    return 0.5 * scale * moved


@kernel
def _information(s: State, w: Round, pattern: Buffer, least_energy: Lanes) -> Lanes:
    """Σ |F pattern|² / V, were its energy at least this. `pattern` is overwritten."""
    fft(s.plan, pattern, pattern)
    total, precision, missing = single(0.0), single(0.0), least_energy
    for k in range(s.plan.n):
        total += power(pattern[k]) * w.subcarriers[k * FIELDS + PRECISION]
        precision += w.subcarriers[k * FIELDS + PRECISION]
        missing -= power(pattern[k])
    return total + maximum(missing, 0.0) * precision / s.plan.n


@kernel
def _update_radio(
    s: State, f: Frame, w: Round, precision: Lanes, weights: Lanes, length: Lanes
) -> Lanes:
    """Newton steps on the clock offset, DC and both images. Returns their size."""
    n, rows = f.n, len(f.offsets)
    signal, spread, moment = single(TINY), single(0.0), single(0.0)
    for row in range(rows):
        moment += s.row_weight[row] * (f.times[row] * f.times[row])
    mean_square = moment / (weights * (f.times[-1] + 1) ** 2)  # of `row_time`
    for k in range(n):
        c = w.subcarriers + k * FIELDS
        snr = (power(s.channel[k]) + power(s.motion[k]) * mean_square) * c[PRECISION]
        signal += snr
        spread += snr * (c[FREQUENCY] * c[FREQUENCY])
    rate = 2 * pi / n
    information = spread * (2 * rate * rate * moment) + const.CLOCK_PRECISION
    clock = (w.real[TILT] * (2 * rate) - s.real[CLOCK] * const.CLOCK_PRECISION) / information
    s.real[CLOCK] += clock * length
    moved = 0.5 * clock * clock * information
    shared = s.real[HAS_RELAY_DC] + s.real[HAS_RELAY_IMAGE]
    damping = where(shared, const.SHARED_RADIO_STEP, const.RADIO_STEP)
    for part in (DC, IMAGE, SENDER_IMAGE):
        information = signal
        if part != SENDER_IMAGE:
            information, typical_rows = const.LEAST_DC_INFORMATION * precision, 1 + 2 * (part == DC)
            for place in range(typical_rows):
                at = n * (place * (rows - 1) // 2 if part == DC else f.training_row)
                for i in range(n):
                    turned = s.rotation[at + i]
                    s.spare[i] = turned * conj(s.y[at + i]) if part == IMAGE else turned
                energy = w.real[POWER] * int(part == IMAGE) / weights
                information += _information(s, w, s.spare, energy) / typical_rows
        step = w.complex[part] * damping / (information * weights)
        s.complex[part] += step * length
        if part != DC:
            s.complex[part] /= maximum(sqrt(power(s.complex[part])) / const.MOST_IMAGE, 1.0)
        moved += power(step) * information * weights
    s.complex[LEAK] = where(
        length, w.complex[LEAK] * (int(not f.used[0]) / weights), s.complex[LEAK]
    )
    return moved


@kernel
def _weigh_rows(s: State, f: Frame, w: Round, active: Lanes) -> Lanes:
    """Set the rows' weights. Returns the factor by which that changes the noise."""
    rows, total, before, after = len(f.offsets), single(0.0), single(TINY), single(TINY)
    if rows < const.SHORT_FRAME:
        return single(1.0)
    for row in range(rows):
        total += 1.0 / (w.row_level[row] + TINY)
    usual = rows / total
    for row in range(rows):
        level = w.row_level[row]
        weight = maximum(usual / (level + TINY), const.LEAST_ROW_WEIGHT)
        before += s.row_weight[row] * level
        weight = where(level > usual * const.BURST_ERROR, weight, 1.0)
        s.row_weight[row] = where(active, weight, s.row_weight[row])
        after += s.row_weight[row] * level
    return after / before


@kernel
def _prepare_decisions(
    s: State, f: Frame, w: Round, precision: Lanes, share: Lanes, active: Lanes
) -> None:
    """Set `variance` and `onsager` for the next round."""
    absorbed = s.real[PHASE_FREEDOM] * (0.5 / f.kinds.size)
    allowance = (1.0 + const.INTERFERENCE_LEFT * maximum(1.0 / share - 1.0, 0.0)) / (1.0 - absorbed)
    least = mean_over_used(f, s.noise) * const.LEAST_VARIANCE
    for k in range(f.n):
        pull = minimum(
            absorbed * w.subcarriers[k * FIELDS + PRECISION] * f.n / precision, const.MOST_PULL
        )
        s.onsager[k] = where(active, pull / (1.0 - pull), s.onsager[k])
        s.variance[k] = maximum(s.noise[k], least) * allowance + s.relay_dc_error[k]


@kernel
def refine(s: State, f: Frame, w: Round, r: Relay, first: bool, active: Lanes) -> Lanes:
    """One round, on the lanes that are `active`. Returns its gain as a fraction of the noise."""
    n, cells, seek = f.n, f.kinds.size, s.real[RELAY_HEARD] * int(first)
    moving, faulty, searching = largest(s.real[MOVING]) > 0, any_faults(s), largest(seek) > 0
    precision, weights = begin_round(s, f, w), single(0.0)
    for row in range(len(f.offsets)):
        weight = s.row_weight[row]
        if row and f.times[row - 1] < 0 <= f.times[row]:
            close_early_half(s, f, w)
        if row == 0 or moving or faulty or largest(absolute(weight - s.row_weight[row - 1])) > 0:
            set_row(s, f, w, row)
        demodulate(s, row, f.times[row])
        if faulty:
            remove_faults(s, f, r, row)
        most, lost = precision * weight, decide(s, f, w, row, active)
        back_to_time(s, w, row, maximum(most - lost, const.LEAST_INFORMATION * most) / n)
        if moving:
            add_moments(f, w, row)
        if faulty or (searching and row < f.opening):
            correlate_faults(s, f, r, row)
        weights += weight
    ratio, share = _update_noise(s, f, w, weights, active)
    s.real[SPILL] = where(active, w.real[EDGES] * n / (w.real[SCORE] + TINY), s.real[SPILL])
    s.real[UNSETTLED], s.real[ERROR_RATIO] = 0.0, ratio / minimum(share, 1.0)
    length = active * (const.SHORT_FRAME_STEP if len(f.offsets) < const.SHORT_FRAME else 1.0)
    gain = _update_radio(s, f, w, precision, weights, length)
    phase_gain = _update_phase(s, f, w, ratio, active)
    relay_gain = single(0.0)
    if faulty or searching:
        relay_gain = step_relay_faults(s, f, r, w, precision, ratio, seek, active)
    gain = ((gain + step_channel(s, f, w, first, length)) / ratio + relay_gain) / cells
    left = maximum(1.0 - gain * length, const.LEAST_NOISE_LEFT)
    kept = _weigh_rows(s, f, w, active)
    for k in range(n):
        s.noise[k] *= left * kept
    _prepare_decisions(s, f, w, precision, share, active)
    return (gain + phase_gain / cells) / left + absolute(1.0 - kept) + s.real[UNSETTLED]
