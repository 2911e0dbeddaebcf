"""Turn the user's table into a numeric matrix, and record the term that each of its columns belongs to.

A *feature* is a column of that matrix. A numeric column of the table is one feature, and a factor becomes several
dummies.

This is part of `select`, the best-subset selection. A *term* is a set of columns that enter a model together, such as
the dummies of a factor. *Kept* columns are those that the user forces into every model.
"""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from brexbench.core import checks, names
from brexbench.core.errors import InputError
from brexbench.core.kernels.jit import AnyMatrix, Floats
from brexbench.io.tables import frames
from brexbench.io.tables.dataframes import encode
from brexbench.io.tables.encoding import Encoding
from brexbench.io.tables.levels import NO_LEVEL
from brexbench.selection import grouping
from brexbench.selection.arrays import ColumnKeys, Groups, TableLike

if TYPE_CHECKING:
    import pandas as pd


class Encoded(NamedTuple):
    """A table that has been encoded already, which `select` takes in place of a DataFrame."""

    matrix: AnyMatrix
    encoding: Encoding


@dataclass(frozen=True)
class Features:
    """The features that `select` chooses from.

    Attributes:
        A: the matrix, with a column for each feature.
        names: the features' names, or None.
        encoding: how the table's columns became features, or None for a matrix of plain numbers.
        keep: the features that are in every model, in the form that `Problem` takes.
        terms: which features enter together, or None if each is chosen singly.
    """

    A: Any
    names: names.Names
    encoding: Encoding | None
    keep: ColumnKeys | None
    terms: grouping.Grouping | None


def has_text(A: TableLike) -> bool:
    """Return whether A is a DataFrame with a column that is not numeric."""
    return frames.is_frame(A) and not frames.is_numeric(A)


def as_array(A: TableLike) -> Floats:
    """Convert A to a dense matrix, in which missing values are NaN."""
    values = checks.floats("A", A)
    if values.ndim != 2:
        raise InputError(f"A: should be a matrix, not of shape {values.shape}")
    return values


def as_frame(A: TableLike, labels: Sequence[str] | None) -> "pd.DataFrame":
    """Convert a matrix to a DataFrame, so that some of its columns can be read as factors."""
    import pandas as pd

    if sparse.issparse(A):
        raise InputError("factors: a sparse matrix cannot hold factors; give their dummies, and groups")
    values = as_array(A)
    if labels is not None and len(labels) != values.shape[1]:
        raise InputError(f"A: has {values.shape[1]} columns, but there are names for {len(labels)}")
    return pd.DataFrame(values, columns=labels)


def _encoded(
    A: Any,
    feature_names: Iterable[Hashable] | None,
    factors: ColumnKeys | None,
    missing: str,
    weights: ArrayLike | None,
    notes: list[str],
) -> Encoded:
    """Replace each factor of the table by its dummies."""
    if not frames.is_frame(A):
        A = as_frame(A, names.of(A, feature_names))
    elif feature_names is not None:
        raise InputError("feature_names: a DataFrame with factors names its own features; rename its columns")
    wanted = names.places("factors", factors, names.of(A), A.shape[1])
    weights = None if weights is None else checks.weights(weights, len(A))
    try:
        return Encoded(*encode(A, wanted, missing, weights, notes))
    except InputError as error:
        raise InputError(f"A: {error}") from None


def _with_first_levels(table: Encoded, factors: list[int]) -> Encoded:
    """Add a dummy for the first level of each of these factors, which the encoding leaves out."""
    if not factors:
        return table
    owners = table.encoding.owners
    columns = list(table.encoding.columns)
    firsts = np.empty((table.matrix.shape[0], len(factors)))
    for place, index in enumerate(factors):
        firsts[:, place] = 1 - table.matrix[:, owners == index].sum(axis=1)
        columns[index] = replace(columns[index], levels=(NO_LEVEL, *(columns[index].levels or ())))
    matrix = np.insert(table.matrix, np.searchsorted(owners, factors), firsts, axis=1)
    return Encoded(matrix, replace(table.encoding, columns=tuple(columns)))


def _kept_features(keep: ColumnKeys | None, encoding: Encoding, count_columns: bool) -> list[Any]:
    """Translate `keep` to features.

    A position in it refers to the table's columns if `count_columns` is true, and otherwise to the features.
    """
    keys = names.listed(keep)
    labels = tuple(column.name for column in encoding.columns)
    others = [key for key in keys if not isinstance(key, str)]
    named = [key for key in keys if isinstance(key, str)]
    if count_columns or not names.are_positions("keep", others, labels, len(labels)):
        named += [labels[j] for j in names.places("keep", others, labels, len(labels))]
        others = []
    return encoding.indices("keep", named) + others


def _features_of_table(
    table: Encoded,
    keep: ColumnKeys | None,
    groups: Groups | None,
    whole_factors: bool,
    factors: ColumnKeys | None,
    all_levels: bool,
) -> Features:
    """Group the features of an encoded table into terms, and find the kept ones."""
    columns = table.encoding.columns
    whole = whole_factors or groups is not None
    terms = None
    if whole:
        labels = grouping.labels(groups, tuple(column.name for column in columns), len(columns))
        together = [whole_factors or label is not None for label in labels]
        if all_levels:
            table = _with_first_levels(table, [j for j, column in enumerate(columns) if column.levels and together[j]])
        terms = grouping.of_table(table.encoding, labels, whole_factors)
    kept = _kept_features(keep, table.encoding, count_columns=whole or factors is not None)
    return Features(table.matrix, tuple(table.encoding.names), table.encoding, kept, terms)


def features(
    A: Any,
    *,
    feature_names: Iterable[Hashable] | None,
    keep: ColumnKeys | None,
    whole_factors: bool,
    factors: ColumnKeys | None,
    groups: Groups | None,
    missing: str,
    all_levels: bool,
    weights: ArrayLike | None,
    notes: list[str],
) -> Features:
    """Build the features from the arguments of `select`. If any feature of a term is kept, the whole term is.

    With `all_levels`, a whole factor has a dummy for its first level too. Without that dummy, the level's effect would
    be fixed at 0 in a model with no intercept, and a ridge would shrink the other levels toward it. Remarks on the
    table's columns are appended to `notes`.
    """
    if not isinstance(A, Encoded) and (has_text(A) or names.listed(factors)):
        A = _encoded(A, feature_names, factors, missing, weights, notes)
    if isinstance(A, Encoded):
        found = _features_of_table(A, keep, groups, whole_factors, factors, all_levels)
    else:
        found = Features(A, names.of(A, feature_names), None, keep, None)
        if whole_factors or groups is not None:
            matrix = checks.matrix(A, found.names)
            labels = grouping.labels(groups, found.names, matrix.shape[1])
            found = replace(found, A=matrix, terms=grouping.of_matrix(found.names, labels))
    if found.terms is None:
        return found
    number = found.terms.number
    kept = names.kept(found.keep, found.names, number.size)
    return replace(found, keep=np.flatnonzero(np.isin(number, number[kept])))
