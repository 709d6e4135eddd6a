"""How long work will still take, from its pace so far."""

import time
from collections.abc import Callable

LONG_S = 60.0
"""Work that will take longer says so unasked."""
_WATCH_S = 1.0


class Pace:
    """The clock starts at the first progress, since loading comes before that."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._first: tuple[float, int] | None = None
        self._seconds_each: float | None = None
        self._done = 0

    def advance(self, done: int) -> None:
        """Note how much has been done in all."""
        now, self._done = self._clock(), done
        since, before = self._first = self._first or (now, done)
        if done > before and now - since >= _WATCH_S:
            self._seconds_each = (now - since) / (done - before)

    def left_s(self, total: int) -> float:
        """0 until the pace is known."""
        return max(total - self._done, 0) * (self._seconds_each or 0.0)


def roughly(seconds: float) -> str:
    """Such as "about 3 minutes"."""
    if seconds < 90:
        return f"about {max(seconds, 1):.0f} s"
    if seconds < 5400:
        return f"about {seconds / 60:.0f} minutes"
    return f"about {seconds / 3600:.1f} hours"
