"""NumPy's .npy files."""

import io
import math
import tokenize
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from testbed.errors import InputError
from testbed.recordings._datatypes import Datatype
from testbed.recordings._metadata import Metadata
from testbed.recordings._plausibility import likely_datatype
from testbed.recordings._recording import Contents, Options
from testbed.recordings._sources import (
    Blob,
    Extent,
    Interleaved,
    Joined,
    Planar,
    choose_channel,
    whole_samples,
)

NPY_MAGIC = b"\x93NUMPY"
HEADER_BYTES = 2**14


class Array(NamedTuple):
    """What an array's header says."""

    shape: tuple[int, ...]
    """In the order stored, without the axes of length one."""
    dtype: np.dtype[Any]
    start: int
    """Where the elements start."""

    @classmethod
    def parse(cls, head: bytes, name: str, offset: int = 0) -> "Array":
        """From the bytes of a file at `offset`."""
        stream = io.BytesIO(head)
        npy: Any = np.lib.format  # untyped before NumPy 2
        try:
            first_version = npy.read_magic(stream) == (1, 0)
            parse = npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0
            shape, fortran_order, dtype = parse(stream)
            if min(shape, default=0) < 0:
                raise ValueError("negative size")
        except (ValueError, TypeError, SyntaxError, RecursionError, tokenize.TokenError):
            raise InputError(f"{name}: the NumPy header is damaged or cut short.") from None
        shape = tuple(size for size in shape if size != 1) or (1,)
        return cls(shape[::-1] if fortran_order else shape, dtype, offset + stream.tell())

    @property
    def size(self) -> int:
        """The elements' bytes."""
        return math.prod(self.shape) * self.dtype.itemsize


def read_npy(blob: Blob, options: Options) -> Contents:
    """Open a complex vector, a complex matrix of channels, or I and Q as two rows or columns.

    Arrays that were saved one after another to the same file are joined.
    """
    warnings: list[str] = []
    arrays = _arrays(blob, warnings)
    if options.member is not None and len(arrays) > 1:
        numbered = {str(number): array for number, array in enumerate(arrays)}
        if options.member not in numbered:
            raise InputError(f"{blob.name}: --member must be from 0 to {len(arrays) - 1}.")
        arrays = [numbered[options.member]]
    # A loop that saves each buffer may save an empty one.
    arrays = [array for array in arrays if array.size] or arrays[:1]
    if len({(array.dtype, len(array.shape)) for array in arrays}) > 1:
        raise InputError(
            f"{blob.name}: holds several arrays of different kinds, one after another. Choose "
            "one with --member, from 0."
        )
    if len(arrays) > 1:
        warnings.append(
            f"The file holds {len(arrays):,} arrays, which were joined in order. To read one "
            "alone, pass --member with its number, from 0."
        )
    sources = [_source(blob, array, options, warnings) for array in arrays]
    metadata = Metadata(datatype=sources[0].datatype.name)
    return Contents(Joined(sources), metadata, list(dict.fromkeys(warnings)))


def read_planes(blobs: Sequence[Blob], options: Options) -> Contents:
    """Open I from one .npy file and Q from another."""
    i, q = (Array.parse(blob.read(0, HEADER_BYTES), blob.name) for blob in blobs)
    datatype, paired = _datatype(i.dtype, blobs[0].name)
    if paired or len(i.shape) > 1 or (i.shape, i.dtype) != (q.shape, q.dtype):
        raise InputError(
            f"{blobs[0].name}: I is {i.dtype} of shape {i.shape} and Q is {q.dtype} of shape "
            f"{q.shape}, but they must be real vectors of one type and length."
        )
    planes = [(blobs[0], i.start), (blobs[1], q.start)]
    if any(start + i.size > blob.size for blob, start in planes):
        raise InputError(f"{blobs[0].name}: cut short.")
    choose_channel(options.channel, 1, blobs[0].name)
    return Contents(Planar(planes, datatype, i.shape[0]), Metadata(datatype=datatype.name))


