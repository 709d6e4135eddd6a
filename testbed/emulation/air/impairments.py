"""What converters, mixers and amplifiers do to samples."""

from functools import lru_cache

import numpy as np

from testbed.phy.arrays import RealArray
from testbed.radios import Samples

_NOISE_BLOCK = 8192


def amplitude(level_db: float) -> float:
    """Decibels as a ratio of amplitudes."""
    return float(10 ** (level_db / 20))


def convert(samples: Samples, bits: int) -> Samples:
    """Round I and Q to two's-complement numbers of `bits` bits, clipping at full scale."""
    steps = 2.0 ** (bits - 1)
    rails = samples.view(np.float32) * np.float32(steps)
    np.rint(rails, out=rails)
    if rails.max(initial=0) >= steps or rails.min(initial=0) < -steps:
        np.clip(rails, -steps, steps - 1, out=rails)
    rails *= 1 / steps
    return rails.view(np.complex64)


def rounding_noise(bits: int) -> float:
    """The variance that `convert` adds, I and Q together."""
    return 4.0 ** (1 - bits) / 6


def unbalance(samples: Samples, gain_db: float, phase_deg: float) -> Samples:
    """x + κx*, with κ = (1 - a)/(1 + a), for a Q arm that is a = gain × exp(j phase) of the I arm.

    The wanted signal keeps its size, so that the true channel does not depend on the imbalance.
    """
    if not gain_db and not phase_deg:
        return samples
    arm = amplitude(gain_db) * np.exp(1j * np.radians(phase_deg))
    return samples + np.complex64((1 - arm) / (1 + arm)) * samples.conj()


def compress(samples: Samples, saturation: float) -> Samples:
    """Rapp's solid-state amplifier, x / (1 + |x / saturation|⁴)^¼."""
    drive = (np.abs(samples).astype(float) / saturation) ** 2
    return np.asarray(samples / (1 + drive**2) ** 0.25, np.complex64)


def rotate(samples: Samples, phase: RealArray) -> Samples:
    """Turn each sample by its `phase`, which may be far too large for single precision."""
    wrapped = (phase - 2 * np.pi * np.rint(phase / (2 * np.pi))).astype(np.float32)
    turn = np.empty(len(samples), np.complex64)
    turn.real, turn.imag = np.cos(wrapped), np.sin(wrapped)
    return samples * turn


def noise(seed: int, start: int, count: int) -> Samples:
    """White noise of unit power that depends on the tick alone, however it is asked for."""
    first, skip = divmod(start, _NOISE_BLOCK)
    blocks = range(first, first + -(-(skip + count) // _NOISE_BLOCK))
    return np.concatenate([_noise_block(seed, block) for block in blocks])[skip : skip + count]


@lru_cache(maxsize=16)
def _noise_block(seed: int, block: int) -> Samples:
    rails = np.random.default_rng([seed, block % 2**64]).standard_normal(
        2 * _NOISE_BLOCK, np.float32
    )
    return (rails * np.float32(0.5**0.5)).view(np.complex64)
