"""Names for the types of arrays and of arguments that selection uses, besides `Floats` and `Ints`."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

if TYPE_CHECKING:
    import pandas as pd
    from scipy import sparse

# A subset of the rows, the columns or the terms.
Mask = NDArray[np.bool_]
# For each term, whether a branch-and-bound node has it in, out or free.
TermStates = NDArray[np.int8]

# The user's rows: an array, a sparse matrix or a DataFrame.
TableLike: TypeAlias = "ArrayLike | sparse.sparray | sparse.spmatrix | pd.DataFrame"
# One column or several, each given by its name or its position.
ColumnKeys: TypeAlias = str | int | Iterable[str | int]
# A label for each column, lists of columns, or a mapping between labels and columns.
Groups: TypeAlias = Iterable[object]
# One bound for all coefficients, one for each, or a mapping from columns to their bounds.
Bounds: TypeAlias = ArrayLike | Mapping[str, float | None] | Mapping[int, float | None]
