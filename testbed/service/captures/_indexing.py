"""Bringing the index up to date with the data folder, which is the record."""

import logging
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import sqlalchemy as sa

from testbed.errors import InputError, TestbedError
from testbed.protocol.api import CaptureRequest, State
from testbed.recordings import read_metadata
from testbed.service.analyses import store as analysis_store
from testbed.service.captures import _deleting, _tags
from testbed.service.ingest import provenance
from testbed.service.ingest.intake import summary
from testbed.service.ingest.provenance import CaptureContext, Upload
from testbed.service.storage import queries, tables
from testbed.service.storage.database import Database
from testbed.service.storage.folder import DataFolder

log = logging.getLogger(__name__)

_BATCH = 200
"""Captures in one transaction, since each commit waits for the disk."""


@dataclass
class Reindexed:
    """What `reindex` did."""

    added: list[str] = field(default_factory=list)
    known: int = 0
    """Captures that the index had already."""
    to_analyse: list[str] = field(default_factory=list)
    """Added without a result, which the service works out when it next starts."""
    skipped: dict[str, str] = field(default_factory=dict)
    """Folders that could not be indexed, each with the reason."""
    missing: list[str] = field(default_factory=list)
    """Recordings that the index names and the folder lacks. Their results are kept."""
    set_aside: str | None = None
    """The new name of a database that was damaged."""


def catch_up(folder: DataFolder, database: Database, report: Reindexed) -> None:
    """Index the captures that the index lacks, or that have run since it last heard of them.

    It is quick when there are none, and can be interrupted and done again.
    """
    _deleting.finish(folder, database)
    known = set(database.call(lambda db: db.scalars(sa.select(tables.captures.c.id)).all()))
    present = folder.capture_ids()
    homes = [folder.root / name for name in present - known]
    homes = [home for home in homes if not _holds_no_capture(home)]
    # As in a database that was restored from a backup.
    stale = [
        folder.root / row.id
        for row in database.call(queries.unfinished_captures)
        if (folder.root / row.id / provenance.recording_name(row.attempt + 1)).exists()
    ]
    report.known = len(known) - len(stale)
    if not (homes := homes + stale):
        return
    log.info("the index is behind the data folder: reading %d captures", len(homes))

    def add(home: Path, db: sa.Connection) -> None:
        state = _index(folder, home, db)
        report.added.append(home.name)
        report.to_analyse += [home.name] if state == "running" else []

    _each(folder, database, sorted(homes, key=_created_at), add, report)


def compare_all(folder: DataFolder, database: Database, report: Reindexed) -> None:
    """Look into every other folder for newer results and tags, and list what is missing."""

    def refresh(home: Path, db: sa.Connection) -> None:
        _index_analyses(home, db)
        _tags.restore(home, db)

    known = set(database.call(lambda db: db.scalars(sa.select(tables.captures.c.id)).all()))
    names = sorted((known & folder.capture_ids()).difference(report.added, report.skipped))
    _each(folder, database, [folder.root / name for name in names], refresh, report)
    paths = database.call(lambda db: db.scalars(sa.select(tables.recordings.c.path)).all())
    report.missing = [path for path in paths if not (folder.root / path).is_file()]


def index_upload(db: sa.Connection, capture_id: str, record: Upload) -> None:
    queries.add_capture(
        db,
        record.request,
        id=capture_id,
        state="running",
        origin="upload",
        attempt=1,
        created_at=record.created_at,
        started_at=record.created_at,
        idempotency_key=_if_free(db, record.key_hash),
        fingerprint=record.fingerprint,
    )
    queries.put_recording(db, capture_id, 1, record.recording)


def _each(
    folder: DataFolder,
    database: Database,
    homes: Sequence[Path],
    work: Callable[[Path, sa.Connection], None],
    report: Reindexed,
) -> None:
    """A folder that cannot be read costs the others nothing."""

    def batch(first: int, db: sa.Connection) -> None:
        for home in homes[first : first + _BATCH]:
            try:
                with db.begin_nested():
                    work(home, db)
            except (TestbedError, OSError, ValueError) as error:
                report.skipped[home.name] = folder.shorten(str(error))

    for first in range(0, len(homes), _BATCH):
        database.call(partial(batch, first))


