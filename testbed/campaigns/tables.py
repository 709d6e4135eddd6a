"""Rows of figures as CSV and JSON."""

import codecs
import csv
import json
import math
import pickle
import re
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, TypeAlias

from testbed.errors import InputError
from testbed.files._atomic import replacing
from testbed.protocol.results import Result

__all__ = ["Row", "make_folder", "result_row", "write_table"]

Row: TypeAlias = dict[str, Any]

# A spreadsheet runs a cell that opens with one of these signs. In some languages it also splits
# cells at a semicolon or a tab, whatever the quotes.
_FORMULA = re.compile(r"""(^|[;\t\r\n])(?=[\s"]*[=+\-@＝＋－＠])""")
_NESTED = ("mse", "hcrlb", "hcrlb_taps", "mse_over_hcrlb_db")
_INTERNAL = {"channels", "bit_errors_squared", "bit_errors_worst", "recording", "diagnosis"}


def result_row(result: Result) -> Row:
    """One result, flat."""
    row = result.model_dump(exclude=_INTERNAL | {"phase_spectrum"})
    row |= row.pop("measured")
    for group in _NESTED:
        row |= {f"{group}_{part}": value for part, value in row.pop(group).items()}
    for end in ("low", "high"):  # named as in the table of a campaign's points
        row |= {f"mse_{part}_{end}": value for part, value in row.pop(f"mse_{end}").items()}
    causes = [result.diagnosis.message] if result.diagnosis else []
    return row | {"flags": " ".join(result.flags), "notes": " ".join(causes + result.notes)}


def make_folder(folder: Path) -> None:
    """Make sure of somewhere to write, before the long work and not after it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot use {folder} as the output folder: {error.strerror}") from None


def write_table(folder: Path, name: str, rows: Iterable[Row], *, as_json: bool = True) -> None:
    """Write `name`.csv and `name`.json. A figure that cannot be had is empty, or null."""
    columns: Row = {}
    # The columns are known only after the last row, so the rows wait on disk and not in memory.
    with tempfile.TemporaryFile(dir=folder) as waiting:
        count = 0
        for row in rows:
            columns |= dict.fromkeys(row)
            pickle.dump(row, waiting)
            count += 1

        def whole() -> Iterator[Row]:
            waiting.seek(0)
            for _ in range(count):
                yield {key: _finite(v) for key, v in (columns | pickle.load(waiting)).items()}

        with replacing(folder / f"{name}.csv") as sheet:
            writer = csv.writer(codecs.getwriter("utf-8")(sheet, "replace"))
            writer.writerow(columns)
            writer.writerows(map(_inert, row.values()) for row in whole())
        if as_json:
            with replacing(folder / f"{name}.json") as text:
                text.write(b"[")
                for number, row in enumerate(whole()):
                    text.write((b",\n" if number else b"\n") + json.dumps(row).encode())
                text.write(b"\n]\n")


def _finite(value: Any) -> Any:
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _inert(value: Any) -> Any:
    return _FORMULA.sub(r"\1'", value) if isinstance(value, str) else value
