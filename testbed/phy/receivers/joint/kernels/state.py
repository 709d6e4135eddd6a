"""What the tracker keeps while it works on eight frames. `definition.state` explains it."""

from math import pi
from typing import NamedTuple

from testbed.phy._simd.buffers import Arena, allocate
from testbed.phy._simd.jit import inline, kernel
from testbed.phy._simd.lanes import LANES, Buffer, conj, single, times_j
from testbed.phy._simd.maths import turn
from testbed.phy.arrays import IntArray
from testbed.phy.receivers.joint.kernels.fft import FftPlan, fft, new_plan
from testbed.phy.receivers.joint.shared.tracker import Frame

# Indices into State.real and State.complex.
DRIFT, CLOCK, PHASE_NOISE, PHASE_FREEDOM, CHANNEL_FREEDOM, CENTROID = range(6)
COMPRESSION, GAIN, SPILL, MOVING, MOTION_ERROR, UNSETTLED, ERROR_RATIO = range(6, 13)
RELAY_HEARD, HAS_RELAY_DC, HAS_RELAY_IMAGE, SIGNAL, ROW_INFORMATION, REALS = range(13, 19)
DC, IMAGE, SENDER_IMAGE, LEAK, COMPLEXES = range(5)


class State(NamedTuple):
    """Buffers of one number, of N subcarriers, of rows × N cells or samples, and of taps."""

    plan: FftPlan
    starts: IntArray
    """Each lane's first sample until its rows are loaded, and then spare."""
    real: Buffer
    complex: Buffer
    channel: Buffer
    motion: Buffer
    """Ċ, in one unit of `row_time`."""
    raw_channel: Buffer
    """The last round's `raw`."""
    variance: Buffer
    """Vₖ: the noise that decisions should expect, with what is left of the interference."""
    noise: Buffer
    """Sₖ."""
    relay_dc_error: Buffer
    onsager: Buffer
    """What undoes the phase fit's pull towards the last decisions: x + onsager × (x - mean)."""
    raw: Buffer
    """The channel that each subcarrier alone suggests..."""
    weight: Buffer
    """...and one over its variance."""
    z: Buffer
    spectrum: Buffer
    slope: Buffer
    spare: Buffer
    spare_real: Buffer
    y: Buffer
    rotation: Buffer
    """exp(-j phase)."""
    phase: Buffer
    """The phase less its ramp."""
    mean: Buffer
    """Each cell's known value or soft decision."""
    taps: Buffer
    motion_taps: Buffer
    tap_room: Buffer
    tap_prior: Buffer
    gram: Buffer
    real_gram: Buffer
    row_weight: Buffer
    row_excess: Buffer
    """The power that a noise burst adds to each row, where that is plain from the start."""
    row_fit: Buffer
    """The known cells' squared error in each row, then their power in each row."""


@kernel
def new_state(arena: Arena, f: Frame) -> State:
    """Room to track `f`."""
    n, rows, z, r = f.n, len(f.offsets), single(0j), single(0.0)
    return State(
        plan=new_plan(arena, n, z),
        starts=arena[1 : 1 + LANES],
        real=allocate(arena, REALS, r),
        complex=allocate(arena, COMPLEXES, z),
        channel=allocate(arena, n, z),
        motion=allocate(arena, n, z),
        raw_channel=allocate(arena, n, z),
        variance=allocate(arena, n, r),
        noise=allocate(arena, n, r),
        relay_dc_error=allocate(arena, n, r),
        onsager=allocate(arena, n, r),
        raw=allocate(arena, n, z),
        weight=allocate(arena, n, r),
        z=allocate(arena, n, z),
        spectrum=allocate(arena, n, z),
        slope=allocate(arena, n, z),
        spare=allocate(arena, n, z),
        spare_real=allocate(arena, n, r),
        y=allocate(arena, rows * n, z),
        rotation=allocate(arena, rows * n, z),
        phase=allocate(arena, rows * n, r),
        mean=allocate(arena, rows * n, z),
        taps=allocate(arena, f.taps, z),
        motion_taps=allocate(arena, f.taps, z),
        tap_room=allocate(arena, 2 * f.taps, z),
        tap_prior=allocate(arena, f.taps, r),
        gram=allocate(arena, f.taps * f.taps, z),
        real_gram=allocate(arena, f.taps * f.taps * f.is_even, r),
        row_weight=allocate(arena, rows, r),
        row_excess=allocate(arena, rows, r),
        row_fit=allocate(arena, 2 * rows, r),
    )


@inline
def row_time(f: Frame, row: int) -> float:
    """A row's time, with the last at about 1. Sums of its square then stay within range."""
    return float(f.times[row] / (f.times[-1] + 1))


@kernel
def set_slope(s: State, time: float) -> None:
    """slopeₖ = exp(-j2π k × clock × time / N)."""
    n, slope = s.plan.n, s.slope
    step = turn(s.real[CLOCK] * (-2 * pi * time / n))
    # Two recurrences, so that no product waits for the one before.
    value, following, stride = step, step * step, step * step
    slope[0] = 1.0
    for k in range(1, n // 2 + 1):
        slope[k] = value
        slope[n - k] = conj(value)
        value, following = following, value * stride


@kernel
def demodulate(s: State, row: int, time: float) -> None:
    """Fill `z`, `spectrum` (F z) and `slope` for one row."""
    n, z = s.plan.n, s.z
    y, rotation = s.y + row * n, s.rotation + row * n
    # y - image × conj(y), by its real and imaginary parts
    dc, of_real, of_imag = s.complex[DC], 1.0 - s.complex[IMAGE], times_j(1.0 + s.complex[IMAGE])
    for i in range(n):
        z[i] = (of_real * y[i].real - dc + of_imag * y[i].imag) * rotation[i]
    fft(s.plan, z, s.spectrum)
    set_slope(s, time)
