"""Convert a pandas or polars DataFrame to a Table, without importing either package."""

from collections.abc import Iterator
from datetime import date, time, timedelta
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from brexbench.core.errors import InputError
from brexbench.io.tables import kinds, numbers
from brexbench.io.tables.table import Table, format_number, parse_cells

# A DataFrame of pandas or of polars. Neither is imported, so this name informs only the reader.
Frame: TypeAlias = Any


class _Series(NamedTuple):
    """One column of a DataFrame.

    Attributes:
        values: its numbers, with NaN for a missing value. It is None unless all others are finite numbers.
        cells: its cells if `values` is None, with None for a missing value.
        levels: its levels in order, if its type is categorical.
    """

    values: NDArray[np.float64] | None
    cells: list[object]
    levels: list[object] | None = None


def is_frame(value: object) -> bool:
    return hasattr(value, "columns") and hasattr(value, "dtypes")


def _is_polars(frame: Frame) -> bool:
    return not hasattr(frame, "iloc")


def _holds_numbers(dtype: Any) -> bool:
    if hasattr(dtype, "is_numeric"):
        return bool(dtype.is_numeric()) or str(dtype) == "Boolean"
    return getattr(dtype, "kind", "f") in "biuf"


def is_numeric(frame: Frame) -> bool:
    """Whether every column has a numeric or Boolean type."""
    return all(map(_holds_numbers, frame.dtypes))


def take(frame: Frame, rows: NDArray[np.bool_]) -> Frame:
    """The rows of a DataFrame for which the mask is true."""
    return frame.filter(rows) if _is_polars(frame) else frame.loc[rows]


def _text(cell: object) -> str:
    if isinstance(cell, bytes):  # bytes that are not UTF-8 are escaped, so that different cells stay different
        return cell.decode(errors="backslashreplace").strip()
    if isinstance(cell, float | np.floating):
        return format_number(float(cell))
    return "" if cell is None else str(cell).strip()


def _in_order(levels: list[object]) -> list[object]:
    """Sort levels with the numbers first, by value, and then the texts."""
    return sorted(levels, key=lambda level: (0, level) if isinstance(level, int | float) else (1, _text(level)))


def _pandas_columns(frame: Frame) -> Iterator[_Series]:
    for name, series in frame.items():
        if series.dtype.kind == "c":
            raise InputError(f"column {name!r} holds complex numbers")
        if _holds_numbers(series.dtype):
            values = series.to_numpy(dtype=np.float64, na_value=np.nan)
            if not np.isinf(values).any():
                yield _Series(values, [])
                continue
        cells = [
            None if is_missing else cell
            for cell, is_missing in zip(series.tolist(), series.isna().tolist(), strict=True)
        ]
        if series.dtype.name == "category":
            levels = series.cat.categories.tolist()
            yield _Series(None, cells, levels if series.cat.ordered else _in_order(levels))
        else:
            yield _Series(None, cells)


def _polars_columns(frame: Frame) -> Iterator[_Series]:
    for series in frame.get_columns():
        if _holds_numbers(series.dtype):
            values = series.cast(float).to_numpy()
            if not np.isinf(values).any():
                yield _Series(values, [])
                continue
        cells = series.to_list()
        if str(series.dtype).startswith("Enum"):
            yield _Series(None, cells, series.dtype.categories.to_list())
        elif str(series.dtype).startswith("Categorical"):
            yield _Series(None, cells, _in_order(list(set(cells) - {None})))
        else:
            yield _Series(None, cells)


def _are_level_codes(cells: set[str], rows: int) -> bool:
    """Whether strings of digits in a typed file are levels. They are unless there are too many for a factor."""
    digits = list(map(str.isdecimal, cells))
    if all(digits) and any(map(numbers.has_leading_zero, cells)):
        return True
    max_levels = kinds.SETTINGS.max_levels if all(digits) else kinds.SETTINGS.max_numeric_levels
    return any(digits) and len(cells) <= min(rows / 2, max_levels)


def to_table(frame: Frame, in_file: bool = False) -> Table:
    """Convert a DataFrame to a Table.

    `in_file` says that the frame was read from a file, whose rows are numbered from 1 in messages. A DataFrame that the
    user passed keeps its own row labels.
    """
    if not is_frame(frame):
        raise InputError(f"should be a DataFrame with the model's columns, not {type(frame).__name__}")
    values = np.empty(frame.shape, order="F")
    texts = {}
    orders = {}
    dates = set()
    strings = set()
    for column, series in enumerate(_polars_columns(frame) if _is_polars(frame) else _pandas_columns(frame)):
        if series.values is not None:
            values[:, column] = series.values
            continue
        cells = list(map(_text, series.cells))
        values[:, column], texts[column] = parse_cells(cells, ".", keep_spelling=True)
        types = set(map(type, series.cells)) - {type(None)}
        distinct = set(cells) - {""}
        if distinct and all(issubclass(kind, str | bytes) for kind in types):
            strings.add(column)
        if series.levels is not None:
            orders[column] = list(dict.fromkeys(map(_text, series.levels)))
        elif distinct and all(issubclass(kind, date | time | timedelta) for kind in types):
            dates.add(column)
        elif in_file and column in strings and _are_level_codes(distinct, len(cells)):
            # This is done only for files, as a DataFrame's strings are often numbers that nobody converted.
            orders[column] = numbers.sorted_by_value(distinct)
    if in_file:
        rows = np.arange(len(frame)) + 1
    elif _is_polars(frame):
        rows = np.arange(len(frame))
    else:
        rows = frame.index.to_numpy()
    headings = [_text(name) if in_file else str(name) for name in frame.columns]
    return Table(headings, values, texts, rows, orders, frozenset(dates), frozenset(strings), in_file=in_file)
