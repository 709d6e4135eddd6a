"""The settings that sender and receiver share, and the packet layout that follows from them.

A packet, in OFDM symbols:

    preamble (2) | training (1) | header (2 at N = 64) | silence (4) | data | `gap` samples

The relay's burst, its own preamble and training, belongs in the middle of the silence.
"""

import difflib
from dataclasses import dataclass, fields
from functools import cached_property
from numbers import Integral
from typing import Any, ClassVar

import numpy as np

from testbed.errors import InputError
from testbed.phy.arrays import ComplexArray, IntArray
from testbed.phy.waveform.constellation import Constellation, ConstellationName, constellation_name
from testbed.phy.waveform.sequences import random_qpsk

MAX_CARRIERS = 4096
MAX_DATA_SYMBOLS = 1000
MAX_PREFIX = 128
HEADER_CELLS = 96
PREAMBLE_SYMBOLS = 2
BURST_SYMBOLS = PREAMBLE_SYMBOLS + 1
_SILENT_SYMBOLS = BURST_SYMBOLS + 1
_SEQUENCE_SEED = 0x0FD3
_PRESETS: dict[str, dict[str, Any]] = {
    "radio": {},
    "paper": {"guard_carriers": False, "pilots": 32, "h_taps": 6, "g_taps": 6},
}


def _spread(items: IntArray, count: int) -> IntArray:
    """`count` of `items`, evenly spaced."""
    return items.take(((np.arange(count) + 0.5) * len(items) / count).astype(int))


