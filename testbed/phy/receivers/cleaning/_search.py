"""Finding the tones in one frame, and telling them from the signal's own spectral lines.

Every packet repeats its preamble and pilots, and a cyclic sender repeats everything, so the signal
has lines of its own. A peak is a tone if it is too tall to be one of them, or if it goes on through
the silences in the packets.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy import fft

from testbed.phy.arrays import BoolArray, ComplexArray, RealArray
from testbed.phy.receivers.cleaning._fit import CELL, Baseband, ToneFit, fit_tone
from testbed.phy.receivers.cleaning._second_pass import second_pass
from testbed.phy.receivers.reception import Tone
from testbed.phy.waveform.link import Link

_MOST_TONES = 8
_MOST_REFUSALS = 3
_SHORTEST = 1024
_LONGEST_PERIOD = 2048
_NEIGHBOURHOOD = 1 / 32  # of the sample rate
_SIDEBANDS = 1 / 128  # likewise
_LINE_BINS = 3  # on either side of a steady tone's peak
_CYCLES_TO_TELL_FROM_DC = 1.5
# Heights of a peak over its neighbourhood.
_WORTH_A_TEST = 4
_SURELY_A_TONE = 16
_OVER_OTHER_LINES = 7


def find_tones(
    span: ComplexArray, frame: slice, position: int, link: Link, recent: Sequence[float]
) -> tuple[ComplexArray, list[Tone]]:
    """`span[frame]` less its tones, and those tones. It starts at `position` in the stream.

    A peak at one of the `recent` frequencies needs less proof.
    """
    if len(span) < _SHORTEST or not np.isfinite(span).all():
        return span[frame], []
    rest = span.astype(complex)
    dc = rest.mean()
    rest -= dc
    fits: list[ToneFit] = []
    rounds = 0
    while len(fits) < _MOST_TONES and (peaks := _peaks(rest, link.packet_samples, recent)):
        peaks, rounds = peaks[: _MOST_TONES - len(fits)], rounds + 1
        if abs(peaks[0][0]) * len(span) < _CYCLES_TO_TELL_FROM_DC:
            rest += dc
            dc = 0
        # A fit that is free to wander would follow the other tones too, so they go roughly first.
        for peak in peaks:
            fits.append(fit_tone(Baseband.of(rest, *peak), steady=len(peaks) > 1))
            rest -= fits[-1].samples
        if len(peaks) > 1 or rounds > 1:
            for place, old in enumerate(fits):
                rest += old.samples
                fits[place] = fit_tone(Baseband.of(rest, old.frequency, old.density))
                rest -= fits[place].samples
    if not fits:
        return span[frame], []
    rest += dc
    second_pass(rest, fits, link)
    cleaned = rest[frame].astype(np.complex64)
    return cleaned, [
        Tone(position, len(cleaned), fit.frequency, fit.power, float(fit.present[frame].mean()))
        for fit in fits
    ]


def _peaks(
    samples: ComplexArray, period: int, recent: Sequence[float]
) -> list[tuple[float, float]]:
    """The clearest tone and any others that are beyond doubt, the clearest first.

    Each is a frequency, and the power spectral density around it.
    """
    size = fft.next_fast_len(len(samples))
    scale = float(np.linalg.norm(samples.view(float)))
    if not scale:
        return []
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

    def described(centre: int) -> tuple[float, float]:
        floor = np.median(band[(centre + np.arange(-reach, reach, width)) % size])
        return (centre / size + 0.5) % 1 - 0.5, float(floor)

    sure = max(_SURELY_A_TONE, _OVER_OTHER_LINES * other_lines)
    for _ in range(_MOST_REFUSALS):
        centre = int(np.argmax(height))
        if height[centre] < _WORTH_A_TEST:
            break
        near = (centre + np.arange(-width, width + 1)) % size
        top = int(near[np.argmax(density[near])])
        if height[centre] > sure:
            # A tone lifts the mean of its neighbourhood, and would hide a weaker one there.
            tall, beside = height > sure, (top + np.arange(-reach, reach + 1)) % size
            tall[beside] |= band[beside] > sure * described(top)[1]
            return [described(place) for place in _distinct(density, top, tall)]
        if Baseband.of(samples, *described(top)).lasts_through_silences():
            return [described(top)]
        height[near] = 0
    return []


def _distinct(density: RealArray, first: int, tall: BoolArray) -> list[int]:
    """`first`, and the `tall` peaks that are not another's sidebands, which come in pairs."""
    size, beside = len(density), np.arange(-_LINE_BINS, _LINE_BINS + 1)
    places = np.flatnonzero(tall)
    places = places[density[places] >= density[(places[:, None] + beside) % size].max(axis=1)]
    tones = [first]

    def belongs_to(tone: int, place: int) -> bool:
        offset = (place - tone + size // 2) % size - size // 2
        mirrored = density[(tone - offset + beside) % size].max() > density[place] / 10
        faint = density[place] < density[tone] / 30
        return abs(offset) < _SIDEBANDS * size and bool(mirrored or faint)

    for place in places[np.argsort(-density[places])][: 4 * _MOST_TONES].tolist():
        if not any(belongs_to(tone, place) for tone in tones):
            tones.append(place)
    return tones


@lru_cache(maxsize=4)
def _taper(length: int) -> RealArray:
    """Flat but for a tenth at each end, and scaled so that |FFT|² is a power spectral density."""
    edge = np.minimum(np.arange(length) + 0.5, length - 0.5 - np.arange(length))
    taper = np.sin(np.pi / 2 * np.minimum(edge / max(length / 10, CELL), 1)) ** 2
    return np.asarray(taper / np.linalg.norm(taper))
