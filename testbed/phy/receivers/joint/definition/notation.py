"""The few operations that the equations take for granted."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any] | Any
"""An array or a number. NumPy's types cannot follow real and complex through an equation."""

TINY = 1e-20
"""Keeps divisions finite, for signals of about unit power."""


def fft(x: Array) -> Any:
    """F x, the unitary DFT of the last axis."""
    return np.fft.fft(x, norm="ortho")


def ifft(x: Array) -> Any:
    """Fᴴ x."""
    return np.fft.ifft(x, norm="ortho")


def power(x: Array) -> Any:
    """|x|²."""
    return np.abs(x) ** 2


def mirrored(x: Array) -> Any:
    """conj(x₋ₖ), which is what an IQ image puts on subcarrier k."""
    return np.roll(x[..., ::-1], 1, axis=-1).conj()


def tap_matrix(n: int, delays: Array) -> Any:
    """exp(-j2πk × delay / N), [N, delays]. Times the taps, it gives their frequency response."""
    return np.exp(-2j * np.pi * np.multiply.outer(np.arange(n), delays) / n)


def cut(samples: Array, positions: Array) -> Any:
    """The samples at `positions`, and 0 for those outside the stream."""
    inside = (positions >= 0) & (positions < len(samples))
    return samples.take(positions, mode="clip").astype(complex) * inside
