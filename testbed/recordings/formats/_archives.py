"""SigMF archives. They are read in place: no member's name ever becomes a path."""

import io
import tarfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple, cast

from testbed.errors import InputError
from testbed.recordings._document import MAX_METADATA_BYTES, parse_document, render_document
from testbed.recordings._journal import read_journal
from testbed.recordings._recording import Contents, Options
from testbed.recordings._sources import DAMAGE, Blob
from testbed.recordings.formats._compressed import decompressor
from testbed.recordings.formats._sigmf import (
    DATA,
    META,
    data_path,
    dataset_name,
    meta_path,
    read_dataset,
    read_metadata,
)

SUFFIXES = (".sigmf", ".tar", ".tgz", ".zip")
MAX_MEMBERS = 1000

_MAX_HEADER_BYTES = 2**16


class _Member(NamedTuple):
    name: str
    size: int
    open: Callable[[], IO[bytes]]


class _ShortReads:
    """Keeps tarfile from loading a header that claims to be gigabytes long."""

    def __init__(self, file: IO[bytes]) -> None:
        self.listing = True
        self._file = file

    def read(self, size: int) -> bytes:
        if self.listing and not 0 <= size <= _MAX_HEADER_BYTES:
            raise tarfile.ReadError("a member's header is too long")
        return self._file.read(size)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._file, name)


def is_archive(head: bytes) -> bool:
    """Whether a file's first 512 bytes are a tar's or a zip's."""
    return head[257:262] == b"ustar" or head.startswith(b"PK\3\4")


def read_archive(path: Path, options: Options) -> Contents:
    """Open the recording in a tar, compressed or not, or in a zip."""
    magic = Blob.open(path).read(0, 16)
    if not magic:
        raise InputError(f"{path}: the file is empty.")
    with ExitStack() as resources:
        try:
            lister = _zip_members if magic.startswith(b"PK") else _tar_members
            members = _checked(lister(path, magic, resources), path, options.max_bytes)
            meta = _choose(members, options.member, path)
            name = f"{path}: {meta.name}"
            if meta.size > MAX_METADATA_BYTES:
                raise InputError(f"{name}: over the limit of {MAX_METADATA_BYTES >> 20} MiB.")
            description = parse_document(meta.open().read(meta.size), name)
            wanted = meta.name[: -len(META)] + DATA
            if dataset := dataset_name(description, name):
                named = str(PurePosixPath(meta.name).parent / dataset)
                wanted = named if named in members or wanted not in members else wanted
            if wanted not in members:
                raise InputError(f"{name}: its data file {wanted} is missing from the archive.")
            data = members[wanted]
            blob = Blob(data.open(), data.size, f"{path}: {data.name}", resources.pop_all())
        except InputError:
            raise
        # zipfile reports a password or an unknown method as a RuntimeError.
        except (*DAMAGE, RuntimeError, ValueError, OverflowError) as error:
            raise InputError(f"{path}: not a readable SigMF archive ({error}).") from None
    return read_dataset(description, blob, options)


def archive_stream(path: str | Path) -> Iterator[bytes]:
    """The bytes of a .sigmf archive of one of our pairs, a piece at a time.

    >>> from testbed import recordings
    >>> with open("sample.sigmf", "wb") as file:
    ...     file.writelines(recordings.archive_stream("captures/sample/sample"))
    >>> recordings.read("sample.sigmf").length == recordings.read("captures/sample").length
    True
    """
    stem = meta_path(path).name[: -len(META)]
    blobs = {META: Blob.open(meta_path(path)), DATA: Blob.open(data_path(path))}
    if read_journal(meta_path(path)):  # an unfinished recording's latest gaps are there alone
        whole = render_document(read_metadata(path))
        blobs[META] = Blob.temporary([whole], blobs[META].name, MAX_METADATA_BYTES)
    modified = int(meta_path(path).stat().st_mtime)

    def pieces() -> Iterator[bytes]:
        for suffix, blob in blobs.items():
            member = tarfile.TarInfo(f"{stem}/{stem}{suffix}")
            member.size, member.mtime = blob.size, modified
            yield member.tobuf()
            yield from blob.chunks()
            yield bytes(-blob.size % tarfile.BLOCKSIZE)
        yield bytes(2 * tarfile.BLOCKSIZE)

    # The files are opened above, so that a missing one is reported before the first byte is sent.
    return pieces()


def _tar_members(path: Path, magic: bytes, resources: ExitStack) -> Iterator[_Member]:
    opener = decompressor(magic)
    file = _ShortReads(resources.enter_context(opener(path) if opener else path.open("rb")))
    archive = resources.enter_context(tarfile.TarFile(fileobj=cast(io.BytesIO, file)))
    for info in archive:
        if not (info.isdir() or info.isreg()) or info.issparse():
            raise InputError(
                f"{path}: member {info.name[:80]!r} is a link or a special file. "
                "An archive may hold only plain files and folders."
            )
        yield _Member(info.name, info.size, partial(_extract, archive, info))
    file.listing = False


def _extract(archive: tarfile.TarFile, info: tarfile.TarInfo) -> IO[bytes]:
    return archive.extractfile(info) or io.BytesIO()


def _zip_members(path: Path, magic: bytes, resources: ExitStack) -> Iterator[_Member]:
    archive = resources.enter_context(zipfile.ZipFile(path))
    for info in archive.infolist():
        # zipfile puts no bound on how far one read of the other methods may expand.
        if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise InputError(f"{path}: compressed with a method other than deflate. Unzip it.")
        yield _Member(info.filename, info.file_size, partial(archive.open, info))


def _checked(members: Iterator[_Member], path: Path, max_bytes: int) -> dict[str, _Member]:
    """The members by name. Each is checked before the listing passes over its bytes."""
    checked, total = {}, 0
    for count, member in enumerate(members, 1):
        name = PurePosixPath(member.name.replace("\\", "/"))
        total += member.size
        if name.is_absolute() or ".." in name.parts:
            raise InputError(f"{path}: member {member.name[:80]!r} points outside the archive.")
        if count > MAX_MEMBERS:
            raise InputError(f"{path}: holds more than the limit of {MAX_MEMBERS} members.")
        if member.size < 0 or total > max_bytes:
            raise InputError(f"{path}: unpacks to more than the limit of {max_bytes:,} bytes.")
        if not name.name.startswith("._"):  # macOS adds one of these for every file
            checked[str(name)] = member._replace(name=str(name))
    return checked


def _choose(members: dict[str, _Member], wanted: str | None, path: Path) -> _Member:
    found = {name[: -len(META)]: member for name, member in members.items() if name.endswith(META)}
    if not found:
        advice = "Unpack it and open the data."
        if data := next((name for name in members if name.endswith(".1ch.float32")), None):
            advice = (
                f"It is Rohde & Schwarz's iq.tar: unpack it, and open {data[:80]} with --datatype "
                "cf32_le, and with the Clock in its .xml file as --sample-rate."
            )
        raise InputError(f"{path}: the archive holds no {META} file. {advice}")
    stem = wanted and wanted.removesuffix(META).removesuffix(DATA)
    chosen = [m for name, m in found.items() if stem in (None, name, PurePosixPath(name).name)]
    if len(chosen) != 1:
        names = ", ".join(list(found)[:20])
        raise InputError(f"{path}: choose one of its recordings with --member: {names}.")
    return chosen[0]
