"""The tree of items. At all times, each model is in an open node or was counted, with a bound that holds for it."""

from collections.abc import Callable
from typing import BinaryIO

import numpy as np

from ..blocks import Array, Block
from ..design import Design, Point
from ..goal import Goal
from ..rounding import EPS
from . import steps
from .nodes import FREE, KEPT, OUT, Node, OpenNodes
from .relaxation import Relaxations


class ItemTree:
    KINDS = ("steps", "relaxation")

    def __init__(self, problem_block: Block, design: Design, file: BinaryIO) -> None:
        self.design = design
        idle = np.setdiff1d(np.flatnonzero(design.idle), design.kept).size
        self.goal = Goal(problem_block, design.problem, idle)
        self.kept = design.problem.keep
        self.groups: list[Array] = []
        self.nodes = 1
        self.remarks: list[str] = []
        self._units = problem_block.floats("units", design.columns)
        self._relaxations = Relaxations(design, file)
        self._counted = np.inf  # the least bound of the closed nodes and of the parts that were cut off
        # L(k) is a sum of D and a gain for each column of the model. The spare half of that sum's margin holds each
        # gain's own 2ε, and that of a gain which a part takes off or puts back: it is among those taken, or below D.
        self._rates = (np.arange(design.ends.size + 3) + design.kept.size + 8) * EPS
        self._open = OpenNodes(design.ends.size)
        marks = np.full(design.ends.size, FREE)
        marks.reshape(-1, 2)[design.kept] = KEPT
        marks[design.ends == 0] = OUT
        self._put(0, Node(marks, -np.inf))

    def read(self, block: Block, tick: Callable[[], None]) -> None:
        if block.kind == "relaxation":
            self._relaxations.state(block)
            return
        points = steps.points(block, self.design, self._units, self._relaxations)
        for step in steps.steps(block, self.design):
            tick()
            node = self._open.take(step.node)
            if step.kind == steps.SPLIT:
                self._split(node, step)
            elif step.kind == steps.BOUND:
                self._bound(node, step, next(points))
            elif step.kind == steps.FULL:
                self._count(node, self.goal.floor(node.size + 1))
                node.disallow(np.flatnonzero(node.marks == FREE))
                self._put(step.node, node)
            else:
                self._count(node)

    def lower_bound(self) -> float:
        return min(self._counted, min(self._open.bounds(), default=np.inf))

    def value(self, x: Array, intercept: float) -> float:
        problem = self.design.problem
        return self.goal.value(problem.loss_at_most(x, intercept, self.design.most_ridge, {}), problem.size(x))

    def _put(self, name: int, node: Node) -> None:
        node.bound = max(node.bound, self.goal.floor(node.size))
        self._open.put(name, node)

    def _count(self, node: Node, bound: float = -np.inf) -> None:
        """Count a node, or a part of it that has a bound of its own."""
        self._counted = min(self._counted, max(node.bound, bound))

    def _split(self, node: Node, step: steps.Step) -> None:
        without = node.copy()
        without.disallow(step.items)
        node.cover(step.items, each=False)
        self._put(step.other, without)
        self._put(step.other + 1, node)
        self.nodes += 2

    def _bound(self, node: Node, step: steps.Step, point: Point) -> None:
        relaxation = self._relaxations[step.other]
        marks = node.marks
        ceiling = relaxation.ceiling if not step.other or relaxation.holds_for(node) else 0.0

        def least(losses: Array, size: int) -> float:
            return self.goal.least(np.minimum(losses, ceiling), size)

        D, gains = relaxation.gains(point)
        leaders, leader_of = node.leaders(gains)
        further = gains.copy()  # what an item adds to a model. That has each mixed column already, as a leader or kept
        further[relaxation.mixed_items] = 0
        # A gain of at most lambda0 does not pay for its size, so only the L(k + 1) of a required item needs it.
        losses = self._losses(node, D, gains, further, leaders, 0.0 if step.required.size else self.goal.lambda0)
        node.bound = max(node.bound, least(losses, node.size))

        # Of the parts of one kind, that of the worst item has the least bound.
        items = step.items[marks[step.items] != OUT]
        if items.size:
            self._count(node, least(np.fmax(losses[:-1] - gains[items].max(), losses[1:]), node.size + 1))
        stand_ins = items[marks[items] != FREE]
        if stand_ins.size:
            shortfalls = gains[leader_of[marks[stand_ins]]] - gains[stand_ins]
            self._count(node, least(losses + shortfalls.min(), node.size))
        if step.required.size:
            forgone = np.where(marks[step.required] != OUT, further[step.required], 0)
            self._count(node, least(np.fmax(losses[1:] + forgone.min(), losses[:-1]), node.size))

        node.disallow(items)
        if step.required.size:
            node.cover(step.required, each=True)
        self._put(step.node, node)

    def _losses(self, node: Node, D: float, gains: Array, further: Array, leaders: Array, least_gain: float) -> Array:
        """L(k₀), L(k₀ + 1) and so on, past the last size at which the node or a part can have its least value."""
        kept = self.design.kept
        certain = gains[leaders].sum() + (np.maximum(gains[2 * kept], gains[2 * kept + 1]).sum() if kept.size else 0)
        others = (further > least_gain) & (node.marks >= FREE)
        others[leaders] = False
        ranked = gains[others.nonzero()[0]]
        ranked.sort()
        # The other gains count as `least_gain`. J0 needs just one of them, but a score's cost can fall with the size.
        rest = [least_gain] if self.goal.name == "j0" else np.zeros(np.count_nonzero(node.marks) + 1 - ranked.size)
        taken = np.concatenate([[certain], ranked[::-1], rest])[: max(self.goal.most + 2 - node.size, 1)].cumsum()
        rates = self._rates[node.size : node.size + taken.size]
        return D - taken - rates * (abs(D) + taken)
