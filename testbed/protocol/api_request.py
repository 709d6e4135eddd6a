"""What a client may ask of the service."""

from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, JsonValue, field_validator, model_validator

from testbed.files import Hertz
from testbed.phy.constellation import ConstellationName
from testbed.phy.link import MAX_CARRIERS, MAX_DATA_SYMBOLS, MAX_PREFIX, Link
from testbed.phy.reception import ReceiverName
from testbed.protocol.api_limits import MAX_LABEL, MAX_PACKETS, MAX_SEED
from testbed.radios.settings import RelayMode

__all__ = ["DEFAULT_PACKETS", "CaptureRequest", "Label", "LinkSettings", "ReplayRequest"]

DEFAULT_PACKETS = 100

Label = Annotated[str, Field(max_length=MAX_LABEL)]
_Gain = Annotated[float, Field(ge=-200, le=200)]


class _Request(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class LinkSettings(_Request):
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


class CaptureRequest(_Request):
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


class ReplayRequest(_Request):
    """Analyse a capture's recording again. Earlier analyses are kept."""

    receiver: ReceiverName = "joint"
