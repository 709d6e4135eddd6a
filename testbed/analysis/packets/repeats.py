"""Tells a packet that was sent again from one whose noise came round again too."""

import math

import numpy as np

from testbed.phy._simd.fallback import compiled_if_possible
from testbed.phy.arrays import BoolArray, ComplexArray

_CELLS = 256
_REMEMBERED = 1 << 16
_CHANCE_DEVIATIONS = 6


class RepeatFinder:
    """Compares each packet's noise with that of the last packet of the same number.

    The noise is kept as its signs. Two Gaussians of correlation ρ have signs of correlation
    (2/π) asin ρ, whatever their levels.
    """

    def __init__(self, correlation: float) -> None:
        self._threshold = 2 / math.pi * math.asin(correlation)
        self._signs: dict[int, int] = {}

    def find(self, numbers: list[int], symbols: ComplexArray, sent: ComplexArray) -> list[bool]:
        """Which packets repeat an earlier one. Both arrays are [packets, symbols, subcarriers]."""
        carriers = min(symbols.shape[2], _CELLS // min(symbols.shape[1], 6))
        rows = min(symbols.shape[1], -(-_CELLS // carriers))
        signs = np.empty((len(symbols), 2 * rows * carriers), bool)
        got, known = (np.require(x, np.complex64, ["C", "W"]) for x in (symbols, sent))
        _noise_signs(got, known, np.empty((rows, carriers), complex), signs)
        size = signs.shape[1]
        threshold = min(max(self._threshold, _CHANCE_DEVIATIONS / math.sqrt(size)), 1.0)
        repeats = []
        for number, packed in zip(numbers, np.packbits(signs, axis=1), strict=True):
            mine = int.from_bytes(packed.tobytes())
            earlier = self._signs.pop(number, None)
            self._signs[number] = mine
            repeats.append(
                earlier is not None and 1 - 2 * (mine ^ earlier).bit_count() / size >= threshold
            )
        if len(self._signs) > 2 * _REMEMBERED:
            self._signs = dict(list(self._signs.items())[-_REMEMBERED:])
        return repeats


@compiled_if_possible
def _noise_signs(
    symbols: ComplexArray, sent: ComplexArray, ratio: ComplexArray, signs: BoolArray
) -> None:
    """The signs of the relative error's two parts, in as many first cells as `ratio` has room for.

    A wrong phase for a whole symbol, or gain for a whole subcarrier, would match by chance, so both
    are taken out.
    """
    rows, carriers = ratio.shape
    for packet in range(len(symbols)):
        for row in range(rows):
            total = 0j
            for k in range(carriers):
                point = sent[packet, row, k]
                scale = 1 / (point.real * point.real + point.imag * point.imag)
                ratio[row, k] = symbols[packet, row, k] * point.conjugate() * scale
                total += ratio[row, k]
            back = total.conjugate() * (1 / (abs(total) + 1e-300))
            for k in range(carriers):
                ratio[row, k] *= back
        for k in range(carriers):
            mean = 0j
            for row in range(rows):
                mean += ratio[row, k]
            mean = mean * (1 / rows) if rows > 2 else 1 + 0j
            for row in range(rows):
                noise, at = ratio[row, k] - mean, 2 * (k * rows + row)
                signs[packet, at], signs[packet, at + 1] = noise.real > 0, noise.imag > 0
