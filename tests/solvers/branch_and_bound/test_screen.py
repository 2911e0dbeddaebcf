"""The check of the columns outside a working set, against the definition of a positive reduced cost."""

import numpy as np
import pytest
from scipy import sparse

from brexbench import Problem
from brexbench.core.design import Design
from brexbench.solvers.branch_and_bound.bounds import outside
from brexbench.solvers.branch_and_bound.bounds.safe_screening import ScreeningRule

LAMBDA0 = 1.0
RIDGE = 0.3
INSIDE = np.arange(5)


def design_and_columns(seed):
    """With columns of many lengths and uneven boxes, of which some have one side. Odd seeds are sparse and centred."""
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((40, 900)) * (rng.random((40, 900)) < 0.5) * rng.uniform(0.5, 1.5, 900)
    lower, upper = -rng.uniform(0.3, 2, 900) * (rng.random(900) < 0.8), rng.uniform(0.3, 2, 900)
    given = sparse.csc_array(A) if seed % 2 else A
    problem = Problem(given, rng.standard_normal(40), "ls", LAMBDA0, RIDGE, lower, upper, intercept=seed % 2)
    return Design(problem), A - A.mean(axis=0) * (seed % 2)


def entering_columns(design, A, points):
    """Return the columns for which the conjugate of the penalty exceeds λ0 at some point."""
    correlations = points @ A
    t = np.clip(correlations / RIDGE, design.separable.lower[:900], design.separable.upper[:900])
    return np.setdiff1d(np.flatnonzero((correlations * t - RIDGE * t**2 / 2 > LAMBDA0).any(axis=0)), INSIDE)


@pytest.mark.parametrize("seed", range(4))
def test_no_entering_column_is_missed_at_points_near_those_seen_and_most_products_are_spared(seed, monkeypatch):
    design, A = design_and_columns(seed)
    rng = np.random.default_rng(seed)
    screen = ScreeningRule(design, outside.thresholds(design, LAMBDA0))
    first = 0.07 * rng.standard_normal((6, 40))
    screen.normalised_correlations(outside.DualPointBatch(first, 0.0, np.zeros(6)), INSIDE)
    counts, products = [], outside._products
    monkeypatch.setattr(outside, "_products", lambda *given: counts.append((made := products(*given)).size) or made)
    known = entering_columns(design, A, first)
    ever = set(known)
    for column in rng.integers(900, size=60):
        # Along a column, where Cauchy-Schwarz is tight.
        points = first + rng.uniform(-0.1, 0.1) * A[:, column] / np.linalg.norm(A[:, column])
        found = np.flatnonzero(
            screen.normalised_correlations(outside.DualPointBatch(points, 0.0, np.zeros(6)), INSIDE)[:900] > 1
        )
        expected = entering_columns(design, A, points)
        ever.update(expected)
        assert set(expected) <= set(found)
        assert set(found) <= ever
    assert len(ever) > known.size + 5 and sum(counts) < 0.3 * 60 * 6 * 900
