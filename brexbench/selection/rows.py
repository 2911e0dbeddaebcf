"""Decide which rows `select` fits, and check that A lines up with y, the weights and the offset."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from brexbench.core import checks, names
from brexbench.core.errors import InputError
from brexbench.io.matrices import rows_with_nan
from brexbench.io.tables import frames
from brexbench.io.tables.dataframes import incomplete_rows
from brexbench.io.tables.missing_values import zero_exposure_note
from brexbench.selection.arrays import ColumnKeys, Mask
from brexbench.selection.inputs import as_array


class RowData(NamedTuple):
    """The arguments of `select` that have an entry for each row, as the user gave them."""

    A: Any
    y: Any
    weights: Any = None
    offset: Any = None

    def unmasked(self) -> "RowData":
        return RowData(*map(unmasked, self))

    def take(self, rows: Mask) -> "RowData":
        if frames.is_frame(self.A):
            A = frames.take(self.A, rows)
        else:
            A = (sparse.csr_array(self.A) if sparse.issparse(self.A) else np.asarray(self.A))[rows]
        return RowData(A, *(None if values is None else np.asarray(values)[rows] for values in self[1:]))


def unmasked(values: Any) -> Any:
    """Replace the masked entries of a masked array by NaN, since their stored values mean nothing.

    Any other input is returned as it is.
    """
    if not isinstance(values, np.ma.MaskedArray) or not np.ma.is_masked(values):
        return values
    return np.ma.filled(values.astype(float if values.dtype.kind in "biuf" else object), np.nan)


def index_order_warning(given: RowData, matrix: str = "A") -> str:
    """Return a warning if two pandas objects have the same row labels in different orders, and otherwise ""."""
    fields = zip((matrix, *given._fields[1:]), given, strict=True)
    indexed = [(name, values.index) for name, values in fields if hasattr(values, "iloc")]
    for (first, index), (second, other) in pairwise(indexed):
        if len(index) == len(other) and not index.equals(other) and set(index) == set(other):
            return (
                f"the indexes of {first} and {second} hold the same labels in another order, but rows were paired by "
                f"position; to pair them by label, give {second}.loc[{first}.index]"
            )
    return ""


def _incomplete(A: Any, factors: ColumnKeys | None) -> Mask:
    """Return the mask of the rows of A that have a missing value."""
    if frames.is_frame(A):
        return incomplete_rows(A, names.places("factors", factors, names.of(A), A.shape[1]))
    return rows_with_nan(A if sparse.issparse(A) else as_array(A))


def _require_lengths(given: RowData, rows: int) -> None:
    for field, values in zip(given._fields[1:], given[1:], strict=True):
        if values is not None and np.size(values) != rows:
            raise InputError(f"{field}: should have one value for each of the {rows} rows of A, not {np.size(values)}")


def drop_incomplete(given: RowData, factors: ColumnKeys | None, notes: list[str]) -> RowData:
    """Leave out the rows that have a missing value, and append a note that counts them."""
    incomplete = _incomplete(given.A, factors)
    _require_lengths(given, incomplete.size)
    for values in given[1:]:
        if values is not None:
            incomplete = incomplete | checks.missing(values).ravel()
    if incomplete.all():
        raise InputError(
            "missing: every row has a missing value, so none is left; leave out the columns that are mostly empty"
        )
    if incomplete.any():
        subject = "row with a missing value was" if incomplete.sum() == 1 else "rows with missing values were"
        notes.append(f"{incomplete.sum()} {subject} left out")
    return given.take(~incomplete)


def drop_unexposed(given: RowData, notes: list[str]) -> RowData:
    """Leave out the rows of a Poisson model that have a count of 0 and no exposure, so an offset of ln 0 = −∞."""
    if given.offset is None or not np.isneginf(checks.floats("offset", given.offset)).any():
        return given
    _require_lengths(given, np.shape(given.A)[0])
    is_unexposed = np.isneginf(checks.floats("offset", given.offset)).ravel() & (
        checks.floats("y", given.y).ravel() == 0
    )
    if is_unexposed.all() or not is_unexposed.any():
        return given
    notes.append(zero_exposure_note(is_unexposed.sum()))
    return given.take(~is_unexposed)
