"""An open recording."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from testbed.errors import InputError
from testbed.recordings._datatypes import Samples
from testbed.recordings._metadata import Metadata
from testbed.recordings._sources import Interleaved, SampleSource
from testbed.recordings._tuning import CentreFrequency, tune

BLOCK_SAMPLES = 2**18


@dataclass(frozen=True)
class Options:
    """What the user says about a file. `open_recording` describes each."""

    datatype: str | None
    channel: int | None
    offset: int
    member: str | None
    verify: bool
    max_bytes: int
    channels: int | None = None


@dataclass
class Contents:
    """What a format's reader found in a file."""

    source: SampleSource
    metadata: Metadata
    warnings: list[str] = field(default_factory=list)
    retunings: list[CentreFrequency] = field(default_factory=list)
    """Each later change of centre frequency."""

    def refresh(self) -> None:
        """Look at the file again, if it is of a kind that grows."""


class Recording:
    """Samples and their metadata. Samples are read from disk when asked for.

    >>> import numpy as np
    >>> from testbed import recordings
    >>> recording = recordings.open_recording(recordings.write("run", np.ones(2500, complex)))
    >>> recording.length, [len(block) for block in recording.blocks(1000)]
    (2500, [1000, 1000, 500])
    """

    def __init__(
        self, path: Path, contents: Contents, *, swap_iq: bool = False, zero_nans: bool = False
    ) -> None:
        self.path = path
        self._contents = contents
        self._swap_iq = swap_iq
        self._zero_nans = zero_nans
        self._loaded: Samples | None = None
        self._origin: tuple[Recording, float | None, float | None, float] | None = None

    def __repr__(self) -> str:
        return f"Recording({str(self.path)!r}, {self.length} samples of {self.metadata.datatype})"

    @property
    def metadata(self) -> Metadata:
        """What the file says about itself."""
        return self._contents.metadata

    @property
    def warnings(self) -> list[str]:
        """What the user should know before trusting the samples, a sentence or two each."""
        return self._contents.warnings

    @property
    def length(self) -> int:
        """The number of samples."""
        return self._contents.source.length

    @property
    def samples(self) -> Samples:
        """All the samples in memory, as complex64 with integers scaled to ±1."""
        if self._loaded is None or len(self._loaded) != self.length:
            self._loaded = self.read()
        return self._loaded

    def read(self, start: int = 0, count: int | None = None) -> Samples:
        """Up to `count` samples from `start`: fewer at the end, and none past it."""
        if start < 0 or (count is not None and count < 0):
            raise InputError(f"cannot read {count} samples from {start}: neither may be negative.")
        rest = max(self.length - start, 0)
        count = rest if count is None else min(count, rest)
        if 0 < count <= BLOCK_SAMPLES:
            return self._block(start, count)
        samples = np.empty(count, np.complex64)
        for done in range(0, count, BLOCK_SAMPLES):
            take = min(BLOCK_SAMPLES, count - done)
            samples[done : done + take] = self._block(start + done, take)
        return samples

    def blocks(self, size: int = BLOCK_SAMPLES, start: int = 0) -> Iterator[Samples]:
        """The samples in order, `size` at a time, in flat memory. Blocks run across gaps."""
        if size < 1:
            raise InputError(f"the block size is {size}, but must be at least 1.")
        while start < self.length:
            block = self.read(start, size)
            start += len(block)
            yield block

    def refresh(self) -> None:
        """Take in the samples and metadata that a writer has added since the file was opened."""
        self._contents.refresh()

    def tuned(
        self,
        sample_rate_hz: float | None = None,
        frequency_hz: float | None = None,
        offset_hz: float = 0.0,
    ) -> "Recording":
        """The recording as a radio at another rate and centre frequency would have made it.

        What is None, or unknown for the file, stays as it is. Gaps and events move with their
        samples, and the new recording's warnings say what was done. `offset_hz` moves the new
        centre that much higher, even where the frequency is unknown.
        """
        source, metadata, notes = tune(
            self, self.metadata, self._contents.retunings, sample_rate_hz, frequency_hz, offset_hz
        )
        if source is self:
            return self
        tuned = Recording(self.path, Contents(source, metadata, self.warnings + notes))
        tuned._origin = (self, sample_rate_hz, frequency_hz, offset_hz)
        return tuned

    def swapped(self) -> "Recording":
        """The recording with the file's I and Q exchanged, which mirrors its spectrum."""
        if self._origin:
            untuned, sample_rate_hz, frequency_hz, offset_hz = self._origin
            return untuned.swapped().tuned(sample_rate_hz, frequency_hz, offset_hz)
        return Recording(
            self.path, self._contents, swap_iq=not self._swap_iq, zero_nans=self._zero_nans
        )

    def _block(self, start: int, count: int) -> Samples:
        source = self._contents.source
        samples = source.read(start, count)
        values = samples.view(np.float32)
        integers = isinstance(source, Interleaved) and source.datatype.kind != "f"
        if not integers and not np.isfinite(values).all():
            self._mend(samples, start)
        if self._swap_iq:
            return np.ascontiguousarray(values.reshape(-1, 2)[:, ::-1]).view(np.complex64).ravel()
        return samples

    def _mend(self, samples: Samples, start: int) -> None:
        invalid = ~np.isfinite(samples)
        if not self._zero_nans:
            cause = " ".join(self.warnings) or (
                f"Either the file is not {self.metadata.datatype}, or it is damaged."
            )
            raise InputError(
                f"{self.path}: sample {start + int(invalid.argmax()):,} is NaN or infinite. "
                f"{cause} To read such samples as zero, pass --zero-nans."
            )
        samples[invalid] = 0
        note = "Samples that are NaN or infinite were read as zero."
        if note not in self.warnings:
            self.warnings.append(note)
