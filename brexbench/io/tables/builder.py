"""Build a Table from rows of text, a block at a time, and detect the decimal mark of its numbers."""

from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from brexbench.core.errors import InputError, require_memory
from brexbench.io.tables import numbers, units
from brexbench.io.tables.header import Header
from brexbench.io.tables.layout import ROW_NAMES, Layout, Row
from brexbench.io.tables.table import Table, Texts, parse_cells


class DecimalVote:
    """Detects a file's decimal mark by a majority vote of the cells that are numbers under only one mark."""

    def __init__(self, layout: Layout, delimiter: str) -> None:
        has_row_names = layout.headings is not None and ROW_NAMES.fullmatch(layout.headings[0])
        self._first_column = 1 if has_row_names else 0  # R's row names, such as 7.1, are not numbers
        self._delimiter = delimiter
        self._votes: Counter[str] = Counter()
        self._doubtful: dict[int, tuple[int, str]] = {}

    def count(self, rows: Iterable[Row]) -> None:
        for line, cells in rows:
            for column, cell in enumerate(cells):
                if ("." in cell or "," in cell) and column >= self._first_column:
                    marks = numbers.possible_decimal_marks(cell if cell[-1].isdigit() else units.split(cell)[0])
                    if len(marks) == 1:
                        self._votes[marks] += 1
                    # 1.234 is a plain decimal, except where semicolons hint at a locale that groups with points.
                    elif marks and ("," in cell or self._delimiter == ";"):
                        self._doubtful.setdefault(column, (line, cell))

    @property
    def decided(self) -> bool:
        return bool(self._votes)

    @property
    def mark(self) -> str:
        return self._votes.most_common(1)[0][0] if self._votes else "."

    @property
    def ambiguous(self) -> dict[int, tuple[int, str]]:
        """If no cell has voted, the line and text of each column's first cell that could be read either way."""
        return {} if self._votes else self._doubtful


class TableBuilder:
    """Collects rows into a Table. A plain number takes 8 bytes, and text is kept only for columns that need it.

    Args:
        layout: the table's header and width.
        max_rows: an upper bound on the number of rows.
        decimal: the decimal mark.
        factors: the names or numbers of columns whose cells keep their spelling, since the levels 3.1 and 3.10 differ.
    """

    def __init__(self, layout: Layout, max_rows: int, decimal: str, factors: Sequence[str]) -> None:
        require_memory(16.0 * max_rows * layout.width, f"a table of {max_rows} rows and {layout.width} columns")
        self.layout = layout
        self.decimal = decimal
        self._values = np.empty((max_rows, layout.width), order="F")
        self._lines = np.empty(max_rows, np.int64)
        self._texts: dict[int, Texts] = {}
        self._size = 0
        self._keep_spelling: set[int] = set()
        header = Header(layout.headings, layout.width)
        for name in {*factors, *",".join(factors).split(",")} - {""}:
            with suppress(InputError):  # an unknown name is reported later, when the columns get their roles
                self._keep_spelling.add(header.find("factor", name))

    def add_rows(self, rows: Sequence[Row]) -> list[int]:
        """Add rows of text, and return the columns that held more than plain numbers. Short rows are padded."""
        width = self.layout.width
        flat: list[str] = []
        for line, cells in rows:
            if any(cells[width:]):
                raise InputError(f"line {line} has {len(cells)} cells, but the table has {width} columns")
            flat += cells[:width] + [""] * (width - len(cells))
        values = np.array(numbers.parse_plain(flat, self.decimal)).reshape(len(rows), width)
        plain = np.isfinite(values).all(axis=0)
        plain[list(self._keep_spelling)] = False
        if not self._size:  # codes such as 01 keep their spelling, if the first rows show them
            plain[[index % width for index, cell in enumerate(flat) if numbers.has_leading_zero(cell)]] = False
        text_columns = np.flatnonzero(~plain).tolist()
        self.add([line for line, _ in rows], values, {column: flat[column::width] for column in text_columns})
        return text_columns

    def add(self, lines: Sequence[int], values: NDArray[np.float64], words: dict[int, list[str]]) -> None:
        """Add rows that are already parsed as numbers, except for the columns whose cells are given in `words`."""
        block = slice(self._size, self._size + len(lines))
        self._values[block] = values
        self._lines[block] = lines
        for column, cells in words.items():
            if column not in self._texts:
                self._texts[column] = np.full(len(self._lines), None, dtype=object)
            parsed = parse_cells(cells, self.decimal, column in self._keep_spelling)
            self._values[block, column], self._texts[column][block] = parsed
        self._size = block.stop

    def table(self, ambiguous: dict[int, tuple[int, str]]) -> Table:
        """The finished table. `ambiguous` comes from the DecimalVote."""
        texts = {column: cells[: self._size] for column, cells in self._texts.items()}
        values = self._values[: self._size]
        lines = self._lines[: self._size]
        table = Table(self.layout.headings, values, texts, lines, decimal=self.decimal, ambiguous=ambiguous)
        doubt = table.why_not_row_names(0) if self.layout.short_header else None
        if doubt:
            raise InputError(
                f"the header has {self.layout.width - 1} names for {self.layout.width} columns, and the first column "
                f"{doubt}, so it is not row names; add the name that the header lacks"
            )
        return table
