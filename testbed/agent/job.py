"""One piece of work on an agent's radio: its part in a capture, or half of a test of a hop."""

import threading
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
from pydantic import JsonValue

from testbed.errors import TestbedError
from testbed.protocol.agent import AgentReport, FromAgent, Incident, Started
from testbed.protocol.agent_plan import Action, CapturePlan
from testbed.radios import Block, Event, Radio, RadioError, Samples

LEAD_S = 0.05
"""A timed transmission starts this long after its command."""
# Receivers wait a little longer, so that whatever was started before them is on the air.
_RECEIVE_LEADS = 1.2
_TRIES_WITHOUT_GAP = 3
LAPSED = "the agent's lease lapsed: it was out of touch with the service"


def usual_block_samples(rate_hz: float) -> int:
    """About 0.1 s."""
    return 1 << min(max(round(rate_hz / 16).bit_length(), 12), 18)


class HaltedError(TestbedError):
    """Unwinds the radio thread when its job is ended from outside."""


@dataclass(frozen=True)
class JobContext:
    """What a job works with. `tell` sends a message to the service, from any thread."""

    capture_id: str
    radio: Radio
    sample_rate_hz: float
    lead_s: float
    tell: Callable[[FromAgent], None]
    leased: Callable[[], bool]


class Job:
    """Work on the radio. Any thread may halt and interrupt it. Nothing else is thread-safe."""

    def __init__(self, context: JobContext) -> None:
        self.context = context
        self.radio = context.radio
        self.transmitting = False
        self.answered = False
        """Whether the command in hand has had its reply."""
        self.halt_reason: str | None = None
        self._halted = threading.Event()
        self._incidents: Counter[str] = Counter()
        self._details: dict[str, str] = {}

    def halt(self, reason: str | None) -> None:
        """Make the work end at its next step. A reason says that the end is premature."""
        if not self._halted.is_set():
            self.halt_reason = reason
            self._halted.set()

    def interrupt(self) -> None:
        """From another thread, after `halt`: stop radiating now, which also unblocks a sender."""
        if self.transmitting:
            self.radio.silence()

    @property
    def halted(self) -> bool:
        return self._halted.is_set()

    def check(self) -> None:
        if self.halted:
            raise HaltedError(self.halt_reason or "the capture was stopped")
        # In a process that was frozen, this thread can wake before the lease's timer does.
        if not self.context.leased():
            raise TestbedError(LAPSED)

    def finish(self) -> None:
        """Leave the radio silent and idle. It may be called again."""
        if self.transmitting:
            self.silence()
            self.note(self.radio.transmit_events())

    def report(self) -> AgentReport:
        incidents = tuple(
            Incident(kind=kind, count=count, detail=self._details[kind])
            for kind, count in self._incidents.items()
        )
        interrupted = self.halt_reason
        if interrupted is None and "reopen" in self._incidents:
            interrupted = f"its radio stalled and was reopened: {self._details['reopen']}"
        return AgentReport(incidents=incidents, interrupted=interrupted)

    def note(self, events: Iterable[Event]) -> None:
        for event in events:
            self._incidents[event.kind] += 1
            self._details.setdefault(event.kind, event.detail[:1000])

    def key(self) -> None:
        """Call before each transmission."""
        self.check()
        self.transmitting = True

    def silence(self) -> None:
        self.radio.silence()
        self.transmitting = False

    def repeat(self, samples: Samples) -> None:
        """Send `samples` over and over."""
        self.key()
        self.radio.transmit_cyclic(samples, at=self.start_time())

    def start_time(self) -> int | None:
        """When to start a transmission, on a radio that can time it."""
        return self._time_after(round(self.context.lead_s * self.context.sample_rate_hz))

    def _time_after(self, samples: int) -> int | None:
        now = self.radio.now() if samples else None
        return None if now is None else now + samples

    @contextmanager
    def receiving(self, most: int | None = None) -> Iterator[Iterator[Block]]:
        """Blocks from a settled receiver, until the job is halted. `most` caps their size."""
        rate_hz = self.context.sample_rate_hz
        usual = usual_block_samples(rate_hz)
        block_samples = usual if most is None else min(usual, -(-most // 256) * 256)
        lead = round(_RECEIVE_LEADS * self.context.lead_s * rate_hz)
        self.check()
        at = self._time_after(lead)
        self.radio.start_receiving(block_samples, at)
        try:
            yield self._blocks(skip=lead if at is None else 0)
        finally:
            self.radio.stop_receiving()

    def _blocks(self, skip: int) -> Iterator[Block]:
        while True:
            self.check()
            block = self.radio.receive()
            self.check()
            if skip < len(block.samples):
                yield replace(block, samples=block.samples[skip:])
            skip = max(skip - len(block.samples), 0)

    def take(self, count: int) -> Samples:
        """Receive `count` samples with no gap among them."""
        taken: list[Block] = []
        held = gaps = 0
        with self.receiving(count) as blocks:
            while held < count:
                block = next(blocks)
                if block.after_gap and taken:
                    gaps += 1
                    if gaps == _TRIES_WITHOUT_GAP:
                        raise RadioError(
                            f"the radio lost samples in each of {gaps} tries to receive {count} "
                            "in one piece: lower the sample rate, or ask for fewer packets"
                        )
                    taken, held = [], 0
                taken.append(block)
                held += len(block.samples)
        self.note(event for block in taken for event in block.events if event.kind == "clipping")
        return np.concatenate([block.samples for block in taken])[:count]


class Part(Job, ABC):
    """A role's part in a capture."""

    def __init__(self, context: JobContext, plan: CapturePlan) -> None:
        super().__init__(context)
        self.plan = plan

    @abstractmethod
    def start(self, action: Action) -> None:
        """Act, say `Started` once it has taken effect, and return when no work is left."""

    def started(self, action: Action, truth: dict[str, JsonValue] | None = None) -> None:
        self.check()
        self.answered = True
        capture_id = self.context.capture_id
        self.context.tell(
            Started(capture_id=capture_id, action=action, report=self.report(), truth=truth)
        )
