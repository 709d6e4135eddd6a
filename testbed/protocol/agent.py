"""The messages on the websocket that an agent dials.

The agent connects to `PATH` with `Authorization: Bearer`. A text frame is one JSON message from
this module. A binary frame is a `Chunk` of a recording.

Registration
    `Hello` is answered by `Welcome`, or by `Refused` and a close. If the role is taken by the same
    `instance`, that is an old connection and is replaced. If by another, the service sends it
    `Ping`: an answer means that it lives and the newcomer is refused, and none that it is stale.

Lease
    Each `Heartbeat` is answered by `Renew`, which runs from when that heartbeat was sent. A source
    or relay goes silent and ends its capture when the lease lapses or the connection closes. A
    destination records on through a closed connection, until the lease lapses. So it can miss its
    `Stop`: the service sends another when a heartbeat names a capture that is no longer running.

A capture
    Each command gets one reply with its capture's id: the one named below, or `Failed`. `Failed`
    also comes unasked when a running capture breaks. An agent that has failed is silent.

    1. `Prepare` to all three -> `Prepared`, with the settings as read back.
    2. `Start` for each of `plan.steps` in turn -> `Started`:

       stream    source send, relay forward, destination record
       store     source send, relay store, source pause, relay forward, destination record
       loopback  relay train, destination record_training,
                 source send, relay forward, destination record
       external  as loopback, but to forward is to fall silent and leave it to the mixer

    3. The destination sends `Recorded` when its window is full. A continuous capture has no
       window: `Stop` to the destination ends it, whole.
    4. `Stop` to the destination, then to the source and relay -> `JobStopped`. It is safe at any
       stage, and more than once.

    The source sends throughout the window, so the first packet in it can have any number.

Upload
    It runs beside the capture and may outlast it, and both processes. The destination sends
    `Offer` when it starts a recording, for each one in its spool whenever it connects, and again if
    acknowledgements cease. The service answers `Ack(resend=True)` with what it holds, or
    `Declined`. Chunks follow, each after its `Annotations`, and each gets an `Ack`. A
    chunk that is damaged or starts past the end gets `resend=True`; one already held is
    acknowledged and dropped. `Finished` ends the upload. The service answers `Stored`, on which
    the spool is deleted, or `Ack(resend=True)` if it lacks anything.

    `Finished` gives a checksum of the samples as they came from the radio, before any disk or
    network. It is XXH3's 128 bits if `Welcome` offers to take that, and otherwise SHA-512, which
    guards no better against accidents and takes fifty times as long.

Tests of a hop
    `Emit` and `Listen` need no `Prepare`, and `Stop` ends both. Each agent applies its own `ppm`.
    `Calibrate` gives it a new `ppm` and new default gains, between captures.
"""

from typing import Annotated, Literal, Self

from pydantic import Field, JsonValue, TypeAdapter, ValidationError, model_validator

from testbed.protocol.agent_chunk import (
    CAPTURE_ID_PATTERN,
    MAX_FRAME_BYTES,
    Chunk,
    ProtocolError,
)
from testbed.protocol.agent_plan import Action, CapturePlan, Defaults, Node, WireModel
from testbed.radios.calibration import Calibration
from testbed.radios.settings import Settings

PATH = "/api/v1/agent"
VERSION = 1

CaptureId = Annotated[str, Field(pattern=CAPTURE_ID_PATTERN)]
Count = Annotated[int, Field(ge=0, lt=1 << 63)]
Text = Annotated[str, Field(max_length=4000)]


class _OfCapture(WireModel):
    capture_id: CaptureId
    """A capture that is run again needs a new id here."""


class Annotation(WireModel):
    """Something that happened at a place in a recording.

    With clipping, `samples` of those in the block at `start` were at full scale. Every other kind
    is a gap just before `start`, of `samples` samples if that is known. `slot` is the planned
    pause after a relay's training slot.
    """

    kind: Literal["slot", "overflow", "dropped", "stall", "reopen", "clipping"]
    start: Count
    samples: Count | None = None
    detail: Text = ""


class Incident(WireModel):
    """How often one kind of event spoilt a source's or a relay's samples."""

    kind: Text
    count: Count
    detail: Text = ""


class AgentReport(WireModel):
    """What a source or a relay has done in a capture so far."""

    packets_sent: Count | None = None
    """Whole packets handed to the source's radio: one cycle's worth, if it repeats them."""
    cycle_packets: Count | None = None
    """Sequence numbers run from 0 to below this, then repeat. With None they count on."""
    scale: float | None = None
    """The factor from the waveform, or from the relay's input, to the radio's full scale."""
    incidents: tuple[Incident, ...] = ()
    interrupted: Text | None = None
    """Why it fell silent before `Stop`, if it did."""


