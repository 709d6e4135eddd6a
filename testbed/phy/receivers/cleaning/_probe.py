"""Cheap signs of a tone, from a small share of the samples.

Each is the tallest peak of a power spectrum over its mean. Taking every few samples leaves a tone
a tone, and makes everything else nearly white.
"""

import itertools

import numpy as np

from testbed.phy.arrays import ComplexArray

_PICKS = 512
_STRIDE = 39  # odd, since an even one would favour the preamble's subcarriers
_BRIEF_PICKS, _BRIEF_STRIDE = 128, 7
_SPANS_AT_ONCE = 64
_CELL = 16
_QUIET_SHARE = 0.03
_QUIET_STRIDE = 5


def probe(spans: list[ComplexArray]) -> list[float]:
    """The peak of each span: about 7 for noise, and 16 for a tone 15 dB under everything else.

    It is the taller of two: over the whole span, and over its start, for a tone that comes briefly.
    """
    peaks: list[float] = []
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
        peaks += map(max, _peaks(picked), _peaks(brief))
    return peaks


def probe_silences(span: ComplexArray) -> float:
    """The peak in the span's quietest moments, where a far weaker tone shows."""
    cells = span[: len(span) // _CELL * _CELL].reshape(-1, _CELL)
    count = int(_QUIET_SHARE * len(cells))
    if not count:
        return 0.0
    loudness = np.einsum("ij->i", np.abs(_less_dc(cells[:, ::2].copy())))  # quicker than sum
    quiet = np.argpartition(loudness, count)[:count]
    kept = np.zeros_like(cells)
    kept[quiet] = _less_dc(cells[quiet])
    picks = kept.ravel()[::_QUIET_STRIDE]
    fast_sizes = (n for n in itertools.count(len(picks)) if (2 * 3 * 5 * 7 * 11) ** 16 % n == 0)
    return _peaks(picks[None], next(fast_sizes))[0]


def _less_dc(samples: ComplexArray) -> ComplexArray:
    with np.errstate(all="ignore"):  # NaN and infinity are for the receiver to report
        return np.asarray(samples - samples.sum() / np.float32(samples.size))


def _peaks(rows: ComplexArray, size: int | None = None) -> list[float]:
    with np.errstate(all="ignore"):
        heights = np.abs(np.fft.fft(rows, size))  # SciPy's would add 0.1 s to every start
        heights[:, 0] = 0  # receivers remove DC themselves
        # A Rayleigh variable's mean square is 4/π times its squared mean.
        ratios = np.pi / 4 * (heights.max(axis=1) / heights.sum(axis=1) * heights.shape[1]) ** 2
    return list(np.fmax(ratios, 0).tolist())
