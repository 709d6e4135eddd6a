"""Finding the tones in one frame, and telling them from the signal's own spectral lines.

Every packet repeats its preamble and pilots, and a cyclic sender repeats everything, so the signal
has lines of its own. A peak is a tone if it is too tall to be one of them, or if it goes on through
the silences in the packets.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft

from testbed.phy.arrays import ComplexArray, RealArray
from testbed.phy.receivers.cleaning._fit import CELL, Baseband, ToneFit, fit_tone

_MOST_TONES = 8
_MOST_REFUSALS = 3
_SHORTEST = 1024
_LONGEST_PERIOD = 2048
_NEIGHBOURHOOD = 1 / 32  # of the sample rate
# Heights of a peak over its neighbourhood.
_WORTH_A_TEST = 4
_SURELY_A_TONE = 16
_OVER_OTHER_LINES = 7


@dataclass(frozen=True)
class Tone:
    """One tone, as it was taken out of one stretch of the samples."""

    start: int
    samples: int
    """The stretch's length."""
    frequency: float
    """In cycles a sample, from -½ to ½."""
    power: float
    """While it was present, in the samples' own units."""
    share: float
    """Of the stretch, for which it was present."""


def find_tones(
    span: ComplexArray, frame: slice, position: int, period: int, recent: Sequence[float]
) -> tuple[ComplexArray, list[Tone]]:
    """`span[frame]` less its tones, and those tones. It starts at `position` in the stream.

    `period` is a packet's length. A peak at one of the `recent` frequencies needs less proof.
    """
    if len(span) < _SHORTEST or not np.isfinite(span).all():
        return span[frame], []
    rest = span.astype(complex)
    dc = rest.mean()
    rest -= dc
    fits: list[tuple[tuple[float, float], ToneFit]] = []
    while len(fits) < _MOST_TONES and (peak := _strongest(rest, period, recent)) is not None:
        fits.append((peak, fit := fit_tone(Baseband.of(rest, *peak))))
        rest -= fit.samples
    if not fits:
        return span[frame], []
    tones = []
    for peak, fit in fits:
        if len(fits) > 1:  # each was first fitted with the weaker ones still there
            rest += fit.samples
            fit = fit_tone(Baseband.of(rest, *peak))
            rest -= fit.samples
        present = fit.present[frame]
        share = float(present.mean())
        tones.append(Tone(position, len(present), fit.frequency, fit.power, share))
    return (rest[frame] + dc).astype(np.complex64), tones


def _strongest(
    samples: ComplexArray, period: int, recent: Sequence[float]
) -> tuple[float, float] | None:
    """The clearest tone's frequency, and the power spectral density around it."""
    size = fft.next_fast_len(len(samples))
    scale = float(np.linalg.norm(samples.view(float)))
    if not scale:
        return None
    # Single precision is twice as fast, and at this scale it cannot overflow.
    spectrum = fft.fft((samples * (_taper(len(samples)) / scale)).astype(np.complex64), size)
    density = (scale * np.abs(spectrum).astype(float)) ** 2
    # A band as wide as the spacing of the signal's lines holds one of them, and a tone's wander.
    width = max(size // min(period, _LONGEST_PERIOD), 3) | 1
    reach = max(int(size * _NEIGHBOURHOOD / 2), 4 * width)
    sums = np.cumsum(np.r_[0, density[-reach:], density, density[:reach]])

    def within(half: int) -> RealArray:
        return np.asarray(sums[reach + half + 1 :][:size] - sums[reach - half :][:size])

    band, skirt = within(width // 2) / width, 3 * width // 2
    around = (within(reach) - within(skirt)) / (2 * (reach - skirt))
    height = band / (around + 1e-12 * density.max())
    other_lines = np.sort(height[::width])[int(0.97 * (size // width))]
    for frequency in recent:
        height[np.arange(-width, width + 1) + round(frequency * size)] *= 2

    for _ in range(_MOST_REFUSALS):
        centre = int(np.argmax(height))
        if height[centre] < _WORTH_A_TEST:
            break
        near = (centre + np.arange(-width, width + 1)) % size
        frequency = (near[np.argmax(density[near])] / size + 0.5) % 1 - 0.5
        floor = float(np.median(band[(centre + np.arange(-reach, reach, width)) % size]))
        if height[centre] > max(_SURELY_A_TONE, _OVER_OTHER_LINES * other_lines):
            return frequency, floor
        if Baseband.of(samples, frequency, floor).lasts_through_silences():
            return frequency, floor
        height[near] = 0
    return None


@lru_cache(maxsize=4)
def _taper(length: int) -> RealArray:
    """Flat but for a tenth at each end, and scaled so that |FFT|² is a power spectral density."""
    edge = np.minimum(np.arange(length) + 0.5, length - 0.5 - np.arange(length))
    taper = np.sin(np.pi / 2 * np.minimum(edge / max(length / 10, CELL), 1)) ** 2
    return np.asarray(taper / np.linalg.norm(taper))
