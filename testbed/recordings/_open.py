"""From a path to a recording, whatever its format."""

from pathlib import Path
from typing import Any

from testbed import files
from testbed.errors import InputError
from testbed.recordings._datatypes import Datatype
from testbed.recordings._recording import Contents, Options, Recording
from testbed.recordings._sources import Blob
from testbed.recordings.formats import _archives
from testbed.recordings.formats._arrays import MAT_MAGIC, NPY_MAGIC, read_mat, read_npy
from testbed.recordings.formats._raw import read_raw
from testbed.recordings.formats._sigmf import (
    DATA,
    META,
    data_path,
    dataset_name,
    describe,
    meta_path,
    read_pair,
)
from testbed.recordings.formats._wav import is_wav, read_wav

MAX_UNPACKED_BYTES = 64 * 2**30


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
) -> Recording:
    """Open SigMF, raw IQ, .npy, .mat or WAV without loading the samples.

    `datatype` names the storage of a raw file, and overrides SigMF's. `offset` skips that many
    bytes. `channel` chooses among several, from 0, and `member` chooses a recording in an archive
    or a variable in a MATLAB file. `sample_rate_hz` and `frequency_hz` state what the file was
    recorded at, where it does not say or is wrong. `zero_nans` reads NaN and infinity as zero, and
    `verify=False` skips the checksum. `max_bytes` limits what a compressed file may unpack to.
    """
    path = Path(path)
    if offset < 0:
        raise InputError(f"the offset is {offset}, but cannot be negative.")
    options = Options(datatype, channel, offset, member, verify, max_bytes)
    try:
        contents = _contents(path, options)
    except OSError as error:
        raise InputError(f"{str(path)[:300]}: cannot be read ({error.strerror}).") from None
    if contents.source.length == 0 and contents.metadata.status != "recording":
        raise InputError(" ".join([f"{path}: empty, with no whole sample.", *contents.warnings]))
    stated: dict[str, Any] = {}
    if sample_rate_hz is not None:
        stated["sample_rate_hz"] = sample_rate_hz
    if frequency_hz is not None:
        stated["frequency_hz"] = files.parse_hertz(frequency_hz)
        contents.retunings = []
    if stated:
        contents.metadata = contents.metadata.replace(**stated)
    return Recording(path, contents, swap_iq=swap_iq, zero_nans=zero_nans)


def read(path: str | Path, datatype: str | None = None, **options: Any) -> Recording:
    """Open a recording and load its samples. It takes the options of `open_recording`."""
    recording = open_recording(path, datatype, **options)
    _ = recording.samples  # so that bad samples are reported here, not at first use
    return recording


def _contents(path: Path, options: Options) -> Contents:
    name = path.name.lower()
    if name.endswith(META):
        return read_pair(path, options)
    if not path.is_file():
        return _contents(_find(path), options)
    if name.endswith(DATA) and meta_path(path).exists():
        return read_pair(meta_path(path), options)
    if name.endswith(_archives.SUFFIXES):
        return _archives.read_archive(path, options)
    if meta := _metadata_beside(path):
        return read_pair(meta, options)
    blob = Blob.open(path)
    if blob.size == 0:
        raise InputError(f"{path}: the file is empty.")
    if options.offset or (contents := _self_described(blob, path, options)) is None:
        return read_raw(blob, options)
    stored = contents.metadata.datatype
    if options.datatype and Datatype.named(options.datatype).name != stored:
        contents.warnings.append(f"Read as {stored}, as its header says, not {options.datatype}.")
    return contents


def _self_described(blob: Blob, path: Path, options: Options) -> Contents | None:
    head, suffix = blob.read(0, 16), path.suffix.lower()
    if head.startswith(NPY_MAGIC):
        return read_npy(blob, options)
    if is_wav(head):
        return read_wav(blob, options)
    # The oldest MATLAB format has no mark of its own.
    if head.startswith(MAT_MAGIC) or (suffix == ".mat" and not options.datatype):
        return read_mat(path, options)
    if suffix in (".npy", ".wav") and not options.datatype:
        raise InputError(
            f"{path}: does not begin as a {suffix} file does. "
            "If it holds bare samples, name their type with --datatype."
        )
    return None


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
