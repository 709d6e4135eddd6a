"""Cutting FFT windows out of the stream, one packet to a lane."""

import math

from testbed.phy._simd.jit import inline, kernel
from testbed.phy._simd.lanes import LANES, Buffer, Lanes, double, get, put, single
from testbed.phy._simd.maths import turn, wrap
from testbed.phy._simd.transpose import into_lanes
from testbed.phy.arrays import ComplexArray, IntArray


@kernel
def gather(
    samples: ComplexArray, starts: IntArray, offset: int, count: int, gain: Buffer, window: Buffer
) -> None:
    """`count` samples from `starts[lane] + offset`, times `gain[0]`. Those out of range are 0."""
    inside = count % 2 == 0
    for lane in range(LANES):
        inside &= 0 <= starts[lane] + offset <= len(samples) - count
    if inside:
        into_lanes(window, samples, starts, offset, count)
    else:
        for lane in range(LANES):
            first = starts[lane] + offset
            for i in range(count):
                put(window, i, lane, samples[first + i] if 0 <= first + i < len(samples) else 0j)
    scale = gain[0]
    for i in range(count):
        window[i] *= scale


@kernel
def measure_gain(
    samples: ComplexArray, starts: IntArray, offset: int, count: int, gain: Buffer
) -> None:
    """Set `gain[0]` to the power of two that brings these samples to about unit size."""
    for lane in range(LANES):
        first = max(starts[lane] + offset, 0)
        total = 0.0
        for value in samples[first : first + count]:
            total += abs(value.real) + abs(value.imag)
        put(gain, 0, lane, 2.0 ** min(-math.frexp(total / count)[1], 120))


@inline
def ramp(cfo: Lanes, time: Lanes, n: int) -> Lanes:
    """exp(-j2π cfo × time / n), which undoes a CFO. The angle is formed in double precision."""
    return turn(single(wrap(double(cfo) * time * (-2 * math.pi / n))))


@kernel
def whole(buffer: Buffer, index: int, lane: int) -> int:
    """One lane of a buffer that holds whole numbers."""
    return int(get(buffer, index, lane))
