"""The `joint` receiver's tracker: rounds until a packet settles, then its symbols and bits."""

from math import pi, sqrt
from typing import NamedTuple

import numpy as np

from testbed.phy._simd.buffers import (
    Arena,
    allocate,
    load_rows,
    new_arena,
    store_columns,
    store_rows,
)
from testbed.phy._simd.jit import entry_point, kernel
from testbed.phy._simd.lanes import (
    LANES,
    Buffer,
    Lanes,
    conj,
    dot,
    double,
    largest,
    maximum,
    minimum,
    power,
    single,
    where,
)
from testbed.phy._simd.maths import TINY, turn
from testbed.phy.arrays import BitArray, ComplexArray, IntArray, RealArray
from testbed.phy.receivers.front_end import Tracked
from testbed.phy.receivers.joint.kernels.acquisition import acquire, load
from testbed.phy.receivers.joint.kernels.decisions import new_round
from testbed.phy.receivers.joint.kernels.fft import fft, ifft
from testbed.phy.receivers.joint.kernels.refinement import refine
from testbed.phy.receivers.joint.kernels.relay_faults import (
    Relay,
    any_faults,
    new_relay,
    relay_faults,
    remove_faults,
    start_relay,
)
from testbed.phy.receivers.joint.kernels.smoothing import unbiased_level
from testbed.phy.receivers.joint.kernels.state import (
    CLOCK,
    COMPLEXES,
    COMPRESSION,
    DC,
    DRIFT,
    GAIN,
    HAS_RELAY_DC,
    HAS_RELAY_IMAGE,
    IMAGE,
    LEAK,
    MOVING,
    PHASE_FREEDOM,
    PHASE_NOISE,
    REALS,
    SENDER_IMAGE,
    SPILL,
    State,
    demodulate,
    new_state,
    row_time,
    set_slope,
)
from testbed.phy.receivers.joint.kernels.windows import ramp
from testbed.phy.receivers.joint.shared import tracker as const
from testbed.phy.receivers.joint.shared.tracker import KNOWN, Frame
from testbed.phy.receivers.reception import Fit
from testbed.phy.threads import in_parallel


class TrackerJob(NamedTuple):
    """The packets to track, and the arrays to fill. Every first axis but `cells`' is [packets].

    `complexes` and `row_fit` are in units of the samples times `reals[:, GAIN]`. The arrays of N
    subcarriers are in the samples' own, and so in double precision, where no level can overflow.
    """

    starts: IntArray
    cfo: RealArray
    """The frame's own and the relay's, [packets, 2]."""
    own_values: ComplexArray
    cells: IntArray
    """The cells to return, in order of row."""
    symbols: ComplexArray
    llr: RealArray
    bits: BitArray
    reals: RealArray
    complexes: ComplexArray
    channel: ComplexArray
    raw_channel: ComplexArray
    noise: RealArray
    training: ComplexArray
    row_fit: RealArray


@kernel
def axis_llr(x: Lanes, levels: RealArray, bits: int, scale: Lanes, result: Buffer) -> None:
    """Max-log ratios of one axis's bits, times `scale`."""
    for bit in range(bits):
        zero, one = single(1e30), single(1e30)
        for number in range(len(levels)):
            distance = (x - levels[number]) * (x - levels[number])
            if (number >> (bits - 1 - bit)) & 1:
                one = minimum(distance, one)
            else:
                zero = minimum(distance, zero)
        result[bit] = (one - zero) * scale


@kernel
def _distortion(
    s: State, pattern: Buffer, through_channel: bool, channel: Buffer, sums: Buffer
) -> None:
    """Add the residual's regression on the cubic term of `pattern`'s waveform to `sums`."""
    n, x = s.plan.n, s.z
    ifft(s.plan, pattern, x)
    level = single(TINY)
    for i in range(n):
        level += power(x[i])
    scale, match, energy = n / level, sums[0], sums[1]
    for i in range(n):
        x[i] *= power(x[i]) * scale - 2.0
    fft(s.plan, x, x)
    for k in range(n):
        term = x[k] * channel[k] if through_channel else x[k]
        match -= dot(s.spectrum[k], term)
        energy += power(term)
    sums[0], sums[1] = match, energy


@kernel
def _set_equaliser(s: State, f: Frame, row: int, channel: Buffer) -> None:
    """One row's `channel`, its inverse in `raw`, and one over the symbols' variance in `weight`."""
    kept = 1.0 - minimum(s.real[PHASE_FREEDOM] * (0.5 / f.kinds.size), const.MOST_FITTED)
    for k in range(f.n):
        channel[k] = s.channel[k] + s.motion[k] * row_time(f, row)
        s.raw[k] = conj(channel[k]) / (power(channel[k]) + TINY)
        s.weight[k] = power(channel[k]) * (kept * s.row_weight[row]) / s.noise[k]


