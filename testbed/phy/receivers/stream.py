"""Receiving a whole capture, at once or as it arrives."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from testbed.errors import InputError
from testbed.phy.arrays import BoolArray, ComplexArray, IntArray
from testbed.phy.receivers import registry
from testbed.phy.receivers._direct import estimate_one_hop
from testbed.phy.receivers._flywheel import BurstFlywheel, PacketFlywheel
from testbed.phy.receivers.cleaning import Tone, ToneCanceller
from testbed.phy.receivers.front_end import FrontEnd, Preambles, as_samples, block_samples, reach
from testbed.phy.receivers.joint import forms
from testbed.phy.receivers.joint.packet_checks import is_broken, pilots_go_on
from testbed.phy.receivers.per_packet import PerPacket
from testbed.phy.receivers.reception import Fit, Hops, PacketSamples, Reception, Search
from testbed.phy.receivers.registry import AnyReceiver
from testbed.phy.tables import join, take
from testbed.phy.threads import one_blas_thread
from testbed.phy.waveform.link import Link
from testbed.phy.waveform.packet import transmit

# Packets that come before any burst wait for the first one. This bounds the memory that takes.
_MOST_WAITING = 4096
_NOTHING = np.zeros(0, np.complex64)
_Estimator = Callable[[BoolArray], tuple[Hops, Fit | None]]


class Stream:
    """A receiver that is given samples in chunks of any size, with the same results as `receive`.

    Each call returns what has become complete. Positions, `hops.packet` and `hops.burst` count from
    the stream's start. A packet pairs with the last relay burst before its data, or else with the
    stream's first burst, in which case its row of `hops` may come in a later call.

    A weak packet may wait for later ones to vouch for its number, for up to 24 packets.

    `on_packet` is shown each packet's windows, exactly as a receiver's function gets them.

    Tones are taken out before the receiver, which holds back up to 18,432 more samples. With
    `cancel_tones` false, the receiver gets the samples as they are.

    With `direct` there is no relay. Each packet's row of `hops` then has the one hop as h.

    >>> import numpy as np
    >>> from testbed import phy
    >>> sent = phy.transmit(phy.Link(), packets=3)
    >>> stream = phy.Stream(phy.Link())
    >>> parts = [stream.push(chunk) for chunk in np.array_split(sent.source + sent.relay, 5)]
    >>> [int(number) for part in [*parts, stream.finish()] for number in part.index]
    [0, 1, 2]
    """

    def __init__(
        self,
        link: Link,
        receiver: AnyReceiver = "joint",
        *,
        on_packet: Callable[[PacketSamples], None] | None = None,
        cancel_tones: bool = True,
        direct: bool = False,
    ) -> None:
        if not isinstance(link, Link):
            raise InputError(f"link is a {type(link).__name__}, but must be a phy.Link")
        entry = registry.find(receiver)
        self._link, self._front_end = link, entry.load_front_end()
        self._direct = direct
        self._per_packet = (
            PerPacket(entry, link, on_packet) if entry.function or on_packet else None
        )
        self._canceller = ToneCanceller(link) if cancel_tones else None
        self._samples = as_samples(_NOTHING)
        self._origin = 0  # the position of _samples[0]
        self._searched = 0  # how far into _samples preambles have been looked for
        # `_pending` holds the packets that are not yet complete.
        self._pending, self._bursts = _empty_tables(link, self._front_end)
        self._restart_flywheels()
        self._waiting = self._bursts  # packets with no burst yet, numbered from _early_count
        self._packet_count = self._early_count = self._bursts_dropped = 0
        self._left_out: tuple[IntArray, _Estimator] | None = None

    def push(self, samples: ArrayLike, *, hops: bool = True) -> Reception:
        """Take the next samples.

        With `hops` false, the packets that they complete may have no row in `Reception.hops`.
        `joint` detects without those estimates, so that saves it a fifth of its work.
        """
        return self._advance(samples, final=False, with_hops=hops)

    def hops_left_out(self, packets: ArrayLike) -> Hops | None:
        """The rows that the last call left out, if any, for these values of `Hops.packet`."""
        if self._left_out is None:
            return None
        places, estimate = self._left_out
        wanted = (places[:, None] == np.ravel(packets)).any(axis=1) & (places >= 0)
        return estimate(wanted)[0] if wanted.any() else None

    def gap(self, lost: int = 0) -> Reception:
        """Say that the next samples do not continue these, and that `lost` lie between."""
        reception = self.finish()
        self._origin += lost
        self._restart_flywheels()
        return reception

    def finish(self, samples: ArrayLike = _NOTHING, *, hops: bool = True) -> Reception:
        """Take the last samples, if any, and return all that is left. `hops` is as for `push`."""
        return self._advance(samples, final=True, with_hops=hops)

    @one_blas_thread
    def _advance(self, chunk: ArrayLike, final: bool, with_hops: bool) -> Reception:
        link = self._link
        samples, tones = self._extended(as_samples(chunk), final)
        behind, ahead = reach(link)
        frontier = len(samples) if final else max(len(samples) - ahead, self._searched)
        preambles, new_bursts, new_packets = self._search(samples, frontier, final)
        bursts = self._take_bursts(samples, new_bursts)
        next_burst = self._burst_flywheel.needed(self._origin + frontier) - self._origin

        found = join([self._pending, new_packets])
        # A window may overrun a little, since it can lie a few samples later than the first path.
        end = found.start + (link.packet_samples - link.gap)
        whole = end <= (len(samples) + link.cp // 4 if final else frontier)
        whole &= final | (found.start + link.data_start <= next_burst)
        ready, rest = take(found, whole), take(found, ~whole)
        faint = self._packet_flywheel.faint
        search = Search(
            candidates=len(preambles.start) + faint,
            marks=int(preambles.is_source.sum()) + faint,
            bad_headers=int(np.sum(preambles.is_source & (preambles.index < 0))),
            cut=tuple(rest.index.tolist()) if final else (),
        )
        reception = self._detect(samples, ready, bursts, search, with_hops)

        block = block_samples(link)
        undecided = min(next_burst, self._packet_flywheel.needed() - self._origin)
        needed = int(np.min(rest.start, initial=undecided)) - behind
        done = len(samples) if final else max(needed // block * block, 0)
        self._samples, self._origin = as_samples(samples[done:].copy()), self._origin + done
        self._searched = frontier - done
        self._pending = take(found, slice(0)) if final else replace(rest, start=rest.start - done)
        old = max(int(np.searchsorted(self._bursts.start, self._origin)) - 1, 0)
        self._bursts = take(self._bursts, np.arange(old, len(self._bursts.start)))
        self._bursts_dropped += old
        if final:
            self._restart_flywheels()
        return replace(reception, tones=tuple(tones)) if tones else reception

    def _search(
        self, samples: ComplexArray, frontier: int, final: bool
    ) -> tuple[Preambles, Preambles, Preambles]:
        """The candidates up to `frontier`, and the bursts and packets that are now certain."""
        preambles = self._front_end.find_preambles(samples, self._link, self._searched, frontier)
        bursts, packets = (
            self._follow(flywheel, samples, take(preambles, rows), frontier, final)
            for flywheel, rows in (
                (self._burst_flywheel, preambles.is_burst),
                (self._packet_flywheel, preambles.index >= 0),
            )
        )
        return preambles, bursts, packets

    def _restart_flywheels(self) -> None:
        """Nothing before a gap says where to look after it."""
        self._burst_flywheel = BurstFlywheel(self._link, self._front_end)
        self._packet_flywheel = PacketFlywheel(self._link, self._front_end, self._origin)

    def _follow(
        self,
        flywheel: BurstFlywheel | PacketFlywheel,
        samples: ComplexArray,
        found: Preambles,
        frontier: int,
        final: bool,
    ) -> Preambles:
        origin = self._origin
        found = replace(found, start=found.start + origin)
        found = flywheel.advance(samples, origin, found, frontier + origin, final)
        return replace(found, start=found.start - origin)

    def _extended(self, chunk: ComplexArray, final: bool) -> tuple[ComplexArray, list[Tone]]:
        """The samples in hand and those that `chunk` adds, and the tones taken out of those."""
        pieces, position = [chunk], self._origin + len(self._samples)
        tones: list[Tone] = []
        if self._canceller is not None:
            pieces, tones = self._canceller.clean(chunk, position, final)
        if len(self._samples) or len(pieces) != 1:
            pieces = [np.concatenate([self._samples, *pieces])]
        return as_samples(pieces[0]), tones

    def _take_bursts(self, samples: ComplexArray, preambles: Preambles) -> Fit:
        whole = preambles.start + self._link.burst_samples <= len(samples) + self._link.cp // 4
        new = take(preambles, whole)
        bursts = self._front_end.fit_bursts(samples, self._link, new.start, new.cfo)
        bursts = replace(bursts, start=bursts.start + self._origin)
        self._bursts = join([self._bursts, bursts])
        return bursts

    def _detect(
        self,
        samples: ComplexArray,
        ready: Preambles,
        bursts: Fit,
        search: Search,
        with_hops: bool,
    ) -> Reception:
        link = self._link
        heard = np.searchsorted(self._bursts.start, self._origin + ready.start + link.data_start)
        relay_cfo = np.append(np.nan, self._bursts.cfo)[heard]
        tracked = self._front_end.track_data(
            samples, link, ready.start, ready.cfo, ready.index, relay_cfo
        )
        broken = is_broken(tracked, link)
        for row in np.flatnonzero(broken):
            broken[row] = not pilots_go_on(samples, link, tracked.fit.start[row], ready.cfo[row])
        keep = ~broken if broken.any() else slice(None)
        local = take(tracked.fit, keep)
        packets = replace(local, start=local.start + self._origin)
        numbers = self._packet_count + np.arange(len(packets.start))
        self._packet_count += len(numbers)

        before = np.searchsorted(self._bursts.start, packets.start + link.data_start) - 1
        heard_bursts, dropped = self._bursts, self._bursts_dropped

        def estimate(paired: BoolArray) -> tuple[Hops, Fit | None]:
            own = packets if paired.all() else take(packets, paired)
            if self._direct:
                return estimate_one_hop(self._front_end, link, own, numbers[paired]), None
            partners = take(heard_bursts, _as_slice_if_consecutive(before[paired]))
            places = numbers[paired], dropped + before[paired]
            return self._front_end.estimate_hops(link, own, partners, *places), partners

        has_burst = self._direct | (before >= 0)
        with_hops = with_hops or self._per_packet is not None
        paired = has_burst & with_hops
        hops, partners = estimate(paired)
        self._left_out = None if with_hops else (np.where(has_burst, numbers, -1), estimate)
        symbols = tracked.symbols[keep].reshape(
            len(numbers), link.data_symbols, len(link.data_carriers)
        )
        reception = Reception(
            index=ready.index[keep],
            bits=tracked.bits[keep],
            llr=tracked.llr[keep],
            symbols=symbols,
            packets=packets,
            bursts=bursts,
            hops=hops,
            search=replace(search, broken=tuple(ready.index[broken].tolist())),
        )
        if self._per_packet is not None:
            pairs = np.where(paired, np.cumsum(paired) - 1, -1)
            reception = self._per_packet.detect(
                reception, samples, local.start, ready.cfo[keep], pairs, partners
            )
        if self._direct:
            return reception
        return self._pair_early(reception, take(packets, (before < 0) & (numbers < _MOST_WAITING)))

    def _pair_early(self, reception: Reception, packets: Fit) -> Reception:
        """Hold packets that precede every burst, and pair them with the first when it has come."""
        if len(packets.start):
            self._waiting = join([self._waiting, packets])
        waiting = self._waiting
        if not len(waiting.start) or not len(self._bursts.start):
            return reception
        self._waiting = take(waiting, slice(0))
        first: IntArray = np.zeros(len(waiting.start), np.int64)
        partners = take(self._bursts, first)
        hops = measured = self._front_end.estimate_hops(
            self._link, waiting, partners, self._early_count + np.arange(len(first)), first
        )
        self._early_count += len(first)
        if self._per_packet is not None:
            hops = self._per_packet.estimate_early(waiting, partners, measured)
        if (shared := reception.front_end) is not None:
            shared = replace(shared, hops=join([take(measured, slice(len(hops.h))), shared.hops]))
        return replace(reception, hops=join([hops, reception.hops]), front_end=shared)


@lru_cache(maxsize=16)
def _empty_tables(link: Link, front_end: FrontEnd) -> tuple[Preambles, Fit]:
    """No packets and no bursts. Making them anew would be a tenth of a short capture's work."""
    samples = as_samples(_NOTHING)
    none = front_end.find_preambles(samples, link, 0, 0)
    return none, front_end.fit_bursts(samples, link, none.start, none.cfo)


