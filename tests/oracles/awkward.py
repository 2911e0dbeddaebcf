"""Seeded small problems whose columns are nearly dependent, or of very different sizes, as real tables' are.

Each family gives columns, and a signal of size about 1 that some of them explain, often only by cancelling.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.special import expit

from brexbench import Problem

Table = tuple[np.ndarray, np.ndarray]


def _large(rng: np.random.Generator) -> float:
    """From 1e3 to 1e11, and mostly just past 1e8, where AᵀA has lost a difference of 1 and A has not."""
    return 10 ** (rng.uniform(7.7, 10) if rng.random() < 0.6 else rng.uniform(3, 11))


def _ordinary(rng: np.random.Generator, rows: int, size: int) -> Table:
    A = rng.standard_normal((rows, size)) + rng.uniform(0, 1.5) * rng.standard_normal((rows, 1))
    if rng.random() < 0.3:
        A *= rng.random((rows, size)) < 0.7
    return A, A @ (rng.standard_normal(size) * (rng.random(size) < 0.5))


def _before_and_after(rng: np.random.Generator, rows: int, size: int) -> Table:
    """Two large readings whose difference matters, beside a noisy measure of that difference."""
    A, signal = _ordinary(rng, rows, size)
    before, change = rng.uniform(0, _large(rng), rows), rng.standard_normal(rows)
    A[:, 0], A[:, 1], A[:, 2] = before, before + change, change + rng.standard_normal(rows)
    return A, change + rng.choice([0, 0.3]) * signal


def _parts_and_total(rng: np.random.Generator, rows: int, size: int) -> Table:
    """The total is the parts' sum, as floats give it or with a small remainder."""
    A, signal = _ordinary(rng, rows, size)
    parts, remainder = rng.integers(2, min(size, 5)), rng.standard_normal(rows)
    A[:, :parts] = rng.uniform(0, 1, (rows, parts)) * _large(rng) / 10 ** rng.uniform(0, 2, parts)
    A[:, parts] = A[:, :parts].sum(axis=1) + rng.choice([0, 1e-3, 1, 1]) * remainder
    return A, remainder + rng.choice([0, 1]) * A[:, 0] / A[:, 0].std() + rng.choice([0, 0.3]) * signal


def _shared_offset(rng: np.random.Generator, rows: int, size: int) -> Table:
    A, signal = _ordinary(rng, rows, size)
    return A + _large(rng), signal if rng.random() < 0.5 else A[:, 0] - A[:, 1]


def _powers_of_a_year(rng: np.random.Generator, rows: int, size: int) -> Table:
    A, _ = _ordinary(rng, rows, size)
    year, powers = 1950.0 + rng.integers(0, rng.integers(15, 75), rows), rng.integers(3, min(size, 5) + 1)
    A[:, :powers] = year[:, None] ** (np.arange(powers) + rng.integers(2))
    return A, np.polyval(rng.standard_normal(rng.integers(2, 5)), (year - year.mean()) / year.std())


def _scales(rng: np.random.Generator, rows: int, size: int) -> Table:
    A, signal = _ordinary(rng, rows, size)
    return A * 10 ** rng.uniform(-9, 9, size), signal


def _duplicates(rng: np.random.Generator, rows: int, size: int) -> Table:
    """A copy, and at times a multiple, a constant or an empty column."""
    A, signal = _ordinary(rng, rows, size)
    A[:, 1] = A[:, 0]
    A[:, 2] = (A[:, 2], 2.54 * A[:, 0], 1.0, 0.0)[rng.integers(4)]
    return A, signal + A[:, 0]


FAMILIES: dict[str, Callable[[np.random.Generator, int, int], Table]] = {
    "well conditioned": _ordinary,
    "before and after": _before_and_after,
    "parts and total": _parts_and_total,
    "shared offset": _shared_offset,
    "powers of a year": _powers_of_a_year,
    "scales": _scales,
    "duplicates": _duplicates,
}


def family(seed: int) -> str:
    return list(FAMILIES)[seed % len(FAMILIES)]


def _response(rng: np.random.Generator, loss: str, signal: np.ndarray) -> np.ndarray:
    if loss == "ls":
        return signal + rng.choice([0, 1e-3, 0.1, 0.1, 1]) * rng.standard_normal(signal.size)
    if loss == "kl":
        return rng.poisson(10 ** rng.uniform(0, 2) * (signal - signal.min() + 0.1)).astype(float)
    labels = 1.0 * (rng.random(signal.size) < expit(2 * (signal - signal.mean())))
    labels[:2] = 0, 1
    return labels


def _box(rng: np.random.Generator, A: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Narrow or wide, and in plain numbers or in each column's own units; or one-sided; or none."""
    kind = rng.choice(["narrow", "wide", "one-sided", "half-line", "none"], p=[0.35, 0.25, 0.15, 0.05, 0.2])
    spread = A.std(axis=0)
    unit = 1 / np.where(spread > 0, spread, 1.0) if rng.random() < 0.3 else np.ones(A.shape[1])
    if kind in ("half-line", "none"):
        upper = np.inf * unit
    else:
        upper = unit * 10 ** (rng.uniform(1, 6) if kind == "wide" else rng.choice([0, rng.uniform(-0.5, 0.7)]))
    return np.where(rng.random(upper.size) < 0.7 * (kind in ("one-sided", "half-line")), 0.0, -upper), upper


def problem(seed: int) -> Problem:
    """A problem of 3 to 7 columns from `family(seed)`. Seven in ten are least squares."""
    rng = np.random.default_rng(seed)
    loss = str(rng.choice(["ls", "logistic", "kl"], p=[0.7, 0.2, 0.1]))
    A, signal = FAMILIES[family(seed)](rng, int(rng.integers(12, 31)), int(rng.integers(3, 8)))
    A, y = A[:, rng.permutation(A.shape[1])], _response(rng, loss, signal)
    lower, upper = _box(rng, A)
    if loss == "kl":
        A, lower = np.abs(A), np.zeros_like(lower)
    return Problem(
        sparse.csc_array(A) if rng.random() < 0.15 else A, y, loss, lower=lower, upper=upper,
        alpha=10 ** rng.uniform(-6 if rng.random() < 0.2 else -3, -0.7),
        lambda2=10 ** rng.triangular(-4, 0, 1) if rng.random() < 0.5 else 0.0,
        intercept=rng.random() < 0.35, standardize=rng.random() < 0.2,
    )  # fmt: skip
