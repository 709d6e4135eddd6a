"""Telling whole packets from broken and false ones, by their pilots alone.

Only overwhelming evidence counts: dropping packets that are merely noisy would flatter the BER.
"""

import numpy as np

from testbed.phy.arrays import BoolArray
from testbed.phy.receivers.front_end import Tracked
from testbed.phy.theory.metrics import carrier_power
from testbed.phy.waveform.link import Link


def is_broken(tracked: Tracked, link: Link) -> BoolArray:
    """Whether the pilots are clear up to some data symbol and lost from there to the end."""
    data = tracked.row_fit[:, :, -link.data_symbols :]
    broken = np.asarray(np.any(data[:, 0] > 0.5 * data[:, 1], axis=1))  # the rest cannot be
    error, strength = tracked.row_fit[broken, 0], tracked.row_fit[broken, 1]
    rows, left = error.shape[1], np.arange(link.data_symbols, 0, -1)
    before = np.cumsum(error, axis=1)[:, -link.data_symbols - 1 : -1] / (rows - left)
    after, expected = (np.cumsum(x[:, ::-1], axis=1)[:, left - 1] / left for x in (error, strength))
    lost = (after > 0.5 * expected) & (after > 8 * before) & (error[:, -1:] > 4 * before)
    broken[broken] = np.any(lost & (left * link.pilots >= 4), axis=1)
    return broken


def is_false(tracked: Tracked, link: Link) -> BoolArray:
    """Whether no symbol matches what is known of it, as when data passes the CRC by chance."""
    error, strength = np.mean(tracked.row_fit[:, :, -link.data_symbols :], axis=2).T
    false = np.asarray(error > 2.5 * strength)
    signal = carrier_power(tracked.fit.channel[false], len(link.used_carriers))
    false[false] = tracked.row_fit[false, 0, 0] > signal
    return false
