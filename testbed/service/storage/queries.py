"""What the service reads from and writes to its database."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from typing import Any

import sqlalchemy as sa
from sqlalchemy.dialects import sqlite

from testbed.protocol.api import (
    Analysis,
    Capture,
    CaptureRequest,
    Interruption,
    PacketPage,
    Page,
    RecordingInfo,
    State,
)
from testbed.protocol.results import PacketRows
from testbed.service.errors import ConflictError, NotFoundError
from testbed.service.storage.tables import analyses, captures, packets, recordings, tags

_PACKET_COLUMNS = [column.name for column in packets.columns][2:]
_UNFINISHED = ("queued", "running")
_analysis_unfinished = analyses.c.state.in_(_UNFINISHED)

# Every capture runs these, and to build one costs more than to run it.
_ids: sa.BindParameter[list[str]] = sa.bindparam("ids", expanding=True)
_analyses_of = analyses.select().where(analyses.c.capture_id.in_(_ids)).order_by(analyses.c.id)
_recordings_of = recordings.select().where(recordings.c.capture_id.in_(_ids))
_tags_of = tags.select().where(tags.c.capture_id.in_(_ids)).order_by(tags.c.tag)
_key: sa.BindParameter[Any] = sa.bindparam("key")
_capture_by_id = captures.select().where(captures.c.id == _key)
_capture_by_key = captures.select().where(captures.c.idempotency_key == _key)
_requested = analyses.c.capture_id == _key, analyses.c.requested
_requested_of = analyses.select().where(*_requested).order_by(analyses.c.id)
_add_capture, _add_analysis = captures.insert(), analyses.insert().returning(analyses)
_put_recording = recordings.insert().prefix_with("OR REPLACE")
_update_capture = captures.update().where(captures.c.id == _key)
_update_analysis = analyses.update().where(analyses.c.id == _key)
_update_unfinished = analyses.update().where(*_requested, _analysis_unfinished)
_drop_packets = packets.delete().where(packets.c.analysis_id == _key)
_add_packets = str(packets.insert().compile(dialect=sqlite.dialect()))


def now() -> datetime:
    return datetime.now(UTC)


# Captures.


def capture_row(db: sa.Connection, capture_id: str) -> sa.Row[Any]:
    row = db.execute(_capture_by_id, {"key": capture_id}).first()
    if row is None:
        raise NotFoundError(f"there is no capture {capture_id[:60]!r}")
    return row


def capture(db: sa.Connection, capture_id: str) -> Capture:
    return assemble(db, [capture_row(db, capture_id)])[0]


def add_capture(db: sa.Connection, request: CaptureRequest, **values: Any) -> None:
    """Index a capture, with a queued analysis for each receiver that it asks for."""
    defaults = {"state": "queued", "origin": "radios", "attempt": 0, "created_at": now()}
    described = {"label": request.label, "request": request.model_dump(mode="json")}
    db.execute(_add_capture, defaults | described | {"seed": request.seed} | values)
    for receiver in request.receivers:
        add_analysis(db, values["id"], receiver, requested=True, cancel_tones=request.cancel_tones)


def end_capture(
    db: sa.Connection, capture_id: str, state: State, error: str | None, moment: datetime | None
) -> None:
    update_capture(db, capture_id, state=state, error=error, finished_at=moment)
    db.execute(_update_unfinished, {"key": capture_id, "state": "cancelled", "finished_at": moment})


def capture_with_key(db: sa.Connection, key: str, fingerprint: str) -> Capture | None:
    """The capture that this idempotency key has already launched, if any."""
    row = db.execute(_capture_by_key, {"key": key}).first()
    if row is not None and row.fingerprint not in (None, fingerprint):
        raise ConflictError(
            f"this idempotency key launched capture {row.id} with another request: use a new key"
        )
    return None if row is None else assemble(db, [row])[0]


def capture_page(
    db: sa.Connection,
    limit: int,
    before: int | None,
    state: State | None,
    campaign_id: str | None,
    tag: str | None = None,
    search: str | None = None,
) -> Page[Capture]:
    """Pages count down from a capture's number, so that new captures do not shift them."""
    wanted = {"state": state, "campaign_id": campaign_id}
    filters = [captures.c[name] == value for name, value in wanted.items() if value is not None]
    if tag is not None:
        filters.append(captures.c.id.in_(sa.select(tags.c.capture_id).where(tags.c.tag == tag)))
    if search:
        found = (captures.c[name].icontains(search, autoescape=True) for name in ("label", "id"))
        filters.append(sa.or_(*found))
    total = count(db, captures, *filters)
    if before is not None:
        filters.append(captures.c.number < before)
    query = captures.select().where(*filters).order_by(captures.c.number.desc())
    rows = db.execute(query.limit(limit + 1)).all()
    cursor = str(rows[limit - 1].number) if len(rows) > limit else None
    return Page[Capture](items=assemble(db, rows[:limit]), total=total, next=cursor)


def unfinished_captures(db: sa.Connection) -> Sequence[sa.Row[Any]]:
    query = captures.select().where(captures.c.state.in_(_UNFINISHED))
    return db.execute(query.order_by(captures.c.number)).all()


def update_capture(db: sa.Connection, capture_id: str, **values: Any) -> None:
    db.execute(_update_capture, values | {"key": capture_id})


def drop_capture(db: sa.Connection, capture_id: str) -> None:
    """Remove a capture from the index, with everything that belongs to it."""
    its_analyses = sa.select(analyses.c.id).where(analyses.c.capture_id == capture_id)
    db.execute(packets.delete().where(packets.c.analysis_id.in_(its_analyses)))
    for table in (analyses, recordings, tags):
        db.execute(table.delete().where(table.c.capture_id == capture_id))
    db.execute(captures.delete().where(captures.c.id == capture_id))


