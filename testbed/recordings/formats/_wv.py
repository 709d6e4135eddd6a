"""Rohde & Schwarz waveform files: tags in braces, one of which holds 16-bit samples."""

import re

from testbed.errors import InputError
from testbed.recordings._datatypes import Datatype
from testbed.recordings._metadata import Metadata
from testbed.recordings._recording import Contents, Options
from testbed.recordings._sources import Blob, Extent, Interleaved, choose_channel, whole_samples

# {NAME: text}, or {NAME-length:#bytes} with a length that counts the #.
_TAG = re.compile(rb"\s*\{([\w ]+)(?:-(\d{1,18}): ?#|:([^}]*)\})")
_MAX_TAGS = 1000
_MAX_TAG_BYTES = 2**16


def is_wv(head: bytes) -> bool:
    """Whether a file's first bytes are a waveform file's."""
    return head.startswith(b"{TYPE:")


def read_wv(blob: Blob, options: Options) -> Contents:
    """Open a .wv file."""
    datatype, position = Datatype.named("ci16_le"), 0
    metadata = Metadata(datatype=datatype.name)
    extents: list[Extent] = []
    warnings: list[str] = []
    for _ in range(_MAX_TAGS):
        if (tag := _TAG.match(blob.read(position, _MAX_TAG_BYTES))) is None:
            break
        start = position + tag.end()
        position = start + int(tag[2] or 0)
        if tag[1] == b"CLOCK" and tag[3]:
            try:
                metadata = metadata.replace(sample_rate_hz=tag[3].decode("latin-1"))
            except InputError:
                warnings.append("The CLOCK tag is not a sample rate, and was not used.")
        elif tag[1] == b"WAVEFORM" and tag[2]:
            size = min(position - 1, blob.size) - start
            extents.append(Extent(start, whole_samples(size, datatype.size, warnings)))
            if position - 1 > blob.size:
                warnings.append("The file is cut short: it ends before its WAVEFORM tag does.")
    if not extents:
        raise InputError(
            f"{blob.name}: a Rohde & Schwarz file with no readable WAVEFORM tag. It is damaged or "
            "encrypted, or is a list and not a waveform."
        )
    if (rest := blob.size - position) > len(b"\r\n"):
        warnings.append(f"The last {rest:,} bytes are in no tag, and were not read.")
    choose_channel(options.channel, 1, blob.name)
    return Contents(Interleaved(blob, datatype, extents), metadata, warnings)
