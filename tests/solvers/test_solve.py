"""`solve` and `path` on degenerate problems and bad input, and against enumeration of all supports."""

import _thread
import threading

import numpy as np
import pytest
from scipy import sparse

import brexbench
from brexbench import InputError, Problem, Result, solve
from brexbench.core.design import design_of
from brexbench.solvers.api import verified
from tests.conftest import paper_problem
from tests.oracles.small import best_on, enumerate_minimum, small_problem

OURS = ("iht", "fbs", "irl1", "swap", "bnb", "exact")
RNG = np.random.default_rng(0)
A = RNG.integers(-4, 5, (40, 7)).astype(float)
Y = A[:, :3] @ [1, -1, 0.5] + 0.3 * RNG.standard_normal(40)
BOX = {"lower": -2, "upper": 2}
BLUR = np.exp(-(((np.arange(40)[:, None] - np.linspace(15, 25, 8)) / 8) ** 2))
AWKWARD = {
    "zero column": lambda: Problem(A * [1, 1, 1, 0, 1, 1, 1], Y, alpha=0.02, **BOX),
    "zero matrix": lambda: Problem(0 * A, Y, alpha=0.02, **BOX),
    "zero y": lambda: Problem(A, 0 * Y, alpha=0.02, **BOX),
    "constant column": lambda: Problem(
        np.c_[A, np.full(40, 0.1)], Y + 5, alpha=0.02, intercept=True, standardize=True, **BOX
    ),
    "constant column, no intercept": lambda: Problem(np.c_[A, np.ones(40)], Y + 1, alpha=0.02, standardize=True, **BOX),
    "duplicate columns": lambda: Problem(np.c_[A, A[:, :2]], Y, alpha=0.02, **BOX),
    "very large entries": lambda: Problem(1e12 * A, 1e12 * Y, alpha=0.02, **BOX),
    "far from centred": lambda: Problem(A + 1e4, Y + 1e6, alpha=0.02, intercept=True, **BOX),
    "empty best model": lambda: Problem(A, Y, alpha=1.5, **BOX),
    "ill-conditioned, non-negative": lambda: Problem(BLUR, BLUR[:, [1, 6]].sum(axis=1), alpha=1e-4, lower=0, upper=3),
    "one row": lambda: Problem(A[:1], Y[:1], alpha=0.02, **BOX),
    "zero counts": lambda: Problem(abs(A), np.zeros(40), "kl", 1.0, upper=2),
    "huge counts": lambda: Problem(abs(A), np.round(1e14 * abs(A[:, 1])), "kl", alpha=0.01, upper=1e15),
}


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_problems(name):
    problem = AWKWARD[name]()
    truth = problem.j0(1e14 * np.eye(7)[1]) if name == "huge counts" else enumerate_minimum(problem)
    for solver in OURS:
        result = solve(problem, solver)
        assert result.status != "failed" and result.j0 >= truth * (1 - 1e-6)
        if solver in ("swap", "bnb", "exact") or "zero" in name:
            assert result.j0 == pytest.approx(truth, rel=1e-6)
        assert (result.status == "optimal") == (solver in ("bnb", "exact"))


@pytest.mark.parametrize("labels", [(0, 1), (-1, 1), (1, 2), ("no", "yes"), (False, True)])
def test_labels(labels):
    expected = solve(Problem(A, (Y > 0) * 1.0, "logistic", 2.0, 1.0)).x
    assert np.array_equal(solve(Problem(A, np.array(labels)[(Y > 0) * 1], "logistic", 2.0, 1.0)).x, expected)
    assert expected[0] > 0


