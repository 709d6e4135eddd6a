"""What the service writes into a recording, so that the recording alone is the record."""

import hashlib
from collections.abc import Iterable, Mapping
from datetime import datetime
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel, JsonValue

from testbed import files
from testbed.analysis.link_file import LinkFile
from testbed.protocol import agent as wire
from testbed.protocol.agent_plan import CapturePlan, Node, Role
from testbed.protocol.api import CaptureRequest, RecordingInfo, ServiceLimits, UploadOptions
from testbed.radios.settings import Settings
from testbed.recordings import Event, Gap, Metadata
from testbed.service.storage.queries import now

UPLOAD_FILE = "upload.json"
_MAX_EVENTS = 1000


class CaptureContext(BaseModel):
    """A recording's `context`: what `reindex` and a resumed upload need to know."""

    created_at: datetime
    attempt: int = 1
    campaign_id: str | None = None
    key_hash: str | None = None
    """Of the idempotency key."""
    fingerprint: str | None = None
    settings: dict[str, JsonValue] | None = None
    spoilt: str | None = None
    """Why the recording is partial even if every sample arrives."""
    cancelled: bool = False
    vouched: bool = False
    """The transmitters confirmed that they were on until they were told to stop."""
    late: bool = False
    """Its upload was resumed after the capture had ended."""
    received: bool = False
    """The destination has nothing more to send."""
    xxh128: str | None = None
    """Of the samples when they were sealed, for a destination that asks again if they are safe."""


class Upload(BaseModel):
    """`upload.json`, beside files that a user sent, which stay as they came."""

    format_version: Literal[1] = 1
    created_at: datetime
    key_hash: str | None = None
    fingerprint: str | None = None
    options: UploadOptions
    recording: RecordingInfo
    link: str | None = None
    """The link file, relative to the data folder."""

    @property
    def request(self) -> CaptureRequest:
        options = self.options
        return CaptureRequest(
            label=options.label,
            receivers=(options.receiver,),
            seed=options.seed,
            cancel_tones=options.cancel_tones,
        )


def reader_options(options: UploadOptions, limits: ServiceLimits) -> dict[str, Any]:
    """The keywords with which the analysis opens an upload."""
    keywords = options.model_dump(exclude={"label", "receiver", "cancel_tones"})
    # With its unit, a stored value is never taken for a slip.
    hertz = {key: f"{value} Hz" for key, value in keywords.items() if key.endswith("_hz") and value}
    return keywords | hertz | {"max_bytes": limits.upload_bytes}


def stored_link(path: Path) -> LinkFile:
    """An upload's link file. It has been accepted, so likewise nothing in it is a slip."""
    table = files.read_document(path)
    stated = (key for key in ("sample_rate_hz", "frequency_hz") if table.get(key) is not None)
    hertz = {key: f"{files.parse_hertz(table[key])} Hz" for key in stated}
    return files.validate(table | hertz, LinkFile, str(path))


def digest(text: str) -> str:
    """Keys are kept hashed: they end up in recordings, and a user may have put a secret in one."""
    return hashlib.sha256(text.encode()).hexdigest()


def recording_name(attempt: int) -> str:
    return "capture.sigmf-meta" if attempt == 1 else f"capture-{attempt}.sigmf-meta"


def wire_id(capture_id: str, attempt: int) -> str:
    """What the agents call an attempt, so that no late message is filed under the next one."""
    return capture_id if attempt == 1 else f"{capture_id}.{attempt}"


def split_wire_id(name: str) -> tuple[str, int]:
    capture_id, _, attempt = name.partition(".")
    return (capture_id, int(attempt)) if attempt.isdigit() and len(attempt) < 6 else (name, 1)


def opening(
    capture_id: str,
    request: CaptureRequest,
    plan: CapturePlan,
    context: CaptureContext,
    radios: Mapping[Role, tuple[Node, Settings]],
) -> Metadata:
    """What is known once the radios are tuned."""
    heard = radios["destination"][1]
    identity = {"name", "driver", "radio", "simulated", "software"}
    if radios["destination"][0].one_radio:
        identity.add("one_radio")
    return Metadata(
        datatype=plan.datatype,
        sample_rate_hz=heard.sample_rate_hz,
        frequency_hz=heard.rx.frequency_hz if heard.rx else None,
        started_at=now(),
        description=request.label,
        link=plan.link,
        payload_seed=plan.seed,
        packets_sent=plan.packets,
        noise_repeats=plan.relay_mode == "store",
        relay_mode=plan.relay_mode,
        radios={
            role: node.model_dump(mode="json", include=identity) | settings.model_dump(mode="json")
            for role, (node, settings) in radios.items()
        },
        simulated=any(node.simulated for node, _ in radios.values()),
        capture_id=capture_id,
        request=request.model_dump(mode="json"),
        context=context.model_dump(mode="json"),
    )


def reported(metadata: Metadata, reports: Mapping[Role, wire.AgentReport]) -> dict[str, Any]:
    """The fields that the transmitters' reports fill."""
    radios = dict(metadata.radios)
    for role, report in reports.items():
        radios[role] = radios[role] | report.model_dump(mode="json", exclude_defaults=True)
    incidents = tuple(
        Event(kind=incident.kind, role=role, detail=f"{incident.count} times. {incident.detail}")
        for role, report in reports.items()
        for incident in report.incidents
    )
    cycle = reports["source"].cycle_packets if "source" in reports else None
    return {"radios": radios, "events": incidents, "cyclic": metadata.cyclic or cycle is not None}


def gaps(annotations: Iterable[wire.Annotation]) -> tuple[Gap, ...]:
    return tuple(
        Gap(sample=annotation.start, lost=annotation.samples, reason=annotation.kind)
        for annotation in annotations
        if annotation.kind != "clipping"
    )


def clipping(metadata: Metadata, annotations: Iterable[wire.Annotation]) -> dict[str, Any]:
    """The fields that clipping annotations fill. The count has all, the list a part."""
    clipped = [annotation for annotation in annotations if annotation.kind == "clipping"]
    events = [e for e in metadata.events if (e.role, e.kind) != ("destination", "clipping")]
    events += [
        Event(
            kind="clipping",
            sample=annotation.start,
            count=annotation.samples or 0,
            role="destination",
        )
        for annotation in clipped[:_MAX_EVENTS]
    ]
    return {
        "events": tuple(events),
        "clipped_samples": sum(annotation.samples or 0 for annotation in clipped),
    }
