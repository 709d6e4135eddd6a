"""Finding packets and relay bursts in a stream, at unknown times, levels and CFOs."""

import numpy as np

from testbed.errors import InputError
from testbed.phy.arrays import ComplexArray
from testbed.phy.receivers.front_end import Preambles, block_samples, span_blocks
from testbed.phy.receivers.joint.forms import FAST, Form
from testbed.phy.receivers.joint.shared import sync as const
from testbed.phy.waveform import header
from testbed.phy.waveform.link import Link


def find_preambles(
    samples: ComplexArray, link: Link, low: int, high: int, form: Form = FAST
) -> Preambles:
    """The candidates whose rough position lies from `low` up to `high`."""
    block, span = block_samples(link), span_blocks(link)
    metric, product = form.repetition(samples, block, span)
    if np.isnan(metric.sum()):
        raise InputError("the samples hold NaN or infinite values")
    threshold = max(const.FALSE_ALARM_EXPONENT / (span * block), const.LEAST_REPETITION)
    windows = form.peaks(metric, threshold, span)
    windows = windows[(windows * block >= low) & (windows * block < high)]
    found = form.identify(samples, link, windows * block, np.angle(product[windows]) / np.pi)

    evidence = np.column_stack([metric[windows], found.concentration, found.coherence])
    is_source = ~found.from_relay & np.all(evidence > const.PACKET_EVIDENCE, axis=1)
    index, valid = header.decode(found.codewords)
    return Preambles(
        start=found.start,
        cfo=found.cfo,
        is_burst=found.from_relay & np.all(evidence > const.BURST_EVIDENCE, axis=1),
        is_source=is_source,
        index=np.where(is_source & valid, index, -1),
    )
