"""The functions of `_algebra`, which describes them, as plain loops for Numba.

A matrix has its columns contiguous. Row i of a `factor` holds the entries of L that lie in the band
left of L[i, i], divided by it, and then 1 / L[i, i]. Rows of zeros follow the last.
"""

import cmath
import math
from typing import TypeVar

import numpy as np

from testbed.phy.arrays import ComplexArray, RealArray

Array = TypeVar("Array", RealArray, ComplexArray)

RIDGE = 1e-10
TINY = float(np.finfo(float).tiny)
_index = np.uint64  # Numba need not check whether such an index counts from the end


def cholesky(band: ComplexArray) -> ComplexArray:
    n, reach = band.shape[1], max(len(band) - 1, 1)
    factor = np.zeros((n + reach, reach + 1), np.complex128)
    for i in range(n):
        pivot, first = band[0, i].real, max(reach - i, reach + 1 - len(band))
        for k in range(first, reach):
            j = _index(i - reach + k)
            entry = band[_index(reach - k), j] * factor[j, reach]
            for m in range(first, k):
                entry -= factor[i, _index(m)] * factor[j, _index(m + reach - k)].conjugate()
            factor[i, _index(k)] = entry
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
    n, reach = len(x), factor.shape[1] - 1
    white = np.empty(x.T.shape, np.complex128)
    given, columns = x.T.reshape(-1, n), white.reshape(-1, n)
    for column in range(len(columns)):
        last = 0j  # each row waits for the one before, so that one stays out of memory
        for i in range(n):
            value, scale = given[column, i], factor[i, _index(reach)].real
            rest = complex(value.real * scale, value.imag * scale)
            for k in range(max(reach - i, 0), reach - 1):
                rest -= factor[i, _index(k)] * columns[column, _index(i - reach + k)]
            columns[column, i] = last = rest - factor[i, _index(reach - 1)] * last
    return white.T


def real_right(
    factor: ComplexArray, scale: ComplexArray, y: ComplexArray, theta: RealArray
) -> RealArray:
    n, reach = len(y), factor.shape[1] - 1
    x, result, last = np.zeros(n + 2 * reach, np.complex128), np.empty(n), 0j
    for i in range(n):  # L⁻¹, as in `whiten`. x starts and ends with `reach` zeros
        size, a = factor[i, _index(reach)].real, scale[i]
        rest = complex(y[i].real - a.real * theta[i], y[i].imag - a.imag * theta[i])
        rest = complex(rest.real * size, rest.imag * size)
        for k in range(reach - 1):
            rest -= factor[i, k] * x[_index(i + k)]
        x[_index(i + reach)] = last = rest - factor[i, _index(reach - 1)] * last
    last = 0j
    for row in range(n - 1, -1, -1):  # L⁻ᴴ
        at, rest = _index(row), x[_index(row + reach)]
        for k in range(reach - 1):
            rest -= factor[_index(row + reach - k), k].conjugate() * x[_index(row + 2 * reach - k)]
        last = rest - factor[_index(row + 1), _index(reach - 1)].conjugate() * last
        x[_index(row + reach)], a = last, scale[at]
        result[at] = (a.real * last.real + a.imag * last.imag) * factor[at, _index(reach)].real
    return result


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
            a, row = factor[i, _index(k)], 2 * (i - reach + k)
            for j in range(m):
                u, v = z[_index(row), j], z[_index(row + 1), j]
                re[j] -= a.real * u - a.imag * v
                im[j] -= a.real * v + a.imag * u
        for j in range(m):
            z[2 * i, j] = re[j]
        for j in range(m):
            z[2 * i + 1, j] = im[j]
    return z.T @ z


def product(a: Array, x: Array) -> Array:
    result, m = np.zeros(len(a), a.dtype), len(x)
    for j in range(0, m - 3, 4):  # four columns to each pass over the result
        p, q, r, s = x[j], x[j + 1], x[j + 2], x[j + 3]
        for i in range(len(a)):
            result[i] += a[i, j] * p + a[i, j + 1] * q + a[i, j + 2] * r + a[i, j + 3] * s
    for j in range(m - m % 4, m):
        p = x[j]
        for i in range(len(a)):
            result[i] += a[i, j] * p
    return result


def inner(a: Array, b: Array) -> Array:
    n, m = a.shape
    result = np.empty((*b.shape[1:], m), a.dtype)
    given, columns = b.T.reshape(b.size // n, n), result.reshape(b.size // n, m)
    for column in range(len(columns)):
        for j in range(0, m, 4):  # four columns to each pass over b
            k, u, v = min(j + 1, m - 1), min(j + 2, m - 1), min(j + 3, m - 1)
            p = q = r = s = 0 * a[0, 0]
            for i in range(n):
                value = given[column, i]
                p, q = p + a[i, j].conjugate() * value, q + a[i, k].conjugate() * value
                r, s = r + a[i, u].conjugate() * value, s + a[i, v].conjugate() * value
            columns[column, j], columns[column, k] = p, q
            columns[column, u], columns[column, v] = r, s
    return result.T


def overlap(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i].real * b[i].real + a[i].imag * b[i].imag
    return total


def inverse(normal: RealArray, diagonal: RealArray) -> RealArray:
    m = len(normal)
    width = (m + 7) // 8 * 8  # whole vector registers
    work, row, result = np.zeros((m, width)), np.empty(width), np.empty((m, m))
    for i in range(m):
        for j in range(m):
            work[i, j] = normal[i, j]
        work[i, i] += diagonal[i]
    for k in range(m):  # Gauss-Jordan elimination, in place
        scale, work[k, k] = 1 / work[k, k], 1.0
        for j in range(width):
            row[j] = work[k, j] * scale
        for i in range(m):
            multiple = work[i, k]
            for j in range(width):
                work[i, j] -= multiple * row[j]
            work[i, k] = -multiple * scale
        for j in range(width):
            work[k, j] = row[j]
    for i in range(m):
        for j in range(m):
            result[i, j] = work[i, j]
    return result.T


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
            rest = lower[_index(i), j]
            for k in range(j):
                rest -= lower[_index(i), k] * lower[j, k].conjugate()
            lower[_index(i), j] = rest * inverse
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
            columns[_index(i + lag), lag] = x[i] * weight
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


def dft(x: ComplexArray, sign: int) -> ComplexArray:
    n = len(x)
    old, new = x.copy(), x.copy()
    done, left = 1, n // 2  # Stockham's form: transforms of length `done`, and pairs of them
    while left:
        turn, advance = 1 + 0j, cmath.rect(1.0, sign * math.pi / done)
        for k in range(done):
            for i in range(k * left, (k + 1) * left):
                even, odd = old[_index(i + k * left)], old[_index(i + (k + 1) * left)] * turn
                new[_index(i)], new[_index(i + n // 2)] = even + odd, even - odd
            turn *= advance
        old, new, done, left = new, old, 2 * done, left // 2
    for i in range(n):
        old[i] *= 1 / math.sqrt(n)
    return old
