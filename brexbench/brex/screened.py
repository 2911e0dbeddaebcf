"""Proximal gradient, shared by IHT, FBS and IRL1: x⁺ = prox(x + step·c), with c = −Aᵀ∇F(Ax) − λ2·x.

The iterates are sparse. Ax costs only their nonzeros, and a zero coordinate is skipped when its c_j provably cannot
move it: |c_j| ≤ |c_j at a reference point| + ‖a_j‖·‖change in ∇F‖. The iterates are those of the dense method.
"""

import math
from typing import Any, Literal, NamedTuple

import numpy as np

from brexbench.brex.generators import POWER, Generator
from brexbench.brex.penalty import Penalty, beta_prox, tangents, values
from brexbench.kernels.jit import Floats, Ints, entry, kernel, scalars
from brexbench.kernels.matrix import Matrix, correlate, multiply
from brexbench.model import losses
from brexbench.model.design import Design, Separable
from brexbench.schema import Count, Positive, Settings
from brexbench.search.clock import Clock
from brexbench.search.result import Result

L0, BREX, L1 = range(3)
# Multiplications between two looks at the clock and at Ctrl-C.
SLICE = 5e7
# A slice's trace has a point each time the run's work has grown by this factor, so it has about 10 for each decade.
_TRACE_GROWTH = 1.25
_TRACE_POINTS = 100
# Each return to Python costs as much as a cheap iteration, so a watched run's slices grow this fast.
_SLICE_GROWTH = 8
# The passes over the rows in one trial step cost as much as this many columns.
_ROW_PASSES = 20
# A step this share of 1/L is safe in spite of the error in L.
_SAFE_SHARE = 0.99
# Backtracking starts this many times above a typical column's own step, so that the first step may be a long one.
_FIRST_STEP = 1024
# By rule: what multiplies the step at each iteration, and after each trial that fails. `shrinking` is GlobalBioIm's.
_STEP_RULES = {"backtracking": (2.0, 0.5), "shrinking": (1.0, 1 / 1.1), "fixed": (1.0, 1.0)}


class ProximalOptions(Settings):
    step: Literal["backtracking", "shrinking", "fixed"] = "backtracking"
    tolerance: Positive = 1e-7
    max_iterations: Count = 1_000_000


class _State(NamedTuple):
    now: Any
    x: Floats
    trial: Floats
    change: Floats
    c: Floats
    reference_c: Floats
    norms: Floats
    weights: Floats  # of the ℓ1 norm, by side
    safe: Floats  # no |c_j| up to this moves a zero x_j, unless the step is long enough to pay λ0
    candidates: Ints
    everything: Ints
    z: Floats
    z_change: Floats
    residual: Floats
    reference_residual: Floats
    curvature: Floats
    trace_work: Floats  # into the slice
    trace_j0: Floats
    trace_iterations: Ints


@kernel
def _screen(A: Matrix, s: _State, step: float) -> int:
    """List the coordinates that a step up to `step` may move, with their exact Aᵀ(−∇F) in s.c."""
    drift = 0.0
    for m in range(s.z.size):
        drift += (s.residual[m] - s.reference_residual[m]) ** 2
    drift = math.sqrt(drift)
    count = 0
    jump = np.inf if s.now.kind == L1 else math.sqrt(2.0 * s.now.lambda0 / step)
    for attempt in range(2):
        count = 0
        doubtful = 0
        for j in range(s.x.size):
            limit = min(s.safe[j], jump)
            if s.x[j] != 0.0 or abs(s.reference_c[j]) + drift * s.norms[j] >= limit:
                s.candidates[count] = j
                count += 1
                doubtful += s.x[j] == 0.0 and abs(s.reference_c[j]) < limit
        # Renew the reference once its looseness has cost as much as renewing it.
        s.now.doubts += doubtful
        if attempt == 1 or s.now.doubts < 0.5 * s.x.size:
            break
        correlate(A, s.everything, s.residual, s.reference_c)
        for m in range(s.z.size):
            s.reference_residual[m] = s.residual[m]
        drift = 0.0
        s.now.doubts = 0
        s.now.work += A.values.size
    if drift > 0.0:
        correlate(A, s.candidates[:count], s.residual, s.c)
    else:
        for j in s.candidates[:count]:
            s.c[j] = s.reference_c[j]
    return count


