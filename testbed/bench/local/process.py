"""A child process that can be stopped, killed, frozen and started again."""

import os
import signal
import subprocess
import sys
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from testbed.errors import TestbedError

_STOP_S = 20.0
# Five processes that each start a BLAS thread on every core only slow one another down.
_ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}


class Process:
    """`python -m module arguments`, with its output in a log. It never outlives its parent."""

    def __init__(
        self, module: str, arguments: Sequence[object], log_path: Path, env: Mapping[str, str]
    ) -> None:
        self.name = log_path.stem
        self.arguments = [str(argument) for argument in arguments]
        self.log_path = log_path
        self.env = dict(env)
        self._module = module
        self._popen: subprocess.Popen[bytes] | None = None

    @property
    def pid(self) -> int | None:
        return None if self._popen is None else self._popen.pid

    @property
    def alive(self) -> bool:
        """A frozen process is alive."""
        return self._popen is not None and self._popen.poll() is None

    @property
    def log(self) -> str:
        """What it has printed, in this run and earlier ones."""
        return self.log_path.read_text(errors="replace") if self.log_path.exists() else ""

    def require_running(self) -> None:
        """Raise `TestbedError`, with its last words, if it has ended."""
        if not self.alive:
            last = (self.log.strip().splitlines() or ["no output"])[-1].removeprefix("error: ")
            raise TestbedError(f"the {self.name} has stopped: {last} (see {self.log_path})")

    def start(self) -> None:
        """Start it, unless it is running."""
        if self.alive:
            return
        self.wait()
        command = [sys.executable, "-P", "-m", "testbed.bench.local.child", self._module]
        with self.log_path.open("ab") as log:
            self._popen = subprocess.Popen(
                command + self.arguments,
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=subprocess.STDOUT,
                env=_ONE_THREAD | dict(os.environ) | self.env | {"PYTHONUNBUFFERED": "1"},
                # Ctrl-C reaches the parent alone, which stops its children in order. And if the
                # parent dies, the kernel wakes a frozen process in a group of its own.
                process_group=0,
            )

    def send_signal(self, number: int) -> None:
        if self._popen is not None:
            self._popen.send_signal(number)

    def wait(self, timeout_s: float | None = None) -> int | None:
        """Its exit status, or None if it never ran. Raises `subprocess.TimeoutExpired`."""
        if self._popen is None:
            return None
        status = self._popen.wait(timeout_s)
        if self._popen.stdin is not None:
            self._popen.stdin.close()
        return status

    def stop(self) -> None:
        """SIGTERM, and SIGKILL if that is not enough."""
        stop_all([self])

    def kill(self) -> None:
        """SIGKILL."""
        if self._popen is not None:
            self._popen.kill()
        self.wait()

    def freeze(self) -> None:
        self.send_signal(signal.SIGSTOP)

    def thaw(self) -> None:
        self.send_signal(signal.SIGCONT)

    def restart(self) -> None:
        """Kill it and start it again."""
        self.kill()
        self.start()


def stop_all(processes: Iterable[Process]) -> None:
    """Stop several at once."""
    processes = list(processes)
    try:
        for process in processes:
            process.send_signal(signal.SIGTERM)
            process.thaw()
        for process in processes:
            process.wait(_STOP_S)
    except subprocess.TimeoutExpired:
        pass
    finally:
        for process in processes:
            process.kill()
