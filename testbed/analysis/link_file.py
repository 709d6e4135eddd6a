"""The link file: what a receiver and its scoring need to know about another tool's recording."""

from pathlib import Path
from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field

from testbed import files
from testbed.phy.waveform.link import Link

_HEADING = """\
Describes the waveform beside it. Score a recording of that waveform with
  testbed replay FILE --link {name} --datatype cf32_le
Remove `packets` if the sequence numbers alone should say how many were sent."""


class LinkFile(BaseModel):
    """A link, and the packets that were sent over it."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    seed: int = Field(default=0, ge=0)
    """Of the payload."""
    packets: int | None = Field(default=None, ge=1, le=1 << 24)
    """How many make one play of the waveform. They are numbered from 0."""
    sample_rate_hz: Annotated[files.Hertz, Field(gt=0)] | None = None
    """A recording that states another rate is resampled to this one."""
    frequency_hz: files.Hertz | None = None
    """The centre of the second hop. A recording that states another is shifted to it."""
    link: Link

    @classmethod
    def load(cls, path: str | Path) -> "LinkFile":
        """Read one, in TOML or JSON."""
        return files.load(path, cls)

    def save(self, path: Path) -> None:
        """Write it as TOML."""
        files.write_atomic(path, files.dump_toml(self, _HEADING.format(name=path.name)))
