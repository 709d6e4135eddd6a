"""Compiling kernels, caching them on disk, and running them on every core."""

import hashlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {"error_model": "numpy", "fastmath": {"contract", "nsz"}, "no_cfunc_wrapper": True}
# Numba notices edits to an entry point's own file only, so each carries a digest of them all.
_SOURCES = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
_DIGEST = hashlib.sha256(_SOURCES).hexdigest()[:10]
_ENTRY_POINTS: list[Any] = []


def _internal(function: Function, forceinline: bool) -> Function:
    compiled = numba.njit(no_cpython_wrapper=True, forceinline=forceinline, **_OPTIONS)(function)
    # Left alone, Numba compiles a function again for each constant that it is called with.
    resolve = compiled.get_call_template
    compiled.get_call_template = lambda args, kws: resolve(
        tuple(map(numba.types.unliteral, args)), kws
    )
    return cast(Function, compiled)


def kernel(function: Function) -> Function:
    """Compile a function that only other kernels call."""
    return _internal(function, forceinline=False)


def inline(function: Function) -> Function:
    """Compile a short function into its callers' loops."""
    return _internal(function, forceinline=True)


def entry_point(function: Function) -> Function:
    """Compile a kernel that Python calls. It releases the GIL and is cached on disk."""
    function.__qualname__ += f"_{_DIGEST}"
    try:
        compiled = numba.njit(nogil=True, cache=True, **_OPTIONS)(function)
    except RuntimeError:  # no folder that Numba may write to: compile in each process instead
        compiled = numba.njit(nogil=True, **_OPTIONS)(function)
    _ENTRY_POINTS.append(compiled)
    return cast(Function, compiled)


def all_compiled() -> bool:
    """Whether every entry point imported so far is in memory or in the disk cache."""

    def on_disk(compiled: Any) -> bool:
        folder = compiled.stats.cache_path
        return bool(folder) and any(Path(folder).glob(f"*.{compiled.__qualname__}-*.nbc"))

    return all(compiled.signatures or on_disk(compiled) for compiled in _ENTRY_POINTS)


def in_parallel(work: Callable[[int, int], None], count: int, least: int) -> None:
    """Call `work(first, last)` on shares of `count` items, each a multiple of `least` long.

    NUMBA_NUM_THREADS limits the threads; the default is one for each core.
    """
    threads = min(numba.config.NUMBA_NUM_THREADS, count // least)
    if threads < 2:
        if count:
            work(0, count)
        return
    share = -(-count // (threads * least)) * least
    with ThreadPoolExecutor(threads - 1) as pool:
        others = [
            pool.submit(work, low, min(low + share, count)) for low in range(share, count, share)
        ]
        work(0, share)
        for other in others:
            other.result()
