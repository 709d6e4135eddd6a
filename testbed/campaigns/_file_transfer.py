"""Taking a recording to a worker that does not share this machine's files."""

import hashlib
import json
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_HEAD_BYTES = 1 << 16


def files_of(recording: Path) -> list[Path]:
    """The file, with the other half of its SigMF pair if it has one."""
    meta = recording.with_suffix(".sigmf-meta")
    paths = [recording, meta, recording.with_suffix(".sigmf-data")]
    with suppress(OSError, ValueError, LookupError, TypeError, RecursionError):
        dataset = meta.parent / json.loads(meta.read_bytes())["global"]["core:dataset"]
        paths += [dataset] if dataset.resolve().parent == meta.parent.resolve() else []
    return [path for path in dict.fromkeys(paths) if path.is_file()]


def fingerprint(path: Path) -> tuple[int, bytes] | None:
    """Enough to tell this file from another machine's of the same name. None if there is none."""
    try:
        with path.open("rb") as file:
            return path.stat().st_size, hashlib.sha256(file.read(_HEAD_BYTES)).digest()
    except OSError:
        return None


@contextmanager
def unpacked(contents: dict[Path, bytes]) -> Iterator[Path]:
    """A temporary folder that stands for the root, with each file at its absolute path in it."""
    with tempfile.TemporaryDirectory(prefix="testbed-replay-") as root:
        for path, content in contents.items():
            copy = within(Path(root), path)
            copy.parent.mkdir(parents=True, exist_ok=True)
            copy.write_bytes(content)
        yield Path(root)


def within(root: Path, path: Path) -> Path:
    """Where `unpacked` put `path`."""
    return root.joinpath(*("__" if part == ".." else part for part in path.parts[1:]))
