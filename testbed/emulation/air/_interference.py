"""Other users of the band, as a function of the receiver's ticks."""

import numpy as np

from testbed.emulation.air import impairments
from testbed.emulation.air.settings import HopSettings, NoiseBurstSettings, ToneSettings
from testbed.phy.arrays import BoolArray, IntArray, RealArray
from testbed.phy.channel.oscillator import Oscillator
from testbed.phy.waveform.sequences import random_words
from testbed.radios import Samples

_DRAWN_WITHIN = 0.4  # of the sample rate, which the subcarriers of preset `radio` fill
_DRIFT_PERIOD_S = 1.0


def interference(
    hop: HopSettings, seed: int, rate_hz: float, mixer: Oscillator, start: int, count: int
) -> Samples:
    """What the hop's receiver gets of its tones and noise bursts, with 0 dB at unit power."""
    ticks, total = np.arange(start, start + count), np.zeros(count, np.complex64)
    for number, tone in enumerate(hop.tones):
        total += _tone(tone, seed + 1 + number, rate_hz, ticks)
    if hop.tones and mixer.variance:
        total = impairments.rotate(total, mixer.phase(start, count))
    bursts = hop.noise_bursts
    if bursts is not None and (inside := _in_a_burst(bursts, seed, rate_hz, ticks)).any():
        noise = impairments.noise(seed, start, count)[inside]
        total[inside] += np.float32(impairments.amplitude(bursts.level_db)) * noise
    return total


def _tone(tone: ToneSettings, seed: int, rate_hz: float, ticks: IntArray) -> Samples:
    place, offset = _uniform(seed, 0, np.arange(2))
    hz, seconds = tone.frequency_hz, ticks / rate_hz
    if hz is None:
        hz = (2 * place - 1) * _DRAWN_WITHIN * rate_hz
    # The receiver's filter stops what lies outside its band.
    level = np.full(len(ticks), impairments.amplitude(tone.level_db) * (abs(hz) < rate_hz / 2))
    cycles = hz * seconds + offset
    if tone.drift_hz_per_s:
        turn = 2 * np.pi / _DRIFT_PERIOD_S
        cycles += tone.drift_hz_per_s / turn**2 * np.cos(turn * seconds)
    if tone.share < 1:
        visits, part = np.divmod(seconds * tone.share / tone.duration_s + offset, 1)
        cycles += _uniform(seed, 1, visits.astype(np.int64))
        level *= part < tone.share
    return impairments.rotate(level.astype(np.complex64), 2 * np.pi * cycles)


def _in_a_burst(
    bursts: NoiseBurstSettings, seed: int, rate_hz: float, ticks: IntArray
) -> BoolArray:
    """Time is cut into equal slots, and each has one burst at a random place."""
    length = max(round(bursts.duration_s * rate_hz), 1)
    slot = round(length / bursts.share)
    number, within = np.divmod(ticks, slot)
    first = int(number[0])
    starts = _uniform(seed, 0, np.arange(first, number[-1] + 1)) * (slot - length + 1)
    since = within - starts.astype(np.int64)[number - first]
    return np.asarray((since >= 0) & (since < length))


def _uniform(seed: int, stream: int, counters: IntArray) -> RealArray:
    return np.asarray((random_words(seed, stream, counters) >> np.uint64(11)) / 2.0**53)
