"""Progress on standard error, for work that turns out to be slow."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Protocol, TypeVar

from testbed._pace import Pace, roughly

Item = TypeVar("Item")

_QUIET_S = 2.0
_LINE_EVERY_S = 10.0


class Update(Protocol):
    """Says how far the work is. A `total` of 0 is unknown, and `done` may start again."""

    def __call__(self, done: int, total: int, remark: str = "") -> None: ...


class _Display:
    """It has a thread of its own, so it also moves while the work reports nothing."""

    def __init__(self, title: str) -> None:
        self.ended = threading.Event()
        self._title, self._began = title, time.monotonic()
        self._pace, self._done, self._total, self._remark = Pace(), 0, 0, ""

    def update(self, done: int, total: int, remark: str = "") -> None:
        if done < self._done:
            self._pace = Pace()
        if done:
            self._pace.advance(done)
        self._done, self._total, self._remark = done, total, remark

    def show(self) -> None:
        if self.ended.wait(_QUIET_S):
            return
        if sys.stderr.isatty():
            self._draw()
        while not self.ended.is_set():
            print(self._words(), file=sys.stderr)
            # Ever more seldom, so that a night's work does not fill its log.
            self.ended.wait(max(_LINE_EVERY_S, (time.monotonic() - self._began) / 10))

    def _draw(self) -> None:
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TextColumn

        columns = BarColumn(16), TextColumn("{task.description}", markup=False)
        console = Console(stderr=True)
        with Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
            task = bar.add_task(self._words(), total=None)
            while not self.ended.wait(0.2):
                total = self._total if 0 < self._done < self._total else None
                bar.update(task, description=self._words(), completed=self._done, total=total)

    def _words(self) -> str:
        if not 0 < self._done < self._total:
            words = [f"{time.monotonic() - self._began:.0f} s so far"]
        else:
            words = [f"{self._done / self._total:.0%}"]
            if left_s := self._pace.left_s(self._total):
                words.append(f"{roughly(left_s)} left")
        return f"{self._title}: {', '.join(filter(None, [*words, self._remark]))}"


@contextmanager
def waiting(title: str) -> Iterator[Update]:
    """After two seconds a terminal gets a bar, and a log gets lines. Print results after it."""
    if sys.stderr.isatty():
        import rich.progress  # noqa: F401  # two threads that import it at once can each get half
    display = _Display(title)
    thread = threading.Thread(target=display.show, name="progress", daemon=True)
    thread.start()
    try:
        yield display.update
    finally:
        display.ended.set()
        thread.join()


def each_awaited(title: str, items: Iterator[Item]) -> Iterator[Item]:
    """`items`, with `waiting` before each, so that the bar is gone while the caller prints."""
    while True:
        with waiting(title):
            try:
                item = next(items)
            except StopIteration:
                return
        yield item
