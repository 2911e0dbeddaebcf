"""The Table that every reader of tabular data returns, before any column is chosen as the response or a feature."""

import math
import shlex
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from brexbench.core.errors import InputError
from brexbench.io.tables import numbers
from brexbench.io.tables.header import Header, visual_form

Texts = NDArray[np.object_]
# A column with more distinct cells than this holds measurements, so the text of its plain numbers is not stored.
_MAX_SPELLINGS = 300
_ONLY_EMPTY = frozenset([""])
_FRAME_MISSING_WORDS = numbers.MISSING_WORDS - numbers.ONLY_IN_FILES
_FRAME_MISSING_MARKERS = numbers.MISSING - numbers.ONLY_IN_FILES


@dataclass(frozen=True, eq=False)
class Table:
    """Named columns of cells, held as numbers and, where that loses something, as text too.

    A plain number is one with only digits, a sign, a decimal mark and an exponent. Columns are indexed from 0.

    Attributes:
        headings: the header's cells, which may be empty or repeated. It is None if there is no header.
        values: a matrix of rows by columns, with NaN wherever a cell is not a finite number.
        texts: the cells as written, for each column that holds more than plain numbers. A plain number may be None.
        rows: the name of each row in messages, which is its line in the file or its label in a DataFrame.
        declared_levels: the levels in order, for each column whose type is categorical.
        date_columns: the columns whose type is a date or a time.
        string_columns: the columns whose type is text. Their format has real nulls, so "NA" is a level in them.
        percent_formatted: the columns that a workbook shows as percentages, and stores as 0.45 for 45%.
        unreadable: an error message for each column that cannot be used.
        decimal: the file's decimal mark.
        ambiguous: for each column with a cell such as 1,234 that could be read either way, its line and text.
        in_file: whether the table was read from a file. If so, messages suggest the command line's flags. If not, a
            program chose its types, so its text is not searched for dates, units or levels that look the same.
        weights: the rows' weights, once they are known, if there are any.
    """

    headings: list[str] | None
    values: NDArray[np.float64]
    texts: dict[int, Texts]
    rows: NDArray[Any]
    declared_levels: dict[int, list[str]] = field(default_factory=dict)
    date_columns: frozenset[int] = frozenset()
    string_columns: frozenset[int] = frozenset()
    percent_formatted: frozenset[int] = frozenset()
    unreadable: dict[int, str] = field(default_factory=dict)
    decimal: str = "."
    ambiguous: dict[int, tuple[int, str]] = field(default_factory=dict)
    in_file: bool = True
    weights: NDArray[np.float64] | None = None

    @cached_property
    def header(self) -> Header:
        return Header(self.headings, self.values.shape[1])

    @property
    def names(self) -> list[str]:
        return self.header.names

    def take(self, rows: NDArray[np.bool_]) -> "Table":
        """The table of the rows for which the mask is true."""
        texts = {column: cells[rows] for column, cells in self.texts.items()}
        weights = None if self.weights is None else self.weights[rows]
        return replace(self, values=self.values[rows], texts=texts, rows=self.rows[rows], weights=weights)

    def cells(self, column: int) -> list[str]:
        """A column's cells as text."""
        texts: list[Any] = self.texts[column].tolist() if column in self.texts else [None] * len(self.rows)
        if None not in texts:
            return texts
        pairs = list(zip(self.values[:, column].tolist(), texts, strict=True))
        # A number whose text was not stored takes the spelling that it has in another row, such as "01" for 1.
        spelling = {value: text for value, text in pairs if text and not math.isnan(value)}
        return [spelling.get(value) or format_number(value) if text is None else text for value, text in pairs]

    def cell(self, row: int, column: int) -> str:
        text = self.texts[column][row] if column in self.texts else None
        return format_number(float(self.values[row, column])) if text is None else text

    def title(self, column: int) -> str:
        """How a message refers to a column."""
        return f"column {column + 1} ({self.names[column]!r})" if self.in_file else f"column {self.names[column]!r}"

    def place(self, row: int, column: int) -> str:
        """How a message refers to a cell."""
        return f"row {self.rows[row]}, {self.title(column)}"

    def require_readable(self, columns: Sequence[int]) -> None:
        for column in columns:
            if column in self.unreadable:
                raise InputError(self.unreadable[column])

    def missing_words(self, column: int) -> frozenset[str]:
        """The texts that mark a missing value in this column, if it holds words."""
        if column in self.declared_levels or column in self.string_columns:
            return _ONLY_EMPTY
        return numbers.MISSING_WORDS if self.in_file else _FRAME_MISSING_WORDS

    @property
    def missing_markers(self) -> frozenset[str]:
        """The texts that mark a missing value in a column of numbers, in lower case."""
        return numbers.MISSING if self.in_file else _FRAME_MISSING_MARKERS

    def missing_cell(self, row: int, column: int) -> str:
        """The message that says that this cell is missing."""
        cell = self.cell(row, column)
        return f"{self.place(row, column)} " + (f"is {cell!r}, which marks a missing value" if cell else "is missing")

    def _flag(self, flag: str, column: int) -> str:
        named = self.headings and self.headings[column] == self.names[column]
        return f"{flag} {shlex.quote(self.names[column]) if named else column + 1}"

    def drop_advice(self, columns: Sequence[int]) -> str:
        """How the user can leave these columns out."""
        them = "the column" if len(columns) == 1 else "them"
        flags = " ".join(self._flag("--drop", column) for column in columns)
        return f"leave {them} out with {flags}" if self.in_file else f"drop {them}"

    def factor_advice(self, column: int) -> str:
        """How the user can make this column a factor."""
        return f"add {self._flag('--factor', column)}" if self.in_file else f"give factors=[{self.names[column]!r}]"

    def why_not_row_names(self, column: int) -> str | None:
        """Why a column cannot hold the names of the rows, or None if it can."""
        values = self.values[:, column]
        if np.isnan(values).any():
            return "repeats values" if len(set(self.cells(column))) < len(self.rows) else None
        if np.unique(values).size < values.size:
            return "repeats values"
        # R names the copies of row 7 "7.1", "7.2" and so on, so a few fractions are no sign of a measurement.
        whole = values == np.floor(values)
        return None if np.isin(np.floor(values), values[whole]).all() else "holds fractions"


