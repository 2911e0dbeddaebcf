"""Convert a column of numbers, quantities or dates to floats, or raise an error that names the first bad cell."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from brexbench.core.errors import InputError
from brexbench.io.tables import dates, kinds, numbers, units
from brexbench.io.tables.table import Table


def _with_words(table: Table, column: int, parse: Callable[[str], float | None]) -> NDArray[np.float64]:
    """A column's values, in which each cell that is not a plain number is converted by `parse`."""
    values = table.values[:, column].copy()
    absent = np.isnan(values)
    if column in table.texts:
        parsed = {cell: parse(cell) for cell in kinds.word_counts(table, column)}
        values[absent] = np.array([parsed.get(cell) for cell in table.texts[column][absent]], dtype=np.float64)
    values[np.isinf(values)] = np.nan
    return values


def _require_numbers(table: Table, column: int, values: NDArray[np.float64], fault: str, allow_missing: bool) -> None:
    """Raise an error at the first NaN in `values`, unless it is a missing value and those are allowed."""
    absent = np.isnan(values)
    if not absent.any():
        return
    missing = kinds.missing_mask(table, column, kinds.Kind.NUMBERS)
    wrong = absent & ~missing if allow_missing else absent
    if not wrong.any():
        return
    row = int(wrong.argmax())
    if missing[row]:
        raise InputError(table.missing_cell(row, column))
    cell = table.cell(row, column)
    number = units.split(cell)[0]
    if numbers.is_number(number) and numbers.parse(number, table.decimal) is None:
        fault = f"not a finite number with this file's decimal mark {table.decimal!r}"
    raise InputError(f"{table.place(row, column)} is {cell[:40]!r}, {fault}")


def numeric(
    table: Table, column: int, hint: str = "", *, unit: str = "", allow_missing: bool = False
) -> NDArray[np.float64]:
    """The values of a column of numbers.

    Args:
        hint: text that is appended to the error for a cell that is not a number.
        unit: a unit that the cells may carry, such as "mg".
        allow_missing: whether a missing value gives NaN instead of an error.
    """
    if column in table.ambiguous:
        line, cell = table.ambiguous[column]
        raise InputError(
            f"line {line}: {cell!r} is ambiguous, as its mark could be decimal or group thousands; give the decimal "
            "mark with --decimal, or save the file with commas between cells and decimal points"
        )
    values = table.values[:, column]
    if unit:
        values = _with_words(table, column, lambda cell: units.value(cell, unit, table.decimal))
    fault = f"not a number of {unit}" if unit else "not a finite number"
    _require_numbers(table, column, values, fault + hint, allow_missing)
    return values


def days(
    table: Table, column: int, order: dates.Order, hint: str = "", *, allow_missing: bool = False
) -> NDArray[np.float64]:
    """Dates or times as numbers of days. `order` settles whether day or month is first, if the cells do not."""
    possible = dates.possible_orders(kinds.word_counts(table, column))
    if order != "time" and order not in possible and possible in (["dmy"], ["mdy"]):
        order = possible[0]
    if len(possible) > 1 and order not in possible:
        raise InputError(f"{table.title(column)} {kinds.why_not_numeric(table, column)}")
    values = _with_words(table, column, lambda cell: dates.days(cell, order))
    values[~np.isnan(table.values[:, column])] = np.nan  # a bare number could count from any day
    fault = "not a time such as 8:30:00" if order == "time" else "not a date such as 2024-12-31"
    _require_numbers(table, column, values, fault + hint, allow_missing)
    return values


def unit_of(table: Table, column: int) -> str:
    """The unit of a column of quantities, and "" for any other."""
    if kinds.of_column(table, column) is not kinds.Kind.QUANTITIES:
        return ""
    return units.units_of(kinds.word_counts(table, column))[0]


def sign_of(table: Table, column: int) -> str:
    """The percent or currency sign of a column of numbers, or "" if it has none. A mixture of signs is refused."""
    if column not in table.texts:
        return ""
    cells = table.texts[column]
    signs = {cell: numbers.split_sign(cell)[1] if cell else "" for cell in dict.fromkeys(cells)}
    first = next((cell for cell, sign in signs.items() if sign), None)
    if first is None:
        return ""
    for row, cell in enumerate(cells):
        # Beside 45%, a bare 0.4 could be either 40% or 0.4%. Beside $45, it can only be dollars.
        unclear = signs[first] == "%" and abs(table.values[row, column]) > 0
        if signs[cell] != signs[first] and (signs[cell] or unclear):
            found = table.cell(row, column)
            raise InputError(f"{table.place(row, column)} is {found!r}, but others are like {first!r}; use one unit")
    return signs[first]
