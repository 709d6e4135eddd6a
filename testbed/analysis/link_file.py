"""The link file: what a receiver and its scoring need to know about another tool's recording."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, field_validator

from testbed import files
from testbed.phy.waveform.link import Link

_HEADING = """\
Describes the waveform beside it. Score a recording of that waveform with
  testbed replay FILE --link {name} --datatype cf32_le
Remove `packets` if the sequence numbers alone should say how many were sent."""


class LinkFile(BaseModel):
    """A link, and the packets that were sent over it.

    >>> from testbed import analysis
    >>> plan = analysis.LinkFile(packets=100, sample_rate_hz="2 MHz", link={"pilots": 4})
    >>> plan.sample_rate_hz, plan.link.pilots
    (2000000.0, 4)
    """

    model_config = ConfigDict(frozen=True, extra="forbid")

    seed: int = Field(default=0, ge=0)
    """Of the payload."""
    packets: int | None = Field(default=None, ge=1, le=1 << 24)
    """How many make one play of the waveform. They are numbered from 0."""
    sample_rate_hz: Annotated[files.Hertz, Field(gt=0)] | None = None
    """A recording that states another rate is resampled to this one."""
    frequency_hz: files.Hertz | None = None
    """The centre of the second hop. A recording that states another is shifted to it."""
    link: Link = Field(default_factory=Link)
    """A `preset`, and any settings that differ from it, as in a bench file."""
    relay_mode: Literal["direct"] | None = None
    """Set it if no relay took part. The recording is then scored beside the one-hop bound."""

    @field_validator("sample_rate_hz", mode="before")
    @classmethod
    def _rate_has_its_unit(cls, value: object) -> object:
        return None if value is None else files.parse_rate(value)

    @field_validator("frequency_hz", mode="before")
    @classmethod
    def _centre_has_its_unit(cls, value: object) -> object:
        return None if value is None else files.parse_centre(value)

    @field_validator("link", mode="before")
    @classmethod
    def _from_its_preset(cls, table: Any) -> Any:
        if not isinstance(table, dict):
            return table
        changes = files.respell(table, Link).copy()
        return asdict(Link.preset(str(changes.pop("preset", "radio")))) | changes

    @classmethod
    def load(cls, path: str | Path) -> "LinkFile":
        """Read one, in TOML or JSON."""
        return files.load(path, cls)

    def save(self, path: Path) -> None:
        """Write it as TOML."""
        files.write_atomic(path, files.dump_toml(self, _HEADING.format(name=path.name)))
