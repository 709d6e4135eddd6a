"""Compiling kernels, and caching them on disk."""

import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba import extending
from numba.core import compiler, registry
from numba.core.typing import templates

Function = TypeVar("Function", bound=Callable[..., Any])

# Kernels work in memory that Python owns, so they need none of Numba's reference counting.
_OPTIONS = {
    "_nrt": False,
    "error_model": "numpy",
    "fastmath": {"contract", "nsz"},
    "no_cfunc_wrapper": True,
}
# Numba notices edits to an entry point's own file only, so each carries a digest of them all.
_FOLDERS = Path(__file__).parent, Path(__file__).parents[1] / "receivers" / "joint" / "kernels"
_SOURCES = b"".join(path.read_bytes() for at in _FOLDERS for path in sorted(at.glob("*.py")))
_DIGEST = hashlib.sha256(_SOURCES).hexdigest()[:10]
_ENTRY_POINTS: list[Any] = []


def _compile_unoptimised(function: Any, arguments: tuple[Any, ...], forceinline: bool) -> Any:
    """Compile to LLVM's language, and stop there.

    `numba.njit` would optimise each function with all that it calls, and make machine code of it,
    at every level of the call tree. Leaving that to the entry points more than halves the wait.
    Should Numba rename the two methods, kernels still work and only compile more slowly.
    """
    target = registry.cpu_target
    flags = compiler.Flags()
    target.options.parse_as_flags(flags, _OPTIONS | {"nopython": True, "forceinline": forceinline})
    flags.no_compile = flags.no_cpython_wrapper = True
    library = target.target_context.codegen().create_library(function.__name__)
    library._optimize_final_module = library._finalize_specific = lambda: None
    library._finalize_final_module = lambda: setattr(library, "_finalized", True)
    contexts = target.typing_context, target.target_context
    return compiler.compile_extra(*contexts, function, arguments, None, flags, {}, library=library)


def _register(function: Function, forceinline: bool) -> Function:
    @functools.cache
    def build(arguments: tuple[Any, ...]) -> Any:
        return _compile_unoptimised(function, arguments, forceinline)

    def resolve(_: Any, arguments: Any, keywords: Any) -> Any:
        return build(tuple(map(numba.types.unliteral, arguments))).signature

    def call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result = build(signature.args)
        context.add_linking_libs([result.library])
        return context.call_internal(builder, result.fndesc, signature, values)

    members = {"key": staticmethod(function), "generic": resolve}
    template = type(function.__name__, (templates.AbstractTemplate,), members)
    templates.infer_global(function, numba.types.Function(template))
    extending.lower_builtin(function, numba.types.VarArg(numba.types.Any))(call)
    return function


def kernel(function: Function) -> Function:
    """Make a function that only other kernels can call. It cannot allocate NumPy arrays."""
    return _register(function, forceinline=False)


def inline(function: Function) -> Function:
    """The same, for a short function that belongs inside its callers' loops."""
    return _register(function, forceinline=True)


def compiled(function: Function) -> Function:
    """Compile a function that Python calls. It releases the GIL and is cached on disk."""
    function.__qualname__ += f"_{_DIGEST}"
    try:
        return cast(Function, numba.njit(nogil=True, cache=True, **_OPTIONS)(function))
    except RuntimeError:  # no folder that Numba may write to: compile in each process instead
        return cast(Function, numba.njit(nogil=True, **_OPTIONS)(function))


def entry_point(function: Function) -> Function:
    """The same for one of the receiver's, whose compile is long enough to be announced."""
    _ENTRY_POINTS.append(dispatcher := compiled(function))
    return dispatcher


def all_compiled() -> bool:
    """Whether every entry point imported so far is in memory or in the disk cache."""

    def on_disk(entry: Any) -> bool:
        folder = entry.stats.cache_path
        return bool(folder) and any(Path(folder).glob(f"*.{entry.__qualname__}-*.nbc"))

    return all(entry.signatures or on_disk(entry) for entry in _ENTRY_POINTS)
