"""Making campaigns' reports: one at a time, in a worker process, and in flat memory."""

import asyncio
import hashlib
import logging
import secrets
import shutil
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from testbed.campaigns._record_file import write_record
from testbed.campaigns._report_files import PACKED, pack_report
from testbed.errors import TestbedError
from testbed.protocol.campaigns import Campaign, Entry, Report
from testbed.service import _workers
from testbed.service.campaigns import store
from testbed.service.core import Service
from testbed.service.errors import ConflictError, NotFoundError, QueueFullError
from testbed.service.waiting import Tasks, first_of, in_thread, settle

log = logging.getLogger(__name__)

_MOST_UNFINISHED = 20
_MOST_KEPT = 8


class _CancelledError(Exception):
    """Raised on a report's thread, to unwind it."""


def _future() -> asyncio.Future[None]:
    return asyncio.get_running_loop().create_future()


@dataclass
class _Job:
    report: Report
    folder: Path
    made_from: str | None = None
    """The digest of its record, and the twin's size."""
    waiters: int = 0
    cancelled: asyncio.Future[None] = field(default_factory=_future)
    ended: asyncio.Future[None] = field(default_factory=_future)

    def check(self) -> None:
        if self.cancelled.done():
            raise _CancelledError


class Reports:
    """The latest few are kept, until the service stops."""

    def __init__(self, service: Service) -> None:
        self._service = service
        self._jobs: dict[str, _Job] = {}
        self._turn = asyncio.Lock()
        self._tasks = Tasks()
        shutil.rmtree(service.folder.reports, ignore_errors=True)

    def start(self, campaign: Campaign, twin_packets: int) -> Report:
        if sum(not job.ended.done() for job in self._jobs.values()) >= _MOST_UNFINISHED:
            raise QueueFullError(f"{_MOST_UNFINISHED} reports are waiting, which is the limit")
        self._service.disk.require()
        report = Report(id=secrets.token_hex(8), campaign_id=campaign.id, twin_packets=twin_packets)
        job = self._jobs[report.id] = _Job(report, self._service.folder.reports / report.id)
        self._tasks.start(self._run(job, campaign))
        return report

    async def wait(
        self, campaign_id: str, report_id: str, left: asyncio.Future[Any], timeout_s: float | None
    ) -> Report:
        """The report at its end, or when the time is up. It stops if its last waiter has `left`."""
        job = self._find(campaign_id, report_id)
        job.waiters += 1
        try:
            await first_of(job.ended, left, self._service.captures.closing, timeout_s=timeout_s)
        finally:
            job.waiters -= 1
        if left.done() and not job.waiters and timeout_s != 0:
            settle(job.cancelled, None)
        return job.report

    async def cancel(self, campaign_id: str, report_id: str) -> Report:
        job = self._find(campaign_id, report_id)
        settle(job.cancelled, None)
        await first_of(job.ended)
        return job.report

    def file(self, campaign_id: str, report_id: str, kind: str) -> Path:
        job = self._find(campaign_id, report_id)
        if (report := job.report).state != "done":
            raise ConflictError(report.error or f"the report is {report.state}, so it has no file")
        return job.folder / PACKED[kind]

    async def close(self) -> None:
        for job in self._jobs.values():
            settle(job.cancelled, None)
        await self._tasks.cancel()
        shutil.rmtree(self._service.folder.reports, ignore_errors=True)

    def _find(self, campaign_id: str, report_id: str) -> _Job:
        job = self._jobs.get(report_id)
        if job is None or job.report.campaign_id != campaign_id:
            raise NotFoundError(f"there is no report {report_id[:60]!r}: ask for a new one")
        return job

    async def _run(self, job: _Job, campaign: Campaign) -> None:
        report, turn = job.report, self._tasks.start(self._turn.acquire())
        await first_of(turn, job.cancelled)
        try:
            if turn.cancel():
                raise _CancelledError
            report.state = "running"
            done = [other for other in self._jobs.values() if other.report.state == "done"]
            try:
                await in_thread(partial(self._make, job, campaign, done), "report")
            finally:
                self._turn.release()
            report.state = "done"
        except _CancelledError:
            report.state = "cancelled"
        except Exception as error:
            expected = isinstance(error, TestbedError | OSError)
            log.error("a report failed: %s", error, exc_info=not expected)
            report.state = "failed"
            report.error = self._service.folder.shorten(f"the report failed: {error}")
        log.info("a report of campaign %s is %s", campaign.id, report.state)
        job.ended.set_result(None)
        await self._tidy(job)

    async def _tidy(self, job: _Job) -> None:
        ended = [other for other in self._jobs.values() if other.ended.done() and other is not job]
        old = [self._jobs.pop(other.report.id) for other in ended[: 1 - _MOST_KEPT]]
        for unwanted in old if job.report.state == "done" else [job, *old]:
            await asyncio.to_thread(shutil.rmtree, unwanted.folder, ignore_errors=True)

    def _make(self, job: _Job, campaign: Campaign, done: list[_Job]) -> None:
        """On a thread. A twin takes a while, so a report of the same record is only copied."""
        report, record = job.report, job.folder / "files" / "record.json"

        def entries() -> Iterator[Entry]:
            for entry in store.all_entries(self._service.db, campaign.id):
                job.check()
                yield entry

        def progress(twins_done: int, twins: int) -> None:
            report.twins_done, report.twins = twins_done, twins

        record.parent.mkdir(parents=True)
        write_record(record, campaign, entries())
        with record.open("rb") as file:
            digest = hashlib.file_digest(file, "sha256").hexdigest()
        job.made_from = f"{digest} {report.twin_packets}"
        same = [other for other in done if other.made_from == job.made_from]
        if same and all((same[-1].folder / name).exists() for name in PACKED.values()):
            shutil.copytree(same[-1].folder, job.folder, dirs_exist_ok=True)
        else:
            with _workers.borrow(job.check) as worker:
                arguments = record, job.folder, report.twin_packets, self._service.config.receivers
                worker.call(pack_report, *arguments, on_progress=progress)
        shutil.rmtree(record.parent)
