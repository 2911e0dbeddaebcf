"""The quadratic model of the loss F about an expansion point, the *anchor*. For least squares it is F itself.

Its Hessian is H = AᵀWA, for weights W near f″. The model's residual at x is u = anchor residual − W·A(x − anchor). The
correlations c = Aᵀu follow from rows of H, with no pass over A. If H is kept only on a subset of the columns (see
`window`), c is known only there and is 0 elsewhere, and least squares is treated as any other loss.

This is part of the branch-and-bound over single columns, behind the solvers `exact` and `bnb`. A `Design` is the whole
problem after centring and scaling. Its `usable` columns are those that can change a fit. *Work* is a deterministic
measure of time, counted in multiplications. Numba compiles the functions marked `@kernel`, and the classes based on
`State` are its mutable records.
"""

import numpy as np

from brexbench.core import losses
from brexbench.core.design import Design, memoised
from brexbench.core.kernels.jit import Floats, Ints, kernel
from brexbench.core.kernels.lanes import WIDTH, item, load, total, zeros
from brexbench.core.kernels.matrix import correlate, multiply
from brexbench.core.kernels.state import State
from brexbench.core.kernels.vectors import copy
from brexbench.solvers.branch_and_bound.array_types import Bools, Singles
from brexbench.solvers.branch_and_bound.relax.gram import SINGLE_RANGE, Gram, WorkMeter, new_gram, subtract_rows
from brexbench.solvers.branch_and_bound.relax.storage import Storage


class ModelPoint(State):
    """Coefficients x, with the predictions z = Ax, a residual u and the correlations c = Aᵀu."""

    x: Floats
    z: Floats
    u: Floats
    c: Floats


class Quadratic(State):
    """The quadratic model, and its workspace."""

    loss: losses.LossData
    gram: Gram
    anchor: ModelPoint  # its u is −∇F(z)
    trial: ModelPoint  # at the node's x
    gradient: Floats  # −∇F where F was last evaluated
    curvature: Floats  # f″ where F was last evaluated
    row_terms: Floats  # each row's term of the loss's conjugate
    extracted: Floats  # a diagonal d: the model is that of F − Σ d·x²/2, and d is added to the ridge
    changed: Ints  # workspace: a list of columns
    changes: Floats  # workspace: how far each of those has moved
    seen: Floats  # the x at which trial.c was computed
    exact: bool  # whether the model is F itself, so that the anchor never moves
    anchor_loss: float
    singles: Singles  # Aᵀ in single precision, or an empty array
    least_u: Floats  # by row: the domain of the conjugate
    largest_u: Floats
    clipping: Floats  # by row: what was added to the model's residual to bring it into the domain
    checked_c: Floats  # Aᵀ·trial.u, where clipping or a window makes that differ from trial.c
    single_rows: Singles  # A in single precision, or an empty array
    fresh: Bools  # by column: whether the anchor's c is up to date
    anchor_in_single: bool = False  # whether any of the anchor's c was computed in single precision
    tracked: bool = False  # whether trial.c is the model's at `seen`


@memoised
def _singles(design: Design) -> Singles:
    """Aᵀ in single precision. It is empty unless no entry overflows, or loses anything that matters to underflow."""
    weights = design.loss.weights
    typical = design.squares(weights)[design.usable] / weights.sum()
    in_range = design.norms.max() < SINGLE_RANGE and (typical > 1 / SINGLE_RANGE).all()
    return design.A.T.astype(np.float32, order="C") if in_range else np.empty((0, 0), np.float32)


@memoised
def _single_rows(design: Design) -> Singles:
    return _singles(design).T.copy()


def new_quadratic(design: Design, x: Floats, extracted: Floats, meter: WorkMeter, storage: Storage) -> Quadratic:
    """The model for a node whose solution is kept in `x`. It is anchored at 0 if it is exact, and else at x."""
    windowed = storage.windowed
    exact = design.loss.quadratic and not windowed
    anchor_x = 0 * x if exact else x.copy()
    value, u, curvature = design.derivatives(anchor_x)
    gram = new_gram(design, meter, storage)
    in_single = gram.has_singles and not exact and design.matrix.dense
    singles = _singles(design) if in_single else np.empty((0, 0), np.float32)
    least_u, largest_u = design.loss.dual_domain()
    return Quadratic(
        loss=design.loss.kernel_data,
        gram=gram,
        anchor=ModelPoint(
            x=anchor_x,
            z=design.times(anchor_x),
            u=u,
            c=np.zeros(design.n_columns) if windowed else design.correlations(u),
        ),
        trial=ModelPoint(x=x, z=np.zeros(design.n_rows), u=np.zeros(design.n_rows), c=np.zeros(design.n_columns)),
        gradient=np.zeros(design.n_rows),
        curvature=curvature,
        row_terms=np.zeros(design.n_rows),
        extracted=extracted,
        changed=np.zeros(design.n_columns + WIDTH, np.int64),
        changes=np.zeros(design.n_columns + WIDTH),
        seen=np.zeros(design.n_columns),
        exact=exact,
        anchor_loss=value,
        singles=singles,
        least_u=least_u,
        largest_u=largest_u,
        clipping=np.zeros(design.n_rows),
        checked_c=np.zeros(design.n_columns),
        single_rows=_single_rows(design) if singles.size and not windowed else singles[:0],
        fresh=np.ones(design.n_columns, bool),
    )


