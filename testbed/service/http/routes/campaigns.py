"""Checking, launching and steering campaigns."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Annotated

from fastapi import APIRouter, FastAPI, Query, Response

from testbed import files
from testbed.protocol.api import PREFIX, Page
from testbed.protocol.api_limits import MAX_PAGE
from testbed.protocol.campaigns import (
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
from testbed.service.http.dependencies import CampaignId, CampaignsDep, IdempotencyKey, ServiceDep

router = APIRouter(prefix="/campaigns", tags=["campaigns"])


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
    return (await manager.find(campaign_id, to_show=True)).snapshot()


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
