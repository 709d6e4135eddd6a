"""Launching, listing, watching, ending, tagging and deleting captures."""

from collections.abc import AsyncIterator
from typing import Annotated

from fastapi import APIRouter, Query, Response
from starlette.responses import StreamingResponse

from testbed.protocol.api import (
    PREFIX,
    Capture,
    CaptureRequest,
    Check,
    Page,
    State,
    TagChange,
    Update,
)
from testbed.protocol.api_limits import MAX_PAGE
from testbed.protocol.results import LiveView
from testbed.service.core import Service
from testbed.service.errors import NotFoundError
from testbed.service.http.dependencies import (
    CampaignsDep,
    CaptureId,
    IdempotencyKey,
    ServiceDep,
    Wait,
)

router = APIRouter(prefix="/captures", tags=["captures"])

_KEEP_ALIVE_S = 10.0
_EAGER_S = 0.05
_EAGER_SAMPLES = 1 << 22


class _Lines(StreamingResponse):
    media_type = "application/x-ndjson"


@router.post("", status_code=202)
async def launch_capture(
    service: ServiceDep,
    key: IdempotencyKey,
    response: Response,
    request: CaptureRequest | None = None,
) -> Capture:
    """Queue a capture. `{}` takes the bench's defaults."""
    capture = await service.captures.submit(request or CaptureRequest(), key)
    response.headers["location"] = f"{PREFIX}/captures/{capture.id}"
    return capture


@router.post("/check")
async def check_capture(service: ServiceDep, request: CaptureRequest) -> Check:
    """Hold a request against the radios' limits, and say what it would do. Nothing is sent."""
    return service.captures.check(request)


@router.get("")
async def list_captures(
    service: ServiceDep,
    limit: Annotated[int, Query(ge=1, le=MAX_PAGE)] = 50,
    cursor: Annotated[str | None, Query(pattern=r"^[0-9]{1,15}$")] = None,
    state: State | None = None,
    campaign_id: Annotated[str | None, Query(max_length=100)] = None,
    tag: Annotated[str | None, Query(max_length=100)] = None,
    search: Annotated[str | None, Query(max_length=200, description="In a label or id.")] = None,
) -> Page[Capture]:
    """Captures, newest first."""
    before = None if cursor is None else int(cursor)
    return await service.captures.page(limit, before, state, campaign_id, tag, search)


@router.get("/{capture_id}")
async def get_capture(service: ServiceDep, capture_id: CaptureId, wait: Wait = 0) -> Capture:
    """One capture, with its progress or its result."""
    if wait:
        return await service.captures.wait(capture_id, wait)
    return await service.captures.get(capture_id)


@router.delete("/{capture_id}", status_code=204)
async def delete_capture(
    campaigns: CampaignsDep,
    capture_id: CaptureId,
    force: Annotated[bool, Query(description="Even if a campaign counts it.")] = False,
) -> None:
    """Delete a capture that has ended, with its recordings and results. It cannot be undone."""
    await campaigns.delete_capture(capture_id, force)


@router.post("/{capture_id}/tags")
async def tag_capture(service: ServiceDep, capture_id: CaptureId, change: TagChange) -> Capture:
    """Add tags and remove others. To do either twice is harmless."""
    return await service.captures.tag(capture_id, change)


@router.post("/{capture_id}/stop")
async def stop_capture(service: ServiceDep, capture_id: CaptureId) -> Capture:
    """End a continuous capture, which is then analysed and `done`. Any other is cancelled."""
    return await service.captures.stop(capture_id)


@router.post("/{capture_id}/cancel")
async def cancel_capture(service: ServiceDep, capture_id: CaptureId) -> Capture:
    """Abandon a capture. What it has recorded is kept. One that has ended stays as it is."""
    return await service.captures.cancel(capture_id)


@router.get(
    "/{capture_id}/events",
    response_class=_Lines,
    responses={200: {"description": "An `Update` on each line: `capture` and `view`."}},
)
async def watch_capture(
    service: ServiceDep,
    capture_id: CaptureId,
    view: Annotated[bool, Query(description="Add the curves that the page plots.")] = False,
    interval: Annotated[float, Query(ge=0.02, le=60, description="Seconds.")] = 0.25,
) -> _Lines:
    """The capture as it changes, one JSON object a line, until it has ended."""
    capture = await service.captures.get(capture_id)
    return _Lines(_updates(service, capture, view, interval))


async def _updates(
    service: Service, capture: Capture, with_view: bool, interval_s: float
) -> AsyncIterator[str]:
    last, quiet_s = "", 0.0
    while True:
        view = await _view(service, capture) if with_view else None
        line = Update(capture=capture, view=view).model_dump_json() + "\n"
        if line != last or quiet_s >= _KEEP_ALIVE_S:
            last, quiet_s = line, 0.0
            yield line
        if capture.ended or capture.id not in service.captures.runs:
            if not capture.ended and (capture := await service.captures.get(capture.id)).ended:
                continue
            return
        pause_s = min(interval_s, _EAGER_S) if _first_result_is_near(capture) else interval_s
        capture, quiet_s = await service.captures.wait(capture.id, pause_s), quiet_s + pause_s


def _first_result_is_near(capture: Capture) -> bool:
    progress = capture.progress
    if progress is None or progress.note or progress.samples_recorded > _EAGER_SAMPLES:
        return False
    return progress.result is None or not progress.result.packets_found


async def _view(service: Service, capture: Capture) -> LiveView | None:
    try:
        return await service.analyses.view(capture.analyses[0]) if capture.analyses else None
    except NotFoundError:
        return None