def count(db: sa.Connection, table: sa.Table, *filters: sa.ColumnElement[bool]) -> int:
    return db.execute(sa.select(sa.func.count()).select_from(table).where(*filters)).scalar_one()


def assemble(db: sa.Connection, rows: Sequence[sa.Row[Any]]) -> list[Capture]:
    ids = {"ids": [row.id for row in rows]}
    analysed: dict[str, list[sa.Row[Any]]] = defaultdict(list)
    for row in db.execute(_analyses_of, ids):
        analysed[row.capture_id].append(row)
    recorded: dict[str, dict[int, RecordingInfo]] = defaultdict(dict)
    for row in db.execute(_recordings_of, ids):
        if row.samples:
            recorded[row.capture_id][row.attempt] = RecordingInfo(**row._mapping)
    tagged: dict[str, list[str]] = defaultdict(list)
    for row in db.execute(_tags_of, ids):
        tagged[row.capture_id].append(row.tag)
    return [_capture(row, recorded[row.id], analysed[row.id], tagged[row.id]) for row in rows]


def _capture(
    row: sa.Row[Any],
    recorded: dict[int, RecordingInfo],
    analysed: list[sa.Row[Any]],
    tagged: list[str],
) -> Capture:
    current = None if row.state == "queued" else recorded.pop(row.attempt, None)
    made = [Analysis(**analysis._mapping) for analysis in analysed]
    first = next((a.result for a, kept in zip(made, analysed, strict=True) if kept.requested), None)
    return Capture(
        **row._mapping,
        tags=tagged,
        recording=current,
        interruptions=[Interruption(attempt=n, recording=r) for n, r in sorted(recorded.items())],
        result=first if row.state == "done" else None,
        analyses=made,
    )


# Tags.


def tags_of(db: sa.Connection, capture_id: str) -> list[str]:
    return [row.tag for row in db.execute(_tags_of, {"ids": [capture_id]})]


def set_tags(db: sa.Connection, capture_id: str, given: Iterable[str]) -> None:
    db.execute(tags.delete().where(tags.c.capture_id == capture_id))
    if rows := [{"capture_id": capture_id, "tag": tag} for tag in set(given)]:
        db.execute(tags.insert(), rows)


# Recordings.


def recording(db: sa.Connection, capture_id: str, attempt: int) -> RecordingInfo | None:
    match = recordings.c.capture_id == capture_id, recordings.c.attempt == attempt
    row = db.execute(recordings.select().where(*match)).first()
    return None if row is None else RecordingInfo(**row._mapping)


def put_recording(db: sa.Connection, capture_id: str, attempt: int, info: RecordingInfo) -> None:
    values = {"capture_id": capture_id, "attempt": attempt, **info.model_dump()}
    db.execute(_put_recording, values)


# Analyses.


def add_analysis(db: sa.Connection, capture_id: str, receiver: str, **values: Any) -> Analysis:
    defaults = {"state": "queued", "requested": False, "created_at": now()}
    values = defaults | values | {"capture_id": capture_id, "receiver": receiver}
    return Analysis(**db.execute(_add_analysis, values).one()._mapping)


def analysis(db: sa.Connection, analysis_id: int) -> Analysis:
    found = find_analyses(db, analyses.c.id == analysis_id)
    if not found:
        raise NotFoundError(f"there is no analysis {analysis_id}")
    return found[0]


def find_analyses(db: sa.Connection, *filters: sa.ColumnElement[bool]) -> list[Analysis]:
    rows = db.execute(analyses.select().where(*filters).order_by(analyses.c.id))
    return [Analysis(**row._mapping) for row in rows]


def requested_analyses(db: sa.Connection, capture_id: str) -> list[Analysis]:
    return [Analysis(**row._mapping) for row in db.execute(_requested_of, {"key": capture_id})]


def unfinished_replays(db: sa.Connection) -> list[Analysis]:
    return find_analyses(db, _analysis_unfinished, ~analyses.c.requested)


def update_analysis(db: sa.Connection, analysis_id: int, **values: Any) -> None:
    db.execute(_update_analysis, values | {"key": analysis_id})


def reset_analysis(db: sa.Connection, analysis_id: int, **values: Any) -> None:
    """Drop the rows of a pass that was cut short, so that no packet is logged twice."""
    db.execute(_drop_packets, {"key": analysis_id})
    update_analysis(db, analysis_id, **values)


# Packets.


def add_packets(db: sa.Connection, analysis_id: int, position: int, rows: PacketRows) -> None:
    """Log `rows`, of which the first is number `position` of its analysis."""
    columns = [getattr(rows, name) for name in _PACKET_COLUMNS]
    values = [(analysis_id, n, *row) for n, row in enumerate(zip(*columns, strict=True), position)]
    if values:
        # Thousands of rows arrive each second, and plain tuples cost a fifth of dictionaries.
        db.exec_driver_sql(_add_packets, values)


def packet_page(db: sa.Connection, analysis_id: int, offset: int, limit: int) -> PacketPage:
    mine = packets.c.analysis_id == analysis_id
    last = db.execute(sa.select(sa.func.max(packets.c.position)).where(mine)).scalar()
    query = packets.select().where(mine, packets.c.position >= offset)
    found = db.execute(query.order_by(packets.c.position).limit(limit)).mappings().all()
    rows = PacketRows(**{name: [row[name] for row in found] for name in _PACKET_COLUMNS})
    total = 0 if last is None else last + 1
    return PacketPage(analysis_id=analysis_id, offset=offset, total=total, rows=rows)
