"""Infer what a column holds: numbers, numbers with a unit, dates, or the levels of a factor.

A word, here, is any cell that is neither a number nor a missing value.
"""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from brexbench.core.errors import InputError
from brexbench.io.tables import dates, numbers, units
from brexbench.io.tables.table import Table


class _Settings(NamedTuple):
    """The thresholds that tell a factor from identifiers, and from numbers with a few mistakes."""

    # This allows for the world's countries. A column with more levels far more often holds identifiers.
    max_levels: int = 250
    # Numbers that serve as levels beside words, as in 2, 3, 4 and "5more", take few values. Measurements take many.
    max_numeric_levels: int = 12
    # Words among numbers are taken for mistakes if they fill at most this many cells, or this fraction of the column.
    max_stray_cells: int = 3
    max_stray_fraction: float = 0.1


SETTINGS = _Settings()
_IDENTIFIER_NAME = re.compile(r"(?i:(^|[\W_])(id|index|key|no\.?|nr)$)|[a-z]I[dD]$")


class Kind(Enum):
    """What a column holds."""

    NUMBERS = auto()
    QUANTITIES = auto()  # numbers with a unit
    DATES = auto()
    WORDS = auto()  # text, which is always a factor
    CODES = auto()  # numbers, quantities or dates that the user has declared to be a factor

    @property
    def is_factor(self) -> bool:
        return self in (Kind.WORDS, Kind.CODES)


def word_counts(table: Table, column: int) -> Counter[str]:
    """How often each word occurs in a column."""
    if column not in table.texts:
        return Counter()
    cells = Counter(table.texts[column][np.isnan(table.values[:, column])].tolist())
    return Counter({cell: count for cell, count in cells.items() if cell and cell.lower() not in table.missing_markers})


def is_text(table: Table, column: int) -> bool:
    """Whether a column holds words, and not numbers with a few mistakes."""
    if column in table.declared_levels:
        return True
    if column not in table.texts:
        return False
    words = word_counts(table, column)
    if words and all(map(numbers.is_number, words)):  # numbers that overflow, or have the other decimal mark
        return False
    values = table.values[~np.isnan(table.values[:, column]), column]
    if not values.size:
        return bool(words) or len(set(table.texts[column]) - table.missing_words(column)) > 1
    few_numbers = np.unique(values).size <= SETTINGS.max_numeric_levels
    if words.total() > values.size:
        return few_numbers or len(words) > SETTINGS.max_numeric_levels
    few_words = words.total() <= max(
        SETTINGS.max_stray_cells, SETTINGS.max_stray_fraction * (words.total() + values.size)
    )
    return few_numbers and not few_words and min(words.values()) > 1


def _holds_dates(table: Table, column: int, words: Counter[str]) -> bool:
    orders = dates.possible_orders(words)
    if len(orders) != 1 or words.total() < np.count_nonzero(~np.isnan(table.values[:, column])):
        return False
    if column in table.date_columns:
        return True
    # In text, 1:30 may be a ratio and not a time. A few dates beside a word such as "never" are levels.
    if orders == ["time"]:
        return False
    return len(words) > SETTINGS.max_numeric_levels or all(dates.days(cell, orders[0]) is not None for cell in words)


def _holds_quantities(words: Counter[str]) -> bool:
    if len(units.units_of(words)) != 1:
        return False
    # A few doses beside "placebo" are levels. Among many measurements, a word is a mistake.
    return len(words) > SETTINGS.max_numeric_levels or all(units.split(cell)[1] for cell in words)


def of_column(table: Table, column: int, factor: bool = False) -> Kind:
    """Infer the kind of a column. `factor` says that the user has declared it to be a factor."""
    words = Counter[str]() if column in table.declared_levels else word_counts(table, column)
    if (table.in_file or column in table.date_columns) and _holds_dates(table, column, words):
        kind = Kind.DATES
    elif table.in_file and _holds_quantities(words):
        kind = Kind.QUANTITIES
    else:
        kind = Kind.WORDS if is_text(table, column) else Kind.NUMBERS
    return Kind.CODES if factor and kind is not Kind.WORDS else kind


