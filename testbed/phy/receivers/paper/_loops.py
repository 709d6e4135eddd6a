"""The functions of `_algebra`, which describes them, as plain loops for Numba.

A matrix has its columns contiguous. Row i of a `factor` holds the entries of L that lie in the band
left of L[i, i], divided by it, and then 1 / L[i, i]. Rows of zeros follow the last.
"""

import cmath
import math
from typing import TypeVar

import numpy as np

from testbed.phy.arrays import ComplexArray, RealArray
from testbed.phy.receivers.paper._compile import loop

Array = TypeVar("Array", RealArray, ComplexArray)

RIDGE = 1e-10
TINY = float(np.finfo(float).tiny)
index = np.uint64  # Numba need not check whether such an index counts from the end


def cholesky(band: ComplexArray) -> ComplexArray:
    n, reach = band.shape[1], max(len(band) - 1, 1)
    factor = np.zeros((n + reach, reach + 1), np.complex128)
    for i in range(n):
        pivot, first = band[0, i].real, max(reach - i, reach + 1 - len(band))
        for k in range(first, reach):
            j = index(i - reach + k)
            entry = band[index(reach - k), j] * factor[j, reach]
            for m in range(first, k):
                entry -= factor[i, index(m)] * factor[j, index(m + reach - k)].conjugate()
            factor[i, index(k)] = entry
            pivot -= entry.real * entry.real + entry.imag * entry.imag
        factor[i, reach] = scale = 1 / math.sqrt(pivot)
        for k in range(reach):
            factor[i, k] = complex(factor[i, k].real * scale, factor[i, k].imag * scale)
    return factor


def log_det(factor: ComplexArray) -> float:
    reach, total = factor.shape[1] - 1, 0.0
    for i in range(len(factor) - reach):
        total -= 2 * math.log(factor[i, reach].real)
    return total


def whiten(factor: ComplexArray, x: ComplexArray) -> ComplexArray:
    white = np.empty(x.T.shape, np.complex128)
    if x.ndim == 1:
        _substitute(white, factor, x)
    else:
        for column in range(len(white)):
            _substitute(white[column], factor, x.T[column])
    return white.T


@loop(in_order=True)
def _substitute(white: ComplexArray, factor: ComplexArray, x: ComplexArray) -> None:
    reach, last = factor.shape[1] - 1, 0j  # each row waits for the last, so that stays in hand
    for i in range(len(x)):
        scale = factor[i, index(reach)].real
        rest = complex(x[i].real * scale, x[i].imag * scale)
        for k in range(max(reach - i, 0), reach - 1):
            rest -= factor[i, index(k)] * white[index(i - reach + k)]
        white[i] = last = rest - factor[i, index(reach - 1)] * last


def real_normal(factor: ComplexArray, scale: ComplexArray, basis: RealArray) -> RealArray:
    (n, m), reach = basis.shape, factor.shape[1] - 1
    # L⁻¹ B, with real and imaginary parts in rows of their own, so that the product is real.
    # Each row is built apart from z, or else the compiler would not vectorise the loops.
    z, re, im = np.empty((2 * n, m)), np.empty(m), np.empty(m)
    for i in range(n):
        a = scale[i] * factor[i, reach]
        for j in range(m):
            re[j], im[j] = a.real * basis[i, j], a.imag * basis[i, j]
        for k in range(max(reach - i, 0), reach):
            a, row = factor[i, index(k)], 2 * (i - reach + k)
            for j in range(m):
                u, v = z[index(row), j], z[index(row + 1), j]
                re[j] -= a.real * u - a.imag * v
                im[j] -= a.real * v + a.imag * u
        for j in range(m):
            z[2 * i, j] = re[j]
        for j in range(m):
            z[2 * i + 1, j] = im[j]
    return z.T @ z


def product(a: Array, x: Array) -> Array:
    result = np.zeros(len(a), a.dtype)
    add_product(result, a, x)
    return result


@loop()
def add_product(result: Array, a: Array, x: Array) -> None:
    """Add A x to `result`."""
    m = len(x)
    for first in range(0, m - 3, 4):  # four columns to each pass over the result
        j, k, u, v = index(first), index(first + 1), index(first + 2), index(first + 3)
        p, q, r, s = x[j], x[k], x[u], x[v]
        for i in range(len(a)):
            result[i] += a[i, j] * p + a[i, k] * q + a[i, u] * r + a[i, v] * s
    for column in range(m - m % 4, m):
        p = x[column]
        for i in range(len(a)):
            result[i] += a[i, column] * p


def inner(a: Array, b: Array) -> Array:
    result = np.empty((*b.shape[1:], a.shape[1]), a.dtype)
    if b.ndim == 1:
        fill_inner(result, a, b)
    else:
        for column in range(len(result)):
            fill_inner(result[column], a, b.T[column])
    return result.T


@loop()
def fill_inner(result: Array, a: Array, x: Array) -> None:
    """Fill `result` with Aᴴ x."""
    last = len(result) - 1
    for first in range(0, len(result), 4):  # four columns to each pass over x
        j, k = index(first), index(min(first + 1, last))
        u, v = index(min(first + 2, last)), index(min(first + 3, last))
        p = q = r = s = 0 * x[0]
        for i in range(len(x)):
            p, q = p + a[i, j].conjugate() * x[i], q + a[i, k].conjugate() * x[i]
            r, s = r + a[i, u].conjugate() * x[i], s + a[i, v].conjugate() * x[i]
        result[j], result[k], result[u], result[v] = p, q, r, s


