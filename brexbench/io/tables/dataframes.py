"""Turn a pandas or polars DataFrame that the user passes in Python into a matrix of features."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from brexbench.core.errors import InputError
from brexbench.io.tables import frames, kinds, remarks
from brexbench.io.tables.encoding import Encoding, learn


def incomplete_rows(frame: frames.Frame, factors: Collection[int] = ()) -> NDArray[np.bool_]:
    """A mask of the rows that have a missing value. `factors` is as in `encode`."""
    table = frames.to_table(frame)
    absent = np.zeros(len(table.rows), bool)
    for position, kind in kinds.of_columns(table, range(len(table.names)), factors).items():
        absent |= kinds.missing_mask(table, position, kind)
    return absent


def encode(
    frame: frames.Frame,
    factors: Collection[int] = (),
    missing: str = "error",
    weights: NDArray[np.float64] | None = None,
    notes: list[str] | None = None,
) -> tuple[NDArray[np.float64], Encoding]:
    """Convert the columns of a DataFrame to features, with dummy variables for each factor.

    Args:
        frame: a pandas or polars DataFrame.
        factors: the positions of columns to treat as factors, although they hold numbers or dates.
        missing: with "level", the missing values of a factor become its last level. Any other missing value is refused.
        weights: the rows' weights. A level whose rows all have weight 0 is not made the reference level.
        notes: a list to which notes for the user are appended.

    Returns:
        The matrix of features, and the encoding that computes the same features for new rows.

    Example:
        >>> import pandas as pd
        >>> from brexbench.io.tables.dataframes import encode
        >>> A, encoding = encode(pd.DataFrame({"dose": [1, 2, 4], "site": ["north", "south", "north"]}))
        >>> encoding.names, A.tolist()
        (['dose', 'site=south'], [[1.0, 0.0], [2.0, 1.0], [4.0, 0.0]])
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
