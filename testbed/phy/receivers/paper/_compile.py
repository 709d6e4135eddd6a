"""Compiling this package's NumPy with Numba. Without Numba it runs as it stands."""

import functools
import hashlib
import logging
import threading
from collections.abc import Callable
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar, cast

from testbed.phy._simd.fallback import compiling, fast_or_plain

log = logging.getLogger(__name__)

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}
_unregistered: list[tuple[Any, Any, set[str]]] = []
_entry_points: list[Any] = []
_building = threading.Lock()


def step(function: Function) -> Function:
    """Let compiled functions call this one."""
    _unregistered.append((function, function, set()))
    return function


def compiled_as(loops: Function, *, in_order: bool = False) -> Callable[[Function], Function]:
    """Let compiled functions call this one, and get `loops` in its place.

    Sums are reordered to vectorise them, unless `in_order`. That only slows a sum of a few terms.
    """
    liberties = {"contract", "nsz"} if in_order else {"contract", "nsz", "reassoc"}

    def decorate(function: Function) -> Function:
        _unregistered.append((function, loops, liberties))
        return function

    return decorate


def loop(*, in_order: bool = False) -> Callable[[Function], Function]:
    """Likewise for a function that is loops already."""
    return lambda function: compiled_as(function, in_order=in_order)(function)


def compiled(function: Function) -> Function:
    """Compile for the arguments of the first call. It releases the GIL and is cached on disk."""
    built: list[Any] = []
    _entry_points.append(function)

    def fast(*arguments: Any) -> Any:
        if not built:
            with _building, compiling():
                if not built:
                    built.append(_build(function, arguments))
        return built[0](*arguments)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return fast_or_plain(lambda: fast(*arguments), lambda: function(*arguments))

    return cast(Function, call)


def is_compiled() -> bool:
    """False if any function's first call will wait for the compiler."""
    return fast_or_plain(lambda: not _waiting(), lambda: True)


def _build(function: Any, arguments: tuple[Any, ...]) -> Any:
    import numba

    from testbed.phy._simd.numba_internals import register

    while _unregistered:
        plain, loops, liberties = _unregistered.pop()
        register(plain, loops, _nrt=True, fastmath=liberties)
    if function in (waiting := _waiting()):
        log.warning(
            "compiling the paper's receiver, part %d of %d. This happens once, and takes up to "
            "half a minute in all",
            *(len(_entry_points) - len(waiting) + 1, len(_entry_points)),
        )
    _dispatcher(function).compile(tuple(map(numba.typeof, arguments)))
    return _dispatcher(function)


def _waiting() -> list[Any]:
    """The functions that are neither in memory nor in the disk cache."""
    with compiling():
        from testbed.phy._simd.jit import has_code

        return [function for function in _entry_points if not has_code(_dispatcher(function))]


@functools.cache
def _dispatcher(function: Any) -> Any:
    import numba

    # Numba notices edits to the function's own file only, so its name carries a digest of the rest.
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    renamed = FunctionType(function.__code__, function.__globals__)
    renamed.__qualname__ += f"_{hashlib.sha256(sources).hexdigest()[:10]}"
    try:
        return numba.njit(nogil=True, cache=True, **_OPTIONS)(renamed)
    except RuntimeError:  # no folder that Numba may write to: compile in each process instead
        return numba.njit(nogil=True, **_OPTIONS)(renamed)
