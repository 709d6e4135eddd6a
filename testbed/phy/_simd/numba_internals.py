"""Everything that we take from Numba beyond its documented interface.

No other module imports `numba.core`. Check this file and run the tests before raising the cap on
Numba's version in pyproject.toml. If a release breaks it, `fallback` keeps the testbed working.
"""

import functools
from typing import Any

import numba
from llvmlite import binding
from numba import extending
from numba.core import cgutils, compiler, imputils, registry
from numba.core.typing import templates

__all__ = ["OPTIONS", "cgutils", "load_lightly", "register", "register_attributes"]

# Kernels work in memory that Python owns, so they need none of Numba's reference counting.
OPTIONS = {
    "_nrt": False,
    "error_model": "numpy",
    "fastmath": {"contract", "nsz"},
    "no_cfunc_wrapper": True,
}


def _compile_unoptimised(function: Any, arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
    """Compile to LLVM's language, and stop there.

    `numba.njit` would optimise each function with all that it calls, and make machine code of it,
    at every level of the call tree. Leaving that to the entry points more than halves the wait.
    Should Numba rename the two methods, kernels still work and only compile more slowly.
    """
    target = registry.cpu_target
    flags = compiler.Flags()
    target.options.parse_as_flags(flags, options | {"nopython": True})
    flags.no_compile = flags.no_cpython_wrapper = True
    library = target.target_context.codegen().create_library(function.__name__)
    library._optimize_final_module = library._finalize_specific = lambda: None
    library._finalize_final_module = lambda: setattr(library, "_finalized", True)
    contexts = target.typing_context, target.target_context
    return compiler.compile_extra(*contexts, function, arguments, None, flags, {}, library=library)


def register(function: Any, body: Any = None, **options: Any) -> None:
    """Let compiled code call `function`, and get `body` in its place if there is one."""

    @functools.cache
    def build(arguments: tuple[Any, ...]) -> Any:
        return _compile_unoptimised(body or function, arguments, OPTIONS | options)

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


def load_lightly(dispatcher: Any) -> None:
    """Let `dispatcher` load cached code without first importing all of Numba's compiler.

    Code without reference counting needs none of it. Nor does the cache need the source that Numba
    keeps for other functions to inline, since only Python calls this one. The two would be a third
    of a replay's start-up. Should Numba rename these members, loading is only slower.
    """
    cache = getattr(dispatcher, "_cache", None)
    load = getattr(cache, "_load_overload", None)
    guard = getattr(cache, "_guard_against_spurious_io_errors", None)
    if cache is None or load is None or guard is None:
        return

    def load_overload(signature: Any, context: Any) -> Any:
        with guard():
            return load(signature, context)

    save = cache.save_overload

    def save_overload(signature: Any, result: Any) -> None:
        # Numba looks the function up by the names that this module defines.
        name = result.fndesc.llvm_cpython_wrapper_name
        result.library._shared_module = binding.parse_assembly(f'@"{name}" = global i8 0')
        save(signature, result)

    cache.load_overload, cache.save_overload = load_overload, save_overload


def register_attributes(kind: type, resolve: Any, lower: Any) -> None:
    """Give the Numba type `kind` attributes, whose types `resolve` gives and code `lower` makes."""
    members = {"key": kind, "generic_resolve": staticmethod(resolve)}
    templates.infer_getattr(type("Attributes", (templates.AttributeTemplate,), members))
    imputils.lower_getattr_generic(kind)(lower)
