"""The far side of `_workers`: a process that calls the functions which the service sends it."""

import contextlib
import ctypes
import os
import pickle
import queue
import signal
import sys
import threading
import traceback
from collections.abc import Callable
from typing import IO, Any

from testbed.errors import TestbedError

_NICENESS = 5
_PR_SET_PDEATHSIG = 1


def send(pipe: IO[bytes], message: object) -> None:
    data = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
    pipe.write(len(data).to_bytes(8))
    pipe.write(data)
    pipe.flush()


def receive(pipe: IO[bytes]) -> bytes | None:
    """The next message, still pickled; None once the other side has gone."""
    size = int.from_bytes(pipe.read(8))
    return data if size and len(data := pipe.read(size)) == size else None


def _listen(pipe: IO[bytes], calls: queue.SimpleQueue[bytes]) -> None:
    while (call := receive(pipe)) is not None:
        calls.put(call)
    os._exit(0)


def _portable(error: BaseException) -> Exception:
    """An error that the service can unpickle, whatever class a user's code raised."""
    if isinstance(error, TestbedError | OSError):
        return TestbedError(str(error))
    unexpected = RuntimeError(repr(error))
    unexpected.add_note("".join(traceback.format_exception(error)))
    return unexpected


def _serve() -> None:
    if sys.platform == "linux":  # code that hangs with the GIL held would keep `_listen` asleep
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    with contextlib.suppress(AttributeError, OSError):
        os.nice(_NICENESS)
    # The standard streams are taken out of the reach of whatever runs here.
    incoming, outgoing = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    calls: queue.SimpleQueue[bytes] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(incoming, calls), daemon=True).start()

    def progress(*values: Any) -> None:
        send(outgoing, ("progress", values))

    while True:
        function: Callable[..., Any]
        try:
            function, arguments, with_progress = pickle.loads(calls.get())
            send(outgoing, ("answer", function(*arguments, *[progress] * with_progress)))
        except (Exception, SystemExit) as error:
            send(outgoing, ("error", _portable(error)))


if __name__ == "__main__":
    with contextlib.suppress(BrokenPipeError):
        _serve()
