"""Support for matrix-free problems, in which A is known only through its products with vectors.

An operator is a LinearOperator of SciPy or PyLops, or any object with their `shape`, `matvec` and `rmatvec`.
"""

import sys
import time
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from brexbench.core import checks
from brexbench.core.errors import InputError, require_memory
from brexbench.core.kernels.jit import AnyMatrix, Floats

# Operators need no common base class, so this name informs only the reader.
Operator: TypeAlias = Any

# The adjoint test lets ⟨Av, r⟩ and ⟨v, Aᵀr⟩ differ by this fraction of their terms, according to the precision.
_DOUBLE_MISMATCH = 1e-9
_SINGLE_MISMATCH = 1e-4
# A negative entry below this fraction of the largest is taken for rounding error, such as a Fourier transform makes.
_NEGATIVE_NOISE = 1e-6
# The seconds before the first line of progress is printed, and between two such lines.
_FIRST_REPORT = 1.0
_REPORT_INTERVAL = 5.0
HOW_TO_GET_A_MATRIX = "`A.tosparse()` makes one of a Blur or a PyLops operator, and `A @ numpy.eye(N)` of any operator"


def is_operator(A: object) -> bool:
    return hasattr(A, "matvec") and not sparse.issparse(A)


def is_blur(A: object) -> bool:
    """Return whether A is a `Blur`. This does not import that module: if it has not been imported, no Blur exists."""
    module = sys.modules.get("brexbench.core.blur")
    return module is not None and type(A) is module.Blur


def _product(A: Operator, method: str, v: Floats, size: int) -> Floats:
    """Call the operator's `method` on v, and check that the result is a finite real vector of this size."""
    try:
        result = np.asarray(getattr(A, method)(v.copy()))
    except (NotImplementedError, AttributeError) as error:
        raise InputError(f"A: the operator has no usable {method}, and needs both products ({error})") from None
    except (ValueError, IndexError, TypeError) as error:
        raise InputError(f"A: {method} fails on {v.size} numbers; is the shape {A.shape} right? ({error})") from None
    if result.dtype.kind == "c":
        raise InputError(f"A: {method} returns complex numbers; stack their real and imaginary parts as rows")
    if result.size != size:
        raise InputError(f"A: {method} returns {result.size} numbers, and the shape {A.shape} calls for {size}")
    if not np.isfinite(result).all():
        raise InputError(f"A: {method} returns NaN or an infinite value")
    return result.ravel()


def _require_nonnegative(entries: Floats) -> None:
    if entries.min() < -_NEGATIVE_NOISE * np.abs(entries).max():
        raise InputError("A: the operator has a negative entry, and the kl loss needs A ≥ 0")


def checked(A: Operator, nonnegative: bool) -> Operator:
    """Return the operator after checking that it is real, has its stated shape and passes the adjoint test."""
    if is_blur(A):
        if nonnegative and not A.nonnegative:
            raise InputError("psf: has a negative entry, and the kl loss needs A ≥ 0")
        return A
    shape: tuple[int, ...] = getattr(A, "shape", ())
    if len(shape) != 2 or min(shape) < 1:
        raise InputError(f"A: should have at least one row and one column, not the shape {shape}")
    if np.dtype(getattr(A, "dtype", None)).kind == "c":
        raise InputError("A: the operator is complex; stack the real and imaginary parts of its products as rows")
    rng = np.random.default_rng(0)
    v, r = rng.random(int(shape[1])), rng.standard_normal(int(shape[0]))
    forward, backward = _product(A, "matvec", v, shape[0]), _product(A, "rmatvec", r, shape[1])
    single = np.float32 in (forward.dtype, backward.dtype, getattr(A, "dtype", None))
    left, right = float(forward @ r), float(v @ backward)
    terms = float(np.linalg.norm(forward * r) + np.linalg.norm(v * backward))
    if abs(left - right) > (_SINGLE_MISMATCH if single else _DOUBLE_MISMATCH) * terms:
        raise InputError(f"A: rmatvec is not the adjoint of matvec: ⟨Av, r⟩ = {left:.9g}, but ⟨v, Aᵀr⟩ = {right:.9g}")
    if nonnegative:
        _require_nonnegative(forward)
    return A


def product(A: AnyMatrix | Operator, x: Floats) -> Floats:
    """Return Ax as a contiguous array, for a matrix or an operator."""
    if is_blur(A):  # our own operator's results need no checks
        return A.matvec(x)
    return np.ascontiguousarray(_product(A, "matvec", x, A.shape[0]), float) if is_operator(A) else A @ x


