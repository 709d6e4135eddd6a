"""Elementary functions of lanes, good to about 1e-6."""

from math import pi

from testbed.phy._simd.jit import inline, kernel
from testbed.phy._simd.lanes import (
    Lanes,
    absolute,
    complex_of,
    maximum,
    minimum,
    power,
    rint,
    sqrt,
    where,
)

TINY = 1e-20
"""Keeps divisions finite. Kernels scale their input to about unit power."""


@inline
def clip(x: Lanes, low: Lanes, high: Lanes) -> Lanes:
    """x held within [low, high]; NaN becomes `low`."""
    return minimum(maximum(x, low), high)


@inline
def around(index: int, n: int) -> int:
    """`index` modulo n, for an index less than n out of range. Far cheaper than dividing."""
    return index + n if index < 0 else index - n if index >= n else index


@inline
def wrap(phase: Lanes) -> Lanes:
    """The same angle within ±π."""
    return phase - (2 * pi) * rint(phase * (0.5 / pi))


@inline
def small_turn(x: Lanes) -> Lanes:
    """exp(jx) for |x| ≤ 0.5, within 3e-5, and far closer near 0."""
    x2 = x * x
    return complex_of(1.0 + x2 * (x2 * (1 / 24) - 0.5), x + x * x2 * (x2 * (1 / 120) - 1 / 6))


@kernel
def turn(phase: Lanes) -> Lanes:
    """exp(j phase), from the Taylor series at a quarter of the angle."""
    x = wrap(phase) * 0.25
    x2 = x * x
    cos = 1.0 + x2 * (
        -1 / 2 + x2 * (1 / 24 + x2 * (-1 / 720 + x2 * (1 / 40320 - x2 * (1 / 3628800))))
    )
    sin = x * (1.0 + x2 * (-1 / 6 + x2 * (1 / 120 + x2 * (-1 / 5040 + x2 * (1 / 362880)))))
    half = complex_of(cos * cos - sin * sin, 2.0 * cos * sin)
    return half * half


@kernel
def angle(z: Lanes) -> Lanes:
    """arg z, and 0 at 0. Halving the angle twice brings it within the arctangent series' reach."""
    t = z.imag / (sqrt(power(z)) + absolute(z.real) + TINY)
    t = t / (1.0 + sqrt(1.0 + t * t))
    t2 = t * t
    series = 1 / 7 + t2 * (-1 / 9 + t2 * (1 / 11 - t2 * (1 / 13)))
    right = 4.0 * t * (1.0 + t2 * (-1 / 3 + t2 * (1 / 5 - t2 * series)))
    return where(z.real < 0.0, where(z.imag < 0.0, -pi, pi) - right, right)
