"""The ways to store a complex sample, and conversion from and to them."""

import difflib
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from testbed.errors import InputError
from testbed.phy.arrays import as_array

Samples = NDArray[np.complex64]

# What GNU Radio, UHD, SoapySDR, bladeRF and NumPy call them. All write little-endian files.
ALIASES = {
    **dict.fromkeys(["cf32", "fc32", "cfile", "complex64", "gr_complex"], "cf32_le"),
    **dict.fromkeys(["cf64", "fc64", "complex128"], "cf64_le"),
    **dict.fromkeys(["ci32", "sc32", "cs32"], "ci32_le"),
    **dict.fromkeys(["ci16", "sc16", "cs16", "sc16q11"], "ci16_le"),
    **dict.fromkeys(["ci8", "sc8", "cs8", "hackrf"], "ci8"),
    **dict.fromkeys(["cu8", "rtl", "rtlsdr"], "cu8"),
    "cu16": "cu16_le",
    "cu32": "cu32_le",
}
COMMON = "cf32_le (GNU Radio, UHD fc32), ci16_le (UHD sc16), ci8 (HackRF) or cu8 (RTL-SDR)"
_NAME = re.compile(r"([cr])(f32|f64|i32|i24|i16|i8|u32|u16|u8)(_le|_be)?")


@dataclass(frozen=True)
class Datatype:
    """The storage of I, and of Q after it."""

    kind: str
    """`f` for floats, `i` for signed and `u` for unsigned integers."""
    bits: int
    big_endian: bool = False

    @classmethod
    def named(cls, name: str) -> "Datatype":
        """From a SigMF name, or another program's name for the same thing."""
        key = name.strip().lower()
        match = _NAME.fullmatch(ALIASES.get(key, key))
        if match is None:
            nearest = difflib.get_close_matches(key[:40], [*ALIASES.values(), *ALIASES], n=1)
            hint = f" Did you mean {nearest[0]}?" if nearest else ""
            raise InputError(f"unknown datatype {name[:40]!r}.{hint} The usual ones are {COMMON}.")
        if match[1] == "r":
            raise InputError(
                f"datatype {key} is real-valued, but a receiver needs complex samples. "
                "Record both I and Q."
            )
        return cls(match[2][0], int(match[2][1:]), match[3] == "_be")

    @property
    def name(self) -> str:
        """The SigMF name."""
        order = "" if self.bits == 8 else "_be" if self.big_endian else "_le"
        return f"c{self.kind}{self.bits}{order}"

    @property
    def size(self) -> int:
        """Bytes in one complex sample."""
        return self.bits // 4

    @property
    def component(self) -> np.dtype[Any]:
        """NumPy's type for I or Q."""
        return np.dtype(f"{'>' if self.big_endian else '<'}{self.kind}{self.bits // 8}")

    def values(self, data: bytes) -> NDArray[Any]:
        """I, Q, I, Q... as they were counted, with unsigned ones centred on zero."""
        if self.bits == 24:
            triples = np.frombuffer(data, np.uint8).reshape(-1, 3)
            words = np.zeros((len(triples), 4), np.uint8)
            words[:, 1:] = triples[:, ::-1] if self.big_endian else triples
            return np.asarray(words.view("<i4").ravel() >> 8)
        values = np.frombuffer(data, self.component)
        if self.kind == "u":
            return np.asarray(values.astype(f"i{self.bits // 4}") - 2 ** (self.bits - 1))
        return values

    def decode(self, data: bytes) -> Samples:
        """Whole samples' bytes as complex64. Integers are divided by 2^(bits - 1)."""
        # Doubles too large for a float become infinite here; the recording reports them.
        with np.errstate(over="ignore", invalid="ignore"):
            values = self.values(data).astype(np.float32)
        if self.kind != "f":
            values *= np.float32(2.0 ** (1 - self.bits))
        return values.view(np.complex64)


def sample_bytes(datatype: str) -> int:
    """Bytes in one complex sample of `datatype`.

    >>> from testbed import recordings
    >>> recordings.sample_bytes("ci16_le")
    4
    """
    return Datatype.named(datatype).size


def decode(data: bytes, datatype: str = "cf32_le") -> Samples:
    """Stored samples as complex64, with integers scaled to ±1.

    >>> from testbed import recordings
    >>> recordings.decode(bytes([64, 192]), "ci8").tolist()
    [(0.5-0.5j)]
    """
    stored = Datatype.named(datatype)
    if len(data) % stored.size:
        raise InputError(f"{len(data)} bytes are not a whole number of {stored.name} samples.")
    return stored.decode(data)


def encode(samples: ArrayLike, datatype: str = "cf32_le") -> bytes:
    """Samples as stored. For an integer type ±1 is full scale, and what lies beyond it clips.

    >>> from testbed import recordings
    >>> list(recordings.encode([0.5 + 2j], "ci8"))  # Q clips
    [64, 127]
    """
    stored = Datatype.named(datatype)
    if stored.bits == 24:
        raise InputError("24-bit samples can be read but not written: SigMF has no such type.")
    single = stored.name == "cf32_le"
    array = as_array("samples", samples, np.complex64 if single else np.complex128)
    array = np.ascontiguousarray(array)
    if array.ndim != 1:
        raise InputError(f"samples have shape {array.shape}, but must be one-dimensional.")
    values = array.view(np.float32 if single else np.float64)
    if stored.kind != "f":
        if not np.isfinite(values).all():
            raise InputError(f"samples that are NaN or infinite cannot be stored as {stored.name}.")
        full = 2 ** (stored.bits - 1)
        values = np.clip(np.rint(values * full), -full, full - 1) + full * (stored.kind == "u")
    return values.astype(stored.component, copy=False).tobytes()
