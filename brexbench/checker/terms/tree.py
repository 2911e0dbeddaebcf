"""The tree of whole terms. Each model is always in an open node or was counted, with a bound that holds for it."""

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
_MAX_COLUMNS = 2000  # in a frame, which takes a second to factor


class TermNode(NamedTuple):
    states: Array  # by term. Term 0 is the kept columns
    losses: Array  # by rank: at most the loss of each of its models


class TermTree:
    KINDS = ("node", "relation", "chosen")

    def __init__(self, block: Block, design: Design, as_columns: bool) -> None:
        """With `as_columns`, the problem is that of single columns, in which a size is a count."""
        problem = design.problem
        self.design = design
        self.table = Table(block, design)
        self.nodes = 1
        self._owner = np.append(
            block.integers("terms", problem.n_columns + 1, problem.n_columns), [0] * problem.intercept
        )
        self._owner = self._owner.astype(np.int64)
        require(not self._owner[design.kept].any(), "a kept column is in a term")
        self._n_terms = int(self._owner.max()) + 1
        self._all_rows = np.ones(design.n_rows, bool)

        # Without the columns that the box or the data hold at 0, and the kept ones that other kept ones give.
        self._usable = design.limits.reshape(-1, 2).any(axis=1)
        self._kept = self._usable & (self._owner == 0)
        reduce(self._kept, map(self.table.dependency, listed(block, "among_kept")), self._all_rows, self._owner.copy())
        owners = self._owner[: problem.n_columns]
        self.kept, *terms = np.split(owners.argsort(kind="stable"), np.bincount(owners).cumsum()[:-1])
        self.groups = [columns for columns in terms if columns.size > 1]
        self._as_columns = as_columns
        self.goal = self._goal_by_count(block) if as_columns else self._goal_by_rank(block)
        besides = f" besides {self.kept.size} kept" * bool(self.kept.size)
        ranked = (
            f"the columns{besides} enter as {sum(columns.size > 0 for columns in terms)} terms, and a size is a rank"
        )
        self.remarks = [] if as_columns else [ranked, *self.table.remarks]
        self._dependencies: dict[int, Dependency] = {}
        self._closed_bound = np.inf  # the least bound of the parts that are closed or cut off
        self._open = {
            0: TermNode(np.where(np.arange(self._n_terms), FREE, IN).astype(np.int8), np.zeros(self.goal.n_sizes))
        }
        self._chosen = Block({}, {})

    def _goal_by_rank(self, block: Block) -> Goal:
        problem = copy.copy(self.design.problem)
        problem.keep = self.kept
        if block.fields.get("goal") == "aicc":  # which counts the kept columns by their rank
            require(self._kept[problem.n_columns :].all(), "the intercept is taken for a dependent column")
            require(self._independent(np.flatnonzero(self._kept)), "the kept columns' rank is not shown")
            problem.keep = np.flatnonzero(self._kept[: problem.n_columns])
        return Goal(block, problem, n_zero_columns=0)

    def _goal_by_count(self, block: Block) -> Goal:
        """A model's count is at least its rank. If the usable columns are independent, only the others add to it."""
        problem = self.design.problem
        require(not self.groups, "it groups columns into terms, and this problem has no groups")
        require(self.kept.size == problem.keep.size, "it keeps a column that this problem does not")
        require(not self.table.changes, "it recomputes a column, and so is of other data")
        usable = np.flatnonzero(self._usable)
        independent = usable.size <= _MAX_COLUMNS and self._independent(usable)
        return Goal(block, problem, self.design.n_columns - usable.size * independent)

    def read(self, block: Block, tick: Callable[[], None]) -> None:
        if block.kind == "relation":
            self._dependencies[block.integer("number")] = self.table.dependency(block.fields.get("relation"))
        elif block.kind == "chosen":
            self._chosen = block
        else:
            require(block.integer("node") in self._open, "a step is on a node that is not open")
            self._step(self._open.pop(block.integer("node")), block)

    def lower_bound(self) -> float:
        return min([self._closed_bound, *map(self._least, self._open.values())])

    def _least(self, node: TermNode) -> float:
        return self.goal.lower_bound(node.losses, 0)

    def value(self, x: Array, intercept: float) -> float:
        """The value of a model of the chosen terms on the recomputed table, at the worst rank that they may have."""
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

    def _independent(self, columns: Array) -> bool:
        return (
            columns.size <= self.design.n_rows
            and singular_value_bound(self.table.gram(columns), self.design.n_rows) > 0
        )

    def _named(self, block: Block, name: str) -> list[Dependency]:
        numbers = block.integers(name, 2**63).tolist()
        require(all(number in self._dependencies for number in numbers), "a relation is used before it is stated")
        return [self._dependencies[number] for number in numbers]

    def _ranks(self, states: Array, block: Block) -> tuple[int, Array, int]:
        """A model's rank is from the first, plus the second's entry for each free term in it, to the last."""
        live = self._usable & (states[self._owner] != OUT)
        basis = block.distinct("basis", self.design.n_columns)
        if not (live[basis].all() and self._independent(basis)):
            basis = basis[:0]
        counts = np.bincount(self._owner[basis], minlength=self._n_terms)
        least = int(counts[states == IN].sum() - self._kept.sum())
        penalised = [dependency for dependency in self._named(block, "dependent") if self._owner[dependency.column]]
        reduce(live, penalised, self._all_rows, self._owner.copy())
        most = min(int(np.count_nonzero(self._owner[live])), self.design.n_rows - int(counts[0]))
        return max(least, 0), counts * (states == FREE) * (least >= 0), most

    def _bound(self, states: Array, block: Block) -> tuple[float, float, Array]:
        """A bound on the loss of every model; and another, which rises by each gain whose term is left out."""
        design = self.design
        increases = np.zeros(self._n_terms)
        form = block.choice("point", ("none", "rows", "gram"))
        if form == "none":
            return 0.0, 0.0, increases
        columns = block.distinct("columns", design.n_columns)
        perturbed = block.distinct("pulled", self._n_terms - 1) + 1
        damping = (
            block.integers("damping", 256, design.n_rows) if "damping" in block.arrays else np.zeros(design.n_rows)
        )
        x, perturbation = np.zeros((2, design.n_columns))
        x[columns] = block.floats("x", columns.size)
        perturbation[columns] = block.floats("pull", columns.size) if perturbed.size else 0

        fitted = self._usable & (states[self._owner] != OUT)
        at_bounds = np.intersect1d(block.integers("held", design.n_columns), np.flatnonzero(fitted))
        fitted[at_bounds] = False
        owner = self._owner.copy()
        plain = [r for r in self._named(block, "relations") if not design.ridge[[r.column, *r.others]].any()]
        reduce(fitted, plain, (damping != perturbations.LEFT_OUT) | (form == "gram"), owner)
        x[~fitted & ~np.isin(np.arange(x.size), at_bounds)] = 0
        fitted = np.flatnonzero(fitted)
        require(fitted.size <= _MAX_COLUMNS, "a point has too many columns")
        by_term = np.where(owner[fitted] == perturbed[:, None], perturbation[fitted], 0)
        bound = perturbations.quadratic(
            self.table, perturbations.BasePoint(x, fitted, at_bounds, damping if form == "rows" else None, by_term)
        )
        if bound is None:
            return 0.0, 0.0, increases
        base, increases[perturbed] = perturbations.linear(
            bound, *(block.floats(name, perturbed.size) for name in ("ceiling", "tangent"))
        )
        return bound.constant, base, increases

    def _step(self, node: TermNode, block: Block) -> None:
        least, ranks, most = self._ranks(node.states, block)
        full, base, increases = self._bound(node.states, block)
        increases = increases * (ranks > 0)
        sizes = np.arange(node.losses.size)
        order = np.flatnonzero(ranks)
        order = order[np.argsort(-increases[order] / ranks[order])]

        def knapsack_bound(term: int, state: int) -> Array:
            """The least loss at each rank with this term marked: the others fill the rank by their gain for a unit."""
            others = order[order != term]
            capacity = sizes - least - ranks[term] * (state == IN)
            taken = np.interp(capacity, np.append(0, ranks[others].cumsum()), np.append(0, increases[others].cumsum()))
            total = increases[others].sum() + increases[term] * (state == OUT)
            # Two sums of the gains, and a quotient in each of the order and the last term's share.
            lower = base + total - taken - 2 * (order.size + 8) * EPS * (abs(base) + total)
            return np.where((capacity < 0) | (sizes > most), np.inf, np.fmax(lower, full))

        def halves(node: TermNode, term: int) -> list[TermNode]:
            require(node.states[term] == FREE, "a term is marked twice")
            marked = [np.where(np.arange(self._n_terms) == term, state, node.states) for state in (OUT, IN)]
            return [TermNode(states, np.fmax(node.losses, knapsack_bound(term, states[term]))) for states in marked]

        node = TermNode(node.states, np.fmax(node.losses, knapsack_bound(0, IN)))
        for decision in block.integers("fixed", 2 * self._n_terms - 2).tolist():
            both = halves(node, decision // 2 + 1)
            node = both[decision % 2]
            self._put(0, both[1 - decision % 2])
        split = block.integers("split", self._n_terms - 1)
        parts = halves(node, int(split[0]) + 1) if split.size else [node]
        for number, part in zip(block.integers("parts", 2**63, len(parts)).tolist(), parts, strict=True):
            self._put(number, part)
        self.nodes += 2 * bool(split.size)

    def _put(self, number: int, node: TermNode) -> None:
        """Number 0 closes a part."""
        require(number not in self._open, "a node is opened twice")
        if number:
            self._open[number] = node
        else:
            self._closed_bound = min(self._closed_bound, self._least(node))
