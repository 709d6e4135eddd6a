"""Writing to the disk on another thread than the radio's."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor

BACKLOG_BYTES = 128 << 20
"""Three seconds at 5 MS/s. A radio's own buffers hold a fraction of one."""


class DiskWriter:
    """Does writes in order. After one has failed it does no more, which would leave a hole."""

    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1, "spool")
        self._waiting: deque[tuple[Future[None], int]] = deque()
        self._bytes = 0
        self._error: Exception | None = None

    def add(self, write: Callable[[], None], size_bytes: int) -> None:
        """Queue a write, waiting only if the backlog is full. Raises an earlier one's error."""
        self._waiting.append((self._thread.submit(self._attempt, write), size_bytes))
        self._bytes += size_bytes
        while self._waiting and (self._waiting[0][0].done() or self._bytes > BACKLOG_BYTES):
            self._wait_for_one()
        self._check()

    def wait(self) -> None:
        """Wait for all that is queued. If a write has ever failed, raise its error."""
        while self._waiting:
            self._wait_for_one()
        self._check()

    def close(self) -> None:
        self._thread.shutdown()

    def _wait_for_one(self) -> None:
        written, size_bytes = self._waiting.popleft()
        self._bytes -= size_bytes
        written.result()

    def _check(self) -> None:
        if self._error is not None:
            raise self._error

    def _attempt(self, write: Callable[[], None]) -> None:
        if self._error is None:
            try:
                write()
            except Exception as error:
                self._error = error