def overlap(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i].real * b[i].real + a[i].imag * b[i].imag
    return total


def solve(normal: Array, diagonal: RealArray, right: Array) -> Array:
    lower, x = normal.copy(), right.copy()  # Cholesky's L, with the inverse of its diagonal
    for j in range(len(x)):
        pivot, rest = lower[j, j].real + diagonal[j], x[j]
        for k in range(j):
            pivot -= (lower[j, k] * lower[j, k].conjugate()).real
            rest -= lower[j, k] * x[k]
        lower[j, j] = inverse = 1 / math.sqrt(pivot)
        x[j] = rest * inverse
        for i in range(j + 1, len(x)):
            rest = lower[index(i), j]
            for k in range(j):
                rest -= lower[index(i), k] * lower[j, k].conjugate()
            lower[index(i), j] = rest * inverse
    for j in range(len(x) - 1, -1, -1):
        x[j] = found = x[j] * lower[j, j].real
        for k in range(j):
            x[k] -= lower[j, k].conjugate() * found
    return x


def ridge(normal: ComplexArray) -> RealArray:
    trace = 0.0
    for j in range(len(normal)):
        trace += normal[j, j].real
    return np.full(len(normal), RIDGE * trace / len(normal) + TINY)


def orthonormal(a: ComplexArray, diagonal: RealArray) -> ComplexArray:
    m = a.shape[1]
    q, below = a.T.copy().T, np.zeros((m, m), np.complex128).T
    for j in range(m):
        below[j, j] = math.sqrt(diagonal[j])
        for k in range(j + 1):  # Gram-Schmidt: take out each earlier column, then normalise
            along = 0j
            for part in (q, below):
                for i in range(len(part)):
                    along += part[i, k].conjugate() * part[i, j]
            scale = 1 / math.sqrt(along.real) if k == j else 0.0
            for part in (q, below):
                for i in range(len(part)):
                    part[i, j] = part[i, j] - along * part[i, k] if k < j else part[i, j] * scale
    return q


def delayed(x: ComplexArray, weights: ComplexArray) -> ComplexArray:
    n = len(x)
    columns = np.empty((len(weights), n), np.complex128).T
    for lag in range(len(weights)):
        weight = weights[lag]
        for i in range(lag):
            columns[i, lag] = x[i - lag] * weight
        for i in range(n - lag):
            columns[index(i + lag), lag] = x[i] * weight
    return columns


def parts(a: ComplexArray) -> RealArray:
    n, m = a.shape
    result = np.empty((2 * m, n)).T
    for j in range(m):
        for i in range(n):
            result[i, j], result[i, m + j] = a[i, j].real, a[i, j].imag
    return result


def scaled(u: ComplexArray, a: ComplexArray) -> ComplexArray:
    result = np.empty_like(a)
    for j in range(a.shape[1]):
        for i in range(len(a)):
            result[i, j] = u[i] * a[i, j]
    return result


def turned(x: ComplexArray, phase: RealArray) -> ComplexArray:
    # The compiler cannot vectorise sin and cos. Their series are exact to rounding within ±π/16.
    result = np.empty_like(x)
    for i in range(len(x)):
        angle = (phase[i] - math.tau * np.rint(phase[i] / math.tau)) / 16
        cos = sin = 1.0
        for k in range(5):
            power = 10 - 2 * k
            cos = 1 - cos * angle * angle * (1 / (power * (power - 1)))
            sin = 1 - sin * angle * angle * (1 / (power * (power + 1)))
        turn = complex(cos, sin * angle)
        for _ in range(4):
            turn *= turn
        result[i] = x[i] * turn
    return result


def shifted(x: ComplexArray, cfo: float) -> ComplexArray:
    result, turn, advance = x.copy(), 1 + 0j, cmath.rect(1.0, 2 * math.pi * cfo / len(x))
    for i in range(len(x)):
        result[i] *= turn
        turn *= advance
    return result


def dft(x: ComplexArray, roots: ComplexArray) -> ComplexArray:
    n, scale, sign = len(x), 1 / math.sqrt(len(x)), roots[len(x) // 4].imag
    old, new, quarter = np.empty_like(x), np.empty_like(x), n // 4
    for i in range(n):
        old[i] = complex(x[i].real * scale, x[i].imag * scale)
    left = quarter  # Stockham's form: each stage joins four transforms, which leaves `left` of them
    if n % 3 == 2:  # N is twice a power of four
        left //= 2
        for i in range(n // 2):
            old[i], old[i + n // 2] = old[i] + old[i + n // 2], old[i] - old[i + n // 2]
    while left:
        for i in range(quarter):
            k = i & -left
            a, b = old[index(i + 3 * k)], old[index(i + 3 * k + left)] * roots[index(k)]
            c = old[index(i + 3 * k + 2 * left)] * roots[index(2 * k)]
            d = old[index(i + 3 * k + 3 * left)] * roots[index(3 * k)]
            odd = complex(sign * (d - b).imag, sign * (b - d).real)
            new[i], new[index(i + quarter)] = (a + c) + (b + d), (a - c) + odd
            new[index(i + 2 * quarter)] = (a + c) - (b + d)
            new[index(i + 3 * quarter)] = (a - c) - odd
        old, new, left = new, old, left // 4
    return old
