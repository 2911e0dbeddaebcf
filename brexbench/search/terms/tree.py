"""Branch and bound over terms. A node marks each term in, out or free, and carries a bound on the loss at each rank."""

import heapq
import math
import os
from typing import Any, NamedTuple

import numpy as np

from brexbench.kernels.jit import Floats
from brexbench.search.terms import fits
from brexbench.search.terms.bounds import sizes
from brexbench.search.terms.models import Model
from brexbench.search.terms.nodes import Bounder, Evidence, Pulling, Ranks
from brexbench.search.terms.ranking import Ranking

FREE, IN, OUT = 0, 1, -1
# What an open node takes besides its arrays.
_OVERHEAD = 600


class Node(NamedTuple):
    bound: float  # in the goal's units
    number: int
    marks: Any
    curve: Floats  # at most the loss of each of its models of rank 0, 1, …
    start: Floats | None


class Tree:
    """Attributes:
    nodes: how many were bounded.
    closed: the least bound on a model that is in no open node and was never offered to the ranking.
    leaves: the least bound on those that were.
    guess: the terms that the last relaxation mostly kept.
    """

    def __init__(self, ranking: Ranking, memory: float) -> None:
        self.ranking = ranking
        self.table = ranking.models.table
        self.bounder = Bounder(ranking.models.frames)
        goal = ranking.goal
        width = min(goal.most, self.table.design.size, self.table.rows) + 1
        self._floor = goal.floor
        self._factor = goal.factor[:width]
        self._cost = goal.cost[:width]
        self._capacity = memory / (_OVERHEAD + self.table.count + 8 * (width + self.table.design.size))
        self.heap = [Node(float(self._values(np.zeros(width)).min()), 0, np.zeros(self.table.count, np.int8), np.zeros(width), None)]
        self.stack: list[Node] = []
        self.numbered = 1
        self.nodes = 0
        self.closed = math.inf
        self.leaves = math.inf
        self.guess: Any = None

    def _values(self, curves: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.maximum(curves, self._floor) * self._factor + self._cost

    def cutoff(self) -> float:
        return self.ranking.goal.cutoff(self.ranking.to_beat())

    def unseen(self) -> float:
        """A bound on every model that the ranking was not offered."""
        return min([self.closed, *(node.bound for node in (*self.heap[:1], *self.stack))])

    def is_done(self) -> bool:
        return not self.stack and not (self.heap and self.heap[0].bound < self.cutoff())

    def step(self) -> None:
        """Bound the best node, or the last one where memory is short. If the clock interrupts, it stays open."""
        node = self.stack[-1] if self.stack else self.heap[0]
        children = self._children(node) if node.bound < self.cutoff() else [node]
        if self.stack:
            self.stack.pop()
        else:
            heapq.heappop(self.heap)
        cutoff = self.cutoff()
        for child in sorted(children, reverse=True):
            if child.bound >= cutoff:
                self.closed = min(self.closed, child.bound)
            elif len(self.heap) < self._capacity:
                heapq.heappush(self.heap, child)
            else:
                self.stack.append(child)

    def _price(self, node: Node) -> float:
        """The fall in the loss that pays for a unit of rank, at the node's most promising rank."""
        best = self.ranking.best[-1]
        k = int(np.argmin(self._values(node.curve))) if node.number else best.size
        k = min(k, self._cost.size - 2)
        if k < 0:
            return 0.0
        needed = (self.ranking.value(best) - self._cost[k : k + 2]) / self._factor[k : k + 2]
        return max(float(needed[0] - needed[1]), 0.0)

    def _evidence(self, node: Node, ranks: Ranks, sigma: float, pulling: Pulling) -> Evidence | None:
        table = self.table
        plain = table.loss.quadratic and not (table.ridged or table.boxed)
        frame = ranks.frame
        if plain and frame.complete and sigma >= 1e-4 and not ranks.spanned and table.is_small(frame.columns):
            return self.bounder.quick(frame, sigma, pulling)
        order = table.ordered(node.marks == IN, node.marks == FREE)
        return self.bounder.careful(order, frame, node.start, pulling)

    def _children(self, node: Node) -> list[Node]:
        self.table.tick()
        marks, width = node.marks.copy(), node.curve.size
        free = marks == FREE
        ranks, sigma = self.bounder.ranks(marks == IN, free)
        low, high = min(ranks.forced, width), min(ranks.most + 1, width)
        pulling = Pulling(free & (ranks.added > 0), ranks.added, self._price(node), width - 1 - low)
        curve = np.full(width, np.inf)
        curve[low:high] = node.curve[low:high]
        evidence = self._evidence(node, ranks, sigma, pulling) if self._values(curve).min() < self.cutoff() else None
        self.nodes += 1
        start, linear = node.start, sizes.Linear(0.0, np.zeros(marks.size))
        if evidence:
            curve = np.maximum(curve, evidence.full)
            linear = evidence.linear or linear
            start = fits.spread(self.table, evidence.frame.columns, evidence.x)
            self.guess = (marks == IN) | (free & (evidence.shares < 0.5))
        terms = np.flatnonzero(free)
        halves = np.tile(curve, (2, terms.size, 1))
        if low < high:
            whole, *sides = sizes.curves(linear._replace(gains=linear.gains[terms]), ranks.added[terms], high - low)
            curve[low:high] = np.maximum(curve[low:high], whole)
            halves[:, :, low:high] = np.maximum(curve[low:high], sides)
        bound = float(self._values(curve).min())
        if bound >= self.cutoff():
            return [node._replace(bound=bound)]
        if ranks.spanned:
            self._close_leaf(self.ranking.models.fit(marks != OUT, start), bound)
            return []
        bounds = self._values(halves).min(axis=2)
        dead = bounds >= self.cutoff()
        fixed = np.flatnonzero(dead.any(axis=0))
        children = []
        for i in fixed:
            side = int(dead[0, i])  # the half that lives: 1 has the term in
            self.closed = min(self.closed, bounds[1 - side, i])
            marks[terms[i]] = IN if side else OUT
            curve = np.maximum(curve, halves[side, i])
        scores = self._scores(ranks, evidence, pulling, terms, bounds - bound)
        scores[fixed] = -np.inf
        chosen = int(np.argmax(scores))
        if fixed.size and (scores[chosen] < 0 or self._values(curve).min() >= self.cutoff()):
            return [self._node(marks, curve, start)]
        for side, mark in enumerate((OUT, IN)):
            marks[terms[chosen]] = mark
            children.append(self._node(marks.copy(), np.maximum(curve, halves[side, chosen]), start))
        return children

    def _node(self, marks: Any, curve: Floats, start: Floats | None) -> Node:
        self.numbered += 1
        return Node(float(self._values(curve).min()), self.numbered - 1, marks, curve, start)

    def _close_leaf(self, model: Model, bound: float) -> None:
        """A leaf's models all have one span. If its bound falls short of its fit, a better fit may have been missed."""
        self.ranking.offer(model)
        value = self.ranking.value(model)
        if value - bound <= 2 * (value - self.ranking.goal.cutoff(value)) < math.inf:
            self.leaves = min(self.leaves, bound)
        else:
            self.closed = min(self.closed, bound)

    def _scores(self, ranks: Ranks, evidence: Evidence | None, pulling: Pulling, terms: Any, rises: Floats) -> Floats:
        """How much branching on each free term promises; below 0 for one that the forced terms span."""
        table = self.table
        added = ranks.added
        if evidence is None:
            return added[terms] + np.isin(terms, self.ranking.best[0].terms) - 0.5
        price = pulling._price(evidence.costs) or evidence.costs.max() or 1.0
        costs, s = evidence.costs / price, evidence.shares
        rule = os.environ.get("RULE", "0")
        if rule == "0":
            scores = np.minimum(costs, added) * (1 + 1e-3 * costs / (1 + costs))
        elif rule == "1":
            scores = np.sqrt(costs * added)
        elif rule == "2":
            scores = np.sqrt(costs * added) * (0.02 + s * (1 - s))
        elif rule == "3":
            scores = np.sqrt(costs * added * (s + .01) * (1.01 - s)) 
        elif rule == "4":
            scores = np.minimum(costs, added) * (0.02 + s * (1 - s))
        elif rule == "5":
            scores = costs * (0.02 + s)
        elif rule == "6":
            scores = costs
        scores = np.where(added > 0, scores, -1.0)
        if evidence.frame.tied:
            free = np.zeros(table.count + 1, bool)
            free[terms] = True
            ties = np.zeros(table.count + 1)
            for relation, _ in evidence.frame.steps:
                owners = table.owner[[relation.column, *relation.others]]
                owners = owners[free[owners]]
                if owners.size and (owners != owners[0]).any():
                    ties[np.unique(owners)] += 1e-3
                    np.add.at(ties, owners, 1.0)
            scores = np.where(ties[:-1] > 0, np.maximum(scores, 0) + float(os.environ.get("TIE", 1)) * ties[:-1], scores)
        return scores[terms]
