"""The tree of items. At all times, each model is in an open node or was counted, with a bound that holds for it."""

from collections.abc import Callable
from typing import BinaryIO

import numpy as np

from ..blocks import Array, Block
from ..design import Design, DualPoint
from ..goal import Goal
from ..rounding import EPS
from . import steps
from .nodes import FREE, KEPT, OUT, ColumnNode, OpenNodes
from .relaxation import Relaxations


class ColumnTree:
    KINDS = ("steps", "relaxation")

    def __init__(self, problem_block: Block, design: Design, file: BinaryIO) -> None:
        self.design = design
        n_zero_columns = np.setdiff1d(np.flatnonzero(design.is_zero), design.kept).size
        self.goal = Goal(problem_block, design.problem, n_zero_columns)
        self.kept = design.problem.keep
        self.groups: list[Array] = []
        self.nodes = 1
        self.remarks: list[str] = []
        self._units = problem_block.floats("units", design.n_columns)
        self._relaxations = Relaxations(design, file)
        self._closed_bound = np.inf  # the least bound of the closed nodes and of the parts that were cut off
        # L(k) is a sum of D and a gain for each column of the model. The spare half of that sum's margin holds each
        # gain's own 2ε, and that of a gain which a part takes off or puts back: it is among those taken, or below D.
        self._rates = (np.arange(design.limits.size + 3) + design.kept.size + 8) * EPS
        self._open = OpenNodes(design.limits.size)
        states = np.full(design.limits.size, FREE)
        states.reshape(-1, 2)[design.kept] = KEPT
        states[design.limits == 0] = OUT
        self._put(0, ColumnNode(states, -np.inf))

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
                self._close(node, self.goal.trivial_bound(node.size + 1))
                node.disallow(np.flatnonzero(node.states == FREE))
                self._put(step.node, node)
            else:
                self._close(node)

    def lower_bound(self) -> float:
        return min(self._closed_bound, min(self._open.bounds(), default=np.inf))

    def value(self, x: Array, intercept: float) -> float:
        problem = self.design.problem
        return self.goal.value(problem.loss_at_most(x, intercept, self.design.ridge_above, {}), problem.size(x))

    def _put(self, name: int, node: ColumnNode) -> None:
        node.bound = max(node.bound, self.goal.trivial_bound(node.size))
        self._open.put(name, node)

    def _close(self, node: ColumnNode, bound: float = -np.inf) -> None:
        """Count a node, or a part of it that has a bound of its own."""
        self._closed_bound = min(self._closed_bound, max(node.bound, bound))

    def _split(self, node: ColumnNode, step: steps.Step) -> None:
        without = node.copy()
        without.disallow(step.variables)
        node.add_branching_set(step.variables, each=False)
        self._put(step.other, without)
        self._put(step.other + 1, node)
        self.nodes += 2

    def _bound(self, node: ColumnNode, step: steps.Step, point: DualPoint) -> None:
        relaxation = self._relaxations[step.other]
        states = node.states
        outside_bound = relaxation.outside_bound if not step.other or relaxation.holds_for(node) else 0.0

        def least(losses: Array, size: int) -> float:
            return self.goal.lower_bound(np.minimum(losses, outside_bound), size)

        D, conjugates = relaxation.conjugates(point)
        leaders, leader_of = node.leaders(conjugates)
        additional = (
            conjugates.copy()
        )  # what an item adds to a model. That has each mixed column already, as a leader or kept
        additional[relaxation.mixed_variables] = 0
        # A gain of at most lambda0 does not pay for its size, so only the L(k + 1) of a required item needs it.
        losses = self._losses(
            node, D, conjugates, additional, leaders, 0.0 if step.required.size else self.goal.lambda0
        )
        node.bound = max(node.bound, least(losses, node.size))

        # Of the parts of one kind, that of the worst item has the least bound.
        variables = step.variables[states[step.variables] != OUT]
        if variables.size:
            self._close(node, least(np.fmax(losses[:-1] - conjugates[variables].max(), losses[1:]), node.size + 1))
        in_sets = variables[states[variables] != FREE]
        if in_sets.size:
            shortfalls = conjugates[leader_of[states[in_sets]]] - conjugates[in_sets]
            self._close(node, least(losses + shortfalls.min(), node.size))
        if step.required.size:
            forgone = np.where(states[step.required] != OUT, additional[step.required], 0)
            self._close(node, least(np.fmax(losses[1:] + forgone.min(), losses[:-1]), node.size))

        node.disallow(variables)
        if step.required.size:
            node.add_branching_set(step.required, each=True)
        self._put(step.node, node)

    def _losses(
        self, node: ColumnNode, D: float, conjugates: Array, additional: Array, leaders: Array, threshold: float
    ) -> Array:
        """L(k₀), L(k₀ + 1) and so on, past the last size at which the node or a part can have its least value."""
        kept = self.design.kept
        committed = conjugates[leaders].sum() + (
            np.maximum(conjugates[2 * kept], conjugates[2 * kept + 1]).sum() if kept.size else 0
        )
        others = (additional > threshold) & (node.states >= FREE)
        others[leaders] = False
        ranked = conjugates[others.nonzero()[0]]
        ranked.sort()
        # The other gains count as `least_gain`. J0 needs just one of them, but a score's cost can fall with the size.
        rest = [threshold] if self.goal.name == "j0" else np.zeros(np.count_nonzero(node.states) + 1 - ranked.size)
        taken = np.concatenate([[committed], ranked[::-1], rest])[
            : max(self.goal.max_support + 2 - node.size, 1)
        ].cumsum()
        rates = self._rates[node.size : node.size + taken.size]
        return D - taken - rates * (abs(D) + taken)
