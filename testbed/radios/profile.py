"""A radio profile: what one model of radio can do, and how its driver sets it up."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, PlainSerializer, model_validator

from testbed import files
from testbed.files import Hertz
from testbed.radios import registry
from testbed.radios.settings import Frozen, Limits, Range
from testbed.radios.shipped import locate

Reference = Literal["internal", "external", "gpsdo", "mimo"]


def _ordered(ends: tuple[float, float]) -> Range:
    if ends[0] > ends[1]:
        raise ValueError("a range is written [lowest, highest]")
    return Range(*ends)


HertzRange = Annotated[tuple[Hertz, Hertz], AfterValidator(_ordered), PlainSerializer(list)]
GainRange = Annotated[tuple[float, float], AfterValidator(_ordered), PlainSerializer(list)]


class Ranges(Frozen):
    """The data sheet's ranges. A device that reports narrower ones is held to those."""

    frequency_hz: HertzRange
    sample_rate_hz: HertzRange
    bandwidth_hz: HertzRange
    rx_gain_db: GainRange
    tx_gain_db: GainRange | None = None
    """A radio that can only receive has none."""


class PlutoOptions(Frozen):
    """Set-up of an AD936x board."""

    crystal_hz: Hertz = Field(default=40e6, gt=0)
    kernel_buffers: int = Field(default=4, ge=2, le=64)
    dc_tracking: bool = True
    quadrature_tracking: bool = True


class UsrpOptions(Frozen):
    """Set-up of a USRP."""

    master_clock_hz: Hertz = Field(gt=0)
    lo_offset_hz: Hertz = 0.0
    rx_antenna: str = "RX2"
    tx_antenna: str = "TX/RX"
    subdevice: str | None = None
    arguments: str = ""
    """More of UHD's device arguments. The same key in a bench's `address` overrides one."""


class Profile(Frozen):
    """One model of radio.

    >>> from testbed import radios
    >>> radios.load_profile("pluto-ad9363").limits.tx_gain_db
    Range(low=-89.75, high=0.0)
    """

    name: str
    driver: str
    """A built-in or installed driver's name."""
    rx_gain_db: float
    """The receive gain until a bench file or a calibration gives one."""
    timeout_s: float = Field(default=2.0, gt=0, le=600)
    """How long the radio may keep the driver waiting before it counts as stalled."""
    retries: int = Field(default=2, ge=0, le=20)
    """How often a stalled radio is asked again before it is reopened."""
    ranges: Ranges
    pluto: PlutoOptions = PlutoOptions()
    usrp: UsrpOptions | None = None
    driver_table: dict[str, Any] = Field(default_factory=dict)
    """Any other driver's table. A file gives it the driver's name, as it does those two."""

    @model_validator(mode="before")
    @classmethod
    def _take_the_drivers_table(cls, data: Any) -> Any:
        name = data.get("driver") if isinstance(data, dict) else None
        if isinstance(name, str) and registry.find(name).options and name not in cls.model_fields:
            return {"driver_table" if key == name else key: value for key, value in data.items()}
        return data

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.driver == "usrp" and self.usrp is None:
            raise ValueError("a USRP's profile needs a [usrp] table with master_clock_hz")
        _ = self.options
        self.limits.rx_gain_db.require("rx_gain_db", self.rx_gain_db, f"the {self.name}")
        return self

    @property
    def options(self) -> Any:
        """The driver's own table, as the model that its entry names. None if it has none."""
        if self.driver in type(self).model_fields:
            return getattr(self, self.driver)
        model = registry.find(self.driver).load("options")
        return model and files.validate(self.driver_table, model, f"[{self.driver}]")

    @property
    def limits(self) -> Limits:
        """What this model can do, as far as is known without opening one."""
        driver = registry.find(self.driver)
        fields: dict[str, Any] = dict(self.ranges)
        fields |= {"timestamps": driver.timestamps, "loopback": driver.loopback}
        if driver.limits:
            fields |= driver.load("limits")(self.options)
        if self.ranges.tx_gain_db is None:
            fields |= {"tx_gain_db": Range(0, 0), "transmits": False}
        return Limits(name=self.name, **fields)


def load_profile(name: str | Path, beside: Path = Path()) -> Profile:
    """Read a shipped profile by name, or a file at a path from the folder `beside`.

    >>> from testbed import radios
    >>> radios.load_profile("usrp-b210").driver
    'usrp'
    """
    return files.load(locate(name, "radios", beside), Profile)
