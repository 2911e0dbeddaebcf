"""Rows with a missing cell: leave them out, or refuse them with the advice that loses least."""

from collections.abc import Collection

import numpy as np
from numpy.typing import NDArray

from brexbench.core.errors import InputError
from brexbench.core.messages import first_few
from brexbench.io.tables import kinds, numbers
from brexbench.io.tables.kinds import Kind
from brexbench.io.tables.table import Table

DROP_ROWS = "to leave out such rows, add --missing drop"
EXPOSURE_RULE = "an exposure must be above 0, or be 0 beside a count of 0"
_DASHES = {"-", "–", "—"}
Holes = dict[int, NDArray[np.bool_]]


def summary(absent: NDArray[np.bool_], counts: dict[str, int]) -> str:
    """What leaving out these rows costs. `counts` are the gaps of each column."""
    worst = sorted(counts, key=counts.__getitem__, reverse=True)
    where = first_few([f"{counts[name]} in {name!r}" for name in worst], 5)
    return f"{absent.sum()} of {absent.size} rows for a missing cell" + (f" ({where})" if where else "")


def unexposed(rows: int) -> str:
    """Whatever the model, such rows have a mean of 0, and add nothing to the likelihood."""
    return f"left out {rows} {'row' if rows == 1 else 'rows'} with no exposure and no count"


def _sparse_columns(holes: Holes, features: Collection[int]) -> tuple[list[int], int]:
    """The emptiest features, without which half of the rows are complete, and how many rows then still have a gap."""
    per_row = np.sum(list(holes.values()), axis=0)
    columns: list[int] = []
    for column in sorted(set(holes) & set(features), key=lambda column: (-holes[column].sum(), column)):
        if 2 * np.count_nonzero(per_row) <= per_row.size:
            break
        per_row -= holes[column]
        columns.append(column)
    left = int(np.count_nonzero(per_row))
    helps = len(columns) < len(features) and 2 * left <= per_row.size
    return sorted(columns) if helps else [], left


def _without_columns(table: Table, holes: Holes, columns: list[int]) -> str:
    if len(columns) > 1:
        names = ", ".join(repr(table.names[column]) for column in columns)
        return f"most rows have a gap in one of {names}; {table.leave_out(columns)}"
    count = holes[columns[0]].sum()
    rows = "every row" if count == len(table.rows) else f"{count} of {len(table.rows)} rows"
    return f"{table.title(columns[0])} is missing in {rows}; {table.leave_out(columns)}"


def _starts_with_units(table: Table, columns: dict[int, Kind]) -> bool:
    """Whether the first row has a dash, the unit of a pure number, and units in place of all its numbers."""
    if not table.headings or not any(table.cell(0, column) in _DASHES for column in columns if column in table.texts):
        return False
    measures = [j for j, kind in columns.items() if kind is Kind.NUMBERS and np.isfinite(table.values[1:, j]).any()]
    cells = {table.cell(0, column) for column in measures}
    words = {cell for cell in cells if cell.lower() not in table.gap_marks} - {"1"}
    if any(cell[0].isdigit() or numbers.is_number(cell) for cell in words):
        return False
    return bool(words) or (bool(cells) and cells <= _DASHES)


def _refusal(table: Table, holes: Holes, features: dict[int, Kind], wish: str) -> str:
    absent = np.logical_or.reduce(list(holes.values()))
    in_factors = all(column in features and features[column].is_factor and not holes[column].all() for column in holes)
    level = ", or make a gap a level of its factor with --missing level" if in_factors else ""
    columns, left = _sparse_columns(holes, features)
    if columns:
        rest = f", and the {left} other rows with a gap with --missing drop" if left and wish != "drop" else ""
        return _without_columns(table, holes, columns) + rest + level
    for column, gaps in holes.items():
        if gaps.all():
            return f"{table.title(column)} is missing in every row"
    row = int(absent.argmax())
    cell = table.missing_cell(row, min(column for column, gaps in holes.items() if gaps[row]))
    if absent.all():
        return f"{cell}, and every row has such a gap; fill them, or leave their columns out with --drop"
    why = ", and only a factor's gap can be a level" if wish == "level" else ""
    return f"{cell}{why}; {DROP_ROWS} ({absent.sum()} of {absent.size}){level}"


def without(table: Table, features: dict[int, Kind], others: dict[int, Kind], wish: str, notes: list[str]) -> Table:
    """The table with no gap in these columns, except in the factors if `wish` is "level"."""
    holes = {column: kinds.gaps(table, column, kind) for column, kind in (features | others).items()}
    holes = {column: gaps for column, gaps in holes.items() if gaps.any()}
    if wish == "level":
        factors = [column for column in holes if column in features and features[column].is_factor]
        counts = [f"{holes.pop(column).sum()} in {table.names[column]!r}" for column in factors]
        if counts:
            notes.append(f"gaps are fitted as a level: {first_few(counts, 5)}")
    absent = np.logical_or.reduce([np.zeros(len(table.rows), bool), *holes.values()])
    if not (wish == "drop" and absent[0]) and _starts_with_units(table, features | others):
        shown = ", ".join(table.cell(0, column) for column in range(len(table.names)))
        raise InputError(f"row {table.rows[0]} looks like units, and not data: {shown[:60]!r}; delete it")
    if holes and (wish != "drop" or np.count_nonzero(~absent) < 2):
        raise InputError(_refusal(table, holes, features, wish))
    if wish == "drop":
        notes.append("dropped " + summary(absent, {table.names[j]: int(gaps.sum()) for j, gaps in holes.items()}))
    columns = _sparse_columns(holes, features)[0] if holes else []
    if columns:
        notes.append(f"{_without_columns(table, holes, columns)} to fit more rows")
    return table.take(~absent) if holes else table
