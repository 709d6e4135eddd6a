"""Single files under gzip, xz or bzip2. They are unpacked to a temporary file."""

import bz2
import gzip
import io
import lzma
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from testbed.errors import InputError
from testbed.recordings._sources import DAMAGE, Blob

SUFFIXES = (".gz", ".xz", ".bz2")

_OPENERS: dict[bytes, Callable[[Path], Any]] = {
    rb"\x1f\x8b\x08[\x00-\x1f]": gzip.open,
    rb"\xfd7zXZ": lzma.open,
    rb"BZh\d1AY&SY": bz2.open,
}


def decompressor(head: bytes) -> Callable[[Path], Any] | None:
    """What opens a file that begins so, if it is compressed."""
    return next((opener for mark, opener in _OPENERS.items() if re.match(mark, head)), None)


def unpack(file: io.BufferedIOBase, name: str, max_bytes: int, warnings: list[str]) -> Blob:
    """All that `file` gives. What comes before a cut is kept."""

    def pieces() -> Iterator[bytes]:
        try:
            while piece := file.read1(2**20):
                yield piece
        except EOFError:
            warnings.append("The compressed file is cut short. What it holds was read.")
        except DAMAGE as error:
            raise InputError(f"{name}: cannot be unpacked, as it is damaged ({error}).") from None

    return Blob.temporary(pieces(), name, max_bytes)
