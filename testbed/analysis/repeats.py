"""Tells a packet that was sent again from one whose noise came round again too."""

import math

import numpy as np

from testbed.phy.arrays import ComplexArray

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

    def mark(self, numbers: list[int], symbols: ComplexArray, sent: ComplexArray) -> list[bool]:
        """Which packets repeat an earlier one. Both arrays are [packets, symbols, carriers]."""
        carriers = min(symbols.shape[2], _CELLS // min(symbols.shape[1], 6))
        cells = np.s_[:, : -(-_CELLS // carriers), :carriers]
        noise = symbols[cells] / sent[cells]
        # A wrong phase for a whole symbol, or gain for a whole carrier, would match by chance.
        noise *= np.exp(-1j * np.angle(np.einsum("psc->ps", noise)))[:, :, None]
        rows = noise.shape[1]
        noise -= np.einsum("psc->pc", noise)[:, None] / rows if rows > 2 else 1
        signs = noise.reshape(len(noise), -1).view(noise.real.dtype) > 0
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
