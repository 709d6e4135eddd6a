"""Processes for long work. Unlike a thread, one can be stopped at once, whatever it is doing.

Each runs at a lower priority than the service, and ends when the service does.
"""

import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

from testbed.errors import TestbedError
from testbed.service import _worker_process

T = TypeVar("T")

_CHECK_S = 0.05
_MOST_IDLE = 3
_idle: queue.LifoQueue["Worker"] = queue.LifoQueue(_MOST_IDLE)
"""Kept for the next job, since to load the receiver takes a process seconds."""


class Worker:
    """One process, for one thread at a time. Get one from `borrow`."""

    def __init__(self) -> None:
        self.check: Callable[[], None] = lambda: None
        self.busy = False
        self._replies: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()
        started: Future[subprocess.Popen[bytes]] = Future()
        threading.Thread(target=self._attend, args=(started,), name="worker", daemon=True).start()
        self._process = started.result()

    @property
    def alive(self) -> bool:
        return self._process.poll() is None

    def call(
        self,
        function: Callable[..., T],
        *arguments: object,
        on_progress: Callable[..., None] | None = None,
    ) -> T:
        """`function(*arguments)` in the process. Any `on_progress` is passed as one more."""
        assert self._process.stdin is not None
        self.busy = True
        with suppress(OSError, ValueError):  # it has died, which the lack of a reply will tell
            _worker_process.send(self._process.stdin, (function, arguments, bool(on_progress)))
        while True:
            kind, value = self._reply()
            if kind != "progress":
                break
            if on_progress:
                on_progress(*value)
        self.busy = False
        if kind == "error":
            raise value
        answer: T = value
        return answer

    def kill(self) -> None:
        """End it, with any process that it has started."""
        if self.alive and os.name == "posix":
            with suppress(ProcessLookupError):
                os.killpg(self._process.pid, signal.SIGKILL)
        self._process.kill()

    def _reply(self) -> Any:
        while True:
            self.check()
            with suppress(queue.Empty):
                if (reply := self._replies.get(timeout=_CHECK_S)) is not None:
                    return pickle.loads(reply)
                status = self._process.returncode
                cause = signal.strsignal(-status) if status < 0 else f"exit status {status}"
                raise TestbedError(f"its process ended ({cause}): it crashed, or ran out of memory")

    def _attend(self, started: Future[subprocess.Popen[bytes]]) -> None:
        """This thread outlives the process, which Linux ends with the thread that started it."""
        try:
            process = subprocess.Popen(
                [sys.executable, "-P", "-m", _worker_process.__name__],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
                start_new_session=True,  # Ctrl-C is for the service alone
            )
        except OSError as error:
            return started.set_exception(error)
        started.set_result(process)
        assert process.stdout is not None
        with suppress(OSError), process:
            while (reply := _worker_process.receive(process.stdout)) is not None:
                self._replies.put(reply)
        process.wait()
        return self._replies.put(None)


@contextmanager
def borrow(check: Callable[[], None]) -> Iterator[Worker]:
    """A worker, which is killed if `check` raises during a call. Not for the event loop."""
    worker = _take()
    worker.check = check
    try:
        yield worker
    finally:
        worker.check = lambda: None
        if worker.busy or not _keep(worker):
            worker.kill()


def _take() -> Worker:
    with suppress(queue.Empty):
        while not (worker := _idle.get_nowait()).alive:
            pass
        return worker
    return Worker()


def _keep(worker: Worker) -> bool:
    with suppress(queue.Full):
        _idle.put_nowait(worker)
        return True
    return False
