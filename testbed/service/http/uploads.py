"""Recordings that users bring. They are kept as they came, and read by the reader of files."""

import asyncio
import re
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import sqlalchemy as sa
from starlette.requests import Request

from testbed import files
from testbed.errors import InputError
from testbed.protocol.api import Capture, RecordingInfo, UploadOptions
from testbed.service.captures._indexing import index_upload
from testbed.service.core import Service
from testbed.service.errors import LowDiskError, TooLargeError
from testbed.service.http.multipart import MultipartForm
from testbed.service.ingest import provenance
from testbed.service.ingest.provenance import Upload
from testbed.service.storage import queries
from testbed.service.storage.folder import new_capture_id

_FIELDS = {
    "sample-rate": "sample_rate_hz",
    "frequency": "frequency_hz",
    "no-verify": "verify=false",
}
# To open a large file takes minutes, and asyncio's own few threads store the radios' samples.
_examiners = ThreadPoolExecutor(4, "upload")


def openapi() -> dict[str, Any]:
    """The request's body, which FastAPI does not see because it is streamed."""
    binary = {"type": "string", "format": "binary"}
    schema: dict[str, Any] = UploadOptions.model_json_schema() | {"required": ["files"]}
    schema["properties"] = {
        "files": {"type": "array", "items": binary, "description": "One recording's files."},
        "link": binary | {"description": "The link file, unless the testbed made the recording."},
    } | schema["properties"]
    content = {"multipart/form-data": {"schema": schema}}
    return {"requestBody": {"required": True, "content": content}}


async def receive(service: Service, request: Request, key: str | None) -> Capture:
    """Store an upload and queue its analysis. One that cannot be read leaves nothing behind."""
    capture_id, limits = new_capture_id(), service.limits
    staging, home = service.folder.incoming / capture_id, service.folder.of(capture_id)

    def check_size(size: int, still_to_come: int = 0) -> None:
        if size > limits.upload_bytes:
            raise TooLargeError(f"an upload may be at most {limits.upload_bytes} bytes")
        service.disk.require(still_to_come)

    def insert(db: sa.Connection, **values: Any) -> None:
        record.key_hash, record.fingerprint = values["idempotency_key"], values["fingerprint"]
        files.write_atomic(staging / provenance.UPLOAD_FILE, record.model_dump_json(indent=2))
        staging.rename(home)
        index_upload(db, capture_id, record)

    declared = int(request.headers.get("content-length", 0))
    check_size(declared, declared)
    form = MultipartForm(staging, {"files", "link"})
    try:
        await form.read(request.headers.get("content-type", ""), request.stream(), check_size)
        record = await asyncio.wrap_future(_examiners.submit(_examine, service, form, capture_id))
        fingerprint = form.checksum.hexdigest()
        return await service.captures.accept(capture_id, key, fingerprint, lambda: None, insert)
    except OSError as error:
        raise LowDiskError(f"the upload cannot be stored: {error.strerror}") from None
    except InputError as error:
        raise InputError(_reworded(str(error), staging)) from None
    finally:
        await asyncio.to_thread(shutil.rmtree, staging, ignore_errors=True)


def _examine(service: Service, form: MultipartForm, capture_id: str) -> Upload:
    """Open the upload as its analysis will, so that what is wrong with it is said at once."""
    from testbed.analysis.replaying import open_for_replay

    given = {name: value for name, value in form.fields.items() if value}
    options = files.validate(given, UploadOptions, "the upload's fields")
    service.analyses.receivers.find(options.receiver)
    path, links = _main_file(form.files["files"]), form.files["link"]
    if len(links) > 1:
        raise InputError("an upload takes one link file")
    keywords = provenance.reader_options(options, service.limits)
    keywords |= {name: typed for name, typed in given.items() if name.endswith("_hz")}
    link = links[0] if links else None
    recording, metadata = open_for_replay(path, link, find_signal=False, **keywords)
    return Upload(
        created_at=queries.now(),
        options=options,
        recording=RecordingInfo(
            path=f"{capture_id}/files/{path.name}",
            status=metadata.status,
            samples=recording.length,
            partial_reason=metadata.partial_reason,
        ),
        link=f"{capture_id}/link/{links[0].name}" if links else None,
    )


def _main_file(paths: list[Path]) -> Path:
    """The file that leads the reader to the others."""
    for suffix in (".sigmf-collection", ".sigmf-meta", ".hdr", ""):
        if chosen := [path for path in paths if path.name.lower().endswith(suffix)]:
            break
    if len(chosen) != 1:
        raise InputError(
            f"{len(paths)} files came as `files`, but an upload is one recording: "
            "send one file, a .sigmf-meta or .hdr with its data, or a .sigmf-collection"
        )
    return chosen[0]


def _reworded(message: str, staging: Path) -> str:
    """The reader names paths and command-line options. Here they are file names and fields."""
    for part in ("files", "link"):
        message = message.replace(str(staging / part / "x")[:-1], "")

    def field(option: re.Match[str]) -> str:
        return f"the field `{_FIELDS.get(option[1], option[1].replace('-', '_'))}`"

    return re.sub(r"(?<= )--([a-z][a-z-]*)", field, message)
