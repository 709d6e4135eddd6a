"""One campaign under way: it launches captures, counts them in order, and decides on the next."""

import asyncio
import contextlib
import logging
import secrets
from collections.abc import Iterator
from functools import partial
from typing import Any

from testbed.campaigns.progress import Progress, entry_of
from testbed.errors import InputError
from testbed.protocol.api import Capture, CaptureRequest
from testbed.protocol.campaigns import Campaign, CampaignState, Entry
from testbed.service.campaigns import store
from testbed.service.core import Service
from testbed.service.errors import ConflictError, LowDiskError, UnavailableError
from testbed.service.storage.queries import now
from testbed.service.waiting import first_of, in_thread, settle

log = logging.getLogger(__name__)

FINAL: tuple[CampaignState, ...] = ("done", "cancelled")
_RETRY_S = 2.0
_MOST_OPEN = 3  # one in analysis, one on the air and one queued
_LONGEST_BACKOFF_S = 60.0


def _reopened(capture: Capture) -> bool:
    """Whether its analysis was queued by a rebuilding of the index, and not by its launch."""
    return capture.started_at is not None and capture.analyses[0].created_at > capture.started_at


class CampaignRun:
    """The radios make the next capture while the last is analysed.

    What counts is what would have counted had each capture waited for the result before it.
    """

    def __init__(self, service: Service, stored: store.StoredCampaign) -> None:
        self.stored = stored
        self.id = stored.campaign.id
        self.counted: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        """Done once its totals are current. Until then they are those of its file."""
        if self.state in FINAL:
            self.counted.set_result(None)
        self._service = service
        self._progress: Progress | None = None
        self._launch_key = ""
        self._open: dict[str, CaptureRequest] = {}
        """Launched and not yet counted, oldest first."""
        self._more_open = False
        """A rebuilt index has opened old captures again: it counts afresh after each.

        They were not launched ahead, so none is discarded."""
        self._backed_off_after: str | None = None
        self._waiting_for: str | None = None
        self._changed = asyncio.Event()
        # Held from reading the state to launching, so that nothing is launched after a pause.
        self._lock = asyncio.Lock()

    @property
    def state(self) -> CampaignState:
        return self.stored.campaign.state

    def snapshot(self) -> Campaign:
        """The campaign as it stands."""
        campaign = self.stored.campaign
        if self._progress is not None:
            campaign = self._progress.summary(campaign)
        note, oldest = campaign.note, next(iter(self._open), None)
        if self.state == "running":
            run = self._service.captures.runs.get(oldest or "")
            note = self._waiting_for or (run.progress().note if run else None)
        return campaign.model_copy(update={"capture_id": oldest, "note": note})

    async def recount(self) -> None:
        """Work out where the campaign stands from its captures alone."""
        campaign = self.stored.campaign
        progress = Progress(campaign.plan, campaign.points, self.stored.forgiven)
        rest: list[str] = []

        def ended() -> Iterator[Entry]:
            # Captures count in the order of their launch, so none does past an open one.
            for entry in store.all_entries(self._service.db, self.id):
                if rest or entry.outcome == "open" or entry.capture_id in self._open:
                    rest.append(entry.capture_id)
                else:
                    yield entry
                if len(rest) > _MOST_OPEN:
                    return

        await in_thread(lambda: progress.add(ended()), "count")
        held = [await self._service.captures.get(each) for each in rest]
        self._more_open = len(held) > _MOST_OPEN or any(map(_reopened, held))
        self._open = {each.id: each.request for each in (held[:1] if self._more_open else held)}
        self._progress, self._launch_key = progress, secrets.token_hex(16)

    async def live(self) -> None:
        """Run until the campaign is done or cancelled."""
        while self.state not in FINAL or self._open:
            self._changed.clear()
            try:
                await self._step()
            except (ConflictError, UnavailableError) as error:
                await self._wait(_RETRY_S, str(error))
            except Exception as error:
                if not isinstance(error, InputError):
                    log.exception("campaign %s stopped on an internal error", self.id)
                await self._halt(f"the next capture could not be launched: {error}")

    async def pause(self, note: str | None = None) -> None:
        """Launch nothing more. A capture that is on the air ends, and counts."""
        async with self._lock:
            self._require("paused", "running", "paused")
            try:
                await self._change("paused", note=note)
            finally:
                captures = self._service.captures
                runs = (captures.runs.get(capture_id) for capture_id in self._open)
                if queued := [run for run in runs if run is not None and run.queued]:
                    await captures.cancel_all(queued, "its campaign was paused")

    async def resume(self) -> None:
        async with self._lock:
            self._require("resumed", "paused", "failed", "running")
            if self.state != "running" and self._progress is not None:
                self._progress.forgive()
                self.stored.forgiven = self._progress.entries
                await self._change("running", note=None, finished_at=None)

    async def cancel(self) -> None:
        """End for good. What has been captured is kept, and can be reported."""
        async with self._lock:
            self._require("cancelled", "running", "paused", "failed", "cancelled")
            if self.state != "cancelled":
                # The captures first: after a crash, none must be left to a campaign that has ended.
                captures = self._service.captures
                if runs := [captures.runs[each] for each in self._open if each in captures.runs]:
                    await captures.cancel_all(runs, "its campaign was cancelled")
                with contextlib.suppress(ConflictError, LowDiskError):  # `live` tries again
                    await self._count_ended()
                await self._change("cancelled", note=None, finished_at=now())

    async def delete(self, capture_id: str, force: bool) -> None:
        """Delete one of its captures. If it runs on, it makes a counted one again."""
        service = self._service
        async with self._lock:
            read = partial(store.entry, campaign_id=self.id, capture_id=capture_id)
            entry = await service.db.run(read)
            if entry.outcome == "counted" and not force:
                raise ConflictError(
                    f"campaign {self.id} counts capture {capture_id}, and its figures would "
                    "change: to delete it all the same, use force"
                )
            await service.captures.delete(capture_id)
            self._open.pop(capture_id, None)
            self.stored.forgiven -= entry.number < self.stored.forgiven
            self.stored.campaign.deleted += entry.outcome == "counted"
            await self.recount()
            await self._change(self.state)

    async def _count_first(self) -> None:
        """Count after the service has started, since a large campaign takes seconds."""
        try:
            await self.recount()
            before, found = self.stored.campaign.captures, self.snapshot().captures
            if found < before and not self._open:
                note = (
                    f"it had counted {before} captures, but only {found} are left: put their "
                    "folders back and restart the service, or resume to make them again"
                )
                await self._change("paused", note=note)
        finally:
            settle(self.counted, None)

    async def _step(self) -> None:
        if self._progress is None:
            await self._count_first()
        elif self._open:
            await self._step_while_open(self._progress)
        elif self.state != "running":
            await self._changed.wait()
        elif (delay := self._delay(self._progress)) is not None:
            await self._wait(*delay)
            self._backed_off_after = self._launch_key
        else:
            async with self._lock:
                if self.state == "running":
                    await self._launch(self._progress)

    async def _step_while_open(self, progress: Progress) -> None:
        """Count what has ended, keep one capture queued, and wait for either to change."""
        service = self._service
        stored = service.inbox.changed.next()  # by then the next capture has left the queue
        async with self._lock:
            await self._count_ended()
            if self._progress is not progress or not self._open:
                return
            if self._may_launch_ahead(progress) and await self._launch(progress):
                return
            first = service.captures.runs.get(next(iter(self._open)))
        if first is None:  # the service is closing
            await self._wait(_RETRY_S)
        else:
            await first_of(first.ended, stored, timeout_s=_RETRY_S)

    def _may_launch_ahead(self, progress: Progress) -> bool:
        """After a failure, or with a pace to keep, a capture waits until the last has counted."""
        runs = [self._service.captures.runs.get(capture_id) for capture_id in self._open]
        return (
            self.state == "running"
            and len(runs) < _MOST_OPEN
            and not any(run is not None and run.queued for run in runs)
            and not (self._more_open or progress.failures or self.stored.campaign.plan.interval_s)
        )

    async def _launch(self, progress: Progress) -> bool:
        """False if there is nothing to launch."""
        if (request := progress.next_request(list(self._open.values()))) is None:
            if not self._open:
                await self._finish(progress)
            return False
        for name, source_hash in self.stored.campaign.receiver_hashes.items():
            if self._service.analyses.receivers.find(name).source_hash != source_hash:
                raise InputError(
                    f"receiver {name} has been edited since the launch, and its results would be "
                    "mixed with the old ones. Serve the old source again, or launch the plan afresh"
                )
        # The key lasts until it has worked, so a second try can only find the same capture.
        key = f"campaign/{self.id}/{self._launch_key}"
        self._launch_key = (await self._service.captures.submit(request, key, self.id)).id
        self._open[self._launch_key] = request
        return True

    async def _count_ended(self) -> None:
        """Count the oldest captures, as far as they have ended."""
        captures = self._service.captures
        while self._progress is not None:
            if not self._more_open:
                await self._discard_unwanted(self._progress)
            if (capture_id := next(iter(self._open), None)) is None:
                return
            if (run := captures.runs.get(capture_id)) is not None and not run.ended.done():
                return
            if not (capture := await captures.get(capture_id)).ended:
                return
            del self._open[capture_id]
            if self._more_open:
                await self.recount()
            else:
                self._progress.add([entry_of(self._progress.entries, capture)])
            if self.state != "running":
                await self._change(self.state)

    async def _discard_unwanted(self, progress: Progress) -> None:
        """Delete captures launched ahead that a campaign going one by one would not have made."""
        captures = self._service.captures
        wanted: list[CaptureRequest] = []
        for capture_id, request in list(self._open.items()):
            if progress.wants(request, wanted):
                wanted.append(request)
            else:
                await captures.cancel(capture_id, "its campaign no longer needs it")
                await captures.delete(capture_id)
                del self._open[capture_id]

    async def _finish(self, progress: Progress) -> None:
        aside = sum(point.ended == "max_failures" for point in progress.points)
        note = (
            f"{aside} of {len(progress.points)} points were set aside for spoilt captures; "
            f"resume to try them again. The last failure: {progress.last_failure}"
        )
        await self._change(
            "failed" if aside else "done", note=note if aside else None, finished_at=now()
        )

    async def _halt(self, note: str) -> None:
        """Pause on what only the user can mend, such as an agent that now has other limits."""
        if self.state == "running":
            with contextlib.suppress(LowDiskError):
                await self.pause(note)
        await self._wait(_RETRY_S)

    def _delay(self, progress: Progress) -> tuple[float, str | None] | None:
        """How long to hold the next capture back, and why."""
        if all(point.ended for point in progress.points):
            return None
        if progress.failures > 1 and self._backed_off_after != self._launch_key:
            seconds = min(2.0 ** min(progress.failures - 2, 10), _LONGEST_BACKOFF_S)
            return seconds, f"{progress.failures} spoilt captures in a row: {progress.last_failure}"
        if (interval_s := self.stored.campaign.plan.interval_s) and progress.starts:
            left = interval_s - (now() - progress.starts[-1]).total_seconds()
            if 0 < left <= interval_s:  # more means that the clock was set back
                return left, None
        return None

    async def _wait(self, seconds: float, why: str | None = None) -> None:
        self._waiting_for = why
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._changed.wait(), seconds)
        self._waiting_for = None

    def _require(self, verb: str, *states: CampaignState) -> None:
        if self.state not in states:
            raise ConflictError(f"campaign {self.id} is {self.state}, so it cannot be {verb}")

    async def _change(self, state: CampaignState, **fields: Any) -> None:
        """The change holds even if it cannot be saved: a full disk must not prevent a pause."""
        campaign = self.stored.campaign.model_copy(update={"state": state, **fields})
        self.stored.campaign = self._progress.summary(campaign) if self._progress else campaign
        self._changed.set()
        log.info("campaign %s is %s", self.id, state)
        await asyncio.to_thread(store.save, self._service.folder.root, self.stored)
