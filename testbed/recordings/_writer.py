"""Writing a SigMF pair as its samples arrive, so that a crash at any moment loses none of it."""

import hashlib
import os
import sys
from contextlib import suppress
from io import FileIO
from pathlib import Path
from typing import Any, Self

import xxhash
from numpy.typing import ArrayLike

from testbed import __version__, files
from testbed.errors import InputError, TestbedError
from testbed.recordings._datatypes import Datatype, encode
from testbed.recordings._document import render_document
from testbed.recordings._journal import append_gaps, journal_path
from testbed.recordings._metadata import Metadata
from testbed.recordings.formats._sigmf import data_path, describe, meta_path

_DOUBT = "the disk may not hold every sample"
_FEW_GAPS = 32


class Writer:
    """Appends to a recording, which others may read meanwhile. For one thread at a time.

    The metadata file is always valid, and says `recording` until `finish`. Mark a gap with `update`
    before appending the samples after it, so that no reader sees them joined.

    >>> import numpy as np
    >>> from testbed import recordings
    >>> with recordings.Writer.create("long", recordings.Metadata()) as writer:
    ...     for _ in range(3):
    ...         _ = writer.append(np.ones(100, complex))
    ...     _ = writer.finish()
    >>> recordings.read("long").length
    300
    """

    def __init__(self, path: Path, metadata: Metadata, file: FileIO) -> None:
        """Use `create` or `resume`."""
        self.path = path
        """The metadata file."""
        self.metadata = metadata
        self._file = file
        self._sample_bytes = Datatype.named(metadata.datatype).size
        self._sha512, self._xxh128 = hashlib.sha512(), xxhash.xxh3_128()
        self._size = 0
        self._journal_until = 0  # the number of gaps at which the metadata is next written whole
        self._doubt: str | None = None  # a later sync would succeed, though the samples are gone
        self._flusher = files.Flusher(data_path(path))

    @classmethod
    def create(cls, path: str | Path, metadata: Metadata) -> Self:
        """Start a recording at either file's name or their stem. It never replaces one."""
        meta, data = meta_path(path), data_path(path)
        metadata = metadata.replace(
            datatype=Datatype.named(metadata.datatype).name,
            status="recording",
            partial_reason=None,
            sha512=None,
            software_version=metadata.software_version or __version__,
        )
        meta.parent.mkdir(parents=True, exist_ok=True)
        # An empty data file alone is what a crash within this method leaves.
        if meta.exists() or (data.exists() and data.stat().st_size):
            raise InputError(f"{meta}: a recording of this name exists. Choose another name.")
        writer = cls(meta, metadata, _open_locked(data))
        try:
            writer._store(metadata)
        except BaseException:
            writer._file.close()
            raise
        return writer

    @classmethod
    def resume(cls, path: str | Path) -> Self:
        """Carry on with an unfinished or partial recording, after its last whole sample."""
        meta = meta_path(path)
        description = describe(meta)
        if not description.ours or description.metadata.status == "whole":
            raise InputError(f"{meta}: the recording is finished, and cannot be added to.")
        if (reason := description.metadata.partial_reason or "").startswith(_DOUBT):
            raise InputError(f"{meta}: the recording cannot be added to, since {reason}.")
        writer = cls(meta, description.metadata, _open_locked(data_path(path)))
        try:
            if writer.metadata.status == "partial":
                writer.update(status="recording", partial_reason=None, sha512=None)
            size = writer._file.seek(0, os.SEEK_END)
            writer._size = writer._file.truncate(size - size % writer._sample_bytes)
            writer._file.seek(0)
            while chunk := writer._file.read(2**22):
                writer._hash(chunk)
        except BaseException:
            writer._file.close()
            raise
        return writer

    @property
    def length(self) -> int:
        """Samples written so far."""
        return self._size // self._sample_bytes

    @property
    def sha512(self) -> str:
        """The checksum of the samples written so far."""
        return self._sha512.hexdigest()

    @property
    def xxh128(self) -> str:
        """Their 128-bit XXH3 too, for a sender that cannot spare the time for SHA-512."""
        return self._xxh128.hexdigest()

    def append(
        self, samples: bytes | bytearray | memoryview | ArrayLike, at: int | None = None
    ) -> int:
        """Add an array, or bytes already in the recording's datatype, and return the new length.

        `at` is the index of the first sample. With it, what was already written is compared and
        skipped, so a chunk may be delivered twice. A full disk raises `OSError` and adds nothing.
        """
        if not isinstance(samples, bytes | bytearray | memoryview):
            samples = encode(samples, self.metadata.datatype)
        data = memoryview(samples).cast("B")
        if len(data) % self._sample_bytes:
            raise InputError(
                f"{self.path}: {len(data)} bytes are not whole {self.metadata.datatype} samples."
            )
        if at is not None:
            data = self._unwritten(data, at)
        try:
            rest = data
            while rest:
                rest = rest[self._file.write(rest) :]
        except OSError:
            with suppress(OSError):
                self._file.truncate(self._size)
            raise
        self._hash(data)
        self._size += len(data)
        self._flusher.grew()
        return self.length

    def update(self, **changes: Any) -> Metadata:
        """Change fields of the metadata, durably."""
        metadata = self.metadata.replace(**changes)
        if metadata.datatype != self.metadata.datatype:
            raise InputError(f"{self.path}: the datatype cannot change once a recording starts.")
        held, gaps = self.metadata.gaps, metadata.gaps
        only_gaps = changes.keys() == {"gaps"} and gaps[: len(held)] == held
        if only_gaps and len(held) < len(gaps) < self._journal_until and not self._file.closed:
            append_gaps(self.path, gaps[len(held) :], len(held))
            self.metadata = metadata
        elif metadata != self.metadata:
            self._store(metadata)
        return self.metadata

    def sync(self) -> None:
        """Wait until the samples would survive a power cut. A killed process loses none anyway."""
        try:
            self._flusher.wait()
            os.fsync(self._file.fileno())
        except OSError as error:
            self._doubt = f"{_DOUBT}: {error.strerror}"
            raise

    def finish(
        self, *, sha512: str | None = None, partial_reason: str | None = None, **changes: Any
    ) -> Metadata:
        """Seal the recording with its checksum, and close it.

        It is whole, unless a reason is given or `sha512`, the sender's checksum, is not its own.
        If syncing it has ever failed, it is partial and has no checksum.
        """
        if partial_reason is None and sha512 is not None and sha512.lower() != self.sha512:
            partial_reason = "the stored samples do not match the sender's checksum"
        if self._doubt is None:
            self.sync()
        reason, checksum = (self._doubt, None) if self._doubt else (partial_reason, self.sha512)
        status = "whole" if reason is None else "partial"
        self.update(**changes, status=status, partial_reason=reason, sha512=checksum)
        self.close()
        return self.metadata

    def close(self) -> None:
        """Let go of the file. Unless it is finished, `resume` can take it up again."""
        self._file.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _hash(self, data: bytes | memoryview) -> None:
        self._sha512.update(data)
        self._xxh128.update(data)

    def _store(self, metadata: Metadata) -> None:
        if self._file.closed:
            raise TestbedError(f"{self.path}: the recording is closed.")
        files.write_atomic(self.path, render_document(metadata))
        self.metadata = metadata
        many = len(metadata.gaps) >= _FEW_GAPS and metadata.status == "recording"
        self._journal_until = 2 * len(metadata.gaps) if many else 0
        if many:
            files.write_atomic(journal_path(self.path), b"")
        else:
            journal_path(self.path).unlink(missing_ok=True)

    def _unwritten(self, data: memoryview, at: int) -> memoryview:
        if not 0 <= at <= self.length:
            raise InputError(
                f"{self.path}: samples from {at:,} cannot follow the {self.length:,} written."
            )
        known = min(self._size - at * self._sample_bytes, len(data))
        if known:
            self._file.seek(at * self._sample_bytes)
            if self._file.read(known) != data[:known]:
                raise InputError(f"{self.path}: samples from {at:,} differ from those written.")
        return data[known:]


def write(path: str | Path, samples: ArrayLike, metadata: Metadata | None = None) -> Path:
    """Write a finished recording in one go, and return its metadata file's path.

    >>> import numpy as np
    >>> from testbed import recordings
    >>> recordings.write("run", np.ones(100, complex), recordings.Metadata(sample_rate_hz=1e6)).name
    'run.sigmf-meta'
    """
    metadata = metadata or Metadata()
    data = encode(samples, metadata.datatype)
    with Writer.create(path, metadata) as writer:
        writer.append(data)
        writer.finish(partial_reason=metadata.partial_reason)
    return writer.path


def _open_locked(data: Path) -> FileIO:
    file = FileIO(data, "a+")
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            file.close()
            raise TestbedError(f"{data}: another writer has this recording open.") from None
    return file
