"""The proof checker's replay of a search over whole terms, in which a model's size is the rank that its terms add.

The invariant is that every model lies either in an open node or in a closed part of the tree, and that the bound which
is recorded there holds for it. A node has each term in, out or free, and a column is live if its term is not out. Term
0 consists of the kept columns, which are in every model.

A *step* is one record of the proof file. It bounds the loss by a dual point, with a *perturbation* of that point for
each term that a model may leave out (see `perturbations`). The file calls a perturbation a "pull", a linear dependency
a "relation", and the diagonal that makes the bound separable the "ceiling".

A *term* is a set of columns that enter a model together, such as the dummies of a factor.
"""

import copy
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..blocks import Array, Block, require
from ..design import Design
from ..exact import listed
from ..goal import Goal
from ..rounding import EPS
from . import perturbations
from .dependencies import Dependency, Table, reduce, singular_value_bound

FREE = 0
IN = 1
OUT = 2
# The limit on the columns of one fit. This many take about a second to factor.
_MAX_COLUMNS = 2000


class TermNode(NamedTuple):
    states: Array  # FREE, IN or OUT for each term
    losses: Array  # for each rank, a lower bound on the loss of the node's models of that rank


class TermTree:
    """The state of the replay. `read` applies a block, and `lower_bound` returns what is proved so far."""

    KINDS = ("node", "relation", "chosen")

    def __init__(self, block: Block, design: Design, as_columns: bool) -> None:
        """With `as_columns`, the proof is checked for a problem whose size is a count of columns and not a rank."""
        problem = design.problem
        self.design = design
        self.table = Table(block, design)
        self.nodes = 1
        # The term of each column. The intercept belongs to term 0.
        self._owner = np.zeros(design.n_columns, np.int64)
        self._owner[: problem.n_columns] = block.integers("terms", problem.n_columns + 1, problem.n_columns)
        require(not self._owner[design.kept].any(), "a kept column is in a term")
        self._n_terms = int(self._owner.max()) + 1
        self._all_rows = np.ones(design.n_rows, bool)

        # A column is usable unless its box or its data hold it at 0. `_kept` omits those that depend on other kept
        # ones.
        self._usable = design.limits.reshape(-1, 2).any(axis=1)
        self._kept = self._usable & (self._owner == 0)
        reduce(self._kept, map(self.table.dependency, listed(block, "among_kept")), self._all_rows, self._owner.copy())
        owners = self._owner[: problem.n_columns]
        self.kept, *terms = np.split(owners.argsort(kind="stable"), np.bincount(owners).cumsum()[:-1])
        self.groups = [columns for columns in terms if columns.size > 1]
        self._as_columns = as_columns
        self.goal = self._goal_by_count(block) if as_columns else self._goal_by_rank(block)
        besides = f" besides {self.kept.size} kept" if self.kept.size else ""
        n_nonempty = sum(columns.size > 0 for columns in terms)
        ranked = f"the columns{besides} enter as {n_nonempty} terms, and a size is a rank"
        self.remarks = [] if as_columns else [ranked, *self.table.remarks]
        self._dependencies: dict[int, Dependency] = {}
        self._closed_bound = np.inf  # the least bound of the parts that are closed or cut off
        root_states = np.full(self._n_terms, FREE, np.int8)
        root_states[0] = IN
        self._open = {0: TermNode(root_states, np.zeros(self.goal.n_sizes))}
        self._chosen = Block({}, {})

    def _goal_by_rank(self, block: Block) -> Goal:
        problem = copy.copy(self.design.problem)
        problem.keep = self.kept
        if block.fields.get("goal") == "aicc":  # which counts the kept columns by their rank
            require(self._kept[problem.n_columns :].all(), "the intercept is taken for a dependent column")
            require(self._are_independent(np.flatnonzero(self._kept)), "the kept columns' rank is not shown")
            problem.keep = np.flatnonzero(self._kept[: problem.n_columns])
        return Goal(block, problem, n_zero_columns=0)

    def _goal_by_count(self, block: Block) -> Goal:
        """Return the goal for a size that counts columns, which is at least their rank.

        If the usable columns are independent, only the unusable ones can make the count exceed the rank.
        """
        problem = self.design.problem
        require(not self.groups, "it groups columns into terms, and this problem has no groups")
        require(self.kept.size == problem.keep.size, "it keeps a column that this problem does not")
        require(not self.table.changes, "it recomputes a column, and so is of other data")
        usable = np.flatnonzero(self._usable)
        independent = usable.size <= _MAX_COLUMNS and self._are_independent(usable)
        n_unusable = self.design.n_columns - usable.size
        return Goal(block, problem, n_unusable if independent else self.design.n_columns)

    def read(self, block: Block, report_progress: Callable[[], None]) -> None:
        if block.kind == "relation":
            self._dependencies[block.integer("number")] = self.table.dependency(block.fields.get("relation"))
        elif block.kind == "chosen":
            self._chosen = block
        else:
            require(block.integer("node") in self._open, "a step is on a node that is not open")
            self._step(self._open.pop(block.integer("node")), block)

    def lower_bound(self) -> float:
        return min([self._closed_bound, *map(self._value_bound, self._open.values())])

    def _value_bound(self, node: TermNode) -> float:
        return self.goal.lower_bound(node.losses, 0)

    def value(self, x: Array, intercept: float) -> float:
        """Return an upper bound on the model's value on the recomputed table, at the worst rank that it may have."""
        problem = self.design.problem
        loss = problem.loss_at_most(x, intercept, self.design.ridge_above, self.table.changes)
        if self._as_columns:
            return self.goal.value(loss, problem.size(x))
        states = np.full(self._n_terms, OUT)
        states[0] = states[self._chosen.integers("terms", self._n_terms - 1) + 1] = IN
        if (states[self._owner[np.flatnonzero(x)]] == OUT).any():
            return np.inf
        least, _, most = self._ranks(states, self._chosen)
        return max((self.goal.value(loss, size) for size in range(least, most + 1)), default=np.inf)

    def _are_independent(self, columns: Array) -> bool:
        n_rows = self.design.n_rows
        return columns.size <= n_rows and singular_value_bound(self.table.gram(columns), n_rows) > 0

    def _dependencies_in(self, block: Block, name: str) -> list[Dependency]:
        numbers = block.integers(name, 2**63).tolist()
        require(
            all(number in self._dependencies for number in numbers), "a linear dependency is used before it is stated"
        )
        return [self._dependencies[number] for number in numbers]

    def _ranks(self, states: Array, block: Block) -> tuple[int, Array, int]:
        """Return bounds on the rank of a node's models, as (least, ranks, most).

        A model's rank is at least `least` plus `ranks[g]` for each free term g that it contains, and at most `most`.
        """
        live = self._usable & (states[self._owner] != OUT)
        basis = block.distinct("basis", self.design.n_columns)
        if not (live[basis].all() and self._are_independent(basis)):
            basis = basis[:0]
        counts = np.bincount(self._owner[basis], minlength=self._n_terms)
        least = int(counts[states == IN].sum() - self._kept.sum())
        penalised = [
            dependency for dependency in self._dependencies_in(block, "dependent") if self._owner[dependency.column]
        ]
        reduce(live, penalised, self._all_rows, self._owner.copy())
        most = min(int(np.count_nonzero(self._owner[live])), self.design.n_rows - int(counts[0]))
        if least < 0:
            return 0, np.zeros_like(counts), most
        return least, np.where(states == FREE, counts, 0), most

    def _bound(self, states: Array, block: Block) -> tuple[float, float, Array]:
        """Return two lower bounds on the loss of a node's models, as (common_bound, base, increases).

        The first holds for every model. The second is `base` plus `increases[g]` for each term g that it leaves out.
        """
        increases = np.zeros(self._n_terms)
        form = block.choice("point", ("none", "rows", "gram"))
        if form == "none":
            return 0.0, 0.0, increases
        perturbed = block.distinct("pulled", self._n_terms - 1) + 1
        bound = perturbations.quadratic(self.table, self._base_point(states, block, form, perturbed))
        if bound is None:
            return 0.0, 0.0, increases
        diagonal = block.floats("ceiling", perturbed.size)
        tangent = block.floats("tangent", perturbed.size)
        base, increases[perturbed] = perturbations.linear(bound, diagonal, tangent)
        return bound.constant, base, increases

    def _base_point(self, states: Array, block: Block, form: str, perturbed: Array) -> perturbations.BasePoint:
        """Read a step's fit and its perturbations, and restrict them to the columns on which they are valid."""
        design = self.design
        columns = block.distinct("columns", design.n_columns)
        damping = np.zeros(design.n_rows)
        if "damping" in block.arrays:
            damping = block.integers("damping", 256, design.n_rows)
        x, perturbation = np.zeros((2, design.n_columns))
        x[columns] = block.floats("x", columns.size)
        if perturbed.size:
            perturbation[columns] = block.floats("pull", columns.size)

        is_fitted = self._usable & (states[self._owner] != OUT)
        at_bounds = np.intersect1d(block.integers("held", design.n_columns), np.flatnonzero(is_fitted))
        is_fitted[at_bounds] = False
        owner = self._owner.copy()
        stated = self._dependencies_in(block, "relations")
        without_ridge = [each for each in stated if not design.ridge[[each.column, *each.others]].any()]
        counted_rows = (damping != perturbations.LEFT_OUT) | (form == "gram")
        reduce(is_fitted, without_ridge, counted_rows, owner)
        x[~is_fitted & ~np.isin(np.arange(x.size), at_bounds)] = 0
        fitted = np.flatnonzero(is_fitted)
        require(fitted.size <= _MAX_COLUMNS, "a point has too many columns")
        by_term = np.where(owner[fitted] == perturbed[:, None], perturbation[fitted], 0)
        return perturbations.BasePoint(x, fitted, at_bounds, damping if form == "rows" else None, by_term)

    def _step(self, node: TermNode, block: Block) -> None:
        """Raise a node's bounds, fix the terms that the block lists, and then branch on a term or keep the node."""
        least, ranks, most = self._ranks(node.states, block)
        common_bound, base, increases = self._bound(node.states, block)
        increases = increases * (ranks > 0)
        sizes = np.arange(node.losses.size)
        order = np.flatnonzero(ranks)
        order = order[np.argsort(-increases[order] / ranks[order])]

        def knapsack_bound(term: int, state: int) -> Array:
            """Bound the loss at each rank when this term has this state, by a fractional knapsack.

            The other terms fill the rank in the order of their increase per unit of rank, and those left over add
            their increases to the bound.
            """
            others = order[order != term]
            capacity = sizes - least - (ranks[term] if state == IN else 0)
            taken = np.interp(capacity, np.append(0, ranks[others].cumsum()), np.append(0, increases[others].cumsum()))
            total = increases[others].sum() + (increases[term] if state == OUT else 0)
            # The margin covers two sums of the increases, the quotients that order them, and the last term's fraction.
            lower = base + total - taken - 2 * (order.size + 8) * EPS * (abs(base) + total)
            return np.where((capacity < 0) | (sizes > most), np.inf, np.fmax(lower, common_bound))

        def children(node: TermNode, term: int) -> list[TermNode]:
            """Return the node's two children, with this term out and with it in."""
            require(node.states[term] == FREE, "a term is marked twice")
            child_states = [np.where(np.arange(self._n_terms) == term, state, node.states) for state in (OUT, IN)]
            return [
                TermNode(states, np.fmax(node.losses, knapsack_bound(term, states[term]))) for states in child_states
            ]

        node = TermNode(node.states, np.fmax(node.losses, knapsack_bound(0, IN)))
        for decision in block.integers("fixed", 2 * self._n_terms - 2).tolist():
            both = children(node, decision // 2 + 1)
            node = both[decision % 2]
            self._put(0, both[1 - decision % 2])
        split = block.integers("split", self._n_terms - 1)
        parts = children(node, int(split[0]) + 1) if split.size else [node]
        for number, part in zip(block.integers("parts", 2**63, len(parts)).tolist(), parts, strict=True):
            self._put(number, part)
        if split.size:
            self.nodes += 2

    def _put(self, number: int, node: TermNode) -> None:
        """Open a node under this number, or close it if the number is 0."""
        require(number not in self._open, "a node is opened twice")
        if number:
            self._open[number] = node
        else:
            self._closed_bound = min(self._closed_bound, self._value_bound(node))
