"""Random access to samples, wherever their bytes lie."""

import bisect
import io
import itertools
import lzma
import tarfile
import tempfile
import threading
import weakref
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, Protocol

import numpy as np

from testbed.errors import InputError
from testbed.recordings._datatypes import Datatype, Samples

DAMAGE = (OSError, EOFError, tarfile.TarError, zipfile.BadZipFile, zlib.error, lzma.LZMAError)
_CHUNK_BYTES = 2**22


class SampleSource(Protocol):
    """A sequence of samples."""

    @property
    def length(self) -> int:
        """How many there are."""

    def read(self, start: int, count: int) -> Samples:
        """A new array of exactly `count` samples, all of which lie within the length."""


class Blob:
    """A run of bytes in an open file, which stays open for as long as the blob is in use."""

    def __init__(self, file: IO[bytes], size: int, name: str, resources: ExitStack) -> None:
        self.size = size
        self.name = name
        self._file = file
        self._lock = threading.Lock()
        weakref.finalize(self, resources.close)

    @classmethod
    def open(cls, path: Path) -> "Blob":
        """The whole of a file."""
        resources = ExitStack()
        try:
            if not path.is_file():
                raise InputError(f"{path}: {'not a regular' if path.exists() else 'no such'} file.")
            size = path.stat().st_size
            return cls(resources.enter_context(path.open("rb")), size, str(path), resources)
        except OSError as error:
            raise InputError(f"{path}: cannot be read ({error.strerror}).") from None

    @classmethod
    def temporary(cls, pieces: Iterable[bytes], name: str, max_bytes: int) -> "Blob":
        """`pieces` in a temporary file, which is deleted with the blob."""
        with ExitStack() as resources:
            try:
                file = resources.enter_context(tempfile.TemporaryFile())
                for piece in pieces:
                    if file.tell() + len(piece) > max_bytes:
                        raise InputError(
                            f"{name}: unpacks to more than the limit of {max_bytes:,} bytes."
                        )
                    file.write(piece)
                file.flush()
            except OSError as error:
                raise InputError(
                    f"{name}: cannot be unpacked to a temporary file ({error.strerror}). Set "
                    "TMPDIR to a folder with room for it."
                ) from None
            return cls(file, file.tell(), name, resources.pop_all())

    def stream(self) -> io.BufferedReader:
        """The bytes as a file, with a position of its own."""
        return io.BufferedReader(_Cursor(self))

    def read(self, start: int, count: int) -> bytes:
        """`count` bytes, or as many of them as lie within the size."""
        count = min(count, self.size - start)
        if count <= 0:
            return b""
        try:
            with self._lock:
                self._file.seek(start)
                data = self._file.read(count)
        except DAMAGE as error:
            raise InputError(f"{self.name}: damaged or cut short ({error}).") from None
        if len(data) < count:
            raise InputError(f"{self.name}: cut short at byte {start + len(data):,}.")
        return data

    def chunks(self) -> Iterator[bytes]:
        """All of it, a piece at a time."""
        for start in range(0, self.size, _CHUNK_BYTES):
            yield self.read(start, _CHUNK_BYTES)


class _Cursor(io.RawIOBase):
    def __init__(self, blob: Blob) -> None:
        self._blob, self._position = blob, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        position = offset + (0, self._position, self._blob.size)[whence]
        if position < 0:
            raise OSError("a position before the start of the file")
        self._position = position
        return position

    def readinto(self, buffer: Any) -> int:
        data = self._blob.read(self._position, len(buffer))
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)


@dataclass(frozen=True, slots=True)
class Extent:
    """`length` consecutive samples of every channel, from byte `offset`."""

    offset: int
    length: int


class Interleaved:
    """One channel of I, Q pairs, in extents that other bytes may separate."""

    def __init__(
        self,
        blob: Blob,
        datatype: Datatype,
        extents: Sequence[Extent],
        channel: int = 0,
        channels: int = 1,
    ) -> None:
        self.datatype = datatype
        self._blob = blob
        self._extents = extents
        self._channel = channel
        self._channels = channels
        self._starts = [0, *itertools.accumulate(extent.length for extent in extents)]
        self.length = self._starts[-1]

    def read(self, start: int, count: int) -> Samples:
        """Decoded samples."""
        return self.datatype.decode(self.read_bytes(start, count))

    def read_bytes(self, start: int, count: int) -> bytes:
        """The chosen channel's samples as stored."""
        frame = self.datatype.size * self._channels
        pieces = []
        while count:
            index = bisect.bisect_right(self._starts, start) - 1
            take = min(count, self._starts[index + 1] - start, max(1, _CHUNK_BYTES // frame))
            offset = self._extents[index].offset + (start - self._starts[index]) * frame
            data = self._blob.read(offset, take * frame)
            if self._channels > 1:
                frames = np.frombuffer(data, np.uint8).reshape(take, self._channels, -1)
                data = frames[:, self._channel].tobytes()
            pieces.append(data)
            start, count = start + take, count - take
        return b"".join(pieces)


@dataclass(frozen=True)
class Planar:
    """All of I in one place, and all of Q in another."""

    planes: Sequence[tuple[Blob, int]]
    """Each one's file, and its first byte there."""
    datatype: Datatype
    length: int

    def read(self, start: int, count: int) -> Samples:
        """Decoded samples."""
        width = self.datatype.size // 2
        planes = [
            np.frombuffer(blob.read(offset + start * width, count * width), f"V{width}")
            for blob, offset in self.planes
        ]
        return self.datatype.decode(np.stack(planes, axis=1).tobytes())


class Joined:
    """Several sources, one after another."""

    def __init__(self, sources: Sequence[SampleSource]) -> None:
        self._sources = sources
        self._starts = [0, *itertools.accumulate(source.length for source in sources)]
        self.length = self._starts[-1]

    def read(self, start: int, count: int) -> Samples:
        """Decoded samples."""
        pieces = []
        while count:
            index = bisect.bisect_right(self._starts, start) - 1
            take = min(count, self._starts[index + 1] - start)
            pieces.append(self._sources[index].read(start - self._starts[index], take))
            start, count = start + take, count - take
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)


def choose_channel(channel: int | None, channels: int, name: str) -> int:
    """The user's channel, which may go unsaid only where there is one."""
    if channel is None and channels > 1:
        raise InputError(
            f"{name}: holds {channels} channels. Choose one with --channel, 0 to {channels - 1}."
        )
    if not 0 <= (channel or 0) < channels:
        raise InputError(f"{name}: channel is {channel}, but the file has 0 to {channels - 1}.")
    return channel or 0


def whole_samples(size: int, frame: int, warnings: list[str]) -> int:
    """How many samples of `frame` bytes fit in `size`, with a warning about what is left over."""
    count, rest = divmod(max(size, 0), frame)
    if rest:
        warnings.append(
            f"The last sample is cut off ({rest} of its {frame} bytes are there). "
            f"The {count:,} before it were read."
        )
    return count
