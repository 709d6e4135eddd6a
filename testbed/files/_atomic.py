"""Writing a file so that a crash leaves the old contents or the new, never a mixture."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO


def write_atomic(path: str | Path, data: str | bytes, *, mode: int = 0o666) -> None:
    """Replace `path` with `data`, durably. Text is written as UTF-8.

    `mode` is narrowed by the umask; pass 0o600 for a secret. A full disk raises `OSError` and
    leaves the old file as it was.

    >>> from pathlib import Path
    >>> from testbed import files
    >>> files.write_atomic(Path("state.json"), '{"done": 3}')
    >>> files.read_document("state.json")
    {'done': 3}
    """
    with replacing(Path(path), mode) as file:
        file.write(data.encode() if isinstance(data, str) else data)


@contextmanager
def replacing(path: Path, mode: int = 0o666) -> Iterator[BinaryIO]:
    """`write_atomic` piece by piece: the file takes the place of `path` if the block ends well."""
    scratch = path.with_name(f".{path.name[:100]}.{secrets.token_hex(4)}.tmp")
    try:
        with open(scratch, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)
    _sync_folder(path.parent)


def _sync_folder(folder: Path) -> None:
    """A rename survives a power cut only once its folder is on disk."""
    if os.name != "posix":
        return
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
