"""Running a reference receiver on packets that `joint` has found and measured.

Every receiver gets the same timing, DC removal, taps and noise levels, so that they differ in
estimation and detection alone. The CFO they start from is the preamble's.
"""

from dataclasses import replace

import numpy as np

from testbed.phy.arrays import ComplexArray, IntArray, RealArray
from testbed.phy.receivers.estimation import estimate
from testbed.phy.receivers.joint.training import estimate_hops
from testbed.phy.receivers.paper import receive_packet
from testbed.phy.receivers.reception import Fit, Hops, PacketSamples, ReceiverName
from testbed.phy.tables import take
from testbed.phy.theory.matrices import ramp
from testbed.phy.theory.model import Estimate
from testbed.phy.waveform.link import PREAMBLE_SYMBOLS, Link


def _delay(samples: int, link: Link) -> ComplexArray:
    return np.asarray(np.exp(-1j * ramp(float(samples), link.carriers)))


def _adopt(hops: Hops, pair: int, result: Estimate, cfo: float) -> None:
    """Put a reference receiver's estimate in place of `joint`'s."""
    hops.h[pair, : len(result.h)], hops.g[pair, : len(result.g)] = result.h, result.g
    hops.phase[pair] = result.phase + ramp(cfo, len(result.phase))


def _as_one_hop(link: Link, packet: Fit) -> Hops:
    """Taps for a packet with no burst: all of them in h, after a g of 1."""
    taps = link.h_taps + link.g_taps - 1 if link.h_taps and link.g_taps else None
    wire = np.isin(np.arange(link.carriers), link.used_carriers)[None].astype(complex)
    burst = replace(
        packet, channel=wire, training=np.fft.ifft(link.relay_training[None], norm="ortho")
    )
    nowhere = np.zeros(1, np.int64)
    hops = estimate_hops(replace(link, h_taps=taps, g_taps=1), packet, burst, nowhere, nowhere)
    return replace(hops, relay_noise=np.zeros(1))


def reestimate(receiver: ReceiverName, link: Link, packets: Fit, bursts: Fit, hops: Hops) -> None:
    """Replace the estimates in `hops`, row for row with `packets` and `bursts`."""
    for pair in range(len(hops.packet)):
        s_source = link.source_training * _delay(hops.source_delay[pair], link)
        s_relay = link.relay_training * _delay(hops.relay_delay[pair], link)
        y_source, y_relay = packets.training[pair], bursts.training[pair]
        result = estimate(y_source, y_relay, s_source, s_relay, hops.model(pair), receiver)
        _adopt(hops, pair, result, packets.cfo[pair])


def detect(
    receiver: ReceiverName,
    samples: ComplexArray,
    link: Link,
    packets: Fit,
    cfo: RealArray,
    pairs: IntArray,
    bursts: Fit,
    hops: Hops,
) -> tuple[ComplexArray, RealArray]:
    """The symbols and log-likelihood ratios of `packets`, whose `start` counts in `samples`.

    `pairs` gives each packet's row in `bursts` and `hops`, or -1. Those rows of `hops` get this
    receiver's estimates.
    """
    count = len(packets.start)
    symbols = np.empty((count, link.data_symbols, len(link.data_carriers)), np.complex64)
    llr = np.empty((count, link.bits_per_packet), np.float32)
    offsets = link.symbol_starts[np.r_[PREAMBLE_SYMBOLS, -link.data_symbols : 0]] + link.cp
    times = offsets[:, None] + np.arange(link.carriers)
    for row, pair in enumerate(pairs):
        y = samples.take(packets.start[row] + times, mode="clip").astype(complex)
        y = y - packets.dc[row] - packets.image[row] * y.conj()
        y *= np.exp(-2j * np.pi * cfo[row] * (times - times[0, 0]) / link.carriers)
        taps = take(hops, [pair]) if pair >= 0 else _as_one_hop(link, take(packets, [row]))
        delay = _delay(taps.source_delay[0], link)
        packet = PacketSamples(
            y_source=y[0],
            y_relay=bursts.training[pair] if pair >= 0 else None,
            s_source=link.source_training * delay,
            s_relay=link.relay_training * _delay(taps.relay_delay[0], link),
            y_data=y[1:],
            data_offsets=offsets[1:] - offsets[0],
            delay=delay,
            model=taps.model(0),
        )
        result = receive_packet(receiver, packet, link)
        symbols[row] = result.symbols
        llr[row] = link.modulation.llr(result.symbols, result.variance).ravel()
        if pair >= 0:
            _adopt(hops, pair, result.estimate, cfo[row])
    return symbols, llr
