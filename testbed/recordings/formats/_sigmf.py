"""Reading a SigMF metadata and data pair.

The `sigmf` package is not used for this: it misplaces samples after a second `core:header_bytes`,
and refuses a file whose last sample is cut off.
"""

import hashlib
import itertools
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import xxhash

from testbed import files
from testbed.errors import InputError
from testbed.recordings._datatypes import COMMON, Datatype
from testbed.recordings._document import MAX_METADATA_BYTES, Description, parse_document
from testbed.recordings._journal import read_journal, with_journal
from testbed.recordings._metadata import Metadata
from testbed.recordings._plausibility import value_warnings
from testbed.recordings._recording import Contents, Options
from testbed.recordings._sources import Blob, Extent, Interleaved, choose_channel, whole_samples

META = ".sigmf-meta"
DATA = ".sigmf-data"


def meta_path(path: str | Path) -> Path:
    """A pair's metadata file, from either of its files or their stem.

    >>> from testbed import recordings
    >>> recordings.meta_path("run.sigmf-data").name
    'run.sigmf-meta'
    """
    return _sibling(path, META)


def data_path(path: str | Path) -> Path:
    """A pair's data file, from either of its files or their stem.

    >>> from testbed import recordings
    >>> recordings.data_path("run").name
    'run.sigmf-data'
    """
    return _sibling(path, DATA)


def _sibling(path: str | Path, suffix: str) -> Path:
    # Not `with_suffix`, which would take the ".4GHz" of "run.2.4GHz" for one.
    text = str(Path(path))
    if text.lower().endswith((META, DATA)):
        stem, old = text[: -len(META)], text[-len(META) :]
        return Path(stem + (suffix.upper() if old.isupper() else suffix))
    return Path(text + suffix)


def read_metadata(path: str | Path) -> Metadata:
    """A SigMF pair's metadata, without touching its samples.

    >>> from testbed import recordings
    >>> recordings.read_metadata("captures/sample/sample").link.constellation
    'qpsk'
    """
    return describe(meta_path(path)).metadata


def describe(meta: Path) -> Description:
    """Parse a metadata file."""
    journal = read_journal(meta)
    description = parse_document(files.read_bytes(meta, max_bytes=MAX_METADATA_BYTES), str(meta))
    return replace(description, metadata=with_journal(description.metadata, journal))


def is_bare_name(name: str) -> bool:
    """Whether a name that a file gives for another stays inside that file's folder."""
    plain = not re.search("[/\\\\:\0\ud800-\udfff]", name)
    return plain and name not in ("", ".", "..") and len(name) <= 255


def dataset_name(description: Description, name: str) -> str | None:
    """`core:dataset`, once it is known to be a bare file name."""
    dataset = description.header.dataset
    if dataset is None:
        return None
    dataset = dataset.removeprefix("./")
    if not is_bare_name(dataset):
        raise InputError(
            f"{name}: core:dataset is {dataset[:80]!r}, but must be the bare name of a file in the "
            "metadata's own folder."
        )
    return dataset


def read_pair(meta: Path, options: Options) -> Contents:
    """Open a pair on disk."""
    stamp = _stamp(meta)
    description = describe(meta)
    data = data_path(meta)
    if dataset := dataset_name(description, str(meta)):
        named = meta.parent / dataset
        if named.exists() and named.resolve().parent != meta.parent.resolve():
            raise InputError(f"{meta}: core:dataset {dataset!r} links to outside its folder.")
        # A renamed pair often keeps its old core:dataset.
        if named.exists() or not (data.exists() and dataset.endswith(DATA)):
            data = named
    if not data.exists():
        raise InputError(
            f"{meta}: its data file {data.name} is missing. Keep the two files side by side."
        )
    contents = read_dataset(description, Blob.open(data), options)
    if description.metadata.status == "recording":
        return _Growing(contents, description, stamp, meta, data, options)
    return contents


