"""Pseudo-random sequences that never change.

Stored recordings are scored against sequences made again from their seed. NumPy does not promise
its generators' streams from one version to the next, so these come from a counter and the
SplitMix64 finaliser. A change here would make every stored recording unreadable.
"""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from testbed.phy.arrays import BitArray, ComplexArray


def _mix(x: NDArray[np.uint64]) -> NDArray[np.uint64]:
    x = x + np.uint64(0x9E3779B97F4A7C15)
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


def random_words(seed: int, stream: ArrayLike, counter: ArrayLike) -> NDArray[np.uint64]:
    """64 random bits for each (`stream`, `counter`) pair. The two broadcast against each other."""
    key = _mix(np.array([seed % 2**64], dtype=np.uint64))
    return _mix(
        _mix(key ^ np.asarray(stream).astype(np.uint64)) ^ np.asarray(counter).astype(np.uint64)
    )


def random_bits(seed: int, streams: ArrayLike, count: int) -> BitArray:
    """`count` bits from each stream, shape [streams, count]."""
    words = random_words(seed, np.reshape(streams, (-1, 1)), np.arange(-(-count // 64)))
    return np.unpackbits(words.astype("<u8").view(np.uint8), axis=1, count=count)


def random_qpsk(seed: int, streams: ArrayLike, count: int) -> ComplexArray:
    """`count` QPSK points of unit power from each stream, shape [streams, count]."""
    signs = 1.0 - 2.0 * random_bits(seed, streams, 2 * count)
    points: ComplexArray = (signs[:, 0::2] + 1j * signs[:, 1::2]) / np.sqrt(2)
    return points
