"""Finding weak packets and bursts by their neighbours.

A sender's packets follow one another at the link's period, at one CFO, numbered in turn. So the
slots next to a packet are examined closely, which finds packets far too weak for the search. The
neighbours say only where to look: a slot counts if its own samples show the sender's symbols.

Each decision waits for all the samples that could change it, so chunks give the same result.
Positions count from the stream's start.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from testbed.phy.arrays import ComplexArray
from testbed.phy.receivers._numbering import MOST_CLOCK_OFFSET, Numbering, Sighting
from testbed.phy.receivers.front_end import (
    MOST_EMPTY_SLOTS,
    Examination,
    FrontEnd,
    Preambles,
    block_samples,
    held_packets,
    reach,
)
from testbed.phy.tables import join, take
from testbed.phy.waveform.link import Link

# Log-likelihood ratios. A slot must show a share of its neighbours' evidence, within two limits.
_SHARE_OF_EVIDENCE, _LEAST_EVIDENCE, _AMPLE_EVIDENCE = 0.4, 5.0, 13.0
_LONE_EVIDENCE = 18.0  # of a burst, or of a first packet and the slots before it together
_PILOT_EVIDENCE = 20.0

_SEARCH_STEP = 1 << 17  # samples searched for faint preambles at once
_GAIN = 0.3  # how far one packet moves what is expected of the next


class _Flywheel:
    """What following either sender takes."""

    def __init__(self, link: Link, front_end: FrontEnd) -> None:
        self._link, self._front_end, self._period = link, front_end, link.packet_samples
        self._samples: ComplexArray = np.zeros(0, np.complex64)
        self._origin = 0
        self._last: Sighting | None = None
        self._empty = MOST_EMPTY_SLOTS  # slots after the last sighting that held nothing

    def _examine(self, start: int, like: Sighting, from_relay: bool = False) -> Examination:
        seen = self._front_end.examine(
            self._samples, self._link, start - self._origin, like.cfo, from_relay, like.paths
        )
        return replace(seen, start=seen.start + self._origin)

    def _next_slot(self) -> int | None:
        if self._last is None or self._empty >= MOST_EMPTY_SLOTS:
            return None
        return self._last.start + (self._empty + 1) * self._period

    def _runs(self, found: Preambles, step: int) -> Iterator[Preambles]:
        """`found`, cut wherever there is room for a slot, or the number does not rise by `step`."""
        breaks = (np.diff(found.start) > 1.5 * self._period) | (np.diff(found.index) != step)
        edges = [0, *(np.flatnonzero(breaks) + 1).tolist(), len(found.start)]
        return (take(found, slice(a, b)) for a, b in pairwise(edges) if a < b)


def _row(table: Preambles, row: int) -> Sighting:
    return Sighting(int(table.start[row]), float(table.cfo[row]), int(table.index[row]))


def _table(one: Sighting) -> Preambles:
    is_burst = np.array([one.index < 0])
    return Preambles(
        np.array([one.start]), np.array([one.cfo]), is_burst, ~is_burst, np.array([one.index])
    )


class BurstFlywheel(_Flywheel):
    """Follows the relay's bursts, forwards only."""

    def advance(
        self, samples: ComplexArray, origin: int, found: Preambles, searched: int, final: bool
    ) -> Preambles:
        """The bursts `found` before position `searched`, with those that the search missed."""
        self._samples, self._origin, link = samples, origin, self._link
        parts = [take(found, slice(0))]
        for run in self._runs(found, 0):
            parts += [*self._follow(int(run.start[0])), run]
            self._last, self._empty = _row(run, -1), 0
        parts += self._follow(searched if final else searched - link.symbol_samples)
        self._samples = samples[:0].copy()
        return join(parts)

    def needed(self, searched: int) -> int:
        """Where the first burst that has yet to be returned may begin."""
        slot = self._next_slot()
        return searched if slot is None else min(slot - self._link.cp, searched)

    def _follow(self, limit: int) -> Iterator[Preambles]:
        while self._last and (slot := self._next_slot()):
            if slot + self._link.burst_samples > limit:
                return
            seen = self._examine(slot, self._last, from_relay=True)
            # A burst that met interference would spoil the estimates, and an older one serves.
            if seen.evidence > _LONE_EVIDENCE and not seen.is_disturbed:
                self._last, self._empty = Sighting(seen.start, seen.cfo), 0
                yield _table(self._last)
            else:
                self._empty += 1


