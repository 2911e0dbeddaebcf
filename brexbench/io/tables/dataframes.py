"""The features of a user's own DataFrame, and what they should know of how it was read."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from brexbench.core.errors import InputError
from brexbench.io.tables import frames, kinds, remarks
from brexbench.io.tables.encoding import Encoding, learn


def incomplete_rows(frame: Any, factors: Collection[int] = ()) -> NDArray[np.bool_]:
    """Which rows of a DataFrame have a gap. `frames.take` gives the frame of the others."""
    table = frames.to_table(frame)
    absent = np.zeros(len(table.rows), bool)
    for position, kind in kinds.of_columns(table, range(len(table.names)), factors).items():
        absent |= kinds.missing_mask(table, position, kind)
    return absent


def encode(
    frame: Any,
    factors: Collection[int] = (),
    missing: str = "error",
    weights: NDArray[np.float64] | None = None,
    notes: list[str] | None = None,
) -> tuple[NDArray[np.float64], Encoding]:
    """The features of a pandas or polars DataFrame, and the encoding that gives the same features of new rows.

    Args:
        factors: the positions of columns whose values are levels, although they are numbers or dates.
        missing: with "level", the gaps of a factor are its last level, "(missing)". Any other gap is refused.
    """
    table = replace(frames.to_table(frame), weights=weights)
    columns = kinds.of_columns(table, range(len(table.names)), factors)
    for position, kind in columns.items():
        absent = kinds.missing_mask(table, position, kind)
        if absent.any() and not (kind.is_factor and missing == "level"):
            level = ', or make it a level with missing="level"' if kind.is_factor else ""
            cell = table.missing_cell(int(absent.argmax()), position)
            raise InputError(f'{cell}; fill it, or leave such rows out with missing="drop"{level}')
    encoding = learn(table, columns)
    matrix = encoding.matrix(table, list(columns))
    if notes is not None:
        notes.extend(remarks.on_dataframe(table, encoding, columns))
    return matrix, encoding