@dataclass(frozen=True)
class Link:
    """One OFDM link. Every subcarrier in use has unit mean power, and the DFT is unitary.

    The defaults are preset `radio`.

    >>> from testbed import phy
    >>> link = phy.Link.preset("radio", constellation="16qam")
    >>> len(link.pilot_carriers), len(link.data_carriers)
    (8, 44)
    """

    __pydantic_config__: ClassVar[dict[str, str]] = {"extra": "forbid"}

    carriers: int = 64
    """N, a power of two."""
    cp: int = 16
    """Samples of cyclic prefix."""
    guard_carriers: bool = True
    """Leave DC and the band edges empty: 13 of every 16 subcarriers are used."""
    pilots: int = 8
    constellation: ConstellationName = "qpsk"
    data_symbols: int = 20
    h_taps: int | None = None
    """Taps to fit to the first hop. With None, the receiver chooses them for each packet."""
    g_taps: int | None = None
    """Taps to fit to the second hop, likewise."""
    gap: int = 16
    """Silent samples after each packet."""

    @classmethod
    def preset(cls, name: str, **settings: Any) -> "Link":
        """Preset `radio` or `paper` (all subcarriers, 32 pilots, six taps a hop), with changes."""
        if (preset := _PRESETS.get(str(name).strip().lower())) is None:
            raise InputError(f"preset is {name!r}, but must be one of {', '.join(_PRESETS)}")
        valid = [field.name for field in fields(cls)]
        for key in settings.keys() - set(valid):
            nearest = difflib.get_close_matches(key, valid, n=1, cutoff=0)[0]
            raise InputError(f"a link has no setting {key!r}; the nearest is {nearest!r}")
        return cls(**(preset | settings))

    def __post_init__(self) -> None:
        self._require("carriers", 32, MAX_CARRIERS)
        if self.carriers & (self.carriers - 1):
            raise InputError(f"carriers is {self.carriers}, but must be a power of two")
        self._require("cp", 2, min(self.carriers // 2, MAX_PREFIX))
        self._require("pilots", 1, len(self.used_carriers) - 1)
        self._require("data_symbols", 1, MAX_DATA_SYMBOLS)
        self._require("gap", 0, 100_000)
        object.__setattr__(self, "constellation", constellation_name(self.constellation))
        for name in ("h_taps", "g_taps"):
            if getattr(self, name) is not None:
                self._require(name, 1, self.cp + 1)
        taps = (self.h_taps or 1) + (self.g_taps or 1) - 1
        if taps > self.cp + 1:
            raise InputError(
                f"h_taps and g_taps make a channel of {taps} taps, but a prefix of {self.cp}"
                f" samples holds {self.cp + 1}: raise cp or fit fewer taps"
            )

    def _require(self, name: str, low: int, high: int) -> None:
        value = getattr(self, name)
        if (
            isinstance(value, bool)
            or not isinstance(value, Integral)
            or not low <= int(value) <= high
        ):
            raise InputError(
                f"{name} is {value!r}, but must be a whole number from {low} to {high}"
            )

    # Subcarriers, as FFT bins in order of rising frequency.

    @cached_property
    def used_carriers(self) -> IntArray:
        """The bins that carry anything."""
        n = self.carriers
        if not self.guard_carriers:
            return np.arange(-n // 2, n // 2) % n
        edge = n * 13 // 32
        return np.concatenate([np.arange(n - edge, n), np.arange(1, edge + 1)])

    @cached_property
    def pilot_carriers(self) -> IntArray:
        """The bins of the comb."""
        return _spread(self.used_carriers, self.pilots)

    @cached_property
    def data_carriers(self) -> IntArray:
        """The bins that carry data."""
        return self.used_carriers[~np.isin(self.used_carriers, self.pilot_carriers)]

    @cached_property
    def header_carriers(self) -> IntArray:
        """The bins that carry the header in its symbols. The other used bins are pilots there."""
        used = self.used_carriers
        count = min((len(used) - 4) // 16 * 16, HEADER_CELLS)
        return _spread(used, count)

    @cached_property
    def modulation(self) -> Constellation:
        """The data's constellation."""
        return Constellation.named(self.constellation)

    @property
    def bits_per_packet(self) -> int:
        """Payload bits."""
        return self.data_symbols * len(self.data_carriers) * self.modulation.bits

    @property
    def occupied_fraction(self) -> float:
        """The signal's bandwidth over the sample rate."""
        return (len(self.used_carriers) + self.guard_carriers) / self.carriers

    # Times, in samples from the packet's first.

    @property
    def symbol_samples(self) -> int:
        """One symbol with its prefix."""
        return self.carriers + self.cp

    @property
    def header_symbols(self) -> int:
        """Symbols that hold the sequence number."""
        return -(-HEADER_CELLS // len(self.header_carriers))

    @property
    def training_start(self) -> int:
        """Where the training symbol's prefix starts, in a packet and in a relay burst."""
        return PREAMBLE_SYMBOLS * self.symbol_samples

    @property
    def silence_start(self) -> int:
        """Where the source falls silent."""
        return (BURST_SYMBOLS + self.header_symbols) * self.symbol_samples

    @property
    def burst_start(self) -> int:
        """Where the relay's burst starts when it is centred in the silence."""
        return self.silence_start + self.symbol_samples // 2

    @property
    def burst_samples(self) -> int:
        """The length of the relay's burst."""
        return BURST_SYMBOLS * self.symbol_samples

    @property
    def data_start(self) -> int:
        """Where the silence ends and the first data symbol's prefix starts."""
        return self.silence_start + _SILENT_SYMBOLS * self.symbol_samples

    @property
    def packet_samples(self) -> int:
        """From one packet's start to the next's."""
        return self.data_start + self.data_symbols * self.symbol_samples + self.gap

    @cached_property
    def symbol_starts(self) -> IntArray:
        """Where each row of `known` starts."""
        head = np.arange(0, self.silence_start, self.symbol_samples)
        data = self.data_start + self.symbol_samples * np.arange(self.data_symbols)
        return np.concatenate([head, data])

    # Known symbols, in FFT bin order.

    def _known_symbols(self, streams: range) -> ComplexArray:
        grid = np.zeros((len(streams), self.carriers), complex)
        grid[:, self.used_carriers] = random_qpsk(_SEQUENCE_SEED, streams, len(self.used_carriers))
        return grid

    def _preamble(self, stream: int) -> ComplexArray:
        """A preamble and a training symbol, [3, N].

        The preamble fills even subcarriers alone, so it repeats every N/2 samples. Its second
        symbol is the first advanced by one prefix, so the repetition runs unbroken through both.
        """
        preamble, training = self._known_symbols(range(stream, stream + 2))
        preamble[1::2] = 0
        preamble *= np.sqrt(len(self.used_carriers) / np.count_nonzero(preamble))
        advance = np.exp(2j * np.pi * np.arange(self.carriers) * self.cp / self.carriers)
        return np.stack([preamble, preamble * advance, training])

    @cached_property
    def known(self) -> ComplexArray:
        """A packet's symbols [rows, N]: the value where known, 0 where unused, NaN elsewhere."""
        rest = self._known_symbols(range(4, 4 + self.header_symbols + self.data_symbols))
        rest[: self.header_symbols, self.header_carriers] = np.nan
        rest[self.header_symbols :, self.data_carriers] = np.nan
        return np.concatenate([self._preamble(0), rest])

    @cached_property
    def relay_known(self) -> ComplexArray:
        """The relay burst's symbols, [3, N]."""
        return self._preamble(2)

    @property
    def source_training(self) -> ComplexArray:
        """The paper's s of the source, [N]."""
        return np.array(self.known[PREAMBLE_SYMBOLS])

    @property
    def relay_training(self) -> ComplexArray:
        """The paper's s of the relay, [N]."""
        return np.array(self.relay_known[PREAMBLE_SYMBOLS])
