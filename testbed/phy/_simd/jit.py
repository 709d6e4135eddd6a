"""Compiling kernels, and caching them on disk."""

import functools
import hashlib
import logging
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

from testbed.phy._simd.fallback import compiling
from testbed.phy._simd.numba_internals import OPTIONS, load_lightly, register

log = logging.getLogger(__name__)

Function = TypeVar("Function", bound=Callable[..., Any])

_ROOT = Path(__file__).parents[3]
_COMPILED_FOLDERS = {"_simd", "kernels", "shared"}
_ENTRY_POINTS: list[Any] = []


if numba.config.DISABLE_JIT:
    raise ImportError("NUMBA_DISABLE_JIT is set")


def kernel(function: Function) -> Function:
    """Make a function that only other kernels can call. It cannot allocate NumPy arrays."""
    register(function, forceinline=False)
    return function


def inline(function: Function) -> Function:
    """The same, for a short function that belongs inside its callers' loops."""
    register(function, forceinline=True)
    return function


@functools.cache
def _sources(path: Path) -> frozenset[Path]:
    """`path`, and the files of kernels and constants that it imports, however indirectly."""
    found = {path}
    for module, name in re.findall(
        r"^from (testbed\S+) import (\w*)", path.read_text("utf8"), re.M
    ):
        at = _ROOT.joinpath(*module.split("."))
        for file in (at.with_suffix(".py"), at / f"{name}.py"):
            if file.parent.name in _COMPILED_FOLDERS and file.exists():
                found |= _sources(file)
    return frozenset(found)


def _dispatcher(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    # Numba notices edits to the function's own file only, so its name carries a digest of the rest.
    sources = sorted(_sources(Path(function.__code__.co_filename)) | _sources(Path(__file__)))
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources))
    function.__qualname__ += f"_{digest.hexdigest()[:10]}"
    try:
        dispatcher = numba.njit(nogil=True, cache=True, **options)(function)
    except RuntimeError:  # no folder that Numba may write to: compile in each process instead
        return numba.njit(nogil=True, **options)(function)
    load_lightly(dispatcher)
    return dispatcher


def has_code(dispatcher: Any) -> bool:
    """Whether its machine code is in memory or in the disk cache."""
    if dispatcher.overloads:
        return True
    folder = dispatcher.stats.cache_path
    return bool(folder) and any(Path(folder).glob(f"*.{dispatcher.__qualname__}-*.nbc"))


def _compile_on_first_call(dispatcher: Any) -> Any:
    """Keeps a failure to compile, which is a `CannotCompileError`, apart from one while running."""

    def call(*arguments: Any) -> Any:
        if not dispatcher.overloads:
            if dispatcher in _ENTRY_POINTS and not has_code(dispatcher):
                log.warning(
                    "compiling the receiver, part %d of %d. This happens once, and takes about a "
                    "minute in all",
                    *(sum(map(has_code, _ENTRY_POINTS)) + 1, len(_ENTRY_POINTS)),
                )
            with compiling():
                dispatcher.compile(tuple(map(numba.typeof, arguments)))
        return dispatcher(*arguments)

    return call


def compiled(function: Function) -> Function:
    """Compile a function that Python calls. It releases the GIL and is cached on disk.

    Its sums may be taken in any order, which lets a plain loop use vector registers.
    """
    options = OPTIONS | {"fastmath": {"contract", "nsz", "reassoc"}}
    return cast(Function, _compile_on_first_call(_dispatcher(function, options)))


def entry_point(function: Function) -> Function:
    """The same for one of the receiver's: its sums keep their order, and its compile is shown."""
    _ENTRY_POINTS.append(dispatcher := _dispatcher(function, OPTIONS))
    return cast(Function, _compile_on_first_call(dispatcher))


def all_compiled() -> bool:
    """Whether every entry point imported so far is in memory or in the disk cache."""
    return all(map(has_code, _ENTRY_POINTS))
