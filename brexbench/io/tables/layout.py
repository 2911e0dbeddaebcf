"""Find the layout of a table from the first rows of a text file or a sheet: its title, header, units and width.

The rules rest on one observation: a header has words above columns of numbers, and its words do not occur again below
it, whereas the levels of a factor do. Whatever is left out or assumed is reported in a note.
"""

import re
from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

from brexbench.core.errors import InputError
from brexbench.io.tables import numbers

Row = tuple[int, list[str]]  # the row's line number in the file, and its cells
# The headings that R and pandas give to a column of row names, including the empty one.
ROW_NAMES = re.compile(r"(unnamed: \d+|row[._ ]?names?|\.\.\.1)?", re.IGNORECASE)


class _Settings(NamedTuple):
    """How many rows are examined."""

    # The header is looked for in this many rows, which limits the length of a title.
    header_search_rows: int = 50
    # This many rows below a candidate header show what each column holds.
    evidence_rows: int = 20
    # Instruments write up to two rows between the names and the data, such as units and types.
    max_unit_rows: int = 2


_SETTINGS = _Settings()


@dataclass(frozen=True)
class Format:
    """What the user has said about a file's format. Whatever is None is detected.

    Attributes:
        encoding: the character encoding of a text file.
        sheet: the name or number of a workbook's sheet.
        header: whether the table has a header.
        decimal: the decimal mark.
        expected: names that the header should hold, which help to find it.
        factors: the names or numbers of columns whose cells keep their spelling, since the levels 3.1 and 3.10 differ.
    """

    encoding: str | None = None
    sheet: str | None = None
    header: bool | None = None
    decimal: str | None = None
    expected: tuple[str, ...] = ()
    factors: tuple[str, ...] = ()

    def names_expected_column(self, cells: list[str]) -> bool:
        """Whether a row holds an expected name. A name that is a number counts only if all the others are there too."""
        found = {cell.casefold() for cell in (cells[0].lstrip("# "), *cells)}
        wanted = {name.strip().casefold() for name in self.expected} - {""}
        return any(not numbers.is_number(name) for name in wanted & found) or (len(wanted) > 1 and wanted <= found)


@dataclass(frozen=True)
class Layout:
    """Where the data are among a file's first rows.

    Attributes:
        headings: the heading of each column, or None if there is no header.
        width: the number of columns.
        start: the index of the first row of data.
        short_header: whether the header lacked one name, which is taken to be that of the row names, as R writes it.
    """

    headings: list[str] | None
    width: int
    start: int
    short_header: bool = False


def _count_numbers(cells: list[str]) -> int:
    return sum(map(numbers.is_number, cells))


def _count_filled(cells: list[str]) -> int:
    return sum(map(bool, cells))


def _is_word(cell: str) -> bool:
    return cell.lower() not in numbers.MISSING and not numbers.is_number(cell)


def _below(rows: list[Row], index: int, column: int) -> list[str]:
    """The cells of a column in the rows just below the row at `index`."""
    return [cells[column] for _, cells in rows[index + 1 : index + 1 + _SETTINGS.evidence_rows] if column < len(cells)]


def _words_over_numbers(rows: list[Row], index: int) -> int:
    """How many of a row's words head a column of numbers. In a row of data, words head columns of words."""
    cells = rows[index][1]
    last = index + 1 == len(rows)
    return sum(
        _is_word(cell) and (last or any(map(numbers.is_number, _below(rows, index, column))))
        for column, cell in enumerate(cells)
    )


def _recurs(rows: list[Row], index: int) -> bool:
    """Whether a word of this row is found again below it, as a level is and a name is not."""
    return any(_is_word(cell) and cell in _below(rows, index, column) for column, cell in enumerate(rows[index][1]))


def _is_units(rows: list[Row], index: int) -> bool:
    """Whether a row below the header holds units, and not data."""
    if index + 1 >= len(rows):
        return False
    cells = [cell for cell in rows[index][1] if cell.lower() not in numbers.MISSING]
    words = _words_over_numbers(rows, index)
    ones = cells.count("1")  # the unit of a dimensionless number
    if _count_numbers(cells) > ones or ones >= words or _recurs(rows, index):
        return False
    return words > 1 or len(cells) == 1 < len(rows[index][1])


