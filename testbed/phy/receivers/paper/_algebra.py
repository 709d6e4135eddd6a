"""The linear algebra under the equations. `_loops` has the compiled form of most of it.

A Hermitian banded matrix R is held as its lower diagonals, band[k, n] = R[n + k, n]. Only these
functions look inside its `factor`, the L of R = L Lᴴ.
"""

import numpy as np
from scipy import linalg

from testbed.phy.arrays import ComplexArray, RealArray
from testbed.phy.receivers.paper import _loops
from testbed.phy.receivers.paper._compile import compiled_as, step
from testbed.phy.receivers.paper._loops import Array


@compiled_as(_loops.cholesky, in_order=True)
def cholesky(band: ComplexArray) -> ComplexArray:
    """The factor of a banded matrix, [diagonals, N]."""
    return np.asarray(linalg.cholesky_banded(band, lower=True, check_finite=False))


@compiled_as(_loops.log_det)
def log_det(factor: ComplexArray) -> float:
    """log det R."""
    return 2 * float(np.sum(np.log(factor[0].real)))


@compiled_as(_loops.whiten)
def whiten(factor: ComplexArray, x: ComplexArray) -> ComplexArray:
    """L⁻¹ x, for a vector or for columns [N, K]."""
    return np.asarray(linalg.lapack.ztbtrs(factor, x, uplo="L")[0])


@compiled_as(_loops.real_normal)
def real_normal(factor: ComplexArray, scale: ComplexArray, basis: RealArray) -> RealArray:
    """Re(Bᴴ R⁻¹ B), with B = Diag(`scale`) `basis`."""
    b = whiten(factor, scaled(scale, basis + 0j))
    return inner(b, b).real


@compiled_as(_loops.product)
def product(a: Array, x: Array) -> Array:
    """A x."""
    return a @ x


@compiled_as(_loops.inner)
def inner(a: Array, b: Array) -> Array:
    """Aᴴ B, where B is a vector or has columns too."""
    return a.conj().T @ b


@compiled_as(_loops.overlap)
def overlap(a: Array, b: Array) -> float:
    """Re(aᴴ b)."""
    return float(np.vdot(a, b).real)


@step
def energy(x: Array) -> float:
    """‖x‖²."""
    return overlap(x, x)


@compiled_as(_loops.solve, in_order=True)
def solve(normal: Array, diagonal: RealArray, right: Array) -> Array:
    """(`normal` + Diag(`diagonal`))⁻¹ `right`, for a positive definite sum."""
    return np.linalg.solve(normal + np.diag(diagonal), right)


@compiled_as(_loops.ridge)
def ridge(normal: ComplexArray) -> RealArray:
    """A diagonal to add to normal equations. It matters only where subcarriers are empty."""
    return np.full(len(normal), _loops.RIDGE * np.mean(np.diag(normal).real) + _loops.TINY)


@compiled_as(_loops.orthonormal)
def orthonormal(a: ComplexArray, diagonal: RealArray) -> ComplexArray:
    """Q, such that Q Qᴴ = A (Aᴴ A + Diag(`diagonal`))⁻¹ Aᴴ."""
    return np.asarray(np.linalg.qr(np.vstack([a, np.diag(np.sqrt(diagonal))]))[0][: len(a)])


@step
def residual(q: ComplexArray, x: ComplexArray) -> ComplexArray:
    """(I - Q Qᴴ) x."""
    return x - product(q, inner(q, x))


@compiled_as(_loops.delayed)
def delayed(x: ComplexArray, weights: ComplexArray) -> ComplexArray:
    """Column l is x delayed cyclically by l samples, times weights[l]. [N, len(weights)]."""
    return np.asarray(x[np.arange(len(x))[:, None] - np.arange(len(weights))] * weights)


@compiled_as(_loops.parts)
def parts(a: ComplexArray) -> RealArray:
    """The real and imaginary parts of A, side by side."""
    return np.hstack([a.real, a.imag])


@compiled_as(_loops.scaled)
def scaled(u: ComplexArray, a: ComplexArray) -> ComplexArray:
    """Diag(u) A."""
    return u[:, None] * a


@compiled_as(_loops.turned)
def turned(x: ComplexArray, phase: RealArray) -> ComplexArray:
    """Λ x, with Λ = Diag(exp(j phase))."""
    return np.asarray(x * np.exp(1j * phase))


@compiled_as(_loops.shifted)
def shifted(x: ComplexArray, cfo: float) -> ComplexArray:
    """x with a CFO of `cfo` subcarrier spacings added."""
    return turned(x, 2 * np.pi * cfo * np.arange(len(x)) / len(x))


@step
def roots(n: int, sign: float) -> ComplexArray:
    """exp(`sign` j 2π k / N), [N]."""
    return turned(np.ones(n, np.complex128), sign * 2 * np.pi / n * np.arange(n))


@compiled_as(_loops.dft, in_order=True)
def dft(x: ComplexArray, roots: ComplexArray) -> ComplexArray:
    """F x with the `roots` of sign -1, and Fᴴ x with those of 1. N is a power of two."""
    return np.fft.fft(x, norm="ortho") if roots[1].imag < 0 else np.fft.ifft(x, norm="ortho")
