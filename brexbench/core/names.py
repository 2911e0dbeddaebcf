"""Arguments that refer to columns by name or by index: `keep`, and bounds given as a Series or a dict."""

import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from brexbench.core import checks
from brexbench.core.errors import InputError, suggest
from brexbench.core.kernels.jit import Floats, Ints

Names = tuple[str, ...] | None


def of(A: Any, given: Any = None) -> Names:
    """The `given` names, or else a DataFrame's."""
    labels = getattr(A, "columns", None) if given is None else given
    return None if labels is None else tuple(map(str, labels))


def _is_index(key: Any) -> bool:
    return isinstance(key, int | np.integer) and not isinstance(key, bool)


def is_list(value: object) -> bool:
    return np.iterable(value) and not isinstance(value, str | bytes)


def listed(keys: Any) -> list[Any]:
    """One column or several, as a list."""
    if keys is None:
        return []
    return list(keys) if is_list(keys) else [keys]


def are_positions(field: str, keys: Sequence[Any], names: Names, size: int) -> bool:
    """Whether the whole numbers among the keys are positions. They are all that, or else all labels."""
    numbers = [key for key in keys if _is_index(key)]
    labels = [key for key in numbers if not 0 <= key < size and str(key) in (names or ())]
    positions = [key for key in numbers if 0 <= key < size and str(key) not in (names or ())]
    if labels and positions:
        raise InputError.about(
            field,
            f"{labels[0]} can only be a column's label, and {positions[0]} only a position; give all as "
            "positions, or give labels as text",
        )
    return not labels


def places(field: str, keys: Any, names: Names, size: int) -> list[int]:
    """The column that each key means. Whole numbers are all positions, or else all labels."""
    keys = listed(keys)
    indices = are_positions(field, keys, names, size)
    counts = Counter(names or ())
    by_name = {name: j for j, name in enumerate(names or ())}
    found = []
    for key in keys:
        if indices and _is_index(key) and 0 <= key < size:
            found.append(int(key))
        elif counts[str(key)] == 1:
            found.append(by_name[str(key)])
        elif counts[str(key)]:
            raise InputError.about(field, f"{counts[str(key)]} columns are named {str(key)!r}")
        elif _is_index(key):
            raise InputError.about(field, f"there is no column {key}; the indices run from 0 to {size - 1}")
        elif not isinstance(key, str):
            raise InputError.about(field, f"a column is given by its name or its index, not by {key!r}")
        elif names is None:
            raise InputError.about(field, f"cannot find the column {key!r}, as A has no column names; use its index")
        else:
            raise InputError.about(field, f"there is no column {key!r}; {suggest(key, names)}")
    return found


def keys_of(mapping: Any, names: Names) -> list[Any]:
    """The columns that a dict or a Series speaks of. If each key is a label, then none is a position."""
    keys = list(mapping.keys())
    labels = list(map(str, keys))
    return labels if set(labels) <= set(names or ()) else keys


def kept(keep: Any, names: Names, size: int) -> Ints:
    """The sorted indices of the columns that `keep` lists."""
    return np.unique(np.array(places("keep", keep, names, size), np.int64))


def bound(field: str, values: Any, names: Names, size: int, default: float) -> Floats:
    """`lower` or `upper` for each column. A column that a Series or a dict leaves out gets the `default`."""
    is_series = hasattr(values, "items") and getattr(values, "ndim", None) == 1
    if not (is_series or isinstance(values, Mapping)):
        return checks.bound(field, default if values is None else values, size)
    keys = keys_of(values, names)
    ends = [default if end is None else end for _, end in values.items()]
    if is_series and names is None and len(keys) == size and set(keys) != set(range(size)):
        warnings.warn(f"{field}: A has no column names, so this Series is taken in its own order", stacklevel=3)
        return checks.bound(field, values, size)
    columns = places(field, keys, names, size)
    if len(set(columns)) < len(columns):
        raise InputError.about(field, "gives a column twice")
    array = np.full(size, default)
    given = checks.floats(field, ends)
    if given.ndim != 1:
        raise InputError.about(field, "should give one number for each column that it names")
    array[columns] = given
    return checks.bound(field, array, size)
