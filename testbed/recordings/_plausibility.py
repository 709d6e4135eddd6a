"""Signs in the values that a file is being read the wrong way."""

import math
from typing import TYPE_CHECKING

import numpy as np

from testbed import phy
from testbed.phy.arrays import RealArray
from testbed.recordings._datatypes import Datatype
from testbed.recordings._sources import Interleaved

if TYPE_CHECKING:
    from testbed.recordings._recording import Recording

_CANDIDATES = [
    Datatype.named(name)
    for name in (
        *("cf32_le", "ci16_le", "ci8", "cu8", "cf64_le", "ci32_le", "cu16_le"),
        *("cf32_be", "ci16_be", "cf64_be", "ci32_be", "cu16_be"),
    )
]
_WINDOWS = 16
_WINDOW_BYTES = 2048
_RUN_BYTES = 256
_MARGIN_BITS = 0.25
_CHANNEL_SAMPLES = 4096
_CHANNEL_MARGIN = 0.4
_SWAP_SAMPLES = 2**23


def likely_datatype(source: Interleaved) -> Datatype | None:
    """Another datatype that explains the bytes clearly better than the source's own, if any does.

    Under the right type the values look like a signal of some level, which takes fewer than 8 bits
    a byte to describe. Under a wrong one they look like random bytes.
    """
    probe = _probe(source)
    if len(probe) < 4 * _RUN_BYTES or source.datatype.bits == 24:
        return None
    costs = {datatype: _bits_a_byte(probe, datatype) for datatype in _CANDIDATES}
    best = min(costs, key=costs.__getitem__)
    return best if costs[best] < _bits_a_byte(probe, source.datatype) - _MARGIN_BITS else None


def likely_channels(source: Interleaved) -> int:
    """2 or 4 if that many channels seem to alternate in the source, and otherwise 1.

    In one channel, a sample's power and its product with the next do not depend on its place.
    """
    count = min(_CHANNEL_SAMPLES, source.length) // 4 * 4
    if count < _CHANNEL_SAMPLES // 2:
        return 1
    starts = np.unique(np.linspace(0, source.length - count, _WINDOWS).astype(int) // 4 * 4)
    with np.errstate(all="ignore"):
        x = np.stack([source.read(int(start), count) for start in starts]).astype(complex)
        x -= x.mean(axis=1, keepdims=True)
        products = np.stack([x * x.conj(), x * np.roll(x, -1, axis=1).conj()])
        means = products.reshape(2, -1, 4).mean(axis=1) / products[0].real.mean()
        for channels in (4, 2):
            if np.abs(means - np.roll(means, channels // 2, axis=1)).max() > _CHANNEL_MARGIN:
                return channels
    return 1


def value_warnings(source: Interleaved) -> list[str]:
    """Warnings of a wrong datatype, or of real values stored as complex ones."""
    if likely := likely_datatype(source):
        return [
            f"The values look like {likely.name}, not {source.datatype.name}. "
            f"If they are, pass --datatype {likely.name}."
        ]
    values = source.datatype.values(_probe(source))
    if len(values) >= 256 and values[0::2].any() and not values[1::2].any():
        return ["Q is zero wherever it was looked at: the signal seems to be real-valued."]
    return []


def swap_warning(recording: "Recording", link: "phy.Link") -> str | None:
    """A warning if the link's packets are found only with I and Q exchanged.

    Nothing in the values alone shows a swap, so this runs the receiver on the first few seconds.

    >>> from testbed import recordings
    >>> recording = recordings.read("captures/sample")
    >>> recordings.swap_warning(recording, recording.metadata.link) is None
    True
    >>> "swap" in recordings.swap_warning(recording.swapped(), recording.metadata.link)
    True
    """
    swapped = recording.swapped()
    size = max(2**18, 4 * link.packet_samples)
    for start in range(0, min(recording.length, _SWAP_SAMPLES), size - link.packet_samples):
        if len(phy.receive(recording.read(start, size), link).index):
            return None
        if len(phy.receive(swapped.read(start, size), link).index):
            return (
                "Packets are found only with I and Q swapped (the spectrum is mirrored). "
                "Pass --swap-iq, or leave it out if it was given."
            )
    return None


def _probe(source: Interleaved) -> bytes:
    """Windows from all through the file, in runs that are not one byte repeated."""
    count = _WINDOW_BYTES // source.datatype.size
    count = min(count, source.length)
    starts = np.unique(np.linspace(0, source.length - count, _WINDOWS).astype(int) // 8 * 8)
    # Three runs hold whole samples of every type, 24-bit ones too.
    run = _RUN_BYTES * (3 if source.datatype.bits == 24 else 1)
    windows = (source.read_bytes(int(start), count) for start in starts)
    runs = (data[at : at + run] for data in windows for at in range(0, len(data) - run + 1, run))
    return b"".join(data for data in runs if data.count(data[:1]) < run)


def _bits_a_byte(probe: bytes, datatype: Datatype) -> float:
    """The length of a Gaussian code for each run's values, log2(σ √(2πe) / step), at most 8."""
    with np.errstate(all="ignore"):
        values = datatype.values(probe).astype(float).reshape(len(probe) // _RUN_BYTES, -1)
        if datatype.kind == "f":
            size = np.abs(values)
            absurd = ~((size < 1e12) & ((size > 1e-24) | (size == 0)))
            values[absurd] = 0
            bits = np.where(values == 0, 1, _gaussian_bits(values, _float_steps(values)))
            bits[absurd] = 2 * datatype.bits
        else:
            full = 2 ** (datatype.bits - 1)
            clipped = (values == -full) | (values == full - 1)
            bits = np.where(clipped, 1.5, _gaussian_bits(values, 1.0))
    return min(float(bits.mean()) * 8 / datatype.bits, 8.0)


def _gaussian_bits(values: RealArray, step: RealArray | float) -> RealArray:
    variance = sum(values[:, rail::2].var(axis=1, keepdims=True) for rail in (0, 1)) / 2
    sigma = np.sqrt(variance)  # without the DC offset
    bits: RealArray = np.log2(1 + math.sqrt(2 * math.pi * math.e) * sigma / step)
    return bits


def _float_steps(values: RealArray) -> RealArray:
    """The precision in use at each value. Floats made from a converter's counts use little."""
    fraction, exponent = np.frexp(np.abs(values))
    mantissa = (fraction * 2.0**53).astype(np.int64)
    lowest_bit = np.where(values == 0, np.inf, mantissa & -mantissa)
    unit = 2.0 ** (exponent - 53)
    relative = lowest_bit.min(axis=1, keepdims=True) * unit
    steps: RealArray = np.maximum(relative, (lowest_bit * unit).min(axis=1, keepdims=True))
    return steps
