"""Find the table in the first rows of a text file or a sheet: its title, header, units and width.

Whatever is left out or assumed goes in the notes.
"""

import re
from collections import Counter
from dataclasses import dataclass

from brexbench.core.errors import InputError
from brexbench.io.tables import numbers

Row = tuple[int, list[str]]  # the line in the file, and the cells
ROW_NAMES = re.compile(r"(unnamed: \d+|row[._ ]?names?|\.\.\.1)?", re.IGNORECASE)
# How far down a header is looked for, and how many rows below it show what each column holds.
_PREAMBLE = 50
_EVIDENCE = 20
# Instruments write up to two rows between names and data, such as units and types.
_UNIT_ROWS = 2


@dataclass(frozen=True)
class Format:
    """What the user has said about a file's form. None leaves it to be detected.

    Attributes:
        expected: names that the header should hold, which help to find it.
        factors: columns, by name or number, whose numbers keep their spelling, as the codes 3.1 and 3.10 differ.
    """

    encoding: str | None = None
    sheet: str | None = None
    header: bool | None = None
    decimal: str | None = None
    expected: tuple[str, ...] = ()
    factors: tuple[str, ...] = ()

    def names_expected_column(self, cells: list[str]) -> bool:
        """Whether this row holds an expected name. A number counts only beside all the others, as data has them too."""
        found = {cell.casefold() for cell in (cells[0].lstrip("# "), *cells)}
        wanted = {name.strip().casefold() for name in self.expected} - {""}
        return any(not numbers.is_number(name) for name in wanted & found) or (len(wanted) > 1 and wanted <= found)


@dataclass(frozen=True)
class Layout:
    """
    Attributes:
        headings: one for each column, or None without a header.
        start: the index of the first row of data.
        short_header: the header lacked one name, and is taken to leave out that of the row names, as R does.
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
    return [cells[column] for _, cells in rows[index + 1 : index + 1 + _EVIDENCE] if column < len(cells)]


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
    if index + 1 >= len(rows):
        return False
    cells = [cell for cell in rows[index][1] if cell.lower() not in numbers.MISSING]
    words = _words_over_numbers(rows, index)
    ones = cells.count("1")  # the unit of a pure number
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

    head = [cells for _, cells in rows[:_PREAMBLE]]
    for index, cells in enumerate(head if form.header is not False else []):
        if (
            _count_filled(cells) >= enough
            and form.names_expected_column(cells)
            and not (index and _recurs(rows, index))
        ):
            return index
        if _count_numbers(cells) >= width:
            break
    texts: list[int] = []  # the full rows of text above the data
    for index, cells in enumerate(head):
        if is_title(cells):
            continue
        if _count_numbers(cells) or not any(map(_is_word, cells)) or _recurs(rows, index):
            texts = texts or [index]
            break
        texts.append(index)
    if not texts or len(texts) == len(head):
        return texts[0] if texts else len(head)
    # Of two such rows, the upper holds the names and the lower their units, unless the upper is a title or groups.
    top = texts.pop()
    while texts and rows[texts[-1]][0] == rows[top][0] - 1:
        upper = list(filter(None, head[texts[-1]]))
        if len(set(upper)) < max(len(upper), _count_filled(head[top])):
            break
        top = texts.pop()
    return top


def _is_header(rows: list[Row], top: int, form: Format, notes: list[str]) -> bool:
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
    """The table's width, without empty columns at the right."""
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
    """The layout that a file's first rows show. None of them is blank."""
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
    while start <= top + _UNIT_ROWS and _is_units(rows, start):
        notes.append(f"line {rows[start][0]} was taken as a row of units: {', '.join(rows[start][1])[:60]!r}")
        start += 1
    if start == len(rows):
        raise InputError("has a header but no rows of data")
    return _rectangle([first[0].lstrip("# ") or first[0], *first[1:]], rows, start)
