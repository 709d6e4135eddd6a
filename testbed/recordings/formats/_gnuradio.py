"""Files from GNU Radio's File Meta Sink, with the headers inline or in a .hdr file.

Each segment of samples has a header of two serialised PMT dictionaries. The `pmt` package comes
only with the whole of GNU Radio, so the few types that it writes are read here.
"""

import io
import itertools
import math
import struct
from contextlib import suppress
from datetime import UTC, datetime
from typing import Annotated, Any

from pydantic import BaseModel, Field

from testbed import files
from testbed.errors import InputError
from testbed.recordings._datatypes import Datatype
from testbed.recordings._metadata import Count, Gap, Metadata
from testbed.recordings._recording import Contents, Options
from testbed.recordings._sources import Blob, Extent, Interleaved, choose_channel, whole_samples
from testbed.recordings._tuning import CentreFrequency

HEADER_SUFFIX = ".hdr"

_FIXED_BYTES = 149
_MAX_HEADER_BYTES = 2**24
# The tags of pmt_serial_tags.h. A dictionary is a list of pairs, tagged 7 in old versions.
_CONSTANTS = {0: True, 1: False, 6: None}
_NUMBERS = {3: ">i", 4: ">d", 5: ">dd", 11: ">Q", 13: ">q"}
_SYMBOL, _PAIRS, _SEQUENCES, _UNIFORM_VECTOR = 2, (7, 9), (8, 12), 10
_ELEMENT_BYTES = (1, 1, 2, 2, 4, 4, 8, 8, 4, 8, 8, 16)
_TYPES = {0: "ci8", 1: "ci16_le", 2: "ci32_le", 3: "ci32_le", 5: "cf32_le", 6: "cf64_le"}
_DAMAGE = (struct.error, ValueError, TypeError, IndexError, RecursionError)


class _Header(BaseModel):
    strt: Annotated[int, Field(ge=_FIXED_BYTES, le=_MAX_HEADER_BYTES)]
    """The header's own length."""
    bytes: Count
    type: int
    size: int
    cplx: bool
    rx_rate: Annotated[float, Field(ge=0, le=1e12)]
    rx_time: tuple[int, Annotated[float, Field(ge=-1e12, le=1e12)]]
    rx_freq: Annotated[float, Field(ge=-1e12, le=1e12)] = 0

    def seconds_since(self, other: "_Header") -> float:
        return self.rx_time[0] - other.rx_time[0] + (self.rx_time[1] - other.rx_time[1])


def is_meta_sink(head: bytes) -> bool:
    """Whether these bytes begin a header."""
    return head[:3] in (b"\x07\x07\x02", b"\x09\x07\x02") and b"rx_rate" in head[:_FIXED_BYTES]


def read_meta_sink(blob: Blob, options: Options, detached: Blob | None = None) -> Contents:
    """Open the samples in `blob`, whose headers are among them or else in `detached`."""
    warnings: list[str] = []
    segments = _segments(blob, detached, warnings)
    first = segments[0][0]
    datatype = _datatype(first, options, blob.name)
    choose_channel(options.channel, 1, blob.name)
    if any(size % datatype.size for _, _, size in segments[:-1]):
        raise InputError(
            f"{blob.name}: a segment is not a whole number of {datatype.name} samples."
        )
    extents = [Extent(at, whole_samples(size, datatype.size, warnings)) for _, at, size in segments]
    headers = [header for header, _, _ in segments]
    starts = [0, *itertools.accumulate(extent.length for extent in extents[:-1])]
    rate = _rate(headers, starts, blob.name, warnings)
    gaps, retunings = _breaks(headers, starts, rate)
    metadata = Metadata(
        datatype=datatype.name,
        sample_rate_hz=rate or None,
        frequency_hz=first.rx_freq or None,
        # Unless it was set, a radio's clock counts from when it was switched on.
        started_at=datetime.fromtimestamp(sum(first.rx_time), UTC)
        if 1e9 < sum(first.rx_time) < 1e10
        else None,
        gaps=tuple(gaps),
    )
    return Contents(Interleaved(blob, datatype, extents), metadata, warnings, retunings)


def _segments(
    blob: Blob, detached: Blob | None, warnings: list[str]
) -> list[tuple[_Header, int, int]]:
    """Each header, with the offset and the size of its samples' bytes."""
    store = detached or blob
    segments: list[tuple[_Header, int, int]] = []
    header_at = data_at = 0
    while header := _header(store, header_at):
        data_at += 0 if detached else header.strt
        size = max(min(header.bytes, blob.size - data_at), 0)
        segments.append((header, data_at, size))
        data_at += size
        header_at = header_at + header.strt if detached else data_at
        if size < header.bytes:
            warnings.append("The file ends before the last segment that its headers list.")
            break
    if not segments:
        raise InputError(f"{store.name}: the GNU Radio header is damaged or cut short.")
    last, start, size = segments[-1]
    if rest := max(blob.size - data_at, 0):
        if size and not detached:
            warnings.append(f"The last {rest:,} bytes were not read: their header is damaged.")
        else:  # the sink fills in a segment's size only when it ends it
            warnings.append("The last header lacks its length: read to the end of the file.")
            segments[-1] = last, start, size + rest
    return [segment for segment in segments if segment[2]] or segments[:1]