@kernel
def _correlate_singles(singles: Singles, columns: Ints, u: Floats, out: Floats) -> None:
    """out_j = ⟨singles_j, u⟩ for j in `columns`, summed in double precision."""
    rows = u.size
    last = columns.size - 1
    in_lanes = rows - rows % WIDTH
    for k in range(0, columns.size, 4):
        four = columns[k], columns[min(k + 1, last)], columns[min(k + 2, last)], columns[min(k + 3, last)]
        a, b, c, d = zeros(), zeros(), zeros(), zeros()
        for m in range(0, in_lanes, WIDTH):
            part = load(u, m)
            a = a + part * load(singles, four[0] * rows + m)
            b = b + part * load(singles, four[1] * rows + m)
            c = c + part * load(singles, four[2] * rows + m)
            d = d + part * load(singles, four[3] * rows + m)
        for j, product in zip(four, (total(a), total(b), total(c), total(d))):  # noqa: B905
            for m in range(in_lanes, rows):
                product += u[m] * item(singles, j * rows + m)
            out[j] = product


@kernel
def _from_columns(model: Quadratic, columns: Ints, u: Floats, c: Floats) -> bool:
    """Set c = Aᵀu on these columns, by a pass over them. Return whether they were in single precision."""
    single = model.gram.single and model.singles.size > 0
    if single:
        _correlate_singles(model.singles, columns, u, c)
    else:
        correlate(model.gram.A, columns, u, c)
    model.gram.meter.work += model.gram.A.values.size * columns.size / c.size / (2 if single else 1)
    return single


@kernel
def outdate(model: Quadratic) -> None:
    """Mark the anchor's c as out of date on all columns."""
    for j in range(model.fresh.size):
        model.fresh[j] = False
    model.anchor_in_single = False


@kernel
def refresh(model: Quadratic, columns: Ints) -> None:
    """Bring the anchor's c up to date on these columns, as far as they are in any window."""
    count = 0
    single = model.gram.single and model.singles.size > 0
    if model.anchor_in_single and not single:
        outdate(model)
    for j in columns:
        model.changed[count] = j
        count += not model.fresh[j] and not (model.gram.windowed and model.gram.slot[j] < 0)
        model.fresh[j] = True
    model.anchor_in_single |= _from_columns(model, model.changed[:count], model.anchor.u, model.anchor.c)


@kernel
def residual(model: Quadratic, columns: Ints) -> bool:
    """Set trial.z, and trial.u to the model's residual. Return whether that had to be clipped to the domain."""
    anchor = model.anchor
    z = model.trial.z
    u = model.trial.u
    weights = model.gram.weights
    clipped = False
    multiply(model.gram.A, columns, model.trial.x, z)
    for m in range(z.size):
        predicted = anchor.u[m] - weights[m] * (z[m] - anchor.z[m])
        u[m] = min(max(predicted, model.least_u[m]), model.largest_u[m])
        model.clipping[m] = u[m] - predicted
        clipped |= u[m] != predicted
    return clipped


@kernel
def correlate_residual(model: Quadratic, columns: Ints) -> None:
    """Set `checked_c` on these columns, from the columns themselves."""
    _from_columns(model, columns, model.trial.u, model.checked_c)


@kernel
def correct(model: Quadratic, columns: Ints) -> None:
    """Set `checked_c` on these columns to trial.c plus the effect of clipping the residual.

    Few rows are clipped, so reading those is much quicker than a pass over A.
    """
    c = model.checked_c
    n = model.checked_c.size
    if not (model.gram.single and model.singles.size > 0):
        _from_columns(model, columns, model.clipping, c)
        for j in columns:
            c[j] += model.trial.c[j]
        return
    copy(c, model.trial.c)
    for m in range(model.clipping.size):
        if model.clipping[m] != 0.0:
            change = model.clipping[m]
            row = model.single_rows[m]
            for j in range(n):
                c[j] += change * row[j]
            model.gram.meter.work += n / 2


@kernel
def _move(model: Quadratic, origin: Floats) -> int:
    """Take H·(x − origin) off trial.c. Return how many columns differ; they are listed in `changed`."""
    x = model.trial.x
    changed = model.changed
    count = np.uint64(0)
    for j in range(x.size):
        changed[count] = j
        count += np.uint64(x[j] != origin[j])
    for i in range(int(count)):
        model.changes[i] = x[changed[i]] - origin[changed[i]]
    subtract_rows(model.gram, changed, model.changes, int(count), model.trial.c)
    for i in range(int(count)):
        model.trial.c[changed[i]] += model.extracted[changed[i]] * model.changes[i]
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
    """Update trial.c from its last value, if there is one. Rounding error builds up, so no bound may use the result."""
    if model.tracked:
        _move(model, model.seen)
    else:
        update(model)
