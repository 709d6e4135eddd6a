"""A campaign's plan, as written in TOML or posted as JSON."""

import itertools
import math
from typing import Annotated, Any, Literal, Self, TypeAlias

from pydantic import (
    BeforeValidator,
    ConfigDict,
    Field,
    SerializerFunctionWrapHandler,
    StrictBool,
    field_validator,
    model_serializer,
    model_validator,
)

from testbed.files import Hertz, Tolerant, parse_hertz
from testbed.phy.waveform.constellation import ConstellationName
from testbed.phy.waveform.link import MAX_CARRIERS
from testbed.protocol.api_limits import MAX_PACKETS, MAX_SEED
from testbed.protocol.api_request import CaptureRequest, ReceiverName
from testbed.radios.settings import RelayMode

__all__ = ["MAX_CAPTURES", "MAX_POINTS", "Plan", "StopRule", "Sweep", "Values"]

MAX_POINTS = 2000
MAX_CAPTURES = 100_000
"""Of one point."""

Values: TypeAlias = dict[str, bool | int | float | str]
"""What one point sets each swept setting to."""


class _Table(Tolerant):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


def _listed(value: Any) -> Any:
    """A list from one value, or from a table `{start, stop, step}` that includes its stop."""
    if isinstance(value, list | tuple):
        if not value:
            raise ValueError("it lists no values: give some, or leave it out")
        return value
    if not isinstance(value, dict):
        return [value]
    if value.keys() != {"start", "stop", "step"}:
        raise ValueError("write a list, or a range such as { start = -20, stop = 0, step = 5 }")
    start, stop, step = (parse_hertz(value[key]) for key in ("start", "stop", "step"))
    steps = (stop - start) / step if step else -1.0
    if steps < 0:
        raise ValueError(f"a step of {step:g} never gets from {start:g} to {stop:g}")
    if not steps < MAX_POINTS:
        raise ValueError(f"the range has more values than the limit of {MAX_POINTS} points")
    return [round(start + n * step, 12) for n in range(math.floor(steps + 1e-9) + 1)]


def _by_path(table: Any, prefix: str = "") -> Any:
    """Nested tables as one, with dots in its keys. A range stays a table."""
    if not isinstance(table, dict):
        return table
    flat: dict[str, Any] = {}
    for key, value in table.items():
        nested = isinstance(value, dict) and value and not value.keys() & {"start", "stop", "step"}
        flat |= _by_path(value, f"{prefix}{key}.") if nested else {f"{prefix}{key}": value}
    return flat


_LISTED = BeforeValidator(_listed)
_SIZE = Field(max_length=MAX_POINTS)
_Gains = Annotated[tuple[Annotated[float, Field(ge=-200, le=200)], ...], _SIZE, _LISTED]
_Frequencies = Annotated[tuple[Hertz, ...], _SIZE, _LISTED]
_Counts = Annotated[tuple[Annotated[int, Field(ge=0, le=MAX_PACKETS)], ...], _SIZE, _LISTED]
_Switches = Annotated[tuple[bool, ...], _SIZE, _LISTED]
_AirValues = Annotated[tuple[StrictBool | Hertz, ...], _SIZE, _LISTED]


class Sweep(_Table):
    """The values to try. There is a point for every combination.

    A relative gain is in dB from the plan's `[capture]` value, or else from the bench's own. A plan
    that uses only those runs on any radio's gain scale.
    """

    source_gain_db: _Gains = ()
    source_gain_relative_db: _Gains = ()
    relay_gain_db: _Gains = ()
    relay_gain_relative_db: _Gains = ()
    added_phase_noise: Annotated[
        tuple[Annotated[float, Field(ge=0, le=1)], ...], _SIZE, _LISTED
    ] = ()
    frequency_hz: _Frequencies = ()
    offset_hz: _Frequencies = ()
    sample_rate_hz: _Frequencies = ()
    pilots: Annotated[tuple[Annotated[int, Field(ge=1, le=MAX_CARRIERS)], ...], _SIZE, _LISTED] = ()
    constellation: Annotated[tuple[ConstellationName, ...], _SIZE, _LISTED] = ()
    relay_mode: Annotated[tuple[RelayMode, ...], _SIZE, _LISTED] = ()
    simulation: Annotated[dict[str, _AirValues], BeforeValidator(_by_path)] = Field(
        default_factory=dict,
        max_length=20,
        description="Settings of a simulated air, by path, such as `hops.snr_db`.",
    )
    relay_rx_gain_db: _Gains = ()
    relay_rx_gain_relative_db: _Gains = ()
    destination_gain_db: _Gains = ()
    destination_gain_relative_db: _Gains = ()
    added_cfo_hz: _Frequencies = ()
    carriers: _Counts = ()
    cp: _Counts = ()
    guard_carriers: _Switches = ()
    data_symbols: _Counts = ()
    h_taps: _Counts = ()
    g_taps: _Counts = ()
    gap: _Counts = ()
    packets: _Counts = ()
    cancel_tones: _Switches = ()

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for name, values in self.axes.items():
            if len(set(values)) < len(values):
                raise ValueError(f"{name} lists a value twice")
        for role in ("source", "relay", "relay_rx", "destination"):
            if {f"{role}_gain_db", f"{role}_gain_relative_db"} <= self.axes.keys():
                raise ValueError(f"sweep {role}_gain_db or {role}_gain_relative_db, not both")
        count = math.prod(map(len, self.axes.values()))
        if count > MAX_POINTS:
            raise ValueError(f"it has {count} points, over the limit of {MAX_POINTS}: split it")
        return self

    @model_serializer(mode="wrap")
    def _only_what_is_swept(self, dump: SerializerFunctionWrapHandler):  # type: ignore[no-untyped-def]
        # A return type here would replace this model's schema.
        return {name: values for name, values in dump(self).items() if values}

    @property
    def axes(self) -> dict[str, tuple[int | float | str, ...]]:
        """The settings that have values."""
        own = {name: values for name, values in self if values and name != "simulation"}
        return own | {f"simulation.{path}": values for path, values in self.simulation.items()}

    @property
    def points(self) -> list[Values]:
        """Every combination. An empty sweep has one point, which changes nothing."""
        axes = self.axes
        return [dict(zip(axes, row, strict=True)) for row in itertools.product(*axes.values())]


