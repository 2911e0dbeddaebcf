"""CSV and TSV as people save them. Python's `csv` splits the text; this finds the table in it.

No row below the header is ever skipped, and whatever is left out or assumed goes in the notes.
"""

import csv
import io
import itertools
import math
import re
from collections import Counter
from collections.abc import Iterator

import numpy as np

from brexbench.data import numbers
from brexbench.data.dataset import Dataset
from brexbench.errors import InputError, suggest

Row = tuple[int, list[str]]  # the line in the file, and the cells
_ROW_NAMES = re.compile(r"(unnamed: \d+|row[._ ]?names?|\.\.\.1)?", re.IGNORECASE)


def _rows(text: str, delimiter: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=delimiter != "\t")
    try:
        for cells in reader:
            cells = [cell.strip() for cell in cells]
            if delimiter == " " and cells[-1:] == [""]:
                cells.pop()
            if delimiter == " " and cells[:1] == ["#"] and len(cells) > 1:
                cells[:2] = [f"# {cells[1]}"]  # NumPy's savetxt puts this before a header
            if any(cells):
                yield reader.line_num, cells
    except csv.Error as error:
        raise InputError(f"line {reader.line_num}: {error}; is a quotation mark left open?") from None


def _delimiter(text: str) -> str:
    """The one that gives rows of equal length that are mostly numbers."""

    def score(delimiter: str) -> float:
        try:
            sample = [cells for _, cells in itertools.islice(_rows(text[:2_000_000], delimiter), 40)]
        except InputError:
            return 0.0
        width = Counter(map(len, reversed(sample))).most_common(1)[0][0] if sample else 0
        regular = [cells[:50] for cells in sample if len(cells) == width > 1]
        return sum(0.01 + sum(map(numbers.is_number, cells)) / len(cells) for cells in regular)

    scores = {delimiter: score(delimiter) for delimiter in "\t;|, "}
    # A decimal comma splits into numbers too, so a semicolon or tab that does nearly as well is preferred.
    best = max(scores.values())
    return next(
        delimiter for delimiter, value in scores.items() if value >= (0.4 if delimiter in "\t;|" else 0.8) * best
    )


def _count_numbers(cells: list[str]) -> int:
    return sum(map(numbers.is_number, cells))


def _filled(cells: list[str]) -> int:
    return sum(map(bool, cells))


def _split_head(rows: list[Row], target: str | None, notes: list[str]) -> tuple[list[str] | None, list[Row]]:
    """The header, if there is one, and the rows of data below it."""
    width = Counter(_filled(cells) for _, cells in reversed(rows)).most_common(1)[0][0]

    def names_target(cells: list[str]) -> bool:
        wanted = (target or "").strip().lower()
        names = map(str.lower, [cells[0].lstrip("# "), *cells])
        return bool(wanted) and not numbers.is_number(wanted) and wanted in names

    def is_title(cells: list[str]) -> bool:
        if cells[0].startswith("#"):
            return not _count_numbers(cells[1:]) or _filled(cells) < width
        return _filled(cells) < max(width - 1, 2) and not _count_numbers(cells)

    def find_top() -> int:
        """The row that names the target, whose other names may be numbers; or else the last text above the data."""
        for index, (_, cells) in enumerate(rows[:50]):
            if _filled(cells) >= max(width - 1, 2) and names_target(cells):
                return index
            if _count_numbers(cells) >= width:
                break
        top = 0
        for index, (_, cells) in enumerate(rows[:50]):
            if not is_title(cells) and (_count_numbers(cells) or set(map(str.lower, cells)) <= numbers.MISSING):
                break
            if not is_title(cells) or is_title(rows[top][1]):
                top = index + is_title(cells)
        return top

    if (top := find_top()) >= len(rows):
        raise InputError("holds no table with at least two columns")
    for line, cells in rows[:top]:
        notes.append(f"line {line} was taken as a title: {' '.join(filter(None, cells))[:60]!r}")
    first, below = rows[top][1], [cells for _, cells in rows[top + 1 : top + 21]]
    counting = [str(index) for index in range(len(first))]
    if len(first) > 2 and first in (counting, ["", *counting[:-1]]):
        notes.append(f"line {rows[top][0]} counts 0, 1, 2, … and was taken as the header")
        return first, rows[top + 1 :]
    # Without a header, text in the first row belongs to columns that are text below it too.
    named = [
        cell for column, cell in enumerate(first)
        if cell.lower() not in numbers.MISSING and not numbers.is_number(cell)
        and (not below or any(numbers.is_number(cells[column]) for cells in below if column < len(cells)))
    ]  # fmt: skip
    if names_target(first) or len(named) > _count_numbers(first) or (named and not first[0]):
        return [first[0].lstrip("# ") or first[0], *first[1:]], rows[top + 1 :]
    return None, rows[top:]


