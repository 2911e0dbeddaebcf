"""Branch and bound over terms. A node marks each term in, out or free, and has a bound on the loss at each rank."""

import heapq
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from brexbench.core.kernels.jit import Floats
from brexbench.core.numerics import deadline
from brexbench.selection.terms import branching, node_bound
from brexbench.selection.terms.bounds import rank_curves
from brexbench.selection.terms.bounds.ranks import RankCounter, Ranks
from brexbench.selection.terms.node_bound import NodeBound
from brexbench.selection.terms.perturbations import Knapsack
from brexbench.selection.terms.ranking import Ranking
from brexbench.solvers.search.outcome import Model

FREE = 0
IN = 1
OUT = -1
# The bytes that an open node takes besides its arrays' entries.
_NODE_OVERHEAD = 600


class TermNode(NamedTuple):
    bound: float  # in the goal's units
    number: int
    marks: Any
    curve: Floats  # at most the loss of each of its models of rank 0, 1, …
    start: Floats | None


class NodeOutcome(NamedTuple):
    """What became of a node. `fixed` has terms and the marks that they got, and `children` has out before in."""

    ranks: Ranks
    found: NodeBound | None
    fixed: list[tuple[int, int]]
    split: int | None
    children: list[TermNode]


class BranchAndBound:
    """Attributes:
    heap, stack: the open nodes. The stack takes those for which the heap has no room, and is searched first.
    nodes, numbered: how many were bounded, and made.
    closed: the least bound on a model that is in no open node and was never offered to the ranking.
    leaves: the least bound on those that were.
    guess: the terms that the last relaxation mostly kept.
    log: hears of each node's number, its fate, and which of its children stay open.
    """

    def __init__(self, ranking: Ranking, memory: float) -> None:
        goal = ranking.goal
        self.ranking = ranking
        self.bases = ranking.models.bases
        self.table = ranking.models.table
        self.n_ranks = min(goal.most, self.table.design.size) + 1
        self._counters = {bases: RankCounter(bases) for bases in (self.bases, *ranking.models.absorbing.values())}
        self._capacity = memory / (_NODE_OVERHEAD + self.table.n_terms + 8 * (self.n_ranks + self.table.design.size))
        self.n_created = 0
        self.heap = sorted(self._node(marks, np.zeros(self.n_ranks), None) for marks in self._roots())
        self.stack: list[TermNode] = []
        self.nodes = 0
        self.closed_bound = math.inf
        self.leaf_bound = math.inf
        self.rounded_relaxation: Any = None
        self.log: Callable[[int, NodeOutcome, list[bool]], None] | None = None

    def _roots(self) -> Iterator[Any]:
        """The marks for each choice of the wide terms. Those are never free, so a node stays with one table."""
        for choice in itertools.product((OUT, IN), repeat=int(self.table.wide.sum())):
            marks = np.zeros(self.table.n_terms, np.int8)
            marks[self.table.wide] = choice
            yield marks

    def _values(self, curves: Floats) -> Floats:
        goal = self.ranking.goal
        with np.errstate(over="ignore"):
            return np.maximum(curves, goal.floor) * goal.factor[: self.n_ranks] + goal.cost[: self.n_ranks]

    def _node(self, marks: Any, curve: Floats, start: Floats | None) -> TermNode:
        self.n_created += 1
        return TermNode(float(self._values(curve).min()), self.n_created - 1, marks, curve, start)

    def _cutoff(self) -> float:
        value = self.ranking.value_to_beat()
        return self.ranking.goal.cutoff(value) if value < math.inf else value

    def unexplored_bound(self) -> float:
        """A bound on every model that the ranking was not offered."""
        return min([self.closed_bound, *(node.bound for node in (*self.heap[:1], *self.stack))])

    def is_done(self) -> bool:
        return not self.stack and not (self.heap and self.heap[0].bound < self._cutoff())

    def step(self) -> None:
        """Bound the best node, or the last one where memory is short. If the clock interrupts, it stays open."""
        deadline.check()
        node = self.stack[-1] if self.stack else self.heap[0]
        outcome = self._process(node) if node.bound < self._cutoff() else None
        if self.stack:
            self.stack.pop()
        else:
            heapq.heappop(self.heap)
        cutoff = self._cutoff()
        if outcome and self.log:
            self.log(node.number, outcome, [child.bound < cutoff for child in outcome.children])
        for child in sorted(outcome.children if outcome else [node], reverse=True):
            if child.bound >= cutoff:
                self.closed_bound = min(self.closed_bound, child.bound)
            elif len(self.heap) < self._capacity:
                heapq.heappush(self.heap, child)
            else:
                self.stack.append(child)

    def _multiplier(self, node: TermNode) -> float:
        """The fall in the loss that pays for a unit of rank, at the node's most promising rank."""
        goal = self.ranking.goal
        last = self.ranking.best[-1]
        k = min(int(np.argmin(self._values(node.curve))) if node.number else last.size, self.n_ranks - 2)
        if k < 0:
            return 0.0
        needed = (self.ranking.value(last) - goal.cost[k : k + 2]) / goal.factor[k : k + 2]
        return max(float(needed[0] - needed[1]), 0.0)

    def _process(self, node: TermNode) -> NodeOutcome:
        forced = node.marks == IN
        free = node.marks == FREE
        bases = self.ranking.models.bases_for(forced)
        ranks = self._counters[bases].of(forced, free)
        possible = slice(min(ranks.forced, self.n_ranks), min(ranks.largest + 1, self.n_ranks))
        curve = np.full(self.n_ranks, np.inf)
        curve[possible] = node.curve[possible]
        found = None
        if self._values(curve).min() < self._cutoff():
            knapsack = Knapsack(ranks.added, self._multiplier(node), self.n_ranks - 1 - ranks.forced)
            found = node_bound.compute(bases, bases.table.ordered(forced, free), ranks, node.start, knapsack)
        start = node.start
        linear = rank_curves.Linear(0.0, np.zeros(free.size))
        if found:
            curve = np.maximum(curve, found.full)
            linear = found.linear
            start = self.table.scatter(found.origin.basis.columns, found.origin.x)
            self.rounded_relaxation = forced | (free & (found.shares < 0.5))
        counted = np.flatnonzero(ranks.added)
        whole, *branch_curves = rank_curves.curves(
            linear.base, linear.increases[counted], ranks.added[counted], curve[possible].size
        )
        curve[possible] = np.maximum(curve[possible], whole)
        branches = np.tile(curve, (2, counted.size, 1))
        branches[:, :, possible] = np.maximum(curve[possible], branch_curves)
        bounded = self._node(node.marks, curve, start)
        outcome = NodeOutcome(ranks, found, [], None, [bounded])
        if bounded.bound < self._cutoff():
            if ranks.spanned:
                self._close_leaf(self.ranking.models.fit(forced | free, start), bounded.bound)
                outcome = outcome._replace(children=[])
            else:
                outcome = self._fix_and_branch(
                    bounded, outcome, dict(zip(counted.tolist(), branches.swapaxes(0, 1), strict=True))
                )
        self.nodes += 1
        return outcome

    def _fix_and_branch(self, node: TermNode, outcome: NodeOutcome, branches: dict[int, Floats]) -> NodeOutcome:
        """Fix each term that has a hopeless half, and split on another. `halves` has curves without and with a term."""
        marks = node.marks.copy()
        curve = node.curve
        cutoff = self._cutoff()
        best = self.ranking.best[0].terms
        table = self.ranking.models.bases_for(marks == IN).table
        scores = branching.scores(table, marks == FREE, outcome.ranks.added, outcome.found, best)
        fixed = []
        bounds = self._values(np.array(list(branches.values()))).min(axis=2).tolist() if branches else []
        for (term, (without, with_term)), (bound_without, bound_with) in zip(branches.items(), bounds, strict=True):
            if max(bound_without, bound_with) >= cutoff:
                is_forced_in = bound_without >= bound_with
                marks[term] = IN if is_forced_in else OUT
                curve = np.maximum(curve, with_term if is_forced_in else without)
                self.closed_bound = min(self.closed_bound, max(bound_without, bound_with))
                fixed.append((term, int(marks[term])))
        scores[marks != FREE] = -np.inf
        term = int(np.argmax(scores))
        if fixed and (scores[term] < 0 or self._values(curve).min() >= cutoff):
            return outcome._replace(fixed=fixed, children=[self._node(marks, curve, node.start)])
        children = []
        for mark, branch in zip((OUT, IN), branches.get(term, (curve, curve)), strict=True):
            marks[term] = mark
            children.append(self._node(marks.copy(), np.maximum(curve, branch), node.start))
        return outcome._replace(fixed=fixed, split=term, children=children)

    def _close_leaf(self, model: Model, bound: float) -> None:
        """A leaf's models all have one span. If its bound falls short of its fit, a better fit may have been missed."""
        self.ranking.offer(model)
        if self.ranking.is_met(model, bound):
            self.leaf_bound = min(self.leaf_bound, bound)
        else:
            self.closed_bound = min(self.closed_bound, bound)
