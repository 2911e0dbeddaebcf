"""The quadratic model of F about an anchor, with Hessian H = AᵀWA. For least squares it is F itself.

The model's residual at x is u = anchor residual − W·A(x − anchor). Its c = Aᵀu follows from rows of H, with no pass
over A.
"""

import numpy as np

from brexbench.kernels.jit import Floats, Ints, kernel
from brexbench.kernels.lanes import WIDTH
from brexbench.kernels.state import State
from brexbench.kernels.vectors import copy
from brexbench.model import losses
from brexbench.model.design import Design
from brexbench.search.tree.gram import Gram, Meter, new_gram, subtract_rows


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
    changes: Floats
    seen: Floats  # the x of trial.c
    exact: bool  # whether the model is F itself, so that the anchor never moves
    anchor_loss: float
    anchored: bool = True  # whether the anchor's c is up to date on every live column
    tracked: bool = False  # whether trial.c is the model's at `seen`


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
        row_terms=np.zeros(design.rows), shift=shift, changed=np.zeros(design.size + WIDTH, np.int64),
        changes=np.zeros(design.size + WIDTH), seen=np.zeros(design.size),
    )  # fmt: skip


@kernel
def _move(model: Quadratic, origin: Floats) -> int:
    """Take H·(x − origin) off trial.c. Return how many columns differ; they are listed in `changed`."""
    x, changed, count = model.trial.x, model.changed, np.uint64(0)
    for j in range(x.size):
        changed[count] = j
        count += np.uint64(x[j] != origin[j])
    for i in range(int(count)):
        model.changes[i] = x[changed[i]] - origin[changed[i]]
    subtract_rows(model.gram, changed, model.changes, int(count), model.trial.c)
    for i in range(int(count)):
        model.trial.c[changed[i]] += model.shift[changed[i]] * model.changes[i]
    copy(model.seen, x)
    model.tracked = True
    return int(count)


@kernel
def update(model: Quadratic) -> float:
    """Set trial.c = anchor.c − H·(x − anchor.x), anew so that no rounding error builds up. Return the model's F."""
    copy(model.trial.c, model.anchor.c)
    value = model.anchor_loss
    for i in range(_move(model, model.anchor.x)):
        j = model.changed[i]
        value -= 0.5 * (model.trial.c[j] + model.anchor.c[j]) * model.changes[i]
    return value


@kernel
def follow(model: Quadratic) -> None:
    """As `update`, but from the last trial.c where there is one. That is good enough to steer by, and no more."""
    if model.tracked:
        _move(model, model.seen)
    else:
        update(model)
