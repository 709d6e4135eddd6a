"""A user's function: reading it, hashing it, and carrying it to another machine."""

import ast
import atexit
import builtins
import dis
import functools
import hashlib
import inspect
import pickle
import secrets
import shutil
import sys
import tempfile
import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from types import ModuleType
from typing import Any

from testbed.errors import InputError, ReceiverError

# A data file of more than this is hashed, but a worker must find it at the same path.
_MOST_CARRIED_BYTES = 32 << 20
_loading = threading.RLock()


class FileFunction:
    """A function in a file, with the modules and data files beside it that its source names.

    It runs the text that it hashed, whatever becomes of the files later.
    """

    def __init__(self, path: Path, attribute: str) -> None:
        self._path, self._attribute = path.absolute(), attribute
        self._modules: dict[str, bytes] = {}
        self._data: dict[str, bytes] = {}
        parts = [attribute.encode(), *self._gather(self._path)]
        self.source_hash = digest(*parts)
        self._package = f"_testbed_receiver_{digest(bytes(self._path), *parts)}"

    @functools.cached_property
    def summary(self) -> str:
        """Asking for it runs the file. Its hash is known without that."""
        return summary_of(self.__wrapped__)

    def __call__(self, packet: Any, link: Any) -> Any:
        return self.__wrapped__(packet, link)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "__wrapped__"}

    @functools.cached_property
    def __wrapped__(self) -> Callable[..., Any]:
        try:
            with _loading:
                module = self._import(self._path.stem)
        except (Exception, SystemExit) as error:
            raise ReceiverError(describe(error, self._path)) from error
        if not hasattr(module, self._attribute):
            own = [
                name
                for name, value in vars(module).items()
                if inspect.isfunction(value) and value.__module__ == module.__name__
            ]
            raise InputError(
                f"{self._path}: has no function {self._attribute}. "
                f"It defines {', '.join(own) or 'none'}."
            )
        function: Callable[..., Any] = getattr(module, self._attribute)
        require_function(function, f"{self._path}: {self._attribute}")
        return function

    def _gather(self, path: Path) -> Iterator[bytes]:
        """Keep a module and what it names. Yields all that the hash must cover."""
        try:
            text = self._modules[path.stem] = path.read_bytes()
            tree = ast.parse(text, str(path))
        except OSError as error:
            raise InputError(f"{path}: cannot be read ({error.strerror})") from None
        except (SyntaxError, ValueError) as error:
            raise InputError(describe(error, path)) from None
        yield text
        for node in ast.walk(tree):
            for name in _imported(node):
                if name not in self._modules and (other := path.with_name(f"{name}.py")).is_file():
                    yield from self._gather(other)
            if isinstance(node, ast.Constant) and (data := _named_file(path.parent, node.value)):
                with data.open("rb") as file:
                    if data.stat().st_size > _MOST_CARRIED_BYTES:
                        yield hashlib.file_digest(file, "sha256").digest()
                    else:
                        yield self._data.setdefault(str(node.value), file.read())

    def _import(self, stem: str) -> ModuleType:
        """Run one of the kept modules, once, under a name that no other version of it has."""
        name = f"{self._package}_{stem.replace('.', '_')}"
        if name not in sys.modules:
            module = ModuleType(name)
            module.__file__ = str(self._folder / f"{stem}.py")
            # Standard output may be carrying a command's JSON.
            own = {"__import__": self._import_statement, "print": _print_to_stderr}
            vars(module)["__builtins__"] = vars(builtins) | own
            code = compile(self._modules[stem], self._path.with_name(f"{stem}.py"), "exec")
            sys.modules[name] = module
            try:
                exec(code, vars(module))
            except BaseException:
                del sys.modules[name]
                raise
        return sys.modules[name]

    def _import_statement(self, name: str, *arguments: Any, **keywords: Any) -> ModuleType:
        if name in self._modules and name != self._path.stem:
            with _loading:
                return self._import(name)
        return builtins.__import__(name, *arguments, **keywords)

    @property
    def _folder(self) -> Path:
        """The file's own folder if this machine has the same data there, or else a copy."""
        here = self._path.parent
        if all(_holds(here / name, content) for name, content in self._data.items()):
            return here
        copy = Path(tempfile.mkdtemp(prefix="testbed-receiver-"))
        atexit.register(shutil.rmtree, copy, ignore_errors=True)
        for name, content in self._data.items():
            (copy / name).parent.mkdir(parents=True, exist_ok=True)
            (copy / name).write_bytes(content)
        return copy


