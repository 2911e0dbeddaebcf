"""The branch-and-bound tree over terms, where a term is a set of columns that enter a model together.

In a node, each term has a *state*: in, out or free. The node carries a *curve*, which is a lower bound on the loss of
its models at each rank. The node's own bound is the least objective value along that curve. Processing a node raises
its curve, fixes each term for which one branch can be pruned (reduced-cost fixing), and branches on one of the other
terms. The `Ranking` holds the incumbents, and the *cutoff* is the value that a model must beat to join them, less the
tolerance.

A `Design` is the whole problem after centring and scaling. The *table* is a `ColumnTable`, which holds the centred and
scaled columns, and the term that is the `owner` of each. A factor with many levels is *wide*, and is *absorbed* as
fixed effects, so that its dummies are never factorised. The `Goal` is the objective, as a function of a model's loss
and size. The *noise level* is the loss below which a fit counts as exact, as only rounding error is left.
"""

import heapq
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from brexbench.core.kernels.jit import Floats
from brexbench.core.numerics import deadline
from brexbench.selection.arrays import Mask, TermStates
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
# The bytes that an open node takes besides the entries of its arrays.
_NODE_OVERHEAD = 600


class TermNode(NamedTuple):
    """A set of models, which is given by fixing some terms in and others out.

    Attributes:
        bound: a lower bound on their objective values.
        number: identifies the node in a proof file, and breaks ties between equal bounds.
        states: FREE, IN or OUT for each term.
        curve: for each rank from 0 up, a lower bound on the loss of the node's models of that rank.
        start: the parent's fit, as a warm start.
    """

    bound: float
    number: int
    states: TermStates
    curve: Floats
    start: Floats | None


class NodeOutcome(NamedTuple):
    """What processing a node did, as the proof file needs to know it.

    Attributes:
        ranks: the bounds on the rank of the node's models.
        found: the bound on their loss, if one was found.
        fixed: each term that was fixed, with its new state.
        split: the term that was branched on, if any.
        children: the nodes that replace this one. After branching, the child without the term comes first.
    """

    ranks: Ranks
    found: NodeBound | None
    fixed: list[tuple[int, int]]
    split: int | None
    children: list[TermNode]


