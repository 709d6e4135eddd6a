"""Writing files durably, and reading settings as people save them: any encoding, with units."""

from testbed.files._atomic import write_atomic
from testbed.files._documents import Syntax, dump_toml, load, parse, read_document
from testbed.files._flusher import Flusher
from testbed.files._spelling import Tolerant, respell
from testbed.files._text import decode_text, evident_encoding, read_bytes, read_text
from testbed.files._units import (
    Hertz,
    format_hertz,
    missing_unit,
    parse_centre,
    parse_hertz,
    parse_rate,
)
from testbed.files._validation import validate

__all__ = [
    "Flusher",
    "Hertz",
    "Syntax",
    "Tolerant",
    "decode_text",
    "dump_toml",
    "evident_encoding",
    "format_hertz",
    "load",
    "missing_unit",
    "parse",
    "parse_centre",
    "parse_hertz",
    "parse_rate",
    "read_bytes",
    "read_document",
    "read_text",
    "respell",
    "validate",
    "write_atomic",
]
