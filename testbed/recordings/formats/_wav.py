"""Stereo WAV files, with I on the left and Q on the right.

The standard library reads neither floats nor RF64, and SciPy loads the whole file. Both trust the
size in the header, and take one data chunk, where a KiwiSDR writes thousands.
"""

import re
import struct

from testbed.errors import InputError
from testbed.recordings._datatypes import Datatype
from testbed.recordings._metadata import Metadata
from testbed.recordings._plausibility import likely_datatype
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
_CHUNK_NAME = re.compile(rb"[\w ]{4}")
_MOST_TAG_BYTES = 4096
_CUT_CHUNK_BYTES = 32
_UNSTATED = 0xFFFFFFFF


def is_wav(head: bytes) -> bool:
    """Whether a file's first bytes are a WAV file's."""
    return head[:4] in (b"RIFF", b"RIFX", b"RF64", b"BW64") and head[8:12] == b"WAVE"


def read_wav(blob: Blob, options: Options) -> Contents:
    """Open a WAV file. Each pair of its tracks is one channel."""
    order = ">" if blob.read(0, 4) == b"RIFX" else "<"
    warnings: list[str] = []
    try:
        chunks, runs = _chunks(blob, order, warnings)
        code, tracks, rate, _, _, bits = struct.unpack_from(f"{order}HHIIHH", chunks[b"fmt "])
        if code == _EXTENSIBLE:
            (code,) = struct.unpack_from(f"{order}I", chunks[b"fmt "], 24)
    except (struct.error, LookupError):
        raise InputError(f"{blob.name}: the WAV header is damaged or cut short.") from None
    if tracks == 0 or tracks % 2:
        raise InputError(
            f"{blob.name}: has {tracks} audio track(s), so it is real-valued. "
            "I and Q need a stereo file."
        )
    if (code, bits) not in _KINDS:
        raise InputError(f"{blob.name}: WAV format {code} of {bits} bits is not PCM or float.")
    datatype = Datatype(_KINDS[code, bits], bits, order == ">")
    channels = tracks // 2
    frame = datatype.size * channels
    extents = [Extent(start, whole_samples(size, frame, warnings)) for start, size in runs]
    channel = choose_channel(options.channel, channels, blob.name)
    source = Interleaved(blob, datatype, extents, channel, channels)
    if bits == 8:
        source.datatype = _eight_bit(source, options, warnings)
    metadata = Metadata(
        datatype=source.datatype.name,
        sample_rate_hz=rate or None,
        frequency_hz=_centre_frequency(chunks.get(b"auxi", b"")),
    )
    return Contents(source, metadata, warnings)


def _chunks(
    blob: Blob, order: str, warnings: list[str]
) -> tuple[dict[bytes, bytes], list[tuple[int, int]]]:
    """The start of each kind of chunk, and the offset and size of each run of samples."""
    chunks: dict[bytes, bytes] = {}
    runs: list[tuple[int, int]] = []
    position, skipped = 12, 0
    while _CHUNK_NAME.match(head := blob.read(position, 8)) and len(head) == 8:
        name, size = struct.unpack(f"{order}4sI", head)
        start = position + 8
        if name == b"data":
            if size == _UNSTATED and b"ds64" in chunks:
                (size,) = struct.unpack_from("<Q", chunks[b"ds64"], 8)
            runs.append((start, size))
            skipped = 0
        elif start + size > blob.size:
            break
        else:
            chunks.setdefault(name, blob.read(start, min(size, 64)))
            skipped += size
        position = start + size + size % 2
    start, size = runs[-1]
    rest = blob.size - start - size
    if rest >= 0 and position >= blob.size:
        if skipped > _MOST_TAG_BYTES:
            warnings.append(f"The last {rest:,} bytes are not in a data chunk, and were not read.")
    elif size and 0 < rest <= _CUT_CHUNK_BYTES:
        warnings.append(f"The last {rest} bytes are no whole chunk, and were not read.")
    else:
        # A recorder that was killed never brought the size up to date, and past 4 GiB it wraps.
        warnings.append("The WAV header misstates the length: read to the end of the file.")
        runs[-1] = start, blob.size - start
    return chunks, runs


def _eight_bit(source: Interleaved, options: Options, warnings: list[str]) -> Datatype:
    """WAV's 8-bit samples are unsigned, but some SDR programs store them signed."""
    if options.datatype and (named := Datatype.named(options.datatype)).bits == 8:
        return named
    if (likely := likely_datatype(source)) and likely.name == "ci8":
        warnings.append(
            "The 8-bit values look signed, though WAV's are unsigned, and were read as ci8. "
            "If that is wrong, pass --datatype cu8."
        )
        return likely
    return source.datatype


def _centre_frequency(auxi: bytes) -> int | None:
    """SDR programs put it after two Windows timestamps. Some fill the chunk with XML instead."""
    if len(auxi) < 36 or not 1 <= int.from_bytes(auxi[2:4], "little") <= 12:
        return None
    return int.from_bytes(auxi[32:36], "little") or None
