"""Means over the sampled runs, and confidence limits for a mean of squared errors."""

from collections import defaultdict
from itertools import accumulate, pairwise
from statistics import NormalDist

import numpy as np
from numpy.typing import ArrayLike

from testbed.analysis.mse._quantiles import gamma_quantile, student_quantile
from testbed.phy.arrays import RealArray

_TAIL = 0.025
_NORMAL_QUANTILE = NormalDist().inv_cdf(1 - _TAIL)


class RunAverages:
    """Named figures, each run weighted by the packets from its first to the next sampled run's.

    NaN stands for a figure that a run lacks. `found` is always the count of packets so far.
    """

    def __init__(self) -> None:
        self.latest: dict[str, RealArray] = {}
        self._first = 0
        # Every figure lies in one row, so that each step is a few array operations in all.
        self._columns: dict[str, slice] = defaultdict(lambda: slice(1))
        self._terms, self._sums = np.zeros((2, 3, 1))

    def add(self, first: int, **figures: ArrayLike) -> None:
        """Take the run that starts at packet number `first`.

        Each figure is a number or a row, and every run has the same ones in the same order.
        """
        self._sums, self._first = self._totals(first), first
        self.latest = {name: np.array(x, float, ndmin=1) for name, x in figures.items()}
        edges = pairwise(accumulate(map(len, self.latest.values()), initial=0))
        self._columns = {name: slice(*edge) for name, edge in zip(figures, edges, strict=True)}
        row = np.concatenate(list(self.latest.values()))
        known = np.isfinite(row)
        row[~known] = 0
        self._terms = np.array([known, row, row])

    def mean(self, name: str, found: int) -> RealArray:
        """Σ w x / Σ w."""
        weight, total, _ = self._totals(found)[:, self._columns[name]]
        return np.asarray(total / np.where(weight > 0, weight, np.nan))

    def variance(self, name: str, found: int) -> RealArray:
        """Σ w² v / (Σ w)²: the variance of a mean, where figure `name` is each run's own."""
        weight, _, total = self._totals(found)[:, self._columns[name]]
        return np.asarray(total / np.where(weight > 0, weight**2, np.nan))

    def _totals(self, found: int) -> RealArray:
        weight = float(found - self._first)
        return np.asarray(self._sums + self._terms * [[weight], [weight], [weight**2]])


def confidence_limits(
    mean: RealArray, variance: RealArray, trials: RealArray
) -> tuple[RealArray, RealArray]:
    """95% limits on the expectation of a `mean` of squared errors, whose `variance` was measured.

    The mean is taken as a multiple of a chi-square, which has its skew. The variance is widened as
    in Student's t, with half the degrees of freedom, since such errors have long tails.
    """
    freedom = np.maximum(trials - 1, 1) / 2 + 0.5
    widening = np.vectorize(student_quantile, [float])(freedom, 1 - _TAIL) / _NORMAL_QUANTILE
    shape = mean**2 / np.maximum(variance * widening**2, 1e-12 * mean**2)
    # Too few trials leave no upper limit, and a figure that is NaN has neither.
    with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
        quantile = np.vectorize(gamma_quantile, [float])
        low, high = (mean * shape / quantile(shape, p) for p in (1 - _TAIL, _TAIL))
    return np.minimum(low, mean), high
