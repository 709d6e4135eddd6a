"""Two receivers on the same trials: the ratio of their errors, and the SNR gain between them.

A trial is whatever is independent of the next: a packet in a sweep or a recording, and a capture in
a campaign. Both receivers meet its channel and noise, so most of the chance cancels.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from testbed.campaigns.intervals import Interval, share_interval
from testbed.errors import InputError
from testbed.phy.arrays import RealArray
from testbed.protocol.results import Figure

AT_BER = 1e-2
GROUPS = 20
"""For the SNR gain, trials are summed in this many groups. Trials of one seed share a group."""

_TAIL = 0.025
# In packets' bits: the errors of 3.7 packets of random bits. One run in 40 that should meet so many
# on average meets none, so nothing in the packets seen rules them out.
_UNSEEN = -math.log(_TAIL) / 2
# How far the next deep fade may exceed the deepest so far, where that one carries every error.
_FADE_GROWTH = 6.0
_UNKNOWN = Interval(math.nan, math.nan, math.nan)


def pairs(receivers: Sequence[str]) -> Iterator[tuple[str, str]]:
    """Each receiver with each baseline, which is every receiver listed before it."""
    return ((later, earlier) for earlier, later in combinations(receivers, 2))


def check_ber(at_ber: float) -> None:
    if not 0 < at_ber < 0.5:
        raise InputError(f"the BER for the SNR gain is {at_ber:g}, but must lie between 0 and 0.5")


def ratio_interval(ours: ArrayLike, theirs: ArrayLike, *, packet_bits: int = 0) -> Interval:
    """Σ ours / Σ theirs with 95% limits, from each trial's errors [trials]. NaN drops a trial.

    The share p = Σ ours / Σ (ours + theirs) gets its variance v from the jackknife. The limits are
    Clopper and Pearson's for n = p (1 - p) / v trials, as Korn and Graubard propose for clustered
    data. v is widened as in Student's t, for the few trials that may carry most of the errors.

    With `packet_bits` they are bit errors, and the limits make room for what a short run tends to
    miss: a deeper fade, where both receivers fail alike, and packets that one of them alone loses.

    >>> ratio_interval([20, 41, 9, 60, 30], [10, 20, 5, 30, 15], packet_bits=1760).value
    2.0
    """
    a, b = np.asarray(ours, float), np.asarray(theirs, float)
    kept = np.isfinite(a + b)
    a, b = a[kept], b[kept]
    seen = _ratio(a, b, counts=packet_bits > 0)
    if not packet_bits or math.isnan(seen.value):
        return seen
    high, inverse = (_highest(x, y, _UNSEEN * packet_bits) for x, y in ((a, b), (b, a)))
    return Interval(seen.value, 1 / inverse, high)


def _highest(a: RealArray, b: RealArray, unseen: float) -> float:
    """The upper limit of Σ a / Σ b. The scatter and the `unseen` errors add in quadrature."""
    if not b.any():
        return math.inf
    seen, fade = _ratio(a, b, counts=True), min(a.max(), b.max())
    fade *= 1 + _FADE_GROWTH * fade / max(a.sum(), b.sum())
    faded = _ratio(np.r_[a, fade], np.r_[b, fade], counts=True)
    return seen.value + math.hypot(max(seen.high, faded.high) - seen.value, unseen / b.sum())


def _ratio(a: RealArray, b: RealArray, counts: bool) -> Interval:
    both, total = a + b, float(np.sum(a + b))
    if total <= 0 or min(a.sum(), b.sum()) < 0:
        return _UNKNOWN
    share, rest = float(a.sum() / total), total - both
    if np.count_nonzero(both) < 2 or rest.min() <= 0:
        return Interval(_odds(share), 0.0, math.inf)
    carrying = total**2 / float(both @ both)
    variance = float(np.sum(((a - share * both) / rest) ** 2)) * (1 - 1 / len(a))
    variance *= (special.stdtrit(min(carrying + 1, len(a) - 1), _TAIL) / special.ndtri(_TAIL)) ** 2
    if counts:  # whole numbers cannot agree more closely than by one
        variance = max(variance, 1 / total**2)
    if not variance:
        return Interval(*[_odds(share)] * 3)
    # A receiver with no error shows no scatter, and then only the trials with errors tell.
    n = share * (1 - share) / variance if 0 < share < 1 else carrying
    k = share * n
    low = special.betaincinv(k, n - k + 1, _TAIL) if share > 0 else 0.0
    high = special.betaincinv(k + 1, n - k, 1 - _TAIL) if share < 1 else 1.0
    return Interval(float(a.sum() / b.sum()) if share < 1 else math.inf, _odds(low), _odds(high))


def snr_gain(
    snr_db: RealArray, ours: RealArray, theirs: RealArray, at_ber: float, packet_bits: int
) -> Interval:
    """The dB of SNR that we need less than they do to reach `at_ber`, with 95% limits.

    `snr_db` is [points]. `ours` and `theirs` are [2, points, groups]: bit errors, then bits. The
    limits come from leaving out each group in turn, at all points at once. They also make room for
    packets that one receiver alone loses, and are infinite if those could hold it above `at_ber`.
    """
    order = np.argsort(snr_db)

    def needs_db(sums: RealArray, groups: RealArray, unseen: float = 0.0) -> float:
        return _crossing(snr_db[order], sums[:, order] @ groups + np.c_[[unseen, 0]], at_ber)

    def gain(groups: RealArray) -> float:
        return needs_db(theirs, groups) - needs_db(ours, groups)

    def room_db(sums: RealArray) -> float:
        more_db = needs_db(sums, used, _UNSEEN * packet_bits) - needs_db(sums, used)
        return math.inf if math.isnan(more_db) else math.hypot(half, more_db)

    used = ours[1].any(axis=0) * 1.0
    value, rests = gain(used), [used - one for one in np.eye(len(used))[used > 0]]
    if math.isnan(value) or len(rests) < 2:
        return Interval(value, math.nan, math.nan)
    spread = np.std([gain(rest) for rest in rests]) * math.sqrt(len(rests) - 1)
    half = float(-special.stdtrit((len(rests) - 1) / 2, _TAIL) * spread)  # long tails: half the dof
    return Interval(value, value - room_db(ours), value + room_db(theirs))


def ratio_fields(name: str, ratio: Interval) -> dict[str, Any]:
    """The columns of one ratio. A name that ends in `_db` gives it in dB."""
    significant = None if math.isnan(ratio.low) else bool(ratio.low > 1 or ratio.high < 1)
    if name.endswith("_db"):
        with np.errstate(divide="ignore"):
            ratio = Interval(*(10 * np.log10(ratio)).tolist())
    return _fields(name, ratio, significant)


def ber_fields(ours: ArrayLike, theirs: ArrayLike, packet_bits: int) -> dict[str, Any]:
    """The columns that compare bit errors [trials]: their ratio, and the share of trials won.

    That share leaves ties out. It is a sign test, so rare lost packets cannot mislead it.
    """
    won, lost = (int(np.sum(np.less(x, y))) for x, y in ((ours, theirs), (theirs, ours)))
    wins = share_interval(won, won + lost) if won + lost else _UNKNOWN
    significant = not wins.low <= 0.5 <= wins.high if won + lost else None
    ratio = ratio_interval(ours, theirs, packet_bits=packet_bits)
    return ratio_fields("ber_ratio", ratio) | _fields("win_share", wins, significant)


def gain_fields(gain: Interval, at_ber: float) -> dict[str, Any]:
    """The columns of one SNR gain."""
    significant = None if math.isnan(gain.low) else bool(gain.low > 0 or gain.high < 0)
    return {"at_ber": at_ber} | _fields("snr_gain_db", gain, significant)


def unsettled(rows: Sequence[dict[str, Any]]) -> str:
    """Why the limits of these BER ratios and SNR gains may look wide, if any is not significant."""
    names = "ber_ratio_significant", "snr_gain_significant"
    return (
        "The limits of a BER ratio or an SNR gain allow for packets that one receiver loses too "
        "rarely to have shown here. More packets narrow them."
    ) * any(row.get(name) is False for row in rows for name in names)


def in_words(row: dict[str, Any], name: str) -> str:
    """One of a row's figures with its interval, and a star if the difference is significant."""
    value, low, high, significant = (row.get(column) for column in _columns(name))
    form = "+z.2f" if name.endswith("_db") else "#.3g"
    if significant is None:
        return "-" if value is None else f"{value:{form}} (no interval)"
    if value is None and name.endswith("_db"):
        return "-"
    shown = "∞" if value is None else format(value, form)
    first = "-∞" if low is None else format(low, form)
    last = "∞" if high is None else format(high, form)
    return f"{shown} ({first} to {last})" + (" *" if significant else "")


def _columns(name: str) -> list[str]:
    return [name, f"{name}_low", f"{name}_high", f"{name.removesuffix('_db')}_significant"]


def _fields(name: str, interval: Interval, significant: bool | None) -> dict[str, Any]:
    figures: list[Figure] = [float(x) if math.isfinite(x) else None for x in interval]
    return dict(zip(_columns(name), [*figures, significant], strict=True))


def _odds(share: float) -> float:
    return float(share / (1 - share)) if share < 1 else math.inf


def _crossing(snr_db: RealArray, sums: RealArray, at_ber: float) -> float:
    """Where log BER first falls through `at_ber`, between two points that both have errors."""
    errors, bits = sums
    snr_db, ber = snr_db[bits > 0], errors[bits > 0] / bits[bits > 0]
    for n in np.flatnonzero((ber[:-1] > at_ber) & (ber[1:] <= at_ber) & (ber[1:] > 0)):
        part = math.log(ber[n] / at_ber) / math.log(ber[n] / ber[n + 1])
        return float(snr_db[n] + part * (snr_db[n + 1] - snr_db[n]))
    return math.nan