def _as_slice_if_consecutive(rows: IntArray) -> IntArray | slice:
    """Each packet usually has a burst of its own, and a slice copies nothing."""
    consecutive = len(rows) and np.all(np.diff(rows) == 1)
    return slice(rows[0], rows[-1] + 1) if consecutive else rows


def receive(
    samples: ArrayLike,
    link: Link,
    receiver: AnyReceiver = "joint",
    *,
    cancel_tones: bool = True,
    direct: bool = False,
) -> Reception:
    """Find every packet in `samples`, estimate both hops and detect the data.

    `receiver` is a name, `FILE.py:FUNCTION` or a function of (`PacketSamples`, `Link`) that returns
    a `PacketEstimate`. It is told nothing else: no timing, level, noise variance or payload.
    Tones are taken out of the samples first, unless `cancel_tones` is false. With `direct` there is
    no relay, and `hops.h` is the one hop.

    >>> from testbed import phy
    >>> link = phy.Link()
    >>> sent = phy.transmit(link, packets=3)
    >>> found = phy.receive(sent.source + sent.relay, link)
    >>> found.index.tolist(), int((found.bits != sent.bits).sum())
    ([0, 1, 2], 0)
    """
    return Stream(link, receiver, cancel_tones=cancel_tones, direct=direct).finish(samples)


