"""Running a receiver's function on the packets that a front end has found and measured.

Every function gets the same timing, DC removal, taps and noise levels, so that receivers differ in
estimation and detection alone. The CFO they start from is the preamble's.
"""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import replace

import numpy as np

from testbed.phy.arrays import ComplexArray, IntArray, RealArray
from testbed.phy.receivers._checked_call import CheckedCall
from testbed.phy.receivers.estimation import estimate
from testbed.phy.receivers.reception import Fit, Hops, PacketEstimate, PacketSamples, Reception
from testbed.phy.receivers.registry import Receiver
from testbed.phy.tables import take
from testbed.phy.theory.matrices import ramp
from testbed.phy.theory.model import Estimate
from testbed.phy.waveform.link import PREAMBLE_SYMBOLS, Link

# Of packets that wait for the stream's first relay burst.
_MOST_HELD_SAMPLES = 1 << 22


class PerPacket:
    """Cuts one stream's packets into windows, for a receiver's function and for `on_packet`."""

    def __init__(
        self, receiver: Receiver, link: Link, on_packet: Callable[[PacketSamples], None] | None
    ) -> None:
        self._receiver, self._link, self._on_packet = receiver, link, on_packet
        self._call = CheckedCall(receiver, link) if receiver.function else None
        rows = np.r_[PREAMBLE_SYMBOLS, -link.data_symbols : 0]
        self._offsets = link.symbol_starts[rows] + link.cp
        self._held: list[tuple[ComplexArray, float, int]] = []

    def detect(
        self,
        found: Reception,
        samples: ComplexArray,
        start: IntArray,
        cfo: RealArray,
        pairs: IntArray,
        bursts: Fit,
    ) -> Reception:
        """The front end's reception `found`, with the function's answers in place of its own.

        `start` counts in `samples`, and `cfo` is the preambles'. `pairs` gives each packet's row
        in `bursts` and in `found.hops`, or -1.
        """
        link, packets, hops = self._link, found.packets, _blank(found.hops)
        symbols = np.empty(found.symbols.shape, np.complex64)
        llr = np.empty(found.llr.shape, np.float32)
        times = self._offsets[:, None] + np.arange(link.carriers)
        for row, pair in enumerate(pairs):
            y = samples.take(start[row] + times, mode="clip").astype(complex)
            y = y - packets.dc[row] - packets.image[row] * y.conj()
            y *= np.exp(-2j * np.pi * cfo[row] * (times - times[0, 0]) / link.carriers)
            if pair >= 0:
                packet = self._packet(y, bursts.training[pair], take(found.hops, [pair]))
            else:
                packet = self._packet(y, None, self._as_one_hop(take(packets, [row])))
                if (len(self._held) + 1) * y.size <= _MOST_HELD_SAMPLES:
                    self._held.append((y, cfo[row], found.index[row]))
            if self._on_packet is not None:
                self._on_packet(deepcopy(packet))
            if self._call is not None:
                answer = self._call(packet, found.index[row])
                symbols[row], llr[row] = answer.symbols, _llr(answer, link)
                if pair >= 0:
                    _adopt(hops, pair, answer.estimate, cfo[row])
        if self._call is None:
            return found
        bits = (llr < 0).astype(np.uint8)
        return replace(found, symbols=symbols, llr=llr, bits=bits, hops=hops, front_end=found)

    def estimate_early(self, packets: Fit, bursts: Fit, measured: Hops) -> Hops:
        """This receiver's estimates in place of `measured`, for the packets before the first burst.

        A receiver with no estimator is called again, now with the burst, on as many as were held.
        """
        held, self._held = self._held, []
        if self._call is None:
            return measured
        hops = _blank(measured if self._receiver.estimator else take(measured, slice(len(held))))
        for pair in range(len(hops.packet)):
            taps, y_relay = take(measured, [pair]), bursts.training[pair]
            if self._receiver.estimator is None:
                y, cfo, number = held[pair]
                result = self._call(self._packet(y, y_relay, taps), number).estimate
            else:
                p, cfo = self._packet(packets.training[[pair]], y_relay, taps), packets.cfo[pair]
                result = estimate(
                    p.y_source, y_relay, p.s_source, p.s_relay, p.model, self._receiver.name
                )
            _adopt(hops, pair, result, cfo)
        return hops

    def _packet(self, y: ComplexArray, y_relay: ComplexArray | None, taps: Hops) -> PacketSamples:
        link = self._link
        delay = _delay(taps.source_delay[0], link)
        return PacketSamples(
            y_source=y[0],
            y_relay=y_relay,
            s_source=link.source_training * delay,
            s_relay=link.relay_training * _delay(taps.relay_delay[0], link),
            y_data=y[1:],
            data_offsets=self._offsets[1:] - self._offsets[0],
            delay=delay,
            model=taps.model(0),
        )

    def _as_one_hop(self, packet: Fit) -> Hops:
        """Taps for a packet with no burst: all of them in h, after a g of 1."""
        link = self._link
        taps = link.h_taps + link.g_taps - 1 if link.h_taps and link.g_taps else None
        wire = np.isin(np.arange(link.carriers), link.used_carriers)[None].astype(complex)
        burst = replace(
            packet, channel=wire, training=np.fft.ifft(link.relay_training[None], norm="ortho")
        )
        nowhere = np.zeros(1, np.int64)
        hops = self._receiver.load_front_end().estimate_hops(
            replace(link, h_taps=taps, g_taps=1), packet, burst, nowhere, nowhere
        )
        return replace(hops, relay_noise=np.zeros(1))


def _delay(samples: int, link: Link) -> ComplexArray:
    return np.asarray(np.exp(-1j * ramp(float(samples), link.carriers)))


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


def _llr(answer: PacketEstimate, link: Link) -> RealArray:
    """The answer's own, or else from its variance, or else from its symbols' scatter."""
    if answer.llr is not None:
        return answer.llr
    variance, modulation = answer.variance, link.modulation
    if variance is None:
        nearest = modulation.map(modulation.decide(answer.symbols))
        variance = max(float(np.mean(np.abs(answer.symbols - nearest) ** 2)), 1e-12)
    return modulation.llr(answer.symbols, variance).ravel()
