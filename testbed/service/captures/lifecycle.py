"""The life of one capture: the queue, the radios, the upload, the analyses and its end.

A restart of the service is not a special way to stop. Each stage leaves enough in the database and
the recording for `CaptureRun` to be made again from them and carry on.
"""

import asyncio
import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import sqlalchemy as sa

from testbed._pace import LONG_S, roughly
from testbed.errors import InputError, TestbedError
from testbed.protocol.agent_plan import CapturePlan, Node, Role
from testbed.protocol.api import Analysis, CaptureRequest, Progress, RecordingInfo, State
from testbed.radios.settings import Settings
from testbed.recordings import read_metadata
from testbed.service import logs
from testbed.service.analyses.job import AnalysisJob
from testbed.service.analyses.manager import Analyses, Lane
from testbed.service.captures import planning
from testbed.service.captures.attempt import Attempt
from testbed.service.captures.radio_queue import RadioQueue
from testbed.service.config import Config
from testbed.service.ingest import provenance
from testbed.service.ingest.inbox import Inbox, remove_empty
from testbed.service.ingest.intake import Intake, summary
from testbed.service.metrics import Metrics
from testbed.service.nodes import Nodes
from testbed.service.storage import queries
from testbed.service.storage._disk_check import DiskCheck
from testbed.service.storage.database import Database
from testbed.service.storage.folder import DataFolder
from testbed.service.waiting import settle

log = logging.getLogger(__name__)

MAX_ATTEMPTS = 10
"""Past this, the capture itself is likely to be what brings the service or an agent down."""


@dataclass(frozen=True)
class Parts:
    """What a capture needs of the service."""

    config: Config
    folder: DataFolder
    db: Database
    nodes: Nodes
    inbox: Inbox
    radio_queue: RadioQueue
    analyses: Analyses
    metrics: Metrics
    disk: DiskCheck
    objections: dict[str, Callable[[bool], str | None]] = field(default_factory=dict)
    """By campaign: given whether the radios are simulated, why it must not use them."""


class _RunAgain(Exception):
    """This attempt was cut short through no fault of the capture's."""


