"""Decide which relaxation a node gets. A diagonal and a box need independent columns, so others are branched on."""

import itertools
import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from brexbench.core.design import Design, memoised
from brexbench.core.kernels.jit import Floats, Ints
from brexbench.core.numerics import deadline, polish
from brexbench.solvers.branch_and_bound import widths
from brexbench.solvers.branch_and_bound.bounds import boxes, relations
from brexbench.solvers.branch_and_bound.bounds.relations import Verdict
from brexbench.solvers.branch_and_bound.bounds.relaxations import Relaxation, unbounded, with_diagonal
from brexbench.solvers.branch_and_bound.job import Job
from brexbench.solvers.branch_and_bound.nodes import recording
from brexbench.solvers.branch_and_bound.nodes.node import FREE, NONZERO, ZERO
from brexbench.solvers.branch_and_bound.relax import products
from brexbench.solvers.branch_and_bound.relax.conditioning import first_dependent, separating
from brexbench.solvers.local_search.fit import fit

# A row that the fit predicts to within this may be separated.
_CERTAIN = 1e-7
# A node whose relaxation is no longer among this many gets a new one.
_REMEMBERED = 20_000
# Looking through more dependences than this takes as long as finding one anew.
_MOST_DEPENDENCES = 64
# A large diagonal that is not needed for a bound is put off for this share of its n³ steps.
_WAITING_SHARE = 0.04
_PATIENCE = 0.05  # seconds
NO_RELAXATION = 0


def _wait_for_diagonal(design: Design) -> float:
    """The work that a search does before it gets a diagonal. A short one would spend most of its time on that."""
    columns = int(np.count_nonzero(design.usable))
    optional = design.loss.quadratic and columns <= design.rows and not (unbounded(design) & design.penalised).any()
    return _WAITING_SHARE * columns**3 if optional and columns >= widths.FEWEST_TO_DEFER_DIAGONAL else 0.0


