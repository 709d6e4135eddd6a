"""Frequencies and sample rates, as numbers or with their unit."""

import math
import re
import unicodedata
from typing import Annotated

from pydantic import BeforeValidator

from testbed.errors import InputError

_EXPONENTS = {"": 0, "k": 3, "m": 6, "g": 9}
_UNITS = ((1e9, "GHz"), (1e6, "MHz"), (1e3, "kHz"))
_QUANTITY = re.compile(
    r"(?P<digits>[+-]?(?:\d+\.?\d*|\.\d+))(?:e(?P<exponent>[+-]?\d{1,3}))?"
    r" *(?P<prefix>[kmg]?) ?(?:hz|sps|sa?/s)?",
    re.IGNORECASE | re.ASCII,
)
_ADVICE = 'write a number of hertz, such as 2.4e9, or text such as "2.4 GHz"'


def parse_hertz(value: object) -> float:
    """Hertz from a number, or from text with an optional unit.

    >>> parse_hertz("2.4 GHz"), parse_hertz("5 MS/s"), parse_hertz("-1.2e5")
    (2400000000.0, 5000000.0, -120000.0)
    """
    if isinstance(value, str):
        hertz = _from_text(value)
    elif isinstance(value, bool) or not hasattr(value, "__float__"):
        raise InputError(f"not a frequency: {_ADVICE}")
    else:
        try:
            hertz = float(value)
        except (OverflowError, TypeError):
            hertz = math.inf
    if not math.isfinite(hertz):
        raise InputError(f"not a finite frequency: {_ADVICE}")
    return hertz


def parse_centre(value: object) -> float:
    """A radio's centre frequency. A small number with no unit is a slip, and is asked about.

    >>> parse_centre("2400")
    Traceback (most recent call last):
    testbed.errors.InputError: a centre frequency of 2400 means 2.4 kHz. Did you mean "2400 MHz"?
    """
    return _plausible(value, "a centre frequency", 1e5, 3e7, 1e11)


def parse_rate(value: object) -> float:
    """A sample rate, with the same care for a missing unit as `parse_centre`.

    >>> from testbed import files
    >>> files.parse_rate("2.5 MS/s")
    2500000.0
    """
    return _plausible(value, "a sample rate", 5e3, 1e5, 1e9)


def missing_unit(number: float, low_hz: float, high_hz: float) -> str:
    """A question, if `number` would lie in the range had it been given with a unit.

    >>> missing_unit(2.41, 70e6, 6e9)
    'Did you mean "2.41 GHz"?'
    """
    meant = [
        f'"{number:.10g} {unit}"'
        for scale, unit in reversed(_UNITS)
        if low_hz <= abs(number) * scale <= high_hz
    ]
    return f"Did you mean {' or '.join(meant)}?" if meant else ""


def _plausible(value: object, what: str, least_hz: float, low_hz: float, high_hz: float) -> float:
    hertz = parse_hertz(value)
    has_unit = isinstance(value, str) and value.strip()[-1].isalpha()
    if 0 < hertz < least_hz and not has_unit and (question := missing_unit(hertz, low_hz, high_hz)):
        raise InputError(f"{what} of {hertz:.10g} means {format_hertz(hertz)}. {question}")
    return hertz


def format_hertz(hertz: float) -> str:
    """The short way to say a frequency.

    >>> format_hertz(2.45e9)
    '2.45 GHz'
    """
    for scale, unit in _UNITS:
        if abs(hertz) >= scale:
            return f"{hertz / scale:.10g} {unit}"
    return f"{hertz:.10g} Hz"


def _from_text(value: str) -> float:
    text = unicodedata.normalize("NFKC", value).replace("−", "-").strip()
    text = re.sub(r"(?<=\d)_(?=\d)", "", text)
    if "," in text:
        raise InputError(
            f"the comma in {value[:40]!r} could mark decimals or thousands: "
            "use a point for decimals, and nothing between thousands"
        )
    if text.endswith("mHz"):
        raise InputError(f"{value[:40]!r} says millihertz: write MHz for megahertz")
    match = _QUANTITY.fullmatch(text) if len(text) < 100 else None
    if match is None:
        raise InputError(f"{value[:40]!r} is not a frequency: {_ADVICE}")
    # Moving the exponent, where multiplying would round, makes "2.41 GHz" exactly 2.41e9.
    exponent = int(match["exponent"] or 0) + _EXPONENTS[match["prefix"].lower()]
    return float(f"{match['digits']}e{exponent}")


Hertz = Annotated[float, BeforeValidator(parse_hertz, json_schema_input_type=float | str)]
"""A pydantic field that takes `2.4e9` or `"2.4 GHz"`, and holds a finite float."""
