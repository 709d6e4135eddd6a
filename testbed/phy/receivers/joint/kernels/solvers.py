"""The two linear solves behind every update: a dense one for taps, a tridiagonal one for phase."""

from testbed.phy._simd.jit import kernel
from testbed.phy._simd.lanes import Buffer, Lanes, conj, maximum, power, sqrt, times_j, zero_of
from testbed.phy._simd.maths import TINY
from testbed.phy.arrays import RealArray


@kernel
def cholesky(matrix: Buffer, size: int) -> None:
    """Overwrite the lower triangle of a Hermitian matrix [size × size] with L, where A = L Lᴴ.

    The diagonal holds 1/Lᵢᵢ. A column is finished at a time, so its rows need not wait for each
    other.
    """
    for j in range(size):
        top = matrix + j * size
        pivot = top[j].real
        for k in range(j):
            pivot -= power(top[k])
        scale = 1.0 / sqrt(maximum(pivot, 1e-9 * top[j].real + TINY))
        top[j] = scale
        for i in range(j + 1, size, 2):
            row, other = matrix + i * size, matrix + min(i + 1, size - 1) * size
            # The real and imaginary factors have sums of their own, so that none waits for another.
            first, second, first_im, second_im = row[j], other[j], zero_of(row), zero_of(row)
            for k in range(j):
                re, im = top[k].real, top[k].imag
                first, first_im = first - row[k] * re, first_im + row[k] * im
                second, second_im = second - other[k] * re, second_im + other[k] * im
            row[j] = (first + times_j(first_im)) * scale
            other[j] = (second + times_j(second_im)) * scale


@kernel
def real_cholesky(matrix: Buffer, size: int) -> None:
    """The same for a real matrix, which takes a quarter of the products."""
    for j in range(size):
        top = matrix + j * size
        pivot = top[j]
        for k in range(j):
            pivot -= power(top[k])
        top[j] = 1.0 / sqrt(maximum(pivot, 1e-9 * top[j] + TINY))
        for i in range(j + 1, size, 4):
            a, b = matrix + i * size, matrix + min(i + 1, size - 1) * size
            c, d = matrix + min(i + 2, size - 1) * size, matrix + min(i + 3, size - 1) * size
            p, q, r, s = a[j], b[j], c[j], d[j]
            for k in range(j):
                x = top[k]
                p, q, r, s = p - a[k] * x, q - b[k] * x, r - c[k] * x, s - d[k] * x
            x = top[j]
            a[j], b[j], c[j], d[j] = p * x, q * x, r * x, s * x


@kernel
def solve(factor: Buffer, size: int, x: Buffer) -> None:
    """x ← (L Lᴴ)⁻¹ x."""
    for i in range(size):
        value = x[i] * factor[i * size + i].real
        x[i] = value
        for k in range(i + 1, size):
            x[k] -= factor[k * size + i] * value
    for i in range(size - 1, -1, -1):
        row = factor + i * size
        value = x[i] * row[i].real
        x[i] = value
        for k in range(i):
            x[k] -= conj(row[k]) * value


@kernel
def smooth_wiener(
    weight: Buffer, x: Buffer, steps: RealArray, variance: Lanes, gain: Buffer, count: int
) -> Lanes:
    """Solve (diag(weight) + Q⁻¹) u = x in place, where Q⁻¹ is a Wiener process's precision.

    The process starts anywhere, and moves by `variance` × `steps[i]` from point i to the next.
    This is a Kalman smoother in information form, so it holds at zero variance. It leaves each
    point's backward gain aᵢ in `gain`, and returns the posterior variance P one step past the end;
    the points' own are Pᵢ = aᵢ² Pᵢ₊₁ + aᵢ × variance × steps[i].
    """
    information, evidence = zero_of(x), zero_of(x)
    # Each point would wait for the division of the one before, so two share one wait.
    for i in range(0, count - 1, 2):
        q, next_q, next_weight = variance * steps[i], variance * steps[i + 1], weight[i + 1]
        growth = 1.0 + q * next_weight
        information += weight[i]
        spread = 1.0 + q * information
        both = (1.0 + next_q * next_weight) + (q + next_q * growth) * information
        information = (growth * information + next_weight) / both
        a, next_a = 1.0 / spread, spread / both
        evidence = (evidence + x[i]) * a
        gain[i], gain[i + 1], x[i] = a, next_a, q * evidence
        evidence = (evidence + x[i + 1]) * next_a
        x[i + 1] = next_q * evidence
    for i in range(count & ~1, count):
        information += weight[i]
        evidence += x[i]
        q = variance * steps[i]
        a = 1.0 / (1.0 + q * information)
        information *= a
        evidence *= a
        gain[i] = a
        x[i] = q * evidence
    last = 1.0 / (information + TINY)
    u = evidence * last
    for i in range(count - 1, -1, -1):
        u = gain[i] * u + x[i]
        x[i] = u
    return last
