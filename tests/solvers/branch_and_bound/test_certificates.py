"""bnb and exact against enumeration."""

import numpy as np
import pytest
from scipy import sparse

from brexbench import InputError, Problem, solve
from brexbench.solvers.branch_and_bound.relax import products, storage
from tests.oracles.small import enumerate_minimum, small_problem
from tests.solvers.branch_and_bound.tuning import tune

LOSSES = ("ls", "logistic", "kl")
COLD = {"solver": "exact", "local_search": False}


def assert_certified(problem, truth, **options):
    result = solve(problem, **options)
    assert result.status == "optimal", options
    assert result.j0 == pytest.approx(truth, rel=1.1e-6), options
    assert result.lower_bound <= truth * (1 + 1e-9), options
    return result


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("seed", range(150))
def test_equals_enumeration(loss, seed):
    problem = small_problem(seed, loss)
    truth = enumerate_minimum(problem)
    poor = np.random.default_rng(seed).standard_normal(problem.A.shape[1])
    for options in ({"solver": "bnb"}, {"solver": "exact"}, COLD, COLD | {"start": poor}):
        nodes = assert_certified(problem, truth, **options).iterations
        for limit in {0, 1, nodes // 3, nodes // 2, max(nodes - 1, 0)}:
            stopped = solve(problem, max_nodes=limit, **options)
            assert stopped.lower_bound <= truth * (1 + 1e-9)
            assert stopped.status != "optimal" or stopped.j0 <= truth * (1 + 1.1e-6)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("seed", range(200, 225))
def test_intercept_standardisation_and_sparsity(loss, seed):
    settings = {"intercept": seed % 4 > 0, "standardize": seed % 2 == 0}
    dense = small_problem(seed, loss, 6, **settings)
    truth = enumerate_minimum(dense)
    arguments = (dense.y, loss, dense.lambda0, dense.lambda2, dense.lower, dense.upper)
    for problem in (dense, Problem(sparse.csr_array(dense.A), *arguments, background=dense.background, **settings)):
        for options in ({"solver": "bnb"}, {"solver": "exact"}, COLD):
            assert_certified(problem, truth, **options)


@pytest.mark.parametrize("seed", range(300, 306))
def test_branching_sets_on_more_columns(seed):
    problem = small_problem(seed, "ls", 13)
    assert_certified(problem, enumerate_minimum(problem), **COLD)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("seed", range(400, 425))
def test_set_and_variable_branching_agree_on_deep_trees(loss, seed):
    problem = small_problem(seed, loss, 24)
    plain, covered = solve(problem, "bnb", max_nodes=20_000), solve(problem, max_nodes=20_000, **COLD)
    assert max(plain.lower_bound, covered.lower_bound) <= min(plain.j0, covered.j0) * (1 + 1e-9)
    assert "converged" not in (plain.status, covered.status)


def correlated(loss="ls"):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((60, 90)).cumsum(axis=1) / np.sqrt(np.arange(1, 91))
    y = A[:, [0, 5, 40]] @ [1, -1, 1] + 0.5 * rng.standard_normal(60)
    return Problem(
        A,
        y if loss == "ls" else y > 0,
        loss,
        alpha=0.04 if loss == "logistic" else 0.01,
        lambda2=0.1,
        lower=-1.5,
        upper=1.5,
    )


@pytest.mark.parametrize("loss", ["ls", "logistic"])
def test_a_full_pool_and_a_small_row_cache_change_nothing(loss, monkeypatch):
    problem = correlated(loss)
    problem = problem.with_lambda0(0.7 * problem.lambda0)
    roomy = solve(problem, "bnb")
    assert roomy.status == "optimal" and roomy.iterations > 200
    tune(monkeypatch, products, max_bytes=1)
    monkeypatch.setattr(storage.MemoryBudget, "entries", 0)
    assert_certified(problem, roomy.j0, solver="bnb")
    for options in ({"solver": "bnb"}, COLD):
        cramped = solve(problem, memory_mb=1e-6, **options)
        assert cramped.status == "optimal" and cramped.j0 == pytest.approx(roomy.j0, rel=1e-6)


@pytest.mark.parametrize("solver", ["bnb", "exact"])
def test_no_time_still_gives_a_valid_answer(solver):
    result = solve(correlated(), solver, time_limit=0)
    assert result.status == "time_limit"
    assert result.lower_bound <= solve(correlated(), "exact").j0 <= result.j0


def test_a_callback_can_stop_exact_before_its_first_descent():
    problem = correlated()
    result = solve(problem, "exact", callback=lambda point: True)
    assert result.status == "stopped"
    assert result.trace[0].j0 == pytest.approx(problem.null_loss)


def test_bnb_refuses_an_infinite_box_without_ridge():
    with pytest.raises(InputError, match="finite box or lambda2"):
        solve(Problem(np.eye(3), np.ones(3), lambda0=0.1, lower=0), "bnb")
