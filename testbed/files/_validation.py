"""Pydantic's findings, reworded to name the file, the key and the nearest valid key."""

import dataclasses
import difflib
import functools
import reprlib
import typing
from collections.abc import Sequence
from typing import Any, TypeVar

from pydantic import BaseModel, TypeAdapter, ValidationError
from pydantic_core import ErrorDetails

from testbed.errors import InputError

T = TypeVar("T")

_SHOWN = 8
_UNKNOWN_KEY = ("extra_forbidden", "unexpected_keyword_argument")


def validate(data: object, model: type[T], name: str) -> T:
    """Check parsed `data` against a pydantic model or a dataclass. Errors start with `name`.

    >>> from testbed import files, phy
    >>> files.validate({"pilot": 4}, phy.Link, "link.toml")
    Traceback (most recent call last):
    testbed.errors.InputError: link.toml: ...pilots...
    """
    try:
        checked: T = _adapter(model).validate_python(data)  # type: ignore[arg-type]
    except ValidationError as error:
        # A misspelt key also makes the right one go missing: the cause comes first.
        problems = sorted(error.errors(), key=lambda problem: problem["type"] not in _UNKNOWN_KEY)
        lines = [f"{name}: {_describe(problem, model, data)}" for problem in problems[:_SHOWN]]
        if len(problems) > _SHOWN:
            lines.append(f"{name}: and {len(problems) - _SHOWN} more problems")
        raise InputError("\n".join(dict.fromkeys(lines))) from None
    return checked


@functools.cache
def _adapter(model: type) -> TypeAdapter[Any]:
    return TypeAdapter(model)


def _describe(problem: ErrorDetails, model: type, data: object) -> str:
    location = problem["loc"]
    key = _key_path(location, data, absent=problem["type"] == "missing")
    if problem["type"] in _UNKNOWN_KEY:
        valid = list(_fields_at(model, location[:-1]))
        nearest = difflib.get_close_matches(str(location[-1]).lower(), valid, n=1, cutoff=0.5)
        advice = f"Did you mean {nearest[0]}?" if nearest else f"Valid keys: {', '.join(valid)}."
        return f"unknown key {key}. {advice}"
    if problem["type"] == "missing":
        return f"{key} is missing"
    message = problem["msg"].removeprefix("Value error, ")
    if not key:
        return message
    if isinstance(problem["input"], dict):
        return f"{key}: {message}"
    shown = reprlib.repr(problem["input"])
    if message.startswith("Input should"):
        return f"{key} is {shown}, but{message.removeprefix('Input')}"
    return f"{key} is {shown}: {message}"


def _key_path(location: Sequence[int | str], data: Any, absent: bool) -> str:
    """The location as the user wrote it, without the union labels that pydantic puts in."""
    path = ""
    for depth, part in enumerate(location, 1):
        if isinstance(data, list) and isinstance(part, int) and part < len(data):
            path, data = f"{path}[{part}]", data[part]
        elif isinstance(data, dict) and part in data:
            path, data = f"{path}.{str(part)[:60]}", data[part]
        elif absent and depth == len(location):
            path = f"{path}.{part}"
    return path.removeprefix(".") or ".".join(map(str, location))


def _fields_at(model: type, location: Sequence[int | str]) -> dict[str, Any]:
    fields = model_keys(model)
    for part in location:
        if part in fields:
            fields = model_keys(fields[str(part)])
    return fields


def model_keys(annotation: Any) -> dict[str, Any]:
    """The keys of every model inside an annotation, through unions, lists and tables."""
    if typing.get_origin(annotation) is None and isinstance(annotation, type):
        if issubclass(annotation, BaseModel):
            fields = annotation.model_fields
            return {field.alias or key: field.annotation for key, field in fields.items()}
        if dataclasses.is_dataclass(annotation):
            return {field.name: field.type for field in dataclasses.fields(annotation)}
    return {
        key: field
        for inner in typing.get_args(annotation)
        for key, field in model_keys(inner).items()
    }
