"""Read a table from an Excel workbook, with openpyxl."""

import re
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from datetime import date, time, timedelta
from itertools import islice
from typing import TYPE_CHECKING, BinaryIO

import numpy as np

from brexbench.core.errors import InputError, suggest
from brexbench.io.formats import sheet_metadata, sources
from brexbench.io.formats.sheet_metadata import SheetMetadata
from brexbench.io.tables import layout, numbers
from brexbench.io.tables.builder import DecimalVote, TableBuilder
from brexbench.io.tables.layout import Format, Row
from brexbench.io.tables.table import Table, format_number

if TYPE_CHECKING:
    from openpyxl import Workbook
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

_SAMPLE_ROWS = 200  # the layout is found from this many rows, as in a text file
# The parts of a number format in which a percent sign does not scale the value: quoted or escaped text, the character
# after _ (a space of its width) or * (padding), and a currency or colour in brackets.
_LITERAL = re.compile(r'"[^"]*"|[\\_*].|\[[^]]*]')
_UNCOMPUTED = "is a formula with no stored value; open the workbook in a spreadsheet program and save it"
StoredRows = list[tuple[int, list[object]]]  # each row's number in the sheet, and its values with their own types


class SheetChoiceNote(str):
    """A note that says which of several sheets was read. Errors repeat it, as it may be why a column is not found."""


def _text(cell: object) -> str:
    if isinstance(cell, float):
        return format_number(cell)
    return "" if cell is None else str(cell).strip()


def _rows(sheet: "ReadOnlyWorksheet") -> Iterator[tuple[int, tuple[object, ...]]]:
    """The number and the values of each row that is not blank."""
    sheet.reset_dimensions()  # the declared dimensions are often wrong, and may span the whole sheet
    cells = 0
    for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
        cells += len(values)
        sources.require_size(8 * cells, sources.TEXT_LIMIT)  # empty cells take memory but no space in the file
        if any(map(_text, values)):
            yield line, values


def _has_columns(sheet: "ReadOnlyWorksheet") -> bool:
    return any(sum(value is not None for value in values) > 1 for _, values in islice(_rows(sheet), _SAMPLE_ROWS))


def _choose_sheet(book: "Workbook", wanted: str | None, notes: list[str]) -> "ReadOnlyWorksheet":
    """The sheet with the wanted name or number, or by default the first visible one that holds a table."""
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if wanted is None:
        filled = [name for name, sheet in sheets.items() if sheet.sheet_state == "visible" and any(_rows(sheet))]
        # A cover sheet has a title or a few lines of text, and no two cells side by side.
        filled.sort(key=lambda name: not _has_columns(sheets[name]))
        if len(filled) > 1:
            others = ", ".join(map(repr, filled[1:10]))
            notes.append(SheetChoiceNote(f"the sheet {filled[0]!r} was read; choose another with --sheet: {others}"))
        return sheets[filled[0]] if filled else book.worksheets[0]
    by_number = {str(number): sheet for number, sheet in enumerate(sheets.values(), 1)}
    known = by_number | {name.casefold(): sheet for name, sheet in sheets.items()}
    if wanted.casefold() not in known:
        raise InputError(f"sheet: there is no sheet {wanted!r}; {suggest(wanted, sheets)}")
    return known[wanted.casefold()]


def _unmerge(stored: StoredRows, metadata: SheetMetadata, notes: list[str]) -> None:
    """Copy the value of each vertically merged cell to all of its rows. In a header, move it to the lowest row."""
    rows = dict(stored)
    first = next((line for line, row in stored if any(numbers.is_number(_text(value)) for value in row)), 0)
    filled = 0
    for column, top, _, bottom in metadata.merged:
        value = rows[top][column - 1] if len(rows.get(top, ())) >= column else None
        below = [line for line in range(top + 1, min(bottom, stored[-1][0]) + 1) if line in rows]
        if value is None or not below:
            continue
        if bottom < first:
            rows[top][column - 1] = None
            below = below[-1:]
        else:
            filled += 1
        for line in below:
            rows[line] += [None] * (column - len(rows[line]))
            rows[line][column - 1] = value
    stored[:] = [(line, row) for line, row in stored if any(map(_text, row))]
    if filled:
        notes.append(f"merged cells ({filled}) were read as if each of their rows had the value")


