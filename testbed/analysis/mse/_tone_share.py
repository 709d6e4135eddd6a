"""How much of the measured noise lies in narrow peaks, as a tone's does.

The bound takes the noise for white, but for the second hop's colouring. A tone that is too weak to
cancel, or what cancelling leaves of a strong one, would count as such noise and raise the bound.
"""

from functools import lru_cache

import numpy as np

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
    scatter = np.var(bursts - band.smooth(bursts, taps), axis=0) / _left_of_white_noise(band, taps)
    return max(share, _in_peaks(scatter[order], 1.2 + 4 / np.sqrt(len(bursts))))


def with_notches_filled(band: Band, gain: RealArray) -> RealArray:
    """The most that forwarded noise shows of the second hop's power `gain` [K].

    Noise has no cyclic prefix, so it leaks between subcarriers, and its measurement is smoothed
    across them too. Held against the gain itself, a notch would look like a tone.
    """
    return np.maximum(gain, _leakage(band) @ gain)


@lru_cache(maxsize=4)
def _leakage(band: Band) -> RealArray:
    """[K, K]. It falls with the square of the distance, as a rectangular window's does."""
    weights = 1 / (1 + 2 * (band.carriers[:, None] - band.carriers) ** 2)
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))


@lru_cache(maxsize=16)
def _left_of_white_noise(band: Band, taps: int) -> RealArray:
    """The variance [K] that smoothing takes from a burst's fit under white noise of unit power."""
    energy = np.sum(np.abs(band.link.relay_known[:, band.carriers]) ** 2, axis=0)
    each = np.eye(len(energy), dtype=complex)
    return np.asarray((1 / energy) @ np.abs(each - band.smooth(each, taps)) ** 2)


def _in_peaks(spectrum: RealArray, height: float) -> float:
    """The share of `spectrum` in what stands above `height` times its neighbours' median."""
    last = len(spectrum) - 1
    places = np.arange(last + 1)[:, None] + np.arange(-_NEIGHBOURS, _NEIGHBOURS + 1)
    around = np.sort(spectrum[last - np.abs(last - np.abs(places))])[:, _NEIGHBOURS]
    return float(np.sum((spectrum - around) * (spectrum > height * around)) / spectrum.sum())
