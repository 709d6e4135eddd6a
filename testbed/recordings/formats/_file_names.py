"""What recording programs put in a file's name.

Only their own patterns count. The "2.4GHz" or "1MHz" that a person types could be a band, a
bandwidth or a rate.
"""

import re

from testbed.files import parse_hertz

_NUMBER = r"\d{1,12}(?:\.\d{1,12})?"
_GQRX = re.compile(r"gqrx_\d{8}_\d{6}_(?P<frequency_hz>\d{1,12})_(?P<sample_rate_hz>\d{1,12})_fc")
_PATTERNS = (
    _GQRX,
    # SDR++
    re.compile(r"baseband_(?P<frequency_hz>\d{1,12}Hz)_\d\d-\d\d-\d\d"),
    re.compile(r"(?:SDRSharp|HDSDR|SDRuno)_\d{8}_\d{6}Z?_(?P<frequency_hz>\d{1,9}kHz|\d{1,12}Hz)"),
    # rtl_433
    re.compile(rf"_(?P<frequency_hz>{_NUMBER}M)_(?P<sample_rate_hz>{_NUMBER}k)\.c[usf]\d"),
    # "4sps" counts samples a symbol.
    re.compile(
        rf"(?:^|[_ -])(?P<sample_rate_hz>(?:{_NUMBER}[kM]|\d{{5,12}})[sS](?:ps|PS))(?![a-z])"
    ),
)


def named_settings(name: str) -> dict[str, float]:
    """The `frequency_hz` and `sample_rate_hz` that a file's name gives.

    >>> named_settings("g001_433.92M_250k.cu8")
    {'frequency_hz': 433920000.0, 'sample_rate_hz': 250000.0}
    """
    matches = (pattern.search(name) for pattern in reversed(_PATTERNS))
    found = {key: text for match in matches if match for key, text in match.groupdict().items()}
    return {key: hertz for key, text in found.items() if 0 < (hertz := parse_hertz(text)) <= 1e12}


def named_datatype(name: str) -> str | None:
    """gqrx's suffix, .raw, names no type, but it writes only one."""
    return "cf32_le" if _GQRX.search(name) else None