# From an agent.


class Hello(WireModel):
    type: Literal["hello"] = "hello"
    version: int = VERSION
    instance: Annotated[str, Field(min_length=1, max_length=64)]
    """New with each process."""
    node: Node
    enquiry: bool = False
    """Only asks whether it would be welcome: the service answers, registers nothing, and closes.

    A new agent asks this before it opens its radio, which a live agent may be using.
    """
    spooled: tuple[CaptureId, ...] | None = None
    """Every recording in a destination's spool, so that the service waits for no other."""


class Heartbeat(WireModel):
    type: Literal["heartbeat"] = "heartbeat"
    beat: Count
    transmitting: bool = False
    capture_id: CaptureId | None = None
    spooled_bytes: Count = 0
    """Recorded and not yet acknowledged."""
    free_bytes: Count | None = None
    """On the destination's spool disk."""


class Prepared(_OfCapture):
    type: Literal["prepared"] = "prepared"
    settings: Settings


class Started(_OfCapture):
    """The action has taken effect. `store` and `record_training` are complete."""

    type: Literal["started"] = "started"
    action: Action
    report: AgentReport = AgentReport()
    truth: dict[str, JsonValue] | None = None
    """With `record` on a simulated radio: the truth, as far as it is known by then."""


class Recorded(_OfCapture):
    """The window is full, and the transmitters may stop. The upload goes on."""

    type: Literal["recorded"] = "recorded"


class JobStopped(_OfCapture):
    type: Literal["stopped"] = "stopped"
    report: AgentReport = AgentReport()


class Failed(_OfCapture):
    type: Literal["failed"] = "failed"
    error: Text
    refused: bool = False
    """The plan is at fault, so trying it again cannot help."""


class Silenced(WireModel):
    type: Literal["silenced"] = "silenced"
    error: Text | None = None
    """Set if the radio could not be reached, and so may still be transmitting."""


class Offer(_OfCapture):
    type: Literal["offer"] = "offer"


class Annotations(_OfCapture):
    """The recording's annotations from number `first` on. They follow each `resend` again."""

    type: Literal["marked"] = "marked"
    first: Count
    marks: tuple[Annotation, ...]
    truth: dict[str, JsonValue] | None = None
    """On a simulated radio, whenever it grows: the whole truth so far."""


class Finished(_OfCapture):
    type: Literal["finished"] = "finished"
    size_bytes: Count
    sha512: Annotated[str, Field(pattern=r"^[0-9a-f]{128}$")] | None = None
    partial: Text | None = None
    """Why the recording ended early, if it did."""
    unattended: bool = False
    """The service was out of reach during recording, so the transmitters may have stopped."""
    truth: dict[str, JsonValue] | None = None
    xxh128: Annotated[str, Field(pattern=r"^[0-9a-f]{32}$")] | None = None

    @model_validator(mode="after")
    def _has_a_checksum(self) -> Self:
        if self.sha512 is None and self.xxh128 is None:
            raise ValueError("it needs sha512 or xxh128")
        return self

    def matches(self, sha512: str | None, xxh128: str | None) -> bool:
        """Whether a copy with these checksums is the same. One with no SHA-512 is in doubt."""
        if self.sha512 is not None:
            return self.sha512 == sha512
        return sha512 is not None and self.xxh128 == xxh128


class Throughput(WireModel):
    """What a host took from its radio in a stretch of time, by the wall clock."""

    seconds: float = Field(gt=0)
    samples: Count
    gaps: Count
    underflows: Count = 0
    """Of the radio that was sending meanwhile."""


class Heard(_OfCapture):
    type: Literal["heard"] = "heard"
    settings: Settings
    samples: str
    """cf32_le in base64."""
    throughput: Throughput | None = None


class Calibrated(_OfCapture):
    type: Literal["calibrated"] = "calibrated"
    defaults: Defaults
    unsaved: Text | None = None
    """Why the calibration will not outlast this process, if it will not."""


# From the service.


class Welcome(WireModel):
    type: Literal["welcome"] = "welcome"
    lease_s: float = Field(default=10.0, gt=0, le=60)
    heartbeat_s: float = Field(default=1.0, gt=0, le=60)
    takes_xxh128: bool = False
    """`Finished` may give `xxh128` in place of `sha512`."""


