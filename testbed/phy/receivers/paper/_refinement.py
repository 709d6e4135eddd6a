"""The compiled form of `estimator.phase_terms`, which solves (17) and (48) by iterative refinement.

Their matrix is slow to form, and hardly changes between iterations. So each pass finds what η
leaves unsolved in the present equations, which needs no matrix, and corrects η with the inverse of
an earlier one. When that gains too slowly, the inverse is formed anew.
"""

import numpy as np

from testbed.phy.arrays import ComplexArray, RealArray
from testbed.phy.receivers.paper._algebra import real_normal
from testbed.phy.receivers.paper._compile import loop, step
from testbed.phy.receivers.paper._loops import add_product, fill_inner, index

_ROUNDING = 1e-17  # of the signal's energy, which is less than a sample's own rounding
_STALE = 1e-3  # each pass must leave at most this share of the squared error


@step
def new_solver(terms: int) -> RealArray:
    """Room for the inverse, in rows of whole vector registers. Zeros mean that there is none."""
    return np.zeros((terms, terms + -terms % 8))


def phase_terms(
    y: ComplexArray,
    mean: ComplexArray,
    factor: ComplexArray,
    basis: RealArray,
    prior: RealArray,
    eta: RealArray,
    solver: RealArray,
) -> None:
    n, m = basis.shape
    scratch, work = (
        np.empty(n + m + solver.shape[1]),
        np.zeros(n + 2 * factor.shape[1] - 2, y.dtype),
    )
    track, unsolved, move = scratch[:n], scratch[n : n + m], scratch[n + m :]
    signal = before = 0.0
    for i in range(n):
        signal += mean[i].real * mean[i].real + mean[i].imag * mean[i].imag
    exact = _ROUNDING * signal * factor[0, -1].real ** 2
    while True:
        track[:] = 0
        add_product(track, basis, eta)
        _pull(track, work, y, mean, factor)
        fill_inner(unsolved, basis, track)
        for j in range(m):
            unsolved[j] -= prior[j] * eta[j]
        gain = _correct(move, solver, unsolved)
        # Each pass gains the same share of the last, so the next would gain gain² / before.
        done = gain * gain <= exact * max(before, exact)
        if not (solver[0, 0] and (done or 0 < gain < (_STALE * before if before else np.inf))):
            _invert(solver, real_normal(factor, mean, basis), prior)
            _correct(move, solver, unsolved)
            done = True
        for j in range(m):
            eta[j] += move[j]
        if done:
            return
        before = gain


@loop()
def _correct(move: RealArray, solver: RealArray, unsolved: RealArray) -> float:
    """Fill `move`, and return by how much it lowers the objective."""
    move[:] = gain = 0.0
    add_product(move, solver.T, unsolved)
    for j in range(len(unsolved)):
        gain += move[j] * unsolved[j]
    return gain


@loop(in_order=True)
def _pull(
    track: RealArray, work: ComplexArray, y: ComplexArray, mean: ComplexArray, factor: ComplexArray
) -> None:
    """Replace the θ in `track` by Re(Sᴴ R⁻¹ (y - μ - S θ)), with S = j Diag(μ).

    `work` has N values, between as many zeros as the band reaches.
    """
    n, reach, last = len(y), factor.shape[1] - 1, 0j
    for i in range(n):  # L⁻¹, as in `whiten`
        rest, scale = y[i] - mean[i] * complex(1, track[i]), factor[i, index(reach)].real
        rest = complex(rest.real * scale, rest.imag * scale)
        for k in range(reach - 1):
            rest -= factor[i, k] * work[index(i + k)]
        work[index(i + reach)] = last = rest - factor[i, index(reach - 1)] * last
    last = 0j
    for i in range(n - 1, -1, -1):  # L⁻ᴴ
        row, rest = index(i), work[index(i + reach)]
        for k in range(reach - 1):
            rest -= factor[index(i + reach - k), k].conjugate() * work[index(i + 2 * reach - k)]
        last = rest - factor[index(i + 1), index(reach - 1)].conjugate() * last
        work[index(i + reach)] = last
        track[row] = (mean[row].conjugate() * last).imag * factor[row, index(reach)].real


@loop()
def _invert(solver: RealArray, normal: RealArray, diagonal: RealArray) -> None:
    """Fill `solver` with (`normal` + Diag(`diagonal`))⁻¹, by Gauss-Jordan elimination."""
    m, width = solver.shape
    solver[:] = 0
    for i in range(m):
        for j in range(m):
            solver[i, j] = normal[i, j]
        solver[i, i] += diagonal[i]
    row, column = np.empty(width), np.empty(m)
    for k in range(m):
        scale = 1 / solver[k, k]
        for i in range(m):
            column[i], solver[i, k] = solver[i, k], i == k
        for j in range(width):
            row[j] = solver[k, j] * scale
        for i in range(m):
            multiple = column[i]
            for j in range(width):
                solver[i, j] -= multiple * row[j]
        for j in range(width):
            solver[k, j] = row[j]