@kernel
def _try_step(separable: Separable, pen: Penalty, s: _State, candidates: Ints, step: float) -> None:
    """Put prox(x + step·c) in s.trial."""
    for j in candidates:
        target = s.x[j] + step * (s.c[j] - separable.lambda2[j] * s.x[j])
        side = int(target < 0.0)
        t = abs(target)
        if s.now.kind == BREX:
            v = beta_prox(pen, side, j, t, step)
        elif s.now.kind == L1:
            v = min(max(t - step * s.weights[side, j], 0.0), pen.bound[side, j])
        else:
            v = min(t, pen.bound[side, j])
            if v * (t - 0.5 * v) <= step * separable.lambda0[j]:
                v = 0.0
        s.trial[j] = -v if side else v


@kernel
def _record(separable: Separable, s: _State, candidates: Ints, value: float) -> None:
    """Add J0 to the trace, if a point is due. `value` is F, and `candidates` hold the support."""
    now = s.now
    if now.earlier_work + now.work >= now.due and now.points < s.trace_j0.size:
        for j in candidates:
            value += separable.lambda0[j] * (s.x[j] != 0.0) + 0.5 * separable.lambda2[j] * s.x[j] ** 2
        s.trace_work[now.points] = now.work
        s.trace_j0[now.points] = value
        s.trace_iterations[now.points] = now.iterations
        now.points += 1
        now.due = min(_TRACE_GROWTH * (now.earlier_work + now.work), now.earlier_work + now.work + SLICE)


@entry
def _iterate(A: Matrix, loss: losses.Rows, separable: Separable, pen: Penalty, s: _State, last: int) -> bool:
    """Step until convergence (True), iteration `last`, or the end of a slice of work."""
    now = s.now
    x = s.x
    now.work = 0.0
    now.points = 0
    while now.iterations < last and now.work < now.pause:
        step = now.growth * now.step
        value = losses.evaluate(loss, s.z, s.residual, s.curvature)
        candidates = s.candidates[: _screen(A, s, step)]
        _record(separable, s, candidates, value)
        while True:
            _try_step(separable, pen, s, candidates, step)
            length = 0.0
            ridge = 0.0
            pull = 0.0
            for j in candidates:
                s.change[j] = s.trial[j] - x[j]
                length += s.change[j] ** 2
                ridge += separable.lambda2[j] * s.change[j] ** 2
                pull += s.c[j] * s.change[j]
            # F ≥ 0, so a step whose promised descent exceeds F itself fails the test, with no product needed.
            if pull - 0.5 * length / step > value and step > now.safe_step:
                step *= now.cut
                continue
            multiply(A, candidates, s.change, s.z_change)
            now.work += (candidates.size + _ROW_PASSES) * s.z.size + x.size
            if step <= now.safe_step:
                break
            if 2.0 * losses.divergence(loss, s.z, s.z_change, s.curvature) + ridge <= length / step:
                break
            step *= now.cut
        size = 0.0
        for j in candidates:
            x[j] = s.trial[j]
            size += x[j] ** 2
        multiply(A, candidates, x, s.z)
        now.iterations += 1
        if length > 0.0:
            now.step = step
        if length <= now.tolerance**2 * size:
            return True
    return False


def _lipschitz(design: Design) -> float:
    """λ2 + the largest eigenvalue of Aᵀ·diag(largest f″)·A."""
    from scipy.sparse.linalg import LinearOperator, eigsh  # slow to import, and only the fixed step needs it

    weights = design.loss.largest_curvature()
    n = design.size
    if n < 3 or not (design.curvatures > design.separable.lambda2).any():
        return float(design.curvatures.sum())
    hessian = LinearOperator((n, n), lambda v: design.correlations(weights * design.times(v.ravel())), dtype=float)
    top = eigsh(hessian, k=1, tol=1e-6, v0=np.random.default_rng(0).standard_normal(n), return_eigenvectors=False)
    return float(top[0] + design.separable.lambda2.max())


