"""What the samples show before any packet is looked for: power, clipping and spectrum."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from testbed.errors import InputError
from testbed.phy._simd.fallback import compiled_if_possible
from testbed.phy.arrays import ComplexArray, IntArray, RealArray

BINS = 128
_SEGMENTS = 128
_WINDOW = np.hanning(BINS)
_PART_VALUES = 1 << 14
_FEWEST_CLIPPED = 8
_ONE_RAIL = 2e-3
"""The share of values that shows clipping on one side alone, as under a large DC offset."""


def decibels(power: RealArray | float) -> RealArray:
    """10 log₁₀, with nothing below -300 dB."""
    return np.asarray(10 * np.log10(np.maximum(np.asarray(power, np.float64), 1e-30)))


class Levels:
    """Running totals over a recording's blocks."""

    def __init__(self) -> None:
        self.samples = 0
        self.clipped = 0
        self._latest = self._loudest = (0.0, np.zeros((0, BINS), np.complex64))  # energy, segments
        self._energy = 0.0

    @property
    def power(self) -> float:
        """The mean of |sample|²."""
        return self._energy / max(self.samples, 1)

    @property
    def clipped_fraction(self) -> float:
        """The share of samples on the rails."""
        return self.clipped / max(self.samples, 1)

    @property
    def latest_spectrum(self) -> RealArray:
        """Power in each of `BINS` bins from -½ of the sample rate. It sums to the mean power."""
        return _spectrum(self._latest[1])

    @property
    def loudest_spectrum(self) -> RealArray:
        """The same for the loudest block."""
        return _spectrum(self._loudest[1])

    def add(self, block: ComplexArray) -> None:
        """Take in the next complex64 samples."""
        values = block.view(np.float32)
        parts = np.arange(0, len(values), _PART_VALUES)
        peaks = np.empty(len(parts), np.float32)
        energy = _measure(values, values.view(np.int32), peaks.view(np.int32))
        peak = float(peaks.max())
        if not np.isfinite(peak):
            place = self.samples + int(np.argmin(np.isfinite(block)))
            raise InputError(f"sample {place:,} is NaN or infinite")
        self.samples += len(block)
        self._energy += energy
        if peak > 0:
            self.clipped += _on_the_rails(values, peak, parts[peaks > 0.999 * peak])
        # A short last block would replace a smooth curve with a rough one.
        if len(block) >= BINS * (_SEGMENTS if len(self._latest[1]) else 1):
            starts = np.linspace(0, len(block) - BINS, _SEGMENTS).astype(int)
            segments = sliding_window_view(block, BINS)[starts]
            parts = segments.view(np.float32).astype(float)
            self._latest = np.einsum("ij,ij->j", parts, parts) @ _WINDOW.repeat(2) ** 2, segments
            if self._latest[0] >= self._loudest[0]:
                self._loudest = self._latest


@compiled_if_possible
def _measure(values: RealArray, codes: NDArray[np.int32], peaks: NDArray[np.int32]) -> float:
    """Σ values², and in `peaks` the largest magnitude in each part.

    `codes` and `peaks` hold floats' bits. Without the sign these sort as magnitudes do, NaN last.
    """
    energy = np.float64(0)
    for part in range(len(peaks)):
        span = slice(part * _PART_VALUES, (part + 1) * _PART_VALUES)
        own, own_codes, peak = values[span], codes[span], np.int32(0)
        for i in range(len(own)):
            peak = max(peak, np.int32(own_codes[i] & 0x7FFFFFFF))
            energy += np.float64(own[i]) * np.float64(own[i])
        peaks[part] = peak
    return float(energy)


def _on_the_rails(values: RealArray, peak: float, loud_parts: IntArray) -> int:
    """How many samples pile up at `peak`, the largest magnitude of the I and Q `values`.

    The rails may be at any level. An unclipped signal has fewer values at its peak than just below.
    """
    loud = (values[first : first + _PART_VALUES] for first in loud_parts)
    count = sum(np.count_nonzero(np.abs(part) > 0.999 * peak) for part in loud)
    if count < max(_FEWEST_CLIPPED, 1e-4 * len(values)):
        return 0
    top = np.abs(values) > 0.999 * peak
    # With little noise, the crest of the preamble comes round in every packet, but on one rail.
    places = np.flatnonzero(top)
    rails = np.unique(2 * (places % 2) + (values[places] > 0))
    if len(rails) == 1 and count < _ONE_RAIL * len(values):
        return 0
    # A signal of a few counts has no values just below its peak: compare with the next level.
    below = np.abs(values[~top])
    if count <= np.count_nonzero(below >= min(0.97 * peak, 0.999 * below.max(initial=0))):
        return 0
    return int(np.count_nonzero(top[0::2] | top[1::2]))


def _spectrum(segments: ComplexArray) -> RealArray:
    """Welch's estimate from segments spread through a block. It is empty if they are."""
    if not len(segments):
        return np.zeros(0)
    parts = np.fft.fft(segments * _WINDOW).view(float)
    power = np.einsum("ij,ij->j", parts, parts).reshape(BINS, 2).sum(axis=1) / _SEGMENTS
    return np.asarray(np.fft.fftshift(power) / (BINS * np.sum(_WINDOW**2)))
