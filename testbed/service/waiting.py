"""Waiting on the event loop without polling."""

import asyncio
import contextlib
import contextvars
import logging
import threading
from collections.abc import Callable, Coroutine
from concurrent.futures import Future
from typing import Any, TypeVar

log = logging.getLogger(__name__)
T = TypeVar("T")


class Signal:
    """Something that happens again and again."""

    def __init__(self) -> None:
        self._next: asyncio.Future[None] | None = None

    def next(self) -> asyncio.Future[None]:
        """Done when it next happens. All waiters share it, so wait with `first_of`."""
        if self._next is None:
            self._next = asyncio.get_running_loop().create_future()
        return self._next

    def fire(self) -> None:
        if self._next is not None:
            self._next.set_result(None)
            self._next = None


def settle(future: asyncio.Future[T], value: T) -> None:
    """Give `future` its result, unless it has one: the first word stands."""
    if not future.done():
        future.set_result(value)


async def first_of(*futures: asyncio.Future[Any], timeout_s: float | None = None) -> None:
    """Return when any of them is done, or the time is up. None of them is cancelled."""
    await asyncio.wait(futures, timeout=timeout_s, return_when=asyncio.FIRST_COMPLETED)


def in_thread(work: Callable[[], T], name: str) -> asyncio.Future[T]:
    """Do long work on a thread that will not keep the process from ending."""
    outcome: Future[T] = Future()
    outcome.set_running_or_notify_cancel()

    def run() -> None:
        try:
            value = work()
        except Exception as error:
            with contextlib.suppress(RuntimeError):  # the loop has closed
                outcome.set_exception(error)
        else:
            with contextlib.suppress(RuntimeError):
                outcome.set_result(value)

    context = contextvars.copy_context()
    threading.Thread(target=context.run, args=(run,), name=name, daemon=True).start()
    return asyncio.wrap_future(outcome)


class Tasks:
    """Background tasks, kept alive until they end or the service does."""

    def __init__(self) -> None:
        self._tasks: set[asyncio.Task[Any]] = set()

    def start(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._ended)
        return task

    async def see_through(self, work: Coroutine[Any, Any, T]) -> T:
        """Wait for `work`, which goes on if its caller leaves. Its error is the caller's alone."""

        async def attempt() -> T | Exception:
            try:
                return await work
            except Exception as error:
                return error

        outcome = await asyncio.shield(self.start(attempt()))
        if isinstance(outcome, Exception):
            raise outcome
        return outcome

    async def cancel(self) -> None:
        while self._tasks:
            for task in self._tasks:
                task.cancel()
            await asyncio.wait(self._tasks)

    def _ended(self, task: asyncio.Task[Any]) -> None:
        self._tasks.discard(task)
        if not task.cancelled() and (error := task.exception()):
            log.error("a background task failed", exc_info=error)
