"""The spectrum of the received phase, measured on packets whose payload is known.

A filter is fitted from the sent samples x to the received ones y. Over each short block,

    r = Σ y x̂* / Σ |x̂|² ≈ exp(a + jφ).

Noise moves the amplitude a as much as the phase φ, and oscillators move only φ. So the spectrum of
a is the measurement's floor, and that of φ less the floor is the phase noise's own.
"""

import numpy as np

from testbed.phy.arrays import ComplexArray, IntArray, RealArray
from testbed.phy.receivers.reception import Fit
from testbed.phy.waveform.link import Link
from testbed.phy.waveform.packet import modulate
from testbed.protocol.results import PhaseSpectrum

_PACKETS = 8
_BLOCK = 8
_COARSE = 8
"""Blocks. The phase is followed this coarsely first, which noise cannot make slip."""
_LEAST_SAMPLES, _MOST_SAMPLES = 256, 4096
_SPARE_TAPS = 4
_BANDS_A_DECADE = 5


class PhaseSpectrumMeter:
    """Averages the periodograms of a recording's first few packets."""

    def __init__(self, link: Link) -> None:
        self._link = link
        length = min(link.data_symbols * link.symbol_samples - _SPARE_TAPS, _MOST_SAMPLES)
        self._length = length - length % (_BLOCK * _COARSE)
        self._periodograms: list[RealArray] = []

    def add(self, samples: ComplexArray, starts: IntArray, fit: Fit, grid: ComplexArray) -> None:
        """Take packets that begin at `starts` in `samples`, sent as `grid` [packets, rows, N]."""
        link, times = self._link, np.arange(self._length)
        wanted = _PACKETS - len(self._periodograms) if self._length >= _LEAST_SAMPLES else 0
        rows = np.arange(min(wanted, len(starts)))
        if not len(rows):
            return
        y = samples[starts[rows, None] + link.data_start + times] - fit.dc[rows, None]
        y = y - fit.image[rows, None] * y.conj()
        y = y * np.exp(-2j * np.pi * np.outer(fit.cfo[rows], times) / link.carriers)
        data = grid[rows, -link.data_symbols :]
        rough = modulate(data * fit.channel[rows, None], link.cp)[:, : self._length]
        with np.errstate(all="ignore"):
            periodograms = _periodogram(_track(y, modulate(data, link.cp), rough, link.cp))
        self._periodograms += [each for each in periodograms if np.isfinite(each).all()]

    def spectrum(self) -> PhaseSpectrum | None:
        """In bands of equal ratio. None if the packets are too short, or none has come."""
        if not self._periodograms:
            return None
        steps = self._length // _BLOCK - 1
        # The lowest bins lose power to the fitted CFO, and the highest gain it by aliasing.
        bins = np.arange(2, steps // 4 + 1)
        frequency: RealArray = bins.astype(float) / (steps * _BLOCK)
        turn = np.pi * frequency * _BLOCK
        response = (2 * np.sin(turn) ** 2 / turn) ** 2  # of the differencing and the block's mean
        floor, total = np.mean(self._periodograms, axis=0)[:, bins] / response
        band = np.floor(_BANDS_A_DECADE * np.log10(bins / 2))

        def by_band(values: RealArray) -> RealArray:
            return np.array([values[band == each].mean() for each in np.unique(band)])

        # Each band stands where a 1/f² spectrum has its mean over the band.
        return PhaseSpectrum(
            frequency=(by_band(frequency**-2) ** -0.5).tolist(),
            density=by_band(total - floor).tolist(),
            floor=by_band(floor).tolist(),
        )


def _track(y: ComplexArray, sent: ComplexArray, rough: ComplexArray, cp: int) -> RealArray:
    """a and φ, [packets, 2, blocks]. `rough` is about what `y` would be with no phase."""

    def sums(values: ComplexArray, size: int) -> ComplexArray:
        return np.asarray(np.einsum("...k->...", values.reshape(len(y), -1, size)))

    size, times = _BLOCK * _COARSE, np.arange(y.shape[1])
    turns = np.unwrap(np.angle(sums(y * rough.conj(), size)))
    coarse = np.array([np.interp(times, times[::size] + size / 2, each) for each in turns])
    steady = y * np.exp(-1j * coarse)
    expected = np.array([_filtered(*pair, cp) for pair in zip(sent, steady, strict=True)])
    r = sums(steady * expected.conj(), _BLOCK) / sums(expected * expected.conj(), _BLOCK).real
    return np.stack([r.real, r.imag + sums(coarse, _BLOCK) / _BLOCK], axis=1)


def _filtered(sent: ComplexArray, y: ComplexArray, cp: int) -> ComplexArray:
    """`sent` through the filter that brings it nearest to `y`."""
    taps = cp + 2 * _SPARE_TAPS + 1
    padded = np.r_[np.zeros(cp + _SPARE_TAPS), sent][: len(y) + taps - 1]
    gram = _gram(padded, taps) + 1e-6 * len(y) * np.eye(taps)
    weights = np.linalg.solve(gram, np.correlate(padded, y).conj())
    return np.convolve(padded, weights[::-1], "valid")


def _gram(x: ComplexArray, taps: int) -> ComplexArray:
    """XᴴX for X[n, i] = x[n + i]. A step down a diagonal drops one product and adds one."""
    head, tail = x[: taps - 1], x[1 - taps :]
    steps = np.outer(tail.conj(), tail) - np.outer(head.conj(), head)
    gram = np.empty((taps, taps), complex)
    gram[0] = np.correlate(x, x[: 1 - taps])
    gram[:, 0] = gram[0].conj()
    for row in range(1, taps):
        gram[row, 1:] = gram[row - 1, :-1] + steps[row - 1]
    return gram


def _periodogram(tracks: RealArray) -> RealArray:
    """Two-sided, of the steps from block to block: a 1/f² spectrum itself would leak."""
    steps = np.diff(tracks)
    window = np.hanning(steps.shape[-1] + 2)[1:-1]
    spectra = np.fft.rfft((steps - steps.mean(axis=-1, keepdims=True)) * window)
    return np.asarray(_BLOCK * np.abs(spectra) ** 2 / np.sum(window**2))