def test_array_types_give_one_answer_and_are_never_changed():
    frozen = np.asfortranarray(A).copy(order="F")
    frozen.flags.writeable = False
    forms = [A.astype(int), A.astype(np.float32), frozen, np.repeat(A, 2, axis=1)[:, ::2], np.asfortranarray(A)]
    for settings in ({}, {"intercept": True, "standardize": True}):
        for solver in OURS:
            expected = solve(Problem(A, Y, alpha=0.02, **BOX, **settings), solver)
            for form in (*forms, sparse.csc_matrix(A), sparse.coo_array(A.astype(int))):
                y = Y.copy()
                problem = Problem(form, y, alpha=0.02, **BOX, **settings)
                assert solve(problem, solver).x == pytest.approx(expected.x, abs=1e-5)
                assert sparse.issparse(design_of(problem).A) == sparse.issparse(form)
                assert (
                    np.array_equal(sparse.csr_array(form).toarray(), A) and np.array_equal(y, Y) and y.flags.writeable
                )


def test_a_huge_sparse_matrix_stays_sparse():
    matrix = sparse.random_array((50_000, 200_000), density=2e-5, format="csc", rng=0)
    column = int(np.argmax(matrix.sum(axis=0)))
    problem = Problem(matrix, 3 + matrix[:, [column]].toarray(), alpha=0.3, intercept=True, standardize=True, **BOX)
    result = solve(problem, restarts=1)
    assert result.support.tolist() == [column] and result.intercept == pytest.approx(3)


def test_bounds_are_in_the_users_units():
    result = solve(Problem(A * 0.37, Y, alpha=0.02, lower=-0.3, upper=0.7, standardize=True), "exact")
    assert (result.x[0], result.x[1]) == (0.7, -0.3)


@pytest.mark.parametrize("solver", ["fbs", "iht"])
def test_a_fixed_step_converges(solver):
    problem = Problem(A, Y, alpha=0.002, **BOX)
    assert solve(problem, solver, step="fixed").j0 == pytest.approx(enumerate_minimum(problem))
    assert solve(problem, solver, max_iterations=2).status == "iteration_limit"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"A": np.where(np.arange(280).reshape(40, 7) == 9, np.nan, A)}, "A: row 1, column 2 .* is NaN"),
        ({"A": sparse.csr_array(([np.inf], ([3], [5])), shape=(40, 7))}, "A: row 3, column 5 .* is inf"),
        ({"A": A[0]}, "A: should be a matrix"),
        ({"A": A * 1j}, "A: .*complex"),
        ({"A": np.broadcast_to(0.0, (10**6, 10**6))}, "GB of memory"),
        ({"y": Y[1:]}, "y: should have one value for each of the 40 rows"),
        ({"loss": "logistik"}, "did you mean 'logistic'"),
        ({"loss": "logistic"}, "two distinct labels"),
        ({"loss": "kl"}, r"A: row 0, column \d .*needs A ≥ 0"),
        ({"loss": "kl", "A": abs(A), "y": np.arange(38.0, -2, -1)}, "y: row 39 .* is -1"),
        ({"lambda0": 0}, "lambda0: should be a finite number > 0"),
        ({"lambda2": np.nan}, "lambda2"),
        ({"lower": 0.5}, "lower: should be ≤ 0"),
        ({"upper": [1, 2]}, "upper: should be one number, or one for each of the 7"),
    ],
)
def test_bad_problems(changes, message):
    with pytest.raises(InputError, match=message):
        Problem(**{"A": A, "y": Y, "lambda0": 1.0} | changes)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"solver": "fsb"}, "did you mean 'fbs'"),
        ({"sede": 1}, "did you mean 'seed'"),
        ({"time_limit": -1}, "time_limit"),
        ({"start": [1.0]}, "start: should have shape"),
        ({"solver": "l0bnb"}, "finite, symmetric box"),
        ({"solver": "el0ps"}, "finite box or lambda2"),
    ],
)
def test_bad_requests(options, message):
    with pytest.raises(InputError, match=message):
        solve(Problem(A, Y, lambda0=1.0), **options)


def test_a_solvers_objective_value_is_recomputed():
    problem = Problem(A, Y, lambda0=1.0, **BOX)
    assert verified(problem, Result(np.zeros(7), j0=0.0), 0).j0 == pytest.approx(Y @ Y / 2)