def _header(blob: Blob, start: int) -> _Header | None:
    fixed = blob.read(start, _FIXED_BYTES)
    try:
        fields = _dictionary(fixed)
        header = _Header.model_validate(fields)
    except _DAMAGE:
        return None
    with suppress(*_DAMAGE):  # the extra dictionary may hold any stream tag
        extras = _dictionary(blob.read(start + _FIXED_BYTES, header.strt - _FIXED_BYTES))
        return _Header.model_validate(extras | fields)
    return header


def _dictionary(data: bytes) -> dict[str, Any]:
    fields, rest = {}, _value(io.BytesIO(data))
    while rest is not None:
        (key, value), rest = rest
        fields[key] = value
    return fields


def _value(stream: io.BytesIO) -> Any:
    def unpack(layout: str) -> tuple[Any, ...]:
        return struct.unpack(layout, stream.read(struct.calcsize(layout)))

    (tag,) = unpack("B")
    if tag in _CONSTANTS:
        return _CONSTANTS[tag]
    if tag in _NUMBERS:
        return unpack(_NUMBERS[tag])[0]
    if tag == _SYMBOL:
        return stream.read(*unpack(">H")).decode(errors="replace")
    if tag in _PAIRS:
        return _value(stream), _value(stream)
    if tag in _SEQUENCES:
        return tuple(_value(stream) for _ in range(*unpack(">I")))
    if tag == _UNIFORM_VECTOR:
        kind, count, padding = unpack(">BIB")
        return stream.read(padding + count * _ELEMENT_BYTES[kind & 0x7F])
    raise ValueError(f"unknown tag {tag}")


def _datatype(header: _Header, options: Options, name: str) -> Datatype:
    if header.type not in _TYPES:
        raise InputError(f"{name}: holds items of GNU Radio's type {header.type}, not IQ samples.")
    datatype = Datatype.named(_TYPES[header.type])
    # Companion has no complex integers: it writes them as vectors of two.
    if not (header.cplx or header.size == datatype.size or options.datatype):
        raise InputError(
            f"{name}: its header says that the items are real-valued. If I and Q alternate in "
            f"it, pass --datatype {datatype.name}."
        )
    return datatype


def _rate(headers: list[_Header], starts: list[int], name: str, warnings: list[str]) -> float:
    """The sink applies its "Relative Rate Change" to the times, but not always to `rx_rate`."""
    stated = headers[0].rx_rate
    if any(not math.isclose(header.rx_rate, stated, rel_tol=1e-6) for header in headers):
        raise InputError(f"{name}: the sample rate changes part-way. Record each rate by itself.")
    timed = [
        (stop - start) / seconds
        for (before, start), (after, stop) in itertools.pairwise(zip(headers, starts, strict=True))
        if (seconds := after.seconds_since(before)) > 0
    ]
    steady = len(timed) > 1 and math.isclose(min(timed), max(timed), rel_tol=1e-6)
    if not steady or not 1 <= timed[0] <= 1e12 or math.isclose(timed[0], stated, rel_tol=1e-6):
        return stated
    rate = float(f"{timed[0]:.9g}")
    warnings.append(
        f"Read at {files.format_hertz(rate)}, which the headers' times show, though rx_rate says "
        f"{files.format_hertz(stated)}."
    )
    return rate


def _breaks(
    headers: list[_Header], starts: list[int], rate: float
) -> tuple[list[Gap], list[CentreFrequency]]:
    """Where the time jumps ahead, as after a USRP's overflow, or the frequency changes.

    Any other tag starts a segment without advancing the time, so a time that lags means nothing.
    """
    gaps, retunings = [], []
    anchor, anchor_start, frequency = headers[0], 0, headers[0].rx_freq
    for header, start in zip(headers[1:], starts[1:], strict=True):
        lost = round(header.seconds_since(anchor) * rate) - (start - anchor_start)
        if frequency and header.rx_freq not in (0, frequency):
            frequency = header.rx_freq
            retunings.append(CentreFrequency(start, frequency))
            gaps.append(Gap(sample=start, reason=f"retuned to {files.format_hertz(frequency)}"))
        elif lost > 0:
            known = lost if lost < 2**40 else None
            gaps.append(Gap(sample=start, lost=known, reason="the time jumps"))
        if lost > 0:
            anchor, anchor_start = header, start
    return gaps, retunings
