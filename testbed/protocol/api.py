"""What the REST API answers. `testbed.protocol.api_request` has what it is asked."""

from datetime import datetime
from typing import Generic, Literal, TypeVar

from pydantic import BaseModel, Field, JsonValue

from testbed.protocol._tags import TagChange
from testbed.protocol.agent import Throughput
from testbed.protocol.api_limits import ServiceLimits
from testbed.protocol.api_request import (
    CaptureRequest,
    LinkSettings,
    ProbeRequest,
    ReplayRequest,
    UploadOptions,
)
from testbed.protocol.results import LiveView, PacketRows, Result
from testbed.radios.bench import Role
from testbed.radios.settings import Settings

__all__ = [
    "ENDED",
    "PREFIX",
    "Analysis",
    "Capture",
    "CaptureRequest",
    "Check",
    "Health",
    "Interruption",
    "LinkSettings",
    "Node",
    "PacketPage",
    "Page",
    "Probe",
    "ProbeRequest",
    "Problem",
    "Progress",
    "RecordingInfo",
    "ReplayRequest",
    "ServiceLimits",
    "State",
    "Status",
    "Stopped",
    "TagChange",
    "Ticket",
    "Update",
    "UploadOptions",
]

PREFIX = "/api/v1"

State = Literal["queued", "running", "done", "failed", "cancelled"]
ENDED: tuple[State, ...] = ("done", "failed", "cancelled")

Item = TypeVar("Item")


class Page(BaseModel, Generic[Item]):
    """Part of a list, newest first."""

    items: list[Item]
    total: int
    next: str | None = Field(default=None, description="Pass as `cursor` for the next page.")


class Problem(BaseModel):
    """The body of every refusal."""

    detail: str


class Node(BaseModel):
    """A connected agent."""

    role: Role
    name: str
    radio: str
    simulated: bool
    state: Literal["idle", "busy"]
    transmitting: bool = Field(description="From a start until the agent confirms silence.")
    capture_id: str | None = None
    connected_at: datetime
    silent_for_s: float = Field(description="Time since its last message.")
    version: str
    limits: dict[str, JsonValue] = Field(description="Its radio's ranges and its own file's.")
    last_error: str | None = None
    libraries: str = Field(default="", description="The vendor's libraries on its host.")


class Analysis(BaseModel):
    """One receiver's pass over one recording."""

    id: int
    capture_id: str
    receiver: str
    state: State
    created_at: datetime
    finished_at: datetime | None = None
    result: Result | None = None
    error: str | None = None
    cancel_tones: bool = Field(default=False, description="Tones are taken out first.")


class RecordingInfo(BaseModel):
    """A recording is whole and verified, or partial with a reason, once it has ended."""

    path: str = Field(description="Relative to the service's data folder.")
    status: Literal["recording", "whole", "partial"]
    samples: int
    partial_reason: str | None = None


class Interruption(BaseModel):
    """An earlier attempt, cut short by a restart or a lost agent. It counts in no result."""

    attempt: int
    recording: RecordingInfo


class Progress(BaseModel):
    """How far a capture that has not ended has got."""

    stage: Literal["waiting", "preparing", "recording", "analysing"]
    note: str | None = Field(default=None, description="What it is waiting for.")
    samples_expected: int | None = None
    samples_recorded: int = 0
    samples_analysed: int = 0
    lag_s: float = Field(default=0.0, description="Recorded but not yet analysed, in signal time.")
    result: Result | None = Field(default=None, description="The figures so far.")


class Capture(BaseModel):
    """One run of the radios, or one uploaded recording."""

    id: str
    state: State
    origin: Literal["radios", "upload"] = "radios"
    label: str = ""
    campaign_id: str | None = None
    created_at: datetime
    started_at: datetime | None = None
    finished_at: datetime | None = None
    request: CaptureRequest
    settings: dict[str, JsonValue] | None = Field(
        default=None, description="The request over the bench's defaults, as sent to the agents."
    )
    progress: Progress | None = None
    recording: RecordingInfo | None = None
    interruptions: list[Interruption] = Field(default_factory=list)
    result: Result | None = Field(default=None, description="The first receiver's, once done.")
    error: str | None = Field(default=None, description="Why it failed or was cancelled.")
    analyses: list[Analysis] = Field(default_factory=list, description="All, oldest first.")
    tags: list[str] = Field(default_factory=list)

    @property
    def ended(self) -> bool:
        """Whether its state is final."""
        return self.state in ENDED

    def result_of(self, receiver: str) -> Result | None:
        """The latest finished result of one receiver."""
        found = (a.result for a in reversed(self.analyses) if a.receiver == receiver and a.result)
        return next(found, None)


class Update(BaseModel):
    """One line of a capture's stream. The last line's capture has ended."""

    capture: Capture
    view: LiveView | None = None


class PacketPage(BaseModel):
    """Rows of one analysis's packet log, in the order in which the packets were sent."""

    analysis_id: int
    offset: int
    total: int
    rows: PacketRows


class Check(BaseModel):
    """What a request would do if it were launched now."""

    settings: dict[str, JsonValue]
    simulated: bool
    samples: int | None = Field(description="None for a continuous capture, like the next two.")
    seconds: float | None = Field(description="Time on the air.")
    disk_bytes: int | None


class Stopped(BaseModel):
    """What stopping everything did."""

    cancelled: list[str] = Field(description="Captures that were queued or on the air.")
    silent: list[Role] = Field(description="Agents that confirmed silence.")
    unconfirmed: list[Role] = Field(description="The rest. They go silent when their lease ends.")
    absent: list[Role] = Field(description="Those of the rest that were not connected.")


class Probe(BaseModel):
    """What a test of a hop heard, and both radios' settings as read back."""

    emitted: Settings | None
    heard: Settings
    samples: str = Field(description="cf32_le in base64.")
    throughput: Throughput | None = None
    underflows: int = Field(default=0, description="How often the emitter ran dry.")


class Adoption(BaseModel):
    """Which agents now use a calibration, and what kept any from using or saving it."""

    adopted: list[Role]
    warnings: list[str]


class Ticket(BaseModel):
    """A link that downloads one file once, without a token, for a browser."""

    url: str
    expires_in_s: float


class Health(BaseModel):
    """The one answer that needs no token."""

    status: Literal["ok", "failing"] = "ok"
    version: str
    problem: str | None = Field(default=None, description="Why nothing can be recorded.")


class Status(BaseModel):
    """The service at a glance."""

    version: str
    ready: bool = Field(
        description="A capture launched now would not wait for an agent or disk, and the receiver "
        "has not failed to start."
    )
    waiting_for: str | None
    receiver: Literal["loading", "compiling", "ready", "failed"]
    receivers: list[str]
    queued: int
    running: list[str]
    data_folder: str
    disk_free_bytes: int
    defaults: dict[str, JsonValue] | None = Field(description="What `{}` resolves to.")
    limits: ServiceLimits
    warnings: list[str] = Field(default_factory=list, description="About the data folder.")
    receiver_hashes: dict[str, str] = Field(
        default_factory=dict, description="Of the source of those named with `serve --receiver`."
    )
    roles: list[Role] = Field(
        default=["source", "relay", "destination"], description="A direct link has no relay."
    )
