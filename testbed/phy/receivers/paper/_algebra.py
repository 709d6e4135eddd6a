"""The linear algebra under the equations. `_loops` has the compiled form of most of it.

A Hermitian banded matrix R is held as its lower diagonals, band[k, n] = R[n + k, n], and so is the
`factor` L of R = L Lᴴ.
"""

import numpy as np
from scipy import linalg

from testbed.phy.arrays import ComplexArray, RealArray
from testbed.phy.receivers.paper import _loops
from testbed.phy.receivers.paper._compile import compiled_as, step


@compiled_as(_loops.cholesky)
def cholesky(band: ComplexArray) -> ComplexArray:
    """The factor of a banded matrix, [diagonals, N]."""
    return np.asarray(linalg.cholesky_banded(band, lower=True, check_finite=False))


@compiled_as(_loops.whiten)
def whiten(factor: ComplexArray, x: ComplexArray) -> ComplexArray:
    """L⁻¹ x, for a vector or for columns [N, K]."""
    return np.asarray(linalg.lapack.ztbtrs(factor, x, uplo="L")[0])


@compiled_as(_loops.real_normal)
def real_normal(
    factor: ComplexArray, scale: ComplexArray, basis: RealArray, y: ComplexArray
) -> tuple[RealArray, RealArray]:
    """Re(Bᴴ R⁻¹ B) and Re(Bᴴ R⁻¹ y), with B = Diag(`scale`) `basis`."""
    b = whiten(factor, scale[:, None] * basis)
    return (b.conj().T @ b).real, (b.conj().T @ whiten(factor, y)).real


@step
def inner(a: ComplexArray, b: ComplexArray) -> ComplexArray:
    """Aᴴ B, where B is a vector or has columns too."""
    return a.conj().T @ b


@compiled_as(_loops.solve)
def solve(normal: _loops.Array, diagonal: RealArray, right: _loops.Array) -> _loops.Array:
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
    return x - q @ (x.conj() @ q).conj()


@compiled_as(_loops.delayed)
def delayed(x: ComplexArray, weights: ComplexArray) -> ComplexArray:
    """Column l is x delayed cyclically by l samples, times weights[l]. [N, len(weights)]."""
    return np.asarray(x[np.arange(len(x))[:, None] - np.arange(len(weights))] * weights)


@compiled_as(_loops.turned)
def turned(x: ComplexArray, phase: RealArray) -> ComplexArray:
    """Λ x, with Λ = Diag(exp(j phase))."""
    return np.asarray(x * np.exp(1j * phase))


@compiled_as(_loops.shifted)
def shifted(x: ComplexArray, cfo: float) -> ComplexArray:
    """x with a CFO of `cfo` subcarrier spacings added."""
    return turned(x, 2 * np.pi * cfo * np.arange(len(x)) / len(x))


@compiled_as(_loops.dft)
def dft(x: ComplexArray, sign: int) -> ComplexArray:
    """F x with `sign` -1, and Fᴴ x with 1. N is a power of two."""
    return np.fft.fft(x, norm="ortho") if sign < 0 else np.fft.ifft(x, norm="ortho")
