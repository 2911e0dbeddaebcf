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
from brexbench.search.tree.active_set import new_active_set
from brexbench.search.tree.bounding import Bounder
from brexbench.search.tree.branching import new_brancher
from brexbench.search.tree.certificate import Certificate
from brexbench.search.tree.envelope import Envelope, set_price
from brexbench.search.tree.gram import Meter, reweight
from brexbench.search.tree.loop import Event, Phase, Tree, advance
from brexbench.search.tree.node import FREE, NONZERO, ZERO, empty_node
from brexbench.search.tree.pool import least_bound, new_pool
from brexbench.search.tree.quadratic import new_quadratic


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


def _envelope(design: Design, upper_bound: float) -> Envelope:
    terms, n = design.terms, design.size
    lower, upper = terms.lower.copy(), terms.upper.copy()
    if design.intercept:
        # The dual bound needs a finite box, so the intercept gets one that provably holds its best value.
        with np.errstate(divide="ignore", invalid="ignore"):
            reach = np.minimum(np.maximum(upper, -lower), np.sqrt(2 * upper_bound / terms.lambda2 + 1e-300))
        useful = design.usable[:-1]
        ends = losses.intercept_range(design.loss, float(design.norms[:-1][useful] @ reach[:-1][useful]))
        lower[-1], upper[-1] = np.array(ends) / design.constant
    env = Envelope(
        paid=1.0 * (terms.lambda0 > 0), ridge=terms.lambda2, lower=lower, upper=upper, knee=np.zeros((2, n)),
        slope=np.zeros((2, n)),
    )  # fmt: skip
    set_price(env, design.lambda0)
    return env


class _Search:
    def __init__(self, design: Design, first: Fit, clock: Clock, options: Options, groups: bool) -> None:
        self.design, self.clock, self.best, self.meter = design, clock, first, Meter()
        n, node, empty = design.size, empty_node(design.size), incumbent(design, None, clock)
        node.marks[:] = np.where(design.terms.lambda0 == 0, NONZERO, np.where(design.usable, FREE, ZERO))
        node.x[:] = np.where(node.marks == ZERO, 0.0, first.point(n))
        exact = design.loss.kind == losses.LS and design.lambda0 > 1e-5 * empty.j0
        model = new_quadratic(design, (empty if exact else first).point(n), node.x, self.meter, exact)
        self.proof = Certificate(profit=np.zeros(n), top=np.zeros(n), uncounted=np.zeros(n, np.int64))
        self.proof.cutoff = first.j0 * (1 - GAP / 2)
        active = new_active_set(design.rows, n, model.gram.owner.size)
        self.bounder = Bounder(model=model, env=_envelope(design, empty.j0), active=active, proof=self.proof)
        self.tree = Tree(
            node=node, pool=new_pool(n, 1e6 * options.memory_mb), brancher=new_brancher(n, groups),
            proposal=np.zeros(n), group_top=np.zeros(n), parent_marks=np.zeros(n, np.int64),
            last_node=2**62 if options.max_nodes is None else min(options.max_nodes, 2**62),
        )  # fmt: skip
        self.tried: set[int] = set()

    def accept(self, candidate: Fit) -> bool:
        if not candidate.j0 < self.best.j0:
            return False
        self.best, self.proof.cutoff = candidate, candidate.j0 * (1 - GAP / 2)
        return True

    def advance(self) -> Event:
        self.meter.pause = self.meter.work + SLICE
        return advance(self.tree, self.bounder)

    def fit_proposal(self, share: float) -> bool:
        """Fit the proposed support, and let the next one wait so that fitting takes about `share` of the time."""
        support = np.flatnonzero(self.tree.proposal)
        key, cost, improved = hash(tuple(support.tolist())), 2e5, False
        if key not in self.tried:
            if len(self.tried) > 200_000:
                self.tried.clear()
            self.tried.add(key)
            improved = self.accept(fit_point(self.design, self.tree.proposal, self.clock))
            cost += 3e5 + (support.size + 10) ** 2 * self.design.rows * (1 if self.bounder.model.exact else 3)
        self.tree.next_proposal = self.meter.work + cost / share
        return improved

    def renew_metric(self) -> None:
        """Take H's weights from the anchor, where the old ones made the node converge slowly."""
        reweight(self.bounder.model.gram, self.design, self.bounder.model.curvature)
        self.bounder.active.factor.size = 0

    def lower_bound(self) -> float:
        in_hand = np.inf if self.tree.phase == Phase.CLOSED else self.tree.node.bound
        return float(min(self.best.j0, self.proof.floor, in_hand, least_bound(self.tree.pool)))


def run(design: Design, first: Fit, clock: Clock, options: Options, groups: bool, local: LocalSearch | None) -> Result:
    """Search from the incumbent `first`. A `local` search polishes new incumbents, and restarts now and then."""
    search = _Search(design, first, clock, options, groups)
    tree, status, restarts = search.tree, "time_limit", 0
    while not clock.expired():
        event = search.advance()
        if event == Event.EXHAUSTED:
            status = "converged"
            break
        if tree.nodes >= tree.last_node and tree.phase == Phase.ENTER:
            status = "iteration_limit"
            break
        if event == Event.STALE_METRIC:
            search.renew_metric()
        elif event == Event.PROPOSAL and search.fit_proposal(0.03 if local else 0.15) and local:
            local.descend_from(search.best.point(design.size))
        if local:
            # Restarts pay most early, so their number grows as the square root of the work on the tree.
            while restarts**2 < search.meter.work / (100 * design.matrix.values.size + 1e6) - 4 and not clock.expired():
                local.restart()
                restarts += 1
            search.accept(local.best)
    x, intercept = design.to_user(search.best.point(design.size))
    bound, remark = search.lower_bound(), ""
    if status == "converged" and bound < search.best.j0 * (1 - GAP):
        remark = "the search ended, but rounding error (is the box far wider than needed?) or memory_mb left a gap"
    return Result(x, lower_bound=bound, status=status, iterations=tree.nodes, intercept=intercept, message=remark)
