"""Replays, and what each analysis has to show."""

from typing import Annotated

from fastapi import APIRouter, Query, Response

from testbed.protocol.api import Analysis, PacketPage, ReplayRequest
from testbed.protocol.results import LiveView
from testbed.service.core import Service
from testbed.service.errors import NotFoundError
from testbed.service.http.dependencies import (
    AnalysisId,
    CaptureId,
    IdempotencyKey,
    Offset,
    ServiceDep,
    Wait,
    WhichAnalysis,
)
from testbed.service.storage import queries

router = APIRouter(prefix="/captures/{capture_id}", tags=["analyses"])

MAX_PACKET_PAGE = 20_000


class _Png(Response):
    media_type = "image/png"


async def _chosen(service: Service, capture_id: str, analysis_id: int | None) -> Analysis:
    """The one named. Otherwise the first, passing over those that ended with nothing to show."""
    analyses = (await service.captures.get(capture_id)).analyses
    if analysis_id is None and analyses:
        useful = (a for a in analyses if a.state not in ("failed", "cancelled"))
        return next(useful, analyses[0])
    for analysis in analyses:
        if analysis.id == analysis_id:
            return analysis
    raise NotFoundError(f"capture {capture_id} has no such analysis")


@router.post("/replays", status_code=202)
async def replay_capture(
    service: ServiceDep,
    capture_id: CaptureId,
    key: IdempotencyKey,
    request: ReplayRequest | None = None,
) -> Analysis:
    """Analyse the recording again, with any receiver. Every analysis is kept."""
    asked = request or ReplayRequest()
    return await service.analyses.replay(capture_id, asked.receiver, key, asked.cancel_tones)


@router.get("/replays")
async def list_analyses(service: ServiceDep, capture_id: CaptureId) -> list[Analysis]:
    """Every analysis of this capture, oldest first."""
    return (await service.captures.get(capture_id)).analyses


@router.get("/replays/{analysis_id}")
async def get_analysis(
    service: ServiceDep, capture_id: CaptureId, analysis_id: AnalysisId, wait: Wait = 0
) -> Analysis:
    """One analysis."""
    analysis = await _chosen(service, capture_id, analysis_id)
    return await service.analyses.wait(analysis.id, wait) if wait else analysis


@router.post("/replays/{analysis_id}/cancel")
async def cancel_analysis(
    service: ServiceDep, capture_id: CaptureId, analysis_id: AnalysisId
) -> Analysis:
    """Abandon an analysis that has not ended."""
    analysis = await _chosen(service, capture_id, analysis_id)
    return await service.analyses.cancel(analysis.id)


@router.get("/packets")
async def list_packets(
    service: ServiceDep,
    capture_id: CaptureId,
    analysis: WhichAnalysis = None,
    offset: Offset = 0,
    limit: Annotated[int, Query(ge=1, le=MAX_PACKET_PAGE)] = 1000,
) -> PacketPage:
    """The log of packets, missed ones included. It grows while the analysis runs."""
    chosen = await _chosen(service, capture_id, analysis)
    return await service.db.run(lambda db: queries.packet_page(db, chosen.id, offset, limit))


@router.get("/view")
async def get_view(
    service: ServiceDep, capture_id: CaptureId, analysis: WhichAnalysis = None
) -> LiveView:
    """Spectrum, constellation, responses, phase track and running figures: live, or the last."""
    return await service.analyses.view(await _chosen(service, capture_id, analysis))


@router.get("/plot", response_class=_Png)
async def get_plot(
    service: ServiceDep, capture_id: CaptureId, analysis: WhichAnalysis = None
) -> Response:
    """The same curves of a finished analysis, as one picture."""
    return _Png(await service.analyses.plot(await _chosen(service, capture_id, analysis)))