def canonical_spellings(texts: Iterable[str]) -> dict[str, str]:
    """Map each text to one representative of all the given texts that look the same."""
    alike: dict[str, str] = {}
    distinct = sorted(set(texts), key=lambda text: (text != visual_form(text), text))
    return {text: alike.setdefault(visual_form(text), text) for text in distinct}


def format_number(value: float) -> str:
    """A number as a table would show it, with 3 for 3.0 and an empty cell for NaN."""
    return "" if math.isnan(value) else repr(value).removesuffix(".0")


def parse_cells(cells: Sequence[str], decimal: str, keep_spelling: bool = False) -> tuple[NDArray[np.float64], Texts]:
    """Parse a column's cells into its entries of `Table.values` and `Table.texts`. Each distinct cell is parsed once.

    With `keep_spelling`, the text of plain numbers is stored however many distinct cells there are.
    """
    distinct = {cell: code for code, cell in enumerate(dict.fromkeys(cells))}
    codes = np.fromiter(map(distinct.__getitem__, cells), np.intp, len(cells))
    values = np.array([numbers.parse(cell, decimal) for cell in distinct], dtype=np.float64)
    values[np.isinf(values)] = np.nan
    texts = np.array(list(distinct), dtype=object)
    if len(distinct) > _MAX_SPELLINGS and not keep_spelling:
        texts[np.isfinite(numbers.parse_plain(distinct, decimal))] = None
    return values[codes], texts[codes]
