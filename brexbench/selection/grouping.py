"""Decide which features enter a model together, as one *term*, and what each term is called.

This is part of `select`, the best-subset selection.
"""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from brexbench.core import checks, names
from brexbench.core.errors import InputError
from brexbench.core.kernels.jit import Ints
from brexbench.core.problem import Problem
from brexbench.io.tables.encoding import Encoding
from brexbench.selection.arrays import Groups


class Grouping(NamedTuple):
    """The division of the features into terms."""

    number: Ints  # for each feature, the number of its term
    names: list[Any]  # for each term, its name


def _title(columns: names.Names, j: int) -> str:
    """Name column j for an error message."""
    return f"column {j}" if columns is None else f"column {columns[j]!r}"


def _label(value: object) -> Hashable:
    """Check a group's label. A missing value means that the column is in no group, and becomes None."""
    if names.is_list(value) or not isinstance(value, Hashable):
        raise InputError("groups: give a label for each column, or lists of columns, but not some of each")
    if checks.missing([value])[0]:
        return None
    return value.item() if isinstance(value, np.generic) else value


def _from_lists(lists: Sequence[tuple[Any, Any]], columns: names.Names, size: int) -> list[Any]:
    """Return each column's label, given pairs of a label and its columns."""
    pairs = [(label, key) for label, keys in lists for key in names.listed(keys)]
    found: list[Any] = [None] * size
    places = names.places("groups", [key for _, key in pairs], columns, size)
    for (label, _), j in zip(pairs, places, strict=True):
        if found[j] not in (None, label):
            raise InputError(f"groups: {_title(columns, j)} is in {found[j]!r} and in {label!r}; groups cannot overlap")
        found[j] = label
    return found


def _from_mapping(groups: Any, columns: names.Names, size: int) -> list[Any]:
    """Return each column's label, given a mapping from labels to columns or from columns to labels."""
    items = list(groups.items())
    if any(names.is_list(value) for _, value in items):
        return _from_lists(items, columns, size)
    keys = names.keys_of(groups, columns)
    return _from_lists([(_label(label), key) for key, (_, label) in zip(keys, items, strict=True)], columns, size)


def labels(groups: Groups | None, columns: names.Names, size: int) -> list[Any]:
    """Read the argument `groups`. Return the label of each column's group, or None for a column that is in no group."""
    if groups is None:
        return [None] * size
    if hasattr(groups, "items"):
        return _from_mapping(groups, columns, size)
    if not names.is_list(groups):
        raise InputError(f"groups: should give a label for each column, not {groups!r}")
    given: list[Any] = list(groups)
    if given and all(map(names.is_list, given)):
        return _from_lists([("+".join(map(str, keys)), keys) for keys in given], columns, size)
    found = list(map(_label, given))
    if len(found) != size:
        raise InputError(f"groups: should give a label for each of the {size} columns, not {len(found)}")
    return found


def _numbered(keys: Iterable[tuple[Hashable, Hashable]]) -> Grouping:
    """Number the terms, given a key for each feature. Features with equal keys form one term.

    A key's second part is the term's name, and its first part tells apart two terms that have the same name.
    """
    numbers: dict[tuple[Hashable, Hashable], int] = {}
    number = [numbers.setdefault(key, len(numbers)) for key in keys]
    return Grouping(np.array(number, np.int64), [name for _, name in numbers])


def of_matrix(columns: names.Names, groups: Sequence[Hashable]) -> Grouping:
    """Return the terms of a numeric matrix, in which each group is a term and so is each other column."""
    own = range(len(groups)) if columns is None else columns
    return _numbered((j, own[j]) if label is None else ("group", label) for j, label in enumerate(groups))


def of_table(encoding: Encoding, groups: Sequence[Hashable], whole_factors: bool) -> Grouping:
    """Return the terms of an encoded table. With `whole_factors`, the dummies of a factor form one term."""
    keys: list[tuple[Hashable, Hashable]] = []
    for feature, owner in zip(encoding.names, encoding.owners.tolist(), strict=True):
        if groups[owner] is not None:
            keys.append(("group", groups[owner]))
        else:
            keys.append((owner, encoding.columns[owner].name if whole_factors else feature))
    return _numbered(keys)


def require_no_box(problem: Problem, terms: Grouping) -> None:
    """Refuse a bound on a column that shares its term with others.

    A term is scored by the span of its columns, and a bound on one coefficient would depend on the basis of that span.
    """
    grouped = np.bincount(terms.number)[terms.number] > 1
    for field, ends in (("lower", problem.lower), ("upper", problem.upper)):
        boxed = np.flatnonzero(grouped & np.isfinite(ends))
        if boxed.size:
            j = int(boxed[0])
            raise InputError.about(
                field,
                f"{_title(problem.feature_names, j)} enters with the rest of the term "
                f"{terms.names[terms.number[j]]!r}, so it cannot have a bound; bound only columns that stand alone",
            )
