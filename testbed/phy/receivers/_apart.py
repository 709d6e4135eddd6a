"""Many short captures of one packet each, through the front end together.

The front end takes several packets in each step, so one packet alone costs nearly as much as eight.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from testbed.phy.arrays import BitArray, ComplexArray
from testbed.phy.receivers.front_end import Preambles, as_samples
from testbed.phy.receivers.reception import PacketSamples, Reception, Search
from testbed.phy.receivers.registry import Receiver
from testbed.phy.receivers.stream import Stream
from testbed.phy.tables import join
from testbed.phy.waveform.link import Link


class FoundPacket(NamedTuple):
    """The front end's own bits, and the packet as a receiver's function gets it."""

    bits: BitArray
    packet: PacketSamples


class _Located(NamedTuple):
    samples: ComplexArray
    burst: Preambles
    packet: Preambles


def first_packets(
    captures: Sequence[ComplexArray], link: Link, receiver: Receiver
) -> list[FoundPacket | None]:
    """Packet 0 of each capture, or None, exactly as a stream of that capture alone finds it."""
    bare, shown = replace(receiver, function=None), list[PacketSamples]()
    located = [_Stages(link, bare).locate(capture) for capture in captures]
    found = [
        None if each else _alone(x, link, bare) for x, each in zip(captures, located, strict=True)
    ]
    if usual := {row: each for row, each in enumerate(located) if each}:
        ends = np.cumsum([len(each.samples) for each in usual.values()])
        reception = _Stages(link, bare, on_packet=shown.append).measure(list(usual.values()))
        rows = np.array(list(usual))[np.searchsorted(ends, reception.packets.start)]
        for row, bits, packet in zip(rows, reception.bits, shown, strict=True):
            found[row] = FoundPacket(bits, packet)
    return found


def _alone(capture: ComplexArray, link: Link, receiver: Receiver) -> FoundPacket | None:
    shown: list[PacketSamples] = []
    reception = Stream(link, receiver, on_packet=shown.append).finish(capture)
    rows = np.flatnonzero(reception.index == 0)
    return FoundPacket(reception.bits[rows[0]], shown[rows[0]]) if len(rows) else None


class _Stages(Stream):
    """A stream's two stages, one at a time."""

    def locate(self, capture: ComplexArray) -> _Located | None:
        """None unless there is just packet 0 and its burst, too far in to feel another capture."""
        link, samples = self._link, self._extended(as_samples(capture), final=True)[0]
        _, burst, packet = self._search(samples, len(samples), final=True)
        if len(burst.start) != 1 or packet.index.tolist() != [0]:
            return None
        start, end = packet.start[0], packet.start[0] + link.packet_samples - link.gap
        inside = link.cp <= start and end + link.cp <= len(samples)
        in_silence = abs(burst.start[0] - start - link.burst_start) <= link.cp
        return _Located(samples, burst, packet) if inside and in_silence else None

    def measure(self, located: list[_Located]) -> Reception:
        """The reception of those captures, laid end to end."""
        samples, bursts, packets = zip(*located, strict=True)
        origins = np.cumsum([0, *map(len, samples[:-1])])
        burst, packet = (replace(t, start=t.start + origins) for t in (join(bursts), join(packets)))
        joined = as_samples(np.concatenate(samples))
        return self._detect(joined, packet, self._take_bursts(joined, burst), Search(), True)