def _arrays(blob: Blob, warnings: list[str]) -> list[Array]:
    arrays = [Array.parse(blob.read(0, HEADER_BYTES), blob.name)]
    while (end := arrays[-1].start + arrays[-1].size) < blob.size:
        try:
            arrays.append(Array.parse(blob.read(end, HEADER_BYTES), blob.name, end))
        except InputError:
            warnings.append(f"The last {blob.size - end:,} bytes are no array, and were not read.")
            break
    return arrays


def _source(
    blob: Blob, array: Array, options: Options, warnings: list[str]
) -> Interleaved | Planar:
    shape, dtype, start = array
    datatype, paired = _datatype(dtype, blob.name)
    if 0 in shape:
        raise InputError(f"{blob.name}: the array is empty.")
    size = min(array.size, blob.size - start)
    if packed := _packed(blob, array, options, warnings):
        datatype, paired = packed, True
    if not paired and len(shape) == 1 and options.datatype and shape[0] % 2 == 0:
        shape = (shape[0] // 2, 2)  # naming a complex type says that I and Q alternate
    if not paired and shape[-1] == 2:
        shape, paired = shape[:-1] or (1,), True
    planar = len(shape) == 2 and shape[0] < shape[1]
    if size < array.size:
        if planar:
            raise InputError(f"{blob.name}: cut short, with {size:,} of its {array.size:,} bytes.")
        warnings.append(f"The file is cut short, with {size:,} of its {array.size:,} bytes.")
    if not paired:
        if len(shape) != 2 or shape[0] != 2:
            raise InputError(
                f"{blob.name}: the array is real-valued, of shape {shape}. Save complex samples, "
                "or I and Q as two columns. If I and Q alternate in it, pass "
                f"--datatype {datatype.name}."
            )
        choose_channel(options.channel, 1, blob.name)
        return Planar([(blob, start), (blob, start + size // 2)], datatype, shape[1])
    if len(shape) > 2:
        raise InputError(f"{blob.name}: has shape {shape}, but must be a vector or a matrix.")
    channels = min(shape) if len(shape) == 2 else 1
    channel = choose_channel(options.channel, channels, blob.name)
    if planar:
        extent = Extent(start + channel * shape[1] * datatype.size, shape[1])
        return Interleaved(blob, datatype, [extent])
    extent = Extent(start, whole_samples(size, datatype.size * channels, warnings))
    return Interleaved(blob, datatype, [extent], channel, channels)


def _packed(blob: Blob, array: Array, options: Options, warnings: list[str]) -> Datatype | None:
    """The type of a whole sample in each integer, as in UHD's 32-bit words of sc16."""
    if array.dtype.kind not in "iu":
        return None
    if options.datatype:
        named = Datatype.named(options.datatype)
        return named if named.size == array.dtype.itemsize else None
    if array.dtype.itemsize != 4:
        return None
    words = Extent(array.start, min(array.size, blob.size - array.start) // 8)
    likely = likely_datatype(Interleaved(blob, _datatype(array.dtype, blob.name)[0], [words]))
    if likely is None or likely.name != "ci16_le":
        return None
    warnings.append("Each 32-bit word was read as one ci16_le sample, with I in its low half.")
    return likely


def _datatype(dtype: np.dtype[Any], name: str) -> tuple[Datatype, bool]:
    """The type of a sample, and whether one element holds both I and Q."""
    part, paired = dtype, dtype.kind == "c"
    if dtype.names and len(dtype.names) == 2 and dtype[0] == dtype[1]:
        part, paired = dtype[0], True
    bits = 8 * dtype.itemsize // (2 if paired else 1)
    kind = "f" if dtype.kind == "c" else part.kind
    padded = part is not dtype and 2 * part.itemsize != dtype.itemsize
    if padded or bits not in {"f": (32, 64), "i": (8, 16, 32), "u": (8, 16, 32)}.get(kind, ()):
        raise InputError(
            f"{name}: holds {str(dtype)[:60]} values, which are not IQ samples of a known full "
            "scale. Save them as complex64."
        )
    return Datatype(kind, bits, part.byteorder == ">"), paired
