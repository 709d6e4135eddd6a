"""The tracker's unknowns for one frame, and the model that ties them to its samples."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from testbed.phy.receivers.joint.definition.notation import Array, fft
from testbed.phy.receivers.joint.shared.tracker import Frame


@dataclass
class State:
    """Every estimate. The letters are those of the model in `shared/tracker.py`."""

    frame: Frame
    y: Array
    """The windows' samples, [rows, N]."""
    phase: Array
    """θ, [rows, N]."""
    mean: Array
    """m: each cell's known value or soft decision, [rows, N]."""
    cfo: float
    """The slope of θ's ramp, in subcarrier spacings."""
    phase_noise: float = 0.0
    """q."""
    clock: float = 0.0
    dc: complex = 0j
    image: complex = 0j
    sender_image: complex = 0j
    leak: complex = 0j
    """The sender's carrier leak: what an empty subcarrier 0 holds."""
    channel: Array = 0j
    """C, [N]."""
    raw_channel: Array = 0j
    """The channel that each subcarrier alone suggests."""
    taps: Array = None
    noise: Array = 0.0
    """S, [N]."""
    variance: Array = 0.0
    """V: what decisions should expect, which is S and what is left of the interference, [N]."""
    onsager: Array = 0.0
    """The Onsager correction's factor, [N]."""
    centroid: float = 0.0
    """The band's centre of power. A clock step pivots on it, and so moves no common phase."""
    phase_freedom: float = 0.0
    channel_freedom: float = 0.0
    """The degrees of freedom of the two fits: how many samples' or cells' noise they absorb."""
    row_fit: Array = None
    spill: float = 0.0
    """See `Tracked` for these two."""

    def samples(self, rows: Any = slice(None)) -> Any:
        """z = (y - dc - image × conj(y)) exp(-jθ)."""
        y = self.y[rows]
        return (y - self.dc - self.image * y.conj()) * np.exp(-1j * self.phase[rows])

    def slope(self, time: Array) -> Any:
        """exp(-j2πk × clock × t / N), which undoes the clock offset at each `time`."""
        turns = np.multiply.outer(time, self.frame.frequencies.astype(float)) / self.frame.n
        return np.exp(-2j * np.pi * self.clock * turns)

    def spectra(self, rows: Any = slice(None), origin: float = 0.0) -> Any:
        """Z = F z × slope, with the channel referred to the time `origin`."""
        return fft(self.samples(rows)) * self.slope(self.frame.times[rows] - origin)
