"""An oscillator's phase noise, which can be made again at any sample from its seed.

Simulated recordings store a seed in place of their true phase track, so a change to the numbers
made here would falsify the scores of every one of them.
"""

from functools import lru_cache

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from testbed.phy.arrays import IntArray, RealArray
from testbed.phy.waveform.sequences import random_words

_STEPS = 4096
_TOP_LEVEL = 3
_ORIGIN = _STEPS**_TOP_LEVEL  # leaves room for negative sample numbers


class Oscillator(BaseModel):
    """The process φ[n] = ρ φ[n-1] + Δ[n], with white Gaussian Δ and ρ = exp(-2π `corner`).

    With no corner this is the paper's Wiener process. With one it is an oscillator held by a
    first-order PLL, whose phase spectrum is flat below the corner.
    """

    model_config = ConfigDict(frozen=True, extra="forbid")

    seed: int
    variance: float = Field(ge=0)
    """Of Δ, in rad²."""
    corner: float = Field(default=0.0, ge=0)
    """The loop's bandwidth, in cycles a sample."""

    def phase(self, start: int, count: int) -> RealArray:
        """φ[start : start + count], in radians. The cost does not depend on `start`."""
        if not self.variance or not count:
            return np.zeros(count)
        first, skip = divmod(int(start) + _ORIGIN, _STEPS)
        blocks = range(first, first + -(-(skip + count) // _STEPS))
        path = np.concatenate([_path(self.seed, self.corner, 0, block)[:-1] for block in blocks])
        return np.asarray(path[skip : skip + count] * self.variance**0.5)

    def at(self, samples: IntArray) -> RealArray:
        """φ at these sample numbers, which should come in runs."""
        if not self.variance or not len(samples):
            return np.zeros(len(samples))
        low, high = int(samples.min()), int(samples.max())
        if high - low <= len(samples) + _STEPS:
            return self.phase(low, high + 1 - low).take(samples - low)
        return np.concatenate([self.at(half) for half in np.array_split(samples, 2)])


def _normals(seed: int, stream: int) -> RealArray:
    """One block of standard normal numbers, by the Box-Muller transform."""
    words = random_words(seed, stream, np.arange(_STEPS // 2))
    radius = np.sqrt(-2 * np.log(((words >> np.uint64(32)) + 0.5) / 2**32))
    angle = (words & np.uint64(2**32 - 1)) * (2 * np.pi / 2**32)
    return np.concatenate([radius * np.cos(angle), radius * np.sin(angle)])


@lru_cache(maxsize=32)
def _moments(corner: float, level: int) -> tuple[RealArray, RealArray]:
    """ρ^n and the variance gained in n samples, at each point of a block of `level`."""
    samples = np.arange(_STEPS + 1.0) * _STEPS**level
    if not corner:
        return np.ones(_STEPS + 1), samples
    decay = -2 * np.pi * corner
    return np.exp(decay * samples), np.expm1(2 * decay * samples) / np.expm1(2 * decay)


@lru_cache(maxsize=128)
def _path(seed: int, corner: float, level: int, block: int) -> RealArray:
    """The unit-variance process at 4097 points that lie 4096^level samples apart.

    The level above fixes both ends. Between them runs a free path x, moved by the conditional
    mean Cov(x[k], x[end]) / Var(x[end]) × (end - x[end]), which leaves its law exact.
    """
    memory, variance = _moments(corner, level)
    path = np.zeros(_STEPS + 1)
    path[1:] = _normals(seed, block * (_TOP_LEVEL + 1) + level) * np.sqrt(variance[1])
    if corner:
        for lag in 2 ** np.arange(_STEPS.bit_length()):
            path[lag:] += memory[lag] * path[:-lag]
    else:
        path = np.cumsum(path)
    if level < _TOP_LEVEL:
        above, place = divmod(block, _STEPS)
        start, end = _path(seed, corner, level + 1, above)[place : place + 2]
        path += start * memory
        path += memory[::-1] * variance / variance[-1] * (end - path[-1])
    elif not corner:
        path -= path[1]  # so that φ[0] = 0
    return np.asarray(path)
