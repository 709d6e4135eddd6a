"""Resampling and shifting, a block at a time, with results that do not depend on the blocks."""

import bisect
import math
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from testbed.errors import InputError
from testbed.files import format_hertz
from testbed.recordings._datatypes import Samples
from testbed.recordings._metadata import Metadata
from testbed.recordings._sources import SampleSource

MAX_DECIMATION = 1000
MAX_INTERPOLATION = 16

# A Kaiser-windowed sinc, flat to 0.46 of the lower rate and 80 dB down from 0.54 of it.
_ZERO_CROSSINGS = 32
_KAISER_BETA = 8.0
_MAX_PHASES = 2**15
_INPUT_BLOCK = 2**20
# Radios read back their settings a few hertz off. The receiver absorbs far more than this.
_SAME_RATE = 1e-6
_SAME_FREQUENCY_HZ = 10.0


class CentreFrequency(NamedTuple):
    """The centre frequency from one sample on."""

    sample: int
    frequency_hz: float


class Shifted:
    """y[n] = x[n] exp(j2π s n), where s is the shift in force at n, in cycles a sample.

    Where the shift is None the wanted band was not recorded, and y is zero.
    """

    def __init__(self, source: SampleSource, starts: Sequence[int], shifts: Sequence[float | None]):
        self.length = source.length
        self._source = source
        self._edges = [*starts, source.length]
        self._shifts = shifts

    def read(self, start: int, count: int) -> Samples:
        """Shifted samples."""
        samples = self._source.read(start, count)
        position = start
        while position < start + count:
            index = bisect.bisect_right(self._edges, position, hi=len(self._shifts)) - 1
            stop = min(self._edges[index + 1], start + count)
            part, shift = samples[position - start : stop - start], self._shifts[index]
            if shift is None:
                part[:] = 0
            else:
                part *= np.exp(2j * np.pi * (shift * np.arange(position, stop) % 1))
            position = stop
        return samples


