"""Read a user's data file, whatever its kind. docs/formats/data-files.md states the formats and their limits.

A column's role is what the user says it is for: the response, weights, an offset, a feature, or nothing.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

from brexbench.core import messages
from brexbench.core.errors import InputError, choice
from brexbench.io import matrices
from brexbench.io.dataset import Dataset
from brexbench.io.formats import delimited, libsvm, npy, parquet, sheets, sources
from brexbench.io.formats.text import Text
from brexbench.io.tables import roles
from brexbench.io.tables.header import NoHeaderError, visual_form
from brexbench.io.tables.layout import Format
from brexbench.io.tables.roles import Roles
from brexbench.io.tables.table import Table

_TABLES = (".csv", ".tsv", ".tab")
_LIBSVM = (".libsvm", ".svm", ".svmlight")
_WORKSPACES = (".npz", ".mat")
_ENCODING_OPTION = messages.either("the encoding", "--encoding")
_ASSUMED_ENCODING = messages.Message(
    "the file is not UTF-8, and was read as Windows-1252; if names look wrong, give ", _ENCODING_OPTION
)


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put the file's name at the start of any InputError that is raised in this block."""
    try:
        yield
    except InputError as error:
        name = "standard input" if path == sources.STANDARD_INPUT else path
        fault = error.fault if error.field == str(path) else messages.of(error)
        raise InputError.about(str(name), fault) from None


def _read_workspace(stream: BinaryIO, kind: str, requested: Roles, notes: list[str]) -> Dataset:
    """Read an NPZ or MATLAB file."""
    from brexbench.io.formats import arrays  # imported here because it loads SciPy, which a table does not need

    with sources.reading("NPZ" if kind == ".npz" else "MATLAB"):
        if kind == ".npz":
            return arrays.read(npy.workspace(stream), requested, notes)
        from brexbench.io.formats import matlab

        return arrays.read(matlab.workspace(stream), requested, notes)


def _require_distinct_levels(table: Table) -> None:
    """Refuse a table whose encoding was assumed, if a wrong assumption could be what makes two cells look the same.

    Levels that look the same are merged. Read as Windows-1252, two Shift-JIS characters may differ only in a left and
    a right quotation mark, or in a soft hyphen. A curly mark beside a straight one is what people type, and is allowed.
    """
    for column, cells in table.texts.items():
        alike: dict[str, list[str]] = {}
        for cell in filter(None, dict.fromkeys(cells)):
            alike.setdefault(visual_form(cell), []).append(cell)
        for form, spellings in alike.items():
            unusual = [cell for cell in spellings if cell != form]
            if len(spellings) > 1 and (len(unusual) > 1 or "\xad" in unusual[0]):
                fault = (
                    f"is not UTF-8, and in Windows-1252 {table.title(column)} has the cells {spellings[0][:40]!r} and "
                    f"{spellings[1][:40]!r}, which would be taken as equal; give "
                )
                raise InputError(messages.Message(fault, _ENCODING_OPTION))


def _read_rows(stream: BinaryIO, kind: str, form: Format, notes: list[str]) -> Table | str:
    """Read a file that is stored row by row. The result is a table, or the unparsed text of a LIBSVM file."""
    if kind == ".xlsx":
        return sheets.read(stream, form, notes)
    if kind == ".npy":
        return npy.read_table(stream, form.header)
    if kind == ".parquet":
        return parquet.read(stream, notes)
    text = Text(stream, form.encoding)
    if kind in _LIBSVM or (kind not in _TABLES and libsvm.recognises(text.head(1))):
        return "".join(text.blocks())
    if not text.assumed:
        return delimited.read(text, form, notes)
    notes.append(_ASSUMED_ENCODING)
    table = delimited.read(text, form, notes)
    _require_distinct_levels(table)
    return table


def _check_format(form: Format, kind: str) -> None:
    if form.decimal is not None:
        choice("decimal", form.decimal, (".", ","))
    if form.sheet is not None and kind != ".xlsx":
        raise InputError("sheet: only an Excel workbook has sheets")


def _table_to_dataset(table: Table, requested: Roles, form: Format, notes: list[str]) -> Dataset:
    """Give the columns their roles. An error gains a hint if the wrong sheet or a missed header may have caused it."""
    try:
        return roles.to_dataset(table, requested, notes)
    except InputError as error:
        hints = [f"Note that {note}" for note in notes if isinstance(note, sheets.SheetChoiceNote)]
        if table.headings is None and form.header is None and table.texts and not isinstance(error, NoHeaderError):
            hints.insert(0, f"No header was seen; if line {table.rows[0]} holds the names, add --header")
        if not hints:
            raise
        stop = "" if str(error).endswith("?") else "."
        raise InputError(f"{error}{stop} {'. '.join(hints)}") from None


