"""Samples as text, a row each: from bladeRF-cli, IIO Oscilloscope, Keysight's VSA or a script."""

import csv
import io
import itertools
import re
import unicodedata
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from testbed import files
from testbed.errors import InputError
from testbed.phy.arrays import RealArray
from testbed.recordings._datatypes import Datatype
from testbed.recordings._metadata import Metadata
from testbed.recordings._recording import Contents, Options
from testbed.recordings._sources import Blob, Extent, Interleaved, choose_channel
from testbed.recordings.formats._variables import settings_among

_SUFFIXES = (".csv", ".tsv", ".txt")
_NUMBERS_ONLY = re.compile(rb"(?:[-+\d.,;eE \t]{3,200}\r?\n){4}")
_HEAD_LINES = 200
_LONGEST_LINE = 2**16
_BATCH_ROWS = 2**14
_Q_NAMES = re.compile(r"q|im|imag|imaginary|quadrature", re.IGNORECASE)
_LABEL = re.compile(r"\s*$|.*(?:[^\W\d_eEiIjJ]|:|\d[-/]\d+[-/])")
_COUNTS = Datatype.named("ci16_le")
_FLOATS = Datatype.named("cf32_le")


class _Layout(NamedTuple):
    delimiter: str
    first: int
    """How many lines come before the samples."""
    width: int
    labels: frozenset[int]
    """The columns that hold words, dates or nothing."""


def is_text(head: bytes, suffix: str) -> bool:
    """Whether a file that begins so is a table of numbers."""
    if suffix in _SUFFIXES:
        return bool(files.evident_encoding(head)) or not re.search(rb"[\0-\x08\x0e-\x19]", head)
    return bool(_NUMBERS_ONLY.match(head))


