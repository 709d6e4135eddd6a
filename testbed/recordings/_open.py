"""From a path to a recording, whatever its format."""

from pathlib import Path
from typing import Any

from testbed import files
from testbed.errors import InputError
from testbed.recordings._document import MAX_CHANNELS
from testbed.recordings._recording import Contents, Options, Recording
from testbed.recordings._sources import Blob
from testbed.recordings.formats import _archives, _compressed
from testbed.recordings.formats._collection import COLLECTION, collection_member
from testbed.recordings.formats._file_names import named_settings
from testbed.recordings.formats._sigmf import (
    DATA,
    META,
    data_path,
    dataset_name,
    describe,
    meta_path,
    read_dataset,
    read_pair,
)

MAX_UNPACKED_BYTES = 64 * 2**30

_ARCHIVES = tuple(
    kind + packing for kind in _archives.SUFFIXES for packing in ("", *_compressed.SUFFIXES)
)


def open_recording(
    path: str | Path,
    datatype: str | None = None,
    *,
    channel: int | None = None,
    offset: int = 0,
    member: str | None = None,
    sample_rate_hz: float | str | None = None,
    frequency_hz: float | str | None = None,
    swap_iq: bool = False,
    zero_nans: bool = False,
    verify: bool = True,
    max_bytes: int = MAX_UNPACKED_BYTES,
    channels: int | None = None,
) -> Recording:
    """Open SigMF, raw IQ or another program's file, without loading the samples.

    `datatype` names the storage of a raw file, and overrides SigMF's. `offset` skips that many
    bytes. `channel` chooses among several, from 0, and `channels` says how many alternate in a raw
    file. `member` chooses a recording in an archive or a variable in a MATLAB or NumPy file.
    `sample_rate_hz` and `frequency_hz` state what the file was recorded at, where it does not say
    or is wrong. `zero_nans` reads NaN and infinity as zero, and `verify=False` skips the checksum.
    `max_bytes` limits what a compressed file may unpack to.

    >>> import numpy as np
    >>> from testbed import recordings
    >>> np.array([16384, 0, 0, -16384], "<i2").tofile("rx.dat")
    >>> recordings.open_recording("rx.dat", "ci16_le", sample_rate_hz="2 MHz").read().tolist()
    [(0.5+0j), -0.5j]
    """
    path = Path(path)
    if offset < 0:
        raise InputError(f"the offset is {offset}, but cannot be negative.")
    if channels is not None and not 1 <= channels <= MAX_CHANNELS:
        raise InputError(f"channels is {channels}, but must be from 1 to {MAX_CHANNELS}.")
    stated: dict[str, Any] = {}
    if sample_rate_hz is not None:
        stated["sample_rate_hz"] = files.parse_rate(sample_rate_hz)
    if frequency_hz is not None:
        stated["frequency_hz"] = files.parse_centre(frequency_hz)
    options = Options(datatype, channel, offset, member, verify, max_bytes, channels)
    try:
        contents = _contents(path, options)
    except OSError as error:
        raise InputError(f"{str(path)[:300]}: cannot be read ({error.strerror}).") from None
    if contents.source.length == 0 and contents.metadata.status != "recording":
        raise InputError(" ".join([f"{path}: empty, with no whole sample.", *contents.warnings]))
    if frequency_hz is not None:
        contents.retunings = []
    for key, hertz in named_settings(path.name).items():
        if key not in stated and getattr(contents.metadata, key) is None:
            stated[key] = hertz
            what = "sample rate" if key == "sample_rate_hz" else "centre frequency"
            contents.warnings.append(
                f"The file's name gave its {what}, {files.format_hertz(hertz)}."
            )
    if stated:
        contents.metadata = contents.metadata.replace(**stated)
    return Recording(path, contents, swap_iq=swap_iq, zero_nans=zero_nans)


def read(path: str | Path, datatype: str | None = None, **options: Any) -> Recording:
    """Open a recording and load its samples. It takes the options of `open_recording`.

    >>> from testbed import recordings
    >>> recording = recordings.read("captures/sample")
    >>> recording.samples.dtype.name, recording.metadata.sample_rate_hz
    ('complex64', 1000000.0)
    """
    recording = open_recording(path, datatype, **options)
    _ = recording.samples  # so that bad samples are reported here, not at first use
    return recording


def _contents(path: Path, options: Options) -> Contents:
    """Find the files that belong together, and take off any compression."""
    name = path.name.lower()
    if name.endswith(META):
        return read_pair(path, options)
    if not path.is_file():
        return _contents(_find(path), options)
    if name.endswith(COLLECTION):
        return read_pair(collection_member(path, options.member), options)
    if name.endswith(DATA) and meta_path(path).exists():
        return read_pair(meta_path(path), options)
    if name.endswith(_ARCHIVES):
        return _archives.read_archive(path, options)
    if meta := _metadata_beside(path):
        return read_pair(meta, options)
    # Only now, since loading every other format's reader would slow each SigMF replay's start.
    from testbed.recordings.formats._gnuradio import HEADER_SUFFIX
    from testbed.recordings.formats._one_file import read_one_file

    if name.endswith(HEADER_SUFFIX):
        if not path.with_suffix("").is_file():
            raise InputError(
                f"{path}: holds only headers, and its data file {path.stem} is missing."
            )
        path = path.with_suffix("")
    blob = Blob.open(path)
    opener = None if options.offset else _compressed.decompressor(blob.read(0, 16))
    if opener is None:
        return read_one_file(blob, path, options, on_disk=True)
    warnings: list[str] = []
    with opener(path) as file:
        blob = _compressed.unpack(file, str(path), options.max_bytes, warnings)
    inner = path.with_suffix("") if name.endswith(_compressed.SUFFIXES) else path
    if inner.name.lower().endswith(DATA) and meta_path(inner).exists():
        contents = read_dataset(describe(meta_path(inner)), blob, options)
    else:
        contents = read_one_file(blob, inner, options, on_disk=False)
    contents.warnings += warnings
    return contents


def _find(path: Path) -> Path:
    """The file that a stem or a folder stands for."""
    for candidate in (meta_path(path), data_path(path), Path(f"{path}.sigmf")):
        if candidate.is_file():
            return candidate
    if not path.is_dir():
        raise InputError(f"{path}: {'not a regular' if path.exists() else 'no such'} file.")
    inside = sorted(path.glob(f"*{META}"))
    if len(inside) != 1:
        raise InputError(f"{path}: a folder with {len(inside)} SigMF recordings. Name one file.")
    return inside[0]


def _metadata_beside(path: Path) -> Path | None:
    """The metadata file whose `core:dataset` is this file, if it has the same stem."""
    for meta in (meta_path(path.with_suffix("")), meta_path(path)):
        if meta.is_file() and dataset_name(describe(meta), str(meta)) == path.name:
            return meta
    return None
