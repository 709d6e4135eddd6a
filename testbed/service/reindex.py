"""Rebuilding the index from the recordings. No recording is changed."""

from contextlib import closing
from pathlib import Path

from testbed.errors import InputError
from testbed.service.captures._indexing import Reindexed, catch_up, compare_all
from testbed.service.storage import queries
from testbed.service.storage.database import (
    DamagedDatabaseError,
    Database,
    check_integrity,
    check_version,
)
from testbed.service.storage.folder import DataFolder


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
        with closing(Database(folder)) as database:
            catch_up(folder, database, report)
            compare_all(folder, database, report)
    finally:
        folder.unlock()
    return report


def _set_aside(folder: DataFolder) -> str:
    name = f"damaged-{queries.now():%Y%m%d-%H%M%S}.sqlite"
    for suffix in ("", "-wal", "-shm"):
        if (path := folder.database.with_name(folder.database.name + suffix)).exists():
            path.rename(folder.root / (name + suffix))
    return name
