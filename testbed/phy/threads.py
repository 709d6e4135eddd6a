"""Running a kernel on every core, and keeping BLAS's threads off them."""

import functools
import os
import sys
import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ContextDecorator
from typing import Any

_tried: set[object] = set()


def cores() -> int:
    """How many cores to use: all that this process may, or else NUMBA_NUM_THREADS."""
    if (numba := sys.modules.get("numba")) is not None and hasattr(numba, "config"):
        return int(numba.config.NUMBA_NUM_THREADS)
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return int(os.environ.get("NUMBA_NUM_THREADS") or usable or 1)


@functools.cache
def _helpers(process: int, count: int) -> ThreadPoolExecutor:
    """A forked process has none of its parent's threads, so each has a pool of its own."""
    return ThreadPoolExecutor(count, "kernel")


def in_parallel(work: Callable[[int, int], None], count: int, least: int) -> None:
    """Call `work(first, last)` on shares of `count` items that start at multiples of `least`.

    Shares shrink towards the end and go to whichever thread is free, so a core that is busy with
    other work holds nobody up. NUMBA_NUM_THREADS limits the threads; the default is one a core.

    The first share that a function ever gets is done here alone, since it may have to compile. A
    Ctrl-C cannot stop a compile on another thread, and can leave it waiting for a lock for ever.
    """
    most, first = cores(), 0
    threads = min(most, count // least)
    if count and (threads < 2 or work.__code__ not in _tried):
        work(0, first := count if threads < 2 else least)
        _tried.add(work.__code__)
    if first == count:
        return
    shares: deque[tuple[int, int]] = deque()
    while first < count:
        size = max((count - first) // ((threads + 1) * least), 1) * least
        shares.append((first, min(first + size, count)))
        first += size

    def drain() -> None:
        while True:
            try:
                share = shares.popleft()
            except IndexError:
                return
            work(*share)

    others = [_helpers(os.getpid(), most - 1).submit(drain) for _ in range(threads - 1)]
    try:
        drain()
    finally:
        shares.clear()
        begun = [other for other in others if not other.cancel()]
        wait(begun)
    for other in begun:
        other.result()


@functools.cache
def _blas(with_scipy: bool) -> Any:
    """The BLAS libraries that are loaded. SciPy brings one of its own."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


class _OneBlasThread(ContextDecorator):
    """Our matrices are small, and BLAS's idle threads spin on the cores that the kernels need.

    The limit holds for the whole process, so the last thread to leave lifts it. It is not set at
    all where OPENBLAS_NUM_THREADS has made the choice.
    """

    def __init__(self) -> None:
        self._lock, self._inside = threading.Lock(), 0
        self._limit: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if not self._inside and "OPENBLAS_NUM_THREADS" not in os.environ:
                self._limit = _blas("scipy.linalg" in sys.modules).limit(limits=1)
            self._inside += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside and self._limit is not None:
                self._limit.restore_original_limits()
                self._limit = None


one_blas_thread = _OneBlasThread()
