"""The tracker's first pass: a channel from the opening rows, then each row's phase in turn."""

from math import pi

from testbed.phy._simd.jit import inline, kernel
from testbed.phy._simd.lanes import (
    Buffer,
    Lanes,
    complex_of,
    conj,
    largest,
    maximum,
    minimum,
    power,
    rint,
    single,
    sqrt,
    where,
)
from testbed.phy._simd.maths import TINY, angle, clip, turn, wrap
from testbed.phy.arrays import ComplexArray
from testbed.phy.receivers.joint.kernels.initial_channel import fit_opening
from testbed.phy.receivers.joint.kernels.state import (
    CENTROID,
    CLOCK,
    COMPLEXES,
    DC,
    DRIFT,
    GAIN,
    PHASE_NOISE,
    REALS,
    SIGNAL,
    State,
    demodulate,
    set_slope,
)
from testbed.phy.receivers.joint.kernels.windows import gather, measure_gain, ramp
from testbed.phy.receivers.joint.shared import tracker as const
from testbed.phy.receivers.joint.shared.tracker import DATA, KNOWN, Frame


@kernel
def _signal_power(s: State, f: Frame) -> Lanes:
    """From the opening rows' powers, which are in `row_excess`."""
    n, least, most, proven = f.n, s.row_excess[0], s.row_excess[0], single(0.0)
    for row in range(1, f.opening):
        least, most = minimum(s.row_excess[row], least), maximum(s.row_excess[row], most)
    if len(f.offsets) < const.SHORT_FRAME or largest(most > least * const.DROPOUT_POWER) == 0:
        return least
    demodulate(s, 0, 0.0)
    for row in range(1, f.opening):
        for k in range(n):
            s.spare[k] = s.spectrum[k]
        demodulate(s, row, 0.0)
        match, first, second, cells = single(0j), single(0.0), single(0.0), single(0.0)
        for k in range(n):
            known, before = s.mean[row * n + k], s.mean[(row - 1) * n + k]
            one, other = s.spare[k] * known, s.spectrum[k] * before
            s.spare[k] = one * conj(other)
            first += power(one)
            second += power(other)
            cells += power(known * before) > 0.0
        for k in range(n):
            product = s.spare[k] / (sqrt(first) * sqrt(second) + TINY)
            match += product / maximum(sqrt(power(product)) * cells / const.DROPOUT_CLIP, 1.0)
        coherent = power(match) > const.DROPOUT_COHERENCE
        proven = maximum(minimum(s.row_excess[row - 1], s.row_excess[row]) * coherent, proven)
    return where(proven > least * const.DROPOUT_POWER, proven, least)


@kernel
def _find_damaged_rows(s: State, f: Frame) -> None:
    """Turn each row's power, which is in `row_excess`, into its excess and its first weight."""
    rows = len(f.offsets)
    level = signal = s.real[SIGNAL] = _signal_power(s, f)
    for row in range(rows):
        heard = s.row_excess[row]
        hit = (heard > level * const.BURST_POWER) * int(rows >= const.SHORT_FRAME)
        faded = (heard * const.DROPOUT_POWER < level) * int(row < f.opening)
        s.row_excess[row] = (heard - level) * (hit - faded)
        weight = 1.0 / (1.0 + s.row_excess[row] / (signal * const.ASSUMED_NOISE + TINY))
        s.row_weight[row] = maximum(weight, const.LEAST_ROW_WEIGHT)
        if row >= f.opening:
            level = where(hit, level, maximum(heard, signal))


@kernel
def load(s: State, f: Frame, samples: ComplexArray, cfo: Lanes) -> None:
    """Cut out the rows that start at `s.starts`, and start from `cfo` and the plain mean as DC."""
    n, rows = f.n, len(f.offsets)
    for i in range(REALS):
        s.real[i] = 0.0
    for i in range(COMPLEXES):
        s.complex[i] = 0.0
    measure_gain(samples, s.starts, f.offsets[f.training_row], n, s.real + GAIN)
    for i in range(n):
        s.spare[i] = ramp(cfo, single(i), n)
    mean, energy = single(0j), single(0.0)
    for row in range(rows):
        y, rotation = s.y + row * n, s.rotation + row * n
        gather(samples, s.starts, f.offsets[row], n, s.real + GAIN, y)
        first, total = ramp(cfo, single(f.offsets[row]), n), single(0j)
        for i in range(n):
            rotation[i] = s.spare[i] * first
            total += y[i]
        centre, spread = total / n, single(0.0)
        for i in range(n):
            spread += power(y[i] - centre)
        s.row_excess[row] = spread / (n * f.row_power[row])
        mean += total / (n * rows)
        energy += power(total / n) / rows
    scatter = (energy - power(mean)) / max(rows - 1, 1) if rows > 1 else energy
    if rows < const.SHORT_FRAME:
        for i in range(rows * n):
            scatter += power(s.y[i] - mean) / (rows * n * n)
    margin = const.DC_MARGIN + const.DC_MARGIN_ROWS / rows
    s.complex[DC] = mean * maximum(1.0 - margin * scatter / (power(mean) + TINY), 0.0)
    _find_damaged_rows(s, f)


@inline
def nearest(x: Lanes, f: Frame) -> Lanes:
    """The level nearest to x."""
    top = (len(f.levels) - 1) * f.spacing
    return clip((rint(x * (0.5 / f.spacing) - 0.5) * 2.0 + 1.0) * f.spacing, -top, top)


