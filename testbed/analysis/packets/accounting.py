"""Accounts for every packet that was sent: found, missed, cut or repeated.

The receiver reports what it finds. What it did not find follows from the sequence numbers and the
times of the packets on either side, and from what the recording says was sent.
"""

import bisect
from collections import Counter, defaultdict
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from testbed.phy.arrays import BoolArray
from testbed.phy.waveform.link import Link
from testbed.protocol.results import PacketRows, PacketStatus
from testbed.recordings import Gap, Metadata

MAX_ROWS_A_RUN = 100_000
"""A longer run of lost packets is counted in full, but only this many get rows."""
_MAX_CLOCK_OFFSET = 2e-4


class FoundPacket(NamedTuple):
    """A packet that the receiver found, with its figures."""

    number: int
    start: int
    repeat: bool = False
    garbled: bool = False
    """Its bits are no nearer to that number's payload than chance."""
    bit_errors: int | None = None
    snr_db: float | None = None
    evm_db: float | None = None
    cfo_hz: float | None = None


def is_planned(gap: Gap) -> bool:
    """Whether this is the pause after a relay's training slot, and not a fault."""
    return gap.reason.startswith("slot")


class PacketAccounting:
    """Takes packets in order of arrival. Three kinds of recording are told apart.

    window: made by the testbed, with the source on throughout. It holds the first `packets_sent`
        slots that start clear of its opening, or every whole slot if that is not stated.
    stored: a relay replayed what it had stored, noise and all. Each number counts once.
    play: made elsewhere, of a waveform numbered from 0. Played once, all of it was sent. Played
        over and over, it has no first or last packet, so only those in the recording count.
    """

    def __init__(self, link: Link, metadata: Metadata) -> None:
        self.metadata = metadata
        self.counts: Counter[PacketStatus] = Counter()
        self._link = link
        self._period = link.packet_samples
        self._stored = metadata.noise_repeats
        self._window = metadata.relay_mode is not None and not self._stored
        self._cycle = None if self._window else metadata.packets_sent
        self._limit = metadata.packets_sent if self._window else None
        self._last: FoundPacket | None = None
        self._doubted: FoundPacket | None = None
        self.highest = 0
        """The highest sequence number found."""
        self._wrapped = False
        self._unrecorded = 0  # packets before the first sample, which count if there is one play
        self._seen: set[int] = set()
        self._rows: defaultdict[str, list[Any]] = defaultdict(list)
        self.sent = 0
        """The packets accounted for so far."""

    def enter_all(self, columns: list[list[Any]], garbled_end: BoolArray) -> BoolArray:
        """`enter` the packets whose fields are `columns`. Marks those that are new trials.

        Those that simply follow the one before, as nearly all do, are entered together.
        """

        def packet(row: int) -> FoundPacket:
            return FoundPacket(*(column[row] for column in columns))

        # Samples lost unannounced leave a packet's end garbled, and bring the next one early.
        spliced = np.zeros(len(garbled_end), bool)
        for row in np.flatnonzero(garbled_end[:-1]):
            spliced[row] = self._lost_samples_between(packet(row), packet(row + 1))
        number, start, repeat, garbled = np.array(columns[:4], np.int64)
        plain = ~spliced & (repeat + garbled == 0) & (not self._stored)
        follows = plain[1:] & plain[:-1] & self._is_next(np.diff(number), np.diff(start))
        counted = np.zeros(len(spliced), bool)
        for first, end in pairwise([0, *(1 + np.flatnonzero(~follows)).tolist(), len(counted)]):
            for row in range(first, end):
                counted[row] = not spliced[row] and self.enter(packet(row))
                if counted[row] and row + 1 < end:
                    count = self._room(end - row - 1)
                    rest = slice(row + 1, row + 1 + count)
                    self._add_rows("found", [column[rest] for column in columns])
                    self.sent += count
                    self._last = packet(end - 1)
                    self.highest = max(self.highest, self._last.number)
                    self.counts["found"] += count
                    counted[rest] = True
                    break
        return counted

    def enter(self, packet: FoundPacket) -> bool:
        """Account for `packet` and any lost before it. True if it is a new trial."""
        if self._false_header(packet):
            return False
        repeat = packet.repeat
        if self._stored:
            repeat = packet.number in self._seen
            self._seen.add(packet.number)
        elif self._last is None:
            self._lead_in(packet)
        elif not repeat:
            self._between(self._last, packet)
        if self._last is not None and not repeat and packet.number <= self._last.number:
            self._wrapped, self._unrecorded = True, 0
        self._last, self.highest = packet, max(self.highest, packet.number)
        early = self._window and not self.counts and packet.start < self._opening()
        if early or not self._room(1):
            return False
        status: PacketStatus = "repeat" if repeat else "found"
        self._add_rows(status, [[value] for value in packet])
        self.counts[status] += 1
        self.sent += not repeat
        return not repeat

    def close(self, length: int, last_cut: bool) -> None:
        """Account for what was sent after the last packet found, in `length` samples.

        `last_cut` says that the receiver saw a packet run past the end.
        """
        last, whole = self._last, self.metadata.status != "partial"
        if self._stored and last is not None:
            # The replay has a seam, so the time of an unseen number is only roughly known.
            gaps = [gap for gap in self.metadata.gaps if not is_planned(gap)]
            spoilt = sum((gap.lost or 0) // self._period + 2 for gap in gaps)
            unseen = [n for n in range(self._cycle or self.highest) if n not in self._seen]
            for place, number in enumerate(unseen):
                start = last.start + (number - last.number) * self._period
                self._lose("missed" if whole and place >= spoilt else "cut", number, start, 1)
            return
        if last is None:
            last = FoundPacket(-1, (self._opening() if self._window else 0) - self._period)
        room = self._fitting(last, min([length, *self._gaps(last.start, length)]))
        whole_slots = self._fitting(last, length)
        if self._limit is not None and whole:
            owed = self._limit - self.sent
        elif self._window:
            owed = self._fitting(last, length - 2 * self._link.symbol_samples)
        elif self._cycle is not None:
            owed = self._cycle - 1 - last.number
            if self._wrapped:
                owed = min(owed, (length - self._link.symbol_samples - last.start) // self._period)
        else:
            owed, whole_slots = int(last_cut), 0
        # Each gap spoils one slot. The others that fit were there to be found.
        spoilt = len(self._gaps(last.start + self._period, length))
        missed = min(owed, whole_slots, max(room, whole_slots - spoilt))
        self._lose_after(last, missed, owed - missed)
        later, self._rows = self._rows, defaultdict(list)
        self._lose("cut", 0, -self._unrecorded * self._period, self._unrecorded)
        for name, column in later.items():
            self._rows[name] += column
        self._unrecorded = 0

    def _lost_samples_between(self, before: FoundPacket, after: FoundPacket) -> bool:
        """Whether `after` came sooner than its number allows."""
        due = (after.number - before.number) * self._period
        return after.start - before.start < due * (1 - _MAX_CLOCK_OFFSET) - self._link.cp

    def take_rows(self) -> PacketRows:
        """The rows entered since the last call, unless earlier ones may yet be added."""
        if self._unrecorded or not self._rows:
            return PacketRows()
        rows, self._rows = self._rows, defaultdict(list)
        rows["index"] = rows["number"]
        return PacketRows(**{name: rows[name] for name in PacketRows.model_fields})

    def _add_rows(self, status: PacketStatus, columns: list[list[Any]]) -> None:
        for name, column in zip(FoundPacket._fields, columns, strict=True):
            self._rows[name] += column
        self._rows["status"] += [status] * len(columns[0])

    def _false_header(self, packet: FoundPacket) -> bool:
        """Noise passes the header's check once in 4096 times, and gives a wild number.

        Garbled bits alone do not show it, since a wrong seed garbles every packet.
        """
        if not packet.garbled:
            return False
        if self._cycle is not None and packet.number >= self._cycle:
            return True
        if self._last is None or any(
            before is not None and self._slots(before, packet) == packet.number - before.number
            for before in (self._last, self._doubted)
        ):
            return False
        self._doubted = packet
        return packet.number > self.highest + 1

    def _slots(self, before: FoundPacket, after: FoundPacket) -> int | None:
        """How many packet periods lie between two starts, if it is a whole number."""
        gaps = self.gap_records(before.start, after.start)
        if any(gap.lost is None for gap in gaps):
            return None
        span = after.start - before.start + sum(gap.lost or 0 for gap in gaps)
        slots = round(span / self._period)
        slack = self._link.cp + _MAX_CLOCK_OFFSET * span
        return slots if abs(span - slots * self._period) <= slack else None

    def _steps(self, before: FoundPacket, after: FoundPacket) -> int:
        """How many packets were sent from one that was found to the next."""
        steps, slots = after.number - before.number, self._slots(before, after)
        if self._window and slots:
            if slots > steps:
                self._cycle = min(self._cycle or slots - steps, slots - steps)
            return max(slots, steps)
        cycle = self._cycle or self.highest + 1
        if steps <= 0:
            if self._cycle is None and slots and slots - steps >= cycle:
                return slots
            steps += max(cycle, before.number + 1)
        if self._cycle and slots and slots > steps and (slots - steps) % cycle == 0:
            return slots
        return steps

    def _is_next(self, steps: Any, span: Any) -> Any:
        """Whether a packet `steps` numbers and `span` samples after another leaves none between."""
        return (steps == 1) & (span < 2 * self._period - self._link.cp)

    def _between(self, before: FoundPacket, after: FoundPacket) -> None:
        if self._is_next(after.number - before.number, after.start - before.start):
            return
        lost = self._steps(before, after) - 1
        gaps = self._gaps(before.start, after.start)
        early = min(lost, self._fitting(before, min([after.start, *gaps])))
        if not gaps and self._lost_samples_between(before, after):
            early = 0
        late = min(lost - early, (after.start - gaps[-1]) // self._period) if gaps else 0
        self._lose_after(before, early, lost - early - late)
        self._lose_before(after, late)

    def _lead_in(self, first: FoundPacket) -> None:
        opening = self._opening() if self._window else 0
        clear = max([opening, *self._gaps(opening, first.start)])
        # A packet's `start` is a little before its first path, so it may be below 0.
        slack = 0 if self._window else self._link.cp
        room = max(first.start + slack - clear, 0) // self._period
        if self._window:
            owed = max(first.start - opening, 0) // self._period
        else:
            owed = min(first.number, max(-(-(first.start - slack) // self._period), 0))
            self._unrecorded = first.number - owed if self._cycle else 0
        missed = min(owed, room)
        self._lose("cut", first.number - owed, first.start - owed * self._period, owed - missed)
        self._lose_before(first, missed)

    def _opening(self) -> int:
        """The first sample of a window at which a packet is surely whole."""
        slot = next((gap.sample for gap in self.metadata.gaps if is_planned(gap)), 0)
        return slot + 2 * self._link.symbol_samples

    def gap_records(self, after: int, until: int) -> tuple[Gap, ...]:
        """The gaps that lie after one sample and up to another."""
        gaps = self.metadata.gaps
        low, high = (
            bisect.bisect_right(gaps, at, key=lambda gap: gap.sample) for at in (after, until)
        )
        return gaps[low:high]

    def _gaps(self, after: int, until: int) -> list[int]:
        return [gap.sample for gap in self.gap_records(after, until) if not is_planned(gap)]

    def _fitting(self, before: FoundPacket, end: int) -> int:
        """How many whole packets fit after `before` and ahead of sample `end`."""
        return max((end + self._link.cp - before.start) // self._period - 1, 0)

    def _room(self, count: int) -> int:
        return count if self._limit is None else min(count, self._limit - self.sent)

    def _lose_after(self, before: FoundPacket, missed: int, cut: int) -> None:
        number, start = before.number + 1, before.start + self._period
        self._lose("missed", number, start, missed)
        self._lose("cut", number + missed, start + missed * self._period, cut)

    def _lose_before(self, after: FoundPacket, missed: int) -> None:
        self._lose("missed", after.number - missed, after.start - missed * self._period, missed)

    def _lose(self, status: PacketStatus, number: int, start: int, count: int) -> None:
        count = self._room(count)
        if count <= 0:
            return
        self.counts[status] += count
        self.sent += count
        steps = range(min(count, MAX_ROWS_A_RUN))
        labels = [(number + n) % self._cycle if self._cycle else max(number + n, 0) for n in steps]
        starts = [max(start + n * self._period, 0) for n in steps]
        unknown = ([value] * len(steps) for value in FoundPacket._field_defaults.values())
        self._add_rows(status, [labels, starts, *unknown])
