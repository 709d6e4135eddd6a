"""One recording on its way from the destination's spool to the data folder."""

import asyncio
import logging
import os
import threading
import time
from pathlib import Path
from typing import Any

from testbed.errors import TestbedError
from testbed.protocol import agent as wire
from testbed.protocol.agent_chunk import Chunk
from testbed.protocol.api import RecordingInfo
from testbed.recordings import Gap, Metadata, Writer, data_path, sample_bytes
from testbed.service.errors import LowDiskError
from testbed.service.ingest import provenance
from testbed.service.ingest.provenance import CaptureContext
from testbed.service.metrics import Metrics
from testbed.service.storage.folder import DataFolder, is_in_place
from testbed.service.waiting import Signal, settle

log = logging.getLogger(__name__)

Piece = wire.Offer | wire.Annotations | Chunk | wire.Finished

MAX_GAPS = 10_000
"""Beyond this the radio is not keeping up, and the metadata would outgrow its readers."""
_TAKEN_AWAY = "its recording was moved or deleted while it was being written"


def summary(folder: DataFolder, path: Path, metadata: Metadata) -> RecordingInfo:
    """The index's entry for a recording that the radios made."""
    data = data_path(path)
    return RecordingInfo(
        path=folder.relative(path),
        status=metadata.status,
        samples=data.stat().st_size // sample_bytes(metadata.datatype) if data.exists() else 0,
        partial_reason=metadata.partial_reason,
    )


