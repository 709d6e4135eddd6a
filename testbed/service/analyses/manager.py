"""Running analyses, and keeping every one."""

import asyncio
import logging
import time
from collections.abc import Callable
from functools import cache, partial
from typing import Any, Literal

import sqlalchemy as sa

from testbed.errors import TestbedError
from testbed.protocol.api import Analysis, Capture
from testbed.protocol.results import LiveView, PacketRows, Result
from testbed.service import logs
from testbed.service.analyses import store
from testbed.service.analyses._receivers import ServedReceivers
from testbed.service.analyses.job import AnalysisJob, JobCancelledError
from testbed.service.analyses.warmup import Warmup
from testbed.service.config import Config
from testbed.service.errors import ConflictError, LowDiskError, NotFoundError, QueueFullError
from testbed.service.ingest import provenance
from testbed.service.ingest.intake import Intake
from testbed.service.metrics import Metrics
from testbed.service.storage import queries, tables
from testbed.service.storage.database import Database
from testbed.service.storage.folder import DataFolder
from testbed.service.waiting import Tasks, first_of, in_thread

log = logging.getLogger(__name__)

Lane = Literal["first", "others", "replays"]
"""A capture's first receiver never waits behind a slow comparison or a long replay.

Each receiver has lanes of its own, so that one which hangs holds up no other.
"""
_WIDTHS: dict[Lane, int] = {"first": 2, "others": 1, "replays": 1}

_warmup = cache(Warmup)