def read_dataset(description: Description, blob: Blob, options: Options) -> Contents:
    """The samples of `blob`, as `description` lays them out."""
    metadata, channels = description.metadata, description.header.num_channels
    warnings: list[str] = []
    datatype = _datatype(description, options.datatype, blob.name, warnings)
    channel = choose_channel(options.channel, channels, blob.name)
    if metadata.sha512 and options.verify:
        _verify(blob, metadata.sha512, metadata.context.get("xxh128"))
    extents = _extents(description, blob.size, options.offset, datatype.size * channels, warnings)
    source = Interleaved(blob, datatype, extents, channel, channels)
    if not description.ours or options.datatype:
        warnings += value_warnings(source)
    if metadata.status == "partial":
        warnings.append(f"The recording is partial: {metadata.partial_reason}")
    elif metadata.status == "recording":
        warnings.append("The recording is unfinished: it is still growing, or its writer died.")
    metadata = metadata.model_copy(update={"datatype": datatype.name})
    return Contents(source, metadata, warnings, description.retunings)


def _datatype(
    description: Description, given: str | None, name: str, warnings: list[str]
) -> Datatype:
    declared = description.header.datatype
    chosen = given or declared
    if not chosen:
        raise InputError(f"{name}: its metadata has no core:datatype. Pass --datatype: {COMMON}.")
    try:
        datatype = Datatype.named(chosen)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    if given and declared and declared != datatype.name:
        warnings.append(f"Read as {datatype.name}, though the metadata says {declared[:40]}.")
    elif not given and datatype.bits > 8 and not chosen.lower().endswith(("_le", "_be")):
        warnings.append(f"core:datatype {chosen} names no byte order: read as {datatype.name}.")
    return datatype


def _digest(blob: Blob, digest: Any) -> str:
    for chunk in blob.chunks():
        digest.update(chunk)
    return str(digest.hexdigest())


def _verify(blob: Blob, sha512: str, xxh128: object) -> None:
    """The service's own checksum is far quicker, but another tool would not keep it up to date."""
    if xxh128 and _digest(blob, xxhash.xxh3_128()) == xxh128:
        return
    if _digest(blob, hashlib.sha512()) != sha512.lower():
        state = "changed, damaged or cut short" if blob.size else "emptied"
        raise InputError(
            f"{blob.name}: its SHA-512 checksum is not the one in the metadata, so it was {state} "
            "after it was recorded. Copy it again, or pass --no-verify to read it as it is."
        )


def _extents(
    description: Description, size: int, offset: int, frame: int, warnings: list[str]
) -> list[Extent]:
    """The runs of samples between the segments' headers."""
    end = size - description.header.trailing_bytes
    first, *later = description.segments
    headed = [segment for segment in later if segment.header_bytes]
    # The first segment's header opens the file, whatever number its first sample has.
    base = first.sample_start if first.header_bytes else 0
    position = offset + first.header_bytes
    starts = itertools.pairwise([base, *(segment.sample_start for segment in headed)])
    extents = []
    for segment, (start, stop) in zip(headed, starts, strict=True):
        if position + (stop - start) * frame + segment.header_bytes > end:
            warnings.append("The data file ends before the last capture that its metadata lists.")
            end = min(end, position + (stop - start) * frame)
            break
        extents.append(Extent(position, stop - start))
        position += (stop - start) * frame + segment.header_bytes
    return [*extents, Extent(position, whole_samples(end - position, frame, warnings))]


def _stamp(meta: Path) -> bytes:
    """What tells one state of a metadata file from the next. File times are too coarse to."""
    return hashlib.sha1(read_journal(meta) + Blob.open(meta).read(0, MAX_METADATA_BYTES)).digest()


class _Growing(Contents):
    """A pair that a writer still has open."""

    def __init__(
        self,
        contents: Contents,
        description: Description,
        stamp: bytes,
        meta: Path,
        data: Path,
        options: Options,
    ) -> None:
        super().__init__(contents.source, contents.metadata, contents.warnings)
        self._description, self._stamp = description, stamp
        self._meta, self._data, self._options = meta, data, options
        self.refresh()

    def refresh(self) -> None:
        """Measure the data first and read the metadata after, so no gap in it can be missed."""
        if self.metadata.status != "recording":
            return
        blob = Blob.open(self._data)
        if (stamp := _stamp(self._meta)) != self._stamp:
            self._description, self._stamp = describe(self._meta), stamp
        if self._description.metadata.status != "recording":
            blob = Blob.open(self._data)
        # The writer hashed these very bytes a moment ago.
        latest = read_dataset(self._description, blob, replace(self._options, verify=False))
        self.source, self.metadata, self.warnings = latest.source, latest.metadata, latest.warnings
