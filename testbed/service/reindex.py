"""Rebuilding the index from the recordings. Nothing is deleted, and no recording is changed."""

import re
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import sqlalchemy as sa

from testbed.errors import InputError, TestbedError
from testbed.protocol.api import CaptureRequest, State
from testbed.recordings import read_metadata
from testbed.service.analyses import store as analysis_store
from testbed.service.http import uploads
from testbed.service.ingest import provenance
from testbed.service.ingest.intake import summary
from testbed.service.ingest.provenance import CaptureContext, Upload
from testbed.service.storage import queries, tables
from testbed.service.storage.database import (
    DamagedDatabaseError,
    Database,
    check_integrity,
    check_version,
)
from testbed.service.storage.folder import DataFolder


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


def reindex(data: Path) -> Reindexed:
    """Add every capture in the folder `data` that its index lacks. No service may be using it."""
    folder, report = DataFolder(data), Reindexed()
    if not folder.root.is_dir():
        raise InputError(f"{data}: no such folder. Name the service's data folder with --data")
    try:
        check_version(folder.database)
        damaged = False
    except DamagedDatabaseError:
        damaged = True
    folder.lock()
    try:
        if damaged or not check_integrity(folder.database):
            report.set_aside = _set_aside(folder)
        database = Database(folder)
        try:
            _fill(folder, database, report)
        finally:
            database.close()
    finally:
        folder.unlock()
    return report


def _set_aside(folder: DataFolder) -> str:
    name = f"damaged-{queries.now():%Y%m%d-%H%M%S}.sqlite"
    for suffix in ("", "-wal", "-shm"):
        if (path := folder.database.with_name(folder.database.name + suffix)).exists():
            path.rename(folder.root / (name + suffix))
    return name


def _fill(folder: DataFolder, database: Database, report: Reindexed) -> None:
    known = set(database.call(lambda db: db.scalars(sa.select(tables.captures.c.id)).all()))
    fresh = [home for home in folder.capture_folders() if home.name not in known]
    report.known = len(known)
    for home in sorted(fresh, key=_created_at):
        try:
            state = database.call(partial(_index, folder, home))
        except (TestbedError, OSError, ValueError, sa.exc.IntegrityError) as error:
            report.skipped[home.name] = folder.shorten(str(error))
        else:
            report.added.append(home.name)
            report.to_analyse += [home.name] if state == "running" else []
    paths = database.call(lambda db: db.scalars(sa.select(tables.recordings.c.path)).all())
    report.missing = [path for path in paths if not (folder.root / path).is_file()]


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
    if (described := home / provenance.UPLOAD_FILE).exists():
        uploads.index(db, capture_id, Upload.model_validate_json(described.read_bytes()))
    else:
        state, error = _index_recordings(folder, home, db)
    _index_analyses(home, db)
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
        idempotency_key=context.key_hash,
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
    for path in sorted(home.glob(analysis_store.PATTERN)):
        try:
            found = analysis_store.load(path)
        except InputError:
            continue  # the recording is the record: its analysis can be made again
        analysis = found.analysis
        values = analysis.model_dump(include={"state", "created_at", "finished_at"})
        values["result"] = analysis.result and analysis.result.model_dump(mode="json")
        if found.requested and analysis.receiver in places:
            queries.update_analysis(db, places.pop(analysis.receiver), **values)
        else:
            queries.add_analysis(db, home.name, analysis.receiver, **values)
