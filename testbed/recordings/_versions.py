"""Versions of the `testbed` SigMF extension, and the way from each to the next."""

from collections.abc import Callable
from typing import Any

from pydantic import BaseModel, Field

from testbed import files
from testbed.errors import InputError

Document = dict[str, Any]

FORMAT_VERSION = 1
VERSION_KEY = "testbed:format_version"

# MIGRATIONS[n] turns a whole metadata document of version n into one of version n + 1. A change to
# what is stored needs an entry here, a higher FORMAT_VERSION and a fixture in tests/recordings.
MIGRATIONS: dict[int, Callable[[Document], Document]] = {}


class _Versioned(BaseModel):
    version: int = Field(ge=1, validation_alias=VERSION_KEY)


def upgrade(document: Document, name: str) -> Document:
    """One of our documents in today's format. The file itself is never rewritten."""
    version = files.validate(document["global"], _Versioned, name).version
    if version > FORMAT_VERSION:
        raise InputError(
            f"{name}: recorded in format {version} by a newer testbed; this one reads formats up "
            f"to {FORMAT_VERSION}. Upgrade ofdm-relay-testbed. The file has not been changed."
        )
    for step in range(version, FORMAT_VERSION):
        document = MIGRATIONS[step](document)
    return document
