"""The update of each of the paper's methods, for one coordinate.

All three are x⁺ = prox(v), at the gradient step v = x − step·(Aᵀ∇F(Ax) + λ2·x). They differ in the penalty, which
includes the box. Each is stated for t = |v|, on the side of 0 where v lies.
"""

from typing import Any, NamedTuple

import numpy as np
from numba.extending import overload

from brexbench.core.kernels.jit import OPTIONS, Floats, entry, kernel
from brexbench.solvers.brex import penalty
from brexbench.solvers.brex.penalty import Penalty


class L0(NamedTuple):
    """λ0·‖x‖₀ itself."""

    lambda0: Floats
    bound: Floats  # by side: u and −l

    def value(self, x: Floats) -> float:
        return float(self.lambda0 @ (x != 0))


class WeightedL1(NamedTuple):
    """Σ w·|x|, with a weight for each side."""

    weights: Floats
    bound: Floats

    def value(self, x: Floats) -> float:
        support = np.flatnonzero(x)  # elsewhere a weight may be infinite
        return float(self.weights[(x[support] < 0).astype(int), support] @ np.abs(x[support]))


AnyPenalty = L0 | Penalty | WeightedL1


@kernel
def iht_update(l0: L0, side: int, j: int, t: float, step: float) -> float:
    """Hard thresholding (Section V-B): the clipped value or 0, whichever costs less."""
    clipped = min(t, l0.bound[side, j])
    return clipped if clipped * (t - 0.5 * clipped) > step * l0.lambda0[j] else 0.0


@kernel
def fbs_update(beta: Penalty, side: int, j: int, t: float, step: float) -> float:
    """Forward-backward splitting (Section IV-A): the prox of β, by Proposition 2."""
    return penalty.prox(beta, side, j, t, step)


@kernel
def irl1_update(l1: WeightedL1, side: int, j: int, t: float, step: float) -> float:
    """The minimisation step of IRL1 (Section IV-B): soft thresholding, and then the projection onto the box."""
    return min(max(t - step * l1.weights[side, j], 0.0), l1.bound[side, j])


_UPDATES: dict[type, Any] = {L0: iht_update, Penalty: fbs_update, WeightedL1: irl1_update}


def update(pen: Any, j: int, v: float, step: float) -> float:
    """x⁺_j, by the update that goes with the penalty's type. Only kernels call it, and each is compiled for one."""
    raise NotImplementedError


@overload(update, jit_options=OPTIONS, strict=False)
def _update_for(pen: Any, j: Any, v: Any, step: Any) -> Any:
    of_size = _UPDATES[pen.instance_class]

    def signed(pen: Any, j: int, v: float, step: float) -> float:
        size = of_size(pen, int(v < 0.0), j, abs(v), step)
        return -size if v < 0.0 else size

    return signed


@entry
def update_all(pen: AnyPenalty, x: Floats, c: Floats, lambda2: Floats, step: float, out: Floats) -> None:
    """out = prox(x + step·(c − λ2·x)), where c = −Aᵀ∇F(Ax)."""
    for j in range(x.size):
        out[j] = update(pen, j, x[j] + step * (c[j] - lambda2[j] * x[j]), step)
