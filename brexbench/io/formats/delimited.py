"""Read CSV and TSV files, detecting their delimiter, decimal mark and header.

The file is read in blocks of lines. NumPy's fast parser is tried on each block. A block with anything irregular in it
goes to Python's `csv` module instead, which is slower but lets an error name its line.
"""

import csv
import itertools
import re
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from brexbench.core.errors import InputError
from brexbench.io.formats.text import Text
from brexbench.io.tables import layout, numbers
from brexbench.io.tables.builder import DecimalVote, TableBuilder
from brexbench.io.tables.layout import Format, Row
from brexbench.io.tables.table import Table

_DECLARED = re.compile(r'"?sep=(.)"?\n')  # Excel's way to state the delimiter, in the first line


class _Settings(NamedTuple):
    """How the first rows are sampled and scored. Larger samples give more evidence, and take longer to read."""

    # The layout is found from this many rows.
    sample_rows: int = 200
    # In a wide table, the sample ends once it has this many cells and `min_full_rows` rows of full length.
    sample_cells: int = 20_000
    min_full_rows: int = 6
    # Each candidate delimiter is scored on this many rows, and on this many cells of each.
    delimiter_rows: int = 40
    delimiter_cells: int = 50
    # A row of the usual length scores this much plus its fraction of numbers, so that a table of words scores too.
    row_score: float = 0.01
    # A tab, semicolon or bar is chosen if it reaches this fraction of the best score. That is low because
    # splitting at decimal commas gives numbers too.
    preferred_fraction: float = 0.4
    # A comma is chosen over a space if it reaches this fraction.
    other_fraction: float = 0.8


_SETTINGS = _Settings()


class _Lines:
    """An iterator over the lines of a text, which can also give a whole block. `taken` counts the lines consumed."""

    def __init__(self, text: Text, skipped: int = 0) -> None:
        self._blocks = text.blocks()
        self._waiting = deque[str]()
        self.taken = 0
        for _ in range(skipped):
            next(self, None)

    def __iter__(self) -> "_Lines":
        return self

    def __next__(self) -> str:
        if not self.block():
            raise StopIteration
        self.taken += 1
        return self._waiting.popleft() + "\n"

    def block(self) -> deque[str]:
        """The remaining lines of the current block, without consuming them. It is empty at the end of the text."""
        block = "" if self._waiting else next(self._blocks, "")
        if block:
            self._waiting = deque(block.removesuffix("\n").split("\n"))
        return self._waiting

    def take_block(self) -> None:
        self.taken += len(self._waiting)
        self._waiting = deque()


def _rows(lines: Iterable[str], delimiter: str, lines_above: int = 0, last_line: float = np.inf) -> Iterator[Row]:
    """Parse the rows that are not blank, up to the first that ends on or after `last_line`.

    `lines_above` is the number of lines that precede `lines` in the file.
    """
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


def _sample(rows: Iterator[Row], max_rows: int = _SETTINGS.sample_rows) -> list[Row]:
    sample = []
    cells = 0
    for row in itertools.islice(rows, max_rows):
        sample.append(row)
        cells += len(row[1])
        if (
            cells > _SETTINGS.sample_cells
            and sum(len(other) >= len(row[1]) for _, other in sample) >= _SETTINGS.min_full_rows
        ):
            break
    return sample


def _detect_delimiter(text: Text, form: Format) -> str:
    """The delimiter that separates the expected names, and gives rows of equal length that are mostly numbers."""
    scores = {}
    showing_names = []  # the delimiters with which some row has an expected name as one of its cells
    is_single_column = False
    for delimiter in "\t;|, ":  # in order of preference
        try:
            sample = [cells for _, cells in _sample(_rows(_Lines(text), delimiter), _SETTINGS.delimiter_rows)]
        except InputError:
            sample = []
        width = Counter(map(len, reversed(sample))).most_common(1)[0][0] if sample else 0
        regular = [cells[: _SETTINGS.delimiter_cells] for cells in sample if len(cells) == width > 1]
        scores[delimiter] = sum(
            _SETTINGS.row_score + sum(map(numbers.is_number, cells)) / len(cells) for cells in regular
        )
        if regular and any(len(cells) >= max(width - 1, 2) and form.names_expected_column(cells) for cells in sample):
            showing_names.append(delimiter)
        if delimiter == "\t" and width == 1 and form.names_expected_column(sample[0]):
            is_single_column = True
    if is_single_column and not showing_names:
        return "\t"
    # Spaces also separate the words of a title or of a longer name, so a name that only they show is no evidence.
    if set(showing_names) - {" "}:
        scores = {delimiter: scores[delimiter] for delimiter in showing_names}
    best = max(scores.values())
    return next(
        delimiter
        for delimiter, score in scores.items()
        if score >= (_SETTINGS.preferred_fraction if delimiter in "\t;|" else _SETTINGS.other_fraction) * best
    )


def _collector(cells: list[str]) -> Callable[[str], float]:
    """A converter for `np.loadtxt` that appends each cell to a list as text, instead of parsing it."""

    def collect(cell: str) -> float:
        cells.append(cell)
        return 0.0

    return collect


def _add_block_with_numpy(
    builder: TableBuilder, lines: _Lines, delimiter: str, length: int, text_columns: list[int]
) -> bool:
    """Try to parse the next block with NumPy, and return whether that worked. If not, no line is consumed.

    It works if each line has `length` cells, with plain numbers in all but the `text_columns`.
    """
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
    """Read the table in a delimited text file. Whatever is assumed or left out is appended to `notes`."""
    declared = _DECLARED.match(text.head(1))
    delimiter, skipped = (declared[1], 1) if declared else (_detect_delimiter(text, form), 0)
    sample = _sample(_rows(_Lines(text, skipped), delimiter, skipped))
    found = layout.find(sample, form, notes)
    data = sample[found.start :]
    lines_above = sample[-1][0]

    vote = DecimalVote(found, delimiter)
    if form.decimal is None:
        vote.count(data)
        # The rest of the file matters only if a cell may hold a comma, or a point where the delimiter is a semicolon.
        relevant_marks = {";": ".,", ",": '"'}.get(delimiter, ",")
        if text.marks & set(relevant_marks):
            for row in _rows(_Lines(text, lines_above), delimiter, lines_above):
                if vote.decided:
                    break
                vote.count([row])

    builder = TableBuilder(found, text.lines, form.decimal or vote.mark, form.factors)
    text_columns = builder.add_rows(data)
    length = max(len(data[-1][1]), found.width)
    lines = _Lines(text, lines_above)
    while lines.block():
        # If every column holds text, NumPy would accept a row of empty cells as data, so it is not used.
        if len(text_columns) == found.width or not _add_block_with_numpy(
            builder, lines, delimiter, length, text_columns
        ):
            text_columns = builder.add_rows(
                list(_rows(lines, delimiter, lines.taken, lines.taken + len(lines.block())))
            )
    return builder.table(vote.ambiguous)
