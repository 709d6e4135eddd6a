"""Confidence intervals that allow for errors arriving in clusters.

Bit errors are not independent: a phase slip spoils a packet, and a fade spoils a capture. So the
trials here are packets, and then captures, and the interval is the wider of the two.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special

from testbed.errors import InputError

__all__ = ["Interval", "Tally", "ber_interval", "mean_interval", "pooled_ber", "share_interval"]

# Set by simulation, for 95% coverage when each capture draws new Rayleigh channels for both hops.
_RECORD_GROWTH = 6.0
# A lower limit this far under its estimate says nothing, and is given as zero.
_NEGLIGIBLE = 1e-3


class Interval(NamedTuple):
    """An estimate and its two-sided confidence limits.

    >>> from testbed.campaigns import intervals
    >>> ber = intervals.ber_interval([3, 0, 5, 2], bits_per_packet=1000)
    >>> ber.value, ber.low < ber.value < ber.high
    (0.0025, True)
    """

    value: float
    low: float
    high: float


@dataclass(frozen=True)
class Tally:
    """All that an interval needs to know of one capture's packets, however many there were.

    >>> from testbed.campaigns import intervals
    >>> tally = intervals.Tally.of([0, 3, 1], bits_per_packet=1760)
    >>> (tally + tally).errors
    8
    """

    packets: int = 0
    bits: int = 0
    errors: int = 0
    errored_packets: int = 0
    squared_errors: int = 0
    worst_packet: int = 0

    @classmethod
    def of(cls, errors: ArrayLike, bits_per_packet: int) -> "Tally":
        """Summarise the bit errors of each packet, shape [packets]."""
        counts = np.asarray(errors, dtype=np.int64).ravel()
        if counts.size and (counts.min() < 0 or counts.max() > bits_per_packet):
            raise InputError(f"a packet of {bits_per_packet} bits has 0 to that many errors")
        return cls(
            packets=counts.size,
            bits=counts.size * int(bits_per_packet),
            errors=int(counts.sum()),
            errored_packets=int(np.count_nonzero(counts)),
            squared_errors=int(counts @ counts),
            worst_packet=int(counts.max(initial=0)),
        )

    @classmethod
    def total(cls, tallies: Sequence["Tally"]) -> "Tally":
        """All their packets together."""
        return cls(
            packets=sum(tally.packets for tally in tallies),
            bits=sum(tally.bits for tally in tallies),
            errors=sum(tally.errors for tally in tallies),
            errored_packets=sum(tally.errored_packets for tally in tallies),
            squared_errors=sum(tally.squared_errors for tally in tallies),
            worst_packet=max((tally.worst_packet for tally in tallies), default=0),
        )

    def __add__(self, other: "Tally") -> "Tally":
        return self.total((self, other))


def ber_interval(errors: ArrayLike, bits_per_packet: int, confidence: float = 0.95) -> Interval:
    """BER of independent packets or Monte Carlo trials. `errors` has shape [packets].

    >>> round(ber_interval([0] * 1000, bits_per_packet=2000).high, 4)
    0.0018
    """
    return pooled_ber([Tally.of(errors, bits_per_packet)], confidence)


def pooled_ber(captures: Sequence[Tally], confidence: float = 0.95) -> Interval:
    """BER of several captures whose packets have one length.

    The error count is taken as gamma distributed, with the variance seen between clusters. A short
    run tends to miss the worst clusters, so the upper limit makes room for one more. That is the
    worst one seen or, with chance 1/(k+1) after k packets with errors, a packet of random bits.

    With no error the limit is thus 1.84 / packets at 95%, which holds whatever the length of a
    burst within a packet. With no bits the interval is [0, 1].

    >>> from testbed.campaigns import intervals
    >>> captures = [intervals.Tally.of(errors, 1000) for errors in ([0, 2, 1], [5, 0, 4])]
    >>> ber = intervals.pooled_ber(captures)
    >>> ber.value, ber.low < ber.value < ber.high
    (0.002, True)
    """
    tail = _tail(confidence)
    captures = [capture for capture in captures if capture.bits]
    total = Tally.total(captures)
    if not total.bits:
        return Interval(float("nan"), 0.0, 1.0)

    mean = total.errors / total.packets
    worst = total.worst_packet - mean
    random_packet = total.bits / total.packets / 2
    unseen = max(random_packet - total.worst_packet, 0.0) / (total.errored_packets + 1)
    scatter = total.squared_errors - total.errors * mean
    ber = total.errors / total.bits
    # Packets that agree by chance must not make the interval narrower than independent bits would.
    variance = max(_inflated(scatter, total.packets, tail), total.errors * (1 - ber))
    low, high = _gamma_limits(total.errors, variance, worst + unseen, tail)

    if len(captures) > 1 and total.errors:
        excess = np.array([capture.errors - ber * capture.bits for capture in captures])
        between = _cluster_limits(total.errors, excess, tail)
        low, high = min(low, between[0]), max(high, between[1])
    return Interval(ber, low / total.bits, min(high / total.bits, 1.0))


def mean_interval(
    values: ArrayLike, weights: ArrayLike | None = None, confidence: float = 0.95
) -> Interval:
    """Weighted mean of a positive, skewed quantity such as an MSE, one value a cluster.

    One value says nothing of the scatter, so its limits are NaN.

    >>> from testbed.campaigns import intervals
    >>> intervals.mean_interval([1.0, 2.0, 3.0, 2.0]).value
    2.0
    """
    tail = _tail(confidence)
    x = np.asarray(values, dtype=float).ravel()
    w = np.ones_like(x) if weights is None else np.asarray(weights, dtype=float).ravel()
    if not x.size:
        return Interval(float("nan"), float("nan"), float("nan"))
    w = w / w.sum()
    mean = float(w @ x)
    if x.size < 2:
        return Interval(mean, float("nan"), float("nan"))
    return Interval(mean, *_cluster_limits(mean, w * (x - mean), tail))


def share_interval(count: int, trials: int, confidence: float = 0.95) -> Interval:
    """The exact (Clopper-Pearson) interval of a share of independent trials.

    >>> from testbed.campaigns import intervals
    >>> missed = intervals.share_interval(0, trials=100)
    >>> round(missed.high, 3)
    0.036
    """
    tail = _tail(confidence)
    if not trials:
        return Interval(float("nan"), 0.0, 1.0)
    low = special.betaincinv(count, trials - count + 1, tail) if count else 0.0
    high = special.betaincinv(count + 1, trials - count, 1 - tail) if count < trials else 1.0
    return Interval(count / trials, float(low), float(high))


def _tail(confidence: float) -> float:
    if not 0 < confidence < 1:
        raise InputError(f"confidence is {confidence}, but must lie between 0 and 1, such as 0.95")
    return (1 - confidence) / 2


def _inflated(scatter: float, clusters: int, tail: float) -> float:
    """Variance of a total from its clusters' summed squared deviations, widened as Student's t."""
    if clusters < 2:
        return 0.0
    widening = special.stdtrit(clusters - 1, tail) / special.ndtri(tail)
    return float(scatter * clusters / (clusters - 1) * widening**2)


def _cluster_limits(total: float, excess: NDArray[np.float64], tail: float) -> tuple[float, float]:
    """Limits on a total from each cluster's excess over its fair share, shape [clusters]."""
    variance = _inflated(float(excess @ excess), excess.size, tail)
    worst = float(excess.max())
    # Where one cluster carries much of the total the tail is heavy, as under fading, and the next
    # record will be well beyond this one.
    growth = 1 + _RECORD_GROWTH * worst / total if total > 0 else 1.0
    return _gamma_limits(total, variance, worst * growth, tail)


def _gamma_limits(total: float, variance: float, extra: float, tail: float) -> tuple[float, float]:
    """Limits on a total; the upper one includes one more cluster, of size `extra`."""

    def quantile(mean: float, spread: float, level: float) -> float:
        if mean <= 0 or spread <= 0:
            return max(mean, 0.0)
        return float(special.gammaincinv(mean**2 / spread, level) * spread / mean)

    high = quantile(total + extra, variance + extra**2, 1 - tail)
    # A gamma of tiny shape has even its upper quantile near zero; the normal limit does not.
    normal = total - float(special.ndtri(tail)) * variance**0.5
    low = quantile(total, variance, tail)
    return low if low > _NEGLIGIBLE * total else 0.0, max(high, normal)
