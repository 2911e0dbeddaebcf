"""Screening for one proximal-gradient step: skip the zero coordinates that the step provably leaves at zero.

A zero coordinate j moves only if its correlation c_j = −a_jᵀ∇F exceeds a threshold that depends on the penalty. All
correlations are stored at a reference point, and by the Cauchy-Schwarz inequality

    |c_j| ≤ |c_j at the reference point| + ‖a_j‖·‖change in ∇F since that point‖.

Where this bound is below the threshold, c_j need not be computed. As in safe screening, the result is not affected: the
iterates are those of the plain method. Unlike there, a coordinate is only skipped for one step.
"""

import math
from typing import NamedTuple

import numpy as np

from brexbench.core.design import Design
from brexbench.core.kernels.jit import Floats, Ints, kernel
from brexbench.core.kernels.matrix import Matrix, correlate
from brexbench.core.kernels.state import State
from brexbench.core.kernels.vectors import copy
from brexbench.solvers.brex.penalty import values
from brexbench.solvers.brex.updates import L0, AnyPenalty, WeightedL1


class ScreeningSettings(NamedTuple):
    """The tuning settings of screening."""

    # The reference point is updated once the products wasted because of its age reach this fraction of the columns.
    # By then they have cost about as much as the update does.
    wasted_fraction: float = 0.5


SETTINGS = ScreeningSettings()


class StepScreen(State):
    """The state of screening. A zero x_j stays zero if |c_j| < min(thresholds[j], √(2·lambda0/step))."""

    norms: Floats  # ‖a_j‖
    thresholds: Floats
    lambda0: float = 0.0  # the height at which the penalty becomes flat, or ∞ if it never does
    reference_correlations: Floats
    reference_residual: Floats  # −∇F at the reference point
    movable: Ints  # starts with the coordinates that `list_movable` found
    all_columns: Ints
    wasted_products: int = 0  # the columns that were listed only because the reference point is old
    reference_updates: int = 0


def new_screen(design: Design) -> StepScreen:
    """Return a screen whose reference point has ∇F = 0."""
    n_columns = design.n_columns
    return StepScreen(
        norms=design.norms,
        thresholds=np.zeros(n_columns),
        reference_correlations=np.zeros(n_columns),
        reference_residual=np.zeros(design.n_rows),
        movable=np.zeros(n_columns, np.int64),
        all_columns=np.arange(n_columns),
    )


def set_thresholds(screen: StepScreen, penalty: AnyPenalty, lambda0: float) -> None:
    """Set each threshold to the slope of a line through 0 that lies below the penalty wherever that is not flat."""
    if isinstance(penalty, WeightedL1):
        screen.lambda0 = math.inf
        np.min(penalty.weights, axis=0, where=penalty.bound > 0, initial=np.inf, out=screen.thresholds)
        return
    screen.lambda0 = lambda0
    screen.thresholds[:] = np.where(penalty.lambda0 > 0, np.inf, 0.0)
    if not isinstance(penalty, L0):
        # β is concave, so it lies above its chord from 0 to η.
        at_eta = np.empty(penalty.eta.shape)
        for side, sign in enumerate((1, -1)):
            values(penalty, sign * penalty.eta[side], at_eta[side])
        slopes = np.divide(at_eta, penalty.eta, out=np.full(at_eta.shape, np.inf), where=penalty.eta > 0)
        np.minimum(screen.thresholds, slopes.min(axis=0), out=screen.thresholds)


@kernel
def list_movable(screen: StepScreen, A: Matrix, x: Floats, residual: Floats, step: float, correlations: Floats) -> int:
    """List the coordinates that a step up to `step` may move, set their `correlations`, and return their number."""
    distance = 0.0  # from the reference residual
    for m in range(residual.size):
        distance += (residual[m] - screen.reference_residual[m]) ** 2
    distance = math.sqrt(distance)
    hard_threshold = math.sqrt(2.0 * screen.lambda0 / step)
    count = 0
    for attempt in range(2):  # the second attempt follows an update of the reference point
        count = 0
        wasted = 0
        for j in range(x.size):
            threshold = min(screen.thresholds[j], hard_threshold)
            if x[j] != 0.0 or abs(screen.reference_correlations[j]) + distance * screen.norms[j] >= threshold:
                screen.movable[count] = j
                count += 1
                if x[j] == 0.0 and abs(screen.reference_correlations[j]) < threshold:
                    wasted += 1
        screen.wasted_products += wasted
        if attempt == 1 or screen.wasted_products < SETTINGS.wasted_fraction * x.size:
            break
        correlate(A, screen.all_columns, residual, screen.reference_correlations)
        copy(screen.reference_residual, residual)
        distance = 0.0
        screen.wasted_products = 0
        screen.reference_updates += 1
    if distance > 0.0:
        correlate(A, screen.movable[:count], residual, correlations)
    else:
        for j in screen.movable[:count]:
            correlations[j] = screen.reference_correlations[j]
    return count
