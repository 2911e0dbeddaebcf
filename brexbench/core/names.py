"""Resolution of arguments that refer to columns by name or by index, such as `keep` and bounds in a Series or a dict.

`keep` lists the columns that are forced into every model.

A key is a name or an index that the user wrote. An integer key is ambiguous, since a DataFrame's column labels may be
integers too. `field` is the argument's name, for use in messages.
"""

import warnings
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from brexbench.core import checks
from brexbench.core.errors import InputError, suggest
from brexbench.core.kernels.jit import Floats, Ints

Names = tuple[str, ...] | None


def of(A: object, given: Iterable[object] | None = None) -> Names:
    """Return the `given` column names, or else those of A if it is a DataFrame, or else None."""
    labels = getattr(A, "columns", None) if given is None else given
    return None if labels is None else tuple(map(str, labels))


def _is_index(key: object) -> bool:
    return isinstance(key, int | np.integer) and not isinstance(key, bool)


def is_list(value: object) -> bool:
    return np.iterable(value) and not isinstance(value, str | bytes)


def listed(keys: Any) -> list[Any]:
    """Return None, one key or several keys as a list."""
    if keys is None:
        return []
    return list(keys) if is_list(keys) else [keys]


def are_positions(field: str, keys: Sequence[Any], names: Names, n_columns: int) -> bool:
    """Return whether the integer keys are positions and not labels. A mixture of the two is refused."""
    numbers = [key for key in keys if _is_index(key)]
    labels = [key for key in numbers if not 0 <= key < n_columns and str(key) in (names or ())]
    positions = [key for key in numbers if 0 <= key < n_columns and str(key) not in (names or ())]
    if labels and positions:
        raise InputError.about(
            field,
            f"{labels[0]} can only be a column's label, and {positions[0]} only a position; give all as "
            "positions, or give labels as text",
        )
    return not labels


def places(field: str, keys: object, names: Names, n_columns: int) -> list[int]:
    """Return the index of the column to which each key refers."""
    keys = listed(keys)
    indices = are_positions(field, keys, names, n_columns)
    counts = Counter(names or ())
    by_name = {name: j for j, name in enumerate(names or ())}
    found = []
    for key in keys:
        if indices and _is_index(key) and 0 <= key < n_columns:
            found.append(int(key))
        elif counts[str(key)] == 1:
            found.append(by_name[str(key)])
        elif counts[str(key)]:
            raise InputError.about(field, f"{counts[str(key)]} columns are named {str(key)!r}")
        elif _is_index(key):
            raise InputError.about(field, f"there is no column {key}; the indices run from 0 to {n_columns - 1}")
        elif not isinstance(key, str):
            raise InputError.about(field, f"a column is given by its name or its index, not by {key!r}")
        elif names is None:
            raise InputError.about(field, f"cannot find the column {key!r}, as A has no column names; use its index")
        else:
            raise InputError.about(field, f"there is no column {key!r}; {suggest(key, names)}")
    return found


def keys_of(mapping: Any, names: Names) -> list[Any]:
    """Return the keys of a dict or a Series. If every key matches a column's label, they are all read as labels."""
    keys = list(mapping.keys())
    labels = list(map(str, keys))
    return labels if set(labels) <= set(names or ()) else keys


def kept(keep: object, names: Names, n_columns: int) -> Ints:
    """Return the sorted indices of the columns that `keep` forces into every model."""
    return np.unique(np.array(places("keep", keep, names, n_columns), np.int64))


def bound(field: str, values: Any, names: Names, n_columns: int, default: float) -> Floats:
    """Return `lower` or `upper` for each column. A column that a Series or a dict omits gets the `default`."""
    is_series = hasattr(values, "items") and getattr(values, "ndim", None) == 1
    if not (is_series or isinstance(values, Mapping)):
        return checks.bound(field, default if values is None else values, n_columns)
    keys = keys_of(values, names)
    ends = [default if end is None else end for _, end in values.items()]
    if is_series and names is None and len(keys) == n_columns and set(keys) != set(range(n_columns)):
        warnings.warn(f"{field}: A has no column names, so this Series is taken in its own order", stacklevel=3)
        return checks.bound(field, values, n_columns)
    columns = places(field, keys, names, n_columns)
    if len(set(columns)) < len(columns):
        raise InputError.about(field, "gives a column twice")
    array = np.full(n_columns, default)
    given = checks.floats(field, ends)
    if given.ndim != 1:
        raise InputError.about(field, "should give one number for each column that it names")
    array[columns] = given
    return checks.bound(field, array, n_columns)
