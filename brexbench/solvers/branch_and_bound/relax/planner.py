"""Decide which relaxation a branch-and-bound node gets, that is, which ridge and which box (big-M values).

A column with neither a box nor a ridge gives no finite bound. So the planner first tries to extract a diagonal from the
Gram matrix, which acts as a ridge (`bounds.diagonal`), and then to derive a box (`bounds.boxes`). Both need linearly
independent columns. If there is a dependency, the planner names one of its columns to branch on, and once all of them
are fixed to nonzero, it passes them to `bounds.dependencies`.

Throughout, `states` says of each column whether it is fixed to ZERO, fixed to NONZERO or FREE, and `max_loss` is the
highest loss that a model of the node can have and still beat the incumbent.

A `Design` is the whole problem after centring and scaling, and its `separable` part holds the penalties and the box.
Its `usable` columns are those that can change a fit, and its `penalised` ones count toward the size.
"""

import itertools
import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from brexbench.core.design import Design, memoised
from brexbench.core.kernels.jit import Floats, Ints
from brexbench.core.numerics import deadline, polish
from brexbench.solvers.branch_and_bound import size_limits
from brexbench.solvers.branch_and_bound.array_types import Bools
from brexbench.solvers.branch_and_bound.bounds import boxes, dependencies
from brexbench.solvers.branch_and_bound.bounds.dependencies import NoRelaxation
from brexbench.solvers.branch_and_bound.bounds.relaxations import Relaxation, unbounded, with_diagonal
from brexbench.solvers.branch_and_bound.job import Job
from brexbench.solvers.branch_and_bound.nodes import recording
from brexbench.solvers.branch_and_bound.nodes.node import FREE, NONZERO, ZERO
from brexbench.solvers.branch_and_bound.relax import products
from brexbench.solvers.branch_and_bound.relax.conditioning import first_dependent, separating
from brexbench.solvers.local_search.fit import fit


class PlannerSettings(NamedTuple):
    """The tuning of the choice of relaxations."""

    # A row whose residual is below this share of its weight is taken to be separated, so that its loss can be driven to
    # 0.
    separated_residual: float = 1e-7
    # This many relaxations are kept, to limit memory. A node whose own has been dropped gets a new one.
    max_relaxations: int = 20_000
    # Looking through more known dependencies than this takes as long as finding one anew.
    max_dependencies: int = 64
    # A large diagonal that no bound needs is put off until the search has done this share of its n³ multiplications.
    diagonal_delay: float = 0.04
    # A worker that waits for the planner checks the clock at this interval.
    lock_seconds: float = 0.05


SETTINGS = PlannerSettings()

NO_RELAXATION = 0


def _wait_for_diagonal(design: Design) -> float:
    """Return the work that a search does before it extracts a diagonal, which would dominate a short search."""
    columns = int(np.count_nonzero(design.usable))
    optional = design.loss.quadratic and columns <= design.n_rows and not (unbounded(design) & design.penalised).any()
    return (
        SETTINGS.diagonal_delay * columns**3
        if optional and columns >= size_limits.SETTINGS.min_to_defer_diagonal
        else 0.0
    )


