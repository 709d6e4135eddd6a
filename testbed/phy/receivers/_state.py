"""A digest of all that a user's function could keep from one packet to the next."""

import functools
import gc
import hashlib
import random
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from types import BuiltinFunctionType, CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from testbed.phy.receivers._user_code import FileFunction, GivenFunction
from testbed.phy.waveform.link import Link

_LIBRARIES = (
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
    str(Path(__file__).parents[2]),
    "<frozen",
)
_CACHE = type(functools.cache(len))


def fingerprint(function: Any) -> bytes | None:
    """Of the values that `function` can reach, alike in any process. None if some cannot be read.

    It follows closures, globals, attributes and caches through the user's own code, and stops at
    a library's functions, classes and modules.
    """
    while isinstance(function, FileFunction | GivenFunction):
        function = function.__wrapped__
    try:
        return _Walk(str(getattr(function, "__module__", ""))).digest(function)
    except Exception:  # an open file, a generator, or an object of a compiled library
        return None


def random_state() -> object:
    """Where Python's and NumPy's global generators stand, which differs between processes."""
    _, keys, *position = np.random.get_state()  # noqa: NPY002
    return random.getstate(), np.asarray(keys).tobytes(), position


class _Walk:
    def __init__(self, module: str) -> None:
        self._package = module.partition(".")[0]  # the user's, even if it is installed
        self._seen: dict[int, tuple[Any, bytes]] = {}  # holding each value keeps its id its own

    def digest(self, value: Any) -> bytes:
        if value is None or isinstance(value, str | int | float | complex | Link | np.dtype):
            return repr(value).encode() + b"\0"
        if id(value) not in self._seen:
            self._seen[id(value)] = value, b"cycle"
            total = hashlib.sha256(type(value).__name__.encode())
            for part in self._parts(value):
                total.update(part)
            self._seen[id(value)] = value, total.digest()
        return self._seen[id(value)][1]

    def _parts(self, value: Any) -> Iterator[bytes]:
        if isinstance(value, bytes | bytearray):
            yield bytes(value)
        elif type(value) is np.ndarray and not value.dtype.hasobject:
            yield from (f"{value.dtype}{value.shape}".encode(), value.tobytes())
        elif type(value) in (set, frozenset):
            yield from sorted(map(self.digest, value))
        elif isinstance(value, _CACHE):
            yield from self._parts(value.__wrapped__)
            if self._is_users(value.__wrapped__):
                kept = [each for each in gc.get_referents(value) if type(each) is not object]
                yield from sorted(map(self.digest, kept))
        else:
            yield from map(self.digest, self._contents(value))

    def _contents(self, value: Any) -> Iterator[Any]:
        if type(value) in (list, tuple, dict):
            yield from value.items() if isinstance(value, dict) else value
        elif isinstance(value, FunctionType):
            yield from (value.__qualname__, value.__defaults__, value.__kwdefaults__, vars(value))
            if self._is_users(value) or hasattr(value, "__wrapped__") or "<" in value.__qualname__:
                for cell in value.__closure__ or ():
                    with suppress(ValueError):  # not yet assigned
                        yield cell.cell_contents
            if self._is_users(value):
                yield from map(value.__globals__.get, _names(value.__code__))
        elif isinstance(value, ModuleType | type):
            yield value.__name__
            if self._is_users(value):
                yield from getattr(value, "__bases__", ())
                for name, member in sorted(vars(value).items()):
                    if name in ("__call__", "__init__") or not name.startswith(("__", "_abc_")):
                        yield member
        elif isinstance(value, BuiltinFunctionType):
            yield from (value.__name__, value.__self__)
        elif isinstance(value, staticmethod | classmethod | property):
            yield value.fget if isinstance(value, property) else value.__func__
        elif hasattr(value, "py_func"):  # compiled by Numba, which freezes its globals
            yield value.py_func
        elif isinstance(reduced := value.__reduce_ex__(4), str):
            yield reduced
        else:
            yield type(value)
            yield from (list(x) if isinstance(x, Iterator) else x for x in reduced[1:])

    def _is_users(self, value: Any) -> bool:
        name = value.__name__ if isinstance(value, ModuleType) else str(value.__module__)
        if name.partition(".")[0] == self._package and self._package not in (
            "testbed",
            "functools",
        ):
            return True
        if isinstance(value, FunctionType):
            return not value.__code__.co_filename.startswith(_LIBRARIES)
        file = getattr(sys.modules.get(name), "__file__", None)
        return not file.startswith(_LIBRARIES) if file else name not in sys.stdlib_module_names


def _names(code: CodeType) -> Iterator[str]:
    yield from (name for name in code.co_names if not name.startswith("__"))
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
