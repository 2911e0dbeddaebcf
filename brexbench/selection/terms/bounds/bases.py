"""Columns that span what some given ones do, with no dependence among them. A tolerance only suggests the relations."""

import copy
from collections import deque
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from brexbench.core.kernels.jit import Floats, Ints
from brexbench.core.numerics import deadline, fractions
from brexbench.core.numerics.fractions import Relation
from brexbench.core.terms import UNPENALISED
from brexbench.selection.terms.bounds import independence
from brexbench.selection.terms.bounds.levels import Levels
from brexbench.selection.terms.bounds.table import MAX_COLUMNS, ColumnTable

# Unit columns that come this near to a relation are suspected of an exact one, and of one up to rounding.
_EXACT, _ROUNDED = 1e-9, 1e-7
# Recomputing a column may change it by this share of its length, however large the others in its relation are.
_CHANGE = 1e-6
# A ridge this small keeps a dependent column's rounding error from taking a direction away from later columns.
_GUARD = 1e-13
# A share of a unit column is no part of a relation below the first, plus the second times what the relation misses.
_NO_PART, _NOISE = 1e-10, 10.0
# Columns with this much left of each other, squared, are far from any relation.
_CLEAR = 1e-8
# Remainders can depend on each other in turn, but seldom more deeply than this.
_PASSES = 4
# The most bases and relations that are remembered.
_REMEMBERED, _SEPARATING = 20_000, 100
# A checker, too, can show columns independent if their least squared singular value is above this.
_APART = 1e-11


class Elimination(NamedTuple):
    """A relation's column leaves. Its remainder takes its place, unless that is 0 in all the rows that count."""

    dependency: Relation
    remainder: int | None


class Basis(NamedTuple):
    """Attributes:
    columns: in the order given.
    steps: what led to them.
    tied: the columns that a model may need even without their own term, for another term's column that left.
    complete: whether they span all that was given. If not, they are merely some of those columns.
    """

    columns: Ints
    eliminations: tuple[Elimination, ...] = ()
    tied: tuple[int, ...] = ()
    complete: bool = True


def _factored(R: Floats) -> Floats:
    n = R.shape[1]
    return np.triu(lapack.dgeqrf(np.vstack([R, _GUARD * np.eye(n)]), lwork=32 * n)[0][:n])


def _seemingly_dependent(unit: Floats, tolerance: float) -> tuple[Any, Floats]:
    """Which unit columns seem to depend on earlier ones, and the shares of the others in each.

    A small difference of two large columns has a pivot of its own, and shows only in the inverse.
    """
    n = unit.shape[1]
    dependent = np.abs(_factored(unit).diagonal()) < tolerance
    while not dependent.all():
        independent = np.flatnonzero(~dependent)
        R = _factored(unit[:, np.concatenate([independent, np.flatnonzero(dependent)])])
        inverse = lapack.dtrtri(R[: independent.size, : independent.size])[0]
        weak = np.flatnonzero(np.abs(inverse).max(axis=0) > 1 / tolerance)
        if not weak.size:
            shares = np.zeros((n - independent.size, n))
            shares[:, independent] = (inverse @ R[: independent.size, independent.size :]).T
            noise = _NO_PART + _NOISE * np.linalg.norm(R[independent.size :, independent.size :], axis=0)
            return dependent, shares * (np.abs(shares) > noise[:, None])
        dependent[independent[weak[0]]] = True
    return dependent, np.zeros((n, n))


