"""Working memory for kernels, and moving rows of arrays into lanes and back."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from testbed.phy._simd.jit import kernel
from testbed.phy._simd.lanes import LANES, Buffer, Lanes, buffer_at, get, put
from testbed.phy._simd.transpose import out_of_lanes
from testbed.phy.arrays import IntArray

Arena: TypeAlias = NDArray[np.int64]
"""Memory that buffers are cut from. Its first word counts the bytes handed out; the next
eight hold a sample position for each lane."""

_ALIGNMENT = 64


def new_arena(elements: int) -> Arena:
    """Room for `elements` of the widest kind of lanes. Pages never touched cost nothing."""
    arena = np.empty(2 * LANES * (elements + 1024), np.int64)
    arena[0] = arena.itemsize * (1 + LANES)
    return arena


@kernel
def allocate(arena: Arena, count: int, fill: Lanes) -> Buffer:
    """A buffer of `count` elements, each set to `fill`."""
    base = np.int64(arena.ctypes.data)
    # One cache line is skipped, or buffers whose sizes are powers of two would share cache sets.
    address = ((base + arena[0]) // _ALIGNMENT + 2) * _ALIGNMENT
    buffer, size = buffer_at(address, fill)
    arena[0] = address + count * size - base
    if arena[0] > 8 * len(arena):
        raise MemoryError("a kernel's arena is too small")
    for i in range(count):
        buffer[i] = fill
    return buffer


@kernel
def load_rows(buffer: Buffer, rows: NDArray[Any], first: int, last: int) -> None:
    """Row `first + i` into lane i. Lanes past `last` repeat the final row."""
    for lane in range(LANES):
        row = min(first + lane, last - 1)
        for i in range(rows.shape[1]):
            put(buffer, i, lane, rows[row, i])


@kernel
def store_rows(buffer: Buffer, rows: NDArray[Any], first: int, last: int) -> None:
    """Lane i into row `first + i`, up to `last`."""
    for lane in range(min(LANES, last - first)):
        for i in range(rows.shape[1]):
            rows[first + lane, i] = get(buffer, i, lane)


@kernel
def store_columns(
    buffer: Buffer,
    rows: NDArray[Any],
    first: int,
    last: int,
    columns: tuple[int, int],
    room: IntArray,
) -> None:
    """`store_rows` into a range of columns, in single precision alone. `room` holds eight numbers.

    Lanes past `last` must repeat the final row, as `load_rows` makes them.
    """
    low, count = columns[0], columns[1] - columns[0]
    for lane in range(LANES):
        room[lane] = min(first + lane, last - 1) * rows.shape[1]
    out_of_lanes(buffer, rows, room, low, count)
    for i in range(count & ~3, count):
        for lane in range(min(LANES, last - first)):
            rows[first + lane, low + i] = get(buffer, i, lane)