class Descent:
    """A run of proximal gradient from `start`, on ℓ0, B-rex or (after `reweight`) a weighted ℓ1 norm."""

    def __init__(
        self, design: Design, kind: int, penalty: Penalty | None, start: Floats, options: ProximalOptions
    ) -> None:
        self.design = design
        self.options = options
        self.x = start
        separable = design.separable
        n = design.size
        if penalty is None:
            box = np.stack([separable.upper, -separable.lower])
            unused = np.zeros((2, n))
            penalty = Penalty(Generator(POWER, 2.0, 1.0, 1.0), separable.lambda0, np.zeros(n), unused, unused, box)
        self.penalty = penalty
        fixed = options.step == "fixed"
        # The trace bounds L from above at no cost, so every step below its inverse is safe.
        safe_step = _SAFE_SHARE / ((_lipschitz(design) if fixed else float(design.curvatures.sum())) or 1.0)
        first = safe_step if fixed else 2.0 ** math.ceil(math.log2(_FIRST_STEP * n * safe_step))
        now = scalars(
            kind=kind,
            iterations=0,
            doubts=0,
            growth=_STEP_RULES[options.step][0],
            cut=_STEP_RULES[options.step][1],
            work=0.0,
            step=first,
            safe_step=safe_step,
            tolerance=options.tolerance,
            lambda0=design.lambda0,
            pause=SLICE,
            points=0,
            earlier_work=0.0,
            due=0.0,
        )
        _, residual, curvature = design.derivatives(start)
        safe = np.where(separable.lambda0 > 0, np.inf, 0.0)
        if kind == BREX:
            # β is concave, so it lies above its chord from 0 to η.
            ends = np.empty((2, n))
            for side, sign in enumerate((1, -1)):
                values(penalty, sign * penalty.eta[side], ends[side])
            chords = np.divide(ends, penalty.eta, out=np.full((2, n), np.inf), where=penalty.eta > 0)
            safe = np.minimum(safe, chords.min(axis=0))
        self._state = _State(
            now=now,
            x=start,
            trial=np.zeros(n),
            change=np.zeros(n),
            c=np.zeros(n),
            reference_c=design.correlations(residual),
            norms=design.norms,
            weights=np.zeros((2, n)),
            safe=safe,
            candidates=np.zeros(n, np.int64),
            everything=np.arange(n),
            z=design.times(start),
            z_change=np.zeros(design.rows),
            residual=residual,
            reference_residual=residual.copy(),
            curvature=curvature,
            trace_work=np.zeros(_TRACE_POINTS),
            trace_j0=np.zeros(_TRACE_POINTS),
            trace_iterations=np.zeros(_TRACE_POINTS, np.int64),
        )

    def reweight(self) -> None:
        """Take the ℓ1 weights from the tangent of β at x."""
        s = self._state
        tangents(self.penalty, self.x, s.weights)
        np.min(s.weights, axis=0, where=self.penalty.bound > 0, initial=np.inf, out=s.safe)

    def run(self, clock: Clock, traced: bool = True) -> str:
        """Iterate, and return the status."""
        design = self.design
        last = self.options.max_iterations
        s = self._state
        while not clock.expired():
            began = clock.elapsed()
            if traced and clock.watched:  # slices start short and grow, so that a callback can stop even a brief run
                s.now["pause"] = min(_SLICE_GROWTH * s.now["earlier_work"] + 1, SLICE)
            converged = _iterate(design.matrix, design.loss.rows, design.separable, self.penalty, s, last)
            if traced:
                self._report(clock, began)
            if clock.stopped:
                break
            if converged:
                return "converged"
            if s.now.iterations >= last:
                return "iteration_limit"
        return "time_limit"

    def _report(self, clock: Clock, began: float) -> None:
        """Pass on a slice's points. A kernel cannot read the clock, so their times are interpolated by work."""
        s = self._state
        now = self._state.now
        points = now["points"]
        work = float(now["work"])
        pace = (clock.elapsed() - began) / max(work, 1.0)  # a slice may end before any work
        columns = (column[:points].tolist() for column in (s.trace_work, s.trace_j0, s.trace_iterations))
        for done, j0, iterations in zip(*columns, strict=True):
            clock.report(j0, seconds=began + pace * done, iterations=iterations)
        now["earlier_work"] += work

    def result(self, status: str, message: str = "") -> Result:
        x, intercept = self.design.to_user(self.x)
        return Result(
            x, status=status, iterations=int(self._state.now.iterations), intercept=intercept, message=message
        )