@kernel
def _refit_pilots(s: State, f: Frame, row: int, channel: Buffer) -> None:
    """Correct one row's `row_fit` where the channel moves, since acquisition took it as still."""
    error, count = single(0.0), 0
    for k in range(f.n):
        if f.kinds[row, k] == KNOWN:
            error += power(s.spectrum[k] * s.slope[k] - channel[k] * s.mean[row * f.n + k])
            count += 1
    error /= max(count, 1)
    explained = error < minimum(s.row_fit[0] * const.EXPLAINED_ERROR, s.row_fit[row])
    s.row_fit[row] = where(explained * s.real[MOVING], error, s.row_fit[row])


@kernel
def _equalise(
    s: State,
    f: Frame,
    r: Relay,
    channel: Buffer,
    job: TrackerJob,
    symbols: Buffer,
    llr: Buffer,
    first: int,
    last: int,
) -> None:
    """Write the job's cells and their bits, and measure compression either side of the channel."""
    n, rows, sender_image = f.n, len(f.offsets), s.complex[SENDER_IMAGE]
    bits = 1 + (len(f.levels) > 2) + (len(f.levels) > 4)
    per_cell = bits * (1 + f.two_axes)
    moving, faulty, weight = largest(s.real[MOVING]) > 0, any_faults(s), single(-1.0)
    sums, done = s.spare_real, 0
    for i in range(4):
        sums[i] = TINY * (i & 1)
    for row in range(rows):
        end = done
        while end < len(job.cells) and job.cells[end] < (row + 1) * n:
            end += 1
        if end == done and row < rows - const.COMPRESSION_ROWS and not moving:
            continue
        if moving or largest(power(s.row_weight[row] - weight)) > 0:
            _set_equaliser(s, f, row, channel)
        weight = s.row_weight[row]
        demodulate(s, row, f.times[row])
        if faulty:
            remove_faults(s, f, r, row)
        if moving and row > 0:
            _refit_pilots(s, f, row, channel)
        mean = s.mean + row * n
        for i in range(end - done):
            k = job.cells[done + i] - row * n
            x = s.spectrum[k] * s.slope[k] * s.raw[k] - sender_image * conj(mean[n - k if k else 0])
            symbols[i] = x
            x += (x - mean[k]) * s.onsager[k]
            if per_cell == 2:
                scale = s.weight[k] * (4 * f.spacing)
                llr[2 * i], llr[2 * i + 1] = x.real * scale, x.imag * scale
            else:
                axis_llr(x.real, f.levels, bits, s.weight[k], llr + i * per_cell)
                if f.two_axes:
                    axis_llr(x.imag, f.levels, bits, s.weight[k], llr + (i * per_cell + bits))
        store_columns(symbols, job.symbols, first, last, (done, end), s.starts)
        store_columns(llr, job.llr, first, last, (done * per_cell, end * per_cell), s.starts)
        done = end
        if row >= rows - const.COMPRESSION_ROWS:
            for k in range(n):
                s.spare[k] = channel[k] * mean[k]
                s.spectrum[k] = (s.spectrum[k] * s.slope[k] - s.spare[k]) * weight
            _distortion(s, mean, True, channel, sums)
            _distortion(s, s.spare, False, channel, sums + 2)
    for packet in range(first, min(first + LANES, last)):
        ratios, decided = job.llr[packet], job.bits[packet]
        for i in range(len(ratios)):
            decided[i] = ratios[i] < 0
    s.real[COMPRESSION] = maximum(sums[0] / sums[1], sums[2] / sums[3])


@kernel
def _report(
    s: State,
    f: Frame,
    r: Relay,
    job: TrackerJob,
    cfo: Lanes,
    wide: Buffer,
    noise: Buffer,
    first: int,
    last: int,
) -> None:
    """Write the channel and the rest as they stood at the training row."""
    n, at = f.n, f.training_row * f.n
    set_slope(s, f.times[f.training_row])
    leak = s.complex[LEAK] / sqrt(n)
    faulty = any_faults(s)
    if faulty:
        relay_faults(s, f, r, f.training_row)
    start = ramp(cfo, single(f.offsets[f.training_row]), n)
    step = ramp(cfo, single(1.0), n) * turn(-s.real[DRIFT])
    origin, scale = s.rotation[at] * conj(start), 1.0 / double(s.real[GAIN])
    for i in range(n):
        y = s.y[at + i]
        clean = y - s.complex[DC] - s.complex[IMAGE] * conj(y)
        clean -= (leak + s.spare[i] if faulty else leak) * conj(s.rotation[at + i])
        wide[i] = clean * start * origin * scale
        start *= step
        wide[n + i] = s.channel[i] * conj(s.slope[i]) * scale
        wide[2 * n + i] = s.raw_channel[i] * conj(s.slope[i]) * scale
        noise[i] = s.noise[i] * (scale * scale)
    store_rows(wide, job.training, first, last)
    store_rows(wide + n, job.channel, first, last)
    store_rows(wide + 2 * n, job.raw_channel, first, last)
    store_rows(noise, job.noise, first, last)
    store_rows(s.real, job.reals, first, last)
    store_rows(s.complex, job.complexes, first, last)
    store_rows(s.row_fit, job.row_fit, first, last)


