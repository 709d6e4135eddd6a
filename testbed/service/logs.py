"""Log lines that carry the id of the capture that they concern."""

import logging
import time
from contextvars import ContextVar

capture_id: ContextVar[str | None] = ContextVar("capture_id", default=None)
"""Set at the top of a capture's task. Its subtasks and `asyncio.to_thread` calls inherit it."""


class Formatter(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        about = getattr(record, "capture_id", None) or capture_id.get()
        # Messages quote agents and users, who must not be able to start a line of their own.
        text = "".join(c if c.isprintable() else " " for c in record.getMessage())
        when = time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime(record.created))
        tag = f" capture={about}" if about else ""
        return f"{when}.{int(record.msecs):03d}Z {record.levelname}{tag} {text}"


def log_to_stderr(level: int = logging.INFO) -> None:
    """Show the service's log, and its libraries' warnings."""
    handler = logging.StreamHandler()
    handler.setFormatter(Formatter())
    logging.basicConfig(level=logging.WARNING, handlers=[handler])
    logging.getLogger("testbed").setLevel(level)
