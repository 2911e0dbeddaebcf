"""Apply a saved model to the rows of a file."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from brexbench.data import readers
from brexbench.data.dataset import Dataset, Positions
from brexbench.data.models.saved import SavedModel
from brexbench.data.tables import measures, totals
from brexbench.data.tables.encoding import Encoding
from brexbench.data.tables.layout import Format
from brexbench.data.tables.table import Table, distinct_names, locate
from brexbench.errors import InputError


def _by_position(positions: Positions, width: int, sparse_rows: bool) -> list[int]:
    """Where a file of this width has each of the model's columns. It may lack the response."""
    if width == positions.width or (sparse_rows and positions.target is None):
        return list(positions.columns)
    if positions.target is not None and (width == positions.width - 1 or sparse_rows):
        return [place - (place > positions.target) for place in positions.columns]
    without = "" if positions.target is None else f", or {positions.width - 1} without the target"
    raise InputError(
        f"has {width} columns; the model was fitted to columns without names, so it needs the same "
        f"{positions.width}{without}"
    )


def _columns_of(data: Dataset, places: list[int], names: list[str]) -> Table:
    """These columns of a matrix. Those past its width are zeros, which LIBSVM does not write."""
    present = [index for index, place in enumerate(places) if place < data.A.shape[1]]
    if data.A.dtype.kind not in "biuf":
        raise InputError(f"A: should be an array of real numbers, not {data.A.dtype}")
    chosen = data.A[:, [places[index] for index in present]]
    values = np.zeros((data.A.shape[0], len(places)))
    values[:, present] = chosen.toarray() if hasattr(chosen, "toarray") else chosen
    if not np.isfinite(values).all():
        row, column = np.argwhere(~np.isfinite(values))[0]
        place = f"row {row + data.first_index} (counting from {data.first_index}), column {names[column]!r}"
        raise InputError(f"{place} is {'missing' if np.isnan(values[row, column]) else 'not a finite number'}")
    return Table(names, values, {}, np.arange(len(values)) + data.first_index, in_file=False)


def _remark(table: Table, needed: Encoding, places: list[int], notes: list[str]) -> None:
    for column, place in zip(needed.columns, places, strict=True):
        if column.levels is None and (column.sign == "%") != (measures.sign_of(table, place) == "%"):
            where = "the model's data but not here" if column.sign == "%" else "this file but not in the model's data"
            notes.append(f"{column.name!r} has percent signs in {where}; check its scale, as 45% is read as 45")
    for row, _, verb in totals.find(table):
        notes.append(f"row {table.rows[row]} {verb} the others, and gets a prediction like any row")
    # A line with no cell at all is no row, so whoever pastes the predictions beside the file must know.
    if table.in_file and (blank := np.flatnonzero(np.diff(table.rows) > 1)).size:
        first = int(table.rows[blank[0]]) + 1
        if len(table.names) == 1 and places:
            raise InputError(f"row {first}, {table.title(0)} is missing")
        notes.append(f"not every line is a row, from line {first} on; there is one prediction for each row, in order")


def _scores(model: SavedModel, path: Path, form: Format, notes: list[str]) -> NDArray[np.float64]:
    """Ax + intercept."""
    code, positions = model.encoding, model.positions
    needed = code.behind(np.flatnonzero(model.x))
    names = [column.name for column in needed.columns]
    form = replace(form, expected=() if positions else tuple(names or [column.name for column in code.columns]))
    rows, sparse_rows = readers.read_new_rows(path, form, positions.libsvm_base if positions else None, notes)
    if positions:
        width = len(rows.names) if isinstance(rows, Table) else rows.A.shape[1]
        place_of = dict(zip(code.columns, _by_position(positions, width, sparse_rows), strict=True))
        places = [place_of[column] for column in needed.columns]
        if (rows.headings if isinstance(rows, Table) else rows.names) and places:
            notes.append("the model was fitted to columns without names, so these are taken by their position")
    elif isinstance(rows, Table):
        places = locate(names, rows.headings, rows.names)
    else:
        places = locate(names, rows.names, distinct_names(rows.names or []))
    if not isinstance(rows, Table):
        rows, places = _columns_of(rows, places, names), list(range(len(places)))
    A = needed.matrix(rows, places)
    _remark(rows, needed, places, notes)
    coefficient = dict(zip(code.names, model.x, strict=True))
    return A @ np.array([coefficient[name] for name in needed.names]) + model.intercept


def predict(model: SavedModel, path: Path, form: Format, notes: list[str]) -> dict[str, Any]:
    """The column `prediction`: the mean, or a logistic model's likelier label beside the `probability` of class 1."""
    with readers.naming(path):
        scores = _scores(model, path, form, notes)
    if model.loss != "logistic":
        return {"prediction": scores + model.background}
    notes.append(f"probability is that of {model.classes[1]!r}")
    labels = [model.classes[positive] for positive in (scores > 0).tolist()]
    return {"prediction": labels, "probability": np.exp(-np.logaddexp(0, -scores))}
