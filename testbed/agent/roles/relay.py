"""The relay: it amplifies and forwards at a fixed offset, and sends training of its own."""

import numpy as np

from testbed.agent import waveform
from testbed.agent.job import JobContext, Part
from testbed.agent.roles import timing
from testbed.errors import InputError
from testbed.phy import Link
from testbed.protocol.agent import AgentReport
from testbed.protocol.agent_plan import Action, CapturePlan
from testbed.radios import RadioError, Samples

_MAX_SCALE = 1000.0
_LEAST_BLOCK = 256


class Relay(Part):
    """In `stream` and `store` the samples pass through here.

    They lose the receiver's DC, and are scaled once a capture to a fixed output power, as in the
    paper. The burst takes the place of the forwarded noise in each packet's silence. In `loopback`
    and `external` the samples bypass the host, so the bursts go first, in a slot of their own.
    """

    def __init__(self, context: JobContext, plan: CapturePlan, stream_delay_s: float) -> None:
        super().__init__(context, plan)
        self._delay = max(round(stream_delay_s * self.plan.sample_rate_hz), 1)
        if plan.relay_mode == "stream" and self._delay <= _LEAST_BLOCK:
            raise InputError(
                f"stream_delay_s is {stream_delay_s:g}, or {self._delay} samples at this rate, but "
                f"the relay gathers {_LEAST_BLOCK} before it sends any: raise it to at least "
                f"{4 * _LEAST_BLOCK / plan.sample_rate_hz:.2g}"
            )
        self._burst = waveform.burst(self.plan.link)
        self._scale: float | None = None
        self._stored: Samples | None = None

    def start(self, action: Action) -> None:
        mode = self.plan.relay_mode
        if action == "train":
            self.repeat(np.concatenate([self._burst, np.zeros_like(self._burst)]))
        elif action == "store":
            self._stored = self._store()
        elif mode == "stream":
            self._stream()
        elif mode == "loopback":
            self.key()
            self.radio.start_loopback()
        elif mode == "external":
            self.silence()
        else:
            assert self._stored is not None
            self.repeat(self._stored)
        self.started(action)

    def report(self) -> AgentReport:
        return super().report().model_copy(update={"scale": self._scale})

    def _store(self) -> Samples:
        """One whole copy of each packet, then a packet's length of quiet for the seam."""
        link, count = self.plan.link, self.plan.packets
        assert count is not None
        period, margin = link.packet_samples, link.cp
        # Beyond the packets: one to find a start in, and 200 ppm of drift.
        heard = self.take((count + 2) * period + count * period // 5000)
        starts, power, dc = _packet_starts(heard, link, count, earliest=margin)
        self._scale = _scale_for(power)
        low = starts[0] - margin
        replay = np.zeros((count + 1) * period, np.complex64)
        kept = heard[low : starts[-1] + period + margin][: len(replay)]
        replay[: len(kept)] = (kept - dc) * self._scale
        for start in starts:
            self._insert_burst(replay, start - low)
        return replay

    def _stream(self) -> None:
        """Send each block a fixed delay after it was received, until halted."""
        link = self.plan.link
        clock = timing.PacketClock(link)
        packet: int | None = None  # the start of the packet whose burst is due next
        announce_at: int | None = None
        with self.receiving(max(self._delay // 3, _LEAST_BLOCK)) as blocks:
            for block in blocks:
                if block.time is None:
                    raise RadioError("relay_mode 'stream' needs timestamps, but a block had none")
                clock.feed(block.samples, block.time)
                if clock.start is None:
                    continue
                end = block.time + len(block.samples)
                if self._scale is None:
                    self._scale, announce_at = _scale_for(clock.power), block.time + self._delay
                if packet is None or block.after_gap:
                    packet = clock.nearest_start(block.time)
                forwarded = (block.samples - np.complex64(clock.dc)) * np.float32(self._scale)
                while packet + link.burst_start < end:
                    self._insert_burst(forwarded, packet - block.time)
                    if packet + link.burst_start + link.burst_samples > end:
                        break  # the next block holds the rest
                    packet = clock.nearest_start(packet + link.packet_samples)
                self.key()
                self.radio.transmit(forwarded, at=block.time + self._delay)
                self.note([*block.events, *self.radio.transmit_events()])
                if announce_at is not None and end > announce_at + link.symbol_samples:
                    announce_at = None
                    self.started("forward")

    def _insert_burst(self, samples: Samples, packet_start: int) -> None:
        """Write as much of one packet's burst as falls within `samples`."""
        at = packet_start + self.plan.link.burst_start
        low, high = max(at, 0), min(at + len(self._burst), len(samples))
        if low < high:
            samples[low:high] = self._burst[low - at : high - at]


def _scale_for(power: float) -> float:
    """α = √(P_out / P_in), where the input holds the first hop's noise too."""
    return float(waveform.RMS / max(np.sqrt(max(power, 0)), waveform.RMS / _MAX_SCALE))


def _packet_starts(
    samples: Samples, link: Link, count: int, earliest: int
) -> tuple[list[int], float, complex]:
    """Where `count` packets in a row start, from `earliest` on, and the mean power and DC."""
    period, span = link.packet_samples, timing.span_packets(link)
    starts: list[int] = []
    spans: list[timing.Measurement] = []
    while len(starts) < count:
        expected = starts[-1] + period if starts else earliest + period // 2
        low = max(min(expected - period // 2, len(samples) - span * period), 0)
        spans.append(timing.measure(samples[low : low + span * period], link))
        first = expected + (low + spans[-1].start - expected + period // 2) % period - period // 2
        starts += range(first, first + span * period, period)
    power = sum(each.power for each in spans) / len(spans)
    return starts[:count], power, sum(each.dc for each in spans) / len(spans)
