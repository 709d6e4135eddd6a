"""Where the source's packets start, as seen by the relay.

The relay never demodulates. Packets repeat every P samples, so it adds the received power up
modulo P and finds the shift at which the packet's silence and its gap hold the least. That is blind
to the channel, to any CFO and to the level, and costs a few operations a sample.
"""

from typing import NamedTuple

import numpy as np

from testbed.phy import Link
from testbed.phy.arrays import RealArray
from testbed.radios import Samples

_SPAN_SAMPLES = 1 << 15


def span_packets(link: Link) -> int:
    """Packets to a measurement: enough to average noise, too few for the clocks to drift apart."""
    return max(_SPAN_SAMPLES // link.packet_samples, 1)


class Measurement(NamedTuple):
    start: int
    """Of the first packet, from 0 to P - 1."""
    power: float
    """While the source is on."""
    dc: complex
    """Taken in the silence, since the signal's own mean would be forwarded as a tone."""


def measure(samples: Samples, link: Link) -> Measurement:
    """`samples` must hold at least one packet's length."""
    period = link.packet_samples
    whole = samples[: len(samples) // period * period]
    varying = whole - whole.mean()  # a DC offset would fill the silence
    power = (varying.real**2 + varying.imag**2).reshape(-1, period).mean(axis=0)
    total = np.concatenate([[0], np.cumsum(np.tile(power, 2), dtype=np.float64)])

    def energy(low: int, high: int) -> RealArray:
        """From `low` to `high` samples after each candidate start."""
        return np.asarray(total[high : high + period] - total[low : low + period])

    quiet = energy(link.silence_start, link.data_start) + energy(period - link.gap, period)
    start = int(np.argmin(quiet))
    loud_samples = period - link.gap - (link.data_start - link.silence_start)
    silence = start + np.arange(link.silence_start + link.cp, link.data_start - link.cp)
    dc = whole.reshape(-1, period)[:, silence % period].mean()
    return Measurement(start, float(total[period] - quiet[start]) / loud_samples, complex(dc))


class PacketClock:
    """Follows the packets' timing through a stream, as the two radios' clocks drift apart."""

    def __init__(self, link: Link) -> None:
        self._link = link
        # The first measurement is short, since the capture waits for it.
        self._span = -(-span_packets(link) // 4) * link.packet_samples
        self._pieces: list[Samples] = []
        self._held = 0
        self._held_from = 0
        self.start: int | None = None
        """The time at which some packet started, once it is known."""
        self.power = 0.0
        self.dc = 0j

    def feed(self, samples: Samples, time: int) -> None:
        """Take the samples that start at `time`, which may follow a gap."""
        if time != self._held_from + self._held:
            self._pieces, self._held, self._held_from = [], 0, time
        self._pieces.append(samples)
        self._held += len(samples)
        if self._held >= self._span:
            start, self.power, dc = measure(np.concatenate(self._pieces)[: self._span], self._link)
            self.dc = dc if self.start is None else (self.dc + dc) / 2
            self.start = self._held_from + start
            self._span = span_packets(self._link) * self._link.packet_samples
            self._pieces, self._held, self._held_from = [], 0, time + len(samples)

    def nearest_start(self, time: int) -> int:
        """The packet start that is nearest to `time`."""
        assert self.start is not None
        period = self._link.packet_samples
        return self.start + round((time - self.start) / period) * period
