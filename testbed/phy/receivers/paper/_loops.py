"""The functions of `_algebra`, which describes them, as plain loops for Numba."""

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
    factor = band.copy()
    width, n = band.shape
    for j in range(n):
        root = math.sqrt(factor[0, j].real)
        factor[0, j], reach, inverse = root, min(width, n - j), 1 / root
        for k in range(1, reach):
            factor[k, j] *= inverse
        for k in range(1, reach):
            above = factor[k, j].conjugate()
            for i in range(k, reach):
                factor[_index(i - k), _index(j + k)] -= factor[_index(i), j] * above
    return factor


def whiten(factor: ComplexArray, x: ComplexArray) -> ComplexArray:
    white = x.copy()
    rows = white.reshape(len(x), x.size // len(x))
    for i in range(len(x)):
        inverse = 1 / factor[0, i].real
        for column in range(rows.shape[1]):
            rest = rows[i, column]
            for j in range(max(i + 1 - len(factor), 0), i):
                rest -= factor[_index(i - j), _index(j)] * rows[_index(j), column]
            rows[i, column] = complex(rest.real * inverse, rest.imag * inverse)
    return white


def real_normal(
    factor: ComplexArray, scale: ComplexArray, basis: RealArray, y: ComplexArray
) -> tuple[RealArray, RealArray]:
    n, m = basis.shape
    # L⁻¹ [B y], with real and imaginary parts in rows of their own, so that the product is real.
    # Each row is built apart from z, or else the compiler would not vectorise the loops.
    z, re, im = np.empty((2 * n, m + 1)), np.empty(m + 1), np.empty(m + 1)
    for i in range(n):
        a, inverse = scale[i], 1 / factor[0, i].real
        for j in range(m):
            re[j], im[j] = a.real * basis[i, j], a.imag * basis[i, j]
        re[m], im[m] = y[i].real, y[i].imag
        for k in range(max(i + 1 - len(factor), 0), i):
            a = factor[_index(i - k), _index(k)]
            for j in range(m + 1):
                u, v = z[_index(2 * k), j], z[_index(2 * k + 1), j]
                re[j] -= a.real * u - a.imag * v
                im[j] -= a.real * v + a.imag * u
        for j in range(m + 1):
            z[2 * i, j] = re[j] * inverse
        for j in range(m + 1):
            z[2 * i + 1, j] = im[j] * inverse
    product, normal = z.T @ z, np.empty((m, m))
    for i in range(m):
        for j in range(m):
            normal[i, j] = product[i, j]
    return normal, product[m, :m]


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
    n, m = a.shape
    q = np.zeros((n + m, m), np.complex128)
    for j in range(m):
        for i in range(n):
            q[i, j] = a[i, j]
        q[n + j, j] = math.sqrt(diagonal[j])
        for k in range(j + 1):  # Gram-Schmidt: take out each earlier column, then normalise
            overlap = 0j
            for i in range(n + m):
                overlap += q[i, k].conjugate() * q[i, j]
            if k < j:
                for i in range(n + m):
                    q[i, j] -= overlap * q[i, k]
        inverse = 1 / math.sqrt(overlap.real)
        for i in range(n + m):
            q[i, j] *= inverse
    return q[:n]


def delayed(x: ComplexArray, weights: ComplexArray) -> ComplexArray:
    columns = np.empty((len(x), len(weights)), np.complex128)
    for i in range(len(x)):
        for lag in range(len(weights)):
            columns[i, lag] = x[i - lag] * weights[lag]
    return columns


def turned(x: ComplexArray, phase: RealArray) -> ComplexArray:
    result = x.copy()
    for i in range(len(x)):
        result[i] *= complex(math.cos(phase[i]), math.sin(phase[i]))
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
