"""An analyser in a process of its own, for a receiver that may be slow, hang or crash."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any, cast

from testbed import analysis as engine
from testbed import phy
from testbed.phy.receivers.registry import Receiver
from testbed.recordings import Metadata
from testbed.service import _workers
from testbed.service.analyses.warmup import compiling_in_worker

if TYPE_CHECKING:
    from testbed.analysis import Analyser

_MOST_QUICK_CARRIERS = 256

_held: dict[str, "Analyser"] = {}
"""In a worker, the analyser of its present job."""


@contextmanager
def open_analyser(
    metadata: Metadata, receiver: Receiver, check: Callable[[], None], **options: Any
) -> Iterator["Analyser"]:
    """An analyser whose every call ends soon after `check` begins to raise.

    `joint` on a link of usual size takes a fraction of a second a block, so it stays in this
    process, where a live capture pays for no copy of its samples.
    """
    carriers = metadata.link.carriers if metadata.link else 0
    if receiver.name == "joint" and carriers <= _MOST_QUICK_CARRIERS:
        yield engine.Analyser(metadata, receiver, **options)
        return
    with _workers.borrow(check) as worker:
        if not worker.call(phy.is_compiled, receiver):
            with compiling_in_worker(receiver.name):
                worker.call(phy.warm_up, receiver)
        worker.call(_open, metadata, receiver, options)
        yield cast("Analyser", _Proxy(worker, metadata))


class _Proxy:
    """Passes every method call to the worker's analyser."""

    def __init__(self, worker: _workers.Worker, metadata: Metadata) -> None:
        self._worker, self._metadata = worker, metadata

    def __getattr__(self, method: str) -> Callable[..., Any]:
        return partial(self._worker.call, _call, method)

    def update(self, metadata: Metadata) -> None:
        if metadata is not self._metadata:  # it is offered with every block, and may be large
            self._worker.call(_call, "update", metadata)
            self._metadata = metadata


def _open(metadata: Metadata, receiver: Receiver, options: dict[str, Any]) -> None:
    _held["analyser"] = engine.Analyser(metadata, receiver, **options)


def _call(method: str, *arguments: object) -> Any:
    return getattr(_held["analyser"], method)(*arguments)
