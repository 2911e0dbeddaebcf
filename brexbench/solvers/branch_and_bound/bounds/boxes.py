"""Bound tightening: derive boxes that provably hold every x whose loss is at most `max_loss`.

A column with no ridge needs a finite box, its big-M value, for a node to have a finite bound. Here u is a dual point,
and c = Aᵀu. docs/theory/certificates.md derives each kind of box.

This is part of the branch-and-bound over single columns, behind the solvers `exact` and `bnb`. A `Design` is the whole
problem after centring and scaling, and its `separable` part holds the penalties and the box. Its `usable` columns are
those that can change a fit. F is the loss, as a function of Ax. An *extracted* diagonal is one that is moved from the
Gram matrix to the ridge, to strengthen the relaxation. A `PolishedFit` holds coefficients x, their loss and their
residual u. `gamma(n)` bounds the relative rounding error of a sum of n products.
"""

import math
from typing import NamedTuple

import numpy as np

from brexbench.core import losses
from brexbench.core.accurate import gamma
from brexbench.core.design import Design
from brexbench.core.kernels.jit import Floats, Ints
from brexbench.core.numerics import deadline, polish
from brexbench.solvers.branch_and_bound.bounds import rounding

# A box need not be sharp, so one factor covers the rounding of all the few operations that end in it.
_WIDER = 1.001


class BoxSettings(NamedTuple):
    """The choice of the dual points from which a box is derived. They affect its width, and not its validity."""

    # A column on a bound counts as active there if its c is at least this share of ‖a‖·‖u‖, and so is no rounding
    # error.
    active_correlation: float = 1e-7
    # A perturbation goes at most this share of the way to the edge of the dual domain, where the conjugate may be
    # infinite.
    max_step: float = 0.9
    # A row with less curvature, such as one past its margin, has a negligible step. It is clipped, and limits no step.
    flat_curvature: float = 1e-11
    # A perturbation takes about this many passes over its rows, which sets how often the clock is checked.
    perturbation_passes: int = 12


SETTINGS = BoxSettings()


class Box(NamedTuple):
    """A lower and an upper bound for each coefficient."""

    lower: Floats
    upper: Floats

    def within(self, other: "Box") -> "Box":
        """Return the intersection of the two boxes."""
        return Box(np.maximum(self.lower, other.lower), np.minimum(self.upper, other.upper))


class BoxWitness(NamedTuple):
    """What a proof checker needs to derive a box again.

    Attributes:
        variables: the bounds that were derived: 2·j for the upper bound of column j, and 2·j + 1 for its lower one.
        points: a dual point for each of them, or one for all.
    """

    variables: Ints
    points: Floats


def given(design: Design) -> Box:
    """Return the box that the problem states."""
    return Box(design.separable.lower, design.separable.upper)


def from_signs(design: Design, max_loss: float) -> tuple[Box, BoxWitness]:
    """Derive a box where A ≥ 0 and x ≥ 0.

    Every term of z = Ax is then ≥ 0, and F ≥ ⟨slopes, z⟩ − constant bounds it.
    """
    slopes, constant = design.loss.linear_lower_bound()
    with np.errstate(divide="ignore"):
        big_m = _WIDER * (max_loss + constant) / design.correlations(slopes)
    box = given(design).within(Box(np.zeros(design.n_columns), np.where(design.usable, big_m, 0.0)))
    return box, BoxWitness(2 * np.flatnonzero(design.usable), -slopes[None, :])


def from_diagonal(design: Design, extracted: Floats, max_loss: float) -> Box:
    """Derive a box for least squares from an extracted diagonal d, as Σ d·x² ≤ ‖Ax‖² ≤ (‖y‖ + √(2·max_loss))².

    A column with d = 0 must be zero in the node.
    """
    radius = _WIDER * (math.sqrt(design.loss.weights @ design.loss.y**2) + math.sqrt(2 * max_loss))
    big_m = np.divide(radius, np.sqrt(extracted), out=np.zeros(extracted.size), where=extracted > 0)
    return given(design).within(Box(-big_m, big_m))


def active_bounds(design: Design, fitted: polish.PolishedFit) -> Floats:
    """Return, for each fitted column, 1 if its upper bound is clearly active, −1 if its lower one is, or else 0."""
    c = fitted.values @ fitted.u
    separable = design.separable
    residual_norm = math.sqrt(fitted.u @ (fitted.u / design.loss.weights))
    clear = np.abs(c) > SETTINGS.active_correlation * rounding.lengths(design)[fitted.columns] * residual_norm
    return np.sign(c) * (
        clear & (fitted.x == np.where(c > 0, separable.upper[fitted.columns], separable.lower[fitted.columns]))
    )


def _perturbed_duals(design: Design, fitted: polish.PolishedFit, at_bound: Floats, slack: float) -> Floats:
    """Perturb the fit's residual into one dual point for each side of each column that is inside its box.

    Each has c = ∓τ on its own column, for some τ > 0, and c = 0 on the others. The unperturbed point follows, once for
    each column with an active bound.
    """
    values = fitted.values[at_bound == 0]
    projector = polish.Projector(values, fitted.curvature, np.zeros(len(values)))
    u = fitted.u
    loss = design.loss
    for _ in range(2):
        u = loss.into_domain(u - projector.in_u(values @ u))
    steps = projector.in_u(np.eye(len(values)))
    steps = np.vstack([-steps, steps])
    duals = np.empty((len(steps) + np.count_nonzero(at_bound), design.n_rows))
    duals[len(steps) :] = loss.into_domain(u)
    for part in deadline.parts(len(steps), SETTINGS.perturbation_passes * deadline.PASS_WORK * design.n_rows):
        duals[part] = _perturbed(design, fitted, at_bound, slack, u, steps[part])
    return duals


