"""Excel workbooks, through openpyxl."""

import warnings
import zipfile
from collections.abc import Iterator
from typing import Any, BinaryIO

from brexbench.data.formats import sources
from brexbench.data.tables import layout
from brexbench.data.tables.grid import DecimalVote, Grid
from brexbench.data.tables.layout import Format, Row
from brexbench.data.tables.table import Table, spell
from brexbench.errors import InputError, suggest

_SAMPLE_ROWS = 200  # enough to show the layout


def _text(cell: Any) -> str:
    if isinstance(cell, float):
        return spell(cell)
    return "" if cell is None else str(cell).strip()


def _rows(sheet: Any) -> Iterator[tuple[int, tuple[Any, ...]]]:
    sheet.reset_dimensions()  # the declared ones are often wrong, and may be the whole grid
    cells = 0
    for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
        cells += len(values)
        sources.require_size(8 * cells, sources.TEXT_LIMIT)  # empty cells take no room in the file
        if any(map(_text, values)):
            yield line, values


def _choose(book: Any, wanted: str | None, notes: list[str]) -> Any:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if wanted is None:
        filled = [name for name, sheet in sheets.items() if sheet.sheet_state == "visible" and any(_rows(sheet))]
        if len(filled) > 1:
            others = ", ".join(map(repr, filled[1:10]))
            notes.append(f"the sheet {filled[0]!r} was read; choose another with --sheet: {others}")
        return sheets[filled[0]] if filled else book.worksheets[0]
    by_number = {str(number): sheet for number, sheet in enumerate(sheets.values(), 1)}
    known = by_number | {name.casefold(): sheet for name, sheet in sheets.items()}
    if wanted.casefold() not in known:
        raise InputError(f"sheet: there is no sheet {wanted!r}; {suggest(wanted, sheets)}")
    return known[wanted.casefold()]


def read(stream: BinaryIO, form: Format, notes: list[str]) -> Table:
    openpyxl = sources.require_module("openpyxl", "Excel files", "excel")
    with sources.reading("Excel"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of styles and extensions, which no number depends on
        sources.require_size(sum(part.file_size for part in zipfile.ZipFile(stream).infolist()), sources.TEXT_LIMIT)
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True, keep_links=False)
        stored = list(_rows(_choose(book, form.sheet, notes)))
    # A table need not start in column A, and a sheet does not store the empty cells that end a row.
    left = min((next(j for j, value in enumerate(values) if _text(value)) for _, values in stored), default=0)
    right = max((len(values) for _, values in stored[:_SAMPLE_ROWS]), default=0)
    stored = [(line, (*values, *[None] * (right - len(values)))[left:]) for line, values in stored]
    rows: list[Row] = [(line, list(map(_text, values))) for line, values in stored]
    shape = layout.find(rows[:_SAMPLE_ROWS], form, notes)
    del stored[: shape.start], rows[: shape.start]

    # Only numbers that were typed as text have a decimal mark.
    vote = DecimalVote(shape, "\t")
    if form.decimal is None:
        vote.count((line, [value.strip() if isinstance(value, str) else "" for value in row]) for line, row in stored)
    grid = Grid(shape, len(rows), form.decimal or vote.mark)
    if grid.decimal == ",":
        rows = [
            (line, [_text(v).replace(".", ",") if isinstance(v, float) else _text(v) for v in row])
            for line, row in stored
        ]
    grid.add_rows(rows)
    return grid.table(vote.ambiguous)
