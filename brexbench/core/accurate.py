"""The size of rounding errors, and sums of columns that keep their digits when the terms nearly cancel."""

import math
from typing import Any

import numpy as np
from scipy import sparse

from brexbench.core.kernels.jit import Floats, shared

# Twice the largest relative error of one operation.
EPSILON = 2.0**-52
# The operations that any one term meets outside its sum, the centring and scaling of the data among them.
_FIXED_STEPS = 8
# Multiplying by this splits a float64 into two halves whose products are exact (Veltkamp).
_SPLITTER = 2.0**27 + 1


@shared
def gamma(terms: int) -> float:
    """A sum of this many products, in any order, is off by at most half of gamma times the sum of their sizes."""
    return (terms + _FIXED_STEPS) * EPSILON


def _halves(a: Any) -> tuple[Any, Any]:
    scaled = _SPLITTER * a
    high = scaled - (scaled - a)
    return high, a - high


def two_sum(a: Any, b: Any) -> tuple[Any, Any]:
    """fl(a + b), and what it leaves out."""
    total = a + b
    part = total - a
    return total, (a - (total - part)) + (b - part)


def _two_product(a: Any, b: Any) -> tuple[Any, Any]:
    """fl(a·b), and what it leaves out."""
    (a_high, a_low), (b_high, b_low), product = _halves(a), _halves(b), a * b
    return product, ((a_high * b_high - product) + a_high * b_low + a_low * b_high) + a_low * b_low


def inner(a: Floats, x: Floats, *constants: float) -> float:
    """⟨a, x⟩ plus the constants, rounded once."""
    support = np.flatnonzero(x)
    terms = np.concatenate([*_two_product(a[support], x[support]), constants])
    return math.fsum(terms) if np.isfinite(terms).all() else math.nan


def combination(A: Any, x: Floats, constant: float, starts: tuple[Floats, ...]) -> Floats:
    """Σ starts + constant + Ax, as if computed with twice the digits of a float64 and rounded once."""
    total = np.full(A.shape[0], constant)
    lost = np.zeros(A.shape[0])
    for start in starts:
        total, sum_error = two_sum(total, start)
        lost += sum_error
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
        lost[rows] += sum_error + product_error
    return total + lost
