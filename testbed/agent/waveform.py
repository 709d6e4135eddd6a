"""Waveforms at the level that a radio is given them."""

import numpy as np

from testbed import phy
from testbed.phy.channel.oscillator import Oscillator
from testbed.protocol.agent_plan import CapturePlan
from testbed.radios import Samples

RMS = 0.2
"""14 dB of back-off. I and Q each reach full scale at seven standard deviations."""
_PHASE_STREAM = 0x5048415345  # keeps it apart from the payload, which has the same seed


def scale(link: phy.Link) -> float:
    """The factor that brings a link's symbols to `RMS`."""
    return float(RMS * np.sqrt(link.carriers / len(link.used_carriers)))


def added_phase_noise(plan: CapturePlan) -> Oscillator | None:
    """The oscillator whose φ[n] turns sample n of the source's waveform."""
    if not plan.added_phase_noise:
        return None
    return Oscillator(seed=plan.seed ^ _PHASE_STREAM, variance=plan.added_phase_noise)


def packets(plan: CapturePlan, first: int, count: int) -> Samples:
    """The source's packets numbered from `first`, with any added phase noise."""
    samples = phy.transmit(plan.link, count, plan.seed, first=first).source * scale(plan.link)
    if (oscillator := added_phase_noise(plan)) is not None:
        turns = oscillator.phase(first * plan.link.packet_samples, len(samples)) / (2 * np.pi)
        # Wrapped first, so that single precision, which is far faster, loses nothing.
        phase = (turns - np.rint(turns)).astype(np.float32) * np.float32(2 * np.pi)
        samples *= np.stack([np.cos(phase), np.sin(phase)], axis=1).view(np.complex64)[:, 0]
    return samples.astype(np.complex64, copy=False)


def burst(link: phy.Link) -> Samples:
    """The relay's preamble and training."""
    return (phy.relay_burst(link) * scale(link)).astype(np.complex64)