@entry_point
def _track(
    arena: Arena,
    samples: ComplexArray,
    f: Frame,
    job: TrackerJob,
    rounds: int,
    tolerance: float,
    begin: int,
    last: int,
) -> None:
    """Do packets `begin` to `last`. Each stops when a round gains less than `tolerance`."""
    s, w, r = new_state(arena, f), new_round(arena, f), new_relay(arena, f)
    values = allocate(arena, max(len(f.own_cells), f.n), single(0j))
    numbers = allocate(arena, max(len(f.offsets), 6 * f.n), single(0.0))
    wide, noise = allocate(arena, 3 * f.n, double(0j)), allocate(arena, f.n, double(0.0))
    for first in range(begin, last, LANES):
        for lane in range(LANES):
            s.starts[lane] = job.starts[min(first + lane, last - 1)]
        for cell in range(len(f.known)):
            s.mean[cell] = f.known[cell]
        load_rows(values, job.own_values, first, last)
        for i in range(len(f.own_cells)):
            s.mean[f.own_cells[i]] = values[i]
        load_rows(numbers, job.cfo, first, last)
        cfo, relay_cfo, active = numbers[0], numbers[1], single(1.0)
        load(s, f, samples, cfo)
        acquire(s, f, numbers)
        start_relay(s, f, r, relay_cfo - cfo - s.real[DRIFT] * (f.n / (2 * pi)))
        for count in range(rounds):
            gain = refine(s, f, w, r, count == 0, active)
            slow = s.real[MOVING] + s.real[HAS_RELAY_DC] + s.real[HAS_RELAY_IMAGE]
            active *= gain > where(slow, min(tolerance, const.FAULT_TOLERANCE), tolerance)
            if largest(active) == 0:
                break
        _equalise(s, f, r, w.channel, job, values, numbers, first, last)
        s.real[PHASE_NOISE] = unbiased_level(s, f)
        _report(s, f, r, job, cfo, wide, noise, first, last)


def track(
    samples: ComplexArray,
    f: Frame,
    start: IntArray,
    cfo: RealArray,
    own_values: ComplexArray,
    cells: IntArray,
    tolerance: float,
    relay_cfo: RealArray,
    rounds: int = const.MOST_ROUNDS,
) -> Tracked:
    """The fast form of `definition.track`."""
    count, n, rows, bits = len(start), f.n, len(f.offsets), len(cells) * f.constellation.bits
    job = TrackerJob(
        starts=np.array(start, np.int64),
        cfo=np.column_stack([cfo, relay_cfo]).astype(np.float32),
        own_values=np.array(own_values, np.complex64, order="C").reshape(count, len(f.own_cells)),
        cells=cells,
        symbols=np.empty((count, len(cells)), np.complex64),
        llr=np.empty((count, bits), np.float32),
        bits=np.empty((count, bits), np.uint8),
        reals=np.empty((count, REALS), np.float32),
        complexes=np.empty((count, COMPLEXES), np.complex64),
        channel=np.empty((count, n), complex),
        raw_channel=np.empty((count, n), complex),
        noise=np.empty((count, n)),
        training=np.empty((count, n), complex),
        row_fit=np.empty((count, 2 * rows), np.float32),
    )

    def work(first: int, last: int) -> None:
        arena = new_arena((4 * rows + 50) * n + 8 * rows + f.taps * (f.taps + 4))
        _track(arena, samples, f, job, rounds, tolerance, first, last)

    in_parallel(work, count, LANES * max(1, 4096 // ((rows + 6) * n)))
    reals = job.reals.astype(float)
    scale = 1 / reals[:, GAIN, None]
    fit = Fit(
        start=job.starts,
        channel=job.channel,
        raw_channel=job.raw_channel,
        carrier_noise=job.noise,
        noise=np.sum(job.noise * f.used, axis=1) / f.used.sum(),
        cfo=job.cfo[:, 0] + reals[:, DRIFT] * n / (2 * np.pi),
        phase_noise=reals[:, PHASE_NOISE],
        clock_offset_ppm=reals[:, CLOCK] * 1e6,
        dc=job.complexes[:, DC] * scale[:, 0],
        image=job.complexes[:, IMAGE].astype(complex),
        compression=reals[:, COMPRESSION],
        training=job.training,
    )
    row_fit = (job.row_fit * scale**2).reshape(count, 2, rows)
    return Tracked(fit, job.symbols, job.llr, job.bits, row_fit, reals[:, SPILL])
