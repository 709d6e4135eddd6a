"""Writing files durably, and reading settings as people save them: any encoding, with units."""

from testbed.files._atomic import write_atomic
from testbed.files._documents import Syntax, dump_toml, load, parse, read_document
from testbed.files._flusher import Flusher
from testbed.files._text import decode_text, read_bytes, read_text
from testbed.files._units import Hertz, format_hertz, parse_hertz
from testbed.files._validation import validate

__all__ = [
    "Flusher",
    "Hertz",
    "Syntax",
    "decode_text",
    "dump_toml",
    "format_hertz",
    "load",
    "parse",
    "parse_hertz",
    "read_bytes",
    "read_document",
    "read_text",
    "validate",
    "write_atomic",
]
