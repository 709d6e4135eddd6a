"""The unitary DFT of lanes."""

import math
from typing import NamedTuple

from testbed.phy._simd.buffers import Arena, allocate
from testbed.phy._simd.jit import inline, kernel
from testbed.phy._simd.lanes import Buffer, Lanes, get, put, times_j, zero_of

_ROOT_HALF = math.sqrt(0.5)


class FftPlan(NamedTuple):
    """Twiddle factors and scratch space for one length and precision."""

    n: int
    twiddle: Buffer
    """exp(-j2πk/n)."""
    packed: Buffer
    """exp(-j2π p i / 64) / 8 in lane i of element p, which takes an eighth of the cache."""
    scratch: Buffer


@kernel
def new_plan(arena: Arena, n: int, zero: Lanes) -> FftPlan:
    """A plan for `n` points in the precision of the complex `zero`."""
    twiddle, packed = allocate(arena, n, zero), allocate(arena, 8, zero)
    for k in range(n):
        twiddle[k] = complex(math.cos(2 * math.pi * k / n), -math.sin(2 * math.pi * k / n))
    for k in range(64 * (n == 64)):
        put(packed, k >> 3, k & 7, get(twiddle, (k >> 3) * (k & 7), 0) / 8)
    return FftPlan(n, twiddle, packed, allocate(arena, 2 * n, zero))


@inline
def _butterfly(x: Buffer, step: int) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    a, b, c, d = x[0], x[step], x[2 * step], x[3 * step]
    even, odd, turned = a + c, b + d, times_j(b - d)
    return even + odd, (a - c) - turned, even - odd, (a - c) + turned


@inline
def _eight_points(x: Buffer) -> tuple[Lanes, ...]:
    """The DFT of every eighth of 64 points, from those of the even four and the odd four."""
    a, b, c, d = _butterfly(x, 16)
    p, q, r, s = _butterfly(x + 8, 16)
    q, r, s = (q - times_j(q)) * _ROOT_HALF, times_j(r), (s + times_j(s)) * _ROOT_HALF
    return a + p, b + q, c - r, d - s, a - p, b - q, c + r, d + s


@inline
def _transform_64(plan: FftPlan, source: Buffer, result: Buffer, sign: int) -> None:
    """The usual length as 8 × 8. Strides that are known when it compiles save a third."""
    for p in range(8):
        points = _eight_points(source + p)
        for i in range(8):
            plan.scratch[8 * p + i] = points[i] * get(plan.packed, p, i)
    for q in range(8):
        points, out = _eight_points(plan.scratch + q), result + (q if sign > 0 else 64 - q)
        result[(sign * q) & 63] = points[0]
        for i in range(1, 8):
            out[8 * i * sign] = points[i]


@kernel
def _transform(plan: FftPlan, source: Buffer, result: Buffer, sign: int) -> None:
    """Stockham radix 4. The inverse is the same transform with its output reversed."""
    n, twiddle = plan.n, plan.twiddle
    if n == 64:
        _transform_64(plan, source, result, sign)
        return
    scale = zero_of(source).real + 1 / math.sqrt(n)
    if n & (n - 1) or n < 8:  # the plain sum serves the odd lengths that `estimate` may be given
        for k in range(n):
            total = zero_of(source)
            for i in range(n):
                total += source[i] * twiddle[(sign * i * k) % n]
            plan.scratch[k] = total * scale
        for k in range(n):
            result[k] = plan.scratch[k]
        return
    x, y, spare = source, plan.scratch, plan.scratch + n
    quarter, stride, groups = n >> 2, 1, n >> 2
    while groups > 1:
        for q in range(stride):
            y[q], y[q + stride], y[q + 2 * stride], y[q + 3 * stride] = _butterfly(x + q, quarter)
        for p in range(stride, groups * stride, stride):
            for q in range(stride):
                a, b, c, d = _butterfly(x + (p + q), quarter)
                out = y + (4 * p + q)
                out[0] = a
                out[stride] = b * twiddle[p]
                out[2 * stride] = c * twiddle[2 * p]
                out[3 * stride] = d * twiddle[3 * p]
        x, y, spare = y, spare, y
        stride, groups = stride << 2, groups >> 2
    mask = n - 1
    if groups == 1:
        for q in range(quarter):
            a, b, c, d = _butterfly(x + q, quarter)
            result[(sign * q) & mask] = a * scale
            result[(sign * (q + quarter)) & mask] = b * scale
            result[(sign * (q + 2 * quarter)) & mask] = c * scale
            result[(sign * (q + 3 * quarter)) & mask] = d * scale
    else:
        for q in range(stride):
            a, b = x[q], x[q + stride]
            result[(sign * q) & mask] = (a + b) * scale
            result[(sign * (q + stride)) & mask] = (a - b) * scale


@inline
def fft(plan: FftPlan, source: Buffer, result: Buffer) -> None:
    """result = F source. The two may be the same buffer."""
    _transform(plan, source, result, 1)


@inline
def ifft(plan: FftPlan, source: Buffer, result: Buffer) -> None:
    """result = Fᴴ source. The two may be the same buffer."""
    _transform(plan, source, result, -1)
