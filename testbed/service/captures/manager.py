"""Launching, watching and ending captures."""

import asyncio
import contextlib
import logging
import secrets
from collections.abc import Callable
from functools import partial
from typing import Any

import sqlalchemy as sa

from testbed.protocol.api import Analysis, Capture, CaptureRequest, Check, Page, State, TagChange
from testbed.service.captures import _deleting, _tags, planning
from testbed.service.captures.lifecycle import CaptureRun, Parts
from testbed.service.errors import ConflictError, LowDiskError, QueueFullError, UnavailableError
from testbed.service.ingest.provenance import digest
from testbed.service.storage import queries
from testbed.service.storage.folder import new_capture_id
from testbed.service.waiting import Tasks, first_of

log = logging.getLogger(__name__)

Made = tuple[sa.Row[Any], list[Analysis]]


class Captures:
    """A capture is in the database before it is acknowledged, so an accepted one is never lost."""

    def __init__(self, parts: Parts) -> None:
        self.runs: dict[str, CaptureRun] = {}
        self.closing: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self.objections = parts.objections
        self._parts = parts
        self._tasks = Tasks()
        self._accepting = asyncio.Lock()
        self._deleting = asyncio.Lock()
        parts.inbox.is_claimed = self._is_claimed
        parts.inbox.on_completed = self._analyse_late_upload

    async def recover(self) -> None:
        """Take up what the last service on this folder left unfinished."""

        def unfinished(db: sa.Connection) -> list[Made]:
            rows = queries.unfinished_captures(db)
            return [(row, queries.requested_analyses(db, row.id)) for row in rows]

        for row, analyses in await self._parts.db.run(unfinished):
            log.info("taken up again after a restart", extra={"capture_id": row.id})
            self._start(row, analyses)

    def check(self, request: CaptureRequest) -> Check:
        """What `request` would do. Raises `InputError` if any agent would refuse it."""
        known = self._parts.nodes.known
        self._refuse_early(request)
        needed = self._parts.nodes.needed(request.relay_mode)
        if absent := [role for role in needed if role not in known]:
            raise UnavailableError(
                f"the radios' limits are unknown until every agent has connected; "
                f"missing: {', '.join(absent)}"
            )
        return planning.describe(planning.resolve(request, known, self._parts.config.limits), known)

    async def submit(
        self, request: CaptureRequest, key: str | None = None, campaign_id: str | None = None
    ) -> Capture:
        """Queue a capture, unless `key` has launched it before."""
        seeded = request
        if request.seed is None:
            seeded = request.model_copy(update={"seed": secrets.randbits(31)})

        def refuse() -> None:
            self._parts.disk.require(self._refuse_early(request))

        def insert(db: sa.Connection, **values: Any) -> None:
            queries.add_capture(db, seeded, id=capture_id, campaign_id=campaign_id, **values)

        capture_id, fingerprint = new_capture_id(), request.model_dump_json(exclude_defaults=True)
        return await self.accept(capture_id, key, fingerprint, refuse, insert)

    async def accept(
        self,
        capture_id: str,
        key: str | None,
        fingerprint: str,
        refuse: Callable[[], None],
        insert: Callable[..., None],
    ) -> Capture:
        """Index a new capture with `insert(db, **columns)` and start it, or find `key`'s own."""
        key, fingerprint = key and digest(key), digest(fingerprint)
        db, most = self._parts.db, self._parts.config.limits.queue_depth

        def add(db: sa.Connection) -> tuple[Made, Capture]:
            insert(db, idempotency_key=key, fingerprint=fingerprint)
            made = queries.capture_row(db, capture_id), queries.requested_analyses(db, capture_id)
            return made, queries.capture(db, capture_id)

        async def accept() -> Capture:
            async with self._accepting:
                if key and (old := await self._find(key, fingerprint)):
                    return self._with_progress(old)
                await self._parts.disk.retry()
                refuse()
                if len(self.runs) >= most:
                    raise QueueFullError(f"the queue is full, at {most}: try again later")
                made, capture = await db.run(add)
                log.info("accepted", extra={"capture_id": capture_id})
                self._start(*made)
                return self._with_progress(capture)

        # A caller who leaves must not leave a capture in the database that nobody runs.
        return await self._tasks.see_through(accept())

    async def _find(self, key: str, fingerprint: str) -> Capture | None:
        return await self._parts.db.run(lambda db: queries.capture_with_key(db, key, fingerprint))

    async def get(self, capture_id: str) -> Capture:
        capture = await self._parts.db.run(lambda db: queries.capture(db, capture_id))
        return self._with_progress(capture)

    async def page(
        self,
        limit: int,
        before: int | None = None,
        state: State | None = None,
        campaign_id: str | None = None,
        tag: str | None = None,
        search: str | None = None,
    ) -> Page[Capture]:
        page = await self._parts.db.run(
            lambda db: queries.capture_page(db, limit, before, state, campaign_id, tag, search)
        )
        page.items = [self._with_progress(capture) for capture in page.items]
        return page

    async def wait(self, capture_id: str, timeout: float | None = None) -> Capture:
        """The capture once it has ended, or as it is when the time is up."""
        if (run := self.runs.get(capture_id)) is not None:
            gone = [] if timeout is None else [self.closing]
            await first_of(run.ended, *gone, timeout_s=timeout)
        return await self.get(capture_id)

    async def cancel(self, capture_id: str, reason: str = "cancelled by a user") -> Capture:
        """End a capture, and keep what it has recorded. To cancel twice is harmless."""
        if capture_id in self.runs:
            await self.cancel_all([self.runs[capture_id]], reason)
        return await self.get(capture_id)

    async def cancel_all(self, runs: list[CaptureRun], reason: str) -> None:
        for run in runs:
            run.cancel(reason)

        def note(db: sa.Connection) -> None:
            for run in runs:
                queries.update_capture(db, run.id, cancel_reason=reason)

        with contextlib.suppress(LowDiskError):  # each run insists on writing its end down
            await self._parts.db.run(note)
        if runs:
            await asyncio.wait([run.ended for run in runs], timeout=self._parts.config.lease_s)

    async def stop(self, capture_id: str) -> Capture:
        """End a continuous capture whole. Any other that has not ended is cancelled."""
        run = self.runs.get(capture_id)
        if run is not None and not run.stop() and run.needs_radios:
            return await self.cancel(capture_id, "stopped by a user before it was complete")
        return await self.get(capture_id)

    async def tag(self, capture_id: str, change: TagChange) -> Capture:
        async with self._deleting:
            await self._parts.db.run(partial(_tags.change, self._parts.folder, capture_id, change))
        return await self.get(capture_id)

    async def delete(self, capture_id: str) -> None:
        """Remove a capture that has ended, with its recordings and results, for good."""
        parts = self._parts
        async with self._deleting:
            capture = await self.get(capture_id)
            if (run := self.runs.get(capture_id)) is not None and not run.ended.done():
                raise ConflictError(f"capture {capture_id} has not ended: cancel it first")
            if parts.inbox.is_writing(capture_id):
                raise ConflictError(
                    f"the rest of capture {capture_id} is being stored: try again in a moment"
                )
            for analysis in capture.analyses:
                await parts.analyses.cancel(analysis.id)
            await asyncio.to_thread(_deleting.delete, parts.folder, parts.db, capture_id)
        log.info("deleted", extra={"capture_id": capture_id})

    async def close(self) -> None:
        """Leave every capture as it is, for the next service to take up."""
        if not self.closing.done():
            self.closing.set_result(None)
        await self._tasks.cancel()

    def _refuse_early(self, request: CaptureRequest) -> int:
        """Raise `InputError` for what is known to be impossible. Returns the bytes needed."""
        known, limits = self._parts.nodes.known, self._parts.config.limits
        for receiver in request.receivers:
            self._parts.analyses.receivers.find(receiver)
        planning.check_air(request)
        if not known:
            planning.check_alone(request, limits)
            return 0
        return planning.bytes_of(planning.resolve(request, known, limits))

    def _start(self, row: sa.Row[Any], analyses: list[Analysis]) -> None:
        if not self.closing.done():
            run = self.runs[row.id] = CaptureRun(self._parts, row, analyses)
            self._tasks.start(run.live()).add_done_callback(lambda _: self.runs.pop(run.id))

    def _with_progress(self, capture: Capture) -> Capture:
        if not capture.ended and (run := self.runs.get(capture.id)) is not None:
            capture.progress = run.progress()
            capture.recording = capture.recording or run.recording()
            if run.fault and self._parts.db.trouble:  # nobody is kept waiting for the disk
                capture.state = "cancelled" if run.cancelled.done() else "failed"
                capture.error, capture.progress = run.fault, None
        return capture

    def _is_claimed(self, capture_id: str, attempt: int) -> bool:
        return capture_id in self.runs and self.runs[capture_id].claims(attempt)

    async def _analyse_late_upload(self, capture_id: str, attempt: int) -> None:
        """The capture stays failed, since others have acted on that. The new figures are kept."""
        capture = await self.get(capture_id)
        name = self._parts.folder.relative(self._parts.inbox.path(capture_id, attempt))
        if capture.state == "failed" and capture.recording and capture.recording.path == name:
            with contextlib.suppress(ConflictError, UnavailableError):
                receiver, cancel = capture.request.receivers[0], capture.request.cancel_tones
                await self._parts.analyses.replay(capture_id, receiver, cancel_tones=cancel)