class BranchAndBound:
    """A best-first search, which becomes depth-first when its memory budget is used up.

    Attributes:
        heap, stack: the open nodes. The stack takes those that do not fit in the heap, and is searched first.
        nodes, n_created: the numbers of nodes that were processed, and that were created.
        closed_bound: a lower bound on the models that are in no open node and were never offered to the ranking.
        leaf_bound: a lower bound on the models that leaves offered to the ranking.
        rounded_relaxation: the terms that the last node's relaxation keeps by more than half.
        log: is called with each node's number, its outcome, and whether each of its children stays open.
    """

    def __init__(self, ranking: Ranking, memory: float) -> None:
        goal = ranking.goal
        self.ranking = ranking
        self.bases = ranking.models.bases
        self.table = ranking.models.table
        self.n_ranks = min(goal.max_support, self.table.design.n_columns) + 1
        self._counters = {bases: RankCounter(bases) for bases in (self.bases, *ranking.models.absorbing.values())}
        self._capacity = memory / (
            _NODE_OVERHEAD + self.table.n_terms + 8 * (self.n_ranks + self.table.design.n_columns)
        )
        self.n_created = 0
        self.heap = sorted(self._decided(np.full(self.table.n_terms, FREE, np.int8), np.zeros(self.n_ranks)))
        self.stack: list[TermNode] = []
        self.nodes = 0
        self.closed_bound = math.inf
        self.leaf_bound = math.inf
        self.rounded_relaxation: Mask | None = None
        self.log: Callable[[int, NodeOutcome, list[bool]], None] | None = None

    def _decided(self, states: TermStates, curve: Floats) -> Iterator[TermNode]:
        """Yield a node for each way of putting the absorbed factors that these states leave free in or out.

        Those factors are never free in the tree, so all descendants of a node work with the same table of columns.
        """
        undecided = self.table.wide & (states == FREE)
        for choice in itertools.product((OUT, IN), repeat=int(undecided.sum())):
            decided = states.copy()
            decided[undecided] = choice
            yield self._node(decided, curve, None)

    def reopen(self, nodes: Iterable[TermNode]) -> None:
        """Replace the open nodes by those of a checkpoint, whose search may have absorbed fewer factors."""
        self.heap = []
        for node in nodes:
            if (node.states[self.table.wide] == FREE).any():
                self.heap.extend(self._decided(node.states, node.curve))
            else:
                self.heap.append(node)
        self.heap.sort()

    def _values(self, curves: Floats) -> Floats:
        """Convert curves of the loss by rank to objective values."""
        goal = self.ranking.goal
        with np.errstate(over="ignore"):
            return np.maximum(curves, goal.noise_level) * goal.factor[: self.n_ranks] + goal.cost[: self.n_ranks]

    def _node(self, states: TermStates, curve: Floats, start: Floats | None) -> TermNode:
        self.n_created += 1
        return TermNode(float(self._values(curve).min()), self.n_created - 1, states, curve, start)

    def _cutoff(self) -> float:
        """Return the bound at or above which a node is pruned."""
        value = self.ranking.value_to_beat()
        return self.ranking.goal.cutoff(value) if value < math.inf else value

    def unexplored_bound(self) -> float:
        """Return a lower bound on every model that has not been offered to the ranking."""
        return min([self.closed_bound, *(node.bound for node in (*self.heap[:1], *self.stack))])

    def is_done(self) -> bool:
        return not self.stack and not (self.heap and self.heap[0].bound < self._cutoff())

    def step(self) -> None:
        """Process the next open node. If the time limit interrupts this, the node stays open."""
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
        """Return the decrease in the loss that pays for one more unit of rank, at the node's most promising rank.

        This is the Lagrange multiplier of the rank in the node's relaxation. It plays the part of λ0.
        """
        goal = self.ranking.goal
        last = self.ranking.best[-1]
        k = min(int(np.argmin(self._values(node.curve))) if node.number else last.size, self.n_ranks - 2)
        if k < 0:
            return 0.0
        needed = (self.ranking.value(last) - goal.cost[k : k + 2]) / goal.factor[k : k + 2]
        return max(float(needed[0] - needed[1]), 0.0)

    def _process(self, node: TermNode) -> NodeOutcome:
        """Bound a node, and then prune it, close it as a leaf, or branch."""
        bounded, outcome, branches = self._bound(node)
        if bounded.bound < self._cutoff():
            if outcome.ranks.spanned:
                self._close_leaf(self.ranking.models.fit(node.states != OUT, bounded.start), bounded.bound)
                outcome = outcome._replace(children=[])
            else:
                outcome = self._fix_and_branch(bounded, outcome, branches)
        self.nodes += 1
        return outcome

    def _bound(self, node: TermNode) -> tuple[TermNode, NodeOutcome, dict[int, Floats]]:
        """Raise the node's curve with bounds on the rank and on the loss of its models.

        Returns:
            The node with its new curve, its outcome if nothing more is done to it, and for each free term that adds
            to the rank, the curves of the branches without and with that term.
        """
        forced = node.states == IN
        free = node.states == FREE
        bases = self.ranking.models.bases_for(forced)

        # Rule out the ranks that no model of the node has.
        ranks = self._counters[bases].of(forced, free)
        possible = slice(min(ranks.forced, self.n_ranks), min(ranks.largest + 1, self.n_ranks))
        curve = np.full(self.n_ranks, np.inf)
        curve[possible] = node.curve[possible]

        # Bound the loss, unless the ranks alone prune the node.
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
            self.rounded_relaxation = forced | (free & (found.exclusion < 0.5))

        # Turn that bound into a curve for the node, and one for each of its possible branches.
        counted = np.flatnonzero(ranks.added)
        whole, *branch_curves = rank_curves.curves(
            linear.base, linear.increases[counted], ranks.added[counted], curve[possible].size
        )
        curve[possible] = np.maximum(curve[possible], whole)
        branches = np.tile(curve, (2, counted.size, 1))
        branches[:, :, possible] = np.maximum(curve[possible], branch_curves)
        bounded = self._node(node.states, curve, start)
        by_term = dict(zip(counted.tolist(), branches.swapaxes(0, 1), strict=True))
        return bounded, NodeOutcome(ranks, found, [], None, [bounded]), by_term

    def _fix_and_branch(self, node: TermNode, outcome: NodeOutcome, branches: dict[int, Floats]) -> NodeOutcome:
        """Fix each term for which one branch can be pruned, and branch on another term.

        `branches` has, for each term, the curves without it and with it.
        """
        states = node.states.copy()
        curve = node.curve
        cutoff = self._cutoff()
        best = self.ranking.best[0].terms
        table = self.ranking.models.bases_for(states == IN).table
        scores = branching.scores(table, states == FREE, outcome.ranks.added, outcome.found, best)
        fixed = []
        bounds = self._values(np.array(list(branches.values()))).min(axis=2).tolist() if branches else []
        for (term, (without, with_term)), (bound_without, bound_with) in zip(branches.items(), bounds, strict=True):
            if max(bound_without, bound_with) >= cutoff:
                is_forced_in = bound_without >= bound_with
                states[term] = IN if is_forced_in else OUT
                curve = np.maximum(curve, with_term if is_forced_in else without)
                self.closed_bound = min(self.closed_bound, max(bound_without, bound_with))
                fixed.append((term, int(states[term])))
        scores[states != FREE] = -np.inf
        term = int(np.argmax(scores))
        if fixed and (scores[term] < 0 or self._values(curve).min() >= cutoff):
            return outcome._replace(fixed=fixed, children=[self._node(states, curve, node.start)])
        children = []
        for state, branch in zip((OUT, IN), branches.get(term, (curve, curve)), strict=True):
            states[term] = state
            children.append(self._node(states.copy(), np.maximum(curve, branch), node.start))
        return outcome._replace(fixed=fixed, split=term, children=children)

    def _close_leaf(self, model: Model, bound: float) -> None:
        """Offer a leaf's model to the ranking, and record the leaf's bound.

        All models of a leaf have the same span. If the bound falls short of the fit, a better fit may have been missed,
        so the bound then counts as that of a model that was never offered.
        """
        self.ranking.offer(model)
        if self.ranking.is_met(model, bound):
            self.leaf_bound = min(self.leaf_bound, bound)
        else:
            self.closed_bound = min(self.closed_bound, bound)
