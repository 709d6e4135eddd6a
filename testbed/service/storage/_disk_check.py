"""Whether the disk under the service can take a capture."""

import asyncio
import logging
import os

from testbed import files
from testbed.service.errors import LowDiskError
from testbed.service.storage.database import Database
from testbed.service.storage.folder import DataFolder, is_in_place
from testbed.service.waiting import Tasks

log = logging.getLogger(__name__)

_RETRY_S = 1.0


class DiskCheck:
    """A disk that has refused a write is tried every second, until it takes one."""

    def __init__(self, folder: DataFolder, db: Database, floor_bytes: int) -> None:
        self._folder, self._db, self._floor_bytes = folder, db, floor_bytes
        self._opened = {
            "the data folder": (folder.root, folder.root.stat()),
            "the database": (folder.database, folder.database.stat()),
        }
        self._refusal: str | None = None
        self._tasks = Tasks()
        self._tasks.start(self._keep_trying())

    def problem(self, needed_bytes: int = 0) -> str | None:
        """Why nothing can be recorded now. It names no path, since health needs no token."""
        try:
            for name, (path, known) in self._opened.items():
                if not is_in_place(path, known):
                    return f"{name} was moved or deleted: put it back, or restart the service"
            self._folder.require_space(needed_bytes, self._floor_bytes)
        except OSError as error:
            return f"the data folder cannot be read: {error.strerror}"
        except LowDiskError as error:
            return str(error)
        if not os.access(self._folder.root, os.W_OK):
            return "the data folder is read-only: make it writable"
        return self._db.trouble or self._refusal

    def require(self, needed_bytes: int = 0) -> None:
        """Raise `LowDiskError` if there is a `problem`."""
        if problem := self.problem(needed_bytes):
            raise LowDiskError(problem)

    async def test(self) -> None:
        """Write a small file, which tells a failing disk from trouble with one recording."""
        before, self._refusal = self._refusal, await asyncio.to_thread(self._write)
        if self._refusal != before:
            log.warning("%s", self._refusal or "the data folder can be written again")

    async def retry(self) -> None:
        """Try again whatever has failed, if anything has."""
        if self._refusal:
            await self.test()
        if self._db.trouble:
            await self._db.retry()

    async def close(self) -> None:
        await self._tasks.cancel()

    def _write(self) -> str | None:
        path = self._folder.root / ".probe"
        try:
            files.write_atomic(path, bytes(4096))
            path.unlink(missing_ok=True)
        except OSError as error:
            return (
                f"the data folder cannot be written ({error.strerror}): "
                "free some disk space, or check the disk"
            )
        return None

    async def _keep_trying(self) -> None:
        while True:
            await asyncio.sleep(_RETRY_S)
            await self.retry()
