"""Carrying on in plain Python and NumPy where Numba is missing, or cannot compile our kernels.

This module imports no Numba.
"""

import functools
import logging
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar, cast

log = logging.getLogger(__name__)

Result = TypeVar("Result")
Function = TypeVar("Function", bound=Callable[..., Any])

_given_up = threading.Lock()  # taken by the first failure, and never released


class CannotCompileError(RuntimeError):
    """Numba could not be loaded, or could not compile a kernel."""


@contextmanager
def compiling() -> Iterator[None]:
    """Whatever goes wrong inside means that the kernels cannot be used."""
    try:
        with _keeping_ctrl_c():
            yield
    except Exception as error:
        first_line = str(error).strip().partition("\n")[0]
        raise CannotCompileError(f"{type(error).__name__}: {first_line}") from error


@contextmanager
def _keeping_ctrl_c() -> Iterator[None]:
    """A Ctrl-C in one of LLVM's callbacks is dropped, and the compile then fails for want of it."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    usual, pressed = sys.unraisablehook, threading.Event()

    def hook(dropped: Any) -> None:
        if dropped.exc_type is KeyboardInterrupt:
            pressed.set()
        else:
            usual(dropped)

    sys.unraisablehook = hook
    try:
        yield
    finally:
        sys.unraisablehook = usual
        if pressed.is_set():
            raise KeyboardInterrupt from None


def fast_or_plain(fast: Callable[[], Result], plain: Callable[[], Result]) -> Result:
    """Call `fast`, or `plain` once anything has failed to compile. A process warns of that once."""
    if not _given_up.locked():
        try:
            return fast()
        except SystemError as error:
            # Numba wraps a Ctrl-C that comes during a kernel, and it would pass for a fault.
            cause: BaseException = error
            while isinstance(cause, SystemError) and cause.__cause__ is not None:
                cause = cause.__cause__
            if isinstance(cause, KeyboardInterrupt | SystemExit):
                raise cause from None
            raise
        except CannotCompileError as error:
            if _given_up.acquire(blocking=False):
                log.warning(
                    "the fast receiver cannot be compiled here (%s), so joint-numpy takes its "
                    "place. It is as accurate, but too slow to keep up with a live capture. "
                    "Reinstalling the testbed brings a version of Numba that works",
                    error,
                )
    return plain()


def compiled_if_possible(function: Function) -> Function:
    """Compile a plain loop over arrays when it is first called, or else run it as it stands."""

    @functools.cache
    def build() -> Any:
        with compiling():
            from testbed.phy._simd.jit import compiled

            return compiled(function)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return fast_or_plain(lambda: build()(*arguments), lambda: function(*arguments))

    return cast(Function, call)
