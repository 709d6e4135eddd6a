"""Independent tasks on Dask distributed: a cluster on this machine, or a user's scheduler."""

import logging
import signal
import sys
import tempfile
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from importlib import metadata
from itertools import islice
from multiprocessing import resource_tracker
from typing import Any, TypeVar

import dask.config
import distributed
from dask.system import CPU_COUNT

from testbed import phy
from testbed.errors import InputError, TestbedError
from testbed.phy.receivers import registry

log = logging.getLogger(__name__)

__all__ = ["Cluster", "open_cluster"]

Task = TypeVar("Task")
Answer = TypeVar("Answer")

MAX_WORKERS = 256
_DISTRIBUTION = "ofdm-relay-testbed"
_QUEUED_PER_THREAD = 8
# Workers already fill the cores, and a sum split over threads need not round the same way twice.
_ONE_THREAD = {f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL", "NUMBA")}
# With no dashboard to show it, Dask's watch on itself only takes time from the workers.
_UNWATCHED = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "5s",
}
_dask: Any = distributed  # it has few annotations


@dataclass(frozen=True)
class Cluster:
    """Workers to run tasks on. Get one from `open_cluster`."""

    _client: Any
    _local: bool = False

    def map(
        self, function: Callable[[Task], Answer], tasks: Iterable[Task]
    ) -> Iterator[tuple[Task, Answer]]:
        """Yield each task with `function(task)`, once each, in the order in which they finish.

        `function` must be importable on the workers and safe to repeat, since a dead worker's
        tasks run again elsewhere. Tasks are drawn as room frees up, so there may be any number.
        An exception in a task is raised here.
        """
        waiting = iter(tasks)
        running: dict[Any, Task] = {}
        finished = _dask.as_completed(loop=self._client.loop)

        def submit(count: int) -> None:
            for task in islice(waiting, count):
                # Wrapped, so that Dask does not search the task for keys and futures of its own.
                future = self._client.submit(_Call(function, task).run, pure=False)
                running[future] = task
                finished.add(future)

        try:
            submit(_QUEUED_PER_THREAD * max(sum(self._client.nthreads().values()), 8))
            for future in finished:
                answer = future.result()
                submit(1)
                yield running.pop(future), answer
        except _dask.KilledWorker as error:
            raise TestbedError(
                f"one task ended every worker that tried it, perhaps for want of memory: {error}"
            ) from error
        except (CancelledError, _dask.comm.CommClosedError) as error:
            raise TestbedError("the Dask scheduler went away before the work was done") from error


def compile_for(cluster: Cluster, receivers: Iterable["phy.Receiver | str"]) -> None:
    """Say so if the workers would first wait for the compiler, since their own logs are not seen.

    Local workers share this process's disk cache, so it compiles once for all of them.
    """
    if not isinstance(cluster, Cluster):  # a stand-in, which runs the tasks in this process
        return
    names = {each if isinstance(each, str) else each.name for each in receivers}
    # A user's receiver runs behind joint's front end.
    built_in = sorted({name if name in registry.built_in() else "joint" for name in names})
    if not cluster._local:
        # Not waited for, since the worker that is asked may be frozen.
        cluster._client.submit(_uncompiled, built_in, pure=False).add_done_callback(_announce)
        return
    for name in _uncompiled(built_in):
        phy.warm_up(name)


def _uncompiled(receivers: list[str]) -> list[str]:
    return [name for name in receivers if not phy.is_compiled(name)]


def _announce(uncompiled: Any) -> None:
    if uncompiled.status == "finished" and (names := ", ".join(uncompiled.result())):
        log.warning("the workers first compile %s. That happens once, and takes a minute", names)


@dataclass(frozen=True)
class _Call:
    function: Callable[[Any], Any]
    task: Any

    def run(self) -> Any:
        return self.function(self.task)


@contextmanager
def open_cluster(
    workers: int | None = None, scheduler: str | None = None, timeout_s: float = 30.0
) -> Iterator[Cluster]:
    """Join `scheduler`, or else start `workers` single-threaded processes, by default one a core.

    A local cluster listens on loopback only and ends with the block. A scheduler is left running,
    and uses the workers that it has; `timeout_s` is how long to wait for it and for its first one.
    """
    if workers is not None and not 1 <= workers <= MAX_WORKERS:
        raise InputError(f"workers is {workers}, but must be from 1 to {MAX_WORKERS}")
    with ExitStack() as stack:
        if scheduler is None:
            with _ctrl_c_put_off():
                local = stack.enter_context(_local_cluster(workers or min(CPU_COUNT, MAX_WORKERS)))
                client = stack.enter_context(_dask.Client(local, set_as_default=False))
        else:
            client = stack.enter_context(_connect(scheduler, timeout_s))
            _check_workers(client, scheduler, timeout_s)
        try:
            yield Cluster(client, scheduler is None)
        finally:
            with _ctrl_c_put_off():
                stack.close()


@contextmanager
def _ctrl_c_put_off() -> Iterator[None]:
    """Ctrl-C takes effect after this block, and never reaches a process that starts within it.

    A terminal sends it to the workers too, each of which would print a traceback.
    """
    if sys.platform == "win32" or threading.current_thread() is not threading.main_thread():
        yield
        return
    resource_tracker.ensure_running()  # starting it later would lift the block
    pressed = threading.Event()
    handler = signal.signal(signal.SIGINT, lambda *_: pressed.set())
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        signal.signal(signal.SIGINT, handler)
    if pressed.is_set():
        signal.raise_signal(signal.SIGINT)


@contextmanager
def _local_cluster(workers: int) -> Iterator[Any]:
    with (
        dask.config.set(_UNWATCHED),
        tempfile.TemporaryDirectory(prefix="testbed-dask-") as scratch,
        _dask.LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            processes=True,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            local_directory=scratch,
            memory_limit=0,
            env=_ONE_THREAD,
            silence_logs=logging.CRITICAL,
        ) as cluster,
    ):
        yield cluster


def _connect(scheduler: str, timeout_s: float) -> Any:
    advice = "give the address that `dask scheduler` printed, such as tcp://127.0.0.1:8786"
    try:
        address = scheduler if "://" in scheduler else f"tcp://{scheduler}"
        _dask.comm.get_address_host_port(address)
    except (ValueError, TypeError, NotImplementedError) as error:
        raise InputError(f"scheduler is {scheduler!r} ({error}): {advice}") from None
    try:
        return _dask.Client(scheduler, timeout=timeout_s, set_as_default=False)
    except (OSError, TimeoutError, TypeError) as error:
        raise TestbedError(f"no Dask scheduler answers at {scheduler}: {advice}") from error


def _check_workers(client: Any, scheduler: str, timeout_s: float) -> None:
    """Refuse a cluster that has no worker, or whose workers would compute something else."""
    try:
        client.wait_for_workers(1, timeout=timeout_s)
    except TimeoutError:
        raise TestbedError(
            f"the scheduler at {scheduler} has no worker: start one with"
            f" `dask worker {scheduler} --nthreads 1`"
        ) from None
    ours = metadata.version(_DISTRIBUTION)
    for worker, theirs in client.run(metadata.version, _DISTRIBUTION, on_error="return").items():
        if isinstance(theirs, str | ImportError) and theirs != ours:
            found = f"version {theirs}" if isinstance(theirs, str) else "no copy"
            raise TestbedError(f"worker {worker} has {found} of {_DISTRIBUTION}: install {ours}")
