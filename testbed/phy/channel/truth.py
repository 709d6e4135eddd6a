"""What a simulated recording stores of the channel that it came through. Only scoring reads it.

It is a few kilobytes however long the recording: parameters and seeds, from which the responses
and the phase track are made again at any position. Clipping, compression, DC and IQ images are
impairments for the receiver to bear, and no part of it.
"""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Literal, NamedTuple, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, model_validator

from testbed.phy.arrays import ComplexArray, IntArray, RealArray
from testbed.phy.channel.oscillator import Oscillator
from testbed.phy.channel.radio_path import RadioPath


class _Stored(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class Forward(_Stored):
    """The source's way to the destination: what `first` delivers, times `gain`, enters `second`."""

    first: RadioPath
    gain: tuple[float, float] = (1.0, 0.0)
    second: RadioPath
    source_start: int = 0
    """The source's tick at the first sample of its waveform."""
    source_period: int | None = Field(default=None, gt=0)
    replay: tuple[int, int] | None = None
    """The first tick and the period of a relay that repeats what it stored."""


class Scene(_Stored):
    """What the destination could hear for a while."""

    forward: Forward | None = None
    training: RadioPath | None = None
    """The way of the samples that the relay's host sends."""


class Span(NamedTuple):
    """From sample `start` on, the recording follows the destination's ticks from `tick`."""

    start: int
    tick: int
    scene: int
    relay_lag: int = 0  # the relay's ticks between receiving a sample and sending it


class Sent(_Stored):
    """What the agents did to the link's waveforms before their radios saw them."""

    source_scale: float = Field(default=1.0, gt=0)
    training_scale: float = Field(default=1.0, gt=0)
    source_period: int | None = Field(default=None, gt=0)
    """The length of a cyclic waveform, which a driver may have repeated by itself."""
    added_phase_noise: Oscillator | None = None
    """Sample n of the source's waveform was turned by this oscillator's φ[n]."""


class Taps(NamedTuple):
    """An impulse response: `values` at `lags`, which are negative for precursors."""

    values: ComplexArray
    lags: IntArray

    def response(self, carriers: int) -> ComplexArray:
        """The gain of each FFT bin, [carriers]."""
        folded = np.zeros(carriers, complex)
        np.add.at(folded, self.lags % carriers, self.values)
        return np.fft.fft(folded)


@dataclass(frozen=True)
class Snapshot:
    """The channel near recording position p, for the link's unscaled waveform x and relay gain 1:

        y[p + k] = exp(jθ[p + k]) Σ_m combined[m] x[source_index + k - m] + noise

    θ is `Truth.phase`. `g` has the size at which the relay's training arrives, and `h` the rest.
    """

    h: Taps
    g: Taps
    combined: Taps
    """h * (g[m] exp(-j2π shift m))."""
    source_index: int
    shift: float
    """The first hop's CFO, in cycles a sample."""
    noise: float
    relay_noise: float
    cfo_hz: float
    relay_cfo_hz: float
    clock_ppm: float
    """How fast the source's samples arrive, by the destination's clock."""
    phase_noise: float
    """The variance of θ's steps, in rad²."""
    relay_phase_noise: float = 0.0
    """The same for the relay's own training."""


class Truth(_Stored):
    """The true channel of one recording. Positions are samples of that recording."""

    version: Literal[1] = 1
    sent: Sent = Sent()
    scenes: tuple[Scene, ...] = ()
    spans: tuple[Span, ...] = ()

    @model_validator(mode="after")
    def _spans_have_scenes(self) -> Self:
        if any(not 0 <= span.scene < len(self.scenes) for span in self.spans):
            raise ValueError("a span of the truth names a scene that is not there")
        return self

    def at(self, position: int, burst: int | None = None) -> Snapshot | None:
        """The channel at `position`, or None if the source was not heard there.

        `burst` is a position inside the relay burst that the packet is paired with. By default
        it is the relay's latest transmission, or else its next.
        """
        return self.along([position], [position if burst is None else burst])[0]

    def along(self, positions: Sequence[int], bursts: Sequence[int]) -> list[Snapshot | None]:
        """`at` for many positions, at little more than the cost of one."""
        snapshots: list[Snapshot | None] = []
        for _, pairs in groupby(zip(positions, bursts, strict=True), lambda p: self._place(p[0])):
            here, their_bursts = zip(*pairs, strict=True)
            span, scene = self._find(here[0])
            if scene.forward is None:
                snapshots += [None] * len(here)
            else:
                ticks = span.tick - span.start + np.array(here, np.int64)
                snapshots += self._within(span, scene.forward, ticks, their_bursts)
        return snapshots

    def _within(
        self, span: Span, way: Forward, ticks: IntArray, bursts: Sequence[int]
    ) -> Iterator[Snapshot]:
        first, second, added = way.first, way.second, self.sent.added_phase_noise
        sent = np.rint(ticks * second.ratio).astype(np.int64)
        heard = sent - _lag(span, way, sent).astype(np.int64)
        source = np.rint(heard * first.ratio).astype(np.int64)
        shift = first.offset_hz / first.rx_rate_hz
        # θ follows the first hop's CFO between the relay's ticks; the taps count from one.
        between = np.exp(2j * np.pi * shift * (sent - ticks * second.ratio))
        hs = first.taps(heard, source) * (self.sent.source_scale * between[:, None])
        h_lags, g_lags = first.lags, second.lags
        lags = np.arange(h_lags[0] + g_lags[0], h_lags[-1] + g_lags[-1] + 1)
        twist = np.exp(-2j * np.pi * shift * g_lags)
        rows = hs, second.taps(ticks, sent), self._source_index(way, source).tolist(), bursts
        for h, g, source_index, burst in zip(*rows, strict=True):
            training = self._training(burst) or second
            g_scale = self.sent.training_scale * training.amplitude / second.amplitude
            relay_gain = complex(*way.gain) / g_scale
            yield Snapshot(
                h=Taps(h * relay_gain, h_lags),
                g=Taps(g * g_scale, g_lags),
                combined=Taps(np.convolve(h, g * twist) * complex(*way.gain), lags),
                source_index=source_index,
                shift=shift,
                noise=second.noise,
                relay_noise=first.noise * abs(relay_gain) ** 2,
                cfo_hz=first.offset_hz + second.offset_hz,
                relay_cfo_hz=training.offset_hz,
                clock_ppm=(first.ratio * second.ratio - 1) * 1e6,
                phase_noise=_steps(first) + _steps(second) + (added.variance if added else 0.0),
                relay_phase_noise=_steps(training),
            )

    def phase(self, start: int, count: int) -> RealArray | None:
        """θ, the CFO ramp and all phase noise of a forwarded signal that is heard at `start`."""
        span, scene = self._find(start)
        if (way := scene.forward) is None:
            return None
        ticks = span.tick + start - span.start + np.arange(count, dtype=float)
        sent = ticks * way.second.ratio
        heard = sent - _lag(span, way, sent)
        # The first hop's phase noise arrives late by the second's delay. Its CFO is in `shift`.
        delay = way.second.mean_delay
        phase = way.second.phase(ticks) + way.first.phase(heard - delay)
        phase += 2 * np.pi * way.first.offset_hz / way.first.rx_rate_hz * delay
        if self.sent.added_phase_noise is not None:
            source = np.rint((heard - delay) * way.first.ratio - way.first.mean_delay)
            phase += self.sent.added_phase_noise.at(self._source_index(way, source))
        return phase

    def relay_phase(self, start: int, count: int) -> RealArray | None:
        """The CFO ramp and phase noise of a relay burst that is heard at `start`."""
        span, scene = self._find(start)
        if scene.training is None:
            return None
        return scene.training.phase(span.tick + start - span.start + np.arange(count, dtype=float))

    def _place(self, position: int) -> int:
        return bisect_right(self.spans, position, key=lambda span: span.start) - 1

    def _find(self, position: int) -> tuple[Span, Scene]:
        place = self._place(position)
        if place < 0:
            return Span(0, 0, 0), Scene()
        return self.spans[place], self.scenes[self.spans[place].scene]

    def _training(self, position: int) -> RadioPath | None:
        place = self._place(position)
        for places in (range(place, -1, -1), range(place + 1, len(self.spans))):
            for other in places:
                if (path := self.scenes[self.spans[other].scene].training) is not None:
                    return path
        return None

    def _source_index(self, way: Forward, ticks: IntArray | RealArray) -> IntArray:
        index = ticks.astype(np.int64) - way.source_start
        period = self.sent.source_period or way.source_period
        return index % period if period else index


def _lag(span: Span, way: Forward, sent: IntArray | RealArray) -> RealArray:
    """How many ticks before `sent` the relay received what it sends then."""
    if way.replay is None:
        return np.full(len(sent), float(span.relay_lag))
    start, period = way.replay
    return np.asarray(span.relay_lag + np.floor((sent - start + 0.5) / period) * period)


def _steps(path: RadioPath) -> float:
    return path.tx_oscillator.variance + path.rx_oscillator.variance