def _read_content(path: Path, form: Format, requested: Roles, notes: list[str]) -> Table | Dataset | str:
    """Read any supported file, as a table, as the arrays of an NPZ or MATLAB file, or as the text of a LIBSVM file."""
    if path.is_dir():
        _check_format(form, ".parquet")
        return parquet.read_folder(path, notes)
    with sources.opened(path) as (stream, kind):
        _check_format(form, kind)
        if kind in _WORKSPACES:
            return _read_workspace(stream, kind, requested, notes)
        return _read_rows(stream, kind, form, notes)


def _for_loss(requested: Roles, loss: str) -> Roles:
    """The roles, with what the loss allows in the response."""
    from brexbench.core import losses  # imported here because it loads numba, which reading does not need

    family = losses.named(loss)
    return replace(requested, labels=family.takes_labels, counts=family.takes_counts)


def read(
    path: Path,
    target: str | None = None,
    loss: str | None = None,
    encoding: str | None = None,
    *,
    drop: Sequence[str] = (),
    keep: Sequence[str] = (),
    factors: Sequence[str] = (),
    weights: str | None = None,
    offset: str | None = None,
    exposure: str | None = None,
    missing: str = "error",
    totals: str = "error",
    sheet: str | None = None,
    header: bool | None = None,
    decimal: str | None = None,
) -> Dataset:
    """Read the data of a regression problem from a file. A column is given by its name, or by its number from 1.

    Args:
        path: the file, a folder of Parquet files, or "-" for standard input.
        target: the column or array that holds the response.
        loss: the name of the loss, which decides whether the response may be text or negative.
        encoding: the character encoding of a text file. By default it is detected.
        drop: the columns to leave out.
        keep: the columns to include in every model.
        factors: the columns to treat as categorical, although they hold numbers or dates.
        weights: the column that holds the rows' weights.
        offset: the column that is added to the linear predictor.
        exposure: the column whose logarithm is added to the linear predictor.
        missing: "error" refuses a missing value, "drop" leaves its row out, and "level" makes it a level of its factor.
        totals: "error", "drop" or "keep", for a row that sums or averages the others.
        sheet: the name or number of a workbook's sheet.
        header: whether the first row holds the columns' names. By default this is detected.
        decimal: the decimal mark, "." or ",". By default it is detected.

    Returns:
        The features, the response, and notes on whatever was assumed or left out.

    Example:
        >>> from pathlib import Path
        >>> from brexbench.io.readers import read
        >>> _ = Path("trial.csv").write_text("dose;site;y\\n1,5;north;3\\n2,5;south;4\\n")
        >>> data = read(Path("trial.csv"), target="y")
        >>> data.names, data.A.tolist()
        (['dose', 'site=south'], [[1.5, 0.0], [2.5, 1.0]])
    """
    if offset is not None and exposure is not None:
        raise InputError("give --offset or --exposure, not both: an exposure's logarithm is the offset")
    requested = Roles(
        target=target,
        drop=drop,
        keep=keep,
        factors=factors,
        weights=weights,
        offset=offset,
        exposure=exposure,
        missing=choice("missing", missing, ("error", "drop", "level")),
        totals=choice("totals", totals, ("error", "drop", "keep")),
    )
    if loss is not None:
        requested = _for_loss(requested, loss)
    form = Format(encoding, sheet, header, decimal, (target or "",), tuple(factors))
    notes: list[str] = []
    with naming(path):
        content = _read_content(path, form, replace(requested, target=target or "y"), notes)
        if isinstance(content, Table):
            data = _table_to_dataset(content, requested, form, notes)
        elif isinstance(content, Dataset):
            data = matrices.apply_roles(content, requested, notes)
        elif any(name is not None for name in (target, weights, offset, exposure)):
            raise InputError(
                "a LIBSVM file has its response first on each line, so it takes no target and no weights or offset"
            )
        else:
            data = libsvm.read(content)
            data = matrices.apply_roles(data, requested, notes, data.first_index)
    return replace(data, notes=tuple(notes))


def read_table(path: Path, form: Format) -> Table | None:
    """Read a file as a table whose columns have no roles. The result is None if the file holds arrays instead."""
    with naming(path):
        content = _read_content(path, form, Roles(target="y"), [])
    return content if isinstance(content, Table) else None


def read_new_rows(
    path: Path, form: Format, requested: Roles, libsvm_base: int | None, notes: list[str]
) -> tuple[Table | Dataset, bool]:
    """Read the rows for which a saved model is to predict.

    Args:
        requested: only its offset is used, to find that array in an NPZ or MATLAB file.
        libsvm_base: the index of the first column, if the model was fitted to a LIBSVM file.

    Returns:
        The rows, and whether they came from a LIBSVM file, in which a column that is absent holds zeros.
    """
    content = _read_content(path, form, requested, notes)
    return (libsvm.read(content, libsvm_base), True) if isinstance(content, str) else (content, False)
