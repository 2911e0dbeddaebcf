"""The terms under which a subtree is bounded. A gain is finite only for a column with a box or a ridge.

A column with neither gets a ridge from `diagonal` or a box from `boxes`. Both need independent columns, so dependent
ones are first branched on. Whatever holds for a node holds for all below it.
"""

import itertools
import threading
from enum import Enum
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from brexbench.kernels.jit import Floats, Ints
from brexbench.model.design import Design
from brexbench.search.clock import Clock
from brexbench.search.local.fit import fit
from brexbench.search.tree.bounds import boxes, dependence, diagonal, rounding
from brexbench.search.tree.bounds.boxes import Box
from brexbench.search.tree.nodes.node import FREE, NONZERO, ZERO
from brexbench.search.tree.relax import gram, polish

# The diagonal costs n³, so a problem that has a bound without it gets one only up to this many columns.
_MOST_FOR_DIAGONAL = 4000
# The floor on the loss costs n³ for each dependence, and is sought up to this many columns.
_MOST_FOR_FLOOR = 500
# Columns of unit length count as nearly dependent if a combination's square is below this. That only steers.
_WEAK = 1e-9
# A column takes part in such a combination if its factor is this large, relative to the largest.
_PART = 1e-7
# A row that the fit predicts to within this may be separated.
_CERTAIN = 1e-7
# Exact arithmetic slows as the fifth power of the number of columns, and a wide fit is slow and bounds nothing.
_MOST_IN_RELATION, _MOST_IN_WIDE_FIT = 64, 100
# A node whose relaxation is no longer among this many gets a new one.
_REMEMBERED = 20_000
# Looking through more dependences than this takes as long as finding one anew.
_MOST_DEPENDENCES = 64
NO_RELAXATION = 0


class Relaxation(NamedTuple):
    design: Design  # the problem's own, or one that has fewer rows, another basis or a wider box
    shift: Floats  # taken from H, and added to the ridge
    box: Box
    undecided: int  # how many columns were, where it was made


class Verdict(Enum):
    REDUNDANT = "every support of the node is dependent, and a smaller one does as well"
    HOPELESS = "no bound can be proved"


def unbounded(design: Design) -> Any:
    """The columns with neither a ridge nor a finite box."""
    separable = design.separable
    return design.cached(
        "unbounded", lambda: design.usable & (separable.lambda2 == 0) & np.isinf(separable.upper - separable.lower)
    )


def _whole_column(design: Design, j: int) -> dependence.Whole:
    """Column j as the user gave it, or as `_without` replaced it."""

    def compute() -> dependence.Whole:
        column: Any = design.source[:, [j]] if j < design.features else np.ones(design.rows)
        return dependence.whole(np.ravel(column.toarray() if sparse.issparse(column) else column))

    return design.replaced[j] if j in design.replaced else design.cached(f"whole {j}", compute)


def _without(design: Design, members: Ints, remainder: dependence.Whole, rows: Any) -> Design:
    """A design on `rows` whose last member is replaced by `remainder`, and whose members have no box.

    With all of them in the support its columns span what the first ones did, so no loss is higher there.
    """
    j = int(members[-1])
    column = dependence.rounded(remainder[rows])
    A = design.A[rows]
    if sparse.issparse(A):
        A = sparse.hstack([A[:, :j], sparse.csc_array(column[:, None]), A[:, j + 1 :]], format="csc")
    else:
        A = np.array(A, order="F")
        A[:, j] = column
    other = design.with_matrix(A, np.where(np.arange(design.size) == j, 0.0, design.shift))
    other.source = design.source[rows]
    other.replaced = {k: whole[rows] for k, whole in (design.replaced | {j: remainder}).items()}
    other.loss = design.loss.on(rows)
    lower, upper = design.separable.lower.copy(), design.separable.upper.copy()
    lower[members], upper[members] = -np.inf, np.inf
    other.separable = design.separable._replace(lower=lower, upper=upper)
    return other


def _first_dependent(H: Floats) -> tuple[Ints, Floats] | None:
    """The columns of the first near dependence, and the size of each one's part in it. The others span the last."""
    root = np.sqrt(H.diagonal()) + 1e-150
    H = H / root / root[:, None]
    factor, failed = lapack.dpotrf(H - _WEAK * np.eye(len(H)), lower=True)
    if not failed:
        return None
    n = failed - 1
    parts = np.append(np.abs(np.linalg.solve(H[:n, :n], H[:n, n])), 1.0)
    members = np.append(np.flatnonzero(parts[:n] > _PART * parts.max()), n)
    return members, parts[members]


