"""Read a runs.csv, as brexbench wrote it or as a spreadsheet saved it again, into rows that can be compared."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from brexbench.bench.report import columns
from brexbench.bench.storage.refutation import REFUTED
from brexbench.core import files
from brexbench.core.errors import InputError
from brexbench.core.result import STATUSES
from brexbench.io import readers
from brexbench.io.tables.layout import Format
from brexbench.io.tables.table import Table

# A run's cells by column. Each is a float, a text, or None if it is empty.
Row = dict[str, Any]
_REQUIRED = ("config", "instance", "solver", "j0", "status")
# These are names even if they look like numbers, so the labels 1.1 and 1.10 stay apart.
_NAMES = ("config", "solver", "file", "key", "problem_id", "status")
_BOOLEANS = ("true", "false")
_NUMBERS = ("j0", "lower_bound", "seconds", "iterations", "lambda0", "empty_j0")


def _value(column: str, cell: object) -> float | str | None:
    """One spelling for a cell, whether it was read from a file or not."""
    text = "" if cell is None else str(cell).strip()
    unquoted = text.removeprefix("'")
    text = unquoted if files.as_cell(unquoted) == text else text
    if column in _NAMES:
        return None if text == "" or isinstance(cell, float) else text
    if text.lower() in ("", "nan", "na", "<na>", columns.NULL):
        return None
    try:
        return float(text)
    except ValueError:
        return text.lower() if text.lower() in _BOOLEANS else text


def as_row(cells: Mapping[str, object]) -> Row:
    return {column: _value(column, cell) for column, cell in cells.items()}


def _is_whole(row: Row) -> bool:
    has_j0 = isinstance(row["j0"], float) and math.isfinite(row["j0"])
    return (
        isinstance(row["instance"], float)
        and row["status"] in (*STATUSES, REFUTED)
        and (has_j0 or row["status"] == "failed")
        and not any(isinstance(row.get(column), str) for column in _NUMBERS)
    )


def _cells(table: Table, column: int) -> list[Any]:
    """A column's numbers as the reader parsed them, whatever their decimal mark, and its other cells as text."""
    texts = table.cells(column)
    if table.names[column].lower() in _NAMES:
        return texts
    if any(text.lower() in _BOOLEANS for text in texts):  # The reader takes these for 1 and 0.
        return texts
    return [
        text if math.isnan(value) else value
        for value, text in zip(table.values[:, column].tolist(), texts, strict=True)
    ]


def read(path: Path) -> list[Row]:
    """The runs of a file, which may be several runs.csv that were joined with their headers."""
    table = readers.read_table(path, Format(header=True, expected=_REQUIRED, factors=_NAMES))
    names = [name.lower() if name.lower() in columns.FIXED else name for name in table.names] if table else []
    if table is None or not set(_REQUIRED) <= set(names):
        raise InputError(f"{path} should be a runs.csv, with the columns {', '.join(_REQUIRED)}")
    rows = []
    for line, cells in zip(
        table.rows, zip(*(_cells(table, column) for column in range(len(names))), strict=True), strict=True
    ):
        if set(_REQUIRED) <= set(cells):
            names = list(cells)
            continue
        row = as_row({name: cell for name, cell in zip(names, cells, strict=True) if name})
        if not _is_whole(row):
            raise InputError(f"{path}: line {line} is not a whole run")
        rows.append(row)
    return rows


def read_with_tuning(path: Path) -> list[Row]:
    """A tuned config's runs.csv has only the chosen runs, so take the tuning.csv beside it if that has them too."""
    rows = read(path)
    beside = path.with_name("tuning.csv")
    if path.name == "runs.csv" and beside.is_file():
        tried = read(beside)
        by_key = {(row.get("key"), row["solver"]): row for row in tried}
        if all(by_key.get((row.get("key"), row["solver"]), {}).get("j0") == row["j0"] for row in rows):
            return tried
    return rows
