"""The examination of one place for a weak packet or burst: what it is given, and its constants."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from testbed.phy.arrays import ComplexArray, IntArray, RealArray
from testbed.phy.receivers.joint.shared.sync import CENTRING
from testbed.phy.waveform import header
from testbed.phy.waveform.link import BURST_SYMBOLS, Link

FAINT_EXPONENT, FAINT_EVIDENCE = 6, (0.0, 0.1, 0.1)
"""`FALSE_ALARM_EXPONENT` and `PACKET_EVIDENCE` of the search for a first, faint packet."""

WEAK_BURST_EVIDENCE = 22.0
"""The evidence on which a candidate is a burst, though it falls short of `BURST_EVIDENCE`."""

FOLDED_PACKETS = 8
"""That search adds up the repetition over this many packet periods."""

CFO_STEPS = np.arange(-8, 9) / 32
"""The corrections to the CFO that are tried, in subcarrier spacings."""

PATH_CHANCE, PATH_SNR = 1 / 8, 8.0
"""The prior: one delay in eight holds a path, whose power is then about eight times its noise."""

LEAST_CHANCE, MOST_CHANCE = 0.02, 0.9
"""What neighbouring packets show may move that chance this far, which leaves room for motion."""

LEAST_TRAINING = 0.4
"""The training symbol must show this share of the channel that all three symbols show. The
preamble repeats, so alone it would also match half a symbol away from its true place."""

LOUDER = 3.0
"""Symbols whose powers differ by more than this factor have met interference."""

PHASES, PHASE_CONCENTRATION = 32, 12.0
"""A header symbol's phase is one of 32, and lies within about 1/√12 rad of the phase before it."""

LIST_LENGTH = 6
"""The likeliest codewords of each block of the number that are tried against the CRC."""

INVALID_WORD = 20.0
"""Codewords that fail the CRC are taken to be e²⁰ times rarer than those that pass."""

NO_HEADER = 14.0
"""Something else in the header's place is taken to be e¹⁴ times likelier than any one number."""


class Layout(NamedTuple):
    """What a sender's opening symbols look like."""

    offsets: IntArray
    """Where each FFT window starts: preamble, training, and the source's header, [rows]."""
    known: ComplexArray
    """[rows, N], 0 where nothing is known."""
    used: IntArray
    delays: IntArray
    """Those that may hold a path. They span at most N/2, the preamble's period."""
    moves: IntArray
    """The corrections to the timing that are tried."""
    move_cost: RealArray
    """How far each delay then lies outside the cyclic prefix, [moves, delays]."""
    header_rows: IntArray
    """The row of each of the header's blocks. A burst has none."""
    header_bins: IntArray
    """[blocks, chips]."""


@lru_cache(maxsize=32)
def layout(link: Link, from_relay: bool) -> Layout:
    """The layout of the relay's burst, or of the source's packet."""
    cp, (row, bins) = link.cp, header.cells(link)
    known = link.relay_known if from_relay else link.known[: BURST_SYMBOLS + link.header_symbols]
    count = min(max(2 * cp, 16), link.carriers // 2)
    delays, moves = np.arange(count) + (cp + 1 - count) // 2, np.arange(-(cp // 2), cp // 2 + 1)
    after = delays - moves[:, None]
    blocks = slice(0 if from_relay else None)
    return Layout(
        offsets=link.symbol_starts[: len(known)] + cp,
        known=np.nan_to_num(known),
        used=link.used_carriers,
        delays=delays,
        moves=moves,
        move_cost=np.abs(after - np.clip(after, 0, cp)) + CENTRING * (after / cp - 0.5) ** 2,
        header_rows=BURST_SYMBOLS + row[blocks, 0],
        header_bins=np.ascontiguousarray(bins[blocks]),
    )
