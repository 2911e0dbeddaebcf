"""Gather what `bounds/` needs to bound a node: a frame, a point, and a pull for each free term."""

from typing import Any, NamedTuple

import numpy as np

from brexbench.kernels.jit import Floats, Ints
from brexbench.model.terms import UNPAID
from brexbench.search.terms import fits, steering
from brexbench.search.terms.bounds import duals, independence, sizes
from brexbench.search.terms.bounds.frames import Frame, Frames
from brexbench.search.terms.bounds.table import MOST_COLUMNS, Table

# A fit that only anchors a bound ends with a step that promised less than this, as the bound takes one more.
_ROUGH = 0.3
# Rows are left out while their slopes add up to less than this, which is about what the bound then loses.
_NEGLIGIBLE = 1e-8
# A dual point this near to the edge of its domain, as a share of the row's weight, stays where it is.
_CRAMPED = 1e-11
# A column on a bound is held there if its cosine with the residual is above this.
_PRESSED = 1e-7
# A row that could use more than the first share of its room is damped toward the second, at most so many times.
_FULL, _EASED, _DAMPINGS = 0.95, 0.7, 2
# Damping d lowers a row's weight by 2^(−d/4). The two largest values freeze a row, and leave it out.
FROZEN, LEFT_OUT = 254, 255
# Least squares has no domain to stay in, so its pulls are this much longer than one term alone would need.
_LONG = 3.0
# A term whose removal costs less than this share of its price is not worth a pull.
_FAINT = 1e-6


class Ranks(NamedTuple):
    """A model of the node has a rank of at least `forced` + Σ `added` over its free terms, and at most `most`."""

    frame: Frame
    forced: int
    added: Ints  # by term
    most: int
    spanned: bool  # whether the forced terms span the free ones


class Evidence(NamedTuple):
    """A bound on the loss, and the choices from which a checker can redo it.

    Attributes:
        full: what holds for every model of the node.
        linear: what holds by the terms that a model leaves out, with a gain for every term.
        costs, shares: by term, the forecast cost of leaving it out, and how far the relaxation does so.
    """

    frame: Frame
    x: Floats
    held: Ints
    held_x: Floats
    damping: Any
    pulled: Ints
    pulls: Floats
    choice: steering.Choice | None
    full: float
    linear: sizes.Linear | None
    costs: Floats
    shares: Floats


