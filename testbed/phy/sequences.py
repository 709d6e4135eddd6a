"""Pseudo-random sequences that never change.

Stored recordings are scored against sequences made again from their seed. NumPy does not promise
its generators' streams from one version to the next, so these come from a counter and the
SplitMix64 finaliser. A change here would make every stored recording unreadable.
"""

from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike, NDArray

from testbed.phy.arrays import BitArray, ComplexArray

_STEP, _FIRST, _SECOND, _30, _27, _31 = np.array(
    [0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB, 30, 27, 31], np.uint64
)


def _mix(x: NDArray[np.uint64]) -> NDArray[np.uint64]:
    x = x + _STEP
    x = (x ^ (x >> _30)) * _FIRST
    x = (x ^ (x >> _27)) * _SECOND
    mixed: NDArray[np.uint64] = x ^ (x >> _31)
    return mixed


@lru_cache(maxsize=64)
def _key(seed: int) -> NDArray[np.uint64]:
    return _mix(np.array([seed % 2**64], dtype=np.uint64))


def random_words(seed: int, stream: ArrayLike, counter: ArrayLike) -> NDArray[np.uint64]:
    """64 random bits for each (`stream`, `counter`) pair. The two broadcast against each other."""
    streams = _mix(_key(seed) ^ np.asarray(stream).astype(np.uint64))
    return _mix(streams ^ np.asarray(counter).astype(np.uint64))


def random_bits(seed: int, streams: ArrayLike, count: int) -> BitArray:
    """`count` bits from each stream, shape [streams, count]."""
    words = random_words(seed, np.reshape(streams, (-1, 1)), np.arange(-(-count // 64)))
    return np.unpackbits(words.astype("<u8").view(np.uint8), axis=1, count=count)


def random_qpsk(seed: int, streams: ArrayLike, count: int) -> ComplexArray:
    """`count` QPSK points of unit power from each stream, shape [streams, count]."""
    signs = 1.0 - 2.0 * random_bits(seed, streams, 2 * count)
    points: ComplexArray = (signs[:, 0::2] + 1j * signs[:, 1::2]) / np.sqrt(2)
    return points
