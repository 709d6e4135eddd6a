"""The unitary DFT of lanes."""

import math
from typing import NamedTuple

from testbed.phy._simd.buffers import Arena, allocate
from testbed.phy._simd.jit import inline, kernel
from testbed.phy._simd.lanes import Buffer, Lanes, times_j, zero_of


class FftPlan(NamedTuple):
    """Twiddle factors and scratch space for one length and precision."""

    n: int
    twiddle: Buffer
    """exp(-j2πk/n)."""
    scratch: Buffer


@kernel
def new_plan(arena: Arena, n: int, zero: Lanes) -> FftPlan:
    """A plan for `n` points in the precision of the complex `zero`."""
    twiddle = allocate(arena, n, zero)
    for k in range(n):
        twiddle[k] = complex(math.cos(2 * math.pi * k / n), -math.sin(2 * math.pi * k / n))
    return FftPlan(n, twiddle, allocate(arena, 2 * n, zero))


@inline
def _butterfly(x: Buffer, step: int) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    a, b, c, d = x[0], x[step], x[2 * step], x[3 * step]
    even, odd, turned = a + c, b + d, times_j(b - d)
    return even + odd, (a - c) - turned, even - odd, (a - c) + turned


@kernel
def _transform(plan: FftPlan, source: Buffer, result: Buffer, sign: int) -> None:
    """Stockham radix 4. The inverse is the same transform with its output reversed."""
    n, twiddle = plan.n, plan.twiddle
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
