"""VITA 49 packets, stored one after another as they came from the network."""

import itertools
import struct
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from testbed.errors import InputError
from testbed.recordings._datatypes import Datatype
from testbed.recordings._metadata import Gap, Metadata
from testbed.recordings._recording import Contents, Options
from testbed.recordings._sources import Blob, Extent, Interleaved, choose_channel

_LOOKED_AT = 32


class _Packet(NamedTuple):
    stream: int | None
    """The stream's ID, 0 if it has none, or None for a packet that carries no samples."""
    number: int
    """Counts a stream's packets, modulo 16."""
    payload: range
    end: int


def is_vita49(blob: Blob) -> bool:
    """The format has no mark, but each header leads to the next, and their counts run on."""
    packets = list(itertools.islice(_packets(blob), _LOOKED_AT))
    steps = [
        (after.number - before.number) % 16
        for stream in _streams(packets)
        for before, after in itertools.pairwise(stream)
    ]
    least = 1 if packets and packets[-1].end == blob.size and len(steps) < 4 else 4
    return steps.count(1) >= max(least, 0.75 * len(steps))


def read_vita49(blob: Blob, options: Options) -> Contents:
    """Open the data packets of one stream. Each stream is a channel."""
    if not options.datatype:
        raise InputError(
            f"{blob.name}: holds VITA 49 packets, whose headers do not say how the samples are "
            "stored. Pass --datatype: it is usually ci16_be."
        )
    datatype = Datatype.named(options.datatype)
    packets = list(_packets(blob))
    streams = _streams(packets)
    chosen = streams[choose_channel(options.channel, len(streams), blob.name)]
    if any(len(packet.payload) % datatype.size for packet in chosen):
        raise InputError(f"{blob.name}: its VITA 49 packets do not hold {datatype.name} samples.")
    warnings = []
    if skipped := len(packets) - sum(map(len, streams)):
        warnings.append(
            f"{skipped:,} VITA 49 context or extension packets were not read. State the rate and "
            "the centre with --sample-rate and --frequency."
        )
    if rest := blob.size - packets[-1].end:
        warnings.append(f"The last {rest:,} bytes are no whole VITA 49 packet, and were not read.")
    extents = [Extent(p.payload.start, len(p.payload) // datatype.size) for p in chosen]
    ends = itertools.accumulate(extent.length for extent in extents)
    gaps = tuple(
        Gap(sample=end, reason="the packet count jumps")
        for (before, after), end in zip(itertools.pairwise(chosen), ends, strict=False)
        if (after.number - before.number) % 16 != 1
    )
    metadata = Metadata(datatype=datatype.name, gaps=gaps)
    return Contents(Interleaved(blob, datatype, extents), metadata, warnings)


def _packets(blob: Blob) -> Iterator[_Packet]:
    """Up to the first that is not a whole packet."""
    start = 0
    while len(head := blob.read(start, 8)) == 8:
        word, stream = struct.unpack(">II", head)
        kind, end = word >> 28, start + 4 * (word & 0xFFFF)
        has_stream, has_class, has_trailer = kind & 1, word >> 27 & 1, word >> 26 & 1
        times = bool(word >> 22 & 3) + 2 * bool(word >> 20 & 3)
        payload = range(start + 4 * (1 + has_stream + 2 * has_class + times), end - 4 * has_trailer)
        if kind > 7 or not start < end <= blob.size or (kind < 2 and not payload):
            return
        yield _Packet(stream * has_stream if kind < 2 else None, word >> 16 & 15, payload, end)
        start = end


def _streams(packets: list[_Packet]) -> list[list[_Packet]]:
    streams = defaultdict(list)
    for packet in packets:
        if packet.stream is not None:
            streams[packet.stream].append(packet)
    return [streams[stream] for stream in sorted(streams)]