def is_compiled(receiver: AnyReceiver = "joint") -> bool:
    """False if the first reception with `receiver` will wait for a one-off compile.

    >>> from testbed import phy
    >>> if not phy.is_compiled():
    ...     phy.warm_up()  # now, rather than in the first capture
    """
    if (name := _compiled_with(receiver)) == "paper":
        from testbed.phy.receivers.paper import _compile

        return forms.is_compiled() and _compile.is_compiled()
    return name == "joint-numpy" or forms.is_compiled()


def warm_up(receiver: AnyReceiver = "joint") -> None:
    """Compile what `receiver` needs, or load it from the disk cache, now.

    For your own receiver that is the front end. Its function is not called.

    >>> from testbed import phy
    >>> phy.warm_up()
    >>> phy.is_compiled()
    True
    """
    link = Link()
    sent = transmit(link, packets=1)
    # An empty slot after the packet is examined closely, by a kernel that nothing else calls.
    samples = np.pad(sent.source + sent.relay, (0, 2 * link.packet_samples))
    receive(samples, link, _compiled_with(receiver))


def _compiled_with(receiver: AnyReceiver) -> str:
    """The built-in receiver that runs all the compiled code that this one does."""
    name = registry.find(receiver, truth=True).name
    if name in ("paper", "conventional", "ignore"):
        return "paper"
    return name if name == "joint-numpy" else "joint"
