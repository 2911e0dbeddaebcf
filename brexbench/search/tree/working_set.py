"""Search a wide problem on the few columns that its tree needs.

The search goes in stages. After each, `bounds.outside` checks the other columns at every dual point that the stage used.
If some could have mattered, they join the set, and the stage is done again. Nothing is reported or written before that.
"""

import contextlib
import math

import numpy as np

from brexbench.kernels.jit import Floats, Ints
from brexbench.search import deadline
from brexbench.search.clock import Clock
from brexbench.search.goal import priced
from brexbench.search.local import reduced
from brexbench.search.local.fit import Fit
from brexbench.search.tree.bounds import covers, outside, targets
from brexbench.search.tree.bounds.boxes import Box
from brexbench.search.tree.bounds.relaxations import Relaxation, unbounded
from brexbench.search.tree.job import Incumbent, Job, Restriction
from brexbench.search.tree.nodes import pool, recording
from brexbench.search.tree.nodes.pool import Frontier
from brexbench.search.tree.parallel.team import Team
from brexbench.search.tree.relax.planner import Planner

# A working set pays from this many columns, if it starts with at most this share of them.
_FEWEST_COLUMNS, _LARGEST_SHARE = 500, 0.25
# A column joins if its pull comes within this share of its threshold, which spares most repeated stages.
_CLOSE = 0.8
# The first set allows for dropping each of the incumbent's columns, up to this many of them.
_MOST_DROPPED = 30
# A check costs one pass over A at least, so stages grow by this factor, until the products themselves cost more.
_STAGE_GROWTH, _STAGE_NODES = 16, 256
# Each stage ends with a copy of the open nodes, so it is no shorter than this share of them.
_STAGE_SHARE = 0.01


def _first_columns(job: Job, best: Fit, limits: Floats) -> Ints | None:
    """Those that come close at the incumbent, or once one of its columns is dropped. None if they are too many."""
    design = job.design
    most = _LARGEST_SHARE * design.size
    pulls = design.correlations(best.residual)
    if np.count_nonzero((pulls > _CLOSE * limits[0]) | (-pulls > _CLOSE * limits[1])) > most:
        return None
    strongest = np.argsort(-np.abs(best.coefficients) * design.norms[best.support] * design.paid[best.support])
    values = design.columns(best.support) * best.curvature
    # To first order, the residual after a drop has moved along the dropped column's part that the others do not span.
    inverse = np.linalg.pinv(values @ design.columns(best.support).T, hermitian=True)
    moves = (best.coefficients / inverse.diagonal().clip(min=1e-300))[:, None] * (inverse @ values)
    points = np.vstack([best.residual, best.residual + moves[strongest[: min(best.size, _MOST_DROPPED)]]])
    chosen = (outside.pressures(design, limits, points, 0.0) > _CLOSE) | ~design.paid
    chosen[best.support] = True
    return np.flatnonzero(chosen) if 0 < np.count_nonzero(chosen & design.paid) <= most else None


def for_job(job: Job, best: Incumbent, clock: Clock, most_nodes: int | None) -> "WorkingSet | None":
    """None unless each column has one price, and a box or a ridge, and few of them come close to a profit."""
    design, goal = job.design, job.goal
    wide = job.beyond_paper and design.size >= max(design.rows, _FEWEST_COLUMNS) and goal.most > 0
    if not (wide and targets.one_price(goal) and goal.cost[1] > 0) or (unbounded(design) & design.paid).any():
        return None
    limits = outside.thresholds(design, float(goal.cost[1]))
    columns = _first_columns(job, best.fit, limits)
    if columns is None:
        return None
    # The root's box must hold for all columns. A diagonal of H could only hold for the set.
    ceiling = max(goal.cutoff(best.value), 0.0)
    root = Planner(job._replace(beyond_paper=False)).for_all(covers.root_marks(design), ceiling)
    if root is None or root.design is not design:
        return None
    return WorkingSet(job, best, clock, most_nodes, root, limits, columns)


