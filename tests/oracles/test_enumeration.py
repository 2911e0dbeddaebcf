"""The extended-precision oracle of the benchmarks, against rational arithmetic."""

import itertools
from fractions import Fraction

import numpy as np
import pytest

from brexbench import Problem
from tests.oracles import awkward, enumeration

exact = np.vectorize(Fraction, otypes=[object])


def rational_fit(A, y):
    """Half the least residual sum of squares, by eliminating the Gram matrix of [A y]."""
    table = exact(np.column_stack([A, y]))
    gram = table.T @ table
    for i in range(A.shape[1]):
        if gram[i, i]:
            gram = gram - np.outer(gram[:, i], gram[i]) / gram[i, i]
    return gram[-1, -1] / 2


@pytest.mark.parametrize("seed", range(20))
def test_it_finds_the_rational_optimum_and_scores_its_point_exactly(seed):
    drawn = awkward.problem(seed)
    A = (drawn.A.toarray() if hasattr(drawn.A, "toarray") else drawn.A)[:, :5]
    problem = Problem(A, drawn.y, alpha=1e-3)
    supports = [list(s) for size in range(A.shape[1] + 1) for s in itertools.combinations(range(A.shape[1]), size)]
    least = min(float(rational_fit(A[:, s], problem.y)) + problem.lambda0 * len(s) for s in supports)
    found = enumeration.optimum(problem)
    residual = exact(A) @ (exact(found.x) + exact(found.x_rest)) - exact(problem.y)
    scored = float(residual @ residual) / 2 + problem.lambda0 * np.count_nonzero(found.x)
    assert found.j0 == pytest.approx(scored, rel=enumeration.ACCURACY, abs=0)
    assert found.j0 == pytest.approx(least, rel=1e-9, abs=0)


def test_it_says_when_its_point_fits_the_rounding_error_of_a_column():
    inches, y = np.random.default_rng(0).standard_normal((2, 8))
    assert enumeration.optimum(Problem(np.c_[inches, 2.54 * inches], y, alpha=1e-9)).fits_rounding
    assert not enumeration.optimum(Problem(np.c_[inches, inches + 1e-11 * y], y, alpha=1e-9)).fits_rounding


def test_its_point_is_in_the_box_and_has_the_stated_j0_for_every_loss():
    for seed in range(0, 700, len(awkward.FAMILIES)):  # the well-conditioned ones, which floats can score
        problem = awkward.problem(seed)
        found = enumeration.optimum(problem)
        assert problem.j0(found.x, found.intercept) == pytest.approx(found.j0, rel=1e-9)
        assert (found.x_rest[found.x == problem.upper] <= 0).all()
        assert (found.x_rest[found.x == problem.lower] >= 0).all()