def _build_table(stored: StoredRows, form: Format, notes: list[str]) -> Table:
    """Find and parse the table in these rows. The title, header and units are removed from `stored`."""
    rows: list[Row] = [(line, list(map(_text, values))) for line, values in stored]
    found = layout.find(rows[:_SAMPLE_ROWS], form, notes)
    del stored[: found.start], rows[: found.start]

    # Only numbers that were typed as text have a decimal mark.
    vote = DecimalVote(found, "\t")
    if form.decimal is None:
        vote.count((line, [value.strip() if isinstance(value, str) else "" for value in row]) for line, row in stored)
    builder = TableBuilder(found, len(rows), form.decimal or vote.mark, form.factors)
    if builder.decimal == ",":
        rows = [
            (line, [_text(v).replace(".", ",") if isinstance(v, float) else _text(v) for v in row])
            for line, row in stored
        ]
    builder.add_rows(rows)
    return builder.table(vote.ambiguous)


def _with_types(table: Table, stored: StoredRows) -> Table:
    """Use the types of the cells: a column with date cells holds dates, and one of text such as 01 is a factor."""
    dates = set()
    orders = {}
    for column in table.texts:
        values = {row[column] for _, row in stored if column < len(row)}
        words = {_text(value) for value in values} - numbers.MISSING_WORDS
        if any(isinstance(value, date | time | timedelta) for value in values):
            dates.add(column)
        elif all(map(str.isdecimal, words)) and any(map(numbers.has_leading_zero, words)):
            cells = [_text(row[column]) if column < len(row) else "" for _, row in stored]
            table.texts[column] = np.array([cell if cell in words else "" for cell in cells], dtype=object)
            orders[column] = numbers.sorted_by_value(words)
    return replace(table, date_columns=frozenset(dates), declared_levels=orders, string_columns=frozenset(orders))


def _shown_as_percent(sheet: "ReadOnlyWorksheet", table: Table, left: int) -> frozenset[int]:
    """The columns whose numbers are formatted as percentages. The table starts `left` columns into the sheet."""
    columns = set()
    for row in sheet.iter_rows(min_row=int(table.rows[0]), max_row=int(table.rows[:_SAMPLE_ROWS][-1])):
        for column, cell in enumerate(row[left:]):
            if isinstance(cell.value, int | float) and "%" in _LITERAL.sub("", cell.number_format or ""):
                columns.add(column)
    return frozenset(columns)


def _with_metadata(table: Table, metadata: SheetMetadata, left: int, notes: list[str]) -> Table:
    """Add notes on hidden rows and columns, and mark each column with an uncomputed formula as unreadable."""
    hidden = sorted(metadata.hidden_rows.intersection(table.rows.tolist()))
    if hidden:
        notes.append(
            f"hidden or filtered rows are read like the others ({len(hidden)}, from row {hidden[0]}); to leave them "
            "out, copy the visible rows to a new sheet"
        )
    names = [
        repr(name)
        for column, name in enumerate(table.names, left + 1)
        if any(first <= column <= last for first, last in metadata.hidden_columns)
    ]
    if names:
        notes.append(f"hidden columns are read like the others: {', '.join(names[:10])}")
    unreadable: dict[int, str] = {}
    lines = set(table.rows.tolist())
    for line, column in metadata.uncomputed:
        position = column - 1 - left
        if line in lines and 0 <= position < len(table.names) and position not in unreadable:
            unreadable[position] = f"row {line}, {table.title(position)} {_UNCOMPUTED}"
    return replace(table, unreadable=unreadable)


def read(stream: BinaryIO, form: Format, notes: list[str]) -> Table:
    """Read the table on one sheet of a workbook. Whatever is assumed or left out is appended to `notes`."""
    openpyxl = sources.require_module("openpyxl", "Excel files", "excel")
    with sources.reading("Excel"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # openpyxl warns of styles and extensions, which affect no value
        archive = zipfile.ZipFile(stream)
        sources.require_size(sum(part.file_size for part in archive.infolist()), sources.TEXT_LIMIT)
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True, keep_links=False)
        sheet = _choose_sheet(book, form.sheet, notes)
        metadata = sheet_metadata.read(archive, sheet.title)
        stored = [(line, list(values)) for line, values in _rows(sheet)]
        if metadata.uncomputed and len(stored) < 2:
            raise InputError(f"row {metadata.uncomputed[0][0]} {_UNCOMPUTED}")
        if metadata.merged and stored:
            _unmerge(stored, metadata, notes)
        # A table need not start in column A, and a sheet does not store the empty cells that end a row.
        left = min((next(j for j, value in enumerate(values) if _text(value)) for _, values in stored), default=0)
        right = max((len(values) for _, values in stored[:_SAMPLE_ROWS]), default=0)
        stored = [(line, (values + [None] * (right - len(values)))[left:]) for line, values in stored]
        table = _with_types(_build_table(stored, form, notes), stored)
        table = replace(table, percent_formatted=_shown_as_percent(sheet, table, left))
    return _with_metadata(table, metadata, left, notes)
