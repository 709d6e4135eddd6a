"""What the API answers about campaigns. The routes, under /api/v1:

POST /campaigns                    Plan -> 202 Campaign; takes an Idempotency-Key
POST /campaigns/check              Plan -> DryRun; launches nothing
POST /campaigns/plans              PlanText -> Plan; reads TOML for clients that cannot
GET  /campaigns                    -> Page[Campaign], without points
GET  /campaigns/{id}               -> Campaign
POST /campaigns/{id}/pause, /resume, /cancel -> Campaign
GET  /campaigns/{id}/captures      -> Page[Entry], oldest first
POST /campaigns/{id}/results       Replayed -> 204; logs a replay made elsewhere
POST /campaigns/{id}/reports       -> 202 Report; GET it by its id, with /file and /cancel
GET  /campaigns/{id}/report        -> waits, and gives one HTML file, or with ?format=zip every file
"""

from datetime import datetime
from typing import Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

from testbed.protocol.api import State
from testbed.protocol.api_request import CaptureRequest
from testbed.protocol.campaign_plan import Plan, StopRule, Sweep, Values
from testbed.protocol.results import Errors, Figure, Result

__all__ = [
    "TWIN_PACKETS",
    "Ber",
    "Campaign",
    "CampaignState",
    "CheckedPoint",
    "DryRun",
    "Ending",
    "Entry",
    "Outcome",
    "Plan",
    "PlanText",
    "Point",
    "Record",
    "Replayed",
    "Report",
    "StopRule",
    "Sweep",
    "Values",
]

TWIN_PACKETS = 500
"""How many packets a report simulates for each point, unless it is told otherwise."""

CampaignState = Literal["running", "paused", "done", "failed", "cancelled"]
"""`failed`: some points were set aside for spoilt captures. Resuming tries them again."""

Ending = Literal["errors", "width", "ber_below", "max_captures", "max_bits", "max_failures"]
"""The key of the stop rule that ended a point."""

Outcome = Literal["open", "counted", "spoilt", "withdrawn"]
"""`spoilt`: failed or partial, and in no figure. `withdrawn`: cancelled before it started."""


class PlanText(BaseModel):
    """A plan file's content."""

    model_config = ConfigDict(extra="forbid")

    text: str
    name: str = Field(default="plan", max_length=200, description="What errors call the file.")


class Ber(BaseModel):
    """One receiver's BER over the packets that it found, with its 95% interval."""

    packets_found: int
    packets_missed: int
    bits: int
    bit_errors: int
    ber: Figure
    ber_low: float
    ber_high: float


class Point(BaseModel):
    """One combination of the swept settings, and how far it has got."""

    index: int
    values: Values
    request: CaptureRequest = Field(description="With the bench's defaults as they were at launch.")
    captures: int = Field(default=0, description="Counted.")
    spoilt: int = 0
    failures: int = Field(default=0, description="Spoilt since the last one counted.")
    ended: Ending | None = None
    snr_db: Figure = Field(default=None, description="Measured end to end; mean over captures.")
    receivers: dict[str, Ber] = Field(default_factory=dict)
    mse: dict[str, Errors] = Field(default_factory=dict, description="By receiver; mean likewise.")
    hcrlb: Errors = Field(default_factory=Errors)
    failed_analyses: dict[str, int] = Field(
        default_factory=dict, description="By receiver: counted captures that it failed on."
    )


class Campaign(BaseModel):
    """A plan that the service has taken on."""

    id: str
    state: CampaignState
    note: str | None = Field(default=None, description="Why it is waiting, paused or failed.")
    plan: Plan
    simulated: bool
    skipped: list[str] = Field(default_factory=list, description="Points out of range, and why.")
    created_at: datetime
    finished_at: datetime | None = None
    capture_id: str | None = Field(default=None, description="The capture under way.")
    points_total: int
    points_ended: int = 0
    captures: int = Field(default=0, description="Counted.")
    spoilt: int = 0
    deleted: int = Field(default=0, description="Counted once, and then deleted by force.")
    captures_left: int = Field(default=0, description="At most: a target may end a point sooner.")
    seconds_left: float | None = Field(default=None, description="At most, at the pace so far.")
    points: list[Point] = Field(default_factory=list)
    receiver_hashes: dict[str, str] = Field(
        default_factory=dict, description="Of the users' receivers in the plan, at its launch."
    )


class Entry(BaseModel):
    """One capture of a campaign."""

    number: int
    point: int
    capture_id: str
    outcome: Outcome
    reason: str | None = Field(default=None, description="Why it, or an analysis of it, failed.")
    started_at: datetime | None = None
    recording: str | None = Field(default=None, description="From the service's data folder.")
    results: dict[str, Result] = Field(default_factory=dict, description="By receiver.")
    seed: int | None = None


class Record(BaseModel):
    """All that a report is made from."""

    format: Literal[1] = 1
    campaign: Campaign
    entries: list[Entry]

    @model_validator(mode="after")
    def _entries_have_points(self) -> Self:
        for entry in self.entries:
            if not 0 <= entry.point < len(self.campaign.points):
                raise ValueError(f"capture {entry.capture_id} is of a point that is not there")
        return self


class Report(BaseModel):
    """A report that the service is making, or has made."""

    id: str
    campaign_id: str
    state: State = "queued"
    twin_packets: int
    twins: int = Field(default=0, description="Captures to simulate; 0 until the first is done.")
    twins_done: int = 0
    error: str | None = None


class Replayed(BaseModel):
    """The result of one of a campaign's captures under another receiver."""

    model_config = ConfigDict(extra="forbid")

    capture_id: str = Field(max_length=100)
    result: Result


class CheckedPoint(BaseModel):
    """One point of a dry run."""

    values: Values
    request: CaptureRequest | None = None
    problem: str | None = Field(default=None, description="Why the radios would refuse it.")


class DryRun(BaseModel):
    """What a plan would do if launched now. A pair is the least and the most the rule allows."""

    ok: bool = Field(description="Whether it would be accepted.")
    problems: list[str]
    warnings: list[str]
    simulated: bool
    points: list[CheckedPoint]
    captures: tuple[int, int]
    seconds: tuple[float, float]
    timed_captures: int = Field(description="Earlier captures behind `seconds`. 0: a rough guess.")
    disk_bytes: tuple[int, int]
    disk_free_bytes: int
