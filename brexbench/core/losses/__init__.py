"""The losses, or data terms, F(z) = Σ w_m·f(z_m + offset_m; y_m), where z = Ax is the linear predictor.

Each loss has a module here and an entry in `_ALL`. Python code calls the methods of a `Loss`. Compiled code receives
its `kernel_data` and calls the functions below, which dispatch at run time to that loss's own kernels. Each solver is
therefore compiled once for all losses.
"""

from typing import Any

from brexbench.core.accurate import gamma
from brexbench.core.errors import InputError, choice
from brexbench.core.kernels.jit import Floats, entry, kernel
from brexbench.core.losses.base import Definition, Loss, LossData, code_of
from brexbench.core.losses.interpreted import InterpretedLoss
from brexbench.core.losses.kl import KullbackLeibler
from brexbench.core.losses.least_squares import LeastSquares
from brexbench.core.losses.logistic import Logistic
from brexbench.core.losses.poisson import Poisson
from brexbench.core.losses.squared_hinge import SquaredHinge

# Checkpoints identify a loss by its position here, so a new one goes last.
_ALL: tuple[type[Loss], ...] = (
    LeastSquares,
    Logistic,
    KullbackLeibler,
    Poisson,
    SquaredHinge,
)
NAMES = tuple(loss.name for loss in _ALL)
__all__ = [
    "NAMES",
    "Definition",
    "Loss",
    "LossData",
    "conjugate_terms",
    "divergence",
    "divergence_at",
    "evaluate",
    "named",
    "require_built_in",
    "step_ratio",
    "step_ratios",
]


def named(name: str | Definition, field: str = "loss") -> type[Loss]:
    """Return the class of the loss with this name, or raise an InputError about `field`."""
    if isinstance(name, Definition):
        return name.loss_class
    if callable(name):
        raise InputError.about(field, "should be a name or a brexbench.Loss, which takes a function and its derivative")
    return _ALL[NAMES.index(choice(field, name, NAMES))]


def require_built_in(loss: str | Definition) -> None:
    """Refuse a user's loss where a lower bound is to be certified."""
    if isinstance(loss, Definition):
        raise InputError.about(
            "loss",
            "exact, bnb, select and proofs cannot take a Loss of your own, because a certificate needs the loss's "
            "conjugate and a bound on its rounding error; use swap, graduated or path",
        )


def _branch(code: int, own: Any, other: Any, name: str) -> Any:
    """Return a kernel that calls `own` for the loss with this code, and `other` for any other loss."""

    def choose(rows: LossData, *arguments: Any) -> Any:
        return own(rows, *arguments) if rows.code == code else other(rows, *arguments)

    choose.__qualname__ = name  # compiled code is linked by name
    return kernel(choose)


def _dispatcher(kernel_name: str) -> Any:
    """Return a kernel that calls the member of `Kernels` with this name, for whichever loss it is given."""
    every: tuple[type[Loss], ...] = (*_ALL, InterpretedLoss)
    *others, last = (loss for loss in every if getattr(loss.kernels, kernel_name) is not None)
    chain = getattr(last.kernels, kernel_name)
    for loss in reversed(others):
        chain = _branch(
            code_of(loss.name), getattr(loss.kernels, kernel_name), chain, f"{kernel_name}_from_{loss.name}"
        )
    return chain


_evaluate = _dispatcher("evaluate")
_conjugate = _dispatcher("conjugate")
step_ratio = _dispatcher("step_ratio")
divergence = _dispatcher("divergence")


@entry
def evaluate(rows: LossData, z: Floats, residual: Floats, curvature: Floats) -> float:
    """Return F(z), and set residual = −w·f′ and curvature = w·f″."""
    return _evaluate(rows, z, residual, curvature)


@entry
def conjugate_terms(rows: LossData, u: Floats, terms: Floats) -> float:
    """Set terms_m to the minimum over z of w·f(z + offset) + u·z, which is row m's part of the dual objective.

    That is the negated Fenchel conjugate of the row's loss at −u_m. Return a bound on the sum of the terms' rounding
    errors, or ∞ if u is outside the conjugate's domain.
    """
    error = _conjugate(rows, u, terms)
    if rows.has_offset:
        magnitude = 0.0
        for m in range(u.size):
            offset_term = u[m] * rows.offset[m]
            magnitude += abs(terms[m]) + abs(offset_term)
            terms[m] -= offset_term
        error += gamma(0) * magnitude
    return error


@entry
def divergence_at(rows: LossData, z: Floats, change: Floats, curvature: Floats) -> float:
    """Return the Bregman divergence of F between z + change and z. Unlike `divergence`, Python can call this."""
    return divergence(rows, z, change, curvature)


@entry
def step_ratios(rows: LossData, z: Floats, residual: Floats, change: float, out: Floats) -> None:
    """Set `out` to each row's step ratio (see `Kernels`) for the same change in z."""
    for m in range(z.size):
        out[m] = step_ratio(rows, m, z[m], residual[m], change)