class StopRule(_Table):
    """A point ends at a cap or, after `min_captures`, once every receiver meets some target."""

    errors: int | None = Field(default=None, ge=1, le=MAX_SEED, description="Target: bit errors.")
    width: float | None = Field(
        default=None, gt=0, description="Target: the BER interval's width over the BER."
    )
    ber_below: float | None = Field(
        default=None, gt=0, lt=1, description="Target: the BER's upper limit is under this."
    )
    min_captures: int = Field(default=10, ge=1, le=MAX_CAPTURES)
    max_captures: int = Field(default=20, ge=1, le=MAX_CAPTURES, description="Cap.")
    max_bits: int | None = Field(default=None, ge=1, le=MAX_SEED, description="Cap: bits sent.")
    max_failures: int = Field(
        default=5, ge=1, le=1000, description="Spoilt captures in a row that set a point aside."
    )

    @model_validator(mode="before")
    @classmethod
    def _one_limit_moves_the_other(cls, data: Any) -> Any:
        if isinstance(data, dict):
            least, most = data.get("min_captures"), data.get("max_captures")
            if least is None and isinstance(most, int):
                return data | {"min_captures": max(min(most, 10), 1)}
            if most is None and isinstance(least, int):
                return data | {"max_captures": max(least, 20)}
        return data

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.min_captures > self.max_captures:
            raise ValueError(
                f"min_captures is {self.min_captures}, above max_captures, {self.max_captures}"
            )
        return self


class Plan(_Table):
    """What to sweep, which receivers to compare on the same captures, and when to stop."""

    model_config = ConfigDict(
        json_schema_extra={
            "examples": [
                {
                    "name": "BER against transmit power",
                    "sweep": {"source_gain_relative_db": [-20, -10, 0]},
                    "stop": {"max_captures": 2},
                }
            ]
        }
    )

    name: str = Field(default="campaign", min_length=1, max_length=150)
    description: str = Field(default="", max_length=5000)
    receivers: tuple[ReceiverName, ...] = Field(default=("joint",), min_length=1, max_length=8)
    seed: int | None = Field(default=None, ge=0, le=MAX_SEED, description="Drawn if left out.")
    order: Literal["interleaved", "sequential"] = Field(
        default="interleaved", description="Interleaved: rounds of one capture a point, shuffled."
    )
    interval_s: float = Field(
        default=0.0, ge=0, le=86_400, description="The least time from one capture to the next."
    )
    out_of_range: Literal["refuse", "skip"] = Field(
        default="refuse", description="With points that the radios cannot do: skip runs the rest."
    )
    capture: CaptureRequest = Field(
        default_factory=CaptureRequest, description="What all points share."
    )
    sweep: Sweep = Field(default_factory=Sweep)
    stop: StopRule = Field(default_factory=StopRule)

    @field_validator("receivers")
    @classmethod
    def _each_once(cls, names: tuple[ReceiverName, ...]) -> tuple[ReceiverName, ...]:
        return tuple(dict.fromkeys(names))

    @field_validator("capture")
    @classmethod
    def _left_to_the_plan(cls, capture: CaptureRequest) -> CaptureRequest:
        if capture.continuous:
            raise ValueError("a campaign's captures must end: give packets, not continuous")
        blank = CaptureRequest()
        for key, ours in (("seed", "seed"), ("receivers", "receivers"), ("label", "name")):
            if getattr(capture, key) != getattr(blank, key):
                raise ValueError(f"in place of {key} here, set {ours} at the top of the plan")
        return capture

    def capped(self, max_captures: int) -> "Plan":
        """This plan with another cap on each point's captures, for a rehearsal or a longer run."""
        least = min(self.stop.min_captures, max_captures)
        limits = {"min_captures": least, "max_captures": max_captures}
        return self.model_copy(update={"stop": StopRule(**self.stop.model_dump() | limits)})
