"""The samples that a receiver was lately given, so that they can be recognised later."""

from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from testbed.emulation.air.state import Composition
from testbed.radios import Samples

_KEPT = 5 << 20  # the most that a relay stores is 2²², but it receives a few blocks more
_RECENT = 1 << 17
_TOLERANCE = 4e-4  # under one step of 12 bits, and over a driver's rounding


class Delivery(NamedTuple):
    """One delivery. `place` counts all samples delivered before it."""

    place: int
    tick: int
    samples: Samples
    heard: Composition


class SampleHistory:
    """The last few million samples, numbered in order of delivery."""

    def __init__(self) -> None:
        self._records: deque[Delivery] = deque()
        self.end = 0

    @property
    def start(self) -> int:
        """The number of the oldest sample kept."""
        return self._records[0].place if self._records else 0

    def append(self, tick: int, samples: Samples, heard: Composition) -> None:
        """Keep a delivery."""
        self._records.append(Delivery(self.end, tick, samples, heard))
        self.end += len(samples)
        while self.end - self._records[0].place - len(self._records[0].samples) > _KEPT:
            self._records.popleft()

    def records(self, start: int, count: int) -> list[Delivery]:
        """The deliveries that lie in this range, cut to it."""
        found = []
        for place, tick, samples, heard in reversed(self._records):
            if place + len(samples) <= start:
                break
            if place < start + count:
                skip = max(0, start - place)
                part = samples[skip : start + count - place]
                found.append(Delivery(place + skip, tick + skip, part, heard))
        return found[::-1]

    def read(self, start: int, count: int) -> Samples:
        """The samples of this range, zero where none is kept."""
        out = np.zeros(count, np.complex64)
        for record in self.records(start, count):
            out[record.place - start :][: len(record.samples)] = record.samples
        return out

    def haystacks(self, oldest: int = 0) -> Iterator[tuple[int, Samples]]:
        """The recent samples and then, if there are more, all from `oldest`, with their starts."""
        oldest = max(oldest, self.start)
        for start in sorted({max(oldest, self.end - _RECENT), oldest}, reverse=True):
            yield start, self.read(start, self.end - start)

    def find(self, head: Samples, expected: int | None) -> int | None:
        """Where these samples were delivered, trying `expected` and the last delivery first."""
        latest = self._records[-1].place if self._records else None
        for place in (expected, latest):
            if place is not None and self.start <= place <= self.end - len(head):
                error = self.read(place, len(head)) - head
                if np.abs(error).max() <= _TOLERANCE:
                    return place
        for start, samples in self.haystacks():
            room = max(0, len(samples) - len(head) + 1)
            places = np.flatnonzero(np.abs(samples[:room] - head[0]) <= _TOLERANCE)
            for step, value in enumerate(head):
                places = places[np.abs(samples[places + step] - value) <= _TOLERANCE]
            if len(places):
                return start + int(places[-1])
        return None
