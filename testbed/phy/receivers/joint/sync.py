"""Finding packets and relay bursts in a stream, at unknown times, levels and CFOs."""

from functools import lru_cache

import numpy as np

from testbed.errors import InputError
from testbed.phy._simd.buffers import new_arena
from testbed.phy.arrays import ComplexArray, IntArray, RealArray
from testbed.phy.receivers.front_end import Preambles, block_samples, span_blocks
from testbed.phy.receivers.joint.kernels.identify import COLUMNS, Signature, identify
from testbed.phy.receivers.joint.kernels.preamble import MOST_WINDOWS, peaks, repetition
from testbed.phy.threads import in_parallel
from testbed.phy.waveform import header
from testbed.phy.waveform.link import BURST_SYMBOLS, PREAMBLE_SYMBOLS, Link

_WINDOWS_A_THREAD = 8192
# Least (repetition, concentration, coherence). Each is about SNR / (1 + SNR), the first squared.
# A packet has its header's CRC to vouch for it as well; a burst has only these.
_PACKET_EVIDENCE = (0.0, 0.25, 0.25)
_BURST_EVIDENCE = (0.3, 0.45, 0.45)


@lru_cache(maxsize=16)
def _signature(link: Link) -> Signature:
    n, cp = link.carriers, link.cp
    known = np.stack([link.known[:BURST_SYMBOLS], link.relay_known])
    preambles = known[:, 0] * np.exp(2j * np.pi * np.arange(n) * (n // 2 + cp // 2) / n)
    trainings = known[:, PREAMBLE_SYMBOLS]

    def steps(symbols: ComplexArray, step: int) -> ComplexArray:
        products = np.roll(symbols, -step, axis=1) * symbols.conj()
        products /= np.linalg.norm(products, axis=1, keepdims=True)
        return np.fft.ifft(products, norm="ortho")

    pilots = np.nan_to_num(link.known[BURST_SYMBOLS : BURST_SYMBOLS + link.header_symbols])
    row, carrier = header.cells(link)
    spectra = (preambles, trainings, steps(preambles, 2), steps(trainings, 1), pilots)
    a, b, c, d, e = (np.ascontiguousarray(x, np.complex64) for x in spectra)
    return Signature(n, cp, a, b, c, d, e, row * n + carrier, header.SCRAMBLER.astype(np.complex64))


def _candidates(samples: ComplexArray, link: Link) -> tuple[IntArray, RealArray, RealArray]:
    """Where the samples repeat: the positions, the metric, and the CFO modulo two spacings."""
    block, span = block_samples(link), span_blocks(link)
    windows = max(len(samples) // block - span - 1, 0)
    metric, product = np.empty(windows), np.empty(windows, complex)

    def measure(first: int, last: int) -> None:
        arena = new_arena(2 * block + 3 * (MOST_WINDOWS + span + 1))
        part = slice(first, last)
        repetition(arena, samples[first * block :], block, span, metric[part], product[part])

    in_parallel(measure, windows, _WINDOWS_A_THREAD)
    if np.isnan(metric.sum()):
        raise InputError("the samples hold NaN or infinite values")
    # Noise passes this in one window of e¹⁴; a preamble passes it from about -3 dB.
    threshold, found = max(14 / (span * block), 0.04), np.empty(windows // span + 1, np.int64)
    found = found[: peaks(metric, threshold, span, found)]
    return found * block, metric[found], np.angle(product[found]) / np.pi


def find_preambles(samples: ComplexArray, link: Link, low: int, high: int) -> Preambles:
    """The candidates whose rough position lies from `low` up to `high`."""
    position, metric, fraction = _candidates(samples, link)
    inside = (position >= low) & (position < high)
    position, metric, fraction = (
        position[inside],
        metric[inside],
        fraction[inside, None].astype(np.float32),
    )
    verdicts = np.empty((len(position), COLUMNS), np.float32)

    def judge(first: int, last: int) -> None:
        part, arena = slice(first, last), new_arena(16 * link.carriers)
        identify(arena, samples, _signature(link), position[part], fraction[part], verdicts[part])

    in_parallel(judge, len(position), 96)
    relay, evidence = verdicts[:, 0] > 0, np.column_stack([metric, verdicts[:, 3:5]])
    is_source = ~relay & np.all(evidence > _PACKET_EVIDENCE, axis=1)
    index, valid = header.decode(verdicts[:, 5:].astype(np.int64))
    return Preambles(
        start=position + verdicts[:, 2].astype(np.int64),
        cfo=verdicts[:, 1].astype(float),
        is_burst=relay & np.all(evidence > _BURST_EVIDENCE, axis=1),
        is_source=is_source,
        index=np.where(is_source & valid, index, -1),
    )