def _relation(design: Design, members: Ints, rows: Any) -> tuple[Ints, dependence.Relation] | None:
    """The exact relation of the last member to the others on these rows, and its columns. None if they are too many."""
    if design.intercept and design.features not in members:
        members = np.append(design.features, members)  # the design's columns are centred, and the user's are not
    if members.size > _MOST_IN_RELATION:
        return None
    relation = dependence.relate([_whole_column(design, j) for j in members.tolist()], rows)
    return members[relation.members], relation


def least_loss(design: Design) -> float:
    """A bound on every model's loss, for least squares with dependent columns that have no box and no ridge; or 0.

    A column that the others span exactly is left out. The rest have a diagonal, and so a box.
    """
    columns, separable = np.flatnonzero(design.usable), design.separable
    bounded = (
        separable.lambda2[columns].any() or np.isfinite([separable.lower[columns], separable.upper[columns]]).any()
    )
    if not design.loss.quadratic or bounded or columns.size > min(design.rows, _MOST_FOR_FLOOR):
        return 0.0
    columns = columns[np.argsort(columns != design.features, kind="stable")]  # the intercept first, so that it stays
    while (weak := _first_dependent(gram.block(design, columns))) is not None:
        members = columns[weak[0]]
        related = _relation(design, members, np.ones(design.rows, bool))
        if related is None or related[1].remainder.any():
            return 0.0
        columns = columns[columns != members[-1]]
    shift, lengths = np.zeros(design.size), rounding.lengths(design)[columns]
    if (found := diagonal.proved(gram.block(design, columns), lengths, design.rows, np.ones(columns.size))) is None:
        return 0.0
    shift[columns], at = found, polish.fit(design, columns, np.zeros(columns.size))
    dual, c = rounding.from_data(design.loss, polish.dual_point(design, at), at.values)
    reach = boxes.from_diagonal(design, shift, at.loss).upper[columns]
    # The factor 2 covers the rounding of this sum.
    return max(min(at.loss, dual.conjugate - 2 * float((np.abs(c) + dual.error * lengths) @ reach)), 0.0)


