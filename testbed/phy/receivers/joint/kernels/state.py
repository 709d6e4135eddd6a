"""What the tracker is given, and what it keeps while it works on eight packets.

The model of row r (one OFDM symbol), after the prefix is dropped:

    z = (y - dc - image × conj(y)) × exp(-j phase)
    (F z)ₖ exp(-j2π k × clock × t / N) = Cₖ (sₖ + mirror × conj(s₋ₖ)) + noise of variance Sₖ

where t is the row's time from the packet's middle, and the phase is a ramp plus a Wiener process.
"""

from math import pi
from typing import NamedTuple

from testbed.phy._simd.buffers import Arena, allocate
from testbed.phy._simd.jit import kernel
from testbed.phy._simd.lanes import LANES, Buffer, conj, single
from testbed.phy._simd.maths import turn
from testbed.phy.arrays import BitArray, BoolArray, ComplexArray, IntArray, RealArray
from testbed.phy.receivers.joint.kernels.fft import FftPlan, fft, new_plan

EMPTY, KNOWN, DATA = 0, 1, 2
"""The kinds of cell."""

CLOCK_PRECISION = 1 / 100e-6**2
"""The prior on the clock offset: zero, give or take 100 ppm."""

SHORT_FRAME = 8
"""With fewer rows than this, noise is taken as white, and no subcarrier's gain is trusted alone."""

FLOOR = 1e-8
"""The least noise variance, against a signal of about unit power: single precision's own."""

# Indices into State.real and State.complex.
DRIFT, CLOCK, PHASE_NOISE, FREEDOM, CHANNEL_FREEDOM, CENTROID = range(6)
COMPRESSION, GAIN, SPILL, REALS = range(6, 10)
DC, IMAGE, MIRROR, LEAK, COMPLEXES = range(5)


class Frame(NamedTuple):
    """The layout of the symbols to track."""

    n: int
    offsets: IntArray
    """Where each row's FFT window starts, [rows]."""
    times: RealArray
    """Each row's time from the mean of them all."""
    steps: RealArray
    """Samples from each windowed sample to the next, [rows × N]."""
    kinds: BitArray
    """[rows, N]."""
    known: ComplexArray
    """[rows × N]."""
    own_cells: IntArray
    """The known cells whose values differ from packet to packet."""
    used: BoolArray
    frequencies: RealArray
    """Each bin's signed subcarrier number."""
    lead: int
    """The first rows, on which the channel is acquired."""
    training_row: int
    first_tap: int
    taps: int
    levels: RealArray
    """The constellation's amplitudes on one axis, indexed by their bits."""
    spacing: float
    """Half the distance between neighbouring levels."""
    two_axes: bool


class State(NamedTuple):
    """Buffers of one number, of N subcarriers, of rows × N cells or samples, and of taps."""

    plan: FftPlan
    starts: IntArray
    """Each lane's first sample until its rows are loaded, and then spare."""
    real: Buffer
    complex: Buffer
    channel: Buffer
    raw_channel: Buffer
    """The last round's `target`."""
    variance: Buffer
    """Vₖ: the noise that decisions should expect, with what is left of the interference."""
    noise: Buffer
    """Sₖ."""
    release: Buffer
    """What undoes the phase fit's pull towards the last decisions: x + release × (x - mean)."""
    target: Buffer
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
    tap_prior: Buffer
    gram: Buffer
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
        raw_channel=allocate(arena, n, z),
        variance=allocate(arena, n, r),
        noise=allocate(arena, n, r),
        release=allocate(arena, n, r),
        target=allocate(arena, n, z),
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
        taps=allocate(arena, 2 * f.taps, z),
        tap_prior=allocate(arena, f.taps, r),
        gram=allocate(arena, f.taps * f.taps, z),
        row_fit=allocate(arena, 2 * rows, r),
    )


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
    dc, image = s.complex[DC], s.complex[IMAGE]
    for i in range(n):
        z[i] = (y[i] - dc - image * conj(y[i])) * rotation[i]
    fft(s.plan, z, s.spectrum)
    set_slope(s, time)
