"""A comb of tones, for testing one hop before its radios agree on frequency or level.

Unlike a packet it survives any CFO that leaves it in the band, and unlike one tone it cannot sit
in a fade.
"""

from collections.abc import Sequence

import numpy as np

from testbed.phy.arrays import ComplexArray, RealArray

PERIOD = 4096
# A Golomb ruler: no two pairs of teeth are equally far apart, so only one shift fits the comb.
_RULER = (0, 1, 4, 11, 26, 32, 56, 68, 76, 115, 117, 134, 150, 163, 168, 177)
TONES = tuple((16 * tooth - 1400) / PERIOD for tooth in _RULER)
"""In cycles a sample."""
_LEAST_TEETH = 6
_TOOTH_OVER_FLOOR = 3.0


def comb(tones: Sequence[float], rms: float) -> ComplexArray:
    """One period of equal tones, each rounded to a multiple of 1/4096 cycles a sample."""
    spectrum = np.zeros(PERIOD, complex)
    bins = np.rint(np.multiply(tones, PERIOD)).astype(int)
    spectrum[bins] = np.exp(1j * np.pi * np.arange(len(bins)) ** 2 / len(bins))
    samples = np.fft.ifft(spectrum)
    return np.asarray(samples * (rms / np.sqrt(np.mean(np.abs(samples) ** 2))), np.complex64)


def find_comb(samples: ComplexArray) -> float | None:
    """How far `TONES` are shifted in `samples`, in cycles a sample, or None if they are not there.

    It takes 16 periods or more. The coarse shift puts most teeth on peaks of an averaged spectrum.
    The fine one is the centre of the teeth's summed line in the spectrum of all the samples.
    """
    teeth = np.rint(np.multiply(TONES, PERIOD)).astype(int)
    periods = len(samples) // PERIOD
    varying = samples[: periods * PERIOD] - samples.mean()
    power = _spectrum(varying.reshape(periods, PERIOD)).mean(axis=0)
    # Against the floor nearby, so that a sloping spectrum does not pass for teeth.
    around = np.arange(PERIOD)[:, None] + np.arange(-32, 33, 4)
    floor = np.median(power[around % PERIOD], axis=1) + 1e-4 * power.max() + 1e-30
    fits = (power / floor)[(np.arange(PERIOD)[:, None] + teeth) % PERIOD]
    shift = int(np.argmax(np.log1p(fits).sum(axis=1)))
    if np.count_nonzero(fits[shift] > _TOOTH_OVER_FLOOR) < _LEAST_TEETH:
        return None
    near = np.arange(-2 * periods, 2 * periods + 1)
    line = _spectrum(varying)[((teeth + shift)[:, None] * periods + near) % len(varying)].sum(0)
    centre = np.average(near, weights=np.maximum(line - line.max() / 8, 0)) / periods
    return float(((shift + centre) / PERIOD + 0.5) % 1 - 0.5)


def _spectrum(samples: ComplexArray) -> RealArray:
    return np.asarray(np.abs(np.fft.fft(samples * np.hanning(samples.shape[-1]))) ** 2)