def of_columns(table: Table, columns: Sequence[int], factors: Collection[int] = ()) -> dict[int, Kind]:
    """Infer the kinds of the feature columns. One error names all text columns that cannot serve as factors."""
    kinds = {column: of_column(table, column, column in factors) for column in columns}
    faults = {
        column: _why_not_factor(table, column, column in factors) for column in columns if kinds[column].is_factor
    }
    refused = [column for column, fault in faults.items() if fault]
    if refused:
        first, *others = refused
        also = f"; nor can {', '.join(repr(table.names[column]) for column in others)} be used" if others else ""
        raise InputError(f"{table.title(first)} {faults[first]}{also}; {table.drop_advice(refused)}")
    return kinds


def why_not_numeric(table: Table, column: int) -> str | None:
    """Why a column that looks like dates or quantities cannot be read as numbers, or None if it does not look so."""
    words = Counter[str]() if column in table.declared_levels else word_counts(table, column)
    if not table.in_file and (_holds_dates(table, column, words) or len(dates.possible_orders(words)) > 1):
        return f"has dates as text, such as {min(words)!r}; convert it to a type of dates to have them as days"
    if not table.in_file and _holds_quantities(words):
        return f"has text such as {min(words)!r}; convert it to numbers to have one feature"
    if len(dates.possible_orders(words)) > 1:
        return f"has dates such as {min(words)!r}, whose day and month could be either way; write them as 2024-12-31"
    if table.in_file and dates.have_two_digit_years(words):
        return f"has dates such as {min(words)!r}, with two digits for the year; write them as 2024-12-31"
    found = units.units_of(words)
    if 1 < len(found) <= len(words) / 2:
        return f"has numbers in several units ({', '.join(found[:4])}); convert them to one"
    return None


def _why_not_factor(table: Table, column: int, wanted: bool) -> str | None:
    """Why a column cannot serve as a factor, or None if it can. `wanted` says that the user declared it to be one."""
    counts = Counter(table.cells(column))
    for word in table.missing_words(column):
        del counts[word]
    levels = len(counts)
    rows = counts.total()
    if levels <= 2:
        return None
    count = f"has {levels} different values in {len(table.rows)} rows, such as {next(iter(counts))[:40]!r}"
    if wanted:
        return f"{count}, so as a factor it would fit every row" if levels == rows else None
    mostly_distinct = levels > rows / 2 and (levels > SETTINGS.max_numeric_levels or levels >= rows - 1)
    if not mostly_distinct and (levels <= SETTINGS.max_levels or column in table.declared_levels):
        return None
    unless = "" if mostly_distinct else f" (if they are levels, {table.factor_advice(column)})"
    return why_not_numeric(table, column) or f"{count}, so it holds identifiers, dates or free text{unless}"


def missing_mask(table: Table, column: int, kind: Kind) -> NDArray[np.bool_]:
    """A mask of the rows in which a column has a missing value. What marks one depends on the column's kind."""
    absent = np.isnan(table.values[:, column])
    if column in table.texts:
        cells = table.texts[column][absent].tolist()
        if kind is Kind.WORDS or column in table.declared_levels:
            marks = {cell for cell in set(cells) if (cell or "") in table.missing_words(column)}
        else:
            marks = {cell for cell in set(cells) if (cell or "").lower() in table.missing_markers}
        absent[absent] = [cell in marks for cell in cells] if marks else False
    return absent


def looks_like_identifiers(name: str, values: NDArray[np.float64]) -> bool:
    """Whether a column counts the rows, or has a name such as "id" and whole numbers that never repeat."""
    if _IDENTIFIER_NAME.search(name):
        return bool((values == np.floor(values)).all()) and np.unique(values).size == values.size
    return values[0] in (0, 1) and values[-1] - values[0] == values.size - 1 and bool((np.diff(values) == 1).all())