class PacketFlywheel(_Flywheel):
    """Follows the source's packets both ways, from any that the search or a fainter one finds."""

    def __init__(self, link: Link, front_end: FrontEnd, origin: int) -> None:
        super().__init__(link, front_end)
        self._slack, self._most_held = link.symbol_samples // 2, held_packets(link)
        self._free = origin - link.cp  # no further packet begins before this
        self._searched = origin  # for faint preambles
        self._numbering = Numbering(link, self._read)
        self._parts: list[Preambles] = []
        self.faint = 0
        """How many first packets the fainter search found in the last call."""

    def advance(
        self, samples: ComplexArray, origin: int, found: Preambles, searched: int, final: bool
    ) -> Preambles:
        """The packets now beyond doubt, given those `found` before position `searched`."""
        self._samples, self._origin, link = samples, origin, self._link
        self._parts, self.faint = [take(found, slice(0))], 0
        for run in self._runs(found, 1):
            first = _row(run, 0)
            self._fill(first.start - self._period + self._slack)
            self._enter(first)
            if len(run.start) > 1:
                self._add(_row(run, 1))
                self._parts.append(take(run, slice(2, None)))
                self._numbering.last = _row(run, -1)
                self._move_to(self._numbering.last)
        if final:
            self._fill(searched - self._period + link.gap + link.cp // 4)
            self._give_up()
        else:
            self._fill(searched - self._period - link.symbol_samples, more_to_come=True)
        self._samples = samples[:0].copy()
        return join(self._parts)

    def needed(self) -> int:
        """Where the first packet that has yet to be returned may begin."""
        if self._numbering.waiting:
            return self._numbering.waiting[0].start
        return max(self._free, self._searched - (self._most_held + 1) * self._period)

    def _fill(self, latest: int, *, more_to_come: bool = False) -> None:
        """Find what the search missed, of the packets that begin by position `latest`."""
        while True:
            slot = self._next_slot()
            if slot and slot > latest and more_to_come:
                return
            if self._last and slot and slot <= latest:
                if sighting := self._sight(slot, self._last):
                    self._add(sighting)
                else:
                    self._empty += 1
                    if self._empty == MOST_EMPTY_SLOTS:
                        self._give_up()
            elif self._searched < latest:
                self._search(min(latest, self._searched + _SEARCH_STEP))
            else:
                return

    def _search(self, high: int) -> None:
        """Enter the first faint packet before position `high`, if there is one."""
        link, low, self._searched = self._link, self._searched, high
        block = block_samples(link)
        skipped = max(self._free - reach(link)[0] - self._origin, 0) // block * block
        samples, origin = self._samples[skipped:], self._origin + skipped
        faint = self._front_end.find_faint(samples, link, low - origin, high - origin)
        for start, cfo in zip((faint.start + origin).tolist(), faint.cfo.tolist(), strict=True):
            first = self._read(Sighting(start, cfo))
            if first.evidence > _LEAST_EVIDENCE and self._is_borne_out(first):
                self.faint += 1
                self._enter(first)
                return

    def _is_borne_out(self, first: Sighting) -> bool:
        """Whether a packet's evidence is enough, with that of a few slots before it."""
        total = first.evidence
        for back in range(1, min(MOST_EMPTY_SLOTS, self._most_held)):
            slot = first.start - back * self._period
            if slot >= self._free and 0 < total <= _LONE_EVIDENCE:
                total += self._examine(slot, first).evidence
        return total > _LONE_EVIDENCE

    def _sight(self, start: int, like: Sighting) -> Sighting | None:
        """The packet in this slot. Where noise swamps its opening, its pilots may yet show it."""
        seen = self._examine(start, like)
        if _LEAST_EVIDENCE < seen.evidence <= _AMPLE_EVIDENCE and like.paths is None:
            neighbour = self._examine(like.start, like)  # which the search found, unexamined
            like = replace(like, evidence=neighbour.evidence, paths=neighbour.paths)
            seen = self._examine(start, like)
        expected = min(like.evidence, _AMPLE_EVIDENCE / _SHARE_OF_EVIDENCE)
        if seen.evidence <= max(_SHARE_OF_EVIDENCE * expected, _LEAST_EVIDENCE):
            at = start - self._origin
            match = self._front_end.match_pilots(self._samples, self._link, at, like.cfo)
            unread = replace(like, start=start, index=-1, certainty=0.0, scores=None)
            return unread if match > _PILOT_EVIDENCE else None
        most = 1 + int(MOST_CLOCK_OFFSET * self._period)
        move = max(-most, min(seen.start - start, most))
        paths = seen.paths if like.paths is None else like.paths + _GAIN * (seen.paths - like.paths)
        return Sighting(
            start=start + move,
            cfo=like.cfo + _GAIN * (seen.cfo - like.cfo),
            index=seen.index,
            certainty=seen.certainty,
            scores=seen.scores,
            evidence=expected + _GAIN * (seen.evidence - expected),
            paths=np.roll(paths, -move),
        )

    def _enter(self, found: Sighting) -> None:
        """Add a packet that was not predicted, after any in the slots that lead up to it."""
        chain, empty = [found], 0
        floor = max(self._free, found.start - self._most_held * self._period - self._slack)
        while empty < MOST_EMPTY_SLOTS:
            if (slot := chain[-1].start - (empty + 1) * self._period) < floor:
                break
            sighting = self._sight(slot, chain[-1])
            chain, empty = ([*chain, sighting], 0) if sighting else (chain, empty + 1)
        for sighting in reversed(chain):
            self._add(sighting)

    def _move_to(self, sighting: Sighting) -> None:
        self._last, self._empty = sighting, 0
        self._free = self._searched = sighting.start + self._period - self._slack

    def _add(self, new: Sighting) -> None:
        self._move_to(new)
        self._parts += map(_table, self._numbering.add(new))

    def _give_up(self) -> None:
        self._parts += map(_table, self._numbering.give_up())

    def _read(self, rough: Sighting) -> Sighting:
        """What a close look makes of a packet, with no help from its neighbours."""
        seen = self._examine(rough.start, rough)
        paths = np.roll(seen.paths, rough.start - seen.start)
        return Sighting(
            seen.start, seen.cfo, seen.index, seen.certainty, seen.scores, seen.evidence, paths
        )
