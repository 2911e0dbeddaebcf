"""Bounds on rounding errors, and compensated sums that stay accurate when their terms nearly cancel.

The sums use error-free transformations, which return the rounded result of an operation together with its exact error.
See Ogita, Rump and Oishi, "Accurate sum and dot product", SIAM J. Sci. Comput. 26 (2005). fl(·) denotes rounding to the
nearest float64.
"""

import math

import numpy as np
from scipy import sparse

from brexbench.core.kernels.jit import AnyMatrix, Floats, shared

# Twice the largest relative error of one operation.
EPSILON = 2.0**-52
# An allowance for the operations that a term undergoes outside its sum, such as the centring and scaling of the data.
_EXTRA_OPERATIONS = 8
# Multiplying by this splits a float64 into two halves whose products are exact (Veltkamp).
_SPLITTER = 2.0**27 + 1


@shared
def gamma(terms: int) -> float:
    """Return a rounding margin γ, like Higham's γ_n, for a sum of this many products.

    In any order of summation, the error is at most γ/2 times the sum of the products' absolute values.
    """
    return (terms + _EXTRA_OPERATIONS) * EPSILON


def _split(a: Floats) -> tuple[Floats, Floats]:
    """Split each number into a high and a low part of at most 26 bits each."""
    scaled = _SPLITTER * a
    high = scaled - (scaled - a)
    return high, a - high


def two_sum(a: Floats, b: Floats) -> tuple[Floats, Floats]:
    """Return fl(a + b) and its exact rounding error (Knuth's two-sum)."""
    total = a + b
    part = total - a
    return total, (a - (total - part)) + (b - part)


def _two_product(a: Floats, b: Floats) -> tuple[Floats, Floats]:
    """Return fl(a·b) and its exact rounding error (Dekker's product)."""
    a_high, a_low = _split(a)
    b_high, b_low = _split(b)
    product = a * b
    return product, ((a_high * b_high - product) + a_high * b_low + a_low * b_high) + a_low * b_low


def inner(a: Floats, x: Floats, *constants: float) -> float:
    """Return ⟨a, x⟩ plus the constants, rounded only once, or NaN if a term is not finite."""
    support = np.flatnonzero(x)
    terms = np.concatenate([*_two_product(a[support], x[support]), constants])
    return math.fsum(terms) if np.isfinite(terms).all() else math.nan


def combination(A: AnyMatrix, x: Floats, constant: float, addends: tuple[Floats, ...]) -> Floats:
    """Return Σ addends + constant + Ax, as if it were computed in twice the precision and then rounded."""
    total = np.full(A.shape[0], constant)
    errors = np.zeros(A.shape[0])
    for start in addends:
        total, sum_error = two_sum(total, start)
        errors += sum_error
    for j in np.flatnonzero(x):
        if sparse.issparse(A):
            stored = slice(A.indptr[j], A.indptr[j + 1])
            rows = A.indices[stored]
            column = A.data[stored]
        else:
            rows = slice(None)
            column = A[:, j]
        product, product_error = _two_product(column, x[j])
        total[rows], sum_error = two_sum(total[rows], product)
        errors[rows] += sum_error + product_error
    return total + errors
