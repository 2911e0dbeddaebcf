"""Search a wide problem on the few columns that its tree needs.

The search goes in stages. After each, `bounds.outside` checks the other columns at each dual point that it used.
If some could have mattered, they join the set, and the stage is done again. Nothing is reported or written before that.
"""

import contextlib
import math

import numpy as np

from brexbench.core.clock import Clock
from brexbench.core.kernels.jit import Ints
from brexbench.core.numerics import deadline
from brexbench.solvers.branch_and_bound import widths
from brexbench.solvers.branch_and_bound.bounds import covers, outside, targets
from brexbench.solvers.branch_and_bound.bounds.boxes import Box
from brexbench.solvers.branch_and_bound.bounds.relaxations import Relaxation, unbounded
from brexbench.solvers.branch_and_bound.job import Incumbent, Job, Restriction
from brexbench.solvers.branch_and_bound.joining import Chooser, is_small
from brexbench.solvers.branch_and_bound.nodes import pool, recording
from brexbench.solvers.branch_and_bound.nodes.pool import Frontier
from brexbench.solvers.branch_and_bound.parallel.team import Team
from brexbench.solvers.branch_and_bound.relax.growing import GrowingGram
from brexbench.solvers.branch_and_bound.relax.planner import Planner
from brexbench.solvers.local_search import reduced
from brexbench.solvers.local_search.fit import Fit
from brexbench.solvers.local_search.restarts import LocalSearch
from brexbench.solvers.search.goal import priced

# A working set saves passes over A, so A must be too large for the cache. Otherwise repeated stages cost more.
_FEWEST_ENTRIES = 1e6
# Where checking a point costs more than finding it, stages are long and fix no items, so that the last one needs only
# the points that pruned a node. The multiplications of a check are this many times as fast as those of a search.
_CHECK_SPEED = 12
# The nodes of the first stage, which soon gives a bound; of a later one; and of a long one.
_FIRST_STAGE, _STAGE_NODES, _LONG_STAGE_NODES = 16, 256, 1024
# A stage that has failed is likely to fail again, so the next one has this many. From there their length doubles.
_SHORT_STAGE_NODES = 64
# Each stage ends with a copy of the open nodes, so it is no shorter than this share of them.
_STAGE_SHARE = 0.01


def for_job(
    job: Job, best: Incumbent, clock: Clock, most_nodes: int | None, local: LocalSearch | None
) -> "WorkingSet | None":
    """None unless each column has one price, and a box or a ridge, and few of them come close to a profit."""
    design = job.design
    goal = job.goal
    wide = job.beyond_paper and design.size >= max(design.rows, widths.FEWEST_FOR_WORKING_SET) and goal.most > 0
    wide = wide and design.matrix.values.size >= _FEWEST_ENTRIES
    if not (wide and targets.one_price(goal) and goal.cost[1] > 0) or (unbounded(design) & design.penalised).any():
        return None
    chooser = Chooser(design, float(goal.cost[1]))
    columns = chooser.first_columns(best.fit, local)
    if columns is None:
        return None
    # The root's box must hold for all columns. A diagonal of H could only hold for the set.
    ceiling = max(goal.cutoff(best.value), 0.0)
    root = Planner(job._replace(beyond_paper=False)).for_all(covers.root_marks(design), ceiling)
    if root is None or root.design is not design:
        return None
    return WorkingSet(job, best, clock, most_nodes, root, chooser, columns)


