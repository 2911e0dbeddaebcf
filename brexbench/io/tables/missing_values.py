"""Apply the user's policy for missing values: refuse them, drop their rows, or make them a level of their factor.

A refusal suggests the remedy that loses the least data, which may be to drop a few mostly empty columns.
"""

from collections.abc import Collection

import numpy as np
from numpy.typing import NDArray

from brexbench.core.errors import InputError
from brexbench.core.messages import first_few
from brexbench.io.tables import kinds, numbers
from brexbench.io.tables.kinds import Kind
from brexbench.io.tables.table import Table

DROP_ROWS_ADVICE = "to leave out such rows, add --missing drop"
EXPOSURE_RULE = "an exposure must be above 0, or be 0 beside a count of 0"
_DASHES = {"-", "–", "—"}
MissingMasks = dict[int, NDArray[np.bool_]]  # for each column that has missing values, the rows that have them


def describe_dropped(absent: NDArray[np.bool_], counts: dict[str, int]) -> str:
    """Say how many rows are dropped. `counts` holds the number of missing values in each column."""
    worst = sorted(counts, key=counts.__getitem__, reverse=True)
    where = first_few([f"{counts[name]} in {name!r}" for name in worst], 5)
    return f"{absent.sum()} of {absent.size} rows for a missing cell" + (f" ({where})" if where else "")


def zero_exposure_note(rows: int) -> str:
    """The note on rows whose exposure and count are both 0. They add nothing to the likelihood of any model."""
    return f"left out {rows} {'row' if rows == 1 else 'rows'} with no exposure and no count"


def _mostly_missing_columns(masks: MissingMasks, features: Collection[int]) -> tuple[list[int], int]:
    """Find the features to drop, emptiest first, so that at least half of the rows are complete.

    Returns those columns, or none if dropping does not help, and the number of rows that are then still incomplete.
    """
    per_row = np.sum(list(masks.values()), axis=0)
    columns: list[int] = []
    for column in sorted(set(masks) & set(features), key=lambda column: (-masks[column].sum(), column)):
        if 2 * np.count_nonzero(per_row) <= per_row.size:
            break
        per_row -= masks[column]
        columns.append(column)
    n_incomplete = int(np.count_nonzero(per_row))
    helps = len(columns) < len(features) and 2 * n_incomplete <= per_row.size
    return sorted(columns) if helps else [], n_incomplete


def _advice_to_drop(table: Table, masks: MissingMasks, columns: list[int]) -> str:
    if len(columns) > 1:
        names = ", ".join(repr(table.names[column]) for column in columns)
        return f"most rows have a missing value in one of {names}; {table.drop_advice(columns)}"
    count = masks[columns[0]].sum()
    rows = "every row" if count == len(table.rows) else f"{count} of {len(table.rows)} rows"
    return f"{table.title(columns[0])} is missing in {rows}; {table.drop_advice(columns)}"


def _starts_with_units(table: Table, columns: dict[int, Kind]) -> bool:
    """Whether the first row holds units, in which a dash marks a dimensionless column and not a missing value."""
    if not table.headings or not any(table.cell(0, column) in _DASHES for column in columns if column in table.texts):
        return False
    numeric = [j for j, kind in columns.items() if kind is Kind.NUMBERS and np.isfinite(table.values[1:, j]).any()]
    cells = {table.cell(0, column) for column in numeric}
    words = {cell for cell in cells if cell.lower() not in table.missing_markers} - {"1"}
    if any(cell[0].isdigit() or numbers.is_number(cell) for cell in words):
        return False
    return bool(words) or (bool(cells) and cells <= _DASHES)


def _refusal(table: Table, masks: MissingMasks, features: dict[int, Kind], policy: str) -> str:
    """The error message for missing values, with the remedy that suits them."""
    absent = np.logical_or.reduce(list(masks.values()))
    in_factors = all(column in features and features[column].is_factor and not masks[column].all() for column in masks)
    level = ", or make a missing value a level of its factor with --missing level" if in_factors else ""
    columns, n_incomplete = _mostly_missing_columns(masks, features)
    if columns:
        rest = ""
        if n_incomplete and policy != "drop":
            rest = f", and the {n_incomplete} other incomplete rows with --missing drop"
        return _advice_to_drop(table, masks, columns) + rest + level
    for column, mask in masks.items():
        if mask.all():
            return f"{table.title(column)} is missing in every row"
    row = int(absent.argmax())
    cell = table.missing_cell(row, min(column for column, mask in masks.items() if mask[row]))
    if absent.all():
        return f"{cell}, and every row has a missing value; fill them, or leave their columns out with --drop"
    why = ", and only in a factor can a missing value be a level" if policy == "level" else ""
    return f"{cell}{why}; {DROP_ROWS_ADVICE} ({absent.sum()} of {absent.size}){level}"


def apply_policy(
    table: Table, features: dict[int, Kind], others: dict[int, Kind], policy: str, notes: list[str]
) -> Table:
    """Return the table without missing values in the columns that are used, or raise an InputError.

    Args:
        features: the kind of each feature column, by its position.
        others: the same for the response, the weights and the offset.
        policy: "error", "drop" or "level". With "level", the factors keep their missing values.
        notes: a list to which notes for the user are appended.
    """
    masks = {column: kinds.missing_mask(table, column, kind) for column, kind in (features | others).items()}
    masks = {column: mask for column, mask in masks.items() if mask.any()}
    if policy == "level":
        factors = [column for column in masks if column in features and features[column].is_factor]
        counts = [f"{masks.pop(column).sum()} in {table.names[column]!r}" for column in factors]
        if counts:
            notes.append(f"missing values are fitted as a level: {first_few(counts, 5)}")
    absent = np.logical_or.reduce([np.zeros(len(table.rows), bool), *masks.values()])
    if not (policy == "drop" and absent[0]) and _starts_with_units(table, features | others):
        shown = ", ".join(table.cell(0, column) for column in range(len(table.names)))
        raise InputError(f"row {table.rows[0]} looks like units, and not data: {shown[:60]!r}; delete it")
    if masks and (policy != "drop" or np.count_nonzero(~absent) < 2):
        raise InputError(_refusal(table, masks, features, policy))
    if policy == "drop":
        notes.append(
            "dropped " + describe_dropped(absent, {table.names[j]: int(mask.sum()) for j, mask in masks.items()})
        )
    columns = _mostly_missing_columns(masks, features)[0] if masks else []
    if columns:
        notes.append(f"{_advice_to_drop(table, masks, columns)} to fit more rows")
    return table.take(~absent) if masks else table