class WorkingSet:
    """Stands in for a `Team`. Columns that join go last, so the open nodes keep their numbering."""

    def __init__(
        self,
        job: Job,
        best: Incumbent,
        clock: Clock,
        most_nodes: int | None,
        root: Relaxation,
        limits: Floats,
        columns: Ints,
    ) -> None:
        self.job = job
        self.best = best
        self._clock = clock
        self._most_nodes = pool.NO_LIMIT if most_nodes is None else most_nodes
        self._root = root
        self._limits = limits
        self._columns = columns
        self._checked: Frontier | None = None  # where the last good stage ended
        self._bound = 0.0
        self._stage_nodes = 1
        self._repeated_nodes = 0
        self._earlier_work = 0.0
        self._team = self._new_team()

    def _new_team(self) -> Team:
        columns, root = self._columns, self._root
        design = reduced.narrowed(self.job.design, columns)
        design = design.with_most(self.job.goal.most)
        box = Box(root.box.lower[columns], root.box.upper[columns])
        self._restriction = Restriction(Relaxation(design, np.zeros(design.size), box, 0, number=root.number), [])
        prices = priced(float(self.job.goal.cost[1]), design.most)
        goal = self.job.goal._replace(factor=prices.factor, cost=prices.cost)
        job = self.job._replace(design=design, goal=goal, watch=None, restriction=self._restriction)
        return Team(job, Incumbent(goal, self._narrowed(self.best.fit)), self._clock, 0)

    def _narrowed(self, fit: Fit) -> Fit:
        """With its own loss and size. Of its coefficients, which are only a start, it keeps those in the set."""
        places = np.flatnonzero(np.isin(self._columns, fit.support))
        return fit._replace(support=places, coefficients=fit.point(self.job.design.size)[self._columns[places]])

    def begin(self, frontier: Frontier | None) -> None:
        assert frontier is None
        self._team.begin(self._checked)
        self._next_stage()

    def _next_stage(self) -> None:
        self._team.most_nodes = self._team.nodes() + min(self._stage_nodes, self._most_nodes - self.nodes())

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
            inner.offer(self._narrowed(self.best.fit))
        status = self._team.step()
        reached = self._team.frontier() if status else None
        if inner.value < self.best.value:
            self.best.offer(inner.fit._replace(support=self._columns[inner.fit.support]))
        if reached is not None:
            with deadline.binding(self._clock), contextlib.suppress(deadline.Expired):
                return self._end_stage(reached, status)
        return ""

    def _end_stage(self, reached: Frontier, status: str) -> str:
        steps = self._restriction.steps
        pressures = self._pressures(steps)
        pressures[self._columns] = 0.0
        if pressures.max() > 1:
            self._repeat_with(np.flatnonzero(pressures > _CLOSE))
        else:
            for part in steps if self.job.file else ():
                recording.write_steps(self.job.file, recording.renumbered(part, self._columns))
            steps.clear()
            self._checked = reached
            self._bound = self._team.lower_bound()
            if status == "converged":
                return status
            longer = min(_STAGE_GROWTH * self._stage_nodes, _STAGE_NODES)
            self._stage_nodes = max(longer, math.ceil(_STAGE_SHARE * reached.open.bounds.size))
            self._next_stage()
        return "iteration_limit" if self.nodes() >= self._most_nodes else ""

    def _pressures(self, steps: list[recording.Steps]) -> Floats:
        design, found = self.job.design, np.zeros(self.job.design.size)
        coefficients, residuals = recording.points(steps, self._columns.size, design.rows)
        points, uncertainty = residuals, 0.0
        if coefficients.shape[0]:
            points, uncertainty = outside.residuals(self._team.job.design, coefficients)
            points = np.vstack([points, residuals])
        for start in range(0, len(points), 2 * _STAGE_NODES):
            part = points[start : start + 2 * _STAGE_NODES]
            np.maximum(found, outside.pressures(design, self._limits, part, uncertainty), out=found)
        return found

    def _repeat_with(self, joining: Ints) -> None:
        self._team.halt()
        nodes, work, before = self.nodes(), self.work(), self._columns.size
        self._columns = np.append(self._columns, joining)
        if self._checked is not None:
            self._checked = self._checked._replace(open=pool.widened(self._checked.open, before, self._columns.size))
        self._team = self._new_team()
        self._repeated_nodes = nodes - (self._checked.nodes if self._checked else 0)
        self._earlier_work = work
        self.begin(None)
