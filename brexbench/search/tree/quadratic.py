"""The quadratic model of F about an anchor, with Hessian H = AᵀWA. For least squares it is F itself.

The model's residual at x is u = anchor residual − W·A(x − anchor). Its c = Aᵀu follows from rows of H, with no pass
over A.
"""

import numpy as np

from brexbench.kernels.jit import Floats, Ints, kernel
from brexbench.kernels.state import State
from brexbench.kernels.vectors import add_scaled, add_scaled4, copy
from brexbench.model import losses
from brexbench.model.design import Design
from brexbench.search.tree.gram import Gram, Meter, new_gram, row


class Point(State):
    """x, z = Ax, a residual u and c = Aᵀu."""

    x: Floats
    z: Floats
    u: Floats
    c: Floats


class Quadratic(State):
    loss: losses.Loss
    gram: Gram
    anchor: Point  # its u is −∇F(z)
    trial: Point  # at the node's x
    curvature: Floats  # f″ where F was last evaluated
    row_terms: Floats  # of the conjugate
    shift: Floats  # the model is F − Σ shift·x²/2, and the ridge has the rest
    changed: Ints
    exact: bool  # whether the model is F itself, so that the anchor never moves
    anchor_loss: float
    anchored: bool = True  # whether the anchor's c is up to date on every live column


def new_quadratic(design: Design, x: Floats, shift: Floats, meter: Meter, threads: int) -> Quadratic:
    """The model for a node whose solution is kept in `x`. It is anchored at 0 for least squares, and else at x."""
    exact = design.loss.kind == losses.LS
    at = 0 * x if exact else x.copy()
    value, u, curvature = design.derivatives(at)
    gram = new_gram(design, curvature, meter, threads)
    return Quadratic(
        loss=design.loss, gram=gram, curvature=curvature, anchor_loss=value, exact=exact,
        anchor=Point(x=at, z=design.times(at), u=u, c=design.correlations(u)),
        trial=Point(x=x, z=np.zeros(design.rows), u=np.zeros(design.rows), c=np.zeros(design.size)),
        row_terms=np.zeros(design.rows), shift=shift, changed=np.zeros(design.size + 1, np.int64),
    )  # fmt: skip


@kernel
def update(model: Quadratic) -> float:
    """Set trial.c = anchor.c − H·(x − anchor.x), anew so that no rounding error builds up. Return the model's F."""
    gram, c, x, origin, changed = model.gram, model.trial.c, model.trial.x, model.anchor.x, model.changed
    rows, slots, count = gram.rows, gram.slot, 0
    copy(c, model.anchor.c)
    for j in range(x.size):
        changed[count] = j
        count += x[j] != origin[j]
    for k in range(0, count, 4):
        four = changed[k : min(k + 4, count)]
        p, q, r, s = four[0], four[1 % four.size], four[2 % four.size], four[-1]
        if four.size == 4 and min(slots[p], slots[q], slots[r], slots[s]) >= 0:
            add_scaled4(
                c, origin[p] - x[p], rows[slots[p]], origin[q] - x[q], rows[slots[q]],
                origin[r] - x[r], rows[slots[r]], origin[s] - x[s], rows[slots[s]],
            )  # fmt: skip
        else:
            for j in four:
                add_scaled(c, origin[j] - x[j], row(gram, j))
    gram.meter.work += count * x.size
    value = model.anchor_loss
    for j in changed[:count]:
        c[j] += model.shift[j] * x[j]
        value -= 0.5 * (c[j] + model.anchor.c[j]) * (x[j] - origin[j])
    return value
