"""Search a wide problem on a *working set*: the few columns that its tree needs.

The search goes in *stages* of some nodes each. After a stage, `bounds.outside` checks the other columns at each dual
point that the stage used. If some could have lowered a bound, they join the set, and the stage is repeated. No bound is
reported, and no step is written to a proof file, before its stage has passed that check. A `Team` of threads searches
each stage.

This is part of the branch-and-bound over single columns, behind the solvers `exact` and `bnb`. A `Design` is the whole
problem after centring and scaling. Its `penalised` columns are those that count toward the size. The `Goal` is the
objective, as a function of a model's loss and size. The *cutoff*, at which a node is pruned, is the incumbent's value
less the tolerance. *Work* is a deterministic measure of time, counted in multiplications.
"""

import contextlib
import math
from typing import NamedTuple

import numpy as np

from brexbench.core.clock import Clock
from brexbench.core.kernels.jit import Ints
from brexbench.core.numerics import deadline
from brexbench.solvers.branch_and_bound import size_limits
from brexbench.solvers.branch_and_bound.bounds import cutoffs, outside, propagation
from brexbench.solvers.branch_and_bound.bounds.boxes import Box
from brexbench.solvers.branch_and_bound.bounds.relaxations import Relaxation, unbounded
from brexbench.solvers.branch_and_bound.column_selection import ColumnSelector, is_small
from brexbench.solvers.branch_and_bound.job import Incumbent, Job, Restriction
from brexbench.solvers.branch_and_bound.nodes import pool, recording
from brexbench.solvers.branch_and_bound.nodes.pool import Frontier
from brexbench.solvers.branch_and_bound.parallel.team import Team
from brexbench.solvers.branch_and_bound.relax.growing_gram import GrowingGram
from brexbench.solvers.branch_and_bound.relax.planner import Planner
from brexbench.solvers.local_search import reduced
from brexbench.solvers.local_search.driver import LocalSearch
from brexbench.solvers.local_search.fit import Fit
from brexbench.solvers.search.goal import j0_goal


class StageSettings(NamedTuple):
    """When a working set is used, and how many nodes its stages have."""

    # A working set saves passes over A, which outweighs the repeated stages only if A is too large for the cache.
    min_entries: float = 1e6
    # The multiplications of a check are about this many times as fast as those of a search.
    check_speedup: int = 12
    # The first stage is short, so that there is soon a bound.
    first_stage_nodes: int = 16
    # A stage that has failed is likely to fail again, so the next one has only this many nodes.
    short_stage_nodes: int = 64
    # From there the length doubles, up to this. Longer stages have less overhead, and lose more when they fail.
    stage_nodes: int = 256
    # Where checking a dual point costs more than finding it, stages are this long and fix no variables. The last stage
    # then needs only the points that pruned a node.
    long_stage_nodes: int = 1024
    # Each stage ends with a copy of the open nodes, so it is no shorter than this share of their number.
    min_stage_share: float = 0.01


SETTINGS = StageSettings()


def for_job(
    job: Job, best: Incumbent, clock: Clock, max_nodes: int | None, local: LocalSearch | None
) -> "WorkingSet | None":
    """Return a search on a working set, or None if that does not apply or would not pay.

    It needs a wide problem in which every column costs the same λ0 and has a box or a ridge, and few come close to
    entering.
    """
    design = job.design
    goal = job.goal
    is_wide = design.n_columns >= max(design.n_rows, size_limits.SETTINGS.min_for_working_set)
    is_large = design.matrix.values.size >= SETTINGS.min_entries
    if not (job.beyond_paper and is_wide and is_large and goal.max_support > 0):
        return None
    has_lambda0 = cutoffs.has_constant_lambda0(goal) and goal.cost[1] > 0
    if not has_lambda0 or (unbounded(design) & design.penalised).any():
        return None
    selector = ColumnSelector(design, float(goal.cost[1]))
    columns = selector.first_columns(best.fit, local)
    if columns is None:
        return None
    # The root's box must hold for all columns. An extracted diagonal could only hold for the set.
    max_loss = max(goal.cutoff(best.value), 0.0)
    root = Planner(job._replace(beyond_paper=False)).for_root(propagation.root_states(design), max_loss)
    if root is None or root.design is not design:
        return None
    return WorkingSet(job, best, clock, max_nodes, root, selector, columns)