class GivenFunction:
    """A function passed from Python. It is pickled whole, with the values that it refers to."""

    def __init__(self, function: Callable[..., Any]) -> None:
        require_function(function, "receiver")
        self.__wrapped__, self._name = function, name_of(function)
        self._file = file = definition(function)[0]
        source = file.read_bytes() if file.suffix == ".py" and file.is_file() else b""
        try:
            self._pickle, self._obstacle = _pickle_by_value(function), ""
        except Exception as error:
            # Its state cannot be known, so no other result may share its hash.
            self._pickle, self._obstacle = secrets.token_bytes(), str(error)
        self.source_hash = digest(source, self._pickle)

    def __call__(self, packet: Any, link: Any) -> Any:
        return self.__wrapped__(packet, link)

    def __getstate__(self) -> dict[str, Any]:
        if self._obstacle:
            raise self._stranded(self._obstacle)
        return {key: value for key, value in vars(self).items() if key != "__wrapped__"}

    @functools.cached_property
    def __wrapped__(self) -> Callable[..., Any]:
        try:
            function: Callable[..., Any] = pickle.loads(self._pickle)
        except Exception as error:
            raise self._stranded(str(error)) from error
        # cloudpickle drops the file's name, which an error message needs.
        if inspect.isfunction(inner := _innermost(function)):
            inner.__code__ = inner.__code__.replace(co_filename=str(self._file))
        return function

    def _stranded(self, why: str) -> InputError:
        return ReceiverError(
            f"receiver {self._name} cannot be sent to a worker ({why}): "
            "put it in a file, and name it as FILE.py:FUNCTION"
        )


def require_function(function: Any, what: str) -> None:
    """Raise `InputError` unless `function` can be called with a packet and a link."""
    if not callable(function) or inspect.isclass(function):
        kind = "class" if inspect.isclass(function) else type(function).__name__
        raise InputError(f"{what} is a {kind}, but must be a function of (packet, link)")
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):  # compiled code may have none
        return
    try:
        signature.bind(None, None)
    except TypeError:
        raise InputError(f"{what} takes {signature}, but must take (packet, link)") from None


def name_of(function: Any) -> str:
    """`FILE.py:FUNCTION`, as if it had been named so."""
    inner = _innermost(function)
    file = Path(inner.__code__.co_filename).name if hasattr(inner, "__code__") else ""
    name = getattr(inner, "__qualname__", type(inner).__name__).removesuffix(".__call__")
    return f"{file if file.endswith('.py') else 'python'}:{name.rpartition('.')[2].strip('<>')}"


def summary_of(function: Any) -> str:
    """The first line of its docstring."""
    return (inspect.getdoc(_innermost(function)) or "").partition("\n")[0]


def definition(function: Any) -> tuple[Path, int]:
    """A function's file, and the line of its `return`. With several of those, its first line."""
    if (code := getattr(_innermost(function), "__code__", None)) is None:
        return Path(repr(function)), 0
    steps = dis.get_instructions(code)
    lines = {step.positions.lineno for step in steps if step.positions and "RETURN" in step.opname}
    return Path(code.co_filename), (len(lines) == 1 and lines.pop()) or code.co_firstlineno


def describe(error: BaseException, file: Path) -> str:
    """An exception, after the last line that ran in `file` or in a module beside it."""
    place, what = str(file), str(error)
    for frame in traceback.extract_tb(error.__traceback__):
        if Path(frame.filename).parent == file.parent and frame.filename.endswith(file.suffix):
            place = f"{frame.filename}, line {frame.lineno}"
    if isinstance(error, SyntaxError) and error.filename and error.lineno:
        place, what = f"{error.filename}, line {error.lineno}", error.msg
    return f"{place}: {type(error).__name__}" + (f": {what}" if what else "")


def package_hash(module: str, attribute: str) -> str:
    """Of the source of the installed package, or lone module, that `module` belongs to."""
    top = sys.modules[module.partition(".")[0]]
    sources = [
        path for folder in getattr(top, "__path__", ()) for path in Path(folder).rglob("*.py")
    ]
    paths = sorted(sources) or [Path(inspect.getfile(sys.modules[module]))]
    return digest(attribute.encode(), *(path.read_bytes() for path in paths))


def digest(*parts: bytes) -> str:
    """Sixteen hexadecimal digits of a SHA-256."""
    return hashlib.sha256(b"".join(hashlib.sha256(p).digest() for p in parts)).hexdigest()[:16]


def _innermost(function: Any) -> Any:
    """The plain function inside decorators, partials and callable objects."""
    function = inspect.unwrap(function)
    if isinstance(function, functools.partial):
        return _innermost(function.func)
    if callable(function) and not inspect.isroutine(function) and not inspect.isclass(function):
        return type(function).__call__
    return function


def _pickle_by_value(function: Any) -> bytes:
    """Pickle would only name the function's module, which a worker may not have."""
    import cloudpickle

    module = inspect.getmodule(_innermost(function))
    with _loading, ExitStack() as stack:
        if module and module.__name__ not in cloudpickle.list_registry_pickle_by_value():
            cloudpickle.register_pickle_by_value(module)
            stack.callback(cloudpickle.unregister_pickle_by_value, module)
        return bytes(cloudpickle.dumps(function))


def _imported(node: ast.AST) -> list[str]:
    if isinstance(node, ast.Import):
        return [alias.name for alias in node.names]
    return [node.module] if isinstance(node, ast.ImportFrom) and node.module else []


def _named_file(folder: Path, value: object) -> Path | None:
    """The file in or below `folder` that a constant in the source names, if it does."""
    if not isinstance(value, str) or Path(value).is_absolute() or ".." in Path(value).parts:
        return None
    try:
        return folder / value if (folder / value).is_file() else None
    except OSError:  # too long to be a name
        return None


def _holds(path: Path, content: bytes) -> bool:
    return path.is_file() and path.read_bytes() == content


def _print_to_stderr(*values: object, file: Any = None, **options: Any) -> None:
    print(*values, file=file or sys.stderr, **options)
