"""The header: a 24-bit sequence number and a 12-bit CRC, in 96 cells.

Each six bits choose one of 16 Walsh sequences and one of four phases, a biorthogonal code that
still decodes near 0 dB. The six blocks are interleaved across the band, and scrambled so that the
symbols look like any other.
"""

import numpy as np

from testbed.phy.arrays import BoolArray, ComplexArray, IntArray
from testbed.phy.waveform.link import HEADER_CELLS, Link
from testbed.phy.waveform.sequences import random_qpsk

INDEX_BITS = 24
BLOCKS = 6
CHIPS = 16
_CRC_BITS = 12
_CRC_POLYNOMIAL = 0x180F
_SHIFTS = 6 * np.arange(BLOCKS)
_WALSH = np.array([[(-1) ** (w & c).bit_count() for c in range(CHIPS)] for w in range(CHIPS)])
CODEWORDS = np.concatenate([_WALSH * 1j**quarter for quarter in range(4)])

SCRAMBLER = random_qpsk(0x4EAD, 0, HEADER_CELLS).reshape(BLOCKS, CHIPS)


def _remainder(index: IntArray) -> IntArray:
    rest = index << _CRC_BITS
    for bit in reversed(range(INDEX_BITS)):
        rest = rest ^ ((rest >> (bit + _CRC_BITS)) & 1) * (_CRC_POLYNOMIAL << bit)
    return rest


_LOW, _HIGH = (_remainder(np.arange(1 << 12, dtype=np.int64) << shift) for shift in (0, 12))


def crc(index: IntArray) -> IntArray:
    """Each number's check. It is linear in the bits, so each half of them looks up its share."""
    index = index ^ 0xA5C396  # so that an all-zero word is not valid
    check: IntArray = _LOW[index & 0xFFF] ^ _HIGH[(index >> 12) & 0xFFF]
    return check


def cells(link: Link) -> tuple[IntArray, IntArray]:
    """The header symbol and the bin of each chip, both [blocks, chips]."""
    per_symbol = len(link.header_carriers) // CHIPS
    block, chip = np.indices((BLOCKS, CHIPS))
    return block // per_symbol, link.header_carriers[chip * per_symbol + block % per_symbol]


def codewords(index: IntArray) -> IntArray:
    """Sequence numbers to each block's codeword number, [..., blocks]. Numbers wrap at 2²⁴."""
    index = index % (1 << INDEX_BITS)
    word = (index << _CRC_BITS) | crc(index)
    numbers: IntArray = (word[..., None] >> _SHIFTS) & 63
    return numbers


def encode(index: IntArray) -> ComplexArray:
    """Sequence numbers [packets] to chips [packets, blocks, chips]."""
    chips: ComplexArray = CODEWORDS[codewords(index)] * SCRAMBLER
    return chips


def decode(numbers: IntArray) -> tuple[IntArray, BoolArray]:
    """Each block's codeword number [packets, blocks] to sequence numbers and their validity."""
    word = np.sum(numbers << _SHIFTS, axis=1)
    index = word >> _CRC_BITS
    return index, crc(index) == word % (1 << _CRC_BITS)
