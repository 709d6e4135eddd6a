"""What the source and the relay send."""

from dataclasses import dataclass
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from testbed.errors import InputError
from testbed.phy.arrays import BitArray, ComplexArray, as_array
from testbed.phy.waveform import header
from testbed.phy.waveform.link import BURST_SYMBOLS, Link
from testbed.phy.waveform.sequences import random_bits

_PACKETS_AT_ONCE = 256


@dataclass(frozen=True)
class Transmission:
    """Two complex64 streams on one time base, and the payload [packets, bits].

    >>> from testbed import phy
    >>> sent = phy.transmit(phy.Link(), packets=2)
    >>> heard = sent.source + sent.relay  # what a destination gets over two perfect hops
    >>> heard.shape, heard.dtype.name
    ((4672,), 'complex64')
    """

    source: ComplexArray
    relay: ComplexArray
    bits: BitArray


def payload(link: Link, seed: int, indices: ArrayLike) -> BitArray:
    """The bits of the packets with these sequence numbers, [packets, bits].

    >>> import numpy as np
    >>> from testbed import phy
    >>> link = phy.Link()
    >>> sent = phy.transmit(link, packets=3, seed=7)
    >>> np.array_equal(phy.payload(link, 7, [2]), sent.bits[2:])
    True
    """
    numbers = as_array("indices", indices, np.int64) % (1 << header.INDEX_BITS)
    return random_bits(seed, numbers, link.bits_per_packet)


def packet_grid(link: Link, indices: ArrayLike, bits: BitArray) -> ComplexArray:
    """`link.known` with the header and the data filled in, [packets, rows, N]."""
    numbers = np.asarray(indices, np.int64)
    grid = np.repeat(link.known[None].astype(np.complex64), len(numbers), axis=0)
    row, carrier = header.cells(link)
    grid[:, BURST_SYMBOLS + row, carrier] = header.encode(numbers)
    data = link.modulation.map(bits).reshape(
        len(numbers), link.data_symbols, len(link.data_carriers)
    )
    grid[:, -link.data_symbols :, link.data_carriers] = data
    return grid


def modulate(grid: ComplexArray, cp: int) -> ComplexArray:
    """Symbols [..., rows, N] to samples [..., rows × (N + cp)]."""
    body = np.fft.ifft(grid, norm="ortho").astype(np.complex64)
    return np.reshape(np.concatenate([body[..., -cp:], body], axis=-1), (*grid.shape[:-2], -1))


def relay_burst(link: Link) -> ComplexArray:
    """The relay's preamble and training, [link.burst_samples].

    >>> from testbed import phy
    >>> phy.relay_burst(phy.Link()).shape  # three symbols of 64 + 16 samples
    (240,)
    """
    return modulate(link.relay_known, link.cp)


def transmit(link: Link, packets: int = 10, seed: int = 0, *, first: int = 0) -> Transmission:
    """Back-to-back packets numbered from `first`, and a relay burst in the silence of each.

    A packet depends on its number and the seed alone, so a long stream can be made in pieces.

    >>> from testbed import phy
    >>> sent = phy.transmit(phy.Link(), packets=3, seed=0)
    >>> sent.source.shape, sent.bits.shape
    ((7008,), (3, 1760))
    """
    for name, value, least in (("packets", packets, 1), ("seed", seed, 0), ("first", first, 0)):
        if not isinstance(value, Integral) or value < least:
            raise InputError(f"{name} is {value!r}, but must be a whole number of at least {least}")
    indices = first + np.arange(packets)
    bits = payload(link, int(seed), indices)
    source = np.zeros((packets, link.packet_samples), np.complex64)
    for low in range(0, packets, _PACKETS_AT_ONCE):
        part = slice(low, low + _PACKETS_AT_ONCE)
        samples = modulate(packet_grid(link, indices[part], bits[part]), link.cp)
        source[part, : link.silence_start] = samples[:, : link.silence_start]
        source[part, link.data_start : link.packet_samples - link.gap] = samples[
            :, link.silence_start :
        ]
    relay = np.zeros_like(source)
    relay[:, link.burst_start : link.burst_start + link.burst_samples] = relay_burst(link)
    return Transmission(source.ravel(), relay.ravel(), bits)
