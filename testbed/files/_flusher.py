"""Sending a growing file to the disk as it grows."""

import os
import threading
import time
from pathlib import Path

_INTERVAL_S = 1.0


class Flusher:
    """Syncs a file about once a second, on a thread of its own, so that its writer never waits.

    Left to itself, the system holds gigabytes in memory. A power cut loses them, and writing them
    all at once stalls everything else on the disk, and the end of the recording too.

    >>> from pathlib import Path
    >>> from testbed import files
    >>> with open("samples.cf32", "wb", buffering=0) as file:
    ...     flusher = files.Flusher(Path("samples.cf32"))
    ...     _ = file.write(bytes(8000))
    ...     flusher.grew()  # after each write
    ...     flusher.wait()  # before closing
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self._due = time.monotonic() + _INTERVAL_S
        self._thread: threading.Thread | None = None
        self._error: OSError | None = None

    def grew(self) -> None:
        """Call after each write."""
        if time.monotonic() >= self._due and not (self._thread and self._thread.is_alive()):
            self._due = time.monotonic() + _INTERVAL_S
            self._thread = threading.Thread(target=self._sync, name="flush", daemon=True)
            self._thread.start()

    def wait(self) -> None:
        """Wait for the sync under way. Raises any one's error, which the system tells only once."""
        if self._thread is not None:
            self._thread.join()
        error, self._error = self._error, None
        if error is not None:
            raise error

    def _sync(self) -> None:
        try:
            with self._path.open("r+b", buffering=0) as file:
                os.fsync(file.fileno())
        except OSError as error:
            self._error = error
