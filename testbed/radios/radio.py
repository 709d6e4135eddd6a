"""The Radio protocol: all that an agent may ask of a radio.

Samples are complex64, and full scale is ±1 on I and on Q. Times are whole samples on the
radio's own clock, at the configured rate.
"""

from dataclasses import dataclass
from typing import Literal, Protocol

import numpy as np
from numpy.typing import NDArray

from testbed.errors import TestbedError
from testbed.radios.settings import Limits, Settings

Samples = NDArray[np.complex64]
CLIPPING_LEVEL = 2047 / 2048  # the top code of a 12-bit converter
EventKind = Literal["overflow", "dropped", "stall", "reopen", "underflow", "late", "clipping"]

_GAPS = frozenset({"overflow", "dropped", "stall", "reopen"})


class RadioError(TestbedError):
    """A radio cannot be reached, or did not do what it was told."""


class StalledError(RadioError):
    """A radio stopped answering. Asking again, or reopening it, may help."""


@dataclass(frozen=True)
class Event:
    """Something that spoilt samples.

    `overflow` (the host was too slow), `dropped` (the link lost samples), `stall` and `reopen`
    are gaps in reception. `underflow` is a hole in a transmission, `late` a timed command that
    missed its time, and `clipping` samples at full scale.

    >>> import numpy as np
    >>> from testbed import radios
    >>> lost = radios.Event("overflow", samples=2040)  # just before this block
    >>> radios.Block(np.zeros(1024, np.complex64), events=(lost,)).events[0].kind
    'overflow'
    """

    kind: EventKind
    samples: int | None = None  # how many were lost or clipped, where the radio can tell
    time: int | None = None
    detail: str = ""


@dataclass(frozen=True)
class Block:
    """Received samples, with no gap among them.

    >>> import numpy as np
    >>> from testbed import radios
    >>> block = radios.Block(np.zeros(1024, np.complex64), time=5000)
    >>> block.time + len(block.samples)  # the next block's time, if nothing is lost
    6024
    """

    samples: Samples
    time: int | None = None  # of the first sample; None on a radio with no timestamps
    events: tuple[Event, ...] = ()  # clipping lies in the block, anything else just before it

    @property
    def after_gap(self) -> bool:
        """Whether samples are missing between the previous block and this one."""
        return any(event.kind in _GAPS for event in self.events)


class Radio(Protocol):
    """One receive chain and one transmit chain. It is silent when opened.

    One thread may receive while another transmits, and any thread may call `silence`.
    """

    @property
    def description(self) -> str:
        """The model and, where it is known, the serial number."""

    @property
    def limits(self) -> Limits:
        """What this device can do, narrowed by its profile."""

    def configure(self, settings: Settings) -> Settings:
        """Stop both chains, check and apply `settings`, and return them as read back.

        Raises `InputError` for a value out of range. The radio stays silent until it is told to
        transmit.
        """

    def now(self) -> int | None:
        """The radio's time, or None if it has no timestamps."""

    def start_receiving(self, block_samples: int, at: int | None = None) -> None:
        """Start reception, now or at a time. No sample from before this call is delivered."""

    def receive(self) -> Block:
        """Wait for the next 1 to `block_samples` samples. A block is cut short at a gap.

        Its array is the caller's to keep: the driver never writes to it again.
        """

    def stop_receiving(self) -> None:
        """Stop reception and drop what is queued."""

    def transmit(self, samples: Samples, at: int | None = None, *, last: bool = False) -> None:
        """Send the next piece of a burst, waiting while the radio's queue is full.

        `at` times the piece's first sample; without it the piece follows the previous one, or
        starts at once. `last` ends the burst, and waits until it has left the radio.
        """

    def transmit_cyclic(self, samples: Samples, at: int | None = None) -> None:
        """Repeat `samples` until silenced, in place of any transmission. Returns at once."""

    def start_loopback(self) -> None:
        """Send whatever is received, inside the radio, in place of any transmission."""

    def transmit_events(self) -> list[Event]:
        """What has spoilt transmission since the last call."""

    def silence(self) -> None:
        """Stop radiating, and return only once the last queued sample has left.

        Settings and reception are kept, and it may transmit again.
        """

    def close(self) -> None:
        """Go silent and release the device. Closing twice is harmless."""
