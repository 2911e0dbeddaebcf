"""Names for the kinds of array that selection uses besides `Floats` and `Ints`."""

import numpy as np
from numpy.typing import NDArray

# A subset of the rows, the columns or the terms.
Mask = NDArray[np.bool_]
# For each term, whether a branch-and-bound node has it in, out or free.
TermStates = NDArray[np.int8]