class Planner:
    """Makes and numbers the relaxations of one search. Its workers share it."""

    def __init__(self, job: Job) -> None:
        self.design = job.design
        may_extract = job.beyond_paper and not job.restriction
        wait = _wait_for_diagonal(job.design) if may_extract else math.inf
        self.has_diagonal = wait == 0  # whether diagonal extraction is in use
        self._diagonal_after = wait or math.inf
        self._restricted = job.restriction is not None
        self._file = job.proof_file
        self.root = job.restriction.root if job.restriction else None
        self._root_tried = self._restricted
        self._known: dict[int, Relaxation] = {}
        self._dependencies: list[list[int]] = []  # each with its columns in the order in which to branch on them
        self._numbers = itertools.count(NO_RELAXATION + 1)
        self._lock = threading.Lock()

    @contextmanager
    def _locked(self) -> Iterator[None]:
        """Hold the lock. The root's relaxation can take long, so a worker that waits for it checks the clock."""
        while not self._lock.acquire(timeout=SETTINGS.lock_seconds):
            deadline.check()
        try:
            yield
        finally:
            self._lock.release()

    def get(self, number: int) -> Relaxation | None:
        """Return the relaxation with this number, or None if it has been dropped."""
        return self._known.get(number)

    def add(self, relaxation: Relaxation) -> int:
        """Remember a relaxation, and return the number by which nodes refer to it."""
        with self._locked():
            number = next(self._numbers) % 2**32
            self._known.pop(number - SETTINGS.max_relaxations, None)
            self._known[number] = relaxation
        return number

    def for_root(self, states: Ints, max_loss: float) -> Relaxation | None:
        """Return the root's relaxation, which holds for every node, or None if the root must first be branched on."""
        with self._locked():
            if not self._root_tried:
                made = self.make(self.design, states, max_loss)
                self.root = made if isinstance(made, Relaxation) else None
                self._root_tried = True
            return self.root

    def enable_diagonal_if_due(self, work: float) -> None:
        """Begin to use a diagonal once a worker has done this much. The root's relaxation is then made anew."""
        if work >= self._diagonal_after and not self.has_diagonal:
            with self._locked():
                if not self.has_diagonal:
                    self.has_diagonal = True
                    self._root_tried = False
                    self.root = None

    def known_dependency(self, states: Ints) -> int | None:
        """An undecided column of a dependency that was met before, and that the node has not yet broken."""
        listed = states.tolist()
        for members in self._dependencies:
            own = [listed[j] for j in members]
            if ZERO not in own:
                return members[own.index(FREE)] if FREE in own else None
        return None

    def recorded(self, relaxation: Relaxation, allowed: Ints) -> Relaxation:
        """Write the relaxation to any proof file, and return it with its number there."""
        if self._file is None:
            return relaxation
        return relaxation._replace(number=recording.write_relaxation(self._file, relaxation, allowed))

    def with_diagonal(self, design: Design, states: Ints, max_loss: float) -> Relaxation | None:
        """Return a relaxation with an extracted diagonal, or None if none can be proved."""
        relaxation = with_diagonal(design, states, max_loss)
        if relaxation is None or self._file is None:
            return relaxation
        # A checker does not derive the box that comes with a diagonal.
        return self.recorded(relaxation._replace(box=boxes.given(design)), np.flatnonzero(relaxation.extracted))

    def with_box(self, design: Design, allowed: Ints, fitted: polish.PolishedFit, max_loss: float) -> Relaxation | None:
        """Return a relaxation with a box derived around the fit `fitted`, or None if none can be proved."""
        found = None if self._restricted else boxes.from_duals(design, allowed, fitted, max_loss)
        if found is None:
            return None
        box, witness = found
        return self.recorded(Relaxation(design, np.zeros(design.n_columns), box, 0, witness), allowed)

    def make(self, design: Design, states: Ints, max_loss: float) -> Relaxation | NoRelaxation | int:
        """Return a relaxation for the node, or a column to branch on first, or the reason why there is neither."""
        allowed = np.flatnonzero((states != ZERO) & design.usable)
        plain = Relaxation(
            design, np.zeros(design.n_columns), boxes.given(design), int(np.sum(states[allowed] != NONZERO))
        )
        if design.loss.nonnegative:
            box, witness = boxes.from_signs(design, max_loss)
            return self.recorded(plain._replace(box=box, witness=witness), allowed)
        relaxation = self.with_diagonal(design, states, max_loss) if self.has_diagonal else None
        if relaxation:
            return relaxation
        loose = allowed[unbounded(design)[allowed]]
        if not loose.size:
            return plain
        return self._derive_box(plain, states, allowed, loose, max_loss)

    def _derive_box(
        self, plain: Relaxation, states: Ints, allowed: Ints, loose: Ints, max_loss: float
    ) -> Relaxation | NoRelaxation | int:
        """Go on with `make` for a node that has `loose` columns, which have neither a box nor a ridge."""
        design = plain.design
        # Those that must stay come first, so that a dependency is blamed on one that need not.
        loose = loose[np.lexsort((loose != design.n_features, design.penalised[loose], states[loose] != NONZERO))]
        undecided = loose[states[loose] != NONZERO]
        one_sided = np.isfinite([design.separable.lower[loose], design.separable.upper[loose]]).any()
        too_wide = loose.size > design.n_rows and not (one_sided and loose.size <= size_limits.SETTINGS.max_in_wide_fit)
        if too_wide and undecided.size:
            return _strongest(design, undecided)

        # Look for a dependency among all loose columns. If there is none, fit them, and look again among those that
        # have no active bound, on the rows that the fit does not separate. A box needs those to be independent.
        rows = np.ones(design.n_rows, bool)
        interior = loose
        fitted = None
        dependency = None if one_sided else first_dependent(products.block(design, loose))
        if dependency is None:
            fitted, rows = _fit_unseparated(design, loose)
            free = boxes.active_bounds(design, fitted) == 0
            interior = loose[free]
            values = fitted.values[free][:, rows] * np.sqrt(design.loss.weights[rows])
            dependency = first_dependent(values @ values.T) if interior.size else None
            if dependency is None:
                boxed = self.with_box(design, allowed, fitted, max_loss)
                if boxed:
                    return boxed._replace(undecided=plain.undecided)
                return int(undecided[0]) if undecided.size else NoRelaxation.NO_PROVABLE_BOUND
            place = None if rows.all() else separating(values, states[interior] != NONZERO)
            if place is not None:
                return int(interior[place])
        members = interior[dependency[0]]
        remember = fitted is None and design is self.design
        return self._break_dependency(design, states, members, dependency[1], rows, max_loss, remember)

    def _break_dependency(
        self, design: Design, states: Ints, members: Ints, parts: Floats, rows: Bools, max_loss: float, remember: bool
    ) -> Relaxation | NoRelaxation | int:
        """Go on with `make` for a node in which the columns `members` are nearly dependent on these rows.

        `parts` are the sizes of their coefficients. `remember` says whether the dependency holds for every node.
        """
        if self._file and rows.all():  # a proof file can state no bound from a full fit, and no dominated node
            self._file.lacks_rules = True
        open_members = states[members] != NONZERO
        if open_members.any():
            if remember and len(self._dependencies) < SETTINGS.max_dependencies:
                self._dependencies.append(members[np.argsort(-parts, kind="stable")].tolist())
            return int(members[np.argmax(parts * open_members)])
        checkable = self._file is not None
        known = _resolved(design, checkable)
        key = (tuple(members.tolist()), np.packbits(rows).tobytes())
        if key not in known:
            known[key] = dependencies.resolve(self.design, design, members, rows, checkable)
        changed = known[key]
        return changed if isinstance(changed, NoRelaxation) else self.make(changed, states, max_loss)


@memoised
def _resolved(design: Design, checkable: bool) -> dict[tuple[tuple[int, ...], bytes], Design | NoRelaxation]:
    """What came of each dependency so far, by its columns and rows. Later searches on the design find it here."""
    return {}


@memoised
def _empty_correlations(design: Design) -> Floats:
    return np.abs(design.correlations(design.derivatives(design.empty())[1]))


def _strongest(design: Design, columns: Ints) -> int:
    """Return the one of these columns that is most correlated with the empty model's residual."""
    return int(columns[np.argmax(_empty_correlations(design)[columns] / design.norms[columns])])


def _fit_unseparated(design: Design, columns: Ints) -> tuple[polish.PolishedFit, Bools]:
    """The fit of these columns, and the rows that it does not seem to separate. The others get no residual."""
    start = fit(design, columns, np.zeros(columns.size), deadline.current()).point(design.n_columns)[columns]
    fitted = polish.fit(design, columns, start)
    rows = (np.abs(fitted.u) > SETTINGS.separated_residual * design.loss.weights) | (design.loss.recession_signs() == 0)
    return fitted._replace(u=fitted.u * rows, curvature=fitted.curvature * rows), rows
