"""Responses that some model fits exactly, or nearly so."""

import itertools
import math

import numpy as np
import pytest

from brexbench import Problem, path, select

A = np.tile([1.0, -1, 1, -1], 5)
B = np.tile([1.0, 1, -1, -1], 5)


def epidemic():
    """S, I and R, which sum to 1, and the 55 products of their powers up to degree 5."""
    states = [(0.99, 0.01)]
    for _ in range(399):
        s, i = states[-1]
        states.append((s - 0.06 * s * i, i + 0.02 * (3 * s * i - i)))
    s, i = np.array(states).T
    powers = [power for power in itertools.product(range(6), repeat=3) if 0 < sum(power) <= 5]
    return s, i, np.column_stack([s**a * i**b * (1 - s - i) ** c for a, b, c in powers])


def test_the_smallest_of_many_exact_fits_wins():
    s, i, library = epidemic()
    chosen = select(library, 3 * s * i - i, max_nodes=20)
    assert chosen.size == 2 and chosen.predict(library) == pytest.approx(3 * s * i - i, abs=1e-12)
    assert "fits exactly" in chosen.message and chosen.lower_bound == -math.inf and chosen.status != "optimal"
    assert select(library, 3 * s * i - i + s**3 * i**2 - 2 * s**5, max_nodes=20).size <= 4
    assert select(library[:, :12], 3 * library[:, 6] - library[:, 9], whole_factors=True, max_nodes=5).size == 2


def test_a_large_mean_hides_no_column():
    chosen = select(np.c_[A, B], 1e12 + 1000 * A + (2**-9 + 2**-13) * B + 2**-13 * A * B)
    score = 20 * math.log(2**-26) + 2 * math.log(20)
    assert chosen.size == 2 and chosen.score == pytest.approx(score) and chosen.lower_bound <= score + 1e-9


@pytest.mark.parametrize("more", [{}, {"whole_factors": True}])
def test_a_larger_model_below_the_noise_level_is_told_and_bounds_nothing(more):
    """The second column fits what is left, which is just above the noise level and far too little to pay for it."""
    chosen = select(np.c_[A, B], A + 1.03e-12 * B, **more)
    assert chosen.size == 1 and chosen.status != "optimal" and "noise level" in chosen.message
    assert chosen.lower_bound == -math.inf and all(point.lower_bound is None for point in chosen.trace)
    assert not chosen.ranking.proved.any() and not chosen.sizes.proved[2:].any()


def test_cross_validation_and_paths_say_so_too():
    X = np.random.default_rng(0).standard_normal((40, 6))
    y = X[:, 1] - 2 * X[:, 4]
    chosen = select(X, y, criterion="cv", folds=3)
    assert chosen.support.tolist() == [1, 4] and "fits exactly" in chosen.message
    found = path(Problem(X, y, alpha=1), max_nonzeros=5, points=4)
    assert found.best(5).support.tolist() == [1, 4] and "fits exactly" in found.message
    assert found.best(1).proved and not found.best(2).proved
