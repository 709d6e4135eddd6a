"""What a radio's host has given it to send."""

from bisect import bisect_right
from collections import deque
from dataclasses import dataclass

import numpy as np

from testbed.phy.channel.radio_path import RadioPath
from testbed.radios import Samples


@dataclass(frozen=True)
class Origin:
    """How a signal left the source and reached the relay."""

    first: RadioPath
    source_start: int
    source_period: int | None


@dataclass(frozen=True)
class Tag:
    """What a stretch of a waveform is: the burst it belongs to, and any signal that it forwards."""

    burst_start: int = 0
    origin: Origin | None = None
    gain: complex = 1
    lag: int = 0


@dataclass(frozen=True, eq=False)
class Cycle:
    """Samples that repeat from tick `start` on."""

    start: int
    samples: Samples
    tag: Tag

    def read(self, start: int, count: int) -> Samples:
        """The samples at these ticks."""
        out = np.zeros(count, np.complex64)
        early = min(max(self.start - start, 0), count)
        place = (start + early - self.start) % len(self.samples)
        head = self.samples[place : place + count - early]
        out[early : early + len(head)] = head
        rest = count - early - len(head)
        out[count - rest :] = np.resize(self.samples[:rest], rest)
        return out

    def tag_at(self, tick: int) -> tuple[Tag, int | None]:
        """The tag at `tick`, and the tick of the next."""
        return self.tag, None


class Queue:
    """Blocks that each play once, at their own ticks."""

    def __init__(self) -> None:
        self._blocks: deque[tuple[int, Samples]] = deque()
        self._tags: list[tuple[int, Tag]] = [(0, Tag())]
        self.end = 0
        self.in_burst = False
        self.burst_start: int | None = None

    def append(self, start: int, samples: Samples, tags: list[tuple[int, Tag]]) -> None:
        """Add a block at or after `end`."""
        self._blocks.append((start, samples))
        self.end = start + len(samples)
        for tick, tag in tags:
            if tag != self._tags[-1][1]:
                self._tags.append((tick, tag))

    def backlog(self, tick: int) -> int:
        """How many samples are still to play after `tick`."""
        return sum(min(len(x), max(0, start + len(x) - tick)) for start, x in self._blocks)

    def forget(self, before: int) -> None:
        """Drop what nobody can hear any more."""
        while self._blocks and self._blocks[0][0] + len(self._blocks[0][1]) < before:
            self._blocks.popleft()
        while len(self._tags) > 1 and self._tags[1][0] < before:
            del self._tags[0]

    def read(self, start: int, count: int) -> Samples:
        """The samples at these ticks, zero where nothing was queued."""
        out = np.zeros(count, np.complex64)
        for tick, samples in tuple(self._blocks):  # a sender may be adding to it
            if tick >= start + count:
                break
            low, high = max(tick, start), min(tick + len(samples), start + count)
            if low < high:
                out[low - start : high - start] = samples[low - tick : high - tick]
        return out

    def tag_at(self, tick: int) -> tuple[Tag, int | None]:
        """The tag at `tick`, and the tick of the next."""
        after = max(1, bisect_right(self._tags, tick, key=lambda entry: entry[0]))
        following = self._tags[after][0] if after < len(self._tags) else None
        return self._tags[after - 1][1], following


Waveform = Cycle | Queue
