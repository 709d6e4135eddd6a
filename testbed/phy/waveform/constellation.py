"""Gray-mapped constellations of unit mean power."""

import re
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Literal, TypeAlias

import numpy as np

from testbed.errors import InputError
from testbed.phy.arrays import BitArray, ComplexArray, RealArray

ConstellationName: TypeAlias = Literal["bpsk", "qpsk", "16qam", "64qam"]
_BITS = {"bpsk": 1, "qpsk": 2, "16qam": 4, "64qam": 6}


def constellation_name(typed: str) -> str:
    """Our spelling of a name such as "QPSK", "16-QAM" or "QAM64"."""
    name = re.sub(r"^qam(\d+)$", r"\1qam", re.sub(r"[-_\s]", "", str(typed).lower()))
    if name not in _BITS:
        raise InputError(f"constellation is {typed!r}, but must be one of {', '.join(_BITS)}")
    return name


@dataclass(frozen=True)
class Constellation:
    """A square constellation. A point's first bits choose its real part, the rest its imaginary."""

    bits: int

    @classmethod
    def named(cls, name: str) -> "Constellation":
        """The constellation called `bpsk`, `qpsk`, `16qam` or `64qam`."""
        return _of_size(_BITS.get(name) or _BITS[constellation_name(name)])

    @property
    def axes(self) -> int:
        """1 if the points are real, else 2."""
        return min(self.bits, 2)

    @cached_property
    def levels(self) -> RealArray:
        """The amplitudes on one axis, indexed by their bits read as a number."""
        count = 1 << (self.bits // self.axes)
        rank = np.arange(count)
        levels = np.empty(count)
        levels[rank ^ (rank >> 1)] = count - 1 - 2 * rank
        scaled: RealArray = levels / np.sqrt(self.axes * np.mean(levels**2))
        return scaled

    @cached_property
    def points(self) -> ComplexArray:
        """Every point, indexed by its bits read as a number."""
        if self.axes == 1:
            return self.levels.astype(complex)
        return np.ravel(self.levels[:, None] + 1j * self.levels)

    def map(self, bits: BitArray) -> ComplexArray:
        """Bits [..., count × bits a point] to points [..., count]."""
        number = bits[..., 0 :: self.bits]
        for bit in range(1, self.bits):
            number = number * np.uint8(2) + bits[..., bit :: self.bits]
        return self.points.take(number)

    def llr(self, symbols: ComplexArray, variance: RealArray | float) -> RealArray:
        """Max-log log P(0)/P(1) of each bit, [..., count × bits a point].

        `symbols` [..., count] are equalised; `variance` is their noise's, and broadcasts.
        """
        if self.bits == 2:  # the two distances differ by a multiple of the part itself
            scale = 4 * self.levels[0] / variance
            return np.multiply(symbols, scale, dtype=complex, order="C").view(float)
        axes = np.array([symbols.real, symbols.imag][: self.axes])
        distance = np.subtract.outer(self.levels, axes) ** 2
        llr = np.empty((*symbols.shape, self.axes, self.bits // self.axes))
        for bit in range(llr.shape[-1]):
            zero, one = distance.reshape(1 << bit, 2, len(distance) >> (bit + 1), *axes.shape).min(
                axis=(0, 2)
            )
            for axis in range(self.axes):
                llr[..., axis, bit] = (one[axis] - zero[axis]) / variance
        return llr.reshape(*symbols.shape[:-1], symbols.shape[-1] * self.bits)

    def decide(self, symbols: ComplexArray) -> BitArray:
        """The bits of the nearest points, [..., count × bits a point]."""
        return (self.llr(symbols, 1.0) < 0).astype(np.uint8)


_of_size = cache(Constellation)  # so that its levels are worked out once
