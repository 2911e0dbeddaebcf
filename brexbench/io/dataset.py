"""A matrix and a response, wherever they came from."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from brexbench.io.tables.encoding import Column, Encoding


@dataclass(frozen=True)
class Positions:
    """Where the columns stood in a file that gave them no names, counting from 0.

    Attributes:
        width: how many columns it had.
        columns: the place of each column in use.
        target: the response's place, if it was one of the columns.
        libsvm_base: the index of the first column, if it was a LIBSVM file.
        offset: the place of the offset or exposure, if it was one of the columns.
    """

    width: int
    columns: tuple[int, ...]
    target: int | None = None
    libsvm_base: int | None = None
    offset: int | None = None


@dataclass(frozen=True)
class Offset:
    """The column, or array, that is added to the linear predictor. Of an exposure, it is the logarithm that is."""

    column: Column
    is_exposure: bool


@dataclass(frozen=True, eq=False)
class Dataset:
    A: Any
    y: Any
    names: list[str] | None = None
    planted: NDArray[np.float64] | None = None  # the x* of a synthetic instance
    first_index: int = 0  # of the columns, for their names when they have none
    settings: dict[str, Any] = field(default_factory=dict)  # arguments of Problem that the file holds
    notes: tuple[str, ...] = ()  # what the reader assumed or left out, for the user to see
    weights: NDArray[np.float64] | None = None
    keep: tuple[int, ...] = ()  # the features that the user wants in every model
    target: str = "y"
    encoding: Encoding | None = None  # None if each column of the file is a feature as it stands
    positions: Positions | None = None  # None if the file names its columns
    offset: NDArray[np.float64] | None = None
    offset_source: Offset | None = None
    # For a synthetic instance: a function of a generator and a number of rows, which draws A and y anew for its x*.
    fresh_rows: Callable[[np.random.Generator, int], tuple[Any, Any]] | None = None

    def name(self, column: int) -> str:
        return self.names[column] if self.names else f"x{column + self.first_index}"
