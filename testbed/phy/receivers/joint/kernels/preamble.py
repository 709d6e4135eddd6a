"""Finding the places where the stream repeats as a preamble does."""

import numpy as np

from testbed.phy._simd.buffers import Arena, allocate, new_arena
from testbed.phy._simd.jit import entry_point, kernel
from testbed.phy._simd.lanes import LANES, Buffer, conj, double, get, power, single, where
from testbed.phy._simd.transpose import into_lanes
from testbed.phy.arrays import ComplexArray, IntArray, RealArray
from testbed.phy.threads import in_parallel

_MOST_WINDOWS = 128
"""To a lane at once, which keeps their sums in cache."""
_WINDOWS_A_THREAD = 8192


@kernel
def _sum_blocks(
    samples: ComplexArray, starts: IntArray, block: int, count: int, ring: Buffer, sums: Buffer
) -> None:
    """For `count` blocks x: Σ x, Σ |x|², and Σ x conj(the block two before)."""
    for b in range(count):
        here, before = ring + (b & 3) * block, ring + ((b + 2) & 3) * block
        into_lanes(here, samples, starts, b * block, block)
        total, energy, lagged = double(0j), double(0.0), double(0j)
        for i in range(block):
            x = double(here[i])
            total += x
            energy += power(x)
            lagged += x * conj(before[i])
        sums[3 * b], sums[3 * b + 1], sums[3 * b + 2] = total, energy, lagged


@entry_point
def _repetition(
    arena: Arena,
    samples: ComplexArray,
    block: int,
    span: int,
    metric: RealArray,
    product: ComplexArray,
) -> None:
    """For each window of `span` blocks, how alike it is to the window two blocks later.

    Each lane takes a stretch of the stream. `block` must be even.
    """
    starts, share = arena[1 : 1 + LANES], 1.0 / (span * block)
    ring = allocate(arena, 4 * block, single(0j))
    sums = allocate(arena, 3 * (_MOST_WINDOWS + span + 1), double(0j))
    for low in range(0, len(metric), LANES * _MOST_WINDOWS):
        count = min(-((low - len(metric)) // LANES), _MOST_WINDOWS)
        for lane in range(LANES):
            starts[lane] = min(low + lane * count, len(metric) - count) * block
        _sum_blocks(samples, starts, block, count + span + 1, ring, sums)
        # Each window is summed afresh: a running sum would depend on where the chunk began.
        for i in range(3 * (count + 2)):
            total = sums[i]
            for b in range(1, span):
                total += sums[i + 3 * b]
            sums[i] = total
        for i in range(count):
            a, z = sums + 3 * i, sums + 3 * (i + 2)
            first, second = a[1].real - power(a[0]) * share, z[1].real - power(z[0]) * share
            constant = (first < 1e-12 * a[1].real + 1e-300) + (second < 1e-12 * z[1].real + 1e-300)
            a[0] = z[2] - z[0] * conj(a[0]) * share
            a[1] = where(constant, 0.0, power(a[0]) / (first * second))
        for lane in range(LANES):
            at = starts[lane] // block
            for i in range(count):
                product[at + i] = get(sums, 3 * i, lane)
                metric[at + i] = get(sums, 3 * i + 1, lane).real


@entry_point
def _peaks(metric: RealArray, threshold: float, radius: int, found: IntArray) -> int:
    """List where `metric` passes `threshold` and is the first largest within ±`radius`."""
    count = 0
    for i in range(len(metric)):
        if metric[i] > threshold:
            best = True
            for j in range(max(i - radius, 0), min(i + radius + 1, len(metric))):
                if metric[j] > metric[i] or (j < i and metric[j] == metric[i]):
                    best = False
                    break
            if best:
                found[count] = i
                count += 1
    return count


def repetition(samples: ComplexArray, block: int, span: int) -> tuple[RealArray, ComplexArray]:
    """The fast form of `definition.repetition`."""
    windows = max(len(samples) // block - span - 1, 0)
    metric, product = np.empty(windows), np.empty(windows, complex)

    def measure(first: int, last: int) -> None:
        arena, part = new_arena(2 * block + 3 * (_MOST_WINDOWS + span + 1)), slice(first, last)
        _repetition(arena, samples[first * block :], block, span, metric[part], product[part])

    in_parallel(measure, windows, _WINDOWS_A_THREAD)
    return metric, product


def peaks(metric: RealArray, threshold: float, radius: int) -> IntArray:
    """The fast form of `definition.peaks`."""
    found = np.empty(len(metric) // radius + 1, np.int64)
    return found[: _peaks(metric, threshold, radius, found)]
