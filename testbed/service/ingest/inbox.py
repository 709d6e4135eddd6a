"""All uploads from the destination: those of running captures, and those that come late."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from testbed.errors import TestbedError
from testbed.protocol import agent as wire
from testbed.protocol.agent_chunk import DamagedChunkError
from testbed.protocol.api import RecordingInfo
from testbed.recordings import Metadata, Writer, data_path, read_metadata, sample_bytes
from testbed.service import logs
from testbed.service.config import Config
from testbed.service.ingest import provenance
from testbed.service.ingest.intake import Intake, Piece, summary
from testbed.service.metrics import Metrics
from testbed.service.nodes import Nodes
from testbed.service.storage import queries
from testbed.service.storage._disk_check import DiskCheck
from testbed.service.storage.database import Database
from testbed.service.storage.folder import DataFolder
from testbed.service.waiting import Signal, Tasks, first_of

log = logging.getLogger(__name__)


class Inbox:
    """A recording that was closed for want of its end is opened again if the end comes."""

    def __init__(
        self,
        config: Config,
        folder: DataFolder,
        db: Database,
        nodes: Nodes,
        metrics: Metrics,
        disk: DiskCheck,
    ) -> None:
        self.changed = Signal()
        self.on_completed: Callable[[str, int], Awaitable[None]] | None = None
        """Told of a capture and attempt whose recording a late upload has added to."""
        self.is_claimed: Callable[[str, int], bool] = lambda capture_id, attempt: False
        """Whether a running capture still has this recording in hand."""
        self._config, self._folder, self._db = config, folder, db
        self._nodes, self._metrics, self._disk = nodes, metrics, disk
        self._open: dict[str, Intake] = {}
        self._unclosed: dict[str, Intake] = {}
        self._tasks = Tasks()
        self._opening = asyncio.Lock()
        # Half the floor for new captures, so that one which was let in can finish.
        self._floor_bytes = config.limits.free_bytes // 2

    def __len__(self) -> int:
        return len(self._open)

    def is_writing(self, capture_id: str) -> bool:
        """Whether it has any recording of this capture open."""
        names = (*self._open, *self._unclosed)
        return any(provenance.split_wire_id(name)[0] == capture_id for name in names)

    def path(self, capture_id: str, attempt: int) -> Path:
        return self._folder.of(capture_id) / provenance.recording_name(attempt)

    async def create(self, capture_id: str, attempt: int, metadata: Metadata) -> Intake:
        self._disk.require()  # or a data folder that was moved away would be made afresh
        path = self.path(capture_id, attempt)
        try:
            writer = await asyncio.to_thread(Writer.create, path, metadata)
        except OSError:
            await self._disk.test()
            raise
        return self._adopt(provenance.wire_id(capture_id, attempt), writer)

    async def resume(self, capture_id: str, attempt: int) -> Intake:
        writer = await asyncio.to_thread(Writer.resume, self.path(capture_id, attempt))
        name = provenance.wire_id(capture_id, attempt)
        intake = self._adopt(name, writer)
        if destination := self._nodes.get("destination"):
            destination.send(intake.ack(name, resend=True))  # it may have offered already
        return intake

    async def take(self, piece: Piece) -> wire.FromService | None:
        """Answer one message of an upload."""
        if (intake := self._open.get(piece.capture_id)) is not None:
            return await intake.take(piece)
        if not isinstance(piece, wire.Offer | wire.Finished):
            self._metrics.chunks.labels("late").inc()
            return None  # when answers cease, the agent offers the recording again
        async with self._opening:
            try:
                return await self._take_late(piece)
            except (OSError, TestbedError, ValueError) as error:
                reason = f"the service has no such recording to add to: {error}"
                return wire.Declined(capture_id=piece.capture_id, reason=reason[:1000])

    def damaged(self, error: DamagedChunkError) -> wire.Ack | None:
        self._metrics.chunks.labels("damaged").inc()
        intake = self._open.get(error.capture_id)
        return intake.ack(error.capture_id, resend=True) if intake else None

    async def finish(
        self, intake: Intake, hurry: asyncio.Future[Any] | None = None, **changes: Any
    ) -> RecordingInfo:
        """Wait for as long as the upload moves, or only briefly after `hurry`. Then seal it."""
        started, patience_s = time.monotonic(), self._config.resume_s
        while not intake.over.done():
            if hurry is not None and hurry.done():
                await first_of(intake.over, timeout_s=self._config.heartbeat_s)
                break
            left_s = max(intake.progressed_at, started) + patience_s - time.monotonic()
            if left_s <= 0:
                break
            await first_of(intake.over, *([hurry] if hurry else []), timeout_s=left_s)
        info = await intake.seal("the destination agent was lost before it sent it all", **changes)
        capture_id, attempt = str(intake.metadata.capture_id), intake.context.attempt
        if intake.disk_failed:
            await self._disk.test()
        await self._db.insist(lambda db: queries.put_recording(db, capture_id, attempt, info))
        name = provenance.wire_id(capture_id, attempt)
        del self._open[name]
        if intake.unclosed:
            self._unclosed[name] = intake
            closing = self._tasks.start(intake.close_later())
            closing.add_done_callback(lambda _: self._unclosed.pop(name).close())
        if intake.finished and (destination := self._nodes.get("destination")):
            destination.send(_receipt(name, intake.verified))
        self.changed.fire()
        reason = f": {info.partial_reason}" if info.partial_reason else ""
        log.info("recording is %s, %d samples%s", info.status, info.samples, reason)
        return info

    def discard(self, intake: Intake) -> None:
        """Remove a recording of which the destination made nothing."""
        del self._open[provenance.wire_id(str(intake.metadata.capture_id), intake.context.attempt)]
        intake.close()
        remove_empty(intake.path)
        self.changed.fire()

    async def has_more(self, intake: Intake, give_up: asyncio.Future[Any]) -> bool:
        """After a restart, whether the destination may hold samples that `intake` lacks.

        It says so when it connects. An empty recording waits for that however long it takes, since
        its capture cannot run again any sooner.
        """
        name = provenance.wire_id(str(intake.metadata.capture_id), intake.context.attempt)
        while (destination := self._nodes.get("destination")) is None:
            left_s = intake.progressed_at + self._config.resume_s - time.monotonic()
            if give_up.done() or (intake.length and left_s <= 0):
                return False
            wait_s = left_s if intake.length else None
            await first_of(self._nodes.changed.next(), give_up, timeout_s=wait_s)
        return destination.spooled is None or name in destination.spooled

    async def close(self) -> None:
        await self._tasks.cancel()
        for intake in self._open.values():
            intake.close()

    def _adopt(self, name: str, writer: Writer) -> Intake:
        self._open[name] = Intake(writer, self._folder, self._metrics, self._floor_bytes)
        return self._open[name]

    async def _take_late(self, piece: wire.Offer | wire.Finished) -> wire.FromService | None:
        name = piece.capture_id
        capture_id, attempt = provenance.split_wire_id(name)
        if self.is_claimed(capture_id, attempt) or name in self._open or name in self._unclosed:
            return None
        path = self.path(capture_id, attempt)
        if await self._db.run(lambda db: queries.recording(db, capture_id, attempt)) is None:
            raise TestbedError("it is not in the index")
        metadata = await asyncio.to_thread(read_metadata, path)
        if metadata.status == "whole" or metadata.context.get("received"):
            held = summary(self._folder, path, metadata).samples * sample_bytes(metadata.datatype)
            if isinstance(piece, wire.Finished):
                xxh128 = provenance.CaptureContext.model_validate(metadata.context).xxh128
                return _receipt(name, piece.matches(metadata.sha512, xxh128))
            return wire.Ack(capture_id=name, offset=held, resend=True)
        if self._disk.problem() is None:
            intake = await self.resume(capture_id, attempt)
            intake.context.late = True
            self._tasks.start(self._complete(capture_id, intake))
        return None

    async def _complete(self, capture_id: str, intake: Intake) -> None:
        logs.capture_id.set(capture_id)
        log.info("the destination resumes its upload at sample %d", before := intake.length)
        info = await self.finish(intake)
        if (
            self.on_completed
            and intake.finished
            and (info.samples > before or not info.partial_reason)
        ):
            await self.on_completed(capture_id, intake.context.attempt)


def remove_empty(path: Path) -> None:
    """Remove a recording's files if they hold no sample, and its folder if that holds no more."""
    data = data_path(path)
    with suppress(OSError):
        if not data.exists() or not data.stat().st_size:
            for file in (path, data, *path.parent.glob(f".{path.name}.*.tmp")):
                file.unlink(missing_ok=True)
            path.parent.rmdir()


def _receipt(name: str, verified: bool) -> wire.Stored | wire.Declined:
    if verified:
        return wire.Stored(capture_id=name)
    return wire.Declined(capture_id=name, reason="the service's copy could not be verified")
