"""Skip the zero coordinates that a step provably cannot move. The iterates stay those of the plain method.

With c = −Aᵀ∇F, the proof is |c_j| ≤ |c_j at a reference point| + ‖a_j‖·‖change in ∇F since then‖.
"""

import math

import numpy as np

from brexbench.core.design import Design
from brexbench.core.kernels.jit import Floats, Ints, kernel
from brexbench.core.kernels.matrix import Matrix, correlate
from brexbench.core.kernels.state import State
from brexbench.core.kernels.vectors import copy
from brexbench.solvers.brex.penalty import values
from brexbench.solvers.brex.updates import L0, AnyPenalty, WeightedL1


class Screen(State):
    norms: Floats
    safe: Floats  # no |c_j| up to this moves a zero x_j, unless the step is long enough to pay `price` for a jump
    price: float = 0.0
    reference_c: Floats
    reference_residual: Floats
    listed: Ints
    everything: Ints
    doubts: int = 0  # columns that were listed only because the reference is old
    renewals: int = 0


def new_screen(design: Design) -> Screen:
    """Its reference point has ∇F = 0."""
    n = design.size
    return Screen(
        norms=design.norms,
        safe=np.zeros(n),
        reference_c=np.zeros(n),
        reference_residual=np.zeros(design.rows),
        listed=np.zeros(n, np.int64),
        everything=np.arange(n),
    )


def prepare(screen: Screen, penalty: AnyPenalty, lambda0: float) -> None:
    """Set what is safe under this penalty."""
    if isinstance(penalty, WeightedL1):
        screen.price = math.inf
        np.min(penalty.weights, axis=0, where=penalty.bound > 0, initial=np.inf, out=screen.safe)
        return
    screen.price = lambda0
    screen.safe[:] = np.where(penalty.lambda0 > 0, np.inf, 0.0)
    if not isinstance(penalty, L0):
        # β is concave, so it lies above its chord from 0 to η.
        ends = np.empty(penalty.eta.shape)
        for side, sign in enumerate((1, -1)):
            values(penalty, sign * penalty.eta[side], ends[side])
        chords = np.divide(ends, penalty.eta, out=np.full(ends.shape, np.inf), where=penalty.eta > 0)
        np.minimum(screen.safe, chords.min(axis=0), out=screen.safe)


@kernel
def list_movable(screen: Screen, A: Matrix, x: Floats, residual: Floats, step: float, c: Floats) -> int:
    """List the coordinates that a step up to `step` may move, set their c, and return how many they are."""
    drift = 0.0
    for m in range(residual.size):
        drift += (residual[m] - screen.reference_residual[m]) ** 2
    drift = math.sqrt(drift)
    jump = math.sqrt(2.0 * screen.price / step)
    count = 0
    for attempt in range(2):
        count = 0
        doubtful = 0
        for j in range(x.size):
            limit = min(screen.safe[j], jump)
            if x[j] != 0.0 or abs(screen.reference_c[j]) + drift * screen.norms[j] >= limit:
                screen.listed[count] = j
                count += 1
                doubtful += x[j] == 0.0 and abs(screen.reference_c[j]) < limit
        # Renew the reference once its looseness has cost as much as renewing it.
        screen.doubts += doubtful
        if attempt == 1 or screen.doubts < 0.5 * x.size:
            break
        correlate(A, screen.everything, residual, screen.reference_c)
        copy(screen.reference_residual, residual)
        drift = 0.0
        screen.doubts = 0
        screen.renewals += 1
    if drift > 0.0:
        correlate(A, screen.listed[:count], residual, c)
    else:
        for j in screen.listed[:count]:
            c[j] = screen.reference_c[j]
    return count
