"""A sweep's folder, and its results as JSON and CSV."""

import csv
import io
import tempfile
from itertools import count
from pathlib import Path
from typing import Any

from testbed.campaigns.simulation.points import Point, Results
from testbed.campaigns.tables import write_table
from testbed.errors import InputError
from testbed.files import write_atomic

_OURS = (
    "results.json",
    "results.csv",
    "results-1e-3.json",
    "results-1e-3.csv",
    "studies.json",
    "claims.md",
    "fig-*.png",
    "fig-*.pdf",
    "fig-*.csv",
    "results*-comparisons.csv",
    "results*-snr-gains.csv",
)


def prepare_folder(folder: Path) -> Path | None:
    """Make `folder`, before any work is done.

    An earlier run's files are never overwritten: they move to a subfolder, which is returned.
    """
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
        found = [path for pattern in _OURS for path in folder.glob(pattern)]
        if not found:
            return None
        earlier = next(path for n in count(1) if not (path := folder / f"earlier-{n}").exists())
        earlier.mkdir()
        for path in found:
            path.rename(earlier / path.name)
    except OSError as error:
        raise InputError(f"cannot write results to {folder}: {error.strerror}") from error
    return earlier


def write_tables(results: Results, folder: Path, name: str = "results") -> None:
    """Write `name`.json, and `name`.csv with one row a point. There must be a point."""
    write_atomic(folder / f"{name}.json", results.model_dump_json(indent=2) + "\n")
    rows = [_flat(point) for point in results.points]
    text = io.StringIO()
    writer = csv.DictWriter(text, list(rows[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    write_atomic(folder / f"{name}.csv", text.getvalue())
    for kind, pairs in (("comparisons", results.comparisons), ("snr-gains", results.snr_gains)):
        if pairs:
            write_table(folder, f"{name}-{kind}", pairs, as_json=False)


def _flat(point: Point) -> dict[str, Any]:
    row = {}
    for name, value in point.model_dump().items():
        if isinstance(value, dict):
            row.update({f"{name}_{quantity}": figure for quantity, figure in value.items()})
        else:
            row[name] = value
    return row