class WorkingSet:
    """Stands in for a `Team`. Columns that join go last, so the open nodes keep their numbering."""

    def __init__(
        self,
        job: Job,
        best: Incumbent,
        clock: Clock,
        most_nodes: int | None,
        root: Relaxation,
        chooser: Chooser,
        columns: Ints,
    ) -> None:
        self.job = job
        self.best = best
        self._clock = clock
        self._most_nodes = pool.NO_LIMIT if most_nodes is None else most_nodes
        self._root = root
        self._chooser = chooser
        self._columns = columns
        self._checked: Frontier | None = None  # where the last good stage ended
        self._bound = 0.0
        self._checks_dominate = True
        self._stage_nodes = _SHORT_STAGE_NODES
        self._repeated_nodes = 0
        self._earlier_work = 0.0
        self._gram = GrowingGram(job.design, job.room)
        self._team = self._new_team(self._columns)

    def _new_team(self, columns: Ints) -> Team:
        root = self._root
        design = reduced.narrowed(self.job.design, columns)
        design = design.with_most(self.job.goal.most)
        known = self._gram.for_design(design)
        box = Box(root.box.lower[columns], root.box.upper[columns])
        relaxation = Relaxation(design, np.zeros(design.size), box, 0, number=root.number)
        restriction = Restriction(relaxation, [], [known] if known else [], fixing=not self._checks_dominate)
        prices = priced(float(self.job.goal.cost[1]), design.most)
        goal = self.job.goal._replace(factor=prices.factor, cost=prices.cost)
        job = self.job._replace(design=design, goal=goal, watch=None, restriction=restriction)
        return Team(job, Incumbent(goal, self._narrowed(self.best.fit, columns)), self._clock, 0)

    def _narrowed(self, fit: Fit, columns: Ints) -> Fit:
        """With its own loss and size. Of its coefficients, which are only a start, it keeps those in the set."""
        places = np.flatnonzero(np.isin(columns, fit.support))
        return fit._replace(support=places, coefficients=fit.point(self.job.design.size)[columns[places]])

    def begin(self, frontier: Frontier | None) -> None:
        assert frontier is None
        self._team.begin(self._checked)
        self._next_stage()

    def _next_stage(self) -> None:
        self._team.most_nodes = self._team.nodes() + min(self._stage_length(), self._most_nodes - self.nodes())

    def _stage_length(self) -> int:
        if self._checked is not None:
            usual = _LONG_STAGE_NODES if self._checks_dominate else self._stage_nodes
            return max(usual, math.ceil(_STAGE_SHARE * self._checked.open.bounds.size))
        if self.job.design.loss.quadratic and is_small(self.job.design):  # a bound comes soon in any case
            return _STAGE_NODES
        return _FIRST_STAGE if self._checks_dominate else 1

    def nodes(self) -> int:
        return self._team.nodes() + self._repeated_nodes

    def work(self) -> float:
        return self._team.work() + self._earlier_work

    def lower_bound(self) -> float:
        return min(self._bound, max(self.job.goal.cutoff(self.best.value), 0.0))

    def frontier(self) -> Frontier:
        raise NotImplementedError("a working set goes with no checkpoint")

    def halt(self) -> None:
        self._team.halt()

    def step(self) -> str:
        inner = self._team.best
        if self.best.value < inner.value:
            inner.offer(self._narrowed(self.best.fit, self._columns))
        status = self._team.step()
        reached = self._team.frontier() if status else None
        if inner.value < self.best.value:
            self.best.offer(inner.fit._replace(support=self._columns[inner.fit.support]))
        if reached is not None:
            with deadline.binding(self._clock), contextlib.suppress(deadline.Expired):
                return self._end_stage(reached, status)
        return ""

    def _end_stage(self, reached: Frontier, status: str) -> str:
        assert self._team.job.restriction
        steps = self._team.job.restriction.steps
        self._checks_dominate = self.nodes() * self.job.design.matrix.values.size > _CHECK_SPEED * self.work()
        missing = self._chooser.missing(self._points_relied_on(steps), self._columns)
        self._stage_nodes = _SHORT_STAGE_NODES if missing.size else min(2 * self._stage_nodes, _STAGE_NODES)
        if missing.size:
            self._repeat_with(missing)
        else:
            if self.job.file:
                for part in steps:
                    recording.write_steps(self.job.file, recording.renumbered(part, self._columns))
            steps.clear()
            self._checked = reached
            self._bound = self._team.lower_bound()
            if status == "converged":
                return status
            self._next_stage()
        return "iteration_limit" if self.nodes() >= self._most_nodes else ""

    def _points_relied_on(self, steps: list[recording.Steps]) -> outside.Points:
        """Those of these steps. Once all nodes are pruned, a point that neither pruned nor fixed is of no more use."""
        team = self._team
        used = recording.points(steps, self._columns.size, self.job.design.rows)
        cutoff = self.job.goal.cutoff(team.best.value)
        needed = used.fixes | (used.bounds >= cutoff) | (team.lower_bound() < cutoff)
        slacks = np.where(used.fixes, 0.0, np.fmax(used.bounds - cutoff, 0.0))
        of_x, of_u = np.split(needed, [used.x.shape[0]])
        if not of_x.any():
            return outside.Points(used.u[of_u], 0.0, slacks[needed])
        residuals, uncertainty = outside.residuals(team.job.design, used.x[of_x])
        return outside.Points(np.vstack([residuals, used.u[of_u]]), uncertainty, slacks[needed])

    def _repeat_with(self, joining: Ints) -> None:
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
