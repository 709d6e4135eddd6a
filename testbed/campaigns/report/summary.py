"""A campaign's figures as rows: one for each point and receiver, and one for each capture."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence

from testbed.campaigns._record_file import AnyRecord
from testbed.campaigns.report._pool import Pool
from testbed.campaigns.report._prediction import predicted_ber
from testbed.campaigns.tables import Row, result_row
from testbed.phy.receivers import registry
from testbed.protocol.campaigns import Entry, Point
from testbed.protocol.results import Result

MOST_LISTED = 200
_MOST_REMARKS = 2000
_SETTINGS = (
    "source_gain_db",
    "relay_gain_db",
    "frequency_hz",
    "offset_hz",
    "sample_rate_hz",
    "relay_rx_gain_db",
    "destination_gain_db",
)


class Summary:
    """A record, with what one pass over its captures has gathered."""

    def __init__(self, record: AnyRecord) -> None:
        self.campaign, self._record = record.campaign, record
        self.pools: dict[tuple[int, str], Pool] = defaultdict(Pool)
        """By point and receiver."""
        self.counted: Counter[int] = Counter()
        self.spoilt: Counter[int] = Counter()
        self.first_spoilt: list[Entry] = []
        self.remarks: Counter[str] = Counter()
        self.results: Counter[str] = Counter()
        """How many captures each receiver has a result of."""
        self.first_failure: str | None = None
        """Why a counted capture lacks the result of one of the plan's receivers."""
        self._links = [point.request.link.resolve() for point in self.campaign.points]
        self._hashes: dict[str, set[str]] = defaultdict(set)
        for entry in record.entries:
            if entry.outcome == "counted":
                self._count(entry)
            elif entry.outcome == "spoilt":
                self.spoilt[entry.point] += 1
                self.first_spoilt += [entry] if len(self.first_spoilt) < MOST_LISTED else []

    @classmethod
    def of(cls, record: AnyRecord) -> "Summary":
        return record if isinstance(record, Summary) else cls(record)

    @property
    def entries(self) -> Iterable[Entry]:
        return self._record.entries

    @property
    def receivers(self) -> list[str]:
        """Those that have a result of every counted capture, the plan's first.

        One that has seen only some would not be compared on the same captures, and one that was
        edited part-way is not one receiver.
        """
        complete = {name for name, n in self.results.items() if n == self.counted.total()}
        edited = {n for n in complete - set(registry.built_in()) if len(self.hashes(n)) > 1}
        planned = [
            name
            for name in self.campaign.plan.receivers
            if name in registry.built_in() or not self.counted.total() or name in complete - edited
        ]
        return [*planned, *sorted(complete - set(planned) - edited)]

    def hashes(self, receiver: str) -> list[str]:
        """Every version of one receiver's source that has a result in the campaign."""
        return sorted(self._hashes[receiver])

    def _count(self, entry: Entry) -> None:
        self.counted[entry.point] += 1
        self.results.update(entry.results.keys())
        first = entry.results[self.campaign.points[entry.point].request.receivers[0]]
        link = self._links[entry.point]
        predicted = predicted_ber(first.channels, link) if first.channels else None
        self.first_failure = self.first_failure or entry.reason
        for name, result in entry.results.items():
            self.pools[entry.point, name].add(result, predicted)
            self._hashes[name] |= {result.receiver_hash} if result.receiver_hash else set()
        self.remarks.update([*first.notes, *([first.diagnosis.message] if first.diagnosis else [])])
        if len(self.remarks) > _MOST_REMARKS:  # a note that quotes a figure is new each time
            self.remarks = Counter(dict(self.remarks.most_common(_MOST_REMARKS // 2)))


def point_rows(record: AnyRecord, twins: Mapping[tuple[int, str], Sequence[Result]]) -> list[Row]:
    """Each point under each receiver, with its twin."""
    summary = Summary.of(record)
    receivers, rows = summary.receivers, []
    for point in record.campaign.points:
        # The link is the same whoever receives it, so all receivers share the first's measure.
        link = summary.pools[point.index, receivers[0]].measured()
        for receiver in receivers:
            pool = summary.pools[point.index, receiver]
            twin = Pool(twins.get((point.index, receiver), ())).figures()
            rows.append(
                _identity(record, point)
                | {"receiver": receiver, "receiver_hash": " ".join(summary.hashes(receiver))}
                | {"captures": summary.counted[point.index], "spoilt": summary.spoilt[point.index]}
                | {"ended": point.ended, **link, **pool.figures()}
                | {"mse_reference": " and ".join(sorted(pool.references)) or None}
                | {"simulated": record.campaign.simulated or pool.simulated}
                | {"flags": ", ".join(f"{flag} in {n}" for flag, n in sorted(pool.flags.items()))}
                | {f"twin_{name}": value for name, value in twin.items()}
            )
    return rows


def capture_rows(record: AnyRecord) -> Iterator[Row]:
    """Each capture under each receiver. One that does not count has a single row, of reasons."""
    for entry in record.entries:
        row = _identity(record, record.campaign.points[entry.point]) | {
            "capture_id": entry.capture_id,
            "started_at": entry.started_at and entry.started_at.isoformat(),
            "outcome": entry.outcome,
            "reason": entry.reason,
            "recording": entry.recording,
        }
        yield from [row | result_row(result) | row for result in entry.results.values()] or [row]


def _identity(record: AnyRecord, point: Point) -> Row:
    settings = {name: getattr(point.request, name) for name in _SETTINGS}
    return {"campaign": record.campaign.plan.name, "point": point.index} | point.values | settings