def adjoint_product(A: AnyMatrix | Operator, r: Floats) -> Floats:
    """Return Aᵀr, for a matrix or an operator."""
    if is_blur(A):
        return A.rmatvec(r)
    return np.asarray(_product(A, "rmatvec", r, A.shape[1]), float) if is_operator(A) else r @ A


def _unit_vector(size: int, index: int) -> Floats:
    return np.eye(1, size, index)[0]


def as_matrix(A: AnyMatrix | Operator) -> AnyMatrix:
    """Return an operator as an explicit matrix. A matrix is returned unchanged."""
    if not is_operator(A):
        return A
    if is_blur(A):
        return A.tosparse()
    require_memory(8.0 * A.shape[0] * A.shape[1], "the operator as a matrix")
    return np.column_stack([product(A, _unit_vector(A.shape[1], j)) for j in range(A.shape[1])])


def typical_entry(A: AnyMatrix | Operator) -> float:
    """Estimate the root mean square of the entries, from one product with a vector of random signs."""
    signs = np.random.default_rng(0).choice([-1.0, 1.0], A.shape[1])
    return float(np.sqrt(np.mean(product(A, signs) ** 2) / A.shape[1])) or 1.0


def _known_squares(A: Operator, weights: Floats) -> Floats | None:
    """Return Σ_m weights_m·a_mj² for each column j if the operator offers a cheap way to it, and otherwise None.

    That may be its method `weighted_squares`, its `column_norms`, or a matrix that it wraps.
    """
    if hasattr(A, "weighted_squares"):
        return np.asarray(A.weighted_squares(weights), float)
    norms = getattr(A, "column_norms", None)
    if norms is not None and not np.ptp(weights):
        lengths = checks.floats("column_norms", norms() if callable(norms) else norms).ravel()
        if lengths.size not in (1, A.shape[1]):
            raise InputError(f"column_norms: should be one number, or one for each of the {A.shape[1]} columns")
        checks.require_range("column_norms", lengths, 0.0, "a length must be finite, and cannot be negative")
        return weights[0] * np.broadcast_to(lengths, A.shape[1]) ** 2
    wrapped: Any = vars(A).get("A")
    if (isinstance(wrapped, np.ndarray) or sparse.issparse(wrapped)) and wrapped.shape == A.shape:
        v = np.cos(np.arange(A.shape[1]))
        if np.array_equal(np.ravel(wrapped @ v), product(A, v)):
            return np.ravel(weights @ (wrapped.power(2) if sparse.issparse(wrapped) else np.square(wrapped)))
    return None


def _measured_squares(A: Operator, weights: Floats, nonnegative: bool, expired: Callable[[], bool]) -> Floats | None:
    """Compute the weighted squares from one product for each row or for each column, whichever are fewer."""
    n_rows, n_columns = A.shape
    by_rows = n_rows < n_columns
    squares = np.zeros((len(weights), n_columns))
    count = min(n_rows, n_columns)
    due = time.monotonic() + _FIRST_REPORT
    for k in range(count):
        if expired():
            return None
        entries = adjoint_product(A, _unit_vector(n_rows, k)) if by_rows else product(A, _unit_vector(n_columns, k))
        if nonnegative:
            _require_nonnegative(entries)
        if by_rows:
            squares += weights[:, k, None] * entries**2
        else:
            squares[:, k] = weights @ entries**2
        if time.monotonic() >= due:
            due += _REPORT_INTERVAL
            print(f"brexbench: measuring the operator's columns, {k + 1:,} of {count:,} products", file=sys.stderr)
    return squares


def weighted_squares(A: Operator, weights: Floats, nonnegative: bool, expired: Callable[[], bool]) -> Floats | None:
    """Return Σ_m w_m·a_mj² for each row w of `weights` and each column j, or None if `expired()` becomes true first."""
    known = [_known_squares(A, row) for row in weights]
    if all(squares is not None for squares in known):
        return np.array(known)
    return _measured_squares(A, weights, nonnegative, expired)


def largest_eigenvalue(times: Callable[[Floats], Floats], size: int, tolerance: float) -> float:
    """Return the largest eigenvalue of a positive semidefinite matrix, given the function that multiplies by it."""
    from scipy.sparse.linalg import LinearOperator, eigsh  # slow to import, and seldom needed

    if size < 3:
        return float(np.linalg.eigvalsh([times(unit) for unit in np.eye(size)])[-1])
    start = np.random.default_rng(0).standard_normal(size)
    if not times(start).any():
        return 0.0
    matrix = LinearOperator((size, size), lambda v: times(v.ravel()), dtype=float)
    return float(eigsh(matrix, k=1, tol=tolerance, v0=start, return_eigenvectors=False)[0])
