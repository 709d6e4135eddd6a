"""TOML and JSON documents, within limits."""

import json
import tomllib
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal, TypeVar

import tomli_w
from pydantic import BaseModel

from testbed.errors import InputError
from testbed.files._text import decode_text, east_asian_readings, read_bytes
from testbed.files._validation import validate

T = TypeVar("T")
Syntax = Literal["toml", "json"]

MAX_NESTING = 32

# What text copied from a web page or a word processor brings with it.
_LOOKALIKES = {
    "”": "Use straight quotes, not curly ones.",
    "\u00a0": "The file has no-break spaces: retype them as plain ones.",
}


def load(path: str | Path, model: type[T]) -> T:
    """Read a TOML or JSON file into a pydantic model or a dataclass.

    >>> from pathlib import Path
    >>> from testbed import files, phy
    >>> files.write_atomic(Path("link.toml"), 'constellation = "16qam"')
    >>> files.load("link.toml", phy.Link).constellation
    '16qam'
    """
    return validate(read_document(path), model, str(path))


def read_document(path: str | Path) -> dict[str, Any]:
    """Read a TOML or JSON file into plain tables.

    >>> from pathlib import Path
    >>> from testbed import files
    >>> files.write_atomic(Path("plan.toml"), "stop.errors = 100".encode("utf-16"))
    >>> files.read_document("plan.toml")
    {'stop': {'errors': 100}}
    """
    return parse(read_bytes(path), str(path))


def parse(content: str | bytes, name: str, syntax: Syntax | None = None) -> dict[str, Any]:
    """Parse a document that errors will call `name`. One that opens with a brace is JSON.

    >>> from testbed import files
    >>> files.parse("stop.errors = 100", "the plan")
    {'stop': {'errors': 100}}
    """
    if isinstance(content, str):
        return _parse_text(content.lstrip("\ufeff"), name, syntax)
    try:
        return _parse_text(decode_text(content, name), name, syntax)
    except InputError:
        with suppress(InputError):
            for text in east_asian_readings(content):
                with suppress(InputError):
                    return _parse_text(text, name, syntax)
        raise


def _parse_text(text: str, name: str, syntax: Syntax | None) -> dict[str, Any]:
    if syntax is None:
        syntax = "json" if text.lstrip().startswith("{") or name.endswith(".json") else "toml"
    if not text.strip():
        raise InputError(f"{name}: the file is empty.")
    too_deep = InputError(f"{name}: nested more than the limit of {MAX_NESTING} levels deep.")
    try:
        if syntax == "json":
            document = json.loads(text, object_pairs_hook=_without_conflicts)
        else:
            document = tomllib.loads(text)
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        hint = "".join(f" {advice}" for mark, advice in _LOOKALIKES.items() if mark in text)
        raise InputError(f"{name}: not valid {syntax.upper()}: {error}.{hint}") from None
    if not isinstance(document, dict):
        raise InputError(f"{name}: expected an object in braces at the top of the file.")
    if _nested_deeper(document, MAX_NESTING):
        raise too_deep
    return document


def dump_toml(document: BaseModel | Mapping[str, Any], comment: str = "") -> str:
    """TOML text under an optional comment. TOML has no null, so keys set to None are left out.

    >>> from testbed import files
    >>> print(files.dump_toml({"packets": 100, "seed": None}), end="")
    packets = 100
    """
    tables = document.model_dump(mode="json") if isinstance(document, BaseModel) else document
    heading = "".join(f"# {line}".rstrip() + "\n" for line in comment.splitlines())
    return heading + ("\n" if heading else "") + tomli_w.dumps(_without_nulls(tables))


def _without_conflicts(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table and table[key] != value:
            raise ValueError(f"{key[:60]!r} is given twice, with different values")
        table[key] = value
    return table


def _nested_deeper(document: dict[str, Any], limit: int) -> bool:
    level: list[Any] = [document]
    for _ in range(limit):
        level = [
            child
            for parent in level
            for child in (parent.values() if isinstance(parent, dict) else parent)
            if isinstance(child, dict | list)
        ]
    return bool(level)


def _without_nulls(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _without_nulls(item) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple):
        return [_without_nulls(item) for item in value]
    return value
