"""CSV and TSV as people save them.

NumPy's parser takes each block of lines that is regular. Python's `csv` takes the others, and so names any fault.
"""

import csv
import itertools
import re
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from brexbench.core.errors import InputError
from brexbench.io.formats.text import Text
from brexbench.io.tables import layout, numbers
from brexbench.io.tables.builder import DecimalVote, TableBuilder
from brexbench.io.tables.layout import Format, Row
from brexbench.io.tables.table import Table

_DECLARED = re.compile(r'"?sep=(.)"?\n')
# The rows that show a file's layout: this many, or in a wide table the least number that holds this many cells.
_SAMPLE_ROWS = 200
_SAMPLE_CELLS = 20_000
_LEAST_ROWS = 6


class _Lines:
    """A text's lines, one at a time or a block at a time, and how many have been taken."""

    def __init__(self, text: Text, skipped: int = 0) -> None:
        self._blocks = text.blocks()
        self._waiting = deque[str]()
        self.taken = 0
        deque(itertools.islice(self, skipped), maxlen=0)

    def __iter__(self) -> "_Lines":
        return self

    def __next__(self) -> str:
        if not self.block():
            raise StopIteration
        self.taken += 1
        return self._waiting.popleft() + "\n"

    def block(self) -> deque[str]:
        """The next lines, without taking them. It is empty at the end."""
        block = "" if self._waiting else next(self._blocks, "")
        if block:
            self._waiting = deque(block.removesuffix("\n").split("\n"))
        return self._waiting

    def take_block(self) -> None:
        self.taken += len(self._waiting)
        self._waiting = deque()


def _rows(lines: Iterable[str], delimiter: str, lines_above: int = 0, last_line: float = np.inf) -> Iterator[Row]:
    """The rows that are not blank, up to the first that ends on or past line `last_line`."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != "\t")
    try:
        for cells in reader:
            cells = [cell.strip() for cell in cells]
            if delimiter == " " and cells[-1:] == [""]:
                cells.pop()
            if delimiter == " " and cells[:1] == ["#"] and len(cells) > 1:
                cells[:2] = [f"# {cells[1]}"]  # NumPy's savetxt puts this before a header
            if any(cells):
                yield lines_above + reader.line_num, cells
            if lines_above + reader.line_num >= last_line:
                return
    except csv.Error as error:
        raise InputError(f"line {lines_above + reader.line_num}: {error}; is a quotation mark left open?") from None


def _sample(rows: Iterator[Row], max_rows: int = _SAMPLE_ROWS) -> list[Row]:
    sample = []
    cells = 0
    for row in itertools.islice(rows, max_rows):
        sample.append(row)
        cells += len(row[1])
        if cells > _SAMPLE_CELLS and sum(len(other) >= len(row[1]) for _, other in sample) >= _LEAST_ROWS:
            break
    return sample


def _detect_delimiter(text: Text, form: Format) -> str:
    """The one that sets the expected names apart, and gives rows of equal length that are mostly numbers."""
    scores = {}
    naming = []
    alone = False
    for delimiter in "\t;|, ":
        try:
            sample = [cells for _, cells in _sample(_rows(_Lines(text), delimiter), 40)]
        except InputError:
            sample = []
        width = Counter(map(len, reversed(sample))).most_common(1)[0][0] if sample else 0
        regular = [cells[:50] for cells in sample if len(cells) == width > 1]
        scores[delimiter] = sum(0.01 + sum(map(numbers.is_number, cells)) / len(cells) for cells in regular)
        if any(len(cells) >= max(width - 1, 2) and form.names_expected_column(cells) for cells in sample) and regular:
            naming.append(delimiter)
        alone |= delimiter == "\t" and width == 1 and form.names_expected_column(sample[0])
    if alone and not naming:
        return "\t"
    # Spaces also set apart the words of a title or of a longer name, so they gain nothing by showing a name.
    if set(naming) - {" "}:
        scores = {delimiter: scores[delimiter] for delimiter in naming}
    # A decimal comma splits into numbers too, so a semicolon or tab that does nearly as well is preferred.
    best = max(scores.values())
    return next(
        delimiter for delimiter, value in scores.items() if value >= (0.4 if delimiter in "\t;|" else 0.8) * best
    )


def _collector(cells: list[str]) -> Callable[[str], float]:
    def collect(cell: str) -> float:
        cells.append(cell)
        return 0.0

    return collect


def _add_block_with_numpy(
    builder: TableBuilder, lines: _Lines, delimiter: str, length: int, text_columns: list[int]
) -> bool:
    """Add the next block if each line has `length` cells, with plain numbers outside the columns `text_columns`."""
    block = lines.block()
    width = builder.layout.width
    kept = [line for line in block if line]
    joined = "\n".join(kept)
    commas = builder.decimal == ","
    # NumPy takes a quotation mark after a space for text, and cannot know of one that the next block closes.
    if not kept or kept[-1].count('"') % 2 or ('"' in joined and delimiter != " " and ' "' in joined):
        return False
    if commas and (delimiter == "," or "." in joined):
        return False
    words: dict[int, list[str]] = {column: [] for column in (*text_columns, *range(width, length))}
    try:
        values = np.loadtxt(
            joined.replace(",", ".").split("\n") if commas else kept,
            ndmin=2,
            comments=None,
            quotechar='"',
            delimiter=None if delimiter == " " else delimiter,
            encoding=None,
            converters={column: _collector(cells) for column, cells in words.items()} or None,
        )
    except (ValueError, TypeError):
        return False
    words = {j: [(cell.replace(".", ",") if commas else cell).strip() for cell in cells] for j, cells in words.items()}
    beyond = [words.pop(column) for column in range(width, length)]
    if values.shape != (len(kept), length) or not np.isfinite(values).all() or any(map(any, beyond)):
        return False
    builder.add([number for number, line in enumerate(block, lines.taken + 1) if line], values[:, :width], words)
    lines.take_block()
    return True


def read(text: Text, form: Format, notes: list[str]) -> Table:
    declared = _DECLARED.match(text.head(1))
    delimiter, skipped = (declared[1], 1) if declared else (_detect_delimiter(text, form), 0)
    sample = _sample(_rows(_Lines(text, skipped), delimiter, skipped))
    found = layout.find(sample, form, notes)
    data = sample[found.start :]
    lines_above = sample[-1][0]

    vote = DecimalVote(found, delimiter)
    if form.decimal is None:
        vote.count(data)
        # Only a comma within a cell, or a point beside semicolons, can make the mark anything but a point.
        telling = {";": ".,", ",": '"'}.get(delimiter, ",")
        for row in _rows(_Lines(text, lines_above), delimiter, lines_above) if text.marks & set(telling) else ():
            if vote.decided:
                break
            vote.count([row])

    builder = TableBuilder(found, text.lines, form.decimal or vote.mark, form.factors)
    text_columns = builder.add_rows(data)
    length = max(len(data[-1][1]), found.width)
    lines = _Lines(text, lines_above)
    while lines.block():
        # Where any cell may be text, a row of empty cells would pass for data.
        if len(text_columns) == found.width or not _add_block_with_numpy(
            builder, lines, delimiter, length, text_columns
        ):
            text_columns = builder.add_rows(
                list(_rows(lines, delimiter, lines.taken, lines.taken + len(lines.block())))
            )
    return builder.table(vote.ambiguous)
