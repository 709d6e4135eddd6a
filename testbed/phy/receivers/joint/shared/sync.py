"""Synchronisation: what it finds, and its constants."""

from dataclasses import dataclass

from testbed.phy.arrays import BoolArray, IntArray, RealArray

FALSE_ALARM_EXPONENT = 14
"""Noise passes the repetition threshold in one window of e¹⁴; a preamble does from about -3 dB."""

LEAST_REPETITION = 0.04
"""The threshold's floor. In long windows, data and coloured noise would otherwise pass it."""

PACKET_EVIDENCE = (0.0, 0.25, 0.25)
BURST_EVIDENCE = (0.3, 0.45, 0.45)
"""The least repetition, concentration and coherence. Each is about SNR / (1 + SNR), the first
squared. A packet has its header's CRC to vouch for it as well, and a burst has only these."""

LEAST_CFO_RANGE = 12
"""The CFO is searched to ±N/4 subcarrier spacings, or to this many if that is more."""

PATH_THRESHOLD = 3.0
"""A delay holds a path as far as its power exceeds this many times the noise."""

PATH_SHRINKAGE = 1.5
"""A path of power p is scaled by p / (p + this × noise), which is about Wiener's rule."""

CENTRING = 0.05
"""The weight of the small cost that centres a channel which is shorter than the cyclic prefix."""

PHASE_MEMORY = 3.0
"""In the header, the phase of the symbol before counts as this many pilots."""


@dataclass(frozen=True)
class Identities:
    """What each candidate preamble turned out to be. Every first axis is [candidates]."""

    from_relay: BoolArray
    cfo: RealArray
    """In subcarrier spacings."""
    start: IntArray
    concentration: RealArray
    """The share of the training symbol's power that is a short channel: 0 for noise, at most 1."""
    coherence: RealArray
    """How well that channel explains the preamble too: 0 for noise, at most 1."""
    codewords: IntArray
    """The likeliest codeword of each block of the header, [candidates, blocks]."""
