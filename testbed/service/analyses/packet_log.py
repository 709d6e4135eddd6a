"""An analysis's packet rows on their way to the database."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor

from testbed.protocol.results import PacketRows

LogRows = Callable[[int, PacketRows], None]
"""Given the number of rows logged before, and the next ones."""

_MOST_WAITING = 100_000


class RowLog:
    """Logs on a thread of its own: a commit waits for the disk, which the receiver must not."""

    def __init__(self, log_rows: LogRows) -> None:
        self.logged = 0
        self.unlogged = PacketRows()
        self._log_rows = log_rows
        self._thread = ThreadPoolExecutor(1, "rows")
        self._commit: Future[None] | None = None

    def send(self) -> None:
        """Start to log what has gathered, unless the last commit is still under way."""
        if self._commit and not self._commit.done() and len(self.unlogged) < _MOST_WAITING:
            return
        self._wait()
        if len(self.unlogged):
            self._commit = self._thread.submit(self._log_rows, self.logged, self.unlogged)
            self.logged, self.unlogged = self.logged + len(self.unlogged), PacketRows()

    def close(self) -> None:
        """Wait until `logged` rows are in the database."""
        self._thread.shutdown()
        self._wait()

    def _wait(self) -> None:
        commit, self._commit = self._commit, None
        if commit is not None:
            commit.result()
