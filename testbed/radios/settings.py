"""What a radio is told, and what it can do."""

from typing import Any, Literal, NamedTuple

from pydantic import ConfigDict, Field, SerializerFunctionWrapHandler, model_serializer

from testbed.errors import InputError
from testbed.files import Tolerant, format_hertz, missing_unit

RelayMode = Literal["loopback", "stream", "store", "external", "direct"]


class Frozen(Tolerant):
    """A model that refuses unknown keys and NaN, and never changes."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class Tuning(Frozen):
    """One chain's centre frequency and gain, on the device's own gain scale.

    >>> from testbed import radios
    >>> radios.Tuning(frequency_hz=2.41e9, gain_db=-30).gain_db
    -30.0
    """

    frequency_hz: float
    gain_db: float


class Settings(Frozen):
    """A radio's whole state. A chain that is not used is None.

    >>> from testbed import radios
    >>> listen = radios.Tuning(frequency_hz=2.47e9, gain_db=30)
    >>> radios.Settings(sample_rate_hz=1e6, rx=listen).tx is None
    True
    """

    sample_rate_hz: float = Field(gt=0)
    rx: Tuning | None = None
    tx: Tuning | None = None
    bandwidth_hz: float | None = Field(default=None, gt=0)
    """Of the analogue filters. The default is the sample rate, or the nearest that they offer."""
    ppm: float = Field(default=0.0, ge=-200, le=200)
    """How fast this radio's reference is known to run. The driver corrects for it."""


class OutOfRangeError(InputError):
    """A setting that a radio does not take, and the nearest value that it does."""

    key: str
    nearest: float


class Range(NamedTuple):
    """A closed interval.

    >>> from testbed import radios
    >>> low, high = radios.load_profile("pluto-ad9363").limits.frequency_hz
    >>> low <= 2.41e9 <= high
    True
    """

    low: float
    high: float

    def holds(self, value: float) -> bool:
        return self.low <= value <= self.high

    def clip(self, value: float) -> float:
        return min(max(value, self.low), self.high)

    def within(self, other: "Range") -> "Range":
        """The part of this range that `other` also covers."""
        return Range(max(self.low, other.low), min(self.high, other.high))

    def require(self, key: str, value: float, radio: str) -> None:
        """Raise `InputError` unless the range holds `value`."""
        if not self.holds(value):
            question = missing_unit(value, *self) if key.endswith("_hz") else ""
            error = OutOfRangeError(
                f"{key} is {_show(key, value)}, but {radio} takes "
                f"{_show(key, self.low)} to {_show(key, self.high)}"
                + (question and f". {question}")
            )
            error.key, error.nearest = key, self.clip(value)
            raise error


def _show(key: str, value: float) -> str:
    """A setting's value as a user would write it."""
    return format_hertz(value) if key.endswith("_hz") else f"{value:.10g}"


_NEWER_LIMITS = ("transmits", "full_duplex", "bits", "rx_gain_step_db", "tx_gain_step_db")


class Limits(Frozen):
    """A radio's ranges and abilities.

    >>> from testbed import radios
    >>> limits = radios.load_profile("hackrf").limits
    >>> limits.bits, limits.full_duplex
    (8, False)
    """

    name: str
    frequency_hz: Range
    sample_rate_hz: Range
    bandwidth_hz: Range
    rx_gain_db: Range
    tx_gain_db: Range
    cyclic_samples: int = 1 << 26
    """The longest waveform that it can repeat."""
    timestamps: bool = False
    """Blocks carry times, and starts can be timed."""
    shared_time: bool = False
    """Its clock counts from the Unix epoch and was set on a PPS edge, like its peers' clocks."""
    loopback: bool = False
    transmits: bool = True
    full_duplex: bool = True
    bits: int = Field(default=12, ge=2, le=24)
    """Of its converters."""
    rx_gain_step_db: float = 1.0
    """The widest step between two gains. A gain that is asked for is rounded to the nearest."""
    tx_gain_step_db: float = 1.0
    """Likewise, but a transmit gain is rounded down."""

    @model_serializer(mode="wrap")
    def _for_any_service(self, dump: SerializerFunctionWrapHandler) -> Any:
        """An older service refuses fields that it does not know, so these go only if they must."""
        fields = type(self).model_fields
        usual = {key for key in _NEWER_LIMITS if getattr(self, key) == fields[key].default}
        return {key: value for key, value in dump(self).items() if key not in usual}

    @property
    def clipping_level(self) -> float:
        """The top code of its converters."""
        return 1 - 2.0 ** (1 - self.bits)

    @property
    def relay_modes(self) -> tuple[RelayMode, ...]:
        """The ways in which this radio can be the relay."""
        able: dict[RelayMode, bool] = {
            "loopback": self.loopback,
            "stream": self.timestamps and self.full_duplex,
            "store": self.transmits,
            "external": self.transmits,
        }
        return tuple(mode for mode, can in able.items() if can)

    def check(self, settings: Settings) -> None:
        """Raise `InputError` for the first setting that is out of range."""
        radio = f"the {self.name}"
        if settings.tx is not None:
            self._require_transmitter()
        self.sample_rate_hz.require("sample_rate_hz", settings.sample_rate_hz, radio)
        if settings.bandwidth_hz is not None:
            self.bandwidth_hz.require("bandwidth_hz", settings.bandwidth_hz, radio)
        chains = (("rx", settings.rx, self.rx_gain_db), ("tx", settings.tx, self.tx_gain_db))
        for chain, tuning, gains in chains:
            if tuning is not None:
                self.frequency_hz.require(f"{chain}_frequency_hz", tuning.frequency_hz, radio)
                gains.require(f"{chain}_gain_db", tuning.gain_db, radio)

    def check_relay_mode(self, mode: RelayMode) -> None:
        """Raise `InputError` unless this radio can relay in `mode`."""
        if mode != "direct" and mode not in self.relay_modes:
            self._require_transmitter()
            need = "timestamps" if self.full_duplex else "a full-duplex radio with timestamps"
            need = "an AD936x's loopback" if mode == "loopback" else need
            raise InputError(
                f"relay_mode is {mode!r}, which needs {need}, but the {self.name} can only do "
                + ", ".join(self.relay_modes)
            )

    def _require_transmitter(self) -> None:
        if not self.transmits:
            raise InputError(f"the {self.name} can only receive, so it can only be the destination")


def check_offset(offset_hz: float, sample_rate_hz: float) -> None:
    """Raise `InputError` if the two hops' bands, each a sample rate wide, would overlap.

    >>> from testbed import radios
    >>> radios.check_offset(offset_hz=60e6, sample_rate_hz=1e6)
    >>> radios.check_offset(offset_hz=0.5e6, sample_rate_hz=1e6)
    Traceback (most recent call last):
    testbed.errors.InputError: ...overlap...
    """
    if abs(offset_hz) < sample_rate_hz:
        question = missing_unit(offset_hz, sample_rate_hz, 1e9) if abs(offset_hz) < 1e4 else ""
        raise InputError(
            f"offset_hz is {format_hertz(offset_hz)}, so the two hops' bands overlap and the relay "
            f"would hear itself: use at least the sample rate, {format_hertz(sample_rate_hz)}"
            + (question and f". {question}")
        )
