"""Drive the compiled search from Python, which keeps the clock, answers Ctrl-C and fits proposed supports."""

from typing import Any

import numpy as np

from brexbench.errors import InputError
from brexbench.model import checks, losses
from brexbench.model.design import Design
from brexbench.model.problem import Problem
from brexbench.schema import Positive, Settings, Whole
from brexbench.search.clock import Clock
from brexbench.search.local.fit import Fit, fit_point
from brexbench.search.local.restarts import LocalSearch
from brexbench.search.proximal.descent import SLICE
from brexbench.search.result import GAP, Result
from brexbench.search.tree import state, tree
from brexbench.search.tree.branching import brancher
from brexbench.search.tree.node import STALE_METRIC
from brexbench.search.tree.pool import pool


class Options(Settings):
    max_nodes: Whole | None = None
    memory_mb: Positive = 1000.0


def check(problem: Problem, options: Options) -> None:
    unbounded = np.flatnonzero(np.isinf(problem.lower) | np.isinf(problem.upper))
    if problem.lambda2 == 0 and unbounded.size:
        field = "upper" if np.isinf(problem.upper[unbounded[0]]) else "lower"
        raise InputError(
            f"{field}: branch-and-bound needs a finite box or lambda2 > 0; with an infinite bound and no ridge, the "
            "convex envelope of the penalty is 0 and nothing can be certified"
        )


def incumbent(design: Design, start: Any, clock: Clock) -> Fit:
    """The fit on the support of `start`, or the empty model."""
    return fit_point(
        design, design.empty() if start is None else design.from_user(checks.floats("start", start)), clock
    )


class _Search:
    def __init__(self, design: Design, first: Fit, clock: Clock, options: Options, groups: bool) -> None:
        self.design, self.clock, self.best = design, clock, first
        self.now = now = state.progress()
        now.groups, now.lambda0 = int(groups), design.lambda0
        now.last_node = 2**62 if options.max_nodes is None else min(options.max_nodes, 2**62)
        self.accept(first)
        empty = incumbent(design, None, clock)
        # For least squares the model is F itself, and F follows from it by subtraction. That loses the digits of
        # F(0)/J0, so a problem with a tiny λ0 takes the path of the other losses, through the residual.
        now.quadratic = int(design.loss.kind == losses.LS and design.lambda0 > 1e-5 * empty.j0)
        origin = empty if now.quadratic else first
        now.anchor_loss = design.derivatives(origin.point(design.size))[0]
        self.envelope = state.envelope(design, empty.j0)
        self.gram = state.gram(design, origin.curvature.copy())
        self.anchor, self.node = state.anchor(design, origin), state.root(design)
        self.node.x[:] = np.where(self.node.marks == state.ZERO, 0.0, first.point(design.size))
        self.active = state.active_set(design, self.gram.owner.size)
        self.brancher, self.pool = brancher(design.size), pool(design.size, 1e6 * options.memory_mb)
        self.proposal = np.zeros(design.size)
        self.tried: set[int] = set()

    def accept(self, candidate: Fit) -> bool:
        if not candidate.j0 < self.now.upper:
            return False
        self.best, self.now.upper, self.now.cutoff = candidate, candidate.j0, candidate.j0 * (1 - GAP / 2)
        return True

    def advance(self) -> int:
        design, now = self.design, self.now
        now.pause = now.work + SLICE
        return tree.advance(
            design.matrix, design.loss, self.envelope, self.gram, self.anchor, self.node, self.active, self.brancher,
            self.pool, now, self.proposal,
        )  # fmt: skip

    def fit_proposal(self, share: float) -> bool:
        """Fit the proposed support, and let the next one wait so that fitting takes about `share` of the time."""
        support = np.flatnonzero(self.proposal)
        key, cost, improved = hash(tuple(support.tolist())), 2e5, False
        if key not in self.tried:
            if len(self.tried) > 200_000:
                self.tried.clear()
            self.tried.add(key)
            improved = self.accept(fit_point(self.design, self.proposal, self.clock))
            cost += 3e5 + (support.size + 10) ** 2 * self.design.rows * (1 if self.now.quadratic else 3)
        self.now.fitting_work = self.now.work + cost / share
        return improved

    def renew_metric(self) -> None:
        """Take H's weights from the anchor, where the old ones made the node converge slowly."""
        gram = self.gram
        gram.weights[:] = self.anchor.curvature
        gram.diagonal[:] = self.design.squares(gram.weights)
        gram.slot[:] = gram.owner[:] = -1
        self.now.factored = 0

    def lower_bound(self) -> float:
        now, bounds = self.now, self.pool.bounds
        in_hand = np.inf if now.phase == tree.CLOSED else now.bound
        waiting = min(bounds[0] if now.open else np.inf, bounds[bounds.size - now.stacked :].min(initial=np.inf))
        return float(min(now.upper, now.floor, in_hand, waiting))


def run(design: Design, first: Fit, clock: Clock, options: Options, groups: bool, local: LocalSearch | None) -> Result:
    """Search from the incumbent `first`. A `local` search polishes new incumbents, and restarts now and then."""
    search = _Search(design, first, clock, options, groups)
    now, status, restarts = search.now, "time_limit", 0
    while not clock.expired():
        event = search.advance()
        if event == tree.EXHAUSTED:
            status = "converged"
            break
        if now.nodes >= now.last_node and now.phase == tree.ENTER:
            status = "iteration_limit"
            break
        if event == STALE_METRIC:
            search.renew_metric()
        elif event == tree.PROPOSAL and search.fit_proposal(0.03 if local else 0.15) and local:
            local.descend_from(search.best.point(design.size))
        if local:
            # Restarts pay most early, so their number grows as the square root of the work on the tree.
            while restarts**2 < now.work / (100 * design.matrix.values.size + 1e6) - 4 and not clock.expired():
                local.restart()
                restarts += 1
            search.accept(local.best)
    x, intercept = design.to_user(search.best.point(design.size))
    bound, remark = search.lower_bound(), ""
    if status == "converged" and bound < search.best.j0 * (1 - GAP):
        remark = "the search ended, but rounding error (is the box far wider than needed?) or memory_mb left a gap"
    return Result(x, lower_bound=bound, status=status, iterations=int(now.nodes), intercept=intercept, message=remark)