class Planner:
    """Makes and numbers the relaxations of one search. Its workers share it."""

    def __init__(self, job: Job) -> None:
        self.design = job.design
        may_shift = job.beyond_paper and not job.restriction
        wait = _wait_for_diagonal(job.design) if may_shift else math.inf
        self.has_diagonal = wait == 0  # whether one is moved from H to the ridge
        self._diagonal_after = wait or math.inf
        self._restricted = job.restriction is not None
        self._file = job.file
        self.root = job.restriction.root if job.restriction else None
        self._root_tried = self._restricted
        self._known: dict[int, Relaxation] = {}
        self._dependences: list[list[int]] = []  # each with its columns in the order in which to branch on them
        self._numbers = itertools.count(NO_RELAXATION + 1)
        self._lock = threading.Lock()

    @contextmanager
    def _locked(self) -> Iterator[None]:
        """The root's relaxation can take long, so a worker that waits for it keeps an eye on the clock."""
        while not self._lock.acquire(timeout=_PATIENCE):
            deadline.check()
        try:
            yield
        finally:
            self._lock.release()

    def get(self, number: int) -> Relaxation | None:
        return self._known.get(number)

    def add(self, relaxation: Relaxation) -> int:
        with self._locked():
            number = next(self._numbers) % 2**32
            self._known.pop(number - _REMEMBERED, None)
            self._known[number] = relaxation
        return number

    def for_all(self, marks: Ints, ceiling: float) -> Relaxation | None:
        """The root's relaxation, unless the root must first be branched on."""
        with self._locked():
            if not self._root_tried:
                made = self.make(self.design, marks, ceiling)
                self.root = made if isinstance(made, Relaxation) else None
                self._root_tried = True
            return self.root

    def keep_up(self, work: float) -> None:
        """Begin to use a diagonal once a worker has done this much. The root's relaxation is then made anew."""
        if work >= self._diagonal_after and not self.has_diagonal:
            with self._locked():
                if not self.has_diagonal:
                    self.has_diagonal = True
                    self._root_tried = False
                    self.root = None

    def known_dependence(self, marks: Ints) -> int | None:
        """An undecided column of a dependence that was met before, and that the node has not yet broken."""
        listed = marks.tolist()
        for members in self._dependences:
            own = [listed[j] for j in members]
            if ZERO not in own:
                return members[own.index(FREE)] if FREE in own else None
        return None

    def recorded(self, relaxation: Relaxation, live: Ints) -> Relaxation:
        if self._file is None:
            return relaxation
        return relaxation._replace(number=recording.write_relaxation(self._file, relaxation, live))

    def with_diagonal(self, design: Design, marks: Ints, ceiling: float) -> Relaxation | None:
        shifted = with_diagonal(design, marks, ceiling)
        if shifted is None or self._file is None:
            return shifted
        # A checker does not derive the box that comes with a diagonal.
        return self.recorded(shifted._replace(box=boxes.given(design)), np.flatnonzero(shifted.shift))

    def with_box(self, design: Design, live: Ints, at: polish.Point, ceiling: float) -> Relaxation | None:
        found = None if self._restricted else boxes.from_duals(design, live, at, ceiling)
        return found and self.recorded(Relaxation(design, np.zeros(design.size), found[0], 0, found[1]), live)

    def make(self, design: Design, marks: Ints, ceiling: float) -> Relaxation | Verdict | int:
        """A relaxation for the node's models of loss up to `ceiling`; or why none is made; or a column to branch on."""
        live = np.flatnonzero((marks != ZERO) & design.usable)
        plain = Relaxation(design, np.zeros(design.size), boxes.given(design), int(np.sum(marks[live] != NONZERO)))
        if design.loss.nonnegative:
            box, faces = boxes.from_signs(design, ceiling)
            return self.recorded(plain._replace(box=box, faces=faces), live)
        shifted = self.with_diagonal(design, marks, ceiling) if self.has_diagonal else None
        if shifted:
            return shifted
        loose = live[unbounded(design)[live]]
        if not loose.size:
            return plain
        # Those that must stay come first, so that a dependence is blamed on one that need not.
        loose = loose[np.lexsort((loose != design.features, design.penalised[loose], marks[loose] != NONZERO))]
        undecided = loose[marks[loose] != NONZERO]
        one_sided = np.isfinite([design.separable.lower[loose], design.separable.upper[loose]]).any()
        if loose.size > design.rows and undecided.size and not (one_sided and loose.size <= widths.MOST_IN_WIDE_FIT):
            return _strongest(design, undecided)
        rows = np.ones(design.rows, bool)
        moving = loose
        at = None
        weak = None if one_sided else first_dependent(products.block(design, loose))
        if weak is None:
            at, rows = _fit_unseparated(design, loose)
            free = boxes.held(design, at) == 0
            moving = loose[free]
            values = at.values[free][:, rows] * np.sqrt(design.loss.weights[rows])
            weak = first_dependent(values @ values.T) if moving.size else None
            if weak is None:
                boxed = self.with_box(design, live, at, ceiling)
                if boxed:
                    return boxed._replace(undecided=plain.undecided)
                return int(undecided[0]) if undecided.size else Verdict.HOPELESS
            place = None if rows.all() else separating(values, marks[moving] != NONZERO)
            if place is not None:
                return int(moving[place])
        if self._file and rows.all():  # a file has no floors, and no redundant nodes
            self._file.hinders = True
        members = moving[weak[0]]
        parts = weak[1]
        open_members = marks[members] != NONZERO
        if open_members.any():
            if at is None and design is self.design and len(self._dependences) < _MOST_DEPENDENCES:
                self._dependences.append(members[np.argsort(-parts, kind="stable")].tolist())
            return int(members[np.argmax(parts * open_members)])
        checkable = self._file is not None
        known, key = _resolved(design, checkable), (tuple(members.tolist()), np.packbits(rows).tobytes())
        if key not in known:
            known[key] = relations.resolve(self.design, design, members, rows, checkable)
        changed = known[key]
        return changed if isinstance(changed, Verdict) else self.make(changed, marks, ceiling)


@memoised
def _resolved(design: Design, checkable: bool) -> dict[tuple[tuple[int, ...], bytes], Design | Verdict]:
    """What came of each dependence so far, by its columns and rows. Later searches on the design find it here."""
    return {}


@memoised
def _empty_correlations(design: Design) -> Floats:
    return np.abs(design.correlations(design.derivatives(design.empty())[1]))


def _strongest(design: Design, columns: Ints) -> int:
    """The one that is most correlated with the empty model's residual."""
    return int(columns[np.argmax(_empty_correlations(design)[columns] / design.norms[columns])])


def _fit_unseparated(design: Design, columns: Ints) -> tuple[polish.Point, Any]:
    """The fit of these columns, and the rows that it does not seem to separate. The others get no residual."""
    start = fit(design, columns, np.zeros(columns.size), deadline.current()).point(design.size)[columns]
    at = polish.fit(design, columns, start)
    rows = (np.abs(at.u) > _CERTAIN * design.loss.weights) | (design.loss.escapes() == 0)
    return at._replace(u=at.u * rows, curvature=at.curvature * rows), rows
