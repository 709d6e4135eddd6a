"""Finding packets and relay bursts in a stream, at unknown times, levels and CFOs."""

import numpy as np

from testbed.errors import InputError
from testbed.phy.arrays import ComplexArray, RealArray
from testbed.phy.receivers.front_end import (
    Preambles,
    block_samples,
    held_packets,
    reach,
    span_blocks,
)
from testbed.phy.receivers.joint.forms import FAST, Form
from testbed.phy.receivers.joint.shared import examination
from testbed.phy.receivers.joint.shared import sync as const
from testbed.phy.receivers.joint.shared.sync import Identities
from testbed.phy.waveform import header
from testbed.phy.waveform.link import Link


def find_preambles(
    samples: ComplexArray, link: Link, low: int, high: int, form: Form = FAST
) -> Preambles:
    """The candidates whose rough position lies from `low` up to `high`."""
    windows, exponent = _repetition(samples, link, low, high, form), const.FALSE_ALARM_EXPONENT
    found, evidence = _identify_peaks(samples, link, windows, range(low, high), exponent, form)
    likely = np.all(evidence > const.PACKET_EVIDENCE, axis=1)
    is_source = ~found.from_relay & likely
    is_burst = found.from_relay & np.all(evidence > const.BURST_EVIDENCE, axis=1)
    for row in np.flatnonzero(found.from_relay & likely & ~is_burst):
        seen = form.examine(samples, link, int(found.start[row]), float(found.cfo[row]), True, None)
        is_burst[row] = seen.evidence > examination.WEAK_BURST_EVIDENCE and not seen.is_disturbed
        found.start[row], found.cfo[row] = seen.start, seen.cfo
    index, valid = header.decode(found.codewords)
    index = np.where(is_source & valid, index, -1)
    return Preambles(found.start, found.cfo, is_burst, is_source, index)


def find_faint(
    samples: ComplexArray, link: Link, low: int, high: int, form: Form = FAST
) -> Preambles:
    """Likewise, but any that could be the source's, however doubtful."""
    periods = link.packet_samples * np.arange(min(examination.FOLDED_PACKETS, held_packets(link)))
    first, metric, product = _repetition(samples, link, low - int(periods[-1]), high, form)
    shifts = (periods[1:] // block_samples(link)).tolist()
    windows, exponent = (first, *_fold(metric, product, shifts)), examination.FAINT_EXPONENT
    found, evidence = _identify_peaks(samples, link, windows, range(low, high), exponent, form)
    rows = ~found.from_relay & np.all(evidence > examination.FAINT_EVIDENCE, axis=1)
    yes = rows[rows]
    return Preambles(found.start[rows], found.cfo[rows], ~yes, yes, np.full(len(yes), -1))


def _repetition(
    samples: ComplexArray, link: Link, low: int, high: int, form: Form
) -> tuple[int, RealArray, ComplexArray]:
    """Where the first window starts, and each one's metric and product, from `low` to `high`."""
    block, (behind, ahead) = block_samples(link), reach(link)
    first = max(low - behind, 0) // block * block
    metric, product = form.repetition(samples[first : high + ahead], block, span_blocks(link))
    if np.isnan(metric.sum()):
        raise InputError("the samples hold NaN or infinite values")
    return first, metric, product


def _fold(
    metric: RealArray, product: ComplexArray, shifts: list[int]
) -> tuple[RealArray, ComplexArray]:
    """The same for each window added to those `shifts` before it, wherever that gives more.

    A sender's preambles share one CFO, so their correlations ρ add in phase: |Σ ρ|² / count.
    """
    own = product * np.sqrt(metric) / (np.abs(product) + np.finfo(float).tiny)
    total, count = own.copy(), np.ones(len(own))
    for shift in shifts:
        total[shift:] += own[:-shift]
        count[shift:] += 1
    folded = (total.real**2 + total.imag**2) / count
    return np.maximum(folded, metric), np.where(folded > metric, total, product)


def _identify_peaks(
    samples: ComplexArray,
    link: Link,
    windows: tuple[int, RealArray, ComplexArray],
    within: range,
    exponent: float,
    form: Form,
) -> tuple[Identities, RealArray]:
    """What each peak is, and its repetition, concentration and coherence, [candidates, 3]."""
    (first, metric, product), block, span = windows, block_samples(link), span_blocks(link)
    floor = const.LEAST_REPETITION * exponent / const.FALSE_ALARM_EXPONENT
    peaks = form.peaks(metric, max(exponent / (span * block), floor), span)
    peaks = peaks[(first + peaks * block >= within.start) & (first + peaks * block < within.stop)]
    found = form.identify(samples, link, first + peaks * block, np.angle(product[peaks]) / np.pi)
    return found, np.column_stack([metric[peaks], found.concentration, found.coherence])
