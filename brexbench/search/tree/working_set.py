"""Search a wide problem on the few columns that its tree needs.

The search goes in stages. After each, `bounds.outside` checks the other columns at each dual point that it used.
If some could have mattered, they join the set, and the stage is done again. Nothing is reported or written before that.
"""

import contextlib
import math

import numpy as np

from brexbench.kernels.jit import Floats, Ints
from brexbench.model.design import Design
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
from brexbench.search.tree.relax import growing
from brexbench.search.tree.relax.planner import Planner

# A working set pays from this many columns, if at most this share of them come close at the incumbent.
_FEWEST_COLUMNS, _LARGEST_SHARE = 2000, 0.25
# What it saves is passes over A, so A must also be too large for the cache. Otherwise repeated stages cost more.
_FEWEST_ENTRIES = 2e6
# A column joins if its pull comes within this share of its threshold, which spares most repeated stages.
_CLOSE = 0.85
# A relaxation takes up much of the pull that its absent columns show, so only the strongest join: at first this many
# times the square root of all columns, and later at most this share of the set.
_FIRST, _GROWTH = 8.0, 0.3
# It has this many beyond the incumbent's size in any case, so that no model of the search takes the whole set.
_SPARE = 8
# The first set allows for dropping each of the incumbent's columns, up to this many of them.
_MOST_DROPPED = 30
# A check costs one pass over A at least, so stages grow by this factor, until the products themselves cost more.
_STAGE_GROWTH, _STAGE_NODES = 16, 256
_POINTS_AT_ONCE = 1000
# Each stage ends with a copy of the open nodes, so it is no shorter than this share of them.
_STAGE_SHARE = 0.01


def _strongest(pressures: Floats, most: float) -> Ints:
    close = np.flatnonzero(pressures > _CLOSE)
    return np.sort(close[np.argsort(-pressures[close], kind="stable")[: math.ceil(most)]])


def _first_pressures(job: Job, best: Fit, limits: Floats) -> Floats | None:
    """At the incumbent, or once one of its columns is dropped. None if too many columns come close."""
    design = job.design
    pulls = design.correlations(best.residual)
    if np.count_nonzero((pulls > _CLOSE * limits[0]) | (-pulls > _CLOSE * limits[1])) > _LARGEST_SHARE * design.size:
        return None
    strongest = np.argsort(-np.abs(best.coefficients) * design.norms[best.support] * design.penalised[best.support])
    values = design.columns(best.support) * best.curvature
    # To first order, the residual after a drop has moved along the dropped column's part that the others do not span.
    inverse = np.linalg.pinv(values @ design.columns(best.support).T, hermitian=True)
    moves = (best.coefficients / inverse.diagonal().clip(min=1e-300))[:, None] * (inverse @ values)
    points = np.vstack([best.residual, best.residual + moves[strongest[: min(best.size, _MOST_DROPPED)]]])
    return outside.pressures(design, limits, outside.Points(points, 0.0, np.zeros(len(points)))) * design.penalised


def _first_columns(design: Design, best: Fit, pressures: Floats) -> Ints:
    close = _strongest(pressures, _FIRST * math.sqrt(design.size))
    nearest = np.argsort(-pressures, kind="stable")[: best.size + _SPARE]
    return np.unique(np.concatenate([close, nearest, best.support, np.flatnonzero(~design.penalised)]))


def for_job(job: Job, best: Incumbent, clock: Clock, most_nodes: int | None) -> "WorkingSet | None":
    """None unless each column has one price, and a box or a ridge, and few of them come close to a profit."""
    design = job.design
    goal = job.goal
    wide = job.beyond_paper and design.size >= max(design.rows, _FEWEST_COLUMNS) and goal.most > 0
    wide = wide and design.matrix.values.size >= _FEWEST_ENTRIES
    if not (wide and targets.one_price(goal) and goal.cost[1] > 0) or (unbounded(design) & design.penalised).any():
        return None
    limits = outside.thresholds(design, float(goal.cost[1]))
    pressures = _first_pressures(job, best.fit, limits)
    if pressures is None:
        return None
    # The root's box must hold for all columns. A diagonal of H could only hold for the set.
    ceiling = max(goal.cutoff(best.value), 0.0)
    root = Planner(job._replace(beyond_paper=False)).for_all(covers.root_marks(design), ceiling)
    if root is None or root.design is not design:
        return None
    return WorkingSet(job, best, clock, most_nodes, root, limits, _first_columns(design, best.fit, pressures))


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
        self._team = self._new_team(self._columns, None)

    def _new_team(self, columns: Ints, smaller: Design | None) -> Team:
        root = self._root
        design = reduced.narrowed(self.job.design, columns)
        design = design.with_most(self.job.goal.most)
        growing.carry_over(smaller, design)
        box = Box(root.box.lower[columns], root.box.upper[columns])
        restriction = Restriction(Relaxation(design, np.zeros(design.size), box, 0, number=root.number), [])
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
        missing = self._missing(steps)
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
            longer = min(_STAGE_GROWTH * self._stage_nodes, _STAGE_NODES)
            self._stage_nodes = max(longer, math.ceil(_STAGE_SHARE * reached.open.bounds.size))
            self._next_stage()
        return "iteration_limit" if self.nodes() >= self._most_nodes else ""

    def _missing(self, steps: list[recording.Steps]) -> Ints:
        """The columns that should join: none if the outside ones change nothing at the points of these steps."""
        design = self.job.design
        coefficients, points, slacks = recording.points(steps, self._columns.size, design.rows)
        uncertainty = 0.0
        if coefficients.shape[0]:
            residuals, uncertainty = outside.residuals(self._team.job.design, coefficients)
            points = np.vstack([residuals, points])
        for start in range(0, len(points), _POINTS_AT_ONCE):
            part = slice(start, start + _POINTS_AT_ONCE)
            batch = outside.Points(points[part], uncertainty, slacks[part])
            joining = self._failing_columns(batch)
            if joining.size:
                return joining
        return np.empty(0, np.int64)

    def _failing_columns(self, batch: outside.Points) -> Ints:
        """Those that are closest at the points that fail."""
        design = self.job.design
        price = float(self.job.goal.cost[1])
        pressures = outside.pressures(design, self._limits, batch)
        pressures[self._columns] = 0.0
        failing = outside.failing(design, price, np.flatnonzero(pressures > 1), batch)
        if not failing.any():
            return np.empty(0, np.int64)
        close = np.flatnonzero(pressures > _CLOSE)
        blame = outside.pressures(design, self._limits, batch._replace(u=batch.u[failing]), close)
        joining = _strongest(blame, _GROWTH * self._columns.size)
        return joining if joining.size else close

    def _repeat_with(self, joining: Ints) -> None:
        columns = np.append(self._columns, joining)
        team = self._new_team(columns, self._team.job.design)  # first, as the clock may end it
        self._team.halt()
        if self._checked is not None:
            widened = pool.widened(self._checked.open, self._columns.size, columns.size)
            self._checked = self._checked._replace(open=widened)
        self._repeated_nodes = self.nodes() - (self._checked.nodes if self._checked else 0)
        self._earlier_work = self.work()
        self._columns = columns
        self._team = team
        self.begin(None)