class Relaxations:
    """Makes and numbers the relaxations of one search. Its workers share it."""

    def __init__(self, design: Design, beyond_paper: bool) -> None:
        self.design, self.beyond_paper = design, beyond_paper
        self.root: Relaxation | None = None
        self._root_tried = False
        self._known: dict[int, Relaxation] = {}
        self._dependences: list[list[int]] = []  # each with its columns in the order in which to branch on them
        self._numbers, self._lock = itertools.count(NO_RELAXATION + 1), threading.Lock()

    def get(self, number: int) -> Relaxation | None:
        return self._known.get(number)

    def add(self, relaxation: Relaxation) -> int:
        with self._lock:
            number = next(self._numbers) % 2**32
            self._known.pop(number - _REMEMBERED, None)
            self._known[number] = relaxation
        return number

    def for_all(self, marks: Ints, ceiling: float) -> Relaxation | None:
        """The root's relaxation, unless the root must first be branched on."""
        with self._lock:
            if not self._root_tried:
                made = self.make(self.design, marks, ceiling)
                self.root, self._root_tried = made if isinstance(made, Relaxation) else None, True
        return self.root

    def known_dependence(self, marks: Ints) -> int | None:
        """An undecided column of a dependence that was met before, and that the node has not yet broken."""
        listed = marks.tolist()
        for members in self._dependences:
            own = [listed[j] for j in members]
            if ZERO not in own:
                return members[own.index(FREE)] if FREE in own else None
        return None

    def with_diagonal(self, design: Design, marks: Ints, ceiling: float) -> Relaxation | None:
        """For least squares with independent live columns."""
        live = np.flatnonzero((marks != ZERO) & design.usable)
        needed = (unbounded(design) & design.paid)[live].any()
        if not design.loss.quadratic or not 0 < live.size <= (
            design.rows if needed else min(design.rows, _MOST_FOR_DIAGONAL)
        ):
            return None
        undecided = marks[live] != NONZERO

        def compute() -> Floats | None:
            return diagonal.proved(gram.block(design, live), rounding.lengths(design)[live], design.rows, undecided)

        at_root = live.size == np.count_nonzero(design.usable) and np.array_equal(undecided, design.paid[live])
        if (found := design.cached("diagonal", compute) if at_root else compute()) is None:
            return None
        shift = np.zeros(design.size)
        shift[live] = found
        return Relaxation(design, shift, boxes.from_diagonal(design, shift, ceiling), int(undecided.sum()))

    def make(self, design: Design, marks: Ints, ceiling: float) -> Relaxation | Verdict | int:
        """A relaxation for the node's models of loss up to `ceiling`; or why none is made; or a column to branch on."""
        live = np.flatnonzero((marks != ZERO) & design.usable)
        plain = Relaxation(design, np.zeros(design.size), boxes.given(design), int(np.sum(marks[live] != NONZERO)))
        if design.loss.nonnegative:
            return plain._replace(box=boxes.from_signs(design, ceiling))
        if self.beyond_paper and (found := self.with_diagonal(design, marks, ceiling)):
            return found
        loose = live[unbounded(design)[live]]
        if not loose.size:
            return plain
        # Those that must stay come first, so that a dependence is blamed on one that need not.
        loose = loose[np.lexsort((loose != design.features, design.paid[loose], marks[loose] != NONZERO))]
        one_sided = np.isfinite([design.separable.lower[loose], design.separable.upper[loose]]).any()
        rows, moving, at = np.ones(design.rows, bool), loose, None
        if (
            loose.size > design.rows
            and not (one_sided and loose.size <= _MOST_IN_WIDE_FIT)
            and marks[loose[-1]] != NONZERO
        ):
            undecided = loose[marks[loose] != NONZERO]
            pull = design.cached("pull", lambda: np.abs(design.correlations(design.derivatives(design.empty())[1])))
            return int(undecided[np.argmax(pull[undecided] / design.norms[undecided])])
        if one_sided or (weak := _first_dependent(gram.block(design, loose))) is None:
            at = polish.fit(design, loose, fit(design, loose, 0.0 * loose, Clock()).point(design.size)[loose])
            if design.loss.escapes().any():
                rows = (np.abs(at.u) > _CERTAIN * design.loss.weights) | (design.loss.escapes() == 0)
                at = at._replace(u=at.u * rows, curvature=at.curvature * rows)
            free = boxes.held(design, at) == 0
            moving, values = loose[free], at.values[free][:, rows] * np.sqrt(design.loss.weights[rows])
            weak = _first_dependent(values @ values.T) if moving.size else None
            if weak is None and (box := boxes.from_duals(design, live, at, ceiling)):
                return plain._replace(box=box)
            if weak is not None and not rows.all() and (column := _separating(values, marks[moving])) is not None:
                return int(moving[column])
        if weak is None:
            undecided = loose[marks[loose] != NONZERO]
            return int(undecided[0]) if undecided.size else Verdict.HOPELESS
        members, parts = moving[weak[0]], weak[1]
        if (undecided := marks[members] != NONZERO).any():
            if at is None and design is self.design and len(self._dependences) < _MOST_DEPENDENCES:
                self._dependences.append(members[np.argsort(-parts, kind="stable")].tolist())
            return int(members[np.argmax(parts * undecided)])
        changed = self._resolve(design, members, rows)
        return changed if isinstance(changed, Verdict) else self.make(changed, marks, ceiling)

    def _resolve(self, design: Design, members: Ints, rows: Any) -> Design | Verdict:
        """Deal with NONZERO columns that are nearly dependent on these rows."""
        if len(design.replaced) >= _MOST_IN_RELATION or not rows.any():
            return Verdict.HOPELESS

        def compute() -> Design | Verdict:
            if (related := _relation(design, members, rows)) is None:
                return Verdict.HOPELESS
            involved, relation = related
            zero = relation.remainder == 0
            if zero.all() and design.rows == self.design.rows and not design.replaced.keys() & set(involved.tolist()):
                paid, separable = design.paid[involved], self.design.separable
                ends = np.abs([separable.lower[involved], separable.upper[involved]])
                # Moving along the relation changes no loss, and only a paid column that reaches 0 can stop it.
                if paid.any() and (np.isinf(ends) | ((ends == 0) & paid)).all():
                    return Verdict.REDUNDANT
            if involved.size == 1 and not zero[rows].all():
                return Verdict.HOPELESS
            # The other rows' loss is ≥ 0, so they may be left out. If they are separated, that costs nothing.
            kept = zero if zero[rows].all() else np.ones(design.rows, bool)
            return _without(design, involved, relation.remainder, kept)

        return design.cached(f"relation {members.tolist()} {np.packbits(rows).tobytes()!r}", compute)


def _separating(values: Floats, marks: Ints) -> int | None:
    """An undecided column among those that the remaining rows leave dependent, if there is one."""
    values = values / (np.linalg.norm(values, axis=1, keepdims=True) + 1e-150)
    strengths, directions = np.linalg.eigh(values @ values.T)
    parts = (directions[:, strengths < _WEAK] ** 2).sum(axis=1) * (marks != NONZERO)
    return int(np.argmax(parts)) if parts.max() > _PART else None