def read_csv(blob: Blob, options: Options) -> Contents:
    """Open columns of I and Q, or of complex numbers, by way of a temporary binary file."""
    head = list(itertools.islice(_lines(blob), _HEAD_LINES))
    layout = _layout(head, blob.name)
    lines = head[: layout.first]
    heading = [cells for line in lines if (cells := _cells(line, layout.delimiter, layout.labels))]
    warnings: list[str] = []
    batches = _batches(blob, layout, warnings)
    first = next(batches)
    columns = _columns(first, heading[-1] if heading else [], options, blob.name, warnings)
    whole = True

    def pieces() -> Iterator[bytes]:
        nonlocal whole
        for batch in itertools.chain([first], batches):
            with np.errstate(over="ignore", invalid="ignore"):
                _refuse_thousands(batch[:, columns], blob.name)
                values = batch[:, columns].astype("<f4")
                whole &= bool((values == values.astype(np.int16)).all())
            yield values.tobytes()

    stored = Blob.temporary(pieces(), blob.name, options.max_bytes)
    datatype = _FLOATS
    if whole:  # a converter's counts, which are scaled as in a binary file
        counts = (np.frombuffer(data, "<f4").astype("<i2").tobytes() for data in stored.chunks())
        stored, datatype = Blob.temporary(counts, blob.name, options.max_bytes), _COUNTS
    source = Interleaved(stored, datatype, [Extent(0, stored.size // datatype.size)])
    if len(heading) > 1 or any(_numbers([cell]) for cells in heading for cell in cells):
        warnings.append(f"The samples were taken to start on line {layout.first + 1}.")
    if layout.labels:
        warnings.append(f"Column {min(layout.labels) + 1} holds no numbers, and was not read.")
    metadata = Metadata(datatype=datatype.name).replace(**_settings(lines))
    return Contents(source, metadata, warnings)


def _lines(blob: Blob) -> Iterator[str]:
    encoding = files.evident_encoding(blob.read(0, 512)) or "utf-8"
    text = io.TextIOWrapper(blob.stream(), encoding, errors="replace")
    with suppress(UnicodeError):  # a mark that the bytes belie: no lines, and so no numbers
        while line := text.readline(_LONGEST_LINE):
            if len(line) == _LONGEST_LINE:
                raise InputError(f"{blob.name}: has a very long line. Write one sample a line.")
            yield unicodedata.normalize("NFKC", line).strip("\ufeff\0\x1a\n").replace("−", "-")


def _cells(line: str, delimiter: str, labels: frozenset[int] = frozenset()) -> list[str]:
    cells = line.split(delimiter.strip(" ") or None)
    if '"' in line:
        with suppress(csv.Error):
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    while cells and not cells[-1].strip():
        cells.pop()
    return [cell for n, cell in enumerate(cells) if n not in labels] if labels else cells


def _numbers(cells: list[str]) -> list[float] | None:
    """A complex cell gives two. A comma that is left in a cell is a decimal one."""
    with suppress(ValueError):
        return [float(cell.replace(",", ".")) for cell in cells]
    numbers = []
    for cell in cells:
        text = "".join(cell.split()).replace(",", ".").replace("+-", "-")
        try:
            if text.rstrip(")").endswith(("i", "j")):
                value = complex(text.replace("i", "j"))
                numbers += [value.real, value.imag]
            else:
                numbers.append(float(cell))
        except ValueError:
            return None
    return numbers


def _layout(head: list[str], name: str) -> _Layout:
    """The delimiter under which most lines are rows of numbers, and the first such row."""
    best, most = None, 0
    for delimiter in ";\t|, ":
        labels = _labels([_cells(line, delimiter) for line in head[len(head) // 2 :]])
        widths = [len(_numbers(_cells(line, delimiter, labels)) or ()) for line in head]
        width = max(set(widths) - {0, 1}, key=widths.count, default=None)
        # "0,5 0,25" splits at its commas too, but not into numbers.
        if width and widths.count(width) > most:
            best, most = _Layout(delimiter, widths.index(width), width, labels), widths.count(width)
    if best is None:
        raise InputError(
            f"{name}: no line of its first {len(head)} holds I and Q. Write one sample a line, as "
            "two numbers or one complex number."
        )
    for number, line in enumerate(head[: best.first], 1):
        if len(_numbers(_cells(line, best.delimiter, best.labels)) or ()) > 1:
            raise _not_a_row(name, number, line, best.width)
    return best


def _labels(rows: list[list[str]]) -> frozenset[int]:
    columns = enumerate(zip(*filter(None, rows), strict=False))
    return frozenset(
        n for n, cells in columns if all(_LABEL.match(c) and not _numbers([c]) for c in cells)
    )


def _refuse_thousands(values: RealArray, name: str) -> None:
    """Counts written as 1,234 or 1.234 would be read a thousand times too small."""
    size = np.abs(values)
    parts = size[size != np.round(size)]
    if len(parts) and 100 <= size.max() < 1000 and parts.min() > 1 and parts.max() < 33:
        raise InputError(
            f"{name}: {parts[0]:.3f} is among whole numbers, so its point or comma could mark "
            "thousands. Save the file with nothing between thousands."
        )


def _not_a_row(name: str, number: int, line: str, width: int) -> InputError:
    return InputError(
        f"{name}: line {number:,} is {line[:60]!r}, but the other rows have {width} numbers. "
        "Mend or delete it."
    )


def _batches(blob: Blob, layout: _Layout, warnings: list[str]) -> Iterator[RealArray]:
    """The numbers, [rows, width] at a time."""
    rows, odd = [], None
    for number, line in enumerate(itertools.islice(_lines(blob), layout.first, None), 1):
        values = _numbers(_cells(line, layout.delimiter, layout.labels))
        if values == []:
            continue
        if odd:
            raise _not_a_row(blob.name, *odd, layout.width)
        if values is None or len(values) != layout.width:
            odd = layout.first + number, line
            continue
        rows.append(values)
        if len(rows) == _BATCH_ROWS:
            yield np.array(rows)
            rows = []
    if odd:
        warnings.append(f"The last line, {odd[1][:60]!r}, is no whole sample, and was not read.")
    yield np.array(rows).reshape(-1, layout.width)


def _columns(
    rows: RealArray, titles: list[str], options: Options, name: str, warnings: list[str]
) -> list[int]:
    """The columns of I and of Q. One that only rises is a time or an index."""
    columns = list(range(rows.shape[1]))
    rising = np.all(rows[1:] > rows[:-1], axis=0)
    if len(rows) >= (2 if len(columns) % 2 else 1000) and rising.any() and not rising.all():
        columns = np.flatnonzero(~rising).tolist()
        warnings.append(f"Column {rising.argmax() + 1} is a time or an index, and was not read.")
    if len(columns) % 2:
        raise InputError(
            f"{name}: has {len(columns)} column(s) of samples, but each channel needs I and Q. "
            "Delete any others."
        )
    first = 2 * choose_channel(options.channel, len(columns) // 2, name)
    i, q = columns[first : first + 2]
    named_q = len(titles) == rows.shape[1] and _Q_NAMES.fullmatch(titles[i].strip())
    return [q, i] if named_q else [i, q]


def _settings(heading: list[str]) -> dict[str, float]:
    """From lines such as "XDelta 5e-7" or "# fs = 2e6"."""
    matches = (re.fullmatch(r'[#% "]*(\w+)[\s",;:=]+([^,;"]+)[",;]*', line) for line in heading)
    scalars = {}
    for match in filter(None, matches):
        with suppress(InputError):
            scalars[match[1]] = files.parse_hertz(match[2])
    return settings_among(scalars)