class Bounder:
    def __init__(self, frames: Frames) -> None:
        self.frames = frames
        self.table = frames.table
        self._root_sigma: float | None = None
        self._in_root = np.zeros(0, bool)

    def _sigma(self, columns: Ints) -> float:
        """For the rows' own weights and no ridge. What holds for the frame of all columns holds for any part of it."""
        root = self.frames.root.columns
        if self._root_sigma is None:
            self._root_sigma = self._proved_sigma(root)
            self._in_root = np.isin(np.arange(self.table.design.size), root)
        if self._root_sigma > 1e-3 and self.table.is_small(columns) and self._in_root[columns].all():
            return self._root_sigma
        return self._proved_sigma(columns)

    def _proved_sigma(self, columns: Ints) -> float:
        table = self.table
        return independence.least_singular(
            table, table.gram(columns), lambda: table.columns(columns), table.loss.weights, np.zeros(columns.size)
        )

    def ranks(self, forced: Any, free: Any) -> tuple[Ranks, float]:
        """The ranks, and the σ that shows their frame to be independent."""
        table = self.table
        order = table.ordered(forced, free)
        unpaid = self.frames.of(table.unpaid)
        unpaid_rank = unpaid.columns.size if unpaid.complete else table.unpaid.size
        frame = self.frames.of(order)
        sigma = self._sigma(frame.columns) if order.size <= MOST_COLUMNS else 0.0
        whole = sigma > 0
        if not whole:
            frame = self.frames.of(table.ordered(forced))._replace(complete=False)
            if not self._sigma(frame.columns) > 0:
                frame = Frame(order[:0], complete=False)
        owners = table.owner[frame.columns]
        added = np.bincount(owners[owners != UNPAID], minlength=table.count) * free
        least = frame.columns.size - int(added.sum()) - unpaid_rank
        most = min(order.size - table.unpaid.size, table.rows)
        if frame.complete:
            most = int(np.count_nonzero(owners != UNPAID))
        spanned = not free.any() or (whole and not added.any())
        return Ranks(frame, max(least, 0), added * (least >= 0), most, spanned), sigma

    def quick(self, frame: Frame, sigma: float, pulling: "Pulling") -> Evidence | None:
        """For least squares with no box and no ridge, from the Gram matrix alone."""
        table, columns = self.table, frame.columns
        H = table.gram(columns)
        R, failed = fits.lapack.dpotrf(H)
        if failed:
            return None
        x = fits.solve(R, table.bordered()[-1].take(columns))
        anchor = duals.from_gram(table, columns, x, H, sigma)
        pulled, pulls, costs = pulling.of(table, frame, R, x)
        steps = fits.solve(R, np.vstack([-anchor.force, pulls]))
        bound = duals.quadratic(table, anchor, None, pulls, steps)
        return bound and pulling.finish(
            Evidence(frame, x, columns[:0], x[:0], None, pulled, pulls, None, 0.0, None, costs, costs), bound
        )

    def careful(self, order: Ints, frame: Frame, start: Floats | None, pulling: "Pulling") -> Evidence | None:
        """From the rows. `frame` is that of the columns in `order`, if it is complete."""
        table = self.table
        if order.size > MOST_COLUMNS or not (frame.complete or table.ridged or table.boxed):
            return None
        if table.ridged or table.boxed:
            frame = Frame(order)
        rough = pulling.free.any() and not (table.loss.quadratic or table.boxed)
        at = fits.fit(table, frame.columns, start, _ROUGH if rough else fits.TIGHT)
        evidence = self._anchored(order, frame, at, pulling)
        if evidence is None and rough:
            at = fits.descend(table, at)
            evidence = self._anchored(order, frame, at, pulling)
        if evidence is None and pulling.free.any():
            evidence = self._anchored(order, frame, at, pulling._replace(free=pulling.free & False))
        return evidence

    def _counted(self, at: fits.Point) -> Any:
        """The rows that are not separated, as far as a fit can tell."""
        lowest, highest = self.table.loss.dual_domain()
        slopes = np.where((lowest == 0) | (highest == 0), np.abs(at.u), np.inf)
        small = np.sort(slopes[slopes < _NEGLIGIBLE])
        return slopes > small[np.cumsum(small) < _NEGLIGIBLE].max(initial=-1.0)

    def _held(self, at: fits.Point) -> Any:
        table, columns = self.table, at.columns
        if not table.boxed:
            return np.zeros(columns.size, bool)
        force = at.values @ at.u - table.ridge[columns] * at.x
        clear = np.abs(force) > _PRESSED * np.linalg.norm(at.values, axis=1) * np.linalg.norm(at.u)
        return clear & (at.x == np.where(force > 0, table.upper[columns], table.lower[columns]))

    def _reframed(self, order: Ints, at: fits.Point, held: Any, counted: Any) -> tuple[Frame, Floats, Floats]:
        """A frame of the columns that are not held, on the rows that count; its values; and the same point on it."""
        table = self.table
        order = order[~np.isin(order, at.columns[held])]
        ridged = table.ridge[order] > 0
        frame = self.frames.of(order[~ridged], None if counted.all() else counted)
        frame = frame._replace(columns=np.concatenate([frame.columns, order[ridged]]))
        values = table.columns(frame.columns)
        known = dict(zip(at.columns.tolist(), at.x.tolist(), strict=True))
        x = np.array([known.get(j, 0.0) for j in frame.columns.tolist()])
        if x.size and not np.array_equal(np.sort(frame.columns), np.sort(at.columns[~held])):
            weights = fits.stiffness(table, at.z, at.u, at.curvature) * counted
            R = fits.factor(table, frame.columns, values, weights)
            z = at.x[~held] @ at.values[~held]
            for _ in range(2):
                x += fits.solve(R, values @ (weights * (z - x @ values)))
        return frame, values, x

    def _anchored(self, order: Ints, frame: Frame, at: fits.Point, pulling: "Pulling") -> Evidence | None:
        table, values, x = self.table, at.values, at.x
        counted, held = self._counted(at), self._held(at)
        if not counted.any():
            return None
        if table.ridged or table.boxed or not counted.all():
            frame, values, x = self._reframed(order, at, held, counted)
        if not frame.complete:
            return None
        columns, ridge = frame.columns, table.ridge[frame.columns]
        rows = duals.rows_at(table, values, x, at.columns[held], at.x[held], counted)
        lowest, highest = table.loss.dual_domain()
        below, above, curvature = rows.u - lowest, highest - rows.u, rows.weights
        damping = np.where((curvature > 0) & (np.minimum(below, above) > _CRAMPED * table.loss.weights), 0, FROZEN)
        force = values @ rows.u - ridge * x
        for attempt in range(_DAMPINGS + 1):
            moving = damping < FROZEN
            weights = curvature * np.exp2(-damping / 4) * moving
            H = (table.gram(columns) if table.loss.quadratic else table.product(values, weights)) + np.diag(ridge)
            R = fits.factor(table, columns, values, weights, H)
            if not attempt:
                pulled, pulls, costs = pulling.of(table, frame, R, x)
            steps = fits.solve(R, np.vstack([-force, pulls]))
            if table.loss.quadratic:
                break
            down, up = duals.ranges((steps @ values) * weights)
            strain = np.maximum(down / np.where(moving, below, 1.0), up / np.where(moving, above, 1.0))
            if strain.max() <= _FULL:
                break
            if attempt < _DAMPINGS and (strain.max() > 1.15 or not pulled.size):
                more = np.ceil(4 * np.log2(np.maximum(strain / _EASED, 1.0)))
                damping = np.minimum(damping + more, FROZEN).astype(int)
            else:
                pulls = pulls * (_FULL / strain.max())
                steps[1:] *= _FULL / strain.max()
                break
        rows = rows._replace(weights=weights)
        sigma = independence.least_singular(table, H, lambda: values, weights, ridge)
        bound = duals.quadratic(table, duals.from_rows(table, columns, x, rows, H, sigma), rows, pulls, steps)
        damping = np.where(counted, damping, LEFT_OUT).astype(np.uint8)
        evidence = Evidence(frame, x, rows.held, rows.held_x, damping, pulled, pulls, None, 0.0, None, costs, costs)
        return bound and pulling.finish(evidence, bound)


