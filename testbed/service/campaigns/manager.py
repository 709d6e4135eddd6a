"""All of a service's campaigns: checking, launching, finding and reporting them."""

import asyncio
import contextlib
import secrets
from functools import partial

from testbed.campaigns.points import describe, dry_run
from testbed.errors import InputError
from testbed.protocol.api import Page
from testbed.protocol.campaigns import Campaign, DryRun, Plan, Point, Replayed
from testbed.service.campaigns import store
from testbed.service.campaigns._reports import Reports
from testbed.service.campaigns.run import FINAL, CampaignRun
from testbed.service.core import Service
from testbed.service.errors import ConflictError, LowDiskError, NotFoundError, QueueFullError
from testbed.service.ingest.provenance import digest
from testbed.service.storage import queries
from testbed.service.storage.folder import new_capture_id
from testbed.service.waiting import Tasks, first_of

MAX_RUNNING = 100
_TIMED_CAPTURES = 20
_COUNT_S = 1.0


class CampaignManager:
    """A campaign is on disk before it is acknowledged. Those that run take turns on the radios."""

    def __init__(self, service: Service) -> None:
        self._service = service
        self._runs: dict[str, CampaignRun] = {}
        self._tasks = Tasks()
        self._accepting = asyncio.Lock()
        self.reports = Reports(service)

    async def recover(self) -> None:
        """Take up what the last service on this folder left."""
        for stored in await asyncio.to_thread(store.load_all, self._service.folder.root):
            self._adopt(stored)

    async def close(self) -> None:
        await self._tasks.cancel()
        await self.reports.close()

    async def find(self, campaign_id: str, *, to_show: bool = False) -> CampaignRun:
        """One campaign, once its captures have been counted.

        One that is not running has its totals in its file, so `to_show` it waits only briefly.
        """
        if campaign_id not in self._runs:
            raise NotFoundError(f"there is no campaign {campaign_id[:60]!r}")
        run = self._runs[campaign_id]
        await first_of(
            run.counted, timeout_s=_COUNT_S if to_show and run.state != "running" else None
        )
        return run

    async def page(self, limit: int, before: int | None) -> Page[Campaign]:
        if runs := list(self._runs.values())[:before]:
            await asyncio.wait([run.counted for run in runs[-limit:]], timeout=_COUNT_S)
        shown = [run.snapshot().model_copy(update={"points": []}) for run in runs[::-1][:limit]]
        cursor = str(len(runs) - limit) if len(runs) > limit else None
        return Page[Campaign](items=shown, total=len(self._runs), next=cursor)

    async def check(self, plan: Plan) -> DryRun:
        service = self._service
        for receiver in plan.receivers:
            service.analyses.receivers.find(receiver)
        recent = await service.captures.page(_TIMED_CAPTURES, state="done")
        free_bytes = max(service.folder.free_bytes() - service.limits.free_bytes, 0)
        return await asyncio.to_thread(
            dry_run, plan, service.captures.check, free_bytes, recent.items
        )

    async def launch(self, plan: Plan, key: str | None) -> Campaign:
        """Start a campaign, unless `key` has started it before."""

        async def accept() -> Campaign:
            async with self._accepting:
                return await self._accept(plan, key and digest(key))

        # A caller who leaves must not leave a campaign on disk that nobody runs.
        return await self._tasks.see_through(accept())

    async def pause_all(self) -> None:
        """Stopping everything must also stop what would key the transmitters next."""
        async with self._accepting:
            for run in self._runs.values():
                if run.state == "running":
                    await _pause(run, "everything was stopped")

    async def delete_capture(self, capture_id: str, force: bool) -> None:
        """Delete any capture. One that a campaign counts must be forced."""
        capture = await self._service.captures.get(capture_id)
        if capture.campaign_id in self._runs:
            work = (await self.find(capture.campaign_id)).delete(capture_id, force)
        else:
            work = self._service.captures.delete(capture_id)
        await self._tasks.see_through(work)

    async def log_result(self, campaign_id: str, replayed: Replayed) -> None:
        """Keep a result that was worked out elsewhere. An earlier one of the same source stands."""
        await self.find(campaign_id)
        result = replayed.result
        capture = await self._service.captures.get(replayed.capture_id)
        if capture.campaign_id != campaign_id or not capture.result or not capture.recording:
            raise ConflictError(f"capture {capture.id} is no finished capture of this campaign")
        if result.samples != capture.result.samples:
            raise InputError(
                f"the result is of {result.samples} samples, but capture {capture.id} has "
                f"{capture.result.samples}"
            )
        earlier = capture.result_of(result.receiver)
        if earlier is None or result.receiver_hash not in (None, earlier.receiver_hash):
            tones = capture.analyses[0].cancel_tones  # which a campaign's replay follows
            await self._service.analyses.add(capture.id, result.receiver, result, None, tones)

    async def _accept(self, plan: Plan, key: str | None) -> Campaign:
        fingerprint = digest(plan.model_dump_json(exclude_defaults=True))
        for run in self._runs.values():
            if key is not None and run.stored.key == key:
                if run.stored.fingerprint != fingerprint:
                    raise ConflictError(
                        f"this idempotency key launched campaign {run.id} with another plan: "
                        "use a new key"
                    )
                return run.snapshot()
        if sum(run.state == "running" for run in self._runs.values()) >= MAX_RUNNING:
            raise QueueFullError(f"{MAX_RUNNING} campaigns are running, which is the limit")
        checked = await self.check(plan)
        if not checked.ok:
            raise InputError("\n".join(checked.problems))
        if plan.seed is None:
            plan = plan.model_copy(update={"seed": secrets.randbits(31)})
        usable = [(point.values, point.request) for point in checked.points if point.request]
        campaign = Campaign(
            id=new_capture_id(),
            state="running",
            plan=plan,
            receiver_hashes=self._service.analyses.receivers.hashes(plan.receivers),
            simulated=checked.simulated,
            skipped=[f"{describe(p.values)}: {p.problem}" for p in checked.points if p.problem],
            created_at=queries.now(),
            points_total=len(usable),
            points=[Point(index=n, values=v, request=r) for n, (v, r) in enumerate(usable)],
        )
        stored = store.StoredCampaign(campaign=campaign, key=key, fingerprint=fingerprint)
        await asyncio.to_thread(store.save, self._service.folder.root, stored)
        return (await self.find(self._adopt(stored).id)).snapshot()

    def _adopt(self, stored: store.StoredCampaign) -> CampaignRun:
        run = CampaignRun(self._service, stored)
        if run.state not in FINAL:
            self._tasks.start(run.live())
        self._runs[run.id] = run
        self._service.captures.objections[run.id] = partial(self._object_to_radios, run)
        return run

    def _object_to_radios(self, run: CampaignRun, simulated: bool) -> str | None:
        """Pause a campaign whose capture is about to go out on the other kind of radios."""
        if simulated == run.stored.campaign.simulated:
            return None
        now, then = ("simulated", "real") if simulated else ("real", "simulated")
        why = (
            f"the campaign was launched on {then} radios, but these are {now}, and their figures "
            f"must not be mixed. Connect the {then} radios and resume it, or launch the plan afresh"
        )
        self._tasks.start(_pause(run, why))
        return why


async def _pause(run: CampaignRun, note: str) -> None:
    with contextlib.suppress(ConflictError, LowDiskError):
        await run.pause(note)
