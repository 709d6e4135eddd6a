"""Giving each packet its sequence number, only once that is beyond doubt.

A packet is sure of its number if its header is very clear, or if it and a neighbour, each read on
its own, give numbers that agree. Others take theirs by counting periods from a sure one. But the
numbers can jump, at a cyclic sender's wrap or where samples were lost. So the count must be borne
out on both sides: by a sure packet, or by the headers from this one on, taken together.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from testbed.phy.arrays import IntArray, RealArray
from testbed.phy.receivers.front_end import held_packets
from testbed.phy.waveform import header
from testbed.phy.waveform.link import Link

MOST_CLOCK_OFFSET = 2e-4

# Log-likelihood ratios.
_CERTAINTY = 14.0  # of a number over every other, with no count to go by
_CERTAINTY_AFTER_CRC = 6.0
_LEAD = 7.0  # of a count over a jump
_FAR_JUMP_COST = 12.0
_DECISIVE = 1000.0

# A jump is taken to be the rarer the longer it is, and a restart the further it is from 0.
_JUMPS, _RESTARTS = np.r_[-128:0, 1:129], np.arange(32)
_JUMP_COSTS = np.r_[1 + np.log(np.abs(_JUMPS)), np.log1p(_RESTARTS)]
_HIGH_CODEWORDS = 3  # tried for each block that holds a number's higher bits


@dataclass(frozen=True)
class Sighting:
    """A packet or burst at one place in the stream."""

    start: int
    cfo: float
    index: int = -1
    """What its own header reads, or -1."""
    certainty: float | None = None
    """As in `Examination`, or None if the search read the header and its CRC passed."""
    scores: RealArray | None = None
    evidence: float = np.inf
    paths: RealArray | None = None
    """These two are what to expect of its neighbours."""


def _scores(one: RealArray, index: IntArray) -> RealArray:
    """The log-likelihood of each of these numbers."""
    return np.asarray(one[np.arange(header.BLOCKS), header.codewords(index)].sum(axis=-1))


def _lead(one: Sighting, index: int) -> float:
    """The log of the odds that this header gives `index`, against the likeliest jump."""
    if index < 0:
        return -_DECISIVE
    if one.scores is None:
        return 0.0 if one.index < 0 else _CERTAINTY if one.index == index else -_CERTAINTY
    rivals = np.concatenate([index + _JUMPS, _RESTARTS])
    scores = _scores(one.scores, np.concatenate([[index, one.index], rivals]))
    near = np.max(scores[2:] - _JUMP_COSTS, where=rivals != index, initial=-np.inf)
    far = scores[1] - _FAR_JUMP_COST - max(one.certainty or 0, 0) * (one.index == index)
    return float(scores[0] - max(near, far))


def _best_sums(leads: list[float]) -> list[float]:
    """For each lead, the largest sum of a run that ends with it."""
    sums = [0.0]
    for lead in leads:
        sums.append(lead + max(sums[-1], 0))
    return sums[1:]


class Numbering:
    """Takes sightings in order, and returns them when they have their numbers."""

    def __init__(self, link: Link, reread: Callable[[Sighting], Sighting]) -> None:
        self._link, self._reread = link, reread
        self.last: Sighting | None = None
        self.waiting: list[Sighting] = []

    def add(self, new: Sighting) -> list[Sighting]:
        """The packets that `new` settles, itself included."""
        last, waiting = self.last, self.waiting
        if self._is_sure(new):
            done = self._count_from(new, is_sure=True) if waiting else []
            done += self.give_up()
            self.last = new
            return [*done, new]
        waiting.append(new)
        done = self._count_from(last) if last else []
        if not done and (guess := self._read_together()):
            done = self._count_from(guess)
        oldest = new.start - (held_packets(self._link) + 0.5) * self._link.packet_samples
        return done + self.give_up(sum(each.start < oldest for each in self.waiting))

    def give_up(self, count: int | None = None) -> list[Sighting]:
        """Stop waiting, for the oldest `count` or for all. Returns those that need no neighbour."""
        done = [each for each in self.waiting[:count] if self._stands_alone(each)]
        del self.waiting[:count]
        self.last = done[-1] if done else self.last
        return done

    def _is_sure(self, new: Sighting) -> bool:
        """Agreeing is not enough by itself, since two numbers can differ in only two blocks."""
        certainty = _CERTAINTY if new.certainty is None else new.certainty
        if certainty > _CERTAINTY:
            return True
        if new.index == 0 or (self.last and self._agree(self.last, new)):
            return certainty > _LEAD or _lead(new, new.index) > _LEAD
        return certainty > _LEAD and any(self._agree(each, new) for each in self.waiting)

    def _count_from(self, known: Sighting, is_sure: bool = False) -> list[Sighting]:
        """Settle those that bear out the count from `known`, which if sure follows them all."""
        counted = [replace(w, index=known.index + self._slots(known, w)) for w in self.waiting]
        leads = [
            _lead(own, one.index) if self._in_step(known, one) else -_DECISIVE
            for own, one in zip(self.waiting, counted, strict=True)
        ]
        follows = self.last is not None and self._in_step(self.last, known)
        earlier = _best_sums([_DECISIVE * follows, *leads])[1:]
        later = _best_sums([_DECISIVE * is_sure, *leads[::-1]])[:0:-1]
        borne_out = np.minimum(earlier, later) > _LEAD
        done = []
        for row in range(max(np.flatnonzero(borne_out), default=-1) + 1):
            if borne_out[row]:
                del self.waiting[0]
                done.append(counted[row])
                self.last = counted[row]
            else:
                done += self.give_up(1)
        return done

    def _read_together(self) -> Sighting | None:
        """One packet with the number that the waiting headers give, if together they are clear."""
        run = [each for each in self.waiting if each.scores is not None]
        if len(run) < 3:
            return None
        middle, scores = run[len(run) // 2], np.array([each.scores for each in run])
        # Neighbours seldom differ in the three highest blocks, so those add up as they are.
        high, highest = np.zeros(1, np.int64), scores.sum(axis=0)[:2:-1]
        if highest.max(axis=1).min() < 0:
            return None
        for block in highest:
            high = np.add.outer(64 * high, np.argsort(-block)[:_HIGH_CODEWORDS]).ravel()
        index = np.add.outer(64 * high, np.arange(64)).ravel()
        total = np.zeros(len(index))
        for each, own in zip(run, scores, strict=True):
            total += _scores(own, index + self._slots(middle, each))
        if total.max() - max(np.partition(total, -2)[-2], _CERTAINTY) <= _CERTAINTY:
            return None
        return replace(middle, index=int(index[np.argmax(total)]))

    def _stands_alone(self, one: Sighting) -> bool:
        """Whether a number that passed its CRC bears a closer look: one wrong in 4096 passes."""
        if one.certainty is not None:
            return False
        again = self._reread(one)
        return again.index == one.index and (again.certainty or 0) > _CERTAINTY_AFTER_CRC

    def _slots(self, a: Sighting, b: Sighting) -> int:
        return round((b.start - a.start) / self._link.packet_samples)

    def _agree(self, a: Sighting, b: Sighting) -> bool:
        return a.index >= 0 and b.index - a.index == max(self._slots(a, b), 1)

    def _in_step(self, a: Sighting, b: Sighting) -> bool:
        """Whether their numbers fit their times, with no samples lost or added between them."""
        span, slots = b.start - a.start, self._slots(a, b)
        late = abs(span - slots * self._link.packet_samples)
        return b.index - a.index == slots and late <= self._link.cp + MOST_CLOCK_OFFSET * abs(span)
