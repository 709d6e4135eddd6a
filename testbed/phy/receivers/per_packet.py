"""Running a receiver's function on the packets that a front end has found and measured.

Every function gets the same timing, DC removal, taps and noise levels, so that receivers differ in
estimation and detection alone. The CFO they start from is the preamble's.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache

import numpy as np

from testbed.phy.arrays import ComplexArray, IntArray, RealArray
from testbed.phy.receivers._checked_call import llr_of, own_copy
from testbed.phy.receivers._direct import estimate_one_hop
from testbed.phy.receivers._spread import NumberedPacket, Spread
from testbed.phy.receivers.estimation import estimate
from testbed.phy.receivers.reception import Fit, Hops, PacketSamples, Reception
from testbed.phy.receivers.registry import Receiver
from testbed.phy.tables import take
from testbed.phy.theory.matrices import ramp
from testbed.phy.theory.model import Estimate
from testbed.phy.waveform.link import PREAMBLE_SYMBOLS, Link

# Of packets that wait for the stream's first relay burst.
_MOST_HELD_SAMPLES = 1 << 22
_SAMPLES_AT_ONCE = 1 << 17


class PerPacket:
    """Cuts one stream's packets into windows, for a receiver's function and for `on_packet`."""

    def __init__(
        self, receiver: Receiver, link: Link, on_packet: Callable[[PacketSamples], None] | None
    ) -> None:
        self._receiver, self._link, self._on_packet = receiver, link, on_packet
        self._spread = Spread(receiver, link) if receiver.function else None
        rows = np.r_[PREAMBLE_SYMBOLS, -link.data_symbols : 0]
        self._times = link.symbol_starts[rows, None] + link.cp + np.arange(link.carriers)
        self._since_training = self._times - self._times[0, 0]
        self._held: list[tuple[ComplexArray, float, int]] = []

    def detect(
        self,
        found: Reception,
        samples: ComplexArray,
        start: IntArray,
        cfo: RealArray,
        pairs: IntArray,
        bursts: Fit | None,
    ) -> Reception:
        """The front end's reception `found`, with the function's answers in place of its own.

        `start` counts in `samples`, and `cfo` is the preambles'. `pairs` gives each packet's row
        in `bursts` and in `found.hops`, or -1. A direct link has no `bursts`.
        """
        link, packets, hops = self._link, found.packets, _blank(found.hops)
        symbols = np.empty(found.symbols.shape, np.complex64)
        llr = np.empty(found.llr.shape, np.float32)
        at_once = max(_SAMPLES_AT_ONCE // self._times.size, 16)
        for first in range(0, len(pairs), at_once):
            rows, jobs = slice(first, first + at_once), []
            windows = self._windows(
                samples, start[rows], packets.dc[rows], packets.image[rows], cfo[rows]
            )
            for row, y in enumerate(windows, first):
                if (pair := pairs[row]) >= 0:
                    y_relay = None if bursts is None else bursts.training[pair]
                    packet = self._packet(y, y_relay, found.hops, pair)
                else:
                    packet = self._packet(y, None, self._as_one_hop(take(packets, [row])), 0)
                    if (len(self._held) + 1) * y.size <= _MOST_HELD_SAMPLES:
                        self._held.append((y.copy(), cfo[row], found.index[row]))
                if self._on_packet is not None:
                    self._on_packet(own_copy(packet))
                jobs.append(NumberedPacket(packet, found.index[row]))
            if self._spread is not None:
                for row, answer in enumerate(self._spread.answers(jobs), first):
                    symbols[row], llr[row] = answer.symbols, llr_of(answer, link)
                    if pairs[row] >= 0:
                        _adopt(hops, pairs[row], answer.estimate, cfo[row])
        if self._spread is None:
            return found
        bits = (llr < 0).astype(np.uint8)
        return replace(found, symbols=symbols, llr=llr, bits=bits, hops=hops, front_end=found)

    def estimate_early(self, packets: Fit, bursts: Fit, measured: Hops) -> Hops:
        """This receiver's estimates in place of `measured`, for the packets before the first burst.

        A receiver with no estimator is called again, now with the burst, on as many as were held.
        """
        held, self._held = self._held, []
        if self._spread is None:
            return measured
        hops = _blank(measured if self._receiver.estimator else take(measured, slice(len(held))))
        for pair in range(len(hops.packet)):
            y_relay = bursts.training[pair]
            if self._receiver.estimator is None:
                y, cfo, number = held[pair]
                result = self._spread.call(
                    self._packet(y, y_relay, measured, pair), number
                ).estimate
            else:
                p = self._packet(packets.training[[pair]], y_relay, measured, pair)
                cfo = packets.cfo[pair]
                result = estimate(
                    p.y_source, y_relay, p.s_source, p.s_relay, p.model, self._receiver.name
                )
            _adopt(hops, pair, result, cfo)
        return hops

    def _windows(
        self,
        samples: ComplexArray,
        start: IntArray,
        dc: ComplexArray,
        image: ComplexArray,
        cfo: RealArray,
    ) -> ComplexArray:
        """The training and data symbols, less DC, the image and the CFO, [packets, rows, N]."""
        y: ComplexArray = samples.take(start[:, None, None] + self._times, mode="clip")
        y = y.astype(complex)
        mirror = y.conj()
        mirror *= image[:, None, None]
        mirror += dc[:, None, None]
        y -= mirror
        turn, since = -2j * np.pi * cfo[:, None, None] / self._link.carriers, self._since_training
        y *= np.exp(turn * since[:, :1])
        y *= np.exp(turn * since[0])
        return y

    def _packet(
        self, y: ComplexArray, y_relay: ComplexArray | None, taps: Hops, pair: int
    ) -> PacketSamples:
        link = self._link
        delay = _delay(int(taps.source_delay[pair]), link.carriers)
        return PacketSamples(
            y_source=y[0],
            y_relay=y_relay,
            s_source=link.source_training * delay,
            s_relay=link.relay_training * _delay(int(taps.relay_delay[pair]), link.carriers),
            y_data=y[1:],
            data_offsets=self._since_training[1:, 0],
            delay=delay,
            model=taps.model(pair),
        )

    def _as_one_hop(self, packet: Fit) -> Hops:
        """Taps for a packet with no burst: all of them in h, after a g of 1."""
        link = self._link
        taps = link.h_taps + link.g_taps - 1 if link.h_taps and link.g_taps else None
        front_end, number = self._receiver.load_front_end(), np.zeros(1, np.int64)
        return estimate_one_hop(front_end, replace(link, h_taps=taps), packet, number)


@lru_cache(maxsize=64)
def _delay(samples: int, carriers: int) -> ComplexArray:
    return np.asarray(np.exp(-1j * ramp(float(samples), carriers)))


def _blank(hops: Hops) -> Hops:
    """The same rows with no estimates, so that the front end's never pass for a function's."""
    return replace(
        hops, **{name: np.full_like(getattr(hops, name), np.nan) for name in ("h", "g", "phase")}
    )


def _adopt(hops: Hops, pair: int, result: Estimate | None, cfo: float) -> None:
    """Enter an estimate that was made with `cfo` removed."""
    if result is not None:
        hops.h[pair] = hops.g[pair] = 0
        hops.h[pair, : len(result.h)], hops.g[pair, : len(result.g)] = result.h, result.g
        hops.phase[pair] = result.phase + ramp(cfo, len(result.phase))
