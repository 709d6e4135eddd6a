"""Campaigns' reports."""

import asyncio
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Path, Query, Request, Response
from starlette.responses import FileResponse

from testbed.protocol.api import PREFIX
from testbed.protocol.campaigns import TWIN_PACKETS, Report
from testbed.service.campaigns.manager import CampaignManager
from testbed.service.http.dependencies import CampaignId, CampaignsDep, Wait

router = APIRouter(prefix="/campaigns/{campaign_id}", tags=["campaigns"])

_MEDIA_TYPES = {"html": "text/html", "zip": "application/zip"}
_A_FILE: dict[str, Any] = {
    "response_class": Response,
    "responses": {200: {"content": {media_type: {} for media_type in _MEDIA_TYPES.values()}}},
}

ReportId = Annotated[str, Path(max_length=100)]
Kind = Annotated[Literal["html", "zip"], Query(alias="format")]
TwinPackets = Annotated[int, Query(ge=0, le=100_000, description="A point; 0 for no twin.")]


@router.post("/reports", status_code=202)
async def start_report(
    manager: CampaignsDep,
    campaign_id: CampaignId,
    response: Response,
    twin_packets: TwinPackets = TWIN_PACKETS,
) -> Report:
    """Start on the report so far. Simulating the twin may take minutes."""
    report = manager.reports.start((await manager.find(campaign_id)).snapshot(), twin_packets)
    response.headers["location"] = f"{PREFIX}/campaigns/{campaign_id}/reports/{report.id}"
    return report


@router.get("/reports/{report_id}")
async def get_report(
    manager: CampaignsDep,
    request: Request,
    campaign_id: CampaignId,
    report_id: ReportId,
    wait: Wait = 0,
) -> Report:
    """How far a report has got. To hang up during a `wait` cancels it, unless others wait too."""
    return await _wait(manager, request, campaign_id, report_id, wait)


@router.post("/reports/{report_id}/cancel")
async def cancel_report(
    manager: CampaignsDep, campaign_id: CampaignId, report_id: ReportId
) -> Report:
    """Abandon a report. One that has ended stays as it is."""
    return await manager.reports.cancel(campaign_id, report_id)


@router.get("/reports/{report_id}/file", **_A_FILE)
async def download_report(
    manager: CampaignsDep, campaign_id: CampaignId, report_id: ReportId, kind: Kind = "html"
) -> Response:
    """A finished report: its page, or every file."""
    path = manager.reports.file(campaign_id, report_id, kind)
    name = f"report-{campaign_id}.{kind}"
    return FileResponse(path, media_type=_MEDIA_TYPES[kind], filename=name)


@router.get("/report", **_A_FILE)
async def report_campaign(
    manager: CampaignsDep,
    request: Request,
    campaign_id: CampaignId,
    kind: Kind = "html",
    twin_packets: TwinPackets = TWIN_PACKETS,
) -> Response:
    """Start a report, wait for it and download it, in one request. To hang up cancels it."""
    report = manager.reports.start((await manager.find(campaign_id)).snapshot(), twin_packets)
    await _wait(manager, request, campaign_id, report.id, None)
    return await download_report(manager, campaign_id, report.id, kind)


async def _wait(
    manager: CampaignManager,
    request: Request,
    campaign_id: str,
    report_id: str,
    timeout_s: float | None,
) -> Report:
    async def hang_up() -> None:
        while (await request.receive())["type"] != "http.disconnect":
            pass

    left = asyncio.create_task(hang_up())
    try:
        return await manager.reports.wait(campaign_id, report_id, left, timeout_s)
    finally:
        left.cancel()
