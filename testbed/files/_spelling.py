"""Settings as people type them: names in any case, and gains with their unit."""

import functools
import re
import typing
from collections.abc import Callable
from typing import Any, Literal

from pydantic import BaseModel, model_validator

from testbed.files._validation import model_keys

_DECIBELS = re.compile(r"([+-]?) *([\d.]{1,20}) *(?:db)?", re.IGNORECASE)


class Tolerant(BaseModel):
    """A model that reads its input through `respell`.

    >>> from testbed import files
    >>> class Amplifier(files.Tolerant):
    ...     gain_db: float
    >>> Amplifier(gain_db="-30 dB").gain_db
    -30.0
    """

    @model_validator(mode="before")
    @classmethod
    def _respelt(cls, table: Any) -> Any:
        return respell(table, cls)


def respell(table: Any, model: type) -> Any:
    """`table` with "16-QAM" as `model` spells it, and "-30 dB" as a number in a `_db` field.

    What is not recognised is left for validation to report.

    >>> from testbed import files, phy
    >>> files.respell({"constellation": "QAM16"}, phy.Link)
    {'constellation': '16qam'}
    """
    if not isinstance(table, dict):
        return table
    readers = _readers(model)
    return table | {key: _each(table[key], readers[key]) for key in readers.keys() & table.keys()}


@functools.cache
def _readers(model: type) -> dict[str, Callable[[str], Any]]:
    readers: dict[str, Callable[[str], Any]] = {}
    for key, annotation in model_keys(model).items():
        if key.endswith("_db"):
            readers[key] = _decibels
        elif choices := {_folded(name): name for name in _choices(annotation)}:
            readers[key] = functools.partial(_choice, choices)
    return readers


def _each(value: Any, read: Callable[[str], Any], depth: int = 2) -> Any:
    """A sweep gives a list of values, or a range's table."""
    if isinstance(value, list | tuple) and depth:
        return [_each(item, read, depth - 1) for item in value]
    if isinstance(value, dict) and depth:
        return {key: _each(item, read, depth - 1) for key, item in value.items()}
    return read(value) if isinstance(value, str) else value


def _decibels(text: str) -> str:
    match = _DECIBELS.fullmatch(" ".join(text.replace("−", "-").split()))
    return match[1] + match[2] if match else text


def _choice(choices: dict[str, str], text: str) -> str:
    return choices.get(_folded(text), text)


def _folded(name: str) -> str:
    return re.sub(r"^qam(\d+)$", r"\1qam", re.sub(r"[-_\s]", "", name.lower()))


def _choices(annotation: Any) -> list[str]:
    parts = typing.get_args(annotation)
    if typing.get_origin(annotation) is Literal:
        return [part for part in parts if isinstance(part, str)]
    return [name for part in parts for name in _choices(part)]
