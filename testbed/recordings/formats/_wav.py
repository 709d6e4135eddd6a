"""Stereo WAV files, with I on the left and Q on the right.

The standard library reads neither floats nor RF64, and SciPy loads the whole file.
"""

import struct

from testbed.errors import InputError
from testbed.recordings._datatypes import Datatype
from testbed.recordings._metadata import Metadata
from testbed.recordings._recording import Contents, Options
from testbed.recordings._sources import Blob, Extent, Interleaved, choose_channel, whole_samples

_PCM, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_KINDS = {
    (_PCM, 8): "u",
    (_PCM, 16): "i",
    (_PCM, 24): "i",
    (_PCM, 32): "i",
    (_FLOAT, 32): "f",
    (_FLOAT, 64): "f",
}
_MAX_CHUNKS = 100
_UNSTATED = 0xFFFFFFFF


def is_wav(head: bytes) -> bool:
    """Whether a file's first bytes are a WAV file's."""
    return head[:4] in (b"RIFF", b"RIFX", b"RF64", b"BW64") and head[8:12] == b"WAVE"


def read_wav(blob: Blob, options: Options) -> Contents:
    """Open a WAV file. Each pair of its tracks is one channel."""
    order = ">" if blob.read(0, 4) == b"RIFX" else "<"
    try:
        chunks, start, size = _chunks(blob, order)
        code, tracks, rate, _, _, bits = struct.unpack_from(f"{order}HHIIHH", chunks[b"fmt "])
        if code == _EXTENSIBLE:
            (code,) = struct.unpack_from(f"{order}I", chunks[b"fmt "], 24)
        if size == _UNSTATED and b"ds64" in chunks:
            (size,) = struct.unpack_from("<Q", chunks[b"ds64"], 8)
    except (struct.error, KeyError):
        raise InputError(f"{blob.name}: the WAV header is damaged or cut short.") from None
    if tracks == 0 or tracks % 2:
        raise InputError(
            f"{blob.name}: has {tracks} audio track(s), so it is real-valued. "
            "I and Q need a stereo file."
        )
    if (code, bits) not in _KINDS:
        raise InputError(f"{blob.name}: WAV format {code} of {bits} bits is not PCM or float.")
    datatype = Datatype(_KINDS[code, bits], bits, order == ">")
    warnings = []
    present = blob.size - start
    # A recorder that was killed never filled the size in, and one past 4 GiB wraps it around.
    if not 0 < size <= present or present - size >= 2**32:
        warnings.append("The WAV header misstates the length: read to the end of the file.")
        size = present
    channels = tracks // 2
    extent = Extent(start, whole_samples(size, datatype.size * channels, warnings))
    channel = choose_channel(options.channel, channels, blob.name)
    metadata = Metadata(
        datatype=datatype.name,
        sample_rate_hz=rate or None,
        frequency_hz=_centre_frequency(chunks.get(b"auxi", b"")),
    )
    return Contents(Interleaved(blob, datatype, [extent], channel, channels), metadata, warnings)


def _chunks(blob: Blob, order: str) -> tuple[dict[bytes, bytes], int, int]:
    """The start of each chunk before the samples, then where those start and their stated size."""
    chunks: dict[bytes, bytes] = {}
    position = 12
    for _ in range(_MAX_CHUNKS):
        name, size = struct.unpack(f"{order}4sI", blob.read(position, 8))
        if name == b"data":
            return chunks, position + 8, size
        chunks[name] = blob.read(position + 8, min(size, 64))
        position += 8 + size + size % 2
    raise KeyError(b"data")


def _centre_frequency(auxi: bytes) -> int | None:
    """SDR programs put it after two Windows timestamps. Some fill the chunk with XML instead."""
    if len(auxi) < 36 or not 1 <= int.from_bytes(auxi[2:4], "little") <= 12:
        return None
    return int.from_bytes(auxi[32:36], "little") or None
