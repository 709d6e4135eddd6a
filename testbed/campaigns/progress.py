"""A campaign's bookkeeping: what has been counted, which points have ended, and what comes next.

All of it follows from the plan and the captures so far, so a restart only has to count again.
"""

import hashlib
import itertools
import statistics
from collections import Counter, deque
from collections.abc import Iterable, Sequence
from datetime import datetime

from testbed.campaigns.intervals import Tally, pooled_ber
from testbed.campaigns.points import capture_caps
from testbed.phy.receivers import registry
from testbed.protocol.api import Capture, CaptureRequest
from testbed.protocol.api_limits import MAX_SEED
from testbed.protocol.campaigns import Ber, Campaign, Ending, Entry, Outcome, Plan, Point, StopRule
from testbed.protocol.results import Errors, Result

__all__ = ["Progress", "ber_of", "entry_of", "tally_of", "target_met"]

_POINT_MARK = ", point "
_PACE_CAPTURES = 50


def tally_of(result: Result) -> Tally:
    """The packets that one receiver found in one capture."""
    return Tally(
        packets=result.packets_found,
        bits=result.bits,
        errors=result.bit_errors,
        errored_packets=result.packets_with_errors,
        squared_errors=result.bit_errors_squared,
        worst_packet=result.bit_errors_worst,
    )


def ber_of(tallies: Sequence[Tally], missed: int = 0) -> Ber:
    """One receiver's BER over a point's captures."""
    total, interval = Tally.total(tallies), pooled_ber(tallies)
    return Ber(
        packets_found=total.packets,
        packets_missed=missed,
        bits=total.bits,
        bit_errors=total.errors,
        ber=interval.value,
        ber_low=interval.low,
        ber_high=interval.high,
    )


def target_met(rule: StopRule, captures: int, ber: Ber) -> Ending | None:
    """The first of the rule's targets that one receiver has met."""
    if captures < rule.min_captures:
        return None
    if rule.errors and ber.bit_errors >= rule.errors:
        return "errors"
    if rule.width and ber.ber and ber.ber_high - ber.ber_low <= rule.width * ber.ber:
        return "width"
    if rule.ber_below and ber.ber_high < rule.ber_below:
        return "ber_below"
    return None


def entry_of(number: int, capture: Capture, *, made_again: bool = False) -> Entry:
    """What one of a campaign's captures amounts to.

    It counts for all built-in receivers or for none. A user's receiver that fails on it loses only
    its own result, since another capture would not mend the code.

    One that was `made_again` never counts. A rebuilt index revives a capture that was recorded
    whole and then cancelled, or whose analysis failed, but another has taken its place by then.
    """
    results = {a.receiver: a.result for a in capture.analyses if a.result and a.state == "done"}
    lacking = [name for name in capture.request.receivers if name not in results]
    outcome: Outcome = "spoilt"
    reason = capture.error
    if not capture.ended:
        outcome = "open"
    elif capture.state == "cancelled" and capture.started_at is None:
        outcome = "withdrawn"
    elif capture.state != "done":
        reason = reason or f"the capture is {capture.state}"
    elif capture.recording and capture.recording.status != "whole":
        reason = f"the recording is partial: {capture.recording.partial_reason}"
    elif lacking:
        errors = [a.error for a in capture.analyses if a.receiver in lacking and a.error]
        reason = "; ".join([f"no result from {', '.join(lacking)}", *errors])
        outcome = "spoilt" if registry.built_in().keys() & lacking else "counted"
    else:
        outcome = "counted"
    if made_again and outcome in ("open", "counted"):
        outcome, reason = "spoilt", "it had no result in time, and was made again"
    return Entry(
        number=number,
        point=_point_of(capture),
        capture_id=capture.id,
        outcome=outcome,
        reason=reason,
        started_at=capture.started_at,
        recording=capture.recording.path if capture.recording else None,
        results=results if outcome == "counted" else {},
        seed=capture.request.seed,
    )


def _point_of(labelled: Capture | CaptureRequest) -> int:
    return int(labelled.label.rpartition(_POINT_MARK)[2])


class _MeanErrors:
    """Each part's mean over the captures that have it."""

    def __init__(self) -> None:
        self._sums = dict.fromkeys(Errors.model_fields, 0.0)
        self._counts: Counter[str] = Counter()

    def add(self, errors: Errors) -> None:
        for part, value in errors:
            if value is not None:
                self._sums[part] += value
                self._counts[part] += 1

    def mean(self) -> Errors:
        return Errors(**{part: self._sums[part] / n for part, n in self._counts.items()})


class _Count:
    """One point, and what its summary is made from."""

    def __init__(self, plan: Plan, point: Point) -> None:
        self.point = Point(index=point.index, values=point.values, request=point.request)
        self.cap = capture_caps(plan, point.request)[1]
        self.tallies: dict[str, list[Tally]] = {name: [] for name in plan.receivers}
        self.missed: dict[str, int] = dict.fromkeys(plan.receivers, 0)
        self.mse = {name: _MeanErrors() for name in plan.receivers}
        self.hcrlb = _MeanErrors()
        self.snrs_db: list[float] = []
        self.seeds: set[int] = set()
        self.draws = 0
        """Every draw before this one has given a seed that is counted."""


