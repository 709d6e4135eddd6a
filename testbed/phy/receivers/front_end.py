"""What finds packets in a stream and measures them, for any receiver. It loads no compiler."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from testbed.errors import InputError
from testbed.phy.arrays import BitArray, BoolArray, ComplexArray, IntArray, RealArray, as_array
from testbed.phy.receivers.reception import Fit, Hops
from testbed.phy.waveform.link import PREAMBLE_SYMBOLS, Link

MOST_EMPTY_SLOTS = 6
"""After this many packet periods with nothing in them, a sender is taken to have stopped."""


@dataclass(frozen=True)
class Preambles:
    """Candidate preambles, each array [candidates]."""

    start: IntArray
    cfo: RealArray
    is_burst: BoolArray
    is_source: BoolArray
    """The preamble and training are the source's."""
    index: IntArray
    """The packet's sequence number, or -1 where the header does not check."""


@dataclass(frozen=True)
class Examination:
    """What a close look shows at one place where a packet or burst may be."""

    evidence: float
    """The log-likelihood ratio of the sender's preamble and training against noise."""
    is_disturbed: bool
    """Some of the symbols are far louder than others."""
    start: int
    cfo: float
    index: int
    """The likeliest sequence number, or -1 for a burst."""
    certainty: float
    """The log of its odds against the next likeliest."""
    scores: RealArray
    """Each codeword's log-likelihood ratio against noise, in each header block, [blocks, 64]."""
    paths: RealArray
    """The chance of a path at each delay from the `start` that was given, modulo N, [N]."""


@dataclass(frozen=True)
class Tracked:
    """The tracker's output for the cells that were asked for. Every first axis is [packets]."""

    fit: Fit
    symbols: ComplexArray
    llr: RealArray
    bits: BitArray
    row_fit: RealArray
    """The known cells' mean squared error and mean power in each row, [packets, 2, rows]. Both
    are 0 for a data symbol that a loud noise burst has hit."""
    spill: RealArray
    """The residual's power in a window's first sample less that in its last, over its mean."""


@dataclass(frozen=True)
class FrontEnd:
    """The stages that `Stream` and scoring call. Each must also take no packets at all."""

    find_preambles: Callable[[ComplexArray, Link, int, int], Preambles]
    """(samples, link, low, high): the candidates whose rough position lies from low up to high."""
    find_faint: Callable[[ComplexArray, Link, int, int], Preambles]
    """Likewise, but any that could be the source's. It may read `held_packets` periods back."""
    examine: Callable[[ComplexArray, Link, int, float, bool, RealArray | None], Examination]
    """(samples, link, start, cfo, from_relay, paths): test for one packet or burst about there."""
    match_pilots: Callable[[ComplexArray, Link, int, float], float]
    """(samples, link, start, cfo): a packet's evidence from its data symbols' pilots alone."""
    track_data: Callable[[ComplexArray, Link, IntArray, RealArray, IntArray, RealArray], Tracked]
    """(samples, link, start, cfo, index, relay_cfo): measure these packets, and detect their data.
    `relay_cfo` is that of the last relay burst before each one's data, or NaN."""
    fit_bursts: Callable[[ComplexArray, Link, IntArray, RealArray], Fit]
    """(samples, link, start, cfo): measure these relay bursts."""
    estimate_hops: Callable[[Link, Fit, Fit, IntArray, IntArray], Hops]
    """(link, packets, bursts, packet, burst): choose each pair's taps, and estimate both hops."""
    refit_bursts: Callable[[ComplexArray, Link, IntArray, RealArray], Fit]
    """As `fit_bursts`, but until they settle fully. For scoring only."""
    fit_known: Callable[[ComplexArray, Link, IntArray, RealArray, ComplexArray, RealArray], Fit]
    """(samples, link, start, cfo, grid, relay_cfo): measure packets of known payload. Likewise."""


def as_samples(samples: ArrayLike) -> ComplexArray:
    """`samples` as the one array type that the kernels are compiled for."""
    array = as_array("samples", samples)
    if array.ndim != 1:
        raise InputError(f"samples have shape {array.shape}, but must be one stream")
    if array.size and not np.iscomplexobj(array):
        raise InputError(f"samples are {array.dtype}, but must be complex: I + jQ")
    with np.errstate(over="ignore"):
        view = np.require(array, np.complex64, ["C", "A"]).view()
    view.flags.writeable = False
    return view


def block_samples(link: Link) -> int:
    """The step of the search. Chunks give the same preambles if they are cut on multiples of it."""
    return link.carriers // 4


def span_blocks(link: Link) -> int:
    """How many of those steps one window of the search covers."""
    return PREAMBLE_SYMBOLS * link.symbol_samples // block_samples(link) - 2


def held_packets(link: Link) -> int:
    """How far back weak packets are sought, and how many may wait for their numbers."""
    return max(2, min((1 << 20) // link.packet_samples, 24))


def held_samples(link: Link) -> int:
    """At most how far behind the samples searched a packet can begin that is yet to be reported."""
    return (held_packets(link) + MOST_EMPTY_SLOTS + 3) * link.packet_samples


def reach(link: Link) -> tuple[int, int]:
    """How many samples before and after a position the search for a preamble there reads."""
    block = block_samples(link)
    return span_blocks(link) * block, max(
        link.silence_start + link.carriers, (2 * span_blocks(link) + 3) * block
    )