class Analyses:
    """An analysis that a restart cuts short starts again from the beginning."""

    def __init__(self, config: Config, folder: DataFolder, db: Database, metrics: Metrics) -> None:
        self.warmup = _warmup()
        self.receivers = ServedReceivers(config.receivers)
        self._config, self._folder, self._db, self._metrics = config, folder, db, metrics
        self._jobs: dict[int, AnalysisJob] = {}
        self._tasks = Tasks()
        self._plotting = asyncio.Lock()
        self._threads: set[asyncio.Future[Any]] = set()
        self._lanes: dict[tuple[Lane, str], asyncio.Semaphore] = {}

    async def recover(self) -> None:
        for analysis in await self._db.run(queries.unfinished_replays):
            self.start(analysis, "replays")

    def start(self, analysis: Analysis, lane: Lane, intake: Intake | None = None) -> AnalysisJob:
        """Work on an analysis that is in the database; with `intake`, as its samples arrive."""

        def log_rows(position: int, rows: PacketRows) -> None:
            # By the job, since its id is given out again once its capture has been deleted.
            self._log_rows(job, position, rows)

        job = self._jobs[analysis.id] = AnalysisJob(analysis, log_rows)
        self._tasks.start(self._work(job, lane, intake))
        return job

    async def replay(
        self, capture_id: str, receiver: str, key: str | None = None, cancel_tones: bool = True
    ) -> Analysis:
        """Queue another analysis of a recording, unless `key` has done so before."""
        self.receivers.find(receiver)
        key = key and provenance.digest(f"{capture_id}/{key}")
        waiting = len(self._jobs)

        def add(db: sa.Connection) -> tuple[Analysis, bool]:
            _require_recording(queries.capture(db, capture_id))
            old = queries.find_analyses(db, tables.analyses.c.idempotency_key == key) if key else []
            if old and old[0].receiver != receiver:
                raise ConflictError("this idempotency key replayed with another receiver")
            if old and old[0].cancel_tones != cancel_tones:
                raise ConflictError("this idempotency key replayed with another cancel_tones")
            if old:
                return old[0], False
            if waiting >= (most := self._config.limits.queue_depth):
                raise QueueFullError(f"the queue of replays is full, at {most}: try again later")
            values = {"idempotency_key": key, "cancel_tones": cancel_tones}
            return queries.add_analysis(db, capture_id, receiver, **values), True

        async def accept() -> Analysis:
            analysis, is_new = await self._db.run(add)
            if is_new:
                self.start(analysis, "replays")
            return analysis

        return await self._tasks.see_through(accept())

    async def add(
        self,
        capture_id: str,
        receiver: str,
        result: Result,
        rows: PacketRows | None = None,
        cancel_tones: bool = True,
    ) -> Analysis:
        """Log an analysis that was made elsewhere."""

        def add(db: sa.Connection) -> Analysis:
            recording = queries.capture(db, capture_id).recording
            values = {"state": "done", "finished_at": queries.now(), "cancel_tones": cancel_tones}
            figures = result.model_dump(mode="json") | {"recording": recording and recording.path}
            analysis = queries.add_analysis(db, capture_id, receiver, result=figures, **values)
            queries.add_packets(db, analysis.id, 0, rows or PacketRows())
            return analysis

        analysis = await self._db.insist(add)
        await asyncio.to_thread(self._keep, analysis, False, None)
        return analysis

    async def wait(self, analysis_id: int, timeout: float | None = None) -> Analysis:
        if (job := self._jobs.get(analysis_id)) is not None:
            await first_of(job.outcome, timeout_s=timeout)
        return await self._db.run(lambda db: queries.analysis(db, analysis_id))

    async def cancel(self, analysis_id: int) -> Analysis:
        if (job := self._jobs.get(analysis_id)) is not None:
            job.cancel()
        return await self.wait(analysis_id, self._config.lease_s)

    async def view(self, analysis: Analysis) -> LiveView:
        if (job := self._jobs.get(analysis.id)) is not None:
            return job.view()
        if analysis.state == "queued":
            return LiveView()
        return await asyncio.to_thread(store.view, self._folder, analysis)

    async def plot(self, analysis: Analysis) -> bytes:
        if analysis.result is None:
            raise ConflictError(f"analysis {analysis.id} is {analysis.state}: it has no plot")
        try:
            async with self._plotting:  # or they would wait on the threads that store samples
                return await asyncio.to_thread(store.plot, self._folder, analysis)
        except OSError as error:
            raise LowDiskError(f"the plot cannot be written: {error.strerror}") from None

    async def close(self) -> None:
        """Leave the unfinished ones for the next service."""
        jobs = list(self._jobs.values())
        await self._tasks.cancel()
        for job in jobs:
            job.cancel()
        if self._threads:
            await asyncio.wait(self._threads, timeout=2)

    async def _work(self, job: AnalysisJob, lane: Lane, intake: Intake | None) -> None:
        analysis = job.analysis
        logs.capture_id.set(analysis.capture_id)
        thread = await self._launch(job, lane, intake)
        values: dict[str, Any] = {"state": "cancelled", "error": "its analysis was cancelled"}
        if thread is not None:
            await first_of(thread, job.cancelled)
        if thread is not None and thread.done():
            values |= _ending(thread)
        done = values["state"] == "done"

        def finish(db: sa.Connection) -> None:
            if done:
                queries.add_packets(db, analysis.id, job.rows.logged, job.rows.unlogged)
            queries.update_analysis(db, analysis.id, finished_at=queries.now(), **values)

        try:
            await self._db.insist(finish)
        except Exception as error:  # or its capture would wait for it for good
            log.exception("the analysis cannot be stored")
            done, reason = False, f"the analysis cannot be stored: {repr(error)[:200]}"
            values = {"state": "failed", "error": reason}
            await self._db.insist(finish)
        if done and job.result is not None:
            self._count(job.result)
        del self._jobs[analysis.id]
        job.outcome.set_result(values["error"])

    async def _launch(
        self, job: AnalysisJob, lane: Lane, intake: Intake | None
    ) -> asyncio.Future[Result] | None:
        """Wait for room in the lane, and start the job's thread. None if it is cancelled first."""
        own = lane, job.analysis.receiver
        places = self._lanes.setdefault(own, asyncio.Semaphore(_WIDTHS[lane]))
        room = self._tasks.start(places.acquire())
        await first_of(room, job.cancelled)
        if room.cancel():
            return None
        thread = in_thread(partial(self._analyse, job, lane != "replays", intake), "analysis")
        self._threads.add(thread)

        def ended(_: object) -> None:
            self._threads.discard(thread)
            places.release()
            thread.exception()  # a cancelled job's is never asked for

        thread.add_done_callback(ended)
        return thread

    # What follows runs on a job's thread.

    def _analyse(self, job: AnalysisJob, requested: bool, intake: Intake | None) -> Result:
        analysis = job.analysis
        while not self.warmup.finished.wait(0.1):
            job.check()

        def begin(db: sa.Connection) -> None:
            job.check()
            queries.reset_analysis(db, analysis.id, state="running", error=None)

        made, receiver = None, self.receivers.find(analysis.receiver)
        if intake is not None:
            self._insist(job, begin)
            made, name = job.follow(intake, receiver), self._folder.relative(intake.path)
            while not intake.sealed:
                job.check()
                intake.grew.clear()
                intake.grew.wait(0.1)
        if made is None:
            self._insist(job, begin)
            name, options = self._source(analysis.capture_id, intake)
            made = job.replay(self._folder.root / name, receiver, **options)
        result, view = made
        result.recording, result.notes = name, list(map(self._folder.shorten, result.notes))
        job.result = result
        job.check()
        finished = {"state": "done", "result": result, "finished_at": queries.now()}
        self._keep(analysis.model_copy(update=finished), requested, view)
        return result

    def _source(self, capture_id: str, intake: Intake | None) -> tuple[str, dict[str, Any]]:
        """The recording's path within the data folder, and how to open it."""
        if intake is not None:
            return self._folder.relative(intake.path), {}
        capture = self._db.call(lambda db: queries.capture(db, capture_id))
        name = _require_recording(capture)
        if capture.origin == "radios":
            return name, {}
        described = self._folder.of(capture_id) / provenance.UPLOAD_FILE
        upload = provenance.Upload.model_validate_json(described.read_bytes())
        options = provenance.reader_options(upload.options, self._config.limits)
        if upload.link:
            options["link"] = provenance.stored_link(self._folder.root / upload.link)
        return name, options

    def _log_rows(self, job: AnalysisJob, position: int, rows: PacketRows) -> None:
        self._insist(job, lambda db: queries.add_packets(db, job.analysis.id, position, rows))

    def _insist(self, job: AnalysisJob, work: Callable[[sa.Connection], None]) -> None:
        while True:
            job.check()
            try:
                return self._db.call(work)
            except LowDiskError:
                self._folder.spend_reserve()
                time.sleep(0.5)

    def _keep(self, analysis: Analysis, requested: bool, view: LiveView | None) -> None:
        try:
            store.save(
                self._folder,
                store.StoredAnalysis(analysis=analysis, requested=requested, view=view),
            )
        except OSError as error:
            log.error("the analysis's curves cannot be kept: %s", error.strerror)

    def _count(self, result: Result) -> None:
        self._metrics.packets.labels("found").inc(result.packets_found)
        self._metrics.packets.labels("missed").inc(result.packets_missed)
        self._metrics.bits.inc(result.bits)
        self._metrics.bit_errors.inc(result.bit_errors)
        found, sent = result.packets_found, result.packets_sent
        log.info("%s found %d of %d packets, BER %s", result.receiver, found, sent, result.ber)


def _ending(thread: asyncio.Future[Result]) -> dict[str, Any]:
    """What the database is to say of an analysis whose thread has ended."""
    error = thread.exception()
    if error is None:
        return {"state": "done", "error": None, "result": thread.result().model_dump(mode="json")}
    if isinstance(error, JobCancelledError):
        return {}
    expected = isinstance(error, TestbedError | OSError)
    log.error("the analysis failed: %s", error, exc_info=None if expected else error)
    return {
        "state": "failed",
        "error": f"the analysis failed: {error if expected else repr(error)}",
    }


def _require_recording(capture: Capture) -> str:
    if capture.recording is None and not capture.ended:
        raise ConflictError(f"capture {capture.id} has not been recorded yet: wait for it")
    if capture.recording is None:
        raise NotFoundError(f"capture {capture.id} recorded nothing: {capture.error}")
    return capture.recording.path
