"""Text from bytes, whichever editor saved them."""

import codecs
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from testbed.errors import InputError

MAX_TEXT_BYTES = 4 * 2**20

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_STRAY_BYTES = {0xDC00 + n: bytes([n]).decode("cp1252", "replace") for n in range(128, 256)}


def decode_text(data: bytes, name: str = "the file") -> str:
    """Decode UTF-8, UTF-16, UTF-32 or Windows-1252, with any line ending turned into a newline.

    Keys and numbers are ASCII, so the fallback to Windows-1252 can touch only comments and labels.

    >>> from testbed import files
    >>> files.decode_text("5 µs".encode("utf-16")), files.decode_text("5 µs".encode("cp1252"))
    ('5 µs', '5 µs')
    """
    encoding = evident_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise InputError(
                f"{name}: byte {error.start} is not valid {encoding.upper()}. "
                "Save the file again as UTF-8."
            ) from None
        text = _legacy_text(data)
    if "\0" in text.rstrip("\0"):
        raise InputError(f"{name}: this is binary data, not text. Is it the right file?")
    # DOS tools end a file with Ctrl-Z, and some programs pad theirs with NULs.
    return text.lstrip("\ufeff").rstrip("\0\x1a").replace("\r\n", "\n").replace("\r", "\n")


def east_asian_readings(data: bytes) -> Iterator[str]:
    """The text under each two-byte Windows code page that fits, if it is not Unicode.

    In these the second byte of a character can equal a backslash, which other readings trip over.
    """
    if evident_encoding(data) or "\ufffd" not in data.decode(errors="replace"):
        return
    for code_page in ("cp932", "gbk", "cp950"):
        with suppress(UnicodeDecodeError):
            yield decode_text(data.decode(code_page).encode())


def read_text(path: str | Path) -> str:
    """Read and decode a text file.

    >>> from pathlib import Path
    >>> from testbed import files
    >>> files.write_atomic(Path("note.txt"), "saved by Notepad".encode("utf-16"))
    >>> files.read_text("note.txt")
    'saved by Notepad'
    """
    return decode_text(read_bytes(path), str(path))


def read_bytes(path: str | Path, *, max_bytes: int = MAX_TEXT_BYTES) -> bytes:
    """Read a file of at most `max_bytes`.

    >>> from testbed import files
    >>> files.read_bytes("captures/sample/sample.sigmf-data", max_bytes=1024)
    Traceback (most recent call last):
    testbed.errors.InputError: ...sample.sigmf-data...
    """
    try:
        with Path(path).open("rb") as file:
            data = file.read(max_bytes + 1)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file.") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}).") from None
    if len(data) > max_bytes:
        raise InputError(f"{path}: larger than the limit of {max_bytes / 2**20:g} MiB.")
    return data


def evident_encoding(data: bytes) -> str | None:
    """The Unicode encoding that a text's first bytes show, if they show one.

    >>> from testbed import files
    >>> files.evident_encoding("seed = 1".encode("utf-16-le")), files.evident_encoding(b"seed = 1")
    ('utf-16-le', None)
    """
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # With no mark, UTF-16 shows itself by the zero byte in each ASCII character.
    even, odd = data[0:512:2], data[1:512:2]
    for zeros, letters, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if 2 * zeros.count(0) > len(zeros) and 10 * letters.count(0) < len(letters):
            return encoding
    return None


def _legacy_text(data: bytes) -> str:
    """Windows-1252 throughout, or only for the stray bytes of what is mostly UTF-8."""
    text = data.decode(errors="surrogateescape")
    mended = text.translate(_STRAY_BYTES)
    strays = len(re.findall("[\udc80-\udcff]", text))
    others = len(re.findall("[^\0-\x7f]", text)) - strays
    return mended if others > strays else data.decode("cp1252", errors="replace")
