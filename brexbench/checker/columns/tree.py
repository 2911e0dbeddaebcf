"""The proof checker's replay of a branch-and-bound search in which each column is chosen on its own.

The invariant is that every model lies either in an open node or in a closed part of the tree, and that the bound which
is recorded there holds for it. A *step* is one record of the proof file.

A *signed variable* is a column with a sign. A node has k₀ disjoint *branching sets* of those, and each of its models
has at least one variable from each set. At a dual point with the dual objective D, a model's loss is at least D minus
the *conjugates* of its variables, which are the Fenchel conjugates of their ridge and box (see `relaxation`). A set's
*leader* is its member with the largest conjugate. L(k) is the resulting lower bound on the loss of a node's models of
size k. A column is *mixed* if it took part in a change of basis that removed a linear dependency (see `bases`).

J0 is the objective: the loss, with any ridge term, plus λ0 for each nonzero. *Kept* columns are those that the user
forces into every model.
"""

from collections.abc import Callable
from typing import BinaryIO

import numpy as np

from ..blocks import Array, Block
from ..design import Design, DualPoint
from ..goal import Goal
from ..rounding import EPS
from . import steps
from .nodes import FREE, IN_EVERY_MODEL, OUT, ColumnNode, OpenNodes
from .relaxation import Relaxations


class ColumnTree:
    """The state of the replay. `read` applies a block of steps, and `lower_bound` returns what is proved so far."""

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
        # L(k) is a sum of D and one conjugate for each column of the model. The spare half of that sum's margin covers
        # each conjugate's own error of 2ε. It also covers a conjugate that variable fixing subtracts or adds back,
        # since that one is either among those in the sum or below D.
        self._rates = (np.arange(design.limits.size + 3) + design.kept.size + 8) * EPS
        self._open = OpenNodes(design.limits.size)
        states = np.full(design.limits.size, FREE)
        states.reshape(-1, 2)[design.kept] = IN_EVERY_MODEL
        states[design.limits == 0] = OUT
        self._put(0, ColumnNode(states, -np.inf))

    def read(self, block: Block, report_progress: Callable[[], None]) -> None:
        if block.kind == "relaxation":
            self._relaxations.state(block)
            return
        points = steps.points(block, self.design, self._units, self._relaxations)
        for step in steps.steps(block, self.design):
            report_progress()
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
        """Return an upper bound on the value of the model x."""
        problem = self.design.problem
        return self.goal.value(problem.loss_at_most(x, intercept, self.design.ridge_above, {}), problem.size(x))

    def _put(self, node_id: int, node: ColumnNode) -> None:
        node.bound = max(node.bound, self.goal.trivial_bound(node.size))
        self._open.put(node_id, node)

    def _close(self, node: ColumnNode, bound: float = -np.inf) -> None:
        """Include a node in the bound of the closed parts, or a part of the node for which `bound` also holds."""
        self._closed_bound = min(self._closed_bound, max(node.bound, bound))

    def _split(self, node: ColumnNode, step: steps.Step) -> None:
        without = node.copy()
        without.disallow(step.variables)
        node.add_branching_set(step.variables, each=False)
        self._put(step.other, without)
        self._put(step.other + 1, node)
        self.nodes += 2

    def _bound(self, node: ColumnNode, step: steps.Step, point: DualPoint) -> None:
        """Raise the node's bound by a dual point, and then apply the step's reduced-cost fixing.

        Fixing a variable cuts off a part of the node, which is closed with its own bound. Among the parts of one kind,
        only the one with the lowest bound needs to be computed.
        """
        relaxation = self._relaxations[step.other]
        states = node.states
        outside_bound = relaxation.outside_bound if not step.other or relaxation.holds_for(node) else 0.0

        def value_bound(losses: Array, size: int) -> float:
            return self.goal.lower_bound(np.minimum(losses, outside_bound), size)

        D, conjugates = relaxation.conjugates(point)
        leaders, leader_of = node.leaders(conjugates)
        # Adding a mixed column to a model achieves nothing, since the model has it already as a leader or as kept.
        additional = conjugates.copy()
        additional[relaxation.mixed_variables] = 0
        # A conjugate of at most lambda0 cannot lower J0's bound. It matters only to L(k + 1) for a required variable.
        threshold = 0.0 if step.required.size else self.goal.lambda0
        losses = self._losses(node, D, conjugates, additional, leaders, threshold)
        node.bound = max(node.bound, value_bound(losses, node.size))

        # Close the models that have an excluded variable in addition to one from each branching set.
        excluded = step.variables[states[step.variables] != OUT]
        if excluded.size:
            with_excluded = np.fmax(losses[:-1] - conjugates[excluded].max(), losses[1:])
            self._close(node, value_bound(with_excluded, node.size + 1))
        # Close the models in which an excluded variable takes the place of its branching set's leader.
        in_sets = excluded[states[excluded] != FREE]
        if in_sets.size:
            shortfalls = conjugates[leader_of[states[in_sets]]] - conjugates[in_sets]
            self._close(node, value_bound(losses + shortfalls.min(), node.size))
        # Close the models that lack a required variable.
        if step.required.size:
            forgone = np.where(states[step.required] != OUT, additional[step.required], 0)
            without_required = np.fmax(losses[1:] + forgone.min(), losses[:-1])
            self._close(node, value_bound(without_required, node.size))

        node.disallow(excluded)
        if step.required.size:
            node.add_branching_set(step.required, each=True)
        self._put(step.node, node)

    def _losses(
        self, node: ColumnNode, D: float, conjugates: Array, additional: Array, leaders: Array, threshold: float
    ) -> Array:
        """Return L(k₀), L(k₀ + 1) and so on, to beyond the last size at which the node or a part can be best.

        L(k₀) is D minus the conjugates of the leaders and the kept columns. Each further size subtracts the largest
        conjugate that remains.
        """
        kept = self.design.kept
        of_kept = np.maximum(conjugates[2 * kept], conjugates[2 * kept + 1]).sum() if kept.size else 0
        committed = conjugates[leaders].sum() + of_kept
        others = (additional > threshold) & (node.states >= FREE)
        others[leaders] = False
        ranked = conjugates[others.nonzero()[0]]
        ranked.sort()
        # The other conjugates count as `threshold`. J0 needs only one of them, but a criterion's cost can fall with the
        # size, so it needs them all.
        rest = [threshold] if self.goal.name == "j0" else np.zeros(np.count_nonzero(node.states) + 1 - ranked.size)
        n_sizes = max(self.goal.max_support + 2 - node.size, 1)
        taken = np.concatenate([[committed], ranked[::-1], rest])[:n_sizes].cumsum()
        rates = self._rates[node.size : node.size + taken.size]
        return D - taken - rates * (abs(D) + taken)
