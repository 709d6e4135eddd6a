"""Telling by its pilots alone whether a packet is there, and whether it is whole.

Only overwhelming evidence counts: dropping packets that are merely noisy would flatter the BER.
"""

import numpy as np

from testbed.phy.arrays import BoolArray, ComplexArray, IntArray
from testbed.phy.receivers.front_end import Tracked
from testbed.phy.waveform.link import PREAMBLE_SYMBOLS, Link

_FEWEST_PILOTS = 4  # fewer could agree by chance
_COHERENT = 0.8


def is_broken(tracked: Tracked, link: Link) -> BoolArray:
    """Whether the pilots are clear up to some data symbol and lost from there to the end.

    Other samples in a packet's place leave an error of about twice the pilots' power. Far more at
    its very end is a burst of noise, under which the packet goes on.
    """
    data = tracked.row_fit[:, :, -link.data_symbols :]
    broken = np.asarray(np.any(data[:, 0] > 0.5 * data[:, 1], axis=1))  # the rest cannot be
    if not broken.any():
        return broken
    error, strength = tracked.row_fit[broken, 0], tracked.row_fit[broken, 1]
    rows, left = error.shape[1], np.arange(link.data_symbols, 0, -1)
    before = np.cumsum(error, axis=1)[:, -link.data_symbols - 1 : -1] / (rows - left)
    after, expected = (np.cumsum(x[:, ::-1], axis=1)[:, left - 1] / left for x in (error, strength))
    lost = (after > 0.5 * expected) & (after > 8 * before) & (error[:, -1:] > 4 * before)
    lost &= left * link.pilots >= 4
    swamped = error[:, -2:].max(axis=1) > 4 * expected[:, 0]
    broken[broken] = np.any(lost, axis=1) & ~swamped
    return broken


def pilots_go_on(samples: ComplexArray, link: Link, start: int, cfo: float) -> bool:
    """Whether the pilots change smoothly from the training to the end, as under motion.

    In a long packet, motion takes them as far from the opening's channel as lost samples do. But
    only a loss makes them differ between symbols a and b that lie close together:

        2 |Σₖ aₖ conj(bₖ)| / Σₖ (|aₖ|² + |bₖ|²)

    The two are next but one, since a loss within the symbol between would be split in half.
    """
    rows = np.r_[PREAMBLE_SYMBOLS, PREAMBLE_SYMBOLS, -link.data_symbols : 0]
    pilots = _pilots(_windows(samples, link, start, cfo), link, rows)
    a, b = pilots[:-2], pilots[2:]
    shared = 2 * np.abs(np.sum(a * b.conj(), axis=1))
    whole = np.sum(np.abs(a) ** 2 + np.abs(b) ** 2, axis=1)
    return link.pilots >= _FEWEST_PILOTS and bool(np.all(shared > _COHERENT * whole))


def match_pilots(samples: ComplexArray, link: Link, start: int, cfo: float) -> float:
    """How well the data symbols' pilots match. Anything else passes x about once in eˣ.

    With p a received pilot over the one sent, the product d = pᵣ₊₁ conj(pᵣ) of two in turn has one
    phase whatever the channel. Each is cut to unit size, so that no loud few decide:

        |Σ d|² / Σ|d|²

    It is 0 if most opening symbols have under half the power of the symbols that match. The
    opening is then lost, and nothing is left to estimate the channel from.
    """
    y, rows = _windows(samples, link, start, cfo), np.arange(-link.data_symbols, 0)
    pilots = _pilots(y, link, rows)
    products = pilots[1:] * pilots[:-1].conj()
    units = np.exp(1j * np.angle(products)) * (products != 0)
    total, powers = units.sum(), y.var(axis=1)
    agreement = np.maximum((units.sum(axis=1) * total.conj()).real, 0) ** 2
    if not agreement.any():
        return 0.0
    matching = np.exp(
        np.average(np.log(powers[rows][1:] + np.finfo(float).tiny), weights=agreement)
    )
    if np.median(powers[: -link.data_symbols]) < matching / 2:
        return 0.0
    return float(np.abs(total) ** 2 / np.count_nonzero(units))


def _windows(samples: ComplexArray, link: Link, start: int, cfo: float) -> ComplexArray:
    """Each of a packet's symbols, less DC and the CFO's ramp within it, [symbols, N]."""
    times = np.arange(link.carriers)
    y = samples.take(start + link.symbol_starts[:, None] + link.cp + times, mode="clip")
    return np.asarray((y - y.mean(dtype=complex)) * np.exp(-2j * np.pi * cfo * times / len(times)))


def _pilots(windows: ComplexArray, link: Link, rows: IntArray) -> ComplexArray:
    """The channel as the comb shows it in these `rows`, [rows, pilots]."""
    sent = link.known[rows][:, link.pilot_carriers]
    return np.asarray(np.fft.fft(windows[rows])[:, link.pilot_carriers] * sent.conj())
