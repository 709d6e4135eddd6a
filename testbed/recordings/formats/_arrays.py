"""NumPy and MATLAB files."""

import io
import json
import math
import subprocess
import sys
import tempfile
import tokenize
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from testbed.errors import InputError
from testbed.recordings._datatypes import Datatype
from testbed.recordings._metadata import Metadata
from testbed.recordings._recording import Contents, Options
from testbed.recordings._sources import (
    Blob,
    Extent,
    Interleaved,
    Planar,
    SampleSource,
    choose_channel,
    whole_samples,
)

NPY_MAGIC = b"\x93NUMPY"
MAT_MAGIC = b"MATLAB"

_HEADER_BYTES = 2**14
_CONVERSION_TIMEOUT_S = 600


def read_npy(blob: Blob, options: Options) -> Contents:
    """Open a complex vector, a complex matrix of channels, or I and Q as two rows or columns."""
    shape, dtype, start = _header(blob)
    datatype, paired = _datatype(dtype, blob.name)
    if 0 in shape:
        raise InputError(f"{blob.name}: the array is empty.")
    shape = tuple(size for size in shape if size != 1) or (1,)
    if not paired and len(shape) == 1 and options.datatype and shape[0] % 2 == 0:
        shape = (shape[0] // 2, 2)  # naming a complex type says that I and Q alternate
    if not paired and shape[-1] == 2:
        shape, paired = shape[:-1] or (1,), True
    warnings: list[str] = []
    stated = math.prod(shape) * datatype.size // (1 if paired else 2)
    size = min(stated, blob.size - start)
    planar = len(shape) == 2 and shape[0] < shape[1]
    if size < stated:
        if planar:
            raise InputError(f"{blob.name}: cut short, with {size:,} of its {stated:,} bytes.")
        warnings.append(f"The file is cut short, with {size:,} of its {stated:,} bytes.")
    source: SampleSource
    if not paired:
        if len(shape) != 2 or shape[0] != 2:
            raise InputError(
                f"{blob.name}: the array is real-valued, of shape {shape}. Save complex samples, "
                "or I and Q as two columns. If I and Q alternate in it, pass "
                f"--datatype {datatype.name}."
            )
        choose_channel(options.channel, 1, blob.name)
        source = Planar(blob, datatype, start, shape[1])
    elif len(shape) > 2:
        raise InputError(f"{blob.name}: has shape {shape}, but must be a vector or a matrix.")
    else:
        channels = min(shape) if len(shape) == 2 else 1
        channel = choose_channel(options.channel, channels, blob.name)
        if planar:
            extent = Extent(start + channel * shape[1] * datatype.size, shape[1])
            source = Interleaved(blob, datatype, [extent])
        else:
            extent = Extent(start, whole_samples(size, datatype.size * channels, warnings))
            source = Interleaved(blob, datatype, [extent], channel, channels)
    return Contents(source, Metadata(datatype=datatype.name), warnings)


def read_mat(path: Path, options: Options) -> Contents:
    """Open a MATLAB file, by way of a temporary .npy file.

    A process of its own converts it, because the libraries that parse these files hold all the
    samples in memory, and a damaged file can crash them.
    """
    script = Path(__file__).with_name("_mat_to_npy.py")
    request = {"path": str(path), "variable": options.member, "max_bytes": options.max_bytes}
    with ExitStack() as resources:
        converted = resources.enter_context(tempfile.TemporaryFile())
        try:
            child = subprocess.run(
                [sys.executable, "-P", "-W", "ignore", script],
                input=json.dumps(request).encode(),
                stdout=converted,
                stderr=subprocess.PIPE,
                timeout=_CONVERSION_TIMEOUT_S,
                check=True,
            )
            reply = json.loads(child.stderr.splitlines()[-1])
        except (subprocess.SubprocessError, ValueError, IndexError):
            reply = {"error": "not a readable MATLAB file. It may be damaged or cut short."}
        if "error" in reply:
            raise InputError(f"{path}: {reply['error']}")
        size = converted.seek(0, io.SEEK_END)
        blob = Blob(converted, size, f"{path}: {reply.pop('variable')}", resources.pop_all())
    contents = read_npy(blob, options)
    contents.metadata = contents.metadata.replace(**reply)
    return contents


def _header(blob: Blob) -> tuple[tuple[int, ...], np.dtype[Any], int]:
    """The shape in the order stored, the element type, and where the elements start."""
    head = io.BytesIO(blob.read(0, _HEADER_BYTES))
    npy: Any = np.lib.format  # untyped before NumPy 2
    try:
        first_version = npy.read_magic(head) == (1, 0)
        parse = npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0
        shape, fortran_order, dtype = parse(head)
        if min(shape, default=0) < 0:
            raise ValueError("negative size")
    except (ValueError, TypeError, SyntaxError, RecursionError, tokenize.TokenError):
        raise InputError(f"{blob.name}: the NumPy header is damaged or cut short.") from None
    return shape[::-1] if fortran_order else shape, dtype, head.tell()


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
