"""Compiled kernels against plain NumPy."""

import numba
import numpy as np
import pytest
from scipy import sparse

from brexbench import Problem, solve
from brexbench.core import losses
from brexbench.core.clock import Clock
from brexbench.core.design import design_of
from brexbench.core.kernels import cholesky, panels
from brexbench.solvers.local_search.fit import fit, fit_point
from brexbench.solvers.local_search.moves import Move, Neighbourhood, apply
from tests.conftest import paper_problem
from tests.oracles import plain
from tests.oracles.small import best_on, small_problem


@numba.njit
def solve_after_removal(H, position, b):
    n = len(H)
    R = np.zeros((n, n))
    for j in range(n):
        cholesky.append(R, H[j, :j].copy(), H[j, j])
    cholesky.remove(R, n, position, np.empty(n))
    cholesky.forward(R, b)
    cholesky.backward(R, b)
    return b


def test_cholesky_updates():
    rng = np.random.default_rng(0)
    for n in (2, 5, 8, 9, 18, 35):
        B, b = rng.standard_normal((50, n)), rng.standard_normal(n - 1)
        for position in (0, n // 2, n - 1):
            kept = np.delete(B, position, axis=1)
            assert solve_after_removal(B.T @ B, position, b.copy()) == pytest.approx(np.linalg.solve(kept.T @ kept, b))


@numba.njit
def solve_by_panels(f, H, removed, z):
    for first in range(0, len(H), 8):
        f.new[:] = 0.0
        used = min(len(H) - first, 8)
        for i, lane in np.ndindex(first + used, used):
            f.new[8 * i + lane] = H[i, first + lane]
        panels.extend(f, used, 1e-9)
    panels.forward(f, z)
    for place in removed:
        panels.remove(f, place, z)
    out = np.zeros(z.size)
    panels.backward(f, z, out)
    return out[: len(H)]


@pytest.mark.parametrize("n", [3, 8, 9, 18, 35])
def test_panels_solve_without_removed_and_dependent_variables(n):
    rng = np.random.default_rng(n)
    B, b, f = rng.standard_normal((50, n)), rng.standard_normal(n), panels.new_panels(n)
    B[:, 2], f.optional[:] = B[:, 0] - B[:, 1], 1
    removed, expected = rng.permutation(np.delete(np.arange(n), 2))[: n // 3], np.zeros(n)
    kept = np.setdiff1d(np.arange(n), [2, *removed])
    expected[kept] = np.linalg.solve(B[:, kept].T @ B[:, kept], b[kept])
    assert solve_by_panels(f, B.T @ B, removed, np.append(b, np.zeros(-n % 8))) == pytest.approx(expected)


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_array])
def test_the_centred_and_scaled_matrix(kind):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((21, 6)) * (rng.random((21, 6)) < 0.5)
    design = design_of(Problem(kind(A), A[:, 0], lambda0=1, intercept=True, standardize=True))
    B, x, r = np.column_stack([(A - A.mean(axis=0)) / A.std(axis=0), np.ones(21)]), rng.random(7), rng.random(21)
    assert design.times(x) == pytest.approx(B @ x)
    assert design.correlations(r) == pytest.approx(r @ B)
    assert design.squares(r) == pytest.approx(r @ B**2)
    assert design.columns(np.array([4, 1])) == pytest.approx(B[:, [4, 1]].T)


@pytest.mark.parametrize("loss", losses.NAMES)
@pytest.mark.parametrize("seed", range(20))
def test_fit_equals_scipy(loss, seed):
    problem = small_problem(seed, loss)
    support = np.flatnonzero(problem.lower < problem.upper)
    found = fit(design_of(problem), support, np.zeros(support.size), Clock())
    assert found.j0 == pytest.approx(problem.j0(found.point(problem.lower.size)))
    assert found.j0 - problem.lambda0 * found.support.size <= best_on(problem, support) * (1 + 1e-7) + 1e-9


def test_moves_are_ranked_by_their_true_change():
    rng = np.random.default_rng(0)
    problem = Problem(rng.standard_normal((25, 12)), rng.standard_normal(25), "ls", 0.3, 0.5)
    at = fit_point(design_of(problem), np.arange(12.0) % 3 // 2, Clock())
    moves = [(i, j) for i in range(-1, 4) for j in (-1, *np.setdiff1d(range(12), at.support)) if (i, j) != (-1, -1)]
    true = {move: best_on(problem, s) + 0.3 * len(s) for move in moves for s in apply(at, [Move(0, *move)])[:1]}
    ranked = Neighbourhood(design_of(problem)).ranked(at, np.empty(0, int), np.inf)
    assert [move[1:] for move in ranked] == sorted(true, key=true.get)[: len(ranked)] and len(ranked) > 5


@pytest.mark.parametrize("config", ["ls_k25", "lr_k7"])
@pytest.mark.parametrize("solver", ["fbs", "irl1"])
def test_skipping_gradients_leaves_the_dense_methods_answer(config, solver):
    problem = paper_problem(config, 4)
    assert solve(problem, solver).x == pytest.approx(getattr(plain, solver)(problem), abs=1e-5)
