"""Apply a saved model to the rows of a file."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from brexbench.core.errors import InputError
from brexbench.io import matrices, readers
from brexbench.io.dataset import Dataset, Positions
from brexbench.io.tables import conversion, totals
from brexbench.io.tables.encoding import Column, Encoding
from brexbench.io.tables.header import Header
from brexbench.io.tables.layout import Format
from brexbench.io.tables.roles import Roles
from brexbench.io.tables.table import Table
from brexbench.selection.models.saved import SavedModel

_SKIP_ADVICE = "to give such rows an empty prediction, add --missing skip"


def _by_position(stored: Positions, positions: list[int], width: int, is_libsvm: bool) -> list[int]:
    """Where a file of this width has the columns that were at these positions. It may lack the response's column."""
    if width == stored.width or (is_libsvm and stored.target is None):
        return positions
    if stored.target is not None and (width == stored.width - 1 or is_libsvm):
        return [position - 1 if position > stored.target else position for position in positions]
    without = "" if stored.target is None else f", or {stored.width - 1} without the target"
    raise InputError(
        f"has {width} columns; the model was fitted to columns without names, so it needs the same "
        f"{stored.width}{without}"
    )


def _columns_of(data: Dataset, positions: list[int], names: list[str]) -> Table:
    """A table of these columns of a matrix, then its offset. Columns beyond its width are zeros, as in LIBSVM."""
    present = [index for index, position in enumerate(positions) if position < data.A.shape[1]]
    values = np.zeros((data.A.shape[0], len(names)))
    values[:, present] = matrices.dense(matrices.real(data.A)[:, [positions[index] for index in present]])
    if data.offset is not None:
        values[:, -1] = data.offset
    rows = np.arange(len(values)) + data.first_index
    table = Table(names, values, {}, np.char.add(rows.astype(str), f" (counting from {rows[0]})"), in_file=False)
    if np.isinf(values).any():
        raise InputError(f"{table.place(*np.argwhere(np.isinf(values))[0])} is not a finite number")
    return table


def _read_columns(
    model: SavedModel, columns: list[Column], path: Path, form: Format, notes: list[str]
) -> tuple[Table, list[int]]:
    """Read the new rows, and find the position of each of these columns. The model's offset, if any, is the last."""
    stored = model.positions
    names = [column.name for column in columns]
    expected = () if stored else tuple(names or [column.name for column in model.encoding.columns])
    requested = Roles(offset=model.offset.column.name if model.offset else None)
    base = stored.libsvm_base if stored else None
    factors = tuple(column.name for column in columns if column.levels)
    if stored:
        # Flags count columns from 1. Both numbers are given, as a column moves left if the new rows lack the response.
        coded = [stored.columns[j] for j, column in enumerate(model.encoding.columns) if column.levels]
        factors = tuple(str(position + shift) for position in coded for shift in (0, 1))
    form = replace(form, expected=expected, factors=factors)
    rows, is_libsvm = readers.read_new_rows(path, form, requested, base, notes)
    separate_offset = isinstance(rows, Dataset) and rows.offset is not None  # the offset is an array beside the matrix
    wanted = columns[:-1] if separate_offset else columns
    header = rows.header if isinstance(rows, Table) else Header(rows.names, rows.A.shape[1] if rows.names else 0)
    if stored:
        original_position = dict(zip(model.encoding.columns, stored.columns, strict=True))
        if model.offset and not separate_offset:
            if stored.offset is None:
                raise InputError(f"the model needs the array {model.offset.column.name!r}; give an NPZ or .mat file")
            original_position[model.offset.column] = stored.offset
        width = len(rows.names) if isinstance(rows, Table) else rows.A.shape[1]
        positions = _by_position(stored, [original_position[column] for column in wanted], width, is_libsvm)
        if header.headings and positions:
            notes.append("the model was fitted to columns without names, so these are taken by their position")
    else:
        positions = header.locate([column.name for column in wanted])
    if isinstance(rows, Table):
        return rows, positions
    return _columns_of(rows, positions, names), list(range(len(names)))


def _with_blank_lines(table: Table) -> Table:
    """Restore the blank lines of a file with one column, since each is a row with a missing value."""
    lines = np.arange(table.rows[0], table.rows[-1] + 1)
    values = np.full((lines.size, 1), np.nan)
    values[table.rows - lines[0]] = table.values
    texts = np.full(lines.size, "", dtype=object)
    texts[table.rows - lines[0]] = table.texts.get(0)
    return replace(table, values=values, texts={0: texts}, rows=lines)