def _find_target(header: list[str] | None, width: int, target: str | None) -> int:
    if target is None:
        choices = f"; {suggest('', filter(None, header))}" if header else ", from 1, since there is no header"
        raise InputError(f"give the response column with --target{choices if header else ' as a number' + choices}")
    wanted = target.strip()
    for fold in (str, str.casefold):
        matches = [column for column, name in enumerate(header or []) if fold(name) == fold(wanted)]
        if len(matches) > 1:
            raise InputError(f"target: {target!r} could be column {' or '.join(str(match + 1) for match in matches)}")
        if matches:
            return matches[0]
    if re.fullmatch(r"-?\d+", wanted) and 0 < abs(int(wanted)) <= width:
        return int(wanted) - 1 if int(wanted) > 0 else width + int(wanted)
    if header is None:
        raise InputError(f"target: there is no header, so give a column number from 1 to {width}, not {target!r}")
    raise InputError(f"target: there is no column {target!r}; {suggest(target, filter(None, header))}")


def _rectangle(header: list[str] | None, rows: list[Row]) -> tuple[list[str] | None, int]:
    """The header and the table's width, without empty columns at the right. Short rows are padded in place."""
    typical = Counter(len(cells) for _, cells in rows).most_common(1)[0][0]
    used = Counter(max(column + 1 for column, cell in enumerate(cells) if cell) for _, cells in rows)
    width = used.most_common(1)[0][0]
    if header is not None:
        if len(header) == typical - 1 == width - 1:
            header = ["", *header]  # R's write.table gives the row names no heading
        width = max(column + 1 for column, name in enumerate(header) if name)
        if all(len(cells) == len(header) and cells[-1] for _, cells in rows):
            width = len(header)
        header = header[:width]
    for line, cells in rows:
        if any(cells[width:]):
            raise InputError(f"line {line} has {len(cells)} cells, but the table has {width} columns")
        cells += [""] * (width - len(cells))
    return header, width


def _left_out(header: list[str] | None, rows: list[Row], column: int) -> str | None:
    """Why a column is no feature, if it is none."""
    values = [cells[column] for _, cells in rows]
    if not any(values) and not (header and header[column]):
        return "is empty"
    if header is not None:
        leading = all(_ROW_NAMES.fullmatch(name) for name in header[: column + 1])
        return "holds row names" if leading else None
    # With no header to tell, only distinct texts in the first column are row names.
    texts = column == 0 and not _count_numbers(values) and len(set(values)) == len(values)
    return "holds row names" if texts else None


def read(text: str, target: str | None, labels: bool, notes: list[str]) -> Dataset:
    """`labels` allows the target to be text."""
    declared = re.match(r'"?sep=(.)"?\n', text)
    text = "\n" + text[declared.end() :] if declared else text
    delimiter = declared[1] if declared else _delimiter(text)
    rows = list(_rows(text, delimiter))
    if not rows:
        raise InputError("holds no data")
    header, rows = _split_head(rows, target, notes)
    if not rows:
        raise InputError("has a header but no rows of data")
    header, width = _rectangle(header, rows)
    response = _find_target(header, width, target)
    names = [header[column] if header and header[column] else f"column {column + 1}" for column in range(width)]
    features = []
    for column in range(width):
        if column != response and (reason := _left_out(header, rows, column)):
            notes.append(f"column {column + 1} {reason}, and is not a feature")
        elif column != response:
            features.append(column)
    if not features:
        raise InputError("has no feature columns beside the target")
    repeated = Counter(names)
    names = [f"{name} (column {column + 1})" if repeated[name] > 1 else name for column, name in enumerate(names)]

    used = sorted([*features, response])
    decimal, doubtful = numbers.decimal_mark((cells[column] for _, cells in rows for column in used), delimiter)
    if doubtful is not None:
        line = next(line for line, cells in rows if doubtful in cells)
        raise InputError(
            f"line {line}: {doubtful!r} is ambiguous, as its mark could be decimal or group thousands; save the file "
            "with commas between cells and decimal points"
        )

    def refuse(line: int, column: int, cell: str) -> InputError:
        fault = "is missing" if not cell else f"is {cell[:40]!r}, not a finite number"
        if cell and numbers.is_number(cell) and numbers.parse(cell, decimal) is None:
            fault += f" with this file's decimal mark {decimal!r}"
        elif column == response and not labels and cell.lower() not in numbers.MISSING:
            fault += "; for two text labels, use the logistic loss"
        return InputError(f"row {line}, column {column + 1} ({names[column]!r}) {fault}")

    def number(line: int, cells: list[str], column: int) -> float:
        value = numbers.parse(cells[column], decimal)
        if value is None or not math.isfinite(value):
            raise refuse(line, column, cells[column])
        return value

    A = np.empty((len(rows), len(features)), order="F")
    for index, (line, cells) in enumerate(rows):
        A[index] = [number(line, cells, column) for column in features]
    A.flags.writeable = False
    responses = [cells[response] for _, cells in rows]
    if labels and not _count_numbers(responses):
        two_words = len(set(responses)) == 2
        for (line, _), cell in zip(rows, responses, strict=True):
            if cell.lower() in numbers.MISSING and not (two_words and cell.lower() in ("none", "-")):
                raise refuse(line, response, cell)
        y = np.array(responses)
    else:
        y = np.array([number(line, cells, response) for line, cells in rows])
    return Dataset(A, y, [names[column] for column in features], notes=tuple(notes))