class CaptureRun:
    """A capture that has not ended."""

    def __init__(self, parts: Parts, row: sa.Row[Any], analyses: list[Analysis]) -> None:
        loop = asyncio.get_running_loop()
        self.id: str = row.id
        self.attempt: int = row.attempt
        self.queued: bool = row.state == "queued"
        self.cancelled: asyncio.Future[str] = loop.create_future()
        self.ended: asyncio.Future[None] = loop.create_future()
        self.job: AnalysisJob | None = None
        """The first receiver's analysis."""
        self.fault: str | None = None
        """Why it is sure to fail, which the database may be unable to hear."""
        self._parts, self._row, self._analyses = parts, row, analyses
        self._request = CaptureRequest.model_validate(row.request)
        self._started_at = row.started_at
        self._plan: CapturePlan | None = None
        self._sequence: Attempt | None = None
        self._intake: Intake | None = None
        self._recorded: RecordingInfo | None = None
        self._jobs: list[AnalysisJob] = []
        if row.cancel_reason:
            self.cancel(row.cancel_reason)

    @property
    def needs_radios(self) -> bool:
        """Whether it is on the air, or may yet be."""
        return (
            self.queued or self._sequence is not None or (self._recovering and not self._recorded)
        )

    @property
    def _recovering(self) -> bool:
        return self._row.origin == "radios" and self._row.state == "running" and not self._plan

    def claims(self, attempt: int) -> bool:
        """Whether that attempt's recording is still this run's to write and read."""
        return attempt == self.attempt and not self.queued

    def cancel(self, reason: str) -> None:
        settle(self.cancelled, reason)
        if self._sequence is not None:
            self._sequence.end(reason)
        for job in self._jobs:
            job.cancel()

    def stop(self) -> bool:
        """End a continuous capture whole. False if it has not begun, or is not continuous."""
        if not self._request.continuous or self.recording() is None:
            return False
        if self._sequence is not None:
            self._sequence.end_when_begun()
        return True

    def recording(self) -> RecordingInfo | None:
        intake = self._intake if self._sequence is None else self._sequence.intake
        if self._recorded is not None or intake is None:
            return self._recorded
        path = self._parts.folder.relative(intake.path)
        return RecordingInfo(path=path, status="recording", samples=intake.length)

    def progress(self) -> Progress:
        if self.queued:
            return Progress(stage="waiting", note=self._parts.radio_queue.waiting_for)
        progress, uploading = Progress(stage="preparing"), False
        if (recording := self.recording()) is not None:
            uploading = self._recorded is None
            progress.stage = "recording" if uploading else "analysing"
            progress.samples_recorded = recording.samples
        progress.samples_expected = planning.samples_of(self._plan) if self._plan else None
        if self.job is not None:
            progress.samples_analysed, progress.result = self.job.samples, self.job.result
            behind = max(progress.samples_recorded - self.job.samples, 0)
            rate_hz = self._plan.sample_rate_hz if self._plan else self.job.sample_rate_hz
            progress.lag_s = behind / rate_hz if rate_hz else 0.0
        if self._parts.db.trouble:
            progress.note = self._parts.db.trouble
        elif uploading and not self._parts.nodes.get("destination"):
            progress.note = "waiting for the destination agent to resume its upload"
        elif self._parts.analyses.warmup.state == "compiling":
            progress.note = "compiling the receiver, which happens once"
        elif self.job and (left_s := self.job.pace.left_s(progress.samples_recorded)) > 2 * LONG_S:
            progress.note = f"the analysis needs {roughly(left_s)} to catch up"
        return progress

    async def live(self) -> None:
        logs.capture_id.set(self.id)
        try:
            error = self.fault = await self._record()
            error = await self._analyse(error)
        except TestbedError as problem:
            error = str(problem)
        except OSError as problem:
            error = f"the service cannot use its disk: {problem.strerror or problem}"
            await self._parts.disk.test()
        except Exception as problem:
            log.exception("the capture broke")
            error = f"the service failed: {problem!r}"
        await self._end(error)

    async def _record(self) -> str | None:
        """Get a recording. Returns why it is not whole."""
        if self._row.origin == "upload":
            run = self._parts.db.run
            self._recorded = await run(lambda db: queries.recording(db, self.id, self.attempt))
            return None
        while True:
            try:
                return await (self._attempt() if self.queued else self._recover())
            except _RunAgain as again:
                if self.cancelled.done():
                    return str(again)
                if self.attempt >= MAX_ATTEMPTS:
                    return f"{again}; that was attempt {self.attempt}, and the last"
                log.warning("%s: it will run again", again)
            await self._parts.db.insist(
                lambda db: queries.update_capture(db, self.id, state="queued", started_at=None)
            )
            self.queued, self._intake, self._recorded = True, None, None

    async def _attempt(self) -> str | None:
        parts, mode = self._parts, self._request.relay_mode
        async with parts.radio_queue.take(self._resolve, self.cancelled, mode) as plan:
            if plan is None:
                return None
            self._plan, self._started_at = plan, queries.now()
            self.attempt += 1
            await parts.db.insist(self._begin)
            self.queued = False
            if self.cancelled.done():
                return None
            if parts.radio_queue.missing(plan.relay_mode):
                raise _RunAgain("an agent was lost as it began")
            log.info("started")
            name = provenance.wire_id(self.id, self.attempt)
            sequence = self._sequence = Attempt(name, plan, parts.nodes, parts.config)
            try:
                await sequence.run(self._open_intake, self._follow)
            finally:  # or the next service would wait for its upload
                if unused := await sequence.unused_intake():
                    parts.inbox.discard(unused)
            self._sequence, self._intake = None, sequence.intake
        if (intake := sequence.intake) is None:
            if sequence.agent_lost:
                raise _RunAgain(sequence.fault)
            return sequence.fault
        intake.context.cancelled = self.cancelled.done()
        self.fault = None if sequence.agent_lost else sequence.fault
        # A full disk spoils nothing that the destination holds, and it may yet send it all.
        spoilt_by_disk = intake.over.done() and intake.over.result() == sequence.fault
        intake.context.spoilt = None if spoilt_by_disk else sequence.fault
        intake.context.vouched = sequence.fault is None
        changes = provenance.reported(intake.metadata, sequence.reports)
        if intake.context.spoilt:
            await intake.describe(**changes)
        self._recorded = await parts.inbox.finish(intake, self.cancelled, **changes)
        if sequence.agent_lost and not sequence.recording:  # it holds a training slot at most
            raise _RunAgain(sequence.fault)
        return self._recorded.partial_reason

    def _resolve(self) -> CapturePlan:
        nodes = {role: agent.node for role, agent in self._parts.nodes.connected().items()}
        objection = self._parts.objections.get(self._row.campaign_id)
        if objection and (why := objection(any(node.simulated for node in nodes.values()))):
            self.cancel(why)
            raise InputError(why)
        return planning.resolve(self._request, nodes, self._parts.config.limits)

    def _begin(self, db: sa.Connection) -> None:
        assert self._plan is not None
        values = {"started_at": self._started_at, "settings": self._plan.model_dump(mode="json")}
        queries.update_capture(db, self.id, state="running", attempt=self.attempt, **values)

    async def _open_intake(self, radios: Mapping[Role, tuple[Node, Settings]]) -> Intake:
        assert self._plan is not None
        context = provenance.CaptureContext(
            created_at=self._row.created_at,
            attempt=self.attempt,
            campaign_id=self._row.campaign_id,
            key_hash=self._row.idempotency_key,
            fingerprint=self._row.fingerprint,
            settings=self._plan.model_dump(mode="json"),
        )
        metadata = provenance.opening(self.id, self._request, self._plan, context, radios)
        return await self._parts.inbox.create(self.id, self.attempt, metadata)

    def _follow(self, intake: Intake) -> None:
        self._start_job(self._analyses[0], intake)

    async def _recover(self) -> str | None:
        """Pick up an attempt that was under way when the last service ended."""
        parts, path = self._parts, self._parts.inbox.path(self.id, self.attempt)
        if not path.exists():
            remove_empty(path)
            raise _RunAgain("the service was restarted before recording began")
        metadata = await asyncio.to_thread(read_metadata, path)
        if metadata.status != "recording":
            info = self._recorded = summary(parts.folder, path, metadata)
            await parts.db.insist(lambda db: queries.put_recording(db, self.id, self.attempt, info))
            return info.partial_reason
        log.info("the service was restarted during recording: waiting for the rest of the upload")
        intake = self._intake = await parts.inbox.resume(self.id, self.attempt)
        intake.context.cancelled = self.cancelled.done()
        if not await parts.inbox.has_more(intake, self.cancelled):
            if not intake.length:
                parts.inbox.discard(intake)
                raise _RunAgain("the service was restarted before recording began")
            settle(intake.over, "the destination agent was lost before it sent it all")
        self._recorded = await parts.inbox.finish(intake, self.cancelled)
        if self._recorded.status == "whole":
            return None
        reason = f"the service was restarted during recording ({self._recorded.partial_reason})"
        if self._request.continuous and self._recorded.samples:
            return reason
        raise _RunAgain(reason)

    async def _analyse(self, error: str | None) -> str | None:
        """Run every receiver that was asked for, on a partial recording too.

        The first gives the capture's result, so the capture fails with it, and with no other.
        """
        if self._recorded is None or not self._recorded.samples:
            for job in self._jobs:
                job.cancel()
            error = error or "nothing was recorded"
        elif not self.cancelled.done():
            begun = {job.analysis.id for job in self._jobs}
            for analysis in self._analyses:
                if analysis.state != "done" and analysis.id not in begun:
                    self._start_job(analysis, None)
        for job in self._jobs:
            failure = await job.outcome
            if job.analysis.id == self._analyses[0].id:
                error = error or failure
        return error

    def _start_job(self, analysis: Analysis, intake: Intake | None) -> None:
        first = analysis is self._analyses[0]
        lane: Lane = "first" if first and self._row.origin == "radios" else "others"
        job = self._parts.analyses.start(analysis, lane, intake)
        self._jobs.append(job)
        self.job = job if first else self.job
        if self.cancelled.done():
            job.cancel()

    async def _end(self, error: str | None) -> None:
        state: State = "failed" if error else "done"
        if self.cancelled.done():
            state, error = "cancelled", self.cancelled.result()
        for job in self._jobs:
            job.cancel()
        moment, self.fault = queries.now(), error
        await self._parts.db.insist(
            lambda db: queries.end_capture(db, self.id, state, error, moment)
        )
        log.log(logging.WARNING if state == "failed" else logging.INFO, "%s", _said(state, error))
        self._parts.metrics.captures.labels(state).inc()
        if state == "done" and self._started_at:
            self._parts.metrics.duration.observe((moment - self._started_at).total_seconds())
        self.ended.set_result(None)


def _said(state: State, error: str | None) -> str:
    return f"{state}: {error}" if error else state
