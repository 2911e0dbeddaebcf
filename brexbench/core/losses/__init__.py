"""The data terms F(z) = Σ w_m·f(z_m + offset_m; y_m). Each is a file here, and a line in `_ALL`.

Python code asks a `Loss` for what it needs. Kernels get its `rows`, and call the functions below, which pass them on
to that loss's own kernels. So each solver is compiled once for all losses.
"""

from typing import Any

from brexbench.core.accurate import gamma
from brexbench.core.errors import choice
from brexbench.core.kernels.jit import Floats, entry, kernel
from brexbench.core.losses.base import Loss, Rows, code_of
from brexbench.core.losses.kl import KullbackLeibler
from brexbench.core.losses.least_squares import LeastSquares
from brexbench.core.losses.logistic import Logistic
from brexbench.core.losses.poisson import Poisson
from brexbench.core.losses.squared_hinge import SquaredHinge

# Checkpoints identify a loss by its place here, so a new one goes last.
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
    "Loss",
    "Rows",
    "conjugate_terms",
    "divergence",
    "divergence_at",
    "evaluate",
    "named",
    "strain",
    "strains",
]


def named(name: str, field: str = "loss") -> type[Loss]:
    return _ALL[NAMES.index(choice(field, name, NAMES))]


def _either(code: int, own: Any, other: Any, name: str) -> Any:
    def choose(rows: Rows, *arguments: Any) -> Any:
        return own(rows, *arguments) if rows.code == code else other(rows, *arguments)

    choose.__qualname__ = name  # compiled code is linked by name
    return kernel(choose)


def _by_loss(field: str) -> Any:
    """A kernel that calls this one of the `kernels` of whichever loss its rows have."""
    *others, last = (loss for loss in _ALL if getattr(loss.kernels, field) is not None)
    chain = getattr(last.kernels, field)
    for loss in reversed(others):
        chain = _either(code_of(loss.name), getattr(loss.kernels, field), chain, f"{field}_from_{loss.name}")
    return chain


_evaluate = _by_loss("evaluate")
_conjugate = _by_loss("conjugate")
strain = _by_loss("strain")
divergence = _by_loss("divergence")


@entry
def evaluate(rows: Rows, z: Floats, residual: Floats, curvature: Floats) -> float:
    """Return F(z), and set residual = −w·f′ and curvature = w·f″."""
    return _evaluate(rows, z, residual, curvature)


@entry
def conjugate_terms(rows: Rows, u: Floats, terms: Floats) -> float:
    """Set each row's min over z of w·f(z + offset) + u·z. Return a bound on their errors' sum; ∞ outside the domain."""
    error = _conjugate(rows, u, terms)
    if rows.has_offset:
        size = 0.0
        for m in range(u.size):
            moved = u[m] * rows.offset[m]
            size += abs(terms[m]) + abs(moved)
            terms[m] -= moved
        error += gamma(0) * size
    return error


@entry
def divergence_at(rows: Rows, z: Floats, change: Floats, curvature: Floats) -> float:
    """`divergence`, for Python to call."""
    return divergence(rows, z, change, curvature)


@entry
def strains(rows: Rows, z: Floats, residual: Floats, change: float, out: Floats) -> None:
    """Each row's `strain` for the same change in z."""
    for m in range(z.size):
        out[m] = strain(rows, m, z[m], residual[m], change)
