"""Telling which format a single file is in, and reading it."""

from pathlib import Path

from testbed.errors import InputError
from testbed.recordings._datatypes import Datatype
from testbed.recordings._recording import Contents, Options
from testbed.recordings._sources import Blob
from testbed.recordings.formats import _archives, _compressed
from testbed.recordings.formats._csv import is_text, read_csv
from testbed.recordings.formats._gnuradio import HEADER_SUFFIX, is_meta_sink, read_meta_sink
from testbed.recordings.formats._mat import MAT_MAGIC, read_mat
from testbed.recordings.formats._npy import NPY_MAGIC, read_npy
from testbed.recordings.formats._raw import read_raw
from testbed.recordings.formats._unread import refuse_known
from testbed.recordings.formats._variables import is_npz, read_npz
from testbed.recordings.formats._vita49 import is_vita49, read_vita49
from testbed.recordings.formats._wav import is_wav, read_wav
from testbed.recordings.formats._wv import is_wv, read_wv


def read_one_file(blob: Blob, path: Path, options: Options, on_disk: bool) -> Contents:
    """`path` is what the blob is called, and `on_disk` whether it is that very file."""
    if blob.size == 0:
        raise InputError(f"{blob.name}: the file is empty.")
    if options.offset or (contents := _self_described(blob, path, options, on_disk)) is None:
        return read_raw(blob, path, options)
    stored = contents.metadata.datatype
    if options.datatype and Datatype.named(options.datatype).name != stored:
        contents.warnings.append(f"Read as {stored}, as the file says, not {options.datatype}.")
    if options.channels:
        contents.warnings.append("--channels is for raw files, and was not used.")
    return contents


def _self_described(blob: Blob, path: Path, options: Options, on_disk: bool) -> Contents | None:
    head, suffix = blob.read(0, 1024), path.suffix.lower()
    detached = path.with_name(path.name + HEADER_SUFFIX)
    if head.startswith(NPY_MAGIC):
        return read_npy(blob, options)
    if is_npz(blob):
        return read_npz(blob, options)
    if is_wav(head):
        return read_wav(blob, options)
    if is_wv(head):
        return read_wv(blob, options)
    if is_meta_sink(head):
        return read_meta_sink(blob, options)
    if detached.is_file() and is_meta_sink(Blob.open(detached).read(0, 1024)):
        return read_meta_sink(blob, options, Blob.open(detached))
    refuse_known(head, blob.name)
    # The oldest MATLAB format has no mark of its own.
    matlab = head.startswith(MAT_MAGIC) or (suffix == ".mat" and not options.datatype)
    if matlab or _archives.is_archive(head):
        if not on_disk:
            raise InputError(f"{blob.name}: a compressed archive or MATLAB file. Unpack it first.")
        return read_mat(path, options) if matlab else _archives.read_archive(path, options)
    if is_text(head, suffix):
        return read_csv(blob, options)
    if is_vita49(blob):
        return read_vita49(blob, options)
    if suffix in (".npy", ".npz", ".wav", ".wv", *_compressed.SUFFIXES) and not options.datatype:
        raise InputError(
            f"{blob.name}: does not begin as a {suffix} file does, or is damaged. "
            "If it holds bare samples, name their type with --datatype."
        )
    return None
