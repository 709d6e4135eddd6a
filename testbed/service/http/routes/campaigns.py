"""Checking, launching, steering and reporting campaigns."""

import zipfile
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from io import BytesIO
from typing import Annotated, Literal

from fastapi import APIRouter, FastAPI, Path, Query, Response

from testbed import files
from testbed.protocol.api import PREFIX, Page
from testbed.protocol.api_limits import MAX_PAGE
from testbed.protocol.campaigns import (
    TWIN_PACKETS,
    Campaign,
    DryRun,
    Entry,
    Plan,
    PlanText,
    Replayed,
)
from testbed.service.campaigns import store as campaign_store
from testbed.service.campaigns.manager import CampaignManager
from testbed.service.core import Service
from testbed.service.http.dependencies import CampaignsDep, IdempotencyKey, ServiceDep

router = APIRouter(prefix="/campaigns", tags=["campaigns"])

_MAX_TWIN_PACKETS = 100_000
_MEDIA_TYPES = {"html": "text/html", "zip": "application/zip"}


@asynccontextmanager
async def lifespan(app: FastAPI, service: Service) -> AsyncIterator[None]:
    """Run the campaigns for as long as the service runs."""
    manager = app.state.campaigns = CampaignManager(service)
    service.on_stop_all.append(manager.pause_all)
    try:
        await manager.recover()
        yield
    finally:
        await manager.close()


CampaignId = Annotated[str, Path(max_length=100)]
Limit = Annotated[int, Query(ge=1, le=MAX_PAGE)]
Cursor = Annotated[str | None, Query(pattern=r"^[0-9]{1,15}$")]


@router.post("", status_code=202)
async def launch_campaign(
    manager: CampaignsDep, key: IdempotencyKey, response: Response, plan: Plan
) -> Campaign:
    """Start a campaign that passes its dry run. The service runs it to its end."""
    campaign = await manager.launch(plan, key)
    response.headers["location"] = f"{PREFIX}/campaigns/{campaign.id}"
    return campaign


@router.post("/check")
async def check_campaign(manager: CampaignsDep, plan: Plan) -> DryRun:
    """Hold every point against the radios' limits, and estimate time and disk. Nothing is sent."""
    return await manager.check(plan)


@router.post("/plans")
def read_plan(source: PlanText) -> Plan:
    """Turn a TOML plan into the JSON that the other routes take."""
    return files.validate(files.parse(source.text, source.name), Plan, source.name)


@router.get("")
async def list_campaigns(
    manager: CampaignsDep, limit: Limit = 50, cursor: Cursor = None
) -> Page[Campaign]:
    """Campaigns, newest first, without their points."""
    return await manager.page(limit, None if cursor is None else int(cursor))


@router.get("/{campaign_id}")
async def get_campaign(manager: CampaignsDep, campaign_id: CampaignId) -> Campaign:
    """One campaign, with each point's BER so far."""
    return (await manager.find(campaign_id)).snapshot()


@router.post("/{campaign_id}/pause")
async def pause_campaign(manager: CampaignsDep, campaign_id: CampaignId) -> Campaign:
    """Launch nothing more. A capture that is on the air ends, and counts."""
    run = await manager.find(campaign_id)
    await run.pause()
    return run.snapshot()


@router.post("/{campaign_id}/resume")
async def resume_campaign(manager: CampaignsDep, campaign_id: CampaignId) -> Campaign:
    """Carry on with a paused campaign, or try a failed one's remaining points again."""
    run = await manager.find(campaign_id)
    await run.resume()
    return run.snapshot()


@router.post("/{campaign_id}/cancel")
async def cancel_campaign(manager: CampaignsDep, campaign_id: CampaignId) -> Campaign:
    """End a campaign for good. Its captures are kept, and it can still be reported."""
    run = await manager.find(campaign_id)
    await run.cancel()
    return run.snapshot()


@router.get("/{campaign_id}/captures")
async def list_campaign_captures(
    service: ServiceDep,
    manager: CampaignsDep,
    campaign_id: CampaignId,
    limit: Limit = 200,
    cursor: Cursor = None,
) -> Page[Entry]:
    """Every capture that the campaign has launched, oldest first, and whether it counts."""
    await manager.find(campaign_id)
    start = int(cursor or 0)
    return await service.db.run(lambda db: campaign_store.entries(db, campaign_id, start, limit))


@router.post("/{campaign_id}/results", status_code=204)
async def log_campaign_result(
    manager: CampaignsDep, campaign_id: CampaignId, replayed: Replayed
) -> None:
    """Keep a result from a bulk replay. If its receiver has one already, that one stands."""
    await manager.log_result(campaign_id, replayed)


@router.get(
    "/{campaign_id}/report",
    response_class=Response,
    responses={200: {"content": {media_type: {} for media_type in _MEDIA_TYPES.values()}}},
)
async def report_campaign(
    manager: CampaignsDep,
    campaign_id: CampaignId,
    kind: Annotated[Literal["html", "zip"], Query(alias="format")] = "html",
    twin_packets: Annotated[int, Query(ge=0, le=_MAX_TWIN_PACKETS)] = TWIN_PACKETS,
) -> Response:
    """The report so far: its page, or every file. Simulating the twin may take minutes."""
    content = await manager.report(campaign_id, twin_packets)
    if kind == "html":
        with zipfile.ZipFile(BytesIO(content)) as archive:
            content = archive.read("report.html")
    disposition = f'attachment; filename="report-{campaign_id}.{kind}"'
    return Response(
        content, media_type=_MEDIA_TYPES[kind], headers={"content-disposition": disposition}
    )
