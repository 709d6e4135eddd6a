"""The weights with which either half of a run's fits predicts a response."""

import numpy as np

from testbed.phy._simd.fallback import compiled_if_possible
from testbed.phy.arrays import IntArray, RealArray


def kriging_weights(covariance: RealArray, towards: RealArray, own: IntArray) -> RealArray:
    """w = K⁻¹ (k + λ 1), with λ such that the weights sum to 1, [2, targets, fits].

    K is from `covariance` [fits, fits] and k from `towards` [targets, fits]. Each target leaves out
    the fit numbered `own`, and the others go to the two halves in turn.
    """
    count = len(covariance)
    weights, system = np.zeros((2, len(own), count)), np.empty((count, count + 2))
    _solve(covariance, towards, np.array(own, np.int64), np.empty(count, np.int64), system, weights)
    return weights


@compiled_if_possible
def _solve(
    covariance: RealArray,
    towards: RealArray,
    own: IntArray,
    fits: IntArray,
    system: RealArray,
    weights: RealArray,
) -> None:
    """Gauss-Jordan elimination of [K | k | 1]. K is positive definite, so it needs no pivoting."""
    for half in range(2):
        n = (len(covariance) - half) // 2
        for target in range(len(own)):
            for i in range(n):
                fits[i] = 2 * i + half + (2 * i + half >= own[target])
            for i in range(n):
                for j in range(n):
                    system[i, j] = covariance[fits[i], fits[j]]
                system[i, n], system[i, n + 1] = towards[target, fits[i]], 1
            for pivot in range(n):
                for i in range(n):
                    factor = system[i, pivot] / system[pivot, pivot] * (i != pivot)
                    for j in range(pivot + 1, n + 2):
                        system[i, j] -= factor * system[pivot, j]
            near = level = 0.0
            for i in range(n):
                near += system[i, n] / system[i, i]
                level += system[i, n + 1] / system[i, i]
            for i in range(n):
                both = system[i, n] + system[i, n + 1] * (1 - near) / level
                weights[half, target, fits[i]] = both / system[i, i]
