"""What a client may ask of the service."""

from typing import Annotated, Any, Literal, Self

from pydantic import ConfigDict, Field, JsonValue, field_validator, model_validator

from testbed.files import Hertz
from testbed.phy.waveform.constellation import ConstellationName
from testbed.phy.waveform.link import MAX_CARRIERS, MAX_DATA_SYMBOLS, MAX_PREFIX, Link
from testbed.protocol.api_limits import MAX_LABEL, MAX_PACKETS, MAX_SEED
from testbed.radios.bench import Role
from testbed.radios.settings import Frozen, RelayMode, Settings

__all__ = [
    "DEFAULT_PACKETS",
    "CaptureRequest",
    "Label",
    "LinkSettings",
    "ProbeRequest",
    "ReplayRequest",
    "UploadOptions",
]

DEFAULT_PACKETS = 100

Label = Annotated[str, Field(max_length=MAX_LABEL)]
# Only a service knows which names it runs, and a stored request must open after one has gone.
ReceiverName = Annotated[str, Field(max_length=500, json_schema_extra={"x-receiver": True})]
_CancelTones = Annotated[bool, Field(description="Take tones out before the receiver.")]
_Gain = Annotated[float, Field(ge=-200, le=200)]


class LinkSettings(Frozen):
    """Changes to the bench's link. Naming a `preset` starts from that preset instead."""

    preset: Literal["radio", "paper"] | None = None
    carriers: int | None = Field(default=None, ge=32, le=MAX_CARRIERS)
    cp: int | None = Field(default=None, ge=2, le=MAX_PREFIX)
    guard_carriers: bool | None = None
    pilots: int | None = Field(default=None, ge=1, le=MAX_CARRIERS)
    constellation: ConstellationName | None = None
    data_symbols: int | None = Field(default=None, ge=1, le=MAX_DATA_SYMBOLS)
    h_taps: int | None = Field(default=None, ge=1, le=MAX_PREFIX + 1)
    g_taps: int | None = Field(default=None, ge=1, le=MAX_PREFIX + 1)
    gap: int | None = Field(default=None, ge=0, le=100_000)

    def resolve(self, bench: dict[str, Any] | None = None) -> Link:
        """The link that these changes make of a bench file's `[link]` table."""
        mine = self.model_dump(exclude_none=True)
        settings = mine if self.preset else (bench or {}) | mine
        return Link.preset(settings.pop("preset", "radio"), **settings)


class CaptureRequest(Frozen):
    """One capture. Whatever is left out takes the bench's default, so `{}` is a valid request."""

    model_config = ConfigDict(json_schema_extra={"examples": [{}, {"packets": 500, "seed": 7}]})

    label: Label = ""
    link: LinkSettings = Field(default_factory=LinkSettings)
    packets: int | None = Field(
        default=None, ge=1, le=MAX_PACKETS, description=f"{DEFAULT_PACKETS} unless continuous."
    )
    continuous: bool = Field(default=False, description="Run until stopped.")
    seed: int | None = Field(
        default=None,
        ge=0,
        le=MAX_SEED,
        description="Of the payload, the added phase noise and a simulated air. Drawn if left out.",
    )
    receivers: tuple[ReceiverName, ...] = Field(
        default=("joint",),
        min_length=1,
        max_length=8,
        description="Each analyses the same recording. The first gives the capture's `result`.",
    )
    frequency_hz: Hertz | None = Field(default=None, description="The first hop's centre.")
    offset_hz: Hertz | None = Field(default=None, description="Second hop less first hop.")
    sample_rate_hz: Hertz | None = None
    source_gain_db: _Gain | None = Field(default=None, description="The source's transmit gain.")
    relay_rx_gain_db: _Gain | None = Field(default=None, description="The relay's receive gain.")
    relay_gain_db: _Gain | None = Field(default=None, description="The relay's transmit gain.")
    destination_gain_db: _Gain | None = Field(default=None, description="Its receive gain.")
    relay_mode: RelayMode | None = None
    added_phase_noise: float = Field(
        default=0.0,
        ge=0,
        le=1,
        description="Wiener variance, rad² a sample, put on the source's waveform.",
    )
    simulation: dict[str, JsonValue] = Field(
        default_factory=dict, description="Changes to a simulated air, for this capture alone."
    )
    cancel_tones: _CancelTones = True
    added_cfo_hz: Hertz = Field(default=0.0, description="The source is tuned this far off.")

    @field_validator("receivers")
    @classmethod
    def _each_once(cls, names: tuple[ReceiverName, ...]) -> tuple[ReceiverName, ...]:
        return tuple(dict.fromkeys(names))

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.continuous and self.packets is not None:
            raise ValueError("give packets or continuous, not both")
        for name in ("frequency_hz", "sample_rate_hz"):
            if (hertz := getattr(self, name)) is not None and hertz <= 0:
                raise ValueError(f"{name} is {hertz:g}, but must be above zero")
        return self


class ReplayRequest(Frozen):
    """Analyse a capture's recording again. Earlier analyses are kept."""

    receiver: ReceiverName = "joint"
    cancel_tones: _CancelTones = True


class UploadOptions(Frozen):
    """The fields beside an upload's files. They mean what `testbed replay`'s options do."""

    label: Label = ""
    receiver: ReceiverName = "joint"
    seed: int | None = Field(default=None, ge=0, le=MAX_SEED, description="Of the payload.")
    datatype: str | None = Field(default=None, max_length=40, description="Such as cf32_le.")
    channel: int | None = Field(default=None, ge=0, le=1 << 20, description="Among several.")
    offset: int = Field(default=0, ge=0, le=1 << 50, description="Bytes to skip.")
    member: str | None = Field(default=None, max_length=255, description="In an archive or .mat.")
    sample_rate_hz: Hertz | None = Field(default=None, description="What it was recorded at.")
    frequency_hz: Hertz | None = Field(default=None, description="What it was recorded at.")
    swap_iq: bool = False
    zero_nans: bool = False
    verify: bool = Field(default=True, description="Check the metadata's checksum.")
    cancel_tones: _CancelTones = True
    channels: int | None = Field(default=None, ge=1, le=1024, description="In a raw file.")


class _Listen(Frozen):
    role: Role
    settings: Settings
    samples: int = Field(default=1 << 16, ge=1, le=1 << 18)
    sustain_s: float = Field(
        default=0.0, ge=0, le=5, description="Keep no samples, but measure throughput this long."
    )


class _Emit(Frozen):
    role: Role
    settings: Settings
    tones: tuple[Annotated[float, Field(ge=-0.5, le=0.5)], ...] = Field(
        min_length=1, max_length=32, description="In cycles a sample."
    )
    backoff_db: float = Field(default=0.0, ge=0, le=60, description="Below a packet's power.")


class ProbeRequest(Frozen):
    """A test of one hop: one radio listens, while another sends tones or none does."""

    listen: _Listen
    emit: _Emit | None = None
    nearest_gain: bool = Field(
        default=False, description="A gain beyond a radio's range gives way to the range's end."
    )

    @model_validator(mode="after")
    def _two_radios(self) -> Self:
        if self.emit is not None and self.emit.role == self.listen.role:
            raise ValueError("one role cannot both emit and listen")
        return self
