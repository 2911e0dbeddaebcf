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
from . import tilts
from .relations import Relation, Table, least_singular, reduce

FREE = 0
IN = 1
OUT = 2
_MOST_COLUMNS = 2000  # in a frame, which takes a second to factor


class Node(NamedTuple):
    marks: Array  # by term. Term 0 is the kept columns
    losses: Array  # by rank: at most the loss of each of its models


class TermTree:
    KINDS = ("node", "relation", "chosen")

    def __init__(self, block: Block, design: Design, as_columns: bool) -> None:
        """With `as_columns`, the problem is that of single columns, in which a size is a count."""
        problem = design.problem
        self.design = design
        self.table = Table(block, design)
        self.nodes = 1
        self._owner = np.append(block.wholes("terms", problem.columns + 1, problem.columns), [0] * problem.intercept)
        self._owner = self._owner.astype(np.int64)
        require(not self._owner[design.kept].any(), "a kept column is in a term")
        self._count = int(self._owner.max()) + 1
        self._all_rows = np.ones(design.rows, bool)

        # Without the columns that the box or the data hold at 0, and the kept ones that other kept ones give.
        self._usable = design.ends.reshape(-1, 2).any(axis=1)
        self._kept = self._usable & (self._owner == 0)
        reduce(self._kept, map(self.table.relation, listed(block, "among_kept")), self._all_rows, self._owner.copy())
        owners = self._owner[: problem.columns]
        self.kept, *terms = np.split(owners.argsort(kind="stable"), np.bincount(owners).cumsum()[:-1])
        self.groups = [columns for columns in terms if columns.size > 1]
        self._as_columns = as_columns
        self.goal = self._goal_by_count(block) if as_columns else self._goal_by_rank(block)
        besides = f" besides {self.kept.size} kept" * bool(self.kept.size)
        ranked = (
            f"the columns{besides} enter as {sum(columns.size > 0 for columns in terms)} terms, and a size is a rank"
        )
        self.remarks = [] if as_columns else [ranked, *self.table.remarks]
        self._relations: dict[int, Relation] = {}
        self._counted = np.inf  # the least bound of the parts that are closed or cut off
        self._open = {0: Node(np.where(np.arange(self._count), FREE, IN).astype(np.int8), np.zeros(self.goal.sizes))}
        self._chosen = Block({}, {})

    def _goal_by_rank(self, block: Block) -> Goal:
        problem = copy.copy(self.design.problem)
        problem.keep = self.kept
        if block.fields.get("goal") == "aicc":  # which counts the kept columns by their rank
            require(self._kept[problem.columns :].all(), "the intercept is taken for a dependent column")
            require(self._independent(np.flatnonzero(self._kept)), "the kept columns' rank is not shown")
            problem.keep = np.flatnonzero(self._kept[: problem.columns])
        return Goal(block, problem, idle=0)

    def _goal_by_count(self, block: Block) -> Goal:
        """A model's count is at least its rank. If the usable columns are independent, only the others add to it."""
        problem = self.design.problem
        require(not self.groups, "it groups columns into terms, and this problem has no groups")
        require(self.kept.size == problem.keep.size, "it keeps a column that this problem does not")
        require(not self.table.changes, "it recomputes a column, and so is of other data")
        usable = np.flatnonzero(self._usable)
        independent = usable.size <= _MOST_COLUMNS and self._independent(usable)
        return Goal(block, problem, self.design.columns - usable.size * independent)

    def read(self, block: Block, tick: Callable[[], None]) -> None:
        if block.kind == "relation":
            self._relations[block.whole("number")] = self.table.relation(block.fields.get("relation"))
        elif block.kind == "chosen":
            self._chosen = block
        else:
            require(block.whole("node") in self._open, "a step is on a node that is not open")
            self._step(self._open.pop(block.whole("node")), block)

    def lower_bound(self) -> float:
        return min([self._counted, *map(self._least, self._open.values())])

    def _least(self, node: Node) -> float:
        return self.goal.least(node.losses, 0)

    def value(self, x: Array, intercept: float) -> float:
        """The value of a model of the chosen terms on the recomputed table, at the worst rank that they may have."""
        problem = self.design.problem
        loss = problem.loss_at_most(x, intercept, self.design.most_ridge, self.table.changes)
        if self._as_columns:
            return self.goal.value(loss, problem.size(x))
        marks = np.full(self._count, OUT)
        marks[0] = marks[self._chosen.wholes("terms", self._count - 1) + 1] = IN
        if (marks[self._owner[np.flatnonzero(x)]] == OUT).any():
            return np.inf
        least, _, most = self._ranks(marks, self._chosen)
        return max((self.goal.value(loss, size) for size in range(least, most + 1)), default=np.inf)

    def _independent(self, columns: Array) -> bool:
        return columns.size <= self.design.rows and least_singular(self.table.gram(columns), self.design.rows) > 0

    def _named(self, block: Block, name: str) -> list[Relation]:
        numbers = block.wholes(name, 2**63).tolist()
        require(all(number in self._relations for number in numbers), "a relation is used before it is stated")
        return [self._relations[number] for number in numbers]

    def _ranks(self, marks: Array, block: Block) -> tuple[int, Array, int]:
        """A model's rank is from the first, plus the second's entry for each free term in it, to the last."""
        live = self._usable & (marks[self._owner] != OUT)
        basis = block.distinct("basis", self.design.columns)
        if not (live[basis].all() and self._independent(basis)):
            basis = basis[:0]
        counts = np.bincount(self._owner[basis], minlength=self._count)
        least = int(counts[marks == IN].sum() - self._kept.sum())
        penalised = [relation for relation in self._named(block, "dependent") if self._owner[relation.column]]
        reduce(live, penalised, self._all_rows, self._owner.copy())
        most = min(int(np.count_nonzero(self._owner[live])), self.design.rows - int(counts[0]))
        return max(least, 0), counts * (marks == FREE) * (least >= 0), most

    def _bound(self, marks: Array, block: Block) -> tuple[float, float, Array]:
        """A bound on the loss of every model; and another, which rises by each gain whose term is left out."""
        design = self.design
        gains = np.zeros(self._count)
        form = block.word("point", ("none", "rows", "gram"))
        if form == "none":
            return 0.0, 0.0, gains
        columns = block.distinct("columns", design.columns)
        tilted = block.distinct("pulled", self._count - 1) + 1
        damping = block.wholes("damping", 256, design.rows) if "damping" in block.arrays else np.zeros(design.rows)
        x, tilt = np.zeros((2, design.columns))
        x[columns] = block.floats("x", columns.size)
        tilt[columns] = block.floats("pull", columns.size) if tilted.size else 0

        frame = self._usable & (marks[self._owner] != OUT)
        held = np.intersect1d(block.wholes("held", design.columns), np.flatnonzero(frame))
        frame[held] = False
        owner = self._owner.copy()
        plain = [r for r in self._named(block, "relations") if not design.ridge[[r.column, *r.others]].any()]
        reduce(frame, plain, (damping != tilts.LEFT_OUT) | (form == "gram"), owner)
        x[~frame & ~np.isin(np.arange(x.size), held)] = 0
        frame = np.flatnonzero(frame)
        require(frame.size <= _MOST_COLUMNS, "a point has too many columns")
        forces = np.where(owner[frame] == tilted[:, None], tilt[frame], 0)
        bound = tilts.quadratic(self.table, tilts.Point(x, frame, held, damping if form == "rows" else None, forces))
        if bound is None:
            return 0.0, 0.0, gains
        base, gains[tilted] = tilts.linear(bound, *(block.floats(name, tilted.size) for name in ("ceiling", "tangent")))
        return bound.constant, base, gains

    def _step(self, node: Node, block: Block) -> None:
        least, ranks, most = self._ranks(node.marks, block)
        full, base, gains = self._bound(node.marks, block)
        gains = gains * (ranks > 0)
        sizes = np.arange(node.losses.size)
        order = np.flatnonzero(ranks)
        order = order[np.argsort(-gains[order] / ranks[order])]

        def filled(term: int, mark: int) -> Array:
            """The least loss at each rank with this term marked: the others fill the rank by their gain for a unit."""
            others = order[order != term]
            room = sizes - least - ranks[term] * (mark == IN)
            taken = np.interp(room, np.append(0, ranks[others].cumsum()), np.append(0, gains[others].cumsum()))
            total = gains[others].sum() + gains[term] * (mark == OUT)
            # Two sums of the gains, and a quotient in each of the order and the last term's share.
            lower = base + total - taken - 2 * (order.size + 8) * EPS * (abs(base) + total)
            return np.where((room < 0) | (sizes > most), np.inf, np.fmax(lower, full))

        def halves(node: Node, term: int) -> list[Node]:
            require(node.marks[term] == FREE, "a term is marked twice")
            marked = [np.where(np.arange(self._count) == term, mark, node.marks) for mark in (OUT, IN)]
            return [Node(marks, np.fmax(node.losses, filled(term, marks[term]))) for marks in marked]

        node = Node(node.marks, np.fmax(node.losses, filled(0, IN)))
        for item in block.wholes("fixed", 2 * self._count - 2).tolist():
            both = halves(node, item // 2 + 1)
            node = both[item % 2]
            self._put(0, both[1 - item % 2])
        split = block.wholes("split", self._count - 1)
        parts = halves(node, int(split[0]) + 1) if split.size else [node]
        for number, part in zip(block.wholes("parts", 2**63, len(parts)).tolist(), parts, strict=True):
            self._put(number, part)
        self.nodes += 2 * bool(split.size)

    def _put(self, number: int, node: Node) -> None:
        """Number 0 closes a part."""
        require(number not in self._open, "a node is opened twice")
        if number:
            self._open[number] = node
        else:
            self._counted = min(self._counted, self._least(node))