@pytest.mark.parametrize(
    ("claim", "status"),
    [
        ({"status": "optimal"}, "converged"),
        ({"status": "optimal", "lower_bound": 1.0}, "converged"),
        ({"lower_bound": Y @ Y}, "failed"),
    ],
    ids=["no bound", "a bound that leaves a gap", "a bound above J0"],
)
def test_a_claim_of_optimality_needs_a_matching_bound(claim, status):
    assert verified(Problem(A, Y, lambda0=1.0, **BOX), Result(np.zeros(7), **claim), 0).status == status


def test_ctrl_c_stops_the_tree_search():
    problem = paper_problem("ls_k25", 0)
    solve(problem, "bnb", max_nodes=1)
    threading.Timer(0.3, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        solve(problem, "bnb")


@pytest.mark.parametrize("loss", ["ls", "logistic", "kl"])
def test_swap_finds_the_minimum_of_small_problems(loss):
    for seed in range(30):
        problem = small_problem(seed, loss)
        certified = solve(problem, "bnb")
        assert certified.status == "optimal"
        assert solve(problem).j0 == pytest.approx(certified.j0, rel=1e-6)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("loss", ["logistic", "kl"])
def test_no_added_column_improves_swaps_model_of_heavy_tailed_counts(loss, seed):
    rng = np.random.default_rng(seed)
    counts = (rng.random((300, 80)) < 0.12) * np.floor(rng.pareto(1.2, (300, 80)) + 1)
    if loss == "kl":
        problem = Problem(counts, rng.poisson(1 + counts[:, :4].sum(axis=1)), loss, 7.0)
    else:
        problem = Problem(counts, rng.logistic(size=300) < counts[:, :4] @ [3, -3, 3, -3], loss, 7.0)
    result = solve(problem, restarts=0)
    alternatives = [np.arange(4), *(np.union1d(result.support, j) for j in range(80))]
    assert result.j0 <= min(best_on(problem, support) + 7.0 * support.size for support in alternatives) * (1 + 1e-6)


@pytest.mark.parametrize("solver", ["swap", "exact"])
def test_the_path_is_the_lower_envelope(solver):
    problem = Problem(A, Y + 3, lambda0=1.0, lambda2=0.1, intercept=True, **BOX)
    path = brexbench.path(problem, solver=solver)
    assert path[0].nonzeros == 0 and path[0].lambda0_max == np.inf and len(path) > 3
    assert len({tuple(model.support) for model in path}) == len(path)
    for smaller, larger in zip(path, path[1:], strict=False):
        assert smaller.lambda0_min == larger.lambda0_max
        for lambda0 in (larger.lambda0_min, larger.lambda0_max):
            at = problem.with_lambda0(lambda0)
            assert at.j0(larger.x, larger.intercept) == pytest.approx(enumerate_minimum(at))


def test_the_best_model_of_a_size_that_no_lambda0_selects():
    rng = np.random.default_rng(0)
    B = rng.standard_normal((30, 6))
    B[:, 1] = B[:, 0] + 0.3 * B[:, 1]
    problem = Problem(B, B[:, 1] - B[:, 0], lambda0=1.0)
    path = brexbench.path(problem, [0.01, 1.0])
    assert [model.nonzeros for model in path] == [0, 2] and path.lambda0s.tolist() == [1.0, 0.01]
    assert path.best(1).loss == pytest.approx(min(best_on(problem, [j]) for j in range(6)))


def test_swap_grows_a_model_where_the_relaxation_interpolates():
    rng = np.random.default_rng(0)
    problem = Problem(rng.standard_normal((80, 300)), rng.standard_normal(80), alpha=1e-7, lower=-2, upper=2)
    # Any 80 independent columns fit exactly, so a larger support is never the best.
    assert solve(problem, "fbs").support.size > 80 >= solve(problem).support.size