class Refused(WireModel):
    """The agent prints the reason and exits."""

    type: Literal["refused"] = "refused"
    reason: Text


class Renew(WireModel):
    type: Literal["renew"] = "renew"
    beat: Count


class Ping(WireModel):
    """Asks for a `Heartbeat` now."""

    type: Literal["ping"] = "ping"


class Prepare(_OfCapture):
    """End any other capture, check the plan, and tune. Nothing is sent yet."""

    type: Literal["prepare"] = "prepare"
    plan: CapturePlan


class Start(_OfCapture):
    type: Literal["start"] = "start"
    action: Action


class Stop(_OfCapture):
    type: Literal["stop"] = "stop"
    reason: Text | None = None
    """Marks an unfinished recording as partial, even a continuous one."""


class StopAll(WireModel):
    """Go silent, whatever is running -> `Silenced`."""

    type: Literal["stop_all"] = "stop_all"


class Ack(_OfCapture):
    type: Literal["ack"] = "ack"
    offset: Count
    """How many bytes the service holds."""
    resend: bool = False
    """Carry on from `offset`, whatever has been sent beyond it."""


class Stored(_OfCapture):
    type: Literal["stored"] = "stored"


class Declined(_OfCapture):
    """The service will not take this recording. The agent keeps it, and stops offering it."""

    type: Literal["declined"] = "declined"
    reason: Text


class Emit(_OfCapture):
    """Tune, within the agent's own limits, and send a comb of tones until `Stop` -> `Prepared`."""

    type: Literal["emit"] = "emit"
    settings: Settings
    tones: tuple[Annotated[float, Field(ge=-0.5, le=0.5)], ...] = Field(min_length=1, max_length=32)
    """In cycles a sample."""
    backoff_db: float = Field(default=0.0, ge=0, le=60)
    """How far the samples are below a packet's power."""
    nearest_gain: bool = False
    """A gain beyond the radio's range gives way to the end of that range."""


class Listen(_OfCapture):
    """Tune and take a few samples with no gap among them -> `Heard`."""

    type: Literal["listen"] = "listen"
    settings: Settings
    samples: int = Field(default=1 << 16, ge=1, le=1 << 18)
    nearest_gain: bool = False
    sustain_s: float = Field(default=0.0, ge=0, le=5)
    """Keep no samples, but receive for this long and report the throughput."""


class Calibrate(_OfCapture):
    """Use these figures wherever the agent's own file gives none -> `Calibrated`."""

    type: Literal["calibrate"] = "calibrate"
    calibration: Calibration


FromAgent = (
    Hello | Heartbeat | Prepared | Started | Recorded | JobStopped | Failed | Silenced
    | Offer | Annotations | Finished | Heard | Calibrated
)  # fmt: skip
FromService = (
    Welcome | Refused | Renew | Ping | Prepare | Start | Stop | StopAll
    | Ack | Stored | Declined | Emit | Listen | Calibrate
)  # fmt: skip

_FROM_AGENT: TypeAdapter[FromAgent] = TypeAdapter(Annotated[FromAgent, Field(discriminator="type")])
_FROM_SERVICE: TypeAdapter[FromService] = TypeAdapter(
    Annotated[FromService, Field(discriminator="type")]
)


def encode(message: FromAgent | FromService | Chunk) -> str | bytes:
    """One websocket frame: bytes for a chunk, and text for the rest."""
    return message.encode() if isinstance(message, Chunk) else message.model_dump_json()


def decode_from_agent(frame: str | bytes) -> FromAgent | Chunk:
    """Raises `ProtocolError`, or its subclass `DamagedChunkError`, and nothing else."""
    if isinstance(frame, bytes):
        return Chunk.decode(frame)
    try:
        return _FROM_AGENT.validate_json(_bounded(frame))
    except ValidationError as error:
        raise _explain(error) from None


def decode_from_service(frame: str | bytes) -> FromService:
    """Raises `ProtocolError` and nothing else."""
    try:
        return _FROM_SERVICE.validate_json(_bounded(frame))
    except ValidationError as error:
        raise _explain(error) from None


def _bounded(frame: str | bytes) -> str | bytes:
    if len(frame) > MAX_FRAME_BYTES:
        raise ProtocolError(f"a message of {len(frame)} bytes is over {MAX_FRAME_BYTES}")
    return frame


def _explain(error: ValidationError) -> ProtocolError:
    first = error.errors()[0]
    place = ".".join(map(str, first["loc"])) or "message"
    return ProtocolError(f"malformed {place[:200]}: {first['msg'][:300]}")