def _add_notes(table: Table, columns: list[Column], positions: list[int], notes: list[str]) -> None:
    """Add notes on scales that may differ from the training data's, on rows of totals and on skipped lines."""
    for column, position in zip(columns, positions, strict=True):
        if column.levels is not None or column.date_order or column.share:
            continue
        signed = conversion.sign_of(table, position) == "%"
        if signed != (column.sign == "%") and position not in table.percent_formatted:
            where = "this file but not in the model's data" if signed else "the model's data but not here"
            notes.append(f"{column.name!r} has percent signs in {where}; check its scale, as 45% is read as 45")
        elif position in table.percent_formatted and column.sign != "%":
            notes.append(f"{column.name!r} is shown as percentages here; check its scale, as 45% is read as 0.45")
        unit = "" if column.unit else conversion.unit_of(table, position)
        if unit:
            notes.append(f"{column.name!r} is in {unit} here, and had no unit in the model's data; check its scale")
    for row, _, verb in totals.find(table):
        notes.append(f"row {table.rows[row]} {verb} the others, and gets a prediction like any row")
    # Blank lines get no prediction, which matters to anyone who pastes the predictions beside the file.
    blank = table.in_file and np.diff(table.rows) > 1
    if np.any(blank):
        first = int(table.rows[np.argmax(blank)]) + 1
        notes.append(f"not every line is a row, from line {first} on; there is one prediction for each row, in order")


def _features(table: Table, columns: list[Column], positions: list[int], skip: bool, notes: list[str]) -> NDArray[Any]:
    """The features of these columns, with NaN in each row that can have no prediction."""
    table.require_readable(positions)
    # A column that had no unit in the model's data may have one here.
    encoding = Encoding(
        tuple(
            column if column.levels or column.unit else replace(column, unit=conversion.unit_of(table, position))
            for column, position in zip(columns, positions, strict=True)
        )
    )
    A = encoding.matrix(table, positions, unseen="nan")
    lacking = np.isnan(A).any(axis=1)
    if lacking.any():
        try:  # encode the first such row again, strictly, to get the message that says what is wrong with it
            encoding.matrix(table.take(np.arange(lacking.size) == lacking.argmax()), positions)
        except InputError as first:
            count = f"{lacking.sum()} of {lacking.size}"
            if not skip:
                fault = str(first).removesuffix(".")
                link = " Or," if fault.endswith("?") else ";"
                raise InputError(f"{fault}{link} {_SKIP_ADVICE} ({count})") from None
            notes.append(f"{count} rows have an empty prediction; the first is because {first}")
    return A


def _linear_predictor(model: SavedModel, path: Path, form: Format, skip: bool, notes: list[str]) -> NDArray[np.float64]:
    """Compute Ax + intercept + offset for the rows of the file."""
    needed = model.encoding.for_features(np.flatnonzero(model.x))
    columns = [*needed.columns, *([model.offset.column] if model.offset else [])]
    table, positions = _read_columns(model, columns, path, form, notes)
    if table.in_file and len(table.names) == 1 and positions:
        table = _with_blank_lines(table)
    A = _features(table, columns, positions, skip, notes)
    _add_notes(table, columns, positions, notes)
    coefficient = dict(zip(model.encoding.names, model.x, strict=True))
    z = A[:, : len(needed.names)] @ np.array([coefficient[name] for name in needed.names]) + model.intercept
    z[np.isnan(A).any(axis=1)] = np.nan  # BLAS may pass over a column whose coefficient is 0
    if model.offset is None:
        return z
    if not model.offset.is_exposure:
        return z + A[:, -1]
    if (A[:, -1] < 0).any():
        row = int((A[:, -1] < 0).argmax())
        raise InputError(f"{table.place(row, positions[-1])} is {A[row, -1]:g}, but an exposure cannot be negative")
    with np.errstate(divide="ignore"):  # with no exposure, the mean count is 0
        return z + np.log(A[:, -1])


def predict(model: SavedModel, path: Path, form: Format, notes: list[str], skip: bool = False) -> dict[str, Any]:
    """Predict the response for each row of a file.

    Args:
        model: the saved model.
        path: the file of new rows. It needs only the columns that the model uses.
        form: what the user has said about the file's format.
        notes: a list to which notes for the user are appended.
        skip: whether a row with a missing value or an unseen level gets NaN or None, instead of raising an error.

    Returns:
        The columns of the output, by name. `prediction` is the mean response or, for a classifier, the label. A
            classifier also gives the `probability` or the `margin` of the second class.
    """
    with readers.naming(path):
        z = _linear_predictor(model, path, form, skip, notes)
    with np.errstate(over="ignore"):
        mean = model.loss.mean(z, model.background)
    if not model.loss.takes_labels:
        return {"prediction": mean}
    labels = np.array([None if np.isnan(score) else model.classes[score > 0] for score in z.tolist()], dtype=object)
    if not model.loss.likelihood:
        notes.append(f"a margin above 0 stands for {model.classes[1]!r}")
        return {"prediction": labels, "margin": z}
    notes.append(f"probability is that of {model.classes[1]!r}")
    return {"prediction": labels, "probability": mean}
