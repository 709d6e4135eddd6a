"""The source: packets back to back, until it is stopped."""

import itertools
from collections import deque
from collections.abc import Generator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

from testbed.agent import waveform
from testbed.agent.job import JobContext, Part
from testbed.protocol.agent import AgentReport
from testbed.protocol.agent_plan import MAX_CYCLE_SAMPLES, Action, CapturePlan
from testbed.radios import Samples

_PIECE_SAMPLES = 1 << 16
_PIECES_AHEAD = 4


class Source(Part):
    """It repeats a cycle of packets if the capture fits in one, or if the radio cannot stream.

    Otherwise it makes packets as it goes, and their numbers count on.
    """

    def __init__(self, context: JobContext, plan: CapturePlan) -> None:
        super().__init__(context, plan)
        self._sent = 0
        self._cycle: int | None = None
        if plan.fits_one_cycle:
            self._cycle = plan.packets
        elif not self.radio.limits.timestamps:
            self._cycle = max(MAX_CYCLE_SAMPLES // plan.link.packet_samples, 1)

    def start(self, action: Action) -> None:
        if action == "pause":
            self.silence()
            self.started(action)
        elif self._cycle is None:
            self._stream()
        else:
            self.repeat(waveform.packets(self.plan, 0, self._cycle))
            self._sent = self._cycle
            self.started(action)

    def _stream(self) -> None:
        count = max(_PIECE_SAMPLES // self.plan.link.packet_samples, 1)
        with closing(self._pieces(count)) as pieces:
            for piece in pieces:
                first = not self._sent
                self.key()
                self.radio.transmit(piece, at=self.start_time() if first else None)
                self.check()  # a piece cut short by the halt is not counted
                self._sent += count
                self.note(self.radio.transmit_events())
                if first:
                    self.started("send")

    def _pieces(self, count: int) -> Generator[Samples, None, None]:
        """`count` packets at a time, made on another thread while this one feeds the radio."""
        maker = ThreadPoolExecutor(1, "waveform")
        starts = itertools.count(0, count)
        orders = (maker.submit(waveform.packets, self.plan, first, count) for first in starts)
        try:
            ahead = deque(itertools.islice(orders, _PIECES_AHEAD))
            ahead[-1].result()
            for order in orders:
                ahead.append(order)
                yield ahead.popleft().result()
        finally:
            maker.shutdown(wait=False, cancel_futures=True)

    def report(self) -> AgentReport:
        figures = {
            "packets_sent": self._sent,
            "cycle_packets": self._cycle,
            "scale": waveform.scale(self.plan.link),
        }
        return super().report().model_copy(update=figures)
