"""Cheap signs of a tone, from a small share of the samples.

Each is the tallest peak of a power spectrum over its mean. Taking every few samples leaves a tone
a tone, and makes everything else nearly white.
"""

import numpy as np

from testbed.phy.arrays import ComplexArray

_PICKS = 512
_STRIDE = 39  # odd, since an even one would favour the preamble's subcarriers
_BRIEF_PICKS, _BRIEF_STRIDE = 128, 7
_SPANS_AT_ONCE = 64
_CELL = 16
_QUIET_SHARE = 0.03
_STRETCHES = 4  # each gives its share: in one long silence, a tone near the centre looks like DC


def probe(spans: list[ComplexArray]) -> list[tuple[float, float]]:
    """Each span's peak, and a measure of its amplitude.

    The peak is about 7 for noise, and 16 for a tone 15 dB under everything else. It is the taller
    of two: over the whole span, and over its start, for a tone that comes briefly.
    """
    signs: list[tuple[float, float]] = []
    for low in range(0, len(spans), _SPANS_AT_ONCE):
        batch = spans[low : low + _SPANS_AT_ONCE]
        picked = np.zeros((len(batch), _PICKS), np.complex64)
        brief = np.zeros((len(batch), _BRIEF_PICKS), np.complex64)
        for row, opening, span in zip(picked, brief, batch, strict=True):
            if len(span) >= _PICKS * _STRIDE:
                opening[:] = span[: _BRIEF_PICKS * _BRIEF_STRIDE : _BRIEF_STRIDE]
                row[:] = span[len(span) // 2 - _PICKS * _STRIDE // 2 :: _STRIDE][:_PICKS]
            else:
                picks = span[:: max(len(span) // _PICKS - 1, 0) | 1][:_PICKS]
                row[: len(picks)] = _less_dc(picks)
        peaks, levels = _peaks(picked)
        signs += zip(map(max, peaks, _peaks(brief)[0]), levels, strict=True)
    return signs


def probe_silences(span: ComplexArray) -> float:
    """The peak in the span's quietest moments, where a far weaker tone shows.

    It is about 10 for noise, and 70 for a tone 6 dB under the noise. Each quiet cell's own spectrum
    gives the frequency roughly, and a second transform, from cell to cell, adds them in phase.
    """
    each = len(span) // (_STRETCHES * _CELL)
    cells = span[: _STRETCHES * each * _CELL].reshape(-1, _CELL)
    if not (count := round(_QUIET_SHARE * each)):
        return 0.0
    loudness = np.einsum("ij->i", np.abs(_less_dc(cells[:, ::2].copy())))  # quicker than sum
    quiet = np.argpartition(loudness.reshape(_STRETCHES, each), count)[:, :count]
    quiet = np.ravel(quiet + each * np.arange(_STRETCHES)[:, None])
    with np.errstate(all="ignore"):
        # Where the silences are short, some of these cells hold signal, and must count for less.
        weights = loudness[quiet, None].astype(float) ** -2
        dc = np.sum(weights * cells[quiet]) / (_CELL * weights.sum())
        spectra = np.fft.fft(weights * (cells[quiet] - dc), 2 * _CELL)
        powers = np.sum(np.abs(spectra) ** 2, axis=0)
        in_turn = np.zeros(len(cells), complex)
        in_turn[quiet] = spectra[:, np.argmax(powers)]
        return float(np.fmax(np.abs(np.fft.fft(in_turn)).max() ** 2 / powers.mean(), 0))


def _less_dc(samples: ComplexArray) -> ComplexArray:
    with np.errstate(all="ignore"):  # NaN and infinity are for the receiver to report
        return np.asarray(samples - samples.sum() / np.float32(samples.size))


def _peaks(rows: ComplexArray) -> tuple[list[float], list[float]]:
    """Each row's peak, and its spectrum's mean amplitude."""
    with np.errstate(all="ignore"):
        heights = np.abs(np.fft.fft(rows))  # SciPy's would add 0.1 s to every start
        heights[:, 0] = 0  # receivers remove DC themselves
        levels = heights.sum(axis=1) / heights.shape[1]
        # A Rayleigh variable's mean square is 4/π times its squared mean.
        ratios = np.pi / 4 * (heights.max(axis=1) / levels) ** 2
    return np.fmax(ratios, 0).tolist(), levels.tolist()