class WorkingSet:
    """A search on a working set, with the interface of a `Team`.

    Columns that join go last, so the open nodes keep their numbering.
    """

    def __init__(
        self,
        job: Job,
        best: Incumbent,
        clock: Clock,
        max_nodes: int | None,
        root: Relaxation,
        selector: ColumnSelector,
        columns: Ints,
    ) -> None:
        self.job = job
        self.best = best
        self._clock = clock
        self._max_nodes = pool.NO_LIMIT if max_nodes is None else max_nodes
        self._root = root
        self._selector = selector
        self._columns = columns
        self._checked: Frontier | None = None  # where the last good stage ended
        self._bound = 0.0
        self._checks_dominate = True
        self._stage_nodes = SETTINGS.short_stage_nodes
        self._repeated_nodes = 0
        self._earlier_work = 0.0
        self._gram = GrowingGram(job.design, job.memory)
        self._team = self._new_team(self._columns)

    def _new_team(self, columns: Ints) -> Team:
        """Set up a search of the problem restricted to these columns."""
        root = self._root
        design = reduced.restrict_columns(self.job.design, columns)
        design = design.with_max_support(self.job.goal.max_support)
        known = self._gram.for_design(design)
        box = Box(root.box.lower[columns], root.box.upper[columns])
        relaxation = Relaxation(design, np.zeros(design.n_columns), box, 0, number=root.number)
        restriction = Restriction(relaxation, [], [known] if known else [], fixing=not self._checks_dominate)
        restricted_goal = j0_goal(float(self.job.goal.cost[1]), design.max_support)
        goal = self.job.goal._replace(factor=restricted_goal.factor, cost=restricted_goal.cost)
        job = self.job._replace(design=design, goal=goal, debug_solution=None, restriction=restriction)
        return Team(job, Incumbent(goal, self._renumbered(self.best.fit, columns)), self._clock, 0)

    def _renumbered(self, fit: Fit, columns: Ints) -> Fit:
        """Renumber a fit for these columns. It keeps its loss and size, even if it has coefficients outside them.

        Those are dropped, which is harmless as the coefficients only serve as a warm start.
        """
        places = np.flatnonzero(np.isin(columns, fit.support))
        return fit._replace(support=places, coefficients=fit.point(self.job.design.n_columns)[columns[places]])

    def begin(self, frontier: Frontier | None) -> None:
        assert frontier is None
        self._team.begin(self._checked)
        self._next_stage()

    def _next_stage(self) -> None:
        self._team.max_nodes = self._team.nodes() + min(self._stage_length(), self._max_nodes - self.nodes())

    def _stage_length(self) -> int:
        """Return the number of nodes in the next stage."""
        if self._checked is not None:
            usual = SETTINGS.long_stage_nodes if self._checks_dominate else self._stage_nodes
            return max(usual, math.ceil(SETTINGS.min_stage_share * self._checked.open.bounds.size))
        if self.job.design.loss.quadratic and is_small(self.job.design):  # a bound comes soon in any case
            return SETTINGS.stage_nodes
        return SETTINGS.first_stage_nodes if self._checks_dominate else 1

    def nodes(self) -> int:
        """Return the number of nodes searched, including those of stages that were repeated."""
        return self._team.nodes() + self._repeated_nodes

    def work(self) -> float:
        return self._team.work() + self._earlier_work

    def lower_bound(self) -> float:
        """Return the bound of the last stage that passed its check."""
        return min(self._bound, max(self.job.goal.cutoff(self.best.value), 0.0))

    def frontier(self) -> Frontier:
        raise NotImplementedError("a working set goes with no checkpoint")

    def halt(self) -> None:
        self._team.halt()

    def step(self) -> str:
        """Search for one slice of work, and check the stage if that completes it.

        Return the status if the search has ended, and otherwise an empty string.
        """
        inner = self._team.best
        if self.best.value < inner.value:
            inner.offer(self._renumbered(self.best.fit, self._columns))
        status = self._team.step()
        reached = self._team.frontier() if status else None
        if inner.value < self.best.value:
            self.best.offer(inner.fit._replace(support=self._columns[inner.fit.support]))
        if reached is not None:
            with deadline.binding(self._clock), contextlib.suppress(deadline.Expired):
                return self._end_stage(reached, status)
        return ""

    def _end_stage(self, reached: Frontier, status: str) -> str:
        """Check the stage, and then accept it or repeat it with more columns.

        Return the status if the search has ended.
        """
        assert self._team.job.restriction
        steps = self._team.job.restriction.steps
        self._checks_dominate = self.nodes() * self.job.design.matrix.values.size > SETTINGS.check_speedup * self.work()
        missing = self._selector.missing(self._points_relied_on(steps), self._columns)
        self._stage_nodes = (
            SETTINGS.short_stage_nodes if missing.size else min(2 * self._stage_nodes, SETTINGS.stage_nodes)
        )
        if missing.size:
            self._repeat_with(missing)
        else:
            if self.job.proof_file:
                for part in steps:
                    recording.write_steps(self.job.proof_file, recording.renumbered(part, self._columns))
            steps.clear()
            self._checked = reached
            self._bound = self._team.lower_bound()
            if status == "converged":
                return status
            self._next_stage()
        return "iteration_limit" if self.nodes() >= self._max_nodes else ""

    def _points_relied_on(self, steps: list[recording.LoggedSteps]) -> outside.DualPointBatch:
        """Return the dual points of these steps that must be checked.

        Once all nodes are pruned, nothing relies on a point that neither pruned a node nor fixed a variable.
        """
        team = self._team
        used = recording.points(steps, self._columns.size, self.job.design.n_rows)
        cutoff = self.job.goal.cutoff(team.best.value)
        needed = used.fixes | (used.bounds >= cutoff) | (team.lower_bound() < cutoff)
        slacks = np.where(used.fixes, 0.0, np.fmax(used.bounds - cutoff, 0.0))
        of_x, of_u = np.split(needed, [used.x.shape[0]])
        if not of_x.any():
            return outside.DualPointBatch(used.u[of_u], 0.0, slacks[needed])
        residuals, uncertainty = outside.residuals(team.job.design, used.x[of_x])
        return outside.DualPointBatch(np.vstack([residuals, used.u[of_u]]), uncertainty, slacks[needed])

    def _repeat_with(self, joining: Ints) -> None:
        """Add these columns to the set, and go back to the end of the last stage that passed."""
        found = np.setdiff1d(self.best.fit.support, self._columns)  # by the local search, among all columns
        columns = np.append(self._columns, np.union1d(joining, found))
        team = self._new_team(columns)  # first, as the clock may end it
        self._team.halt()
        if self._checked is not None:
            widened = pool.widened(self._checked.open, self._columns.size, columns.size)
            self._checked = self._checked._replace(open=widened)
        self._repeated_nodes = self.nodes() - (self._checked.nodes if self._checked else 0)
        self._earlier_work = self.work()
        self._columns = columns
        self._team = team
        self.begin(None)
