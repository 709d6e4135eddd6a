"""A campaign's figures as rows: one for each point and receiver, and one for each capture."""

import statistics
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from testbed.campaigns.intervals import mean_interval
from testbed.campaigns.progress import ber_of, tally_of
from testbed.campaigns.tables import Row, result_row
from testbed.phy.receivers import registry
from testbed.protocol.campaigns import Entry, Point, Record
from testbed.protocol.results import Result

PARTS = ("h", "g", "phase", "combined")
_PACKETS = ("packets_sent", "packets_found", "packets_missed", "packets_cut")
_SETTINGS = ("source_gain_db", "relay_gain_db", "frequency_hz", "offset_hz", "sample_rate_hz")
_MEASURED = ("snr_db", "first_hop_snr_db", "second_hop_snr_db", "phase_noise")


def counted(record: Record) -> dict[int, list[Entry]]:
    """The captures that count, by point."""
    by_point = defaultdict(list)
    for entry in record.entries:
        if entry.outcome == "counted":
            by_point[entry.point].append(entry)
    return by_point


def receivers_of(record: Record) -> list[str]:
    """The plan's receivers, and any other that has replayed every counted capture.

    One that has seen only some would not be compared on the same captures, and one that was edited
    part-way is not one receiver.
    """
    results = [set(entry.results) for entry in record.entries if entry.outcome == "counted"]
    complete = set.intersection(*results) if results else set()
    edited = {name for name in complete - set(registry.built_in()) if len(hashes(record, name)) > 1}
    planned = record.campaign.plan.receivers
    return [*planned, *sorted(complete - set(planned) - edited)]


def hashes(record: Record, receiver: str) -> list[str]:
    """Every version of one receiver's source that has a result in the campaign."""
    results = (entry.results.get(receiver) for entry in record.entries)
    return sorted({result.receiver_hash for result in results if result and result.receiver_hash})


def point_rows(record: Record, twins: Mapping[tuple[int, str], Sequence[Result]]) -> list[Row]:
    """Each point under each receiver, with its twin."""
    by_point, receivers = counted(record), receivers_of(record)
    versions = {name: hashes(record, name) for name in receivers}
    spoilt = Counter(entry.point for entry in record.entries if entry.outcome == "spoilt")
    rows = []
    for point in record.campaign.points:
        entries = by_point[point.index]
        # The link is the same whoever receives it, so all receivers share the first's measure.
        measured = [entry.results[receivers[0]].measured for entry in entries]
        link = {
            f"measured_{name}": _mean(getattr(each, name) for each in measured)
            for name in _MEASURED
        }
        for receiver in receivers:
            results = [entry.results[receiver] for entry in entries]
            twin = _pooled(twins.get((point.index, receiver), ()))
            flags = Counter(flag for result in results for flag in result.flags)
            references = sorted({r.mse_reference for r in results if r.mse_reference})
            rows.append(
                _identity(record, point)
                | {"receiver": receiver, "receiver_hash": " ".join(versions[receiver])}
                | {"captures": len(entries), "spoilt": spoilt[point.index]}
                | {"ended": point.ended, **link, **_pooled(results)}
                | {"mse_reference": " and ".join(references) or None}
                | {"simulated": record.campaign.simulated or any(r.simulated for r in results)}
                | {"flags": ", ".join(f"{flag} in {n}" for flag, n in sorted(flags.items()))}
                | {f"twin_{name}": value for name, value in twin.items() if "hcrlb" not in name}
            )
    return rows


def capture_rows(record: Record) -> list[Row]:
    """Each capture under each receiver. One that does not count has a single row, of reasons."""
    rows = []
    for entry in record.entries:
        row = _identity(record, record.campaign.points[entry.point]) | {
            "capture_id": entry.capture_id,
            "started_at": entry.started_at and entry.started_at.isoformat(),
            "outcome": entry.outcome,
            "reason": entry.reason,
            "recording": entry.recording,
        }
        rows += [row | result_row(result) | row for result in entry.results.values()] or [row]
    return rows


def _identity(record: Record, point: Point) -> Row:
    settings = {name: getattr(point.request, name) for name in _SETTINGS}
    return {"campaign": record.campaign.plan.name, "point": point.index} | point.values | settings


def _pooled(results: Sequence[Result]) -> Row:
    row: Row = {name: sum(getattr(result, name) for result in results) for name in _PACKETS}
    ber = ber_of([tally_of(result) for result in results])
    row |= ber.model_dump(include={"bits", "bit_errors", "ber", "ber_low", "ber_high"})
    trials = row["packets_found"] + row["packets_missed"]
    wrong = (ber.ber or 0.0) * row["packets_found"] + row["packets_missed"] / 2
    row["ber_with_missed"] = wrong / trials if trials else None
    for part in PARTS:
        row |= _errors(results, part)
    return row


def _errors(results: Sequence[Result], part: str) -> Row:
    """Each capture weighs the same: its channel is one draw, however many packets met it."""
    scored = [result for result in results if getattr(result.mse, part) is not None]
    mse = mean_interval([getattr(result.mse, part) for result in scored])
    ratios_db = [getattr(result.mse_over_hcrlb_db, part) for result in scored]
    ratio = _mean(None if db is None else 10 ** (db / 10) for db in ratios_db)
    limits = {"": mse.value, "_low": mse.low, "_high": mse.high}
    return {f"mse_{part}{end}": None if np.isnan(v) else v for end, v in limits.items()} | {
        f"hcrlb_{part}": _mean(getattr(result.hcrlb, part) for result in scored),
        f"mse_over_hcrlb_db_{part}": float(10 * np.log10(ratio)) if ratio else None,
    }


def _mean(values: Iterable[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return statistics.fmean(known) if known else None
