"""Read a user's data file, whatever its kind. docs/data.md states the formats and their limits."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

from brexbench.data.dataset import Dataset
from brexbench.data.formats import delimited, libsvm, npy, parquet, sheets, sources
from brexbench.data.formats.text import Text
from brexbench.data.tables import roles
from brexbench.data.tables.layout import Format
from brexbench.data.tables.table import Table
from brexbench.errors import InputError, choice

_TABLES = (".csv", ".tsv", ".tab")
_LIBSVM = (".libsvm", ".svm", ".svmlight")
_WORKSPACES = (".npz", ".mat")


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put the file's name before any fault."""
    try:
        yield
    except InputError as error:
        name = "standard input" if path == sources.STANDARD_INPUT else path
        raise InputError(f"{name}: {str(error).removeprefix(f'{path}: ')}") from None


def _read_workspace(stream: BinaryIO, kind: str, target: str | None, weights: str | None, notes: list[str]) -> Dataset:
    from brexbench.data.formats import arrays  # with SciPy, which a table does not need

    with sources.reading("NPZ" if kind == ".npz" else "MATLAB"):
        if kind == ".npz":
            return arrays.read(npy.workspace(stream), target, weights, notes)
        from brexbench.data.formats import matlab

        return arrays.read(matlab.workspace(stream), target, weights, notes)


def _read_rows(stream: BinaryIO, kind: str, form: Format, notes: list[str]) -> Table | str:
    """A table, or the text of a LIBSVM file."""
    if kind == ".xlsx":
        return sheets.read(stream, form, notes)
    if kind in (".npy", ".parquet"):
        return npy.read_table(stream, form.header) if kind == ".npy" else parquet.read(stream, notes)
    text = Text(stream, form.encoding)
    if kind in _LIBSVM or (kind not in _TABLES and libsvm.recognises(text.head(1))):
        return "".join(text.blocks())
    if text.assumed:
        notes.append("the file is not UTF-8, and was read as Windows-1252; give the encoding if names look wrong")
    return delimited.read(text, form, notes)


def _check(form: Format, kind: str) -> None:
    if form.decimal is not None:
        choice("decimal", form.decimal, (".", ","))
    if form.sheet is not None and kind != ".xlsx":
        raise InputError("sheet: only an Excel workbook has sheets")


def _assign(table: Table, wishes: roles.Roles, form: Format, notes: list[str]) -> Dataset:
    try:
        return roles.of_table(table, wishes, notes)
    except InputError as error:
        unseen = table.headings is None and form.header is None and table.texts and "--header" not in str(error)
        hint = f". No header was seen; if line {table.rows[0]} holds the names, add --header" if unseen else ""
        raise InputError(f"{error}{hint}") from None


def read(
    path: Path, target: str | None = None, loss: str | None = None, encoding: str | None = None, *,
    drop: Sequence[str] = (), keep: Sequence[str] = (), weights: str | None = None, missing: str = "error",
    totals: str = "error", sheet: str | None = None, header: bool | None = None, decimal: str | None = None,
) -> Dataset:  # fmt: skip
    """Data to fit. `Roles` and `Format` describe the arguments; only the loss "logistic" allows text labels."""
    missing, totals = choice("missing", missing, ("error", "drop")), choice("totals", totals, ("error", "drop", "keep"))
    wishes = roles.Roles(target, loss == "logistic", drop, keep, weights, missing, totals)
    form, notes = Format(encoding, sheet, header, decimal, (target or "",)), list[str]()
    with naming(path), sources.opened(path) as (stream, kind):
        _check(form, kind)
        if kind in _WORKSPACES:
            data = roles.of_arrays(_read_workspace(stream, kind, target or "y", weights, notes), wishes, notes)
        elif isinstance(rows := _read_rows(stream, kind, form, notes), Table):
            data = _assign(rows, wishes, form, notes)
        elif target is not None or weights is not None:
            raise InputError("a LIBSVM file has its response first on each line, so it takes no target and no weights")
        else:
            data = libsvm.read(rows)
            data = roles.of_arrays(data, wishes, notes, data.first_index)
    return replace(data, notes=tuple(notes))


def read_new_rows(path: Path, form: Format, libsvm_base: int | None, notes: list[str]) -> tuple[Table | Dataset, bool]:
    """Rows to predict for, and whether absent columns are zeros, as in LIBSVM."""
    with sources.opened(path) as (stream, kind):
        _check(form, kind)
        if kind in _WORKSPACES:
            return _read_workspace(stream, kind, None, None, notes), False
        rows = _read_rows(stream, kind, form, notes)
        return (rows, False) if isinstance(rows, Table) else (libsvm.read(rows, libsvm_base), True)
