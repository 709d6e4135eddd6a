"""Deleting a capture, so that a crash at any moment leaves all of it or none.

Its folder is first renamed into the trash, which is the decision. What a crash then leaves undone
is finished at the next start, before anything could take the capture for one that was moved away.
"""

import shutil
from functools import partial

from testbed.service.errors import LowDiskError
from testbed.service.storage import queries
from testbed.service.storage.database import Database
from testbed.service.storage.folder import DataFolder


def delete(folder: DataFolder, database: Database, capture_id: str) -> None:
    """Remove its files and its rows. Not for the event loop, and one at a time."""
    home, trashed = folder.of(capture_id), folder.trash / capture_id
    try:
        if held := home.exists():
            folder.trash.mkdir(exist_ok=True)
            home.rename(trashed)
    except OSError as error:
        folder.spend_reserve()  # deleting is how a full disk is mended, so the next try must work
        raise LowDiskError(f"capture {capture_id} cannot be deleted: {error.strerror}") from None
    try:
        database.call(partial(queries.drop_capture, capture_id=capture_id))
    except LowDiskError:
        folder.spend_reserve()
        if held:
            trashed.rename(home)
        raise
    shutil.rmtree(folder.trash, ignore_errors=True)


def finish(folder: DataFolder, database: Database) -> None:
    """Complete the deletions that a crash cut short."""
    for trashed in folder.trash.glob("*"):
        if not (folder.root / trashed.name).exists():
            database.call(partial(queries.drop_capture, capture_id=trashed.name))
    shutil.rmtree(folder.trash, ignore_errors=True)
