"""A profile's `[soapy]` table: what a SoapySDR module does not report, or reports wrongly."""

import itertools
import math
from typing import Any, Literal, Self

from pydantic import Field, model_validator

from testbed.errors import InputError
from testbed.files import format_hertz
from testbed.radios.profile import GainRange, HertzRange
from testbed.radios.settings import Frozen

_MOST_FACTOR = 64
_MOST_COMBINATIONS = 100_000
_TOLERANCE_DB = 1e-6


class GainStage(Frozen):
    """One amplifier, and the gains that it really has. Modules accept any, and echo it back."""

    name: str = ""
    """With none, it is the module's overall gain."""
    range_db: GainRange | None = None
    step_db: float = Field(default=1.0, ge=0.01)
    values_db: tuple[float, ...] = ()
    """In place of a range, where the steps are uneven."""

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        if (self.range_db is None) == (not self.values_db):
            raise ValueError("a gain stage needs either range_db or values_db")
        if self.range_db and self.range_db[1] - self.range_db[0] > 200:
            raise ValueError("a gain stage spans at most 200 dB")
        return self

    @property
    def gains_db(self) -> tuple[float, ...]:
        if self.range_db is None:
            return self.values_db
        low, high = self.range_db
        steps = int((high - low) / self.step_db + _TOLERANCE_DB)
        return tuple(low + self.step_db * step for step in range(steps + 1))


class Chain(Frozen):
    """The receiver or the transmitter."""

    stages: tuple[GainStage, ...] = Field(min_length=1)
    """Their gains add up. One is turned up before those that follow it."""
    antenna: str | None = None
    stream_arguments: str = ""

    @model_validator(mode="after")
    def _few_enough(self) -> Self:
        if math.prod(len(stage.gains_db) for stage in self.stages) > _MOST_COMBINATIONS:
            raise ValueError("the gain stages have too many steps: give them a larger step_db")
        return self

    def split(self, gain_db: float, *, round_down: bool) -> tuple[float, ...]:
        """Each stage's share of the nearest gain that they can make together."""
        choices = self._choices()
        if round_down:
            choices = [shares for shares in choices if sum(shares) <= gain_db + _TOLERANCE_DB]
            if not choices:
                raise InputError(f"tx_gain_db is {gain_db:g}, less than any stage can be set to")
        return max(choices, key=lambda shares: (-round(abs(sum(shares) - gain_db), 6), shares))

    @property
    def least_db(self) -> float:
        return sum(min(stage.gains_db) for stage in self.stages)

    @property
    def coarsest_step_db(self) -> float:
        totals = sorted(map(sum, self._choices()))
        return round(max((b - a for a, b in itertools.pairwise(totals)), default=0.0), 6)

    def _choices(self) -> list[tuple[float, ...]]:
        return list(itertools.product(*(stage.gains_db for stage in self.stages)))


class Transmitter(Chain):
    """The transmitter, and the queue before it."""

    idle_antenna: str | None = None
    """The port that disconnects an amplifier which the module never turns off."""
    queue_samples: int = Field(gt=0, le=1 << 24)
    """How many the module holds before a write has to wait, with these stream arguments."""
    transfers_in_flight: int = Field(default=0, ge=0, le=64)
    """On a radio with no timestamps, those on their way to it. It starts with as many of zeros."""


class SoapyOptions(Frozen):
    """Set-up of a radio behind a SoapySDR module."""

    module: str = Field(pattern=r"^\w+$")
    """Its `driver` in SoapySDR's device arguments."""
    format: Literal["CS8", "CS16"]
    """The module's own integers. Given floats, some modules truncate and others wrap round."""
    full_scale: int = Field(ge=8, le=32768)
    bits: int = Field(ge=4, le=16)
    full_duplex: bool = False
    timestamps: bool = False
    """Counted by the radio, and not by the host."""
    device_rates_hz: tuple[HertzRange, ...] = Field(min_length=1)
    """Where it runs well. A slower link is resampled from a whole multiple of its rate."""
    packet_samples: int | None = Field(default=None, gt=0, le=1 << 20)
    """How many to read at a time, if a read of the module's MTU could run across a gap."""
    clock_needs_receiver: bool = False
    """The module knows the time only while it receives, so reception is never really stopped."""
    calibrates: bool = False
    """The module calibrates when a stream is started without the stream arguments."""
    rx: Chain
    tx: Transmitter | None = None

    @model_validator(mode="after")
    def _codes_fit(self) -> Self:
        if not 1 << (self.bits - 1) <= self.full_scale <= (128 if self.format == "CS8" else 32768):
            raise ValueError(f"full_scale must hold {self.bits} bits, and fit in {self.format}")
        return self

    def factor(self, rate_hz: float) -> int:
        """How many of the device's samples make one of the link's."""
        for factor in range(1, _MOST_FACTOR + 1):
            if any(low <= factor * rate_hz <= high for low, high in self.device_rates_hz):
                return factor
        raise InputError(
            f"sample_rate_hz is {format_hertz(rate_hz)}, and no multiple of it lies within the "
            "profile's device_rates_hz"
        )


def abilities(options: SoapyOptions) -> dict[str, Any]:
    """The fields of `Limits` that differ from one module to the next."""
    return {
        "timestamps": options.timestamps,
        "transmits": options.tx is not None,
        "full_duplex": options.full_duplex,
        "bits": options.bits,
        "rx_gain_step_db": options.rx.coarsest_step_db,
        "tx_gain_step_db": options.tx.coarsest_step_db if options.tx else 1.0,
    }
