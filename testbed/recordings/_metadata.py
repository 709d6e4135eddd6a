"""Everything that a recording says about its samples."""

from datetime import datetime
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from testbed import files
from testbed.phy.channel.truth import Truth
from testbed.phy.waveform.link import Link

Status = Literal["recording", "whole", "partial"]
Count = Annotated[int, Field(ge=0, lt=2**62)]


class _Frozen(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")


class Gap(_Frozen):
    """A break in time: sample `sample` of the file does not follow on from the one before.

    >>> import numpy as np
    >>> from testbed import recordings
    >>> gap = recordings.Gap(sample=60, lost=1000, reason="overflow")
    >>> path = recordings.write("run", np.ones(100, complex), recordings.Metadata(gaps=[gap]))
    >>> recordings.read_metadata(path).gaps[0].lost
    1000
    """

    sample: Count
    lost: Count | None = None
    """How many samples are missing, where the radio could tell."""
    reason: str = ""


class Event(_Frozen):
    """Something that a radio reported, such as `clipping`, `underflow` or `late`.

    >>> from testbed import recordings
    >>> event = recordings.Event(kind="clipping", sample=20, count=3, role="destination")
    >>> recordings.Metadata(events=[event]).events[0].kind
    'clipping'
    """

    kind: str
    sample: Count = 0
    count: Count = 0
    """How many samples of the file it touches, from `sample` on."""
    role: str | None = None
    """The node whose radio reported it."""
    detail: str = ""


class Metadata(_Frozen):
    """A recording's description. Another program's file fills the first few fields at most.

    >>> from testbed import recordings
    >>> recordings.Metadata(sample_rate_hz="2 MS/s", frequency_hz="2.45 GHz").frequency_hz
    2450000000.0
    """

    datatype: str = "cf32_le"
    """How the samples are stored, by its SigMF name."""
    sample_rate_hz: Annotated[files.Hertz, Field(gt=0, le=1e12)] | None = None
    frequency_hz: Annotated[files.Hertz, Field(ge=-1e12, le=1e12)] | None = None
    """The centre frequency."""
    started_at: datetime | None = None
    description: str = ""
    sha512: str | None = None
    """The data file's checksum, once it is finished."""

    link: Link | None = None
    payload_seed: Annotated[int, Field(ge=0)] | None = None
    packets_sent: Count | None = None
    cyclic: bool = False
    """The source sent its packets over and over."""
    noise_repeats: bool = False
    """The relay replayed what it stored, noise and all, so repeats are not new trials."""
    relay_mode: str | None = None
    radios: dict[str, dict[str, Any]] = Field(default_factory=dict)
    """Each role's settings, as read back from its radio."""

    gaps: tuple[Gap, ...] = ()
    events: tuple[Event, ...] = ()
    clipped_samples: Count = 0
    status: Status = "whole"
    """`recording` until the writer finishes, which after a crash is never."""
    partial_reason: str | None = None

    simulated: bool | None = None
    truth: Truth | None = None
    """The simulated channel. For scoring only: no receiver sees it."""

    software_version: str | None = None
    capture_id: str | None = None
    request: dict[str, Any] | None = None
    """The request that launched the capture."""
    context: dict[str, Any] = Field(default_factory=dict)
    """Whatever else the service needs to rebuild its index, such as the capture's campaign."""

    def replace(self, **changes: Any) -> "Metadata":
        """A copy with some fields changed, and checked."""
        return files.validate(dict(self) | changes, Metadata, "recording metadata")