class Bases:
    """Finds bases in a table, and remembers them.

    Attributes:
        named: each column that those before it give. It was recomputed from them if its relation has something `left`.
        root: the basis of all narrow columns, after `survey`.
        clear: whether that found them far from any relation.
        surveyed: whether that came to its end.
    """

    def __init__(self, table: ColumnTable) -> None:
        self.table = table
        self.dependencies: list[Relation] = []
        self.root = Basis(table.unpenalised[:0], complete=False)
        self.well_conditioned = self.analysed = False
        self._all_rows = np.ones(table.n_rows, bool)
        self._involved = np.ones(table.design.size, bool)
        self._triangle: Floats | None = None
        self._cached_dependencies: dict[tuple[int, ...], Relation] = {}
        self._remainders: dict[tuple[Any, ...], int] = {}
        self._bases: dict[bytes, Basis] = {}
        self._separating: deque[Relation] = deque(maxlen=_SEPARATING)

    def copy(self, design: Any) -> "Bases":
        """One that remembers what this does now, and from then on only its own."""
        other = copy.copy(self)
        other.table = self.table.copy(design)
        other._cached_dependencies = dict(self._cached_dependencies)
        other._remainders = dict(self._remainders)
        other._bases = dict(self._bases)
        other._separating = self._separating.copy()
        return other

    @property
    def counts_columns(self) -> bool:
        """Whether sizes are counts that no rank can stand for.

        Without a ridge or a box, a dependent column lowers no loss, so the best models have a count that is their rank.
        """
        table = self.table
        return not (table.by_rank or self.well_conditioned) and (table.ridged or table.boxed)

    def analyse(self, rounding: bool, factors: Sequence[Levels] = ()) -> None:
        """Find the relations among all columns, so that later bases need look only at the columns in them.

        `factors` are the wide ones. A column that is constant in their levels must stay so, or its rounding error
        could be fitted. So it comes first, and is never recomputed from columns that vary.
        """
        table = self.table
        order = table.ordered(~table.wide)
        if order.size > MAX_COLUMNS:
            self.analysed = True
            return
        first = [j for levels in factors if rounding for j in self._constant_in(levels, order)]
        if not order.size or independence.exceeds(table.gram(order), table.n_rows, _CLEAR):
            self.root = Basis(order)
            self.well_conditioned = True
        else:
            if table.has_cached_gram(order):
                self._triangle = table.triangle(table.columns(table.narrow), table.loss.weights)
            given = np.concatenate([table.unpenalised, np.sort(order[table.unpenalised.size :])])
            self._record_dependencies(given[np.lexsort((~np.isin(given, first), given != table.constant))], rounding)
            self.root = self._reduce(order, self._all_rows)
        if self.root.complete:
            in_dependency = [
                j
                for elimination in self.root.eliminations
                for j in (elimination.dependency.column, *elimination.dependency.others)
            ]
            self._involved = np.isin(np.arange(table.design.size), in_dependency)
        self.analysed = True

    def _constant_in(self, levels: Levels, order: Ints) -> Iterator[int]:
        """Those of these columns that are constant in each level. One that is so up to rounding is recomputed."""
        table = self.table
        source = table.design.source
        pivot_rows = levels.largest_rows(table.loss.weights)
        for j in order[order != table.constant].tolist():
            values = np.ravel(source[:, [j]].toarray() if sparse.issparse(source) else source[:, j])
            at_pivots = values[pivot_rows[levels.of_row]]
            deviation = np.abs(values - at_pivots).max()
            if deviation <= min(fractions.ROUNDING * np.abs(values).max(), _CHANGE * values.std()):
                if deviation and j not in table.recomputed():
                    self._recompute_from(levels, j, values[pivot_rows])
                yield j

    def _recompute_from(self, levels: Levels, j: int, by_level: Floats) -> None:
        table = self.table
        column = fractions.Column.of(by_level[levels.of_row])
        others = levels.dummies.tolist()
        factors = [Fraction(value) for value in by_level.tolist()]
        if len(factors) > len(others):  # the last level has the intercept alone
            others.append(table.constant)
            factors[:-1] = [factor - factors[-1] for factor in factors[:-1]]
        left = fractions.remainder(table.exact(j), [column], [Fraction(1)])
        table.recompute(j, column)
        self.dependencies.append(Relation(j, tuple(others), tuple(factors), left))

    def of(self, order: Ints, rows: Any = None) -> Basis:
        """The basis of these columns of the design, on all rows or on those of a mask. Earlier columns stay."""
        if order.size > MAX_COLUMNS:
            return Basis(order[:0], complete=False)
        if rows is not None:
            return self._on_rows(self.of(order), rows)
        involved = self._involved[order] | (not self.table.are_narrow(order))
        part = order[involved]
        key = part.tobytes()
        if key not in self._bases:
            if len(self._bases) * max(part.size, 100) > 100 * _REMEMBERED:
                self._bases.clear()
            self._bases[key] = self._reduce(part, self._all_rows)
        basis = self._bases[key]
        if not basis.complete:
            return basis._replace(columns=order[~involved | np.isin(order, basis.columns)])
        return basis._replace(columns=_eliminated(order, basis.eliminations))

    def _on_rows(self, basis: Basis, rows: Any) -> Basis:
        """The same few relations single out separated rows in node after node, so those are tried first."""
        table = self.table
        order = basis.columns
        eliminations = list(basis.eliminations)
        if not basis.complete:
            return basis
        for dependency in self._separating:
            if (
                dependency.left
                and dependency.left.vanishes(rows)
                and {dependency.column, *dependency.others} <= set(order.tolist())
            ):
                eliminations.append(Elimination(dependency, None))
                order = _eliminated(order, eliminations[-1:])
        H = table.product(table.columns(order), table.loss.weights * rows)
        if order.size and not independence.exceeds(H, table.n_rows, _CLEAR):
            basis = self._reduce(order, rows)
            self._separating.extend(dependency for dependency, remainder in basis.eliminations if remainder is None)
            eliminations += basis.eliminations
            order = basis.columns
        return Basis(order, tuple(eliminations), _tied_columns(table.owner, eliminations), basis.complete)

    def _unit(self, order: Ints, rows: Any) -> tuple[Floats, Floats]:
        """A matrix with the Gram matrix of these columns on these rows, divided by their lengths on all rows."""
        table = self.table
        if self._triangle is not None and rows is self._all_rows and table.has_cached_gram(order):
            R = self._triangle[:, table.places[order]]
            lengths = np.linalg.norm(R, axis=0)
        else:
            values = table.columns(order)
            R = table.triangle(values, table.loss.weights * rows)
            lengths = np.sqrt(values**2 @ table.loss.weights)
        return R / lengths, lengths

    def _suggested(
        self, order: Ints, rows: Any, tolerance: float = _EXACT
    ) -> tuple[Any, Iterator[tuple[int, Ints, Floats]]]:
        """Which columns seem dependent; and each of them with the others, and their factors in the design's units."""
        R, lengths = self._unit(order, rows)
        dependent, shares = _seemingly_dependent(R, tolerance)

        def each() -> Iterator[tuple[int, Ints, Floats]]:
            for place, share in zip(np.flatnonzero(dependent), shares, strict=True):
                part = share[:place] != 0
                if order[0] == self.table.constant and place:  # the user's columns are not centred
                    part[0] = True
                part = np.flatnonzero(part)
                yield int(order[place]), order[part], share[part] * lengths[place] / lengths[part]

        return dependent, each()

    def _reduce(self, order: Ints, rows: Any) -> Basis:
        eliminations: list[Elimination] = []
        for _ in range(_PASSES):
            if not order.size:
                break
            dependent, suggestions = self._suggested(order, rows)
            if dependent.any() and np.count_nonzero(~dependent) >= np.count_nonzero(rows):
                return Basis(order[~dependent], complete=False)  # every response is fitted, so relations would not help
            found = [self._elimination(self._dependency(*suggestion, rows), rows) for suggestion in suggestions]
            eliminations += found
            order = _eliminated(order, found)
            if all(elimination.remainder is None for elimination in found):
                break
        return Basis(order, tuple(eliminations), _tied_columns(self.table.owner, eliminations))

    def _elimination(self, dependency: Relation, rows: Any) -> Elimination:
        if dependency.left is None or dependency.left.vanishes(rows):
            return Elimination(dependency, None)
        if dependency[:3] not in self._remainders:
            self._remainders[dependency[:3]] = self.table.append(dependency.left, self.table.owner[dependency.column])
        return Elimination(dependency, self._remainders[dependency[:3]])

    def _dependency(self, j: int, others: Ints, shares: Floats, rows: Any) -> Relation:
        """An exact relation on these rows if one is found, and otherwise one with a small remainder."""
        key = (j, *sorted(others.tolist()))
        known = self._cached_dependencies.get(key)
        if known and (known.left is None or rows is self._all_rows or known.left.vanishes(rows)):
            return known
        for dependency in self._candidates(j, others, shares, rows):
            if dependency.left is None or dependency.left.vanishes(rows):
                break
        if len(self._cached_dependencies) > _REMEMBERED:
            self._cached_dependencies.clear()
        if rows is self._all_rows or dependency.left is None:
            self._cached_dependencies[key] = dependency
        return dependency

    def _candidates(self, j: int, others: Ints, shares: Floats, rows: Any) -> Iterator[Relation]:
        """Relations with simple factors, with those solved for exactly, and with those of least squares."""
        table = self.table
        factors = self._in_user_units(j, others, shares)
        factors[others == table.constant] += table.means[j]
        simple = [fractions.simplest(factor) for factor in factors.tolist()]
        if others.size and others[0] == table.constant:  # which cancels, so it is taken from one row
            row = int(np.argmax(rows))
            parts = zip(others[1:].tolist(), simple[1:], strict=True)
            simple[0] = table.exact(j).at(row) - sum(factor * table.exact(i).at(row) for i, factor in parts)
            noise = fractions.ROUNDING * (np.abs(factors) @ np.abs(table.means[others]) + table.exact(j).size())
            rounded = Fraction(0) if abs(simple[0]) <= noise else fractions.simplest(float(simple[0]))
            if rounded != simple[0]:
                yield self._with_factors(j, others, [rounded, *simple[1:]])
        yield self._with_factors(j, others, simple)
        values = table.columns(others)
        solved = fractions.solved(table.exact(j), [table.exact(i) for i in others.tolist()], values, rows)
        if solved:
            yield self._with_factors(j, others, solved)
        fitted = [Fraction(factor) for factor in factors.tolist()]
        left = self._with_factors(j, others, fitted).left
        if left is not None and others.size:
            lengths = np.linalg.norm(values, axis=1)
            more = np.linalg.lstsq(values[:, rows].T / lengths, left.rounded()[rows] / table.scales[j], rcond=None)[0]
            corrections = self._in_user_units(j, others, more / lengths).tolist()
            fitted = [factor + Fraction(more) for factor, more in zip(fitted, corrections, strict=True)]
        yield self._with_factors(j, others, fitted)

    def _in_user_units(self, j: int, others: Ints, shares: Floats) -> Floats:
        table = self.table
        factors = shares * table.scales[j] / table.scales[others]
        factors[others == table.constant] -= factors @ table.means[others]
        return factors

    def _with_factors(self, j: int, others: Ints, factors: list[Fraction]) -> Relation:
        deadline.check()
        used = [i for i, factor in enumerate(factors) if factor]
        members = tuple(others[used].tolist())
        nonzero = tuple(factors[i] for i in used)
        left = fractions.remainder(self.table.exact(j), [self.table.exact(i) for i in members], nonzero)
        return Relation(j, members, nonzero, left if left.largest else None)

    def _record_dependencies(self, order: Ints, rounding: bool) -> None:
        """Note each column that earlier ones give. No such column is among another's `others`."""
        table = self.table
        dependent, suggestions = self._suggested(order, self._all_rows, _ROUNDED if rounding else _EXACT)
        spans_all_rows = np.count_nonzero(~dependent) >= table.n_rows
        for j, others, shares in suggestions:
            if spans_all_rows and 2 * others.size > table.n_rows:  # which holds of any column, and tells nothing
                continue
            dependency = self._exact_or_rounded(j, others, shares, rounding)
            if dependency:
                if dependency.left:
                    table.recompute(j, fractions.remainder(table.exact(j), [dependency.left], [Fraction(1)]))
                self.dependencies.append(dependency)

    def _exact_or_rounded(self, j: int, others: Ints, shares: Floats, rounding: bool) -> Relation | None:
        """An exact relation, or else one up to rounding. With simple factors, that is what the user meant."""
        near = None
        for dependency in self._candidates(j, others, shares, self._all_rows):
            if dependency.left is None:
                return dependency
            if rounding and near is None and self._is_rounding(dependency, dependency.left):
                near = dependency
                if fractions.are_simple(dependency.factors):
                    break
        return near

    def _is_rounding(self, dependency: Relation, left: fractions.Column) -> bool:
        table = self.table
        j = dependency.column
        others = [table.exact(i) for i in dependency.others]
        shares = [abs(factor) for factor in dependency.factors]
        if max(shares, default=0) > 1 and not independence.exceeds(
            table.gram(np.array(dependency.others)), table.n_rows, _APART
        ):
            shares = [min(share, Fraction(1)) for share in shares]  # large factors that cancel would excuse any miss
        if not fractions.is_rounding(left, table.exact(j), others, shares):
            return False
        change = table.loss.weights @ (left.rounded() / table.scales[j]) ** 2
        return bool(change <= _CHANGE**2 * (table.loss.weights @ table.columns(np.array([j]))[0] ** 2))


def _eliminated(order: Ints, eliminations: tuple[Elimination, ...] | list[Elimination]) -> Ints:
    if not eliminations:
        return order
    columns = order.tolist()
    for dependency, remainder in eliminations:
        place = columns.index(dependency.column)
        columns[place : place + 1] = [] if remainder is None else [remainder]
    return np.array(columns, np.int64)


def _tied_columns(owner: Ints, eliminations: list[Elimination]) -> tuple[int, ...]:
    tied: set[int] = set()
    for (column, others, _, _), remainder in eliminations:
        if column in tied:
            tied.update(others if remainder is None else (*others, remainder))
        else:
            tied.update(i for i in others if owner[i] not in (owner[column], UNPENALISED))
    return tuple(sorted(tied))