@kernel
def _follow(s: State, f: Frame, common: Buffer, noise: Lanes, origin: float) -> Lanes:
    """Each later row's common phase, from its pilots and then its decisions, and the clock offset.

    Returns the mean squared error on the known cells.
    """
    n, rows = f.n, len(f.offsets)
    clock_information, error, cells = single(const.CLOCK_PRECISION), noise, 1
    for k in range(n):
        s.raw[k] = conj(s.channel[k]) / (power(s.channel[k]) + TINY)
    for row in range(f.opening):
        s.row_fit[row], s.row_fit[rows + row] = noise, 0.0
    for row in range(f.opening, rows):
        time, step = f.times[row] - origin, f.offsets[row] - f.offsets[row - 1]
        demodulate(s, row, time)
        mean, kinds, weight = s.mean + row * n, f.kinds[row], s.row_weight[row]
        span = f.offsets[row - 1] - f.offsets[0]
        phase = common[row - 1] + (common[row - 1] - common[0]) * (step / (span + 2 * n))
        pilots, known, strength, count = single(0j), single(0.0), single(0.0), 0
        for k in range(n):
            s.spectrum[k] *= s.slope[k]
            if kinds[k] == KNOWN:
                expected = s.channel[k] * mean[k]
                pilots += s.spectrum[k] * conj(expected)
                known += power(s.spectrum[k])
                strength += power(expected)
                count += 1
        prior = noise / (weight * (2 * const.ASSUMED_PHASE_NOISE * step))
        phase += angle(pilots * turn(-phase) + prior)
        back = turn(-phase)
        match, tilt, spread = single(0j), single(0j), single(0.0)
        for k in range(n):
            z, point = s.spectrum[k] * back, mean[k]
            if kinds[k] == DATA:
                x = z * s.raw[k]
                point = complex_of(nearest(x.real, f), nearest(x.imag, f) * int(f.two_axes))
                mean[k] = point
            expected, frequency = s.channel[k] * point, f.frequencies[k] - s.real[CENTROID]
            product = z * conj(expected)
            match += product
            tilt += product * frequency
            spread += power(expected) * (frequency * frequency)
        correction = angle(match) * weight
        common[row] = phase + correction
        rate = 2 * pi * time / n
        clock_information += spread * weight * (2 * rate * rate) / noise
        gradient = (tilt * turn(-correction)).imag * weight * (2 * rate)
        s.real[CLOCK] += gradient / (noise * clock_information)
        residual = (known + strength - 2.0 * (pilots * turn(-common[row])).real) * weight
        share = where(s.row_excess[row], 0.0, 1 / max(count, 1))
        s.row_fit[row], s.row_fit[rows + row] = residual * share, strength * share
        error += residual
        cells += count
    return maximum(error / cells, const.LEAST_ERROR_SHARE * noise)


@inline
def _are_clear(s: State, row: int) -> Lanes:
    """Whether no noise burst has hit this row or the one before."""
    return 1.0 - (s.row_excess[row] + s.row_excess[row - 1] > 0.0)


@kernel
def _start_phase(s: State, f: Frame, common: Buffer) -> None:
    """Turn the rows' common phases into a ramp, a track and a first phase-noise level."""
    n, rows = f.n, len(f.offsets)
    span = max(f.offsets[rows - 1] - f.offsets[0], 1)
    # The drift comes from adjacent rows; it then settles the whole turns made during a silence.
    turned, elapsed = single(0.0), single(TINY)
    for row in range(1, rows):
        step = f.offsets[row] - f.offsets[row - 1]
        if step < 2 * n:
            turned += (common[row] - common[row - 1]) * _are_clear(s, row)
            elapsed += _are_clear(s, row) * step
    drift, before, wander = turned / elapsed, common[0], single(0.0)
    for row in range(1, rows):
        expected = drift * (f.offsets[row] - f.offsets[row - 1])
        innovation = wrap(common[row] - before - expected)
        before, common[row] = common[row], common[row - 1] + expected + innovation
        wander += innovation * innovation * _are_clear(s, row)
    drift = (common[rows - 1] - common[0]) / span
    s.real[DRIFT] = drift
    s.real[PHASE_NOISE] = const.AVERAGING_LOSS * wander / span + const.FIRST_PHASE_NOISE / rows**2
    for i in range(n):
        s.spare[i] = turn(drift * ((n - 1) / 2 - i))
    for row in range(rows):
        back, level = turn(-common[row]), common[row] - drift * f.times[row]
        rotation, phase = s.rotation + row * n, s.phase + row * n
        for i in range(n):
            rotation[i] *= s.spare[i] * back
            phase[i] = level


@kernel
def acquire(s: State, f: Frame, common: Buffer) -> None:
    """Give every part of the state its first value. `common` is room for a number a row."""
    origin = 0.5 * (f.times[0] + f.times[f.opening - 1])
    noise = fit_opening(s, f, common, origin)
    noise = _follow(s, f, common, noise, origin)
    _start_phase(s, f, common)
    set_slope(s, origin)
    for k in range(f.n):
        s.channel[k] *= s.slope[k]
        s.variance[k], s.noise[k], s.onsager[k], s.motion[k] = noise, noise, 0.0, 0.0
    for tap in range(f.taps):
        s.motion_taps[tap] = 0.0
    for row in range(len(f.offsets)):
        s.row_weight[row] = maximum(noise / (noise + s.row_excess[row]), const.LEAST_ROW_WEIGHT)
