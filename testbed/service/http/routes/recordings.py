"""Recordings out of the service, and into it."""

import asyncio
import tarfile
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Literal

from fastapi import APIRouter, Query, Request, Response
from starlette.responses import FileResponse, StreamingResponse

from testbed.protocol.api import PREFIX, Capture, Ticket
from testbed.recordings import archive_stream, data_path
from testbed.service.errors import ConflictError, NotFoundError
from testbed.service.http import uploads
from testbed.service.http.dependencies import CaptureId, IdempotencyKey, ServiceDep

router = APIRouter(tags=["recordings"])


class _Binary(StreamingResponse):
    media_type = "application/octet-stream"


@router.get("/captures/{capture_id}/recording", response_class=_Binary)
async def download_recording(
    service: ServiceDep,
    capture_id: CaptureId,
    part: Annotated[Literal["meta", "data"] | None, Query(description="One file alone.")] = None,
    attempt: Annotated[int | None, Query(description="One of its `interruptions`.")] = None,
) -> Response:
    """The recording as a SigMF archive. An upload comes back as it was sent; several, as a tar."""
    capture = await service.captures.get(capture_id)
    earlier = {cut.attempt: cut.recording for cut in capture.interruptions}
    recording = capture.recording if attempt is None else earlier.get(attempt)
    if recording is None:
        raise NotFoundError(f"capture {capture_id} has no such recording")
    if recording.status == "recording":
        raise ConflictError(f"capture {capture_id} is still being recorded: stop it, or wait")
    path = service.folder.root / recording.path
    if not path.is_file() or (capture.origin == "radios" and not data_path(path).is_file()):
        raise NotFoundError(f"{recording.path} has been taken out of the data folder")
    if capture.origin == "upload":
        files = sorted(path.parent.iterdir())
        if len(files) == 1:
            return _file(path, path.name)
        return _download(_tar(files), f"{capture_id}.tar")
    if part is not None:
        return _file(path if part == "meta" else data_path(path), f"{capture_id}.sigmf-{part}")
    return _download(await asyncio.to_thread(archive_stream, path), f"{capture_id}.sigmf")


@router.post("/captures/{capture_id}/tickets")
async def issue_ticket(service: ServiceDep, capture_id: CaptureId) -> Ticket:
    """A link with which a browser can download the recording once, without holding the token."""
    capture = await service.captures.get(capture_id)
    path = f"{PREFIX}/captures/{capture.id}/recording"
    url = f"{path}?ticket={service.keys.issue(path)}"
    return Ticket(url=url, expires_in_s=service.keys.TICKET_S)


@router.post("/uploads", status_code=202, openapi_extra=uploads.openapi())
async def upload_recording(service: ServiceDep, key: IdempotencyKey, request: Request) -> Capture:
    """Add a recording made elsewhere, in any format that `testbed replay` reads, and analyse it."""
    return await uploads.receive(service, request, key)


def _file(path: Path, name: str) -> Response:
    return FileResponse(path, filename=name, media_type=_Binary.media_type)


def _download(pieces: Iterator[bytes], name: str) -> Response:
    return _Binary(pieces, headers={"content-disposition": f'attachment; filename="{name}"'})


def _tar(paths: list[Path]) -> Iterator[bytes]:
    for path in paths:
        member = tarfile.TarInfo(path.name)
        member.size = path.stat().st_size
        yield member.tobuf()
        with path.open("rb") as file:
            while piece := file.read(1 << 20):
                yield piece
        yield bytes(-member.size % tarfile.BLOCKSIZE)
    yield bytes(2 * tarfile.BLOCKSIZE)
