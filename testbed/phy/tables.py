"""Dataclasses whose fields are arrays with one row for each packet."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

Table = TypeVar("Table", bound=Any)


def take(table: Table, rows: Any) -> Table:
    """The table with only `rows`: a slice, a mask or row numbers."""
    taken: Table = type(table)(**{name: column[rows] for name, column in vars(table).items()})
    return taken


def join(tables: Sequence[Table]) -> Table:
    """The rows of every table, in order. If only one has any, it is returned as it is."""
    filled = [table for table in tables if len(next(iter(vars(table).values())))]
    if len(filled) == 1:
        return filled[0]
    columns = {name: np.concatenate([getattr(t, name) for t in tables]) for name in vars(tables[0])}
    return replace(tables[0], **columns)


def overwrite(table: Table, rows: Any, source: Table, source_rows: Any) -> None:
    """Copy rows of `source` into `table`, and into the tables that it holds."""
    for name, column in vars(table).items():
        if isinstance(column, np.ndarray):
            column[rows] = getattr(source, name)[source_rows]
        else:
            overwrite(column, rows, getattr(source, name), source_rows)