class Resampled:
    """y[m] = Σₙ x[n] f[m·down - n·up], with the filter f centred so that it adds no delay."""

    def __init__(self, source: SampleSource, ratio: Fraction) -> None:
        self.length = math.ceil(source.length * ratio)
        self._source = source
        self._up, self._down = ratio.numerator, ratio.denominator
        period = max(self._up, self._down)
        # A half length that `down` divides puts the filter's centre on an output sample.
        self._half = -(-_ZERO_CROSSINGS * period // self._down) * self._down
        time = np.arange(-self._half, self._half + 1)
        taps = np.sinc(time / period) * np.kaiser(len(time), _KAISER_BETA)
        self._taps = (taps * self._up / taps.sum()).astype(np.float32)

    def read(self, start: int, count: int) -> Samples:
        """Resampled samples."""
        step = max(1, _INPUT_BLOCK * self._up // self._down)
        firsts = range(start, start + count, step)
        return np.concatenate([self._filter(at, min(step, start + count - at)) for at in firsts])

    def _filter(self, start: int, count: int) -> Samples:
        # SciPy takes a second to load, and agents import this package but never resample.
        from scipy.signal import upfirdn

        up, down, half = self._up, self._down, self._half
        first = max((start * down - half) // up, 0) // down * down
        stop = min(((start + count - 1) * down + half) // up + 1, self._source.length)
        pairs = self._source.read(first, stop - first).view(np.float32).reshape(-1, 2)
        skip = start + (half - first * up) // down
        filtered = upfirdn(self._taps, pairs, up, down, axis=0)[skip : skip + count]
        return np.ascontiguousarray(filtered, np.float32).view(np.complex64).ravel()


def tune(
    source: SampleSource,
    metadata: Metadata,
    retunings: Sequence[CentreFrequency],
    sample_rate_hz: float | None,
    frequency_hz: float | None,
    offset_hz: float,
) -> tuple[SampleSource, Metadata, list[str]]:
    """`source` at a new rate and centre frequency, its metadata there, and notes for the user."""
    target = Metadata().replace(sample_rate_hz=sample_rate_hz, frequency_hz=frequency_hz)
    rate = metadata.sample_rate_hz or target.sample_rate_hz
    ratio = _ratio(rate, target.sample_rate_hz or rate) if rate else Fraction(1)
    notes: list[str] = []
    # The shift happens at the higher of the two rates, where nothing wraps around the band.
    if ratio > 1:
        source = Resampled(source, ratio)
    if target.frequency_hz and metadata.frequency_hz:
        tunings = [CentreFrequency(0, metadata.frequency_hz), *retunings]
        source, notes = _shift(source, tunings, target.frequency_hz, rate, max(ratio, Fraction(1)))
        metadata = metadata.replace(frequency_hz=target.frequency_hz)
    if offset_hz:
        if rate is None:
            raise InputError(f"cannot shift by {format_hertz(offset_hz)} without a sample rate.")
        source = Shifted(source, [0], [-offset_hz / (rate * max(ratio, Fraction(1)))])
        if metadata.frequency_hz:
            metadata = metadata.replace(frequency_hz=metadata.frequency_hz + offset_hz)
    if ratio < 1:
        source = Resampled(source, ratio)
    if rate and ratio != 1:
        metadata = _rescaled(metadata, ratio).replace(sample_rate_hz=rate * ratio)
        notes.append(f"Resampled from {format_hertz(rate)} to {format_hertz(rate * ratio)}.")
    return source, metadata, notes


def _ratio(recorded_hz: float, wanted_hz: float) -> Fraction:
    exact = Fraction(wanted_hz) / Fraction(recorded_hz)
    if not Fraction(1, MAX_DECIMATION) <= exact <= MAX_INTERPOLATION:
        raise InputError(
            f"cannot resample from the recording's {format_hertz(recorded_hz)} to "
            f"{format_hertz(wanted_hz)}: the limits are {MAX_DECIMATION} times down and "
            f"{MAX_INTERPOLATION} times up. Check both rates' units."
        )
    if abs(exact - 1) < _SAME_RATE:
        return Fraction(1)
    if exact < 1:
        return exact.limit_denominator(_MAX_PHASES)
    return 1 / (1 / exact).limit_denominator(_MAX_PHASES)


def _shift(
    source: SampleSource,
    tunings: list[CentreFrequency],
    wanted_hz: float,
    rate: float | None,
    up: Fraction,
) -> tuple[SampleSource, list[str]]:
    offsets = [tuning.frequency_hz - wanted_hz for tuning in tunings]
    if max(map(abs, offsets)) <= _SAME_FREQUENCY_HZ:
        return source, []
    recorded, wanted = format_hertz(tunings[0].frequency_hz), format_hertz(wanted_hz)
    if rate is None:
        raise InputError(
            f"cannot shift from {recorded} to {wanted} without a sample rate: pass --sample-rate."
        )
    shifts = [offset / (rate * up) if abs(offset) < rate / 2 else None for offset in offsets]
    if all(shift is None for shift in shifts):
        raise InputError(
            f"the recording covers {recorded} ± {format_hertz(rate / 2)}, which leaves out the "
            f"link's {wanted}. Mend that, or state the recording's centre with --frequency."
        )
    notes = [f"Shifted from {recorded} to {wanted}."]
    if None in shifts:
        notes.append(f"The parts recorded too far from {wanted} to hold it were read as silence.")
    starts = [min(math.ceil(tuning.sample * up), source.length) for tuning in tunings]
    return Shifted(source, starts, shifts), notes


def _rescaled(metadata: Metadata, ratio: Fraction) -> Metadata:
    def scale(samples: int) -> int:
        return math.ceil(samples * ratio)

    return metadata.replace(
        gaps=[
            dict(gap) | {"sample": scale(gap.sample), "lost": gap.lost and scale(gap.lost)}
            for gap in metadata.gaps
        ],
        events=[
            dict(event) | {"sample": scale(event.sample), "count": scale(event.count)}
            for event in metadata.events
        ],
        clipped_samples=scale(metadata.clipped_samples),
    )
