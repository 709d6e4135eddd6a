"""The JSON of a .sigmf-meta file: strict when written, and lenient where that is harmless."""

import json
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from testbed import files
from testbed.errors import InputError
from testbed.recordings._metadata import Count, Gap, Metadata
from testbed.recordings._tuning import CentreFrequency
from testbed.recordings._versions import FORMAT_VERSION, VERSION_KEY, Document, upgrade

MAX_METADATA_BYTES = 32 * 2**20
MAX_CHANNELS = 1024

_SIGMF_VERSION = "1.2.0"
_PREFIX = "testbed:"
_CORE_FIELDS = {"datatype", "sample_rate_hz", "frequency_hz", "started_at", "description", "sha512"}
_LISTED_FIELDS = {"gaps", "events"}


def _time_or_none(value: Any) -> datetime | None:
    """Nothing depends on the time, so one that cannot be read is dropped."""
    if isinstance(value, str):
        with suppress(ValueError, OverflowError):
            time = datetime.fromisoformat(value.strip())
            return time.astimezone(UTC) if time.tzinfo else time.replace(tzinfo=UTC)
    return None


class _Core(BaseModel):
    model_config = ConfigDict(
        alias_generator=lambda name: f"core:{name}", str_strip_whitespace=True
    )

    @model_validator(mode="before")
    @classmethod
    def _without_blanks(cls, table: Any) -> Any:
        if isinstance(table, dict):
            blank = {key for key, value in table.items() if value in (None, "")} - {"testbed:gap"}
            return {key: value for key, value in table.items() if key not in blank}
        return table


class Global(_Core):
    """The keys of `global` that bear on the samples."""

    datatype: str | None = None
    sample_rate: Annotated[files.Hertz, Field(ge=0, le=1e12)] = 0
    num_channels: Annotated[int, Field(ge=1, le=MAX_CHANNELS)] = 1
    offset: Count = 0
    trailing_bytes: Count = 0
    dataset: str | None = None
    sha512: str | None = None
    description: Annotated[str, BeforeValidator(str)] = ""


class Segment(_Core):
    """One entry of `captures`."""

    sample_start: Count = 0
    header_bytes: Count = 0
    global_index: Count | None = None
    frequency: Annotated[files.Hertz, Field(ge=-1e12, le=1e12)] = 0
    time: Annotated[datetime | None, BeforeValidator(_time_or_none)] = Field(
        None, alias="core:datetime"
    )
    lost: Count | None = Field(None, alias="testbed:lost")
    gap: str | None = Field(None, alias="testbed:gap")


class _File(BaseModel):
    header: Global = Field(alias="global")
    captures: list[Segment] | None = None


@dataclass(frozen=True)
class Description:
    """A parsed metadata file."""

    header: Global
    segments: list[Segment]
    """In order, with `sample_start` counted from the data file's first sample."""
    metadata: Metadata
    retunings: list[CentreFrequency]
    ours: bool


def parse_document(content: bytes, name: str) -> Description:
    """Read a metadata file from this or any other program."""
    document = files.parse(content, name, "json")
    if not isinstance(document.get("global"), dict):
        raise InputError(f'{name}: not SigMF metadata, since it has no "global" object.')
    ours = VERSION_KEY in document["global"]
    if ours:
        document = upgrade(document, name)
    if isinstance(document.get("captures"), dict):  # as MATLAB writes a list of one
        document["captures"] = [document["captures"]]
    parsed = files.validate(document, _File, name)
    header = parsed.header
    segments = _from_zero(parsed.captures or [Segment.model_validate({})], header.offset)
    gaps, retunings = _breaks(segments)
    fields = {
        "datatype": header.datatype or "",
        "sample_rate_hz": header.sample_rate or None,
        "frequency_hz": segments[0].frequency or None,
        "started_at": segments[0].time,
        "description": header.description,
        "sha512": header.sha512,
        "gaps": _our_gaps(segments) if ours else gaps,
    }
    if ours:
        fields = _our_fields(document) | fields
    return Description(header, segments, files.validate(fields, Metadata, name), retunings, ours)