class Progress:
    """The running totals of one campaign. Give it each ended capture once, in order."""

    def __init__(self, plan: Plan, points: Sequence[Point], forgiven: int = 0) -> None:
        """The first `forgiven` captures came before a resume, and set no point aside."""
        self.entries = 0
        self.failures = 0
        """Spoilt captures in a row, at whatever points."""
        self.last_failure: str | None = None
        self.starts: deque[datetime] = deque(maxlen=_PACE_CAPTURES)
        self._plan = plan
        self._forgiven = forgiven
        self._counts = [_Count(plan, point) for point in points]

    @property
    def points(self) -> list[Point]:
        return [count.point for count in self._counts]

    def add(self, entries: Iterable[Entry]) -> None:
        """Count ended captures, and apply the stop rule to their points."""
        touched = set()
        for entry in entries:
            self._count(entry)
            touched.add(entry.point)
        for index in touched:
            self._judge(self._counts[index])

    def forgive(self) -> None:
        """Give the points that were set aside another chance."""
        self.failures = 0
        for point in self.points:
            point.failures = 0
            if point.ended == "max_failures":
                point.ended = None

    def next_request(self, under_way: Sequence[CaptureRequest] = ()) -> CaptureRequest | None:
        """The capture to make next; None once every point has ended.

        Captures `under_way` are assumed to count, and to meet no target.
        """
        ahead = Counter(map(_point_of, under_way))
        waiting = [
            count.point
            for count in self._counts
            if not count.point.ended and count.point.captures + ahead[count.point.index] < count.cap
        ]
        if not waiting:
            return None
        point = waiting[0]
        if self._plan.order != "sequential":
            point = min(waiting, key=lambda each: self._turn(each, ahead[each.index]))
        label = f"{self._plan.name}{_POINT_MARK}{point.index}"
        seed = self._seed(point.index, ahead[point.index])
        return point.request.model_copy(update={"seed": seed, "label": label})

    def wants(self, request: CaptureRequest, before: Sequence[CaptureRequest]) -> bool:
        """Whether a capture under way is still due, if those `before` it count.

        It is not once its point has ended, or has an earlier capture to make again.
        """
        index = _point_of(request)
        ahead = sum(_point_of(earlier) == index for earlier in before)
        return not self._counts[index].point.ended and request.seed == self._seed(index, ahead)

    def summary(self, campaign: Campaign) -> Campaign:
        """`campaign` with these totals."""
        points = [point.model_copy() for point in self.points]
        left = sum(c.cap - c.point.captures for c in self._counts if not c.point.ended)
        if campaign.state == "cancelled":
            left = 0
        # The median, since a pause or an outage says nothing of the pace.
        starts = itertools.pairwise(self.starts)
        steps = [(later - earlier).total_seconds() for earlier, later in starts]
        totals = {
            "points": points,
            "points_ended": sum(point.ended is not None for point in points),
            "captures": sum(point.captures for point in points),
            "spoilt": sum(point.spoilt for point in points),
            "captures_left": left,
            "seconds_left": left * statistics.median(steps) if steps else None,
        }
        return campaign.model_copy(update=totals)

    def _seed(self, index: int, ahead: int) -> int:
        """The seed of a point's next capture, or of the one that many after it."""
        # Every point's n-th capture has one seed, so points differ in their settings alone, and a
        # spoilt capture is replaced by the very one that it would have been.
        # A deleted one is replaced likewise, so that no seed is ever counted twice.
        count = self._counts[index]
        while _draw(self._plan.seed, count.draws) in count.seeds:
            count.draws += 1
        draws = (_draw(self._plan.seed, number) for number in itertools.count(count.draws))
        return next(itertools.islice((s for s in draws if s not in count.seeds), ahead, None))

    def _turn(self, point: Point, ahead: int) -> tuple[int, int]:
        """Each round has its own order: in a fixed one, a point would always follow the same."""
        round_ = point.captures + ahead + point.failures
        return round_, _draw(self._plan.seed, round_, point.index)

    def _count(self, entry: Entry) -> None:
        count = self._counts[entry.point]
        self.entries += 1
        if entry.started_at:
            self.starts.append(entry.started_at)
        if entry.outcome == "spoilt":
            count.point.spoilt += 1
            self.last_failure = entry.reason
            if entry.number >= self._forgiven:
                count.point.failures += 1
                self.failures += 1
        elif entry.outcome == "counted":
            if entry.seed is None:
                count.draws += 1
            else:
                count.seeds.add(entry.seed)
            count.point.captures += 1
            count.point.failures = self.failures = 0
            for name, tallies in count.tallies.items():
                if (result := entry.results.get(name)) is not None:
                    tallies.append(tally_of(result))
                    count.missed[name] += result.packets_missed
                    count.mse[name].add(result.mse)
            first = entry.results[count.point.request.receivers[0]]
            count.hcrlb.add(first.hcrlb)
            if (snr_db := first.measured.snr_db) is not None:
                count.snrs_db.append(snr_db)

    def _judge(self, count: _Count) -> None:
        point, rule = count.point, self._plan.stop
        point.receivers = {n: ber_of(t, count.missed[n]) for n, t in count.tallies.items()}
        point.snr_db = statistics.fmean(count.snrs_db) if count.snrs_db else None
        point.mse = {name: errors.mean() for name, errors in count.mse.items()}
        point.hcrlb = count.hcrlb.mean()
        lacking = {name: point.captures - len(each) for name, each in count.tallies.items()}
        point.failed_analyses = {name: n for name, n in lacking.items() if n}
        # A receiver that fails may never meet a target, and must not hold the point open.
        sound = [ber for name, ber in point.receivers.items() if not lacking[name]]
        targets = [target_met(rule, point.captures, ber) for ber in sound]
        if targets and all(targets):
            point.ended = targets[0]
        elif point.captures >= count.cap:
            point.ended = "max_captures" if count.cap == rule.max_captures else "max_bits"
        elif point.failures >= rule.max_failures:
            point.ended = "max_failures"


def _draw(*key: int | None) -> int:
    """A number that depends on `key` alone, in any version of any library."""
    return int.from_bytes(hashlib.sha256(repr(key).encode()).digest()[:8]) & MAX_SEED
