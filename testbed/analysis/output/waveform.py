"""The source's and the relay's streams as files that any tool can play."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from testbed import phy, recordings
from testbed.analysis.link_file import LinkFile
from testbed.errors import InputError

PEAK = 0.9
_SAMPLES_AT_ONCE = 1 << 20


@dataclass(frozen=True)
class Waveform:
    """The files written, the length of each stream, and the factor on `phy.transmit`'s samples."""

    source: Path
    relay: Path
    link: Path
    samples: int
    scale: float


def write_waveform(
    folder: Path,
    plan: LinkFile,
    datatype: str = "cf32_le",
    force: bool = False,
    *,
    on_progress: Callable[[int, int], None] | None = None,
) -> Waveform:
    """Write both streams as raw IQ on one time base, with the link file.

    One factor scales both, so that no sample's magnitude passes `PEAK`, in either or in their sum.
    Earlier recordings need their link file, so a different one is replaced only with `force`.
    `on_progress` is given the work done and its total.

    >>> from pathlib import Path
    >>> from testbed import analysis
    >>> written = analysis.write_waveform(Path("waveform"), analysis.LinkFile(packets=2))
    >>> written.source.name, written.relay.name, written.link.name
    ('source.cf32', 'relay.cf32', 'link.toml')
    """
    if plan.packets is None:
        raise InputError("a waveform needs a number of packets")
    recordings.sample_bytes(datatype)
    packets, step = plan.packets, max(1, _SAMPLES_AT_ONCE // plan.link.packet_samples)

    def pieces(done_before: int) -> Iterator["phy.Transmission"]:
        """Every packet is made twice: to find the peak, and then to be written."""
        for first in range(0, packets, step):
            count = min(step, packets - first)
            yield phy.transmit(plan.link, count, plan.seed, first=first)
            if on_progress is not None:
                on_progress(done_before + first + count, 2 * packets)

    peak = max(np.abs(part.source + part.relay).max() for part in pieces(0))
    suffix = datatype.removesuffix("_le")
    written = Waveform(
        source=folder / f"source.{suffix}",
        relay=folder / f"relay.{suffix}",
        link=folder / "link.toml",
        samples=plan.packets * plan.link.packet_samples,
        scale=PEAK / float(peak),
    )
    if not force and written.link.exists() and LinkFile.load(written.link) != plan:
        raise InputError(
            f"{written.link}: describes another waveform. Choose another folder, or pass --force."
        )
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with written.source.open("wb") as source, written.relay.open("wb") as relay:
            for part in pieces(packets):
                source.write(recordings.encode(written.scale * part.source, datatype))
                relay.write(recordings.encode(written.scale * part.relay, datatype))
        plan.save(written.link)
    except OSError as error:
        raise InputError(f"{folder}: cannot be written to ({error.strerror})") from None
    return written
