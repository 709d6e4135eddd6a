"""The two linear solves behind every update: a dense one for taps, a tridiagonal one for phase."""

from testbed.phy.arrays import RealArray
from testbed.phy.kernels.jit import kernel
from testbed.phy.kernels.lanes import Buffer, Lanes, conj, maximum, power, sqrt, zero_of
from testbed.phy.kernels.maths import TINY


@kernel
def cholesky(matrix: Buffer, size: int) -> None:
    """Overwrite the lower triangle of a Hermitian matrix [size × size] with L, where A = L Lᴴ.

    The diagonal holds 1/Lᵢᵢ.
    """
    for i in range(size):
        row = matrix + i * size
        pivot = row[i].real
        for j in range(i):
            other = matrix + j * size
            total = row[j]
            for k in range(j):
                total -= row[k] * conj(other[k])
            row[j] = total * other[j].real
            pivot -= power(row[j])
        row[i] = 1.0 / sqrt(maximum(pivot, 1e-9 * row[i].real + TINY))


@kernel
def forward(factor: Buffer, size: int, x: Buffer, count: int) -> None:
    """x ← L⁻¹ x, for the first `count` elements."""
    for i in range(count):
        row = factor + i * size
        total = x[i]
        for k in range(i):
            total -= row[k] * x[k]
        x[i] = total * row[i].real


@kernel
def solve(factor: Buffer, size: int, x: Buffer) -> None:
    """x ← (L Lᴴ)⁻¹ x."""
    forward(factor, size, x, size)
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
    point's backward gain aᵢ in `gain`, and returns the last point's posterior variance P; the
    others are Pᵢ = aᵢ² Pᵢ₊₁ + aᵢ × variance × steps[i].
    """
    information, evidence = zero_of(x), zero_of(x)
    for i in range(count):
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