class Intake:
    """Takes chunks in any order and any number of times, and writes each sample once."""

    def __init__(
        self, writer: Writer, folder: DataFolder, metrics: Metrics, floor_bytes: int
    ) -> None:
        self.path = writer.path
        self.context = CaptureContext.model_validate(writer.metadata.context)
        self.finished: wire.Finished | None = None
        self.over: asyncio.Future[str | None] = asyncio.get_running_loop().create_future()
        """Done when all has arrived, or with the reason why no more can be taken."""
        self.progressed = Signal()
        self.progressed_at = time.monotonic()
        self.grew = threading.Event()
        """For the analysis's thread, like the next two."""
        self.sealed = False
        self.rewritten = False
        self.unclosed: str | None = None
        """Why its metadata still says `recording`, though it has been sealed."""
        self.disk_failed = False
        self._data = data_path(writer.path)
        self._sample_bytes = sample_bytes(writer.metadata.datatype)
        self._opened = self._data.stat()
        self._last_changes: dict[str, Any] = {}
        self._writer, self._folder, self._metrics = writer, folder, metrics
        self._floor_bytes = floor_bytes
        self._annotations: list[wire.Annotation] = []
        self._gaps: tuple[Gap, ...] = ()
        self._annotations_seen = False
        self._asked_again_at: int | None = None
        self._lock = asyncio.Lock()

    @property
    def length(self) -> int:
        return self._writer.length

    @property
    def metadata(self) -> Metadata:
        return self._writer.metadata

    async def take(self, piece: Piece) -> wire.Ack | None:
        """Act on one message of the upload, and give its answer."""
        async with self._lock:
            if self.over.done():
                return None
            try:
                resend = await self._take(piece)
            except (OSError, TestbedError) as error:
                self._break(error)
                return None
        self.progressed_at = time.monotonic()
        self.progressed.fire()
        return None if resend is None else self.ack(piece.capture_id, resend)

    def ack(self, name: str, resend: bool) -> wire.Ack:
        return wire.Ack(capture_id=name, offset=self.length * self._sample_bytes, resend=resend)

    async def describe(self, truth: dict[str, Any] | None = None, **changes: Any) -> None:
        """Add to the metadata."""
        async with self._lock:
            changes |= self._longer_truth(truth)
            try:
                await asyncio.to_thread(self._writer.update, **changes, context=self._context())
            except (OSError, TestbedError) as error:
                self._break(error)

    async def seal(self, missing: str, **changes: Any) -> RecordingInfo:
        """Close the recording, whole or partial. `missing` says why, if its end never came.

        If the disk will not have it, it is partial all the same, and `unclosed` says why.
        """
        async with self._lock:
            settle(self.over, missing)
            self.context.received = self.finished is not None
            self._last_changes = changes
            # The first failure frees the reserve, so a second try may work.
            if await self._try_to_close():
                self.unclosed = await self._try_to_close()
        self.sealed = True
        self.grew.set()
        return RecordingInfo(
            path=self._folder.relative(self.path),
            status="partial" if self.unclosed else self.metadata.status,
            samples=self.length,
            partial_reason=self.unclosed or self.metadata.partial_reason,
        )

    async def close_later(self) -> None:
        """Keep trying to mark an `unclosed` recording partial, for as long as it is there."""
        reason = self.unclosed
        while reason not in (None, _TAKEN_AWAY):
            await asyncio.sleep(1)
            reason = await self._try_to_close()

    async def _try_to_close(self) -> str | None:
        try:
            await asyncio.to_thread(self._finish, dict(self._last_changes))
        except (OSError, TestbedError) as error:
            return self._explain(error)
        return None

    def close(self) -> None:
        self._writer.close()

    async def _take(self, piece: Piece) -> bool | None:
        """Whether to ask for everything after what is held; None for no answer."""
        match piece:
            case Chunk():
                return await self._take_chunk(piece)
            case wire.Annotations():
                return await self._take_annotations(piece)
            case wire.Finished():
                return await self._take_end(piece)
        self._asked_again_at = None
        return True

    async def _take_chunk(self, chunk: Chunk) -> bool:
        held = self.length * self._sample_bytes
        aligned = chunk.offset % self._sample_bytes == len(chunk.data) % self._sample_bytes == 0
        if chunk.offset > held or not aligned:
            self._metrics.chunks.labels("out_of_order").inc()
            # The rest of the window is on its way too. Asking for each would multiply the traffic.
            resend, self._asked_again_at = self._asked_again_at != held, held
            return resend
        fresh = memoryview(chunk.data)[held - chunk.offset :]
        self._metrics.chunks.labels("written" if fresh else "duplicate").inc()
        if fresh:
            await asyncio.to_thread(self._append, fresh)
            self._metrics.samples.inc(len(fresh) // self._sample_bytes)
        return False

    def _append(self, data: memoryview) -> None:
        self._require_in_place()
        self._folder.require_space(len(data), self._floor_bytes)
        self._writer.append(data)
        self.grew.set()

    async def _take_annotations(self, message: wire.Annotations) -> bool | None:
        if message.first > len(self._annotations):
            return True
        self._annotations_seen = True
        new = message.marks[len(self._annotations) - message.first :]
        self._annotations += new
        self._gaps += provenance.gaps(new)
        changes = self._longer_truth(message.truth)
        if len(self._gaps) > MAX_GAPS:
            raise TestbedError(f"it has over {MAX_GAPS} gaps: lower the sample rate")
        if len(self._gaps) > len(self.metadata.gaps):
            changes["gaps"] = self._gaps
        if changes:
            await asyncio.to_thread(self._writer.update, **changes)
        return None

    def _longer_truth(self, truth: dict[str, Any] | None) -> dict[str, Any]:
        """The truth only grows, but several messages carry it, and they can overtake each other."""
        held = self.metadata.truth
        longer = truth and (held is None or len(truth.get("spans") or ()) > len(held.spans))
        return {"truth": truth} if longer else {}

    async def _take_end(self, finished: wire.Finished) -> bool | None:
        held = self.length * self._sample_bytes
        if finished.size_bytes > held:
            return True
        if finished.size_bytes == held and not self._matches(finished):
            if not self.rewritten:
                log.warning("the recording fails its checksum: fetching it again")
                self.rewritten = True
                await asyncio.to_thread(self._rewind)
                return True
            log.error("the recording fails its checksum again")
        self.finished = finished
        self.grew.set()
        settle(self.over, None)
        return None

    @property
    def verified(self) -> bool:
        """Once it is sealed, whether the destination can delete its copy."""
        end = self.finished
        if end is None or self.metadata.sha512 is None or self.unclosed:
            return False
        return self._matches(end) or end.size_bytes < self.length * self._sample_bytes

    def _matches(self, end: wire.Finished) -> bool:
        return end.matches(self._writer.sha512, self._writer.xxh128)

    def _rewind(self) -> None:
        self._writer.close()
        os.truncate(data_path(self.path), 0)
        self._writer = Writer.resume(self.path)

    def _break(self, error: Exception) -> None:
        log.error("%s", reason := self._explain(error))
        settle(self.over, reason)

    def _explain(self, error: Exception) -> str:
        if isinstance(error, FileNotFoundError | NotADirectoryError):
            return _TAKEN_AWAY
        if isinstance(error, OSError):
            self.disk_failed = True
            self._folder.spend_reserve()
            return f"the service cannot write to its disk: {error.strerror}"
        if isinstance(error, LowDiskError):
            return "the service's disk is nearly full"
        return f"the recording cannot go on: {error}"

    def _require_in_place(self) -> None:
        if not is_in_place(self._data, self._opened):
            raise FileNotFoundError

    def _context(self) -> dict[str, Any]:
        return self.context.model_dump(mode="json")

    def _finish(self, changes: dict[str, Any]) -> None:
        self._require_in_place()
        end, context = self.finished, self.context
        reason = context.spoilt or (end.partial if end else self.over.result()) or self.unclosed
        if end and not reason and end.unattended and not context.vouched:
            reason = "the service was away during recording, so the transmitters may have stopped"
        if end and not reason and not self._matches(end):
            reason = "the stored samples do not match the sender's checksum"
        context.xxh128 = self._writer.xxh128
        metadata = self.metadata.replace(**changes)
        changes |= {"gaps": tuple(gap for gap in metadata.gaps if gap.sample < self.length)}
        if self._annotations_seen:
            changes |= provenance.clipping(
                metadata, (m for m in self._annotations if self._holds(m))
            )
        changes |= self._longer_truth(end.truth if end else None)
        self._writer.finish(partial_reason=reason, context=self._context(), **changes)

    def _holds(self, annotation: wire.Annotation) -> bool:
        return annotation.start < self.length
