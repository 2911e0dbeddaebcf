"""Read sparse data in the LIBSVM (svmlight) text format, with scikit-learn's parser."""

import io
import re

import numpy as np

from brexbench.core.errors import InputError, require_memory
from brexbench.io.dataset import Dataset

_LINE = re.compile(r"^[ \t]*[-+]?[\d.eE+-]+[ \t]+(qid:\d+[ \t]+)?\d+:[-+\d.]", re.MULTILINE)


def recognises(text: str) -> bool:
    """Whether the start of the text has a line such as `1 3:0.5`."""
    return _LINE.search(text[:100_000]) is not None


def read(text: str, base: int | None = None) -> Dataset:
    """Parse the text. `base` is the index of the first column (0 or 1), if it is known from the training data."""
    from scipy import sparse

    try:
        from sklearn.datasets import load_svmlight_file
    except ImportError:
        raise InputError("reading LIBSVM needs scikit-learn; install brexbench with its sklearn extra") from None

    def parse(lines: str) -> tuple[sparse.csr_matrix, np.ndarray]:
        return load_svmlight_file(io.BytesIO(lines.encode()), zero_based=True)

    try:
        A, y = parse(text)
    except (ValueError, OverflowError) as error:
        # The parser does not say which line is wrong, so it is found by bisection.
        lines = text.split("\n")
        low = 0
        high = len(lines)
        while high - low > 1:
            middle = (low + high) // 2
            try:
                parse("\n".join(lines[low:middle]))
                low = middle
            except (ValueError, OverflowError):
                high = middle
        raise InputError(f"line {low + 1} is not valid LIBSVM ({error})") from None
    if A.nnz == 0:
        raise InputError("holds no feature values")
    require_memory(8.0 * 100 * sum(A.shape), f"a matrix of shape {A.shape[0]} × {A.shape[1]}")
    first = min(int(A.indices.min()), 1)  # the format counts from 1, but some writers count from 0
    if base is not None and base > first:
        raise InputError("counts its columns from 0, but the model's data counted from 1")
    first = first if base is None else base
    return Dataset(sparse.csc_array(A[:, first:]), y, first_index=first)