class Pulling(NamedTuple):
    """Which terms may be pulled on, and what keeping each one costs."""

    free: Any
    ranks: Ints
    price: float  # of a unit of rank
    room: int  # the most that the free terms may add to the rank

    def _price(self, costs: Floats) -> float:
        """Under a limit on the size, a unit of rank is worth what the first term that has no room would gain."""
        rates = costs / np.maximum(self.ranks, 1)
        order = np.argsort(-rates)
        crowded = order[np.cumsum(self.ranks[order]) > self.room]
        return max(self.price, rates[crowded[0]]) if crowded.size else self.price

    def of(self, table: Table, frame: Frame, R: Floats, x: Floats) -> tuple[Ints, Floats, Floats]:
        """The terms that get a pull, their pulls, and each term's forecast cost of being left out."""
        owners = table.owner[frame.columns]
        slots = np.where(np.append(self.free, False)[owners], owners, -1)
        if frame.tied:
            slots[np.isin(frame.columns, frame.tied)] = -1
        pulls, costs = steering.pulls(R, x, slots, table.count)
        prices = self._price(costs) * self.ranks
        pulled = np.flatnonzero((costs > _FAINT * prices) & (prices > 0))
        scale = _LONG if table.loss.quadratic else np.minimum(prices[pulled] / costs[pulled], 1.0)[:, None]
        return pulled, pulls[pulled] * scale, costs

    def finish(self, evidence: Evidence, bound: duals.Quadratic) -> Evidence:
        pulled, count = evidence.pulled, self.ranks.size
        evidence = evidence._replace(full=bound.constant, shares=np.ones(count))
        if not (pulled.size and (bound.Q.diagonal() > 0).all()):
            return evidence
        choice = steering.choose(bound, self._price(evidence.costs) * self.ranks[pulled])
        linear = choice and sizes.linear(bound, choice.ceiling, choice.point)
        if not (choice and linear):
            return evidence
        gains = np.zeros(count)
        gains[pulled] = linear.gains
        evidence.shares[pulled] = choice.shares
        return evidence._replace(choice=choice, linear=linear._replace(gains=gains))