def _find_top(rows: list[Row], form: Format) -> int:
    """The index of the header, or else of the first row of data."""
    width = Counter(_count_filled(cells) for _, cells in reversed(rows)).most_common(1)[0][0]
    enough = max(width - 1, min(width, 2))

    def is_title(cells: list[str]) -> bool:
        if cells[0].startswith("#"):
            return not _count_numbers(cells[1:]) or _count_filled(cells) < width
        return _count_filled(cells) < enough and (form.header is True or not _count_numbers(cells))

    head = [cells for _, cells in rows[: _SETTINGS.header_search_rows]]
    if form.header is not False:
        # A full row with an expected name is the header, if it comes before the first full row of numbers.
        for index, cells in enumerate(head):
            has_name = _count_filled(cells) >= enough and form.names_expected_column(cells)
            if has_name and (index == 0 or not _recurs(rows, index)):
                return index
            if _count_numbers(cells) >= width:
                break
    text_rows: list[int] = []  # the full rows of text above the data
    for index, cells in enumerate(head):
        if is_title(cells):
            continue
        if _count_numbers(cells) or not any(map(_is_word, cells)) or _recurs(rows, index):
            text_rows = text_rows or [index]
            break
        text_rows.append(index)
    if not text_rows or len(text_rows) == len(head):
        return text_rows[0] if text_rows else len(head)
    # Of two adjacent rows of text, the upper holds the names and the lower their units. The exception is an upper row
    # with fewer or repeated cells, which is a title or names groups of columns.
    top = text_rows.pop()
    while text_rows and rows[text_rows[-1]][0] == rows[top][0] - 1:
        upper = list(filter(None, head[text_rows[-1]]))
        if len(set(upper)) < max(len(upper), _count_filled(head[top])):
            break
        top = text_rows.pop()
    return top


def _is_header(rows: list[Row], top: int, form: Format, notes: list[str]) -> bool:
    """Whether the row at `top` holds names. A doubtful decision is reported in `notes`."""
    line, first = rows[top]
    if form.header is not None:
        return form.header
    counting = [str(index) for index in range(len(first))]
    if len(first) > 2 and first in (counting, ["", *counting[:-1]]):
        notes.append(f"line {line} counts 0, 1, 2, … and was taken as the header; if it is data, add --no-header")
        return True
    named = _words_over_numbers(rows, top)
    in_numbers = _count_numbers(first)
    if form.names_expected_column(first) or named > in_numbers or (named and not first[0]):
        return True
    if all(map(_is_word, first)) and not _recurs(rows, top):
        return True
    notes.append(f"no header was seen, so line {line} was read as data; if it holds the names, add --header")
    return False


def _rectangle(header: list[str] | None, rows: list[Row], start: int) -> Layout:
    """The layout of the data from the row at `start` on, without any empty columns at the right."""
    data = [cells for _, cells in rows[start:]]
    typical = Counter(map(len, data)).most_common(1)[0][0]
    used = Counter(max(column + 1 for column, cell in enumerate(cells) if cell) for cells in data)
    width = used.most_common(1)[0][0]
    if header is None:
        return Layout(None, width, start)
    short = len(header) == typical - 1 == width - 1
    header = ["", *header] if short else header
    width = max(column + 1 for column, name in enumerate(header) if name)
    if all(len(cells) == len(header) and cells[-1] for cells in data):
        width = len(header)
    return Layout(header[:width], width, start, short)


def find(rows: list[Row], form: Format, notes: list[str]) -> Layout:
    """Find the layout from a file's first rows, from which blank rows must have been removed."""
    if not rows:
        raise InputError("holds no data")
    top = _find_top(rows, form)
    if top >= len(rows):
        raise InputError("holds no table with at least two columns")
    for line, cells in rows[:top]:
        notes.append(f"line {line} was taken as a title: {' '.join(filter(None, cells))[:60]!r}")
    if not _is_header(rows, top, form, notes):
        return _rectangle(None, rows, top)
    first = rows[top][1]
    start = top + 1
    while start <= top + _SETTINGS.max_unit_rows and _is_units(rows, start):
        notes.append(f"line {rows[start][0]} was taken as a row of units: {', '.join(rows[start][1])[:60]!r}")
        start += 1
    if start == len(rows):
        raise InputError("has a header but no rows of data")
    return _rectangle([first[0].lstrip("# ") or first[0], *first[1:]], rows, start)
