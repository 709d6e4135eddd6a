"""One radio's transmitter to another's receiver, as the simulated air makes and records it.

Each radio numbers its samples in ticks of its own crystal, from a common instant.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from testbed.phy.arrays import ComplexArray, IntArray, RealArray
from testbed.phy.channel.oscillator import Oscillator

PULSE_REACH = 8
MAX_DELAY = 256


def pulse(time: RealArray) -> RealArray:
    """Both radios' filters together, at `time` in samples. Stored truths depend on its shape.

    It is a windowed sinc: exact at whole samples, and flat over 80% of the band between them.
    """
    inside = np.maximum(1 - (time / PULSE_REACH) ** 2, 0)
    return np.where(inside > 0, np.sinc(time) * np.exp(5 * (np.sqrt(inside) - 1)), 0.0)


class Ray(NamedTuple):
    """One path, with its delay in samples."""

    delay: float
    real: float
    imag: float
    doppler_hz: float = 0.0


@lru_cache(maxsize=16)
def _columns(rays: tuple[Ray, ...]) -> tuple[RealArray, ComplexArray, RealArray]:
    delay, real, imag, doppler_hz = np.transpose(rays)
    return delay, real + 1j * imag, doppler_hz


@lru_cache(maxsize=16)
def _span(rays: tuple[Ray, ...]) -> tuple[int, int]:
    delays = np.clip([ray.delay for ray in rays], -MAX_DELAY, MAX_DELAY)
    return int(min(delays)) - PULSE_REACH - 1, int(max(delays)) + PULSE_REACH + 2


@lru_cache(maxsize=16)
def _mean_delay(rays: tuple[Ray, ...]) -> float:
    delay, real, imag, _ = np.transpose(rays)
    return float(np.average(delay, weights=real**2 + imag**2))


class RadioPath(BaseModel):
    """y[n] = A exp(jθ(n)) Σ_rays a(n) x(n × `ratio` - delay) + w[n], with x(·) made by `pulse`."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    rays: tuple[Ray, ...] = Field(min_length=1)
    amplitude: float = Field(gt=0)
    """A: both radios' gains and the loss between them."""
    tx_rate_hz: float = Field(gt=0)
    rx_rate_hz: float = Field(gt=0)
    offset_hz: float
    """The transmitter's true carrier less the receiver's."""
    tx_oscillator: Oscillator
    rx_oscillator: Oscillator
    noise: float = Field(ge=0)
    """The variance of w, with the receiver's rounding."""

    @property
    def ratio(self) -> float:
        """Transmitter's ticks to one of the receiver's."""
        return self.tx_rate_hz / self.rx_rate_hz

    @property
    def lags(self) -> IntArray:
        """The lags m of `taps`, in rising order."""
        return np.arange(*_span(self.rays))

    @property
    def mean_delay(self) -> float:
        """The rays' delay, weighted by power."""
        return _mean_delay(self.rays)

    def taps(self, ticks: IntArray, nearest: IntArray) -> ComplexArray:
        """c [ticks, lags] such that y[tick] = exp(jθ) Σ_m c[m] x[nearest - m] + w."""
        delay, gain, doppler_hz = _columns(self.rays)
        turns = ticks[:, None] * doppler_hz
        gains = self.amplitude * gain * np.exp((2j * np.pi / self.rx_rate_hz) * turns)
        late = (ticks * self.ratio - nearest)[:, None] - delay
        taps: ComplexArray = (gains[:, None] @ pulse(late[..., None] + self.lags))[:, 0]
        return taps

    def rx_phase(self, ticks: RealArray) -> RealArray:
        """The part of θ that follows the channel: the CFO and the receiver's phase noise."""
        ramp = ticks * (2 * np.pi * self.offset_hz / self.rx_rate_hz)
        return ramp + self.rx_oscillator.at(np.rint(ticks).astype(np.int64))

    def phase(self, ticks: RealArray) -> RealArray:
        """θ at the receiver's ticks.

        The transmitter's phase noise comes before the channel, so it is one phase only as nearly
        as it is constant across the delay spread. It is taken at the mean delay.
        """
        sent = np.rint(ticks * self.ratio - self.mean_delay).astype(np.int64)
        return self.rx_phase(ticks) + self.tx_oscillator.at(sent)
