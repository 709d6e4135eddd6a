"""Progress on standard error, for work that turns out to be slow."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from testbed._pace import Pace, roughly

Item = TypeVar("Item")

_QUIET_S = 2.0
_LINE_EVERY_S = 10.0


class _Display:
    """It has a thread of its own, so it also moves while the work reports nothing."""

    def __init__(self, title: str) -> None:
        self.ended = threading.Event()
        self._title, self._began = title, time.monotonic()
        self._pace, self._done, self._total = Pace(), 0, 0

    def update(self, done: int, total: int) -> None:
        self._pace.advance(done)
        self._done, self._total = done, total

    def show(self) -> None:
        if self.ended.wait(_QUIET_S):
            return
        if sys.stderr.isatty():
            self._draw()
        while not self.ended.is_set():
            print(self._words(), file=sys.stderr)
            self.ended.wait(_LINE_EVERY_S)

    def _draw(self) -> None:
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TextColumn

        columns = BarColumn(24), TextColumn("{task.description}", markup=False)
        console = Console(stderr=True)
        with Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
            task = bar.add_task(self._words(), total=None)
            while not self.ended.wait(0.2):
                total = self._total if self._done < self._total else None
                bar.update(task, description=self._words(), completed=self._done, total=total)

    def _words(self) -> str:
        if self._done >= self._total:
            return f"{self._title}: {time.monotonic() - self._began:.0f} s so far"
        left_s = self._pace.left_s(self._total)
        left = f", {roughly(left_s)} left" if left_s else ""
        return f"{self._title}: {self._done / self._total:.0%}{left}"


@contextmanager
def waiting(title: str) -> Iterator[Callable[[int, int], None]]:
    """Gives `update(done, total)`. After two seconds a terminal gets a bar, and a log lines."""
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