def _perturbed(
    design: Design, fitted: polish.PolishedFit, at_bound: Floats, slack: float, u: Floats, steps: Floats
) -> Floats:
    """Return u moved along each of these directions."""
    loss = design.loss
    with np.errstate(divide="ignore", invalid="ignore"):
        # The best τ if F were quadratic, shortened to stay in the domain and to keep the sign of c at active bounds.
        step_length = np.sqrt(2 * slack / np.nansum(steps**2 / fitted.curvature, axis=1))
        # Each entry is the inverse of the step length at which one of those constraints would fail.
        inverse_limits = -(steps @ fitted.values[at_bound != 0].T) / (fitted.values[at_bound != 0] @ u)
        lowest, highest = loss.dual_domain()
        room = np.where(steps < 0, lowest, highest) - u
        curved = fitted.curvature > SETTINGS.flat_curvature * loss.weights
        inverse_limits = np.hstack([inverse_limits, np.where((steps != 0) & curved, np.abs(steps / room), 0.0)])
        step_length = np.minimum(step_length, SETTINGS.max_step / inverse_limits.max(axis=1, initial=0.0))
    return loss.into_domain(u + step_length[:, None] * steps)


def penalty_conjugates(up: Floats, down: Floats, ridge: Floats, box: Box) -> Floats:
    """Return each column's conjugate: the maximum of c·t − ridge·t²/2 for t in the box, and c in [−down, up]."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.maximum(_on_one_side(up, ridge, box.upper), _on_one_side(down, ridge, -box.lower))


def _on_one_side(c: Floats, ridge: Floats, end: Floats) -> Floats:
    t = np.minimum(c / ridge, end)
    return np.where(c > 0, t * (c - np.where(ridge > 0, ridge * t / 2, 0)), 0)


def _add_loss_conjugates(design: Design, duals: Floats, sums: Floats, accuracy: float) -> Floats:
    """Add F*(−u) for each dual point u to its entry of `sums`, rounding up. It is infinite outside the dual domain."""
    terms = np.empty(design.n_rows)
    for row, u in enumerate(duals):
        deadline.check()
        margin = losses.conjugate_terms(design.loss.kernel_data, u, terms)
        if margin < np.inf:
            sums[row] += margin + accuracy * (sums[row] + np.abs(terms).sum()) - terms.sum()
        else:
            sums[row] = np.inf
    return sums


def from_duals(
    design: Design, allowed: Ints, fitted: polish.PolishedFit, max_loss: float
) -> tuple[Box, BoxWitness] | None:
    """Derive a box for the columns of the fit `fitted`, which have no ridge. Return None if that fails.

    The other allowed columns must have a box or a ridge. Each dual point gives ⟨c, x⟩ ≥ −F*(−u) − max_loss, so τ·|x_j|
    ≤ τ·M_j + Σ |c_i|·|x_i|, for a big-M value M_j. The sum is over the other unbounded columns, whose c is only
    rounding error. If that sum is at most half of each τ·M_j, no |x_i| exceeds 2·M_i.
    """
    at_bound = active_bounds(design, fitted)
    loss = design.loss
    box = given(design)
    loose = fitted.columns[at_bound == 0]
    max_loss = max(max_loss, 1.01 * fitted.loss, 1e-150)  # above the fit, so that every big-M value is positive
    duals = _perturbed_duals(design, fitted, at_bound, max_loss - fitted.loss)
    # Dual point i bounds column owners[i], from above if upward[i]. The loose columns are those with no active bound.
    owners = np.concatenate([loose, loose, fitted.columns[at_bound != 0]])
    upward = np.concatenate([np.ones(loose.size, bool), np.zeros(loose.size, bool), at_bound[at_bound != 0] < 0])
    if not np.isfinite(duals).all():
        return None

    # Allowing for rounding, c lies in [−down, up], and its own column's entry is at least τ in size.
    each = np.arange(owners.size)
    accuracy = gamma(design.n_rows + design.n_columns)
    deadline.check()
    c = design.correlations(duals)
    deadline.check()
    error = accuracy * np.sqrt(duals**2 @ (1 / loss.weights))[:, None] * rounding.lengths(design)
    up, down = error + c, error - c
    tau = -np.where(upward, up[each, owners], down[each, owners])
    up[each, owners] = down[each, owners] = 0.0

    others = np.setdiff1d(allowed, loose, assume_unique=True)
    ends = Box(box.lower[others], box.upper[others])
    conjugates = penalty_conjugates(up[:, others], down[:, others], design.separable.lambda2[others], ends)
    big_m = _add_loss_conjugates(design, duals, max_loss + conjugates.sum(axis=1), accuracy)
    if not ((tau > 0) & np.isfinite(big_m)).all():
        return None
    big_m = np.maximum(big_m, 0.0) / tau

    # Bound what the rounding error in the other loose columns' c adds to each big-M value.
    widest = np.maximum(big_m[: loose.size], big_m[loose.size : 2 * loose.size])
    rounding_part = np.maximum(up[:, loose], down[:, loose]) @ widest / tau
    if not (2 * rounding_part[: 2 * loose.size] < np.tile(widest, 2)).all():
        return None
    lower = np.full(design.n_columns, -np.inf)
    upper = np.full(design.n_columns, np.inf)
    big_m = _WIDER * (big_m + 2 * rounding_part)
    upper[owners[upward]] = big_m[upward]
    lower[owners[~upward]] = -big_m[~upward]
    return box.within(Box(lower, upper)), BoxWitness(2 * owners + ~upward, duals)
