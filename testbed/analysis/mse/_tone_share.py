"""How much of the measured noise lies in narrow peaks, as a tone's does.

The bound takes the noise for white, but for the second hop's colouring. A tone that is too weak to
cancel, or what cancelling leaves of a strong one, would count as such noise and raise the bound.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from testbed.analysis.mse.data_aided import Band
from testbed.phy.arrays import ComplexArray, RealArray

_NEIGHBOURS = 7


def tone_share(band: Band, packet_noise: RealArray, bursts: ComplexArray, taps: int) -> float:
    """The greater of the packets' share and the bursts'.

    `packet_noise` [K] is the measured noise over the modelled. `bursts` [bursts, K] are responses
    in one frame, fitted on each subcarrier alone, of a hop with this many `taps`.
    """
    order = np.argsort(band.carriers)
    share = _in_peaks(packet_noise[order], 1.5)
    if len(bursts) < 4:
        return share
    # What no taps explain is noise. Its mean over the bursts is distortion, which is alike in all.
    energy = np.sum(np.abs(band.link.relay_known[:, band.carriers]) ** 2, axis=0)
    leaves = np.eye(len(order)) - band.smooth(np.eye(len(order), dtype=complex), taps)
    scatter = np.var(bursts @ leaves, axis=0) / ((1 / energy) @ np.abs(leaves) ** 2)
    return max(share, _in_peaks(scatter[order], 1.2 + 4 / np.sqrt(len(bursts))))


def _in_peaks(spectrum: RealArray, height: float) -> float:
    """The share of `spectrum` in what stands above `height` times its neighbours' median."""
    padded = np.pad(spectrum, _NEIGHBOURS, "reflect")
    around = np.median(sliding_window_view(padded, 2 * _NEIGHBOURS + 1), axis=1)
    return float(np.sum((spectrum - around) * (spectrum > height * around)) / spectrum.sum())
