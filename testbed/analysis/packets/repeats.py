"""Tells a packet that was sent again from one whose noise came round again too."""

import math

import numpy as np

from testbed.phy._simd.fallback import compiled_if_possible
from testbed.phy.arrays import BoolArray, ComplexArray, RealArray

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
        self._signs: dict[int, bytes] = {}

    def find(self, numbers: list[int], symbols: ComplexArray, sent: ComplexArray) -> list[bool]:
        """Which packets repeat an earlier one. Both arrays are [packets, symbols, subcarriers]."""
        carriers = min(symbols.shape[2], _CELLS // min(symbols.shape[1], 6))
        rows = min(symbols.shape[1], -(-_CELLS // carriers))
        signs = np.empty((len(symbols), 2, rows, carriers), bool)
        got, known = (np.require(x, np.complex64, ["C", "W"]) for x in (symbols, sent))
        _noise_signs(got, known, np.empty((2, rows + 1, carriers), np.float32), signs)
        packed = np.packbits(signs.reshape(len(signs), -1), axis=1)
        prints: list[bytes] = packed.view(f"V{packed.shape[1]}").ravel().tolist()
        size = signs[0].size
        threshold = min(max(self._threshold, _CHANCE_DEVIATIONS / math.sqrt(size)), 1.0)
        repeats = [False] * len(numbers)
        for row, number in enumerate(numbers):
            if earlier := self._signs.pop(number, None):
                unlike = (int.from_bytes(prints[row]) ^ int.from_bytes(earlier)).bit_count()
                repeats[row] = 1 - 2 * unlike / size >= threshold
            self._signs[number] = prints[row]
        if len(self._signs) > 2 * _REMEMBERED:
            self._signs = dict(list(self._signs.items())[-_REMEMBERED:])
        return repeats


@compiled_if_possible
def _noise_signs(
    symbols: ComplexArray, sent: ComplexArray, work: RealArray, signs: BoolArray
) -> None:
    """The signs [packets, 2, rows, subcarriers] of the relative error's parts in the first cells.

    A wrong phase for a whole symbol, or gain for a whole subcarrier, would match by chance, so both
    are taken out. `work` has one more row than a packet's signs, for each subcarrier's mean.
    """
    rows, carriers = signs.shape[2:]
    real, imag, share = work[0], work[1], np.float32(1 / rows)
    for packet in range(len(symbols)):
        real[rows] = imag[rows] = 0
        for row in range(rows):
            real_sum = imag_sum = np.float32(0)
            for k in range(carriers):
                point = sent[packet, row, k]
                scale = np.float32(1) / (point.real * point.real + point.imag * point.imag)
                ratio = symbols[packet, row, k] * point.conjugate()
                x, y = ratio.real * scale, ratio.imag * scale
                real[row, k], imag[row, k], real_sum, imag_sum = x, y, real_sum + x, imag_sum + y
            size = math.sqrt(real_sum * real_sum + imag_sum * imag_sum + np.float32(1e-30))
            cos, sin = real_sum / size, imag_sum / size
            for k in range(carriers):
                x, y = real[row, k], imag[row, k]
                real[row, k], imag[row, k] = x * cos + y * sin, y * cos - x * sin
            for k in range(carriers):
                real[rows, k] += share * real[row, k]
                imag[rows, k] += share * imag[row, k]
        if rows <= 2:
            real[rows], imag[rows] = 1, 0
        for part in range(2):
            for row in range(rows):
                for k in range(carriers):
                    signs[packet, part, row, k] = work[part, row, k] > work[part, rows, k]