def _holds_no_capture(home: Path) -> bool:
    """A capture that never recorded may have left a folder, with its tags or a crash's scraps."""
    try:
        files = (path for path in home.iterdir() if path.name != _tags.FILE)
        return all(path.name.startswith(".") or not path.stat().st_size for path in files)
    except OSError:
        return False


def _if_free(db: sa.Connection, key: str | None) -> str | None:
    """A key that was used again while the index lacked its first capture stays with the second."""
    taken = key and queries.count(db, tables.captures, tables.captures.c.idempotency_key == key)
    return None if taken else key


def _recordings(home: Path) -> list[Path]:
    names = (p for p in home.iterdir() if re.fullmatch(r"capture(-\d+)?\.sigmf-meta", p.name))
    return sorted(names, key=lambda path: (len(path.name), path.name))


def _created_at(home: Path) -> str:
    """An id has the time to the second only, and several captures fit in one."""
    try:
        if (described := home / provenance.UPLOAD_FILE).exists():
            moment = Upload.model_validate_json(described.read_bytes()).created_at
        else:
            moment = CaptureContext(**read_metadata(_recordings(home)[0]).context).created_at
    except (TestbedError, OSError, ValueError, IndexError):
        return home.name[:15]
    return f"{moment:%Y%m%d-%H%M%S%f}"


def _index(folder: DataFolder, home: Path, db: sa.Connection) -> State:
    capture_id = home.name
    state: State = "done"
    error = None
    queries.drop_capture(db, capture_id)
    if (described := home / provenance.UPLOAD_FILE).exists():
        index_upload(db, capture_id, Upload.model_validate_json(described.read_bytes()))
    else:
        state, error = _index_recordings(folder, home, db)
    _index_analyses(home, db)
    _tags.restore(home, db)
    requested = queries.requested_analyses(db, capture_id)
    if state == "running" or (state == "done" and any(a.state != "done" for a in requested)):
        return "running"
    finished_at = max((a.finished_at for a in requested if a.finished_at), default=None)
    queries.end_capture(db, capture_id, state, error, finished_at)
    return state


def _index_recordings(
    folder: DataFolder, home: Path, db: sa.Connection
) -> tuple[State, str | None]:
    attempts = [(path, read_metadata(path)) for path in _recordings(home)]
    if not attempts:
        raise InputError("it holds no recording")
    last = attempts[-1][1]
    if last.capture_id != home.name:
        raise InputError(
            f"its recording is of capture {last.capture_id}: give the folder that name"
        )
    context = CaptureContext.model_validate(last.context)
    queries.add_capture(
        db,
        CaptureRequest.model_validate(last.request),
        id=home.name,
        state="running",
        attempt=context.attempt,
        campaign_id=context.campaign_id,
        idempotency_key=_if_free(db, context.key_hash),
        fingerprint=context.fingerprint,
        settings=context.settings,
        created_at=context.created_at,
        started_at=last.started_at,
    )
    for path, metadata in attempts:
        if metadata.status != "recording":
            attempt = CaptureContext.model_validate(metadata.context).attempt
            queries.put_recording(db, home.name, attempt, summary(folder, path, metadata))
    if last.status == "recording":
        return "running", None
    if context.cancelled:
        return "cancelled", last.partial_reason
    if context.late or last.status == "partial":
        return "failed", last.partial_reason or "its upload was completed after it had failed"
    return "done", None


def _index_analyses(home: Path, db: sa.Connection) -> None:
    places = {a.receiver: a.id for a in queries.requested_analyses(db, home.name)}
    held = queries.find_analyses(db, tables.analyses.c.capture_id == home.name)
    indexed = {(analysis.receiver, analysis.created_at) for analysis in held}
    for path in sorted(home.glob(analysis_store.PATTERN)):
        try:
            found = analysis_store.load(path)
        except InputError:
            continue  # the recording is the record: its analysis can be made again
        analysis = found.analysis
        if (analysis.receiver, analysis.created_at) in indexed:
            continue
        values = analysis.model_dump(include={"state", "created_at", "finished_at", "cancel_tones"})
        values["result"] = analysis.result and analysis.result.model_dump(mode="json")
        if found.requested and analysis.receiver in places:
            queries.update_analysis(db, places.pop(analysis.receiver), **values)
        else:
            queries.add_analysis(db, home.name, analysis.receiver, **values)