def render_document(metadata: Metadata) -> bytes:
    """The metadata file of one of our recordings."""
    extension = metadata.model_dump(mode="json", exclude=_CORE_FIELDS | _LISTED_FIELDS)
    header = {
        "core:datatype": metadata.datatype,
        "core:version": _SIGMF_VERSION,
        "core:sample_rate": metadata.sample_rate_hz,
        "core:description": metadata.description or None,
        "core:sha512": metadata.sha512,
        "core:recorder": "ofdm-relay-testbed",
        "core:extensions": [
            {"name": "testbed", "version": f"{FORMAT_VERSION}.0.0", "optional": True}
        ],
        VERSION_KEY: FORMAT_VERSION,
    } | {_PREFIX + key: value for key, value in extension.items()}
    annotations = [
        {
            "core:sample_start": event.sample,
            "core:sample_count": event.count,
            "core:label": event.kind,
            "core:comment": event.detail or None,
            "testbed:event": event.kind,
            "testbed:role": event.role,
        }
        for event in sorted(metadata.events, key=lambda event: event.sample)
    ]
    document = {
        "global": _present(header),
        "captures": [_present(capture) for capture in _captures(metadata)],
        "annotations": [_present(annotation) for annotation in annotations],
    }
    data = json.dumps(document, indent=1).encode() + b"\n"
    if len(data) > MAX_METADATA_BYTES:
        raise InputError(f"the metadata would pass the limit of {MAX_METADATA_BYTES >> 20} MiB.")
    return data


def _present(table: Document) -> Document:
    return {key: value for key, value in table.items() if value is not None}


def _captures(metadata: Metadata) -> list[Document]:
    """A segment from the start and one from each gap, which is how other SigMF tools see gaps."""
    time = metadata.started_at and f"{metadata.started_at.astimezone(UTC):%Y-%m-%dT%H:%M:%S.%fZ}"
    frequency = {"core:frequency": metadata.frequency_hz}
    captures: list[Document] = [{"core:sample_start": 0, "core:datetime": time} | frequency]
    lost: int | None = 0
    for gap in sorted(metadata.gaps, key=lambda gap: gap.sample):
        lost = None if lost is None or gap.lost is None else lost + gap.lost
        captures.append(
            {
                "core:sample_start": gap.sample,
                "core:global_index": None if lost is None else gap.sample + lost,
                "testbed:gap": gap.reason,
                "testbed:lost": gap.lost,
            }
            | frequency
        )
    return captures


def _our_gaps(segments: list[Segment]) -> list[Gap]:
    return [
        Gap(sample=segment.sample_start, lost=segment.lost, reason=segment.gap)
        for segment in segments
        if segment.gap is not None
    ]


def _our_fields(document: Document) -> Document:
    fields = {
        key.removeprefix(_PREFIX): value
        for key, value in document["global"].items()
        if key.startswith(_PREFIX) and key != VERSION_KEY
    }
    annotations = document.get("annotations")
    fields["events"] = [
        {
            "kind": annotation["testbed:event"],
            "sample": annotation.get("core:sample_start", 0),
            "count": annotation.get("core:sample_count", 0),
            "role": annotation.get("testbed:role"),
            "detail": annotation.get("core:comment", ""),
        }
        for annotation in (annotations if isinstance(annotations, list) else [])
        if isinstance(annotation, dict) and "testbed:event" in annotation
    ]
    return fields


def _from_zero(segments: list[Segment], offset: int) -> list[Segment]:
    """SigMF says in one place that indices count from `core:offset`, and in another from 0."""
    segments = sorted(segments, key=lambda segment: segment.sample_start)
    if not 0 < offset <= segments[0].sample_start:
        return segments
    return [s.model_copy(update={"sample_start": s.sample_start - offset}) for s in segments]


def _breaks(segments: list[Segment]) -> tuple[list[Gap], list[CentreFrequency]]:
    """Where the sample counter jumps or the frequency changes. Other segments run on unbroken."""
    gaps, retunings = [], []
    frequency = segments[0].frequency
    skipped = (segments[0].global_index or segments[0].sample_start) - segments[0].sample_start
    for segment in segments[1:]:
        start, lost = segment.sample_start, 0
        if segment.global_index is not None:
            lost = segment.global_index - start - skipped
            skipped += lost
        if segment.frequency and segment.frequency != frequency:
            frequency = segment.frequency
            retunings.append(CentreFrequency(start, frequency))
            gaps.append(Gap(sample=start, reason=f"retuned to {files.format_hertz(frequency)}"))
        elif lost:
            known = lost if 0 < lost < 2**62 else None
            gaps.append(Gap(sample=start, lost=known, reason="the sample counter jumps"))
    return gaps, retunings
