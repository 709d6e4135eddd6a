"""Changing the rate by a whole factor, for a radio that cannot run as slowly as the link.

The filter is flat to 0.01 dB over the middle 90% of the link's band, and 70 dB down beyond 110%.
"""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from testbed.radios.radio import Samples

REACH = 24
"""The link's samples on each side of the filter's centre."""


@lru_cache(maxsize=4)
def lowpass(factor: int) -> NDArray[np.float32]:
    """The taps, at the device's rate, with a gain of 1."""
    from scipy import signal  # slow to import, and most links never need it

    taps = signal.firwin(2 * REACH * factor + 1, 1 / factor, window=("kaiser", 7.2))
    return np.asarray(taps, np.float32)


def _filter(samples: Samples, up: int, down: int) -> Samples:
    from scipy import signal

    rails = samples.view(np.float32).reshape(-1, 2)
    out = signal.upfirdn(lowpass(up * down) * up, rails, up, down, axis=0)
    return np.ascontiguousarray(out, np.float32).view(np.complex64)[:, 0]


class Decimator:
    """For one run without a gap. The link's sample n is centred on the device's n × `factor`."""

    def __init__(self, factor: int, first_tick: int, clipping_level: float) -> None:
        self._factor, self._clipping_level = factor, clipping_level
        self._skip = -first_tick % factor
        self._kept: Samples = np.zeros(0, np.complex64)
        self.time = (first_tick + self._skip) // factor + REACH
        """Of the next sample that comes out."""

    def feed(self, samples: Samples) -> tuple[Samples, NDArray[np.bool_]]:
        """The link's samples that are now complete, and which of them the converter clipped."""
        held = np.concatenate([self._kept, samples[self._skip :]])
        self._skip = max(self._skip - len(samples), 0)
        count = max(len(held) // self._factor - 2 * REACH, 0)
        self._kept = held[count * self._factor :]
        self.time += count
        if not count:
            return held[:0], np.zeros(0, bool)
        # Filtering rounds off the flat tops, by which clipping is known later on.
        rails = held.view(np.float32)[2 * self._factor * REACH :][: 2 * self._factor * count]
        clipped = (np.abs(rails) >= self._clipping_level).reshape(count, -1).any(axis=1)
        return _filter(held, 1, self._factor)[2 * REACH :][:count], np.asarray(clipped)


class Interpolator:
    """For one burst. What comes out starts `REACH` of the link's samples early."""

    def __init__(self, factor: int) -> None:
        self._factor = factor
        self._kept: Samples = np.zeros(2 * REACH, np.complex64)

    def feed(self, samples: Samples) -> Samples:
        """`factor` samples for each one. 2 × `REACH` zeros bring out the end of the burst."""
        held = np.concatenate([self._kept, samples])
        self._kept = held[len(samples) :]
        out = _filter(held, self._factor, 1)
        return out[2 * REACH * self._factor : len(held) * self._factor]
