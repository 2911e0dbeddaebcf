"""Handle linearly dependent columns in exact integer arithmetic.

Once all columns of a dependency are fixed to nonzero, either a node with fewer columns dominates the node, or a better
conditioned design may bound it. In that design, one column is replaced by its *remainder*: the part that the other
columns do not span.

This is part of the branch-and-bound over single columns, behind the solvers `exact` and `bnb`. A `Design` is the whole
problem after centring and scaling, and its `separable` part holds the penalties and the box. Its `penalised` columns
are those that count toward the size.
"""

from enum import Enum
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from scipy import sparse

from brexbench.core.design import Design, memoised
from brexbench.core.kernels.jit import AnyMatrix, Ints
from brexbench.core.numerics import elimination, fractions
from brexbench.solvers.branch_and_bound import size_limits
from brexbench.solvers.branch_and_bound.array_types import Bools


class NoRelaxation(Enum):
    """Why a node gets no relaxation."""

    DOMINATED = "every support of the node is dependent, and a smaller one does as well"
    NO_PROVABLE_BOUND = "no bound can be proved"


class Replacement(NamedTuple):
    """A change of basis, in the user's units: `column` becomes scale·(column − Σ factors·others).

    The new column is `unit` times the integers that the design stores for it.
    """

    column: int
    others: list[int]
    factors: list[Fraction]
    scale: Fraction
    leaves_out: bool  # whether the rows in which the new column is not 0 are dropped
    unit: Fraction


@memoised
def replacements(design: Design) -> list[Replacement]:
    """Return the changes of basis that led to this design, in order. They are recorded only for a proof file."""
    return []


@memoised
def _given(design: Design, j: int) -> fractions.ExactColumn:
    column: AnyMatrix = design.source[:, [j]] if j < design.n_features else np.ones(design.n_rows)
    return fractions.ExactColumn.of(np.ravel(column.toarray() if sparse.issparse(column) else column))


def integer_column(design: Design, j: int) -> elimination.Integers:
    """Column j as the user gave it, or as `_without` replaced it."""
    return design.replaced[j] if j in design.replaced else _given(design, j).integers()


def _replacement(design: Design, members: Ints, dependency: elimination.Combination, leaves_out: bool) -> Replacement:
    """Describe the replacement of the last member by its remainder, scaled to a largest entry of 1."""
    *others, j = members.tolist()
    units = {earlier.column: earlier.unit for earlier in replacements(design)}
    *factors, own = (
        factor / (units[i] if i in units else Fraction(1, _given(design, i).denominator))
        for i, factor in zip(members.tolist(), dependency.factors[dependency.factors != 0], strict=True)
    )
    unit = Fraction(design.scales[j]) / (max(map(abs, dependency.remainder)) or 1)
    return Replacement(j, others, [-share / own for share in factors], unit * own, leaves_out, unit)


def _can_be_stated(replacement: Replacement) -> bool:
    numbers = (part for factor in (*replacement.factors, replacement.scale) for part in factor.as_integer_ratio())
    return max(number.bit_length() for number in numbers) <= fractions.MAX_BITS


def stated(design: Design) -> list[list[object]]:
    """The design's `replacements`, as a proof file lists them."""
    return [
        [column, others, [factor.as_integer_ratio() for factor in factors], scale.as_integer_ratio(), leaves_out]
        for column, others, factors, scale, leaves_out, _ in replacements(design)
    ]


def _without(design: Design, members: Ints, remainder: elimination.Integers, rows: Bools) -> Design:
    """Return a design on `rows` in which the last member is replaced by `remainder`, and no member has a box.

    With all members in the support, the new columns span what the old ones did, so no model's loss is higher there.
    """
    j = int(members[-1])
    column = elimination.rounded(remainder[rows])
    A = design.A[rows]
    if sparse.issparse(A):
        A = sparse.hstack([A[:, :j], sparse.csc_array(column[:, None]), A[:, j + 1 :]], format="csc")
    else:
        A = np.array(A, order="F")
        A[:, j] = column
    other = design.with_matrix(A, np.where(np.arange(design.n_columns) == j, 0.0, design.shift), design.loss.on(rows))
    other.source = design.source[rows]
    other.replaced = {k: exact[rows] for k, exact in (design.replaced | {j: remainder}).items()}
    lower, upper = design.separable.lower.copy(), design.separable.upper.copy()
    lower[members] = -np.inf
    upper[members] = np.inf
    other.separable = design.separable._replace(lower=lower, upper=upper)
    return other


def relate(design: Design, members: Ints, rows: Bools) -> tuple[Ints, elimination.Combination] | None:
    """Express the last member exactly in terms of the others, on these rows.

    Return the columns that take part and their combination, or None if there are too many members.
    """
    if design.intercept and design.n_features not in members:
        members = np.append(design.n_features, members)  # the design's columns are centred, and the user's are not
    if members.size > size_limits.SETTINGS.max_in_dependency:
        return None
    dependency = elimination.exact_residual([integer_column(design, j) for j in members.tolist()], rows)
    return members[dependency.factors != 0], dependency


def resolve(original: Design, design: Design, members: Ints, rows: Bools, checkable: bool) -> Design | NoRelaxation:
    """Deal with NONZERO columns that are nearly dependent on these rows.

    Args:
        original: the problem's own design.
        design: that design, or the result of an earlier call.
        members: the columns of the dependency.
        rows: a mask of the rows on which it holds.
        checkable: whether to keep to the rules of a proof file, which cannot call a node dominated.

    Returns:
        A design with which to bound the node, or the reason why there is none.
    """
    if len(design.replaced) >= size_limits.SETTINGS.max_in_dependency or not rows.any():
        return NoRelaxation.NO_PROVABLE_BOUND
    related = relate(design, members, rows)
    if related is None:
        return NoRelaxation.NO_PROVABLE_BOUND
    involved, dependency = related
    zero = dependency.remainder == 0
    as_given = design.n_rows == original.n_rows and not design.replaced.keys() & set(involved.tolist())
    if zero.all() and as_given and not checkable:
        penalised = design.penalised[involved]
        ends = np.abs([original.separable.lower[involved], original.separable.upper[involved]])
        # Moving along the dependency changes no loss, and only a penalised column that reaches 0 can stop it.
        if penalised.any() and (np.isinf(ends) | ((ends == 0) & penalised)).all():
            return NoRelaxation.DOMINATED
    if involved.size == 1 and not zero[rows].all():
        return NoRelaxation.NO_PROVABLE_BOUND
    # The other rows' loss is ≥ 0, so they may be left out. If they are separated, that costs nothing.
    remaining_rows = zero if zero[rows].all() else np.ones(design.n_rows, bool)
    other = _without(design, involved, dependency.remainder, remaining_rows)
    if checkable:
        replacement = _replacement(design, involved, dependency, leaves_out=not remaining_rows.all())
        if replacement.column == design.n_features or not _can_be_stated(replacement):
            return NoRelaxation.NO_PROVABLE_BOUND
        replacements(other).extend([*replacements(design), replacement])
    return other
