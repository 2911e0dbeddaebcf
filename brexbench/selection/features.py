"""A DataFrame with text columns, as a matrix of features."""

from typing import Any

import numpy as np

from brexbench.errors import InputError


def has_text(A: Any) -> bool:
    """Whether A is a DataFrame with a column of anything but numbers."""
    return hasattr(A, "columns") and any(getattr(kind, "kind", "f") not in "biuf" for kind in getattr(A, "dtypes", ()))


def encoded(A: Any, feature_names: Any, keep: Any) -> tuple[Any, Any, Any, Any]:
    """A, its Encoding, its names and `keep`, once text has become dummies. Numbers alone need no Encoding."""
    if not has_text(A):
        return A, None, feature_names, keep
    from brexbench.data.tables.encoding import encode  # only such a table needs the readers

    if feature_names is not None:
        raise InputError("feature_names: a DataFrame with text columns names its own features; rename its columns")
    try:
        matrix, encoding = encode(A)
    except InputError as error:
        raise InputError(f"A: {error}") from None
    keys = [] if keep is None else [keep] if isinstance(keep, str) or not np.iterable(keep) else list(keep)
    named = encoding.indices("keep", [key for key in keys if isinstance(key, str)])
    return matrix, encoding, encoding.names, named + [key for key in keys if not isinstance(key, str)]
