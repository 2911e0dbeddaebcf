"""Names for the types of arrays that the tree uses besides `Floats` and `Ints`."""

import numpy as np
from numpy.typing import NDArray

Bools = NDArray[np.bool_]
Int32s = NDArray[np.int32]
Singles = NDArray[np.float32]
Words = NDArray[np.uint32]
