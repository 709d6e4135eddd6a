"""The destination: it records to its own disk, whatever becomes of the service."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

from pydantic import JsonValue

from testbed.agent.disk_writer import DiskWriter
from testbed.agent.job import JobContext, Part
from testbed.agent.simulation import Simulation
from testbed.agent.spool import RESERVE_BYTES, Spool, Spooled
from testbed.errors import TestbedError
from testbed.protocol.agent import Annotation, Recorded
from testbed.protocol.agent_plan import DATATYPE_BYTES, Action, CapturePlan
from testbed.radios import Block, Samples


class Destination(Part):
    """`upload` is given each new recording."""

    def __init__(
        self,
        context: JobContext,
        plan: CapturePlan,
        spool: Spool,
        upload: Callable[[Spooled], None],
        simulation: Simulation | None,
    ) -> None:
        super().__init__(context, plan)
        samples = plan.training_samples + (plan.window_samples or 0)
        spool.require_room(samples * DATATYPE_BYTES[plan.datatype])
        self._spool, self._upload = spool, upload
        self._truth_recorder = None if simulation is None else simulation.begin(plan)
        self._recording: Spooled | None = None
        self._disk_writer = DiskWriter()
        self._length = 0
        self._truth: dict[str, JsonValue] | None = None
        self.unattended = False

    def start(self, action: Action) -> None:
        with self._blaming_the_spool():
            if self._recording is None:
                self._recording = self._spool.create(self.context.capture_id, self.plan.datatype)
                self._upload(self._recording)
            if action == "record_training":
                self._take(self._recording, Block(self.take(self.plan.training_samples)))
                self._disk_writer.wait()
                self.started(action)
            else:
                self._record(self._recording)

    def _record(self, recording: Spooled) -> None:
        left = self.plan.window_samples
        if self.plan.trains_apart:
            recording.annotate(Annotation(kind="slot", start=self._length))
        with self.receiving(left) as blocks:
            for block in blocks:
                self._take(recording, block, left, announce=not self.answered)
                if left is not None and (left := left - len(block.samples)) <= 0:
                    break
        self._disk_writer.wait()
        self.context.tell(Recorded(capture_id=self.context.capture_id))
        recording.finish(None, self.unattended)

    def _take(
        self, recording: Spooled, block: Block, most: int | None = None, announce: bool = False
    ) -> None:
        samples, start = block.samples[:most], self._length
        annotations, truth = [], None
        for event in block.events:
            if event.kind == "underflow" or event.kind == "late":
                self.note([event])  # it is no gap, so it goes in the report
                continue
            count = event.samples
            if event.kind == "clipping":
                count = min(count or 1, len(samples))
            elif start == 0:
                continue  # nothing is missing from a recording that has not begun
            annotations.append(
                Annotation(kind=event.kind, start=start, samples=count, detail=event.detail[:1000])
            )
        if self._truth_recorder is not None and self._truth_recorder.see(samples):
            truth = self._truth = self._truth_recorder.truth.model_dump(mode="json")
        if announce:  # ahead of the upload, so that the service describes the recording once
            self.started("record", self._truth)
        self._length += len(samples)
        self._disk_writer.add(
            partial(self._write, recording, annotations, truth, samples), samples.nbytes
        )

    def _write(
        self,
        recording: Spooled,
        annotations: list[Annotation],
        truth: dict[str, JsonValue] | None,
        samples: Samples,
    ) -> None:
        """On the disk writer's thread."""
        if self._spool.free_bytes < RESERVE_BYTES:
            raise TestbedError(f"the disk of the destination's spool {self._spool.folder} is full")
        for annotation in annotations:
            recording.annotate(annotation)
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
        if self._truth_recorder is not None:
            self._truth_recorder.close()
        self._disk_writer.close()
        if self._recording is not None and self._recording.finished is None:
            reason = self.halt_reason
            try:
                with self._blaming_the_spool():
                    self._disk_writer.wait()
            except Exception as error:
                reason = reason or str(error) or repr(error)
            if reason is None and self.plan.packets is not None:
                reason = "it was stopped before its window was full"
            self._recording.finish(reason, self.unattended)
