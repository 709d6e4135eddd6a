"""The data folder: its lock, its tokens, its free space and a folder for each capture."""

import contextlib
import os
import re
import secrets
import shutil
from datetime import UTC, datetime
from pathlib import Path

from filelock import FileLock, Timeout

from testbed.errors import InputError, TestbedError
from testbed.files import read_text, write_atomic
from testbed.service.errors import LowDiskError

ID_PATTERN = r"\d{8}-\d{6}-[0-9a-f]{8}"
_RESERVE_BYTES = 4 << 20


def new_capture_id() -> str:
    """An id that sorts by time, in UTC."""
    return f"{datetime.now(UTC):%Y%m%d-%H%M%S}-{secrets.token_hex(4)}"


def is_in_place(path: Path, known: os.stat_result) -> bool:
    """Whether `path` still leads to the file that was opened there, which stays writable if not."""
    try:
        return os.path.samestat(path.stat(), known)
    except (FileNotFoundError, NotADirectoryError):
        return False


class DataFolder:
    """Everything that one service keeps."""

    def __init__(self, root: Path) -> None:
        self.root = root.expanduser().resolve()
        self.database = self.root / "testbed.sqlite"
        self.address = self.root / "service.json"
        self.incoming = self.root / ".incoming"
        self.trash = self.root / ".deleted"
        self.reports = self.root / ".reports"
        self._reserve = self.root / ".reserve"
        self._lock = FileLock(self.root / ".lock", thread_local=False)

    def lock(self) -> None:
        """Claim the folder. The operating system ends the claim when the process ends."""
        try:
            self.root.mkdir(parents=True, exist_ok=True)
            self._lock.acquire(timeout=0)
        except Timeout:
            raise TestbedError(
                f"another service is already using the data folder {self.root}: "
                "stop it, or choose another folder with --data"
            ) from None
        except OSError as error:
            raise InputError(f"cannot use {self.root} as the data folder: {error}") from None

    def unlock(self) -> None:
        self._lock.release()

    def token(self, name: str) -> tuple[str, bool]:
        """The token kept in file `name`, and whether it had to be made."""
        path = self.root / name
        if path.exists() and (kept := read_text(path).strip()):
            return kept, False
        token = secrets.token_hex(24)
        write_atomic(path, token + "\n", mode=0o600)
        return token, True

    def of(self, capture_id: str) -> Path:
        """One capture's folder."""
        if not re.fullmatch(ID_PATTERN, capture_id, re.ASCII):
            raise InputError(f"{capture_id[:60]!r} is not a capture's id")
        return self.root / capture_id

    def capture_folders(self) -> list[Path]:
        """Every capture's folder, oldest first."""
        return [self.root / name for name in sorted(self.capture_ids())]

    def capture_ids(self) -> set[str]:
        """The captures that have a folder."""
        with os.scandir(self.root) as entries:
            return {e.name for e in entries if re.fullmatch(ID_PATTERN, e.name) and e.is_dir()}

    def relative(self, path: Path) -> str:
        return path.relative_to(self.root).as_posix()

    def shorten(self, message: str) -> str:
        """A message for a client, with its paths made relative to this folder."""
        return message.replace(f"{self.root}{os.sep}", "")

    def free_bytes(self) -> int:
        """None are free in a folder that is gone."""
        try:
            return shutil.disk_usage(self.root).free
        except OSError:
            return 0

    def require_space(self, needed_bytes: int, floor_bytes: int) -> None:
        """Raise `LowDiskError` unless `floor_bytes` would stay free."""
        free = self.free_bytes()
        if free - needed_bytes < floor_bytes:
            raise LowDiskError(
                f"low disk space: the data folder has {free / 1e6:.0f} MB free, but this needs "
                f"{needed_bytes / 1e6:.0f} MB and {floor_bytes / 1e6:.0f} MB must stay free. "
                "Nothing was deleted: delete some captures or move them away, or free other space"
            )

    def hold_reserve(self) -> None:
        """Set a little space aside, so that a full disk can still be written down as the cause."""
        with contextlib.suppress(OSError):
            if not self._reserve.exists() and self.free_bytes() > 4 * _RESERVE_BYTES:
                # Zeros would take no room on a file system that compresses.
                self._reserve.write_bytes(secrets.token_bytes(_RESERVE_BYTES))

    def spend_reserve(self) -> None:
        with contextlib.suppress(OSError):
            self._reserve.unlink()
