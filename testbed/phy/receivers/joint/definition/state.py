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
    row_weight: Array
    """w: 1, or less for a row that a noise burst has hit. A row's noise is S / w, [rows]."""
    relay_dc: Array
    relay_image: Array
    """b and β of `relay_faults`, [rows]. They are 0 until they are found."""
    cfo: float
    """The slope of θ's ramp, in subcarrier spacings."""
    signal: float = 0.0
    """The power of an opening row that nothing has damaged."""
    phase_noise: float = 0.0
    """q."""
    row_information: float = 0.0
    """One over the variance of a row's mean phase. A short frame does not measure it, and has 0."""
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
    motion: Array = 0j
    """Ċ, the channel's change in one sample, [N]. It is 0 until it is found."""
    motion_taps: Array = None
    moving: bool = False
    motion_error: float = 0.0
    """The variance of what Ċ still lacks."""
    relay_offset: float = np.nan
    image_channel: Array = 0j
    """δ and M of `relay_faults`. δ is NaN if no relay burst has been heard."""
    image_taps: Array = None
    relay_dc_error: Array = 0.0
    """The variance of what is left of the relay's DC on each subcarrier, [N]."""
    noise: Array = 0.0
    """S, [N]."""
    variance: Array = 0.0
    """V: what decisions should expect, which is S and what is left of the interference, [N]."""
    onsager: Array = 0.0
    """The Onsager correction's factor, [N]."""
    error_ratio: float = 1.0
    """This round's error, interference included, over V. A new fault must stand out from it."""
    unsettled: bool = False
    """Whether this round found something that calls for another, whatever its gain."""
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

    def channels(self) -> Any:
        """C + Ċ t, the channel that each row meets, [rows, N]."""
        return self.channel + self.motion * self.frame.times[:, None]

    def slope(self, time: Array) -> Any:
        """exp(-j2πk × clock × t / N), which undoes the clock offset at each `time`."""
        turns = np.multiply.outer(time, self.frame.frequencies.astype(float)) / self.frame.n
        return np.exp(-2j * np.pi * self.clock * turns)

    def spectra(self, rows: Any = slice(None), origin: float = 0.0) -> Any:
        """Z = F z × slope, with the channel referred to the time `origin`."""
        return fft(self.samples(rows)) * self.slope(self.frame.times[rows] - origin)
