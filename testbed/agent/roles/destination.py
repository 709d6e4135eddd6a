"""The destination: it records to its own disk, whatever becomes of the service."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

from pydantic import JsonValue

from testbed.agent.disk_writer import Scribe
from testbed.agent.job import Context, Part
from testbed.agent.simulation import Simulation
from testbed.agent.spool import RESERVE_BYTES, Spool, Spooled
from testbed.errors import TestbedError
from testbed.protocol.agent import SAMPLE_BYTES, Mark, Recorded
from testbed.protocol.agent_plan import Action, CapturePlan
from testbed.radios import Block, Samples


class Destination(Part):
    """`upload` is given each new recording."""

    def __init__(
        self,
        context: Context,
        plan: CapturePlan,
        spool: Spool,
        upload: Callable[[Spooled], None],
        simulation: Simulation | None,
    ) -> None:
        super().__init__(context, plan)
        spool.require_room((plan.training_samples + (plan.window_samples or 0)) * SAMPLE_BYTES)
        self._spool, self._upload = spool, upload
        self._witness = None if simulation is None else simulation.begin(plan)
        self._recording: Spooled | None = None
        self._scribe = Scribe()
        self._length = 0
        self._truth: dict[str, JsonValue] | None = None
        self.unattended = False

    def start(self, action: Action) -> None:
        with self._blaming_the_spool():
            if self._recording is None:
                self._recording = self._spool.create(self.context.capture_id)
                self._upload(self._recording)
            if action == "record_training":
                self._take(self._recording, Block(self.take(self.plan.training_samples)))
                self._scribe.wait()
                self.started(action)
            else:
                self._record(self._recording)

    def _record(self, recording: Spooled) -> None:
        left = self.plan.window_samples
        if self.plan.trains_apart:
            recording.mark(Mark(kind="slot", start=self._length))
        with self.receiving(left) as blocks:
            for block in blocks:
                self._take(recording, block, left, announce=not self.answered)
                if left is not None and (left := left - len(block.samples)) <= 0:
                    break
        self._scribe.wait()
        self.context.tell(Recorded(capture_id=self.context.capture_id))
        recording.finish(None, self.unattended)

    def _take(
        self, recording: Spooled, block: Block, most: int | None = None, announce: bool = False
    ) -> None:
        samples, start = block.samples[:most], self._length
        marks, truth = [], None
        for event in block.events:
            if event.kind == "underflow" or event.kind == "late":
                self.note([event])  # it is no gap, so it goes in the report
                continue
            count = event.samples
            if event.kind == "clipping":
                count = min(count or 1, len(samples))
            elif start == 0:
                continue  # nothing is missing from a recording that has not begun
            marks.append(
                Mark(kind=event.kind, start=start, samples=count, detail=event.detail[:1000])
            )
        if self._witness is not None and self._witness.see(samples):
            truth = self._truth = self._witness.truth.model_dump(mode="json")
        if announce:  # ahead of the upload, so that the service describes the recording once
            self.started("record", self._truth)
        self._length += len(samples)
        self._scribe.add(partial(self._write, recording, marks, truth, samples), samples.nbytes)

    def _write(
        self,
        recording: Spooled,
        marks: list[Mark],
        truth: dict[str, JsonValue] | None,
        samples: Samples,
    ) -> None:
        """On the scribe's thread."""
        if self._spool.free_bytes < RESERVE_BYTES:
            raise TestbedError(f"the disk of the destination's spool {self._spool.folder} is full")
        for mark in marks:
            recording.mark(mark)
        if truth is not None:
            recording.set_truth(truth)
        recording.append(samples)

    @contextmanager
    def _blaming_the_spool(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise TestbedError(
                f"the destination cannot write to its spool {self._spool.folder}: {error.strerror}"
            ) from None

    def finish(self) -> None:
        if self._witness is not None:
            self._witness.close()
        self._scribe.close()
        if self._recording is not None and self._recording.finished is None:
            reason = self.halt_reason
            try:
                with self._blaming_the_spool():
                    self._scribe.wait()
            except Exception as error:
                reason = reason or str(error) or repr(error)
            if reason is None and self.plan.packets is not None:
                reason = "it was stopped before its window was full"
            self._recording.finish(reason, self.unattended)
