"""The solvers on the paper's full-size instances, and on real data.

The values in fixtures/optima.csv were computed without brexbench: those of the heuristics by plain NumPy versions, and
the certified optima by El0ps or by a separate branch-and-bound.
"""

import numpy as np
import pytest

from brexbench import Problem, solve
from tests.conftest import FIXTURES, SHARED, paper_problem, read_rows
from tests.oracles.small import best_on

REFERENCE = {(row["config"], int(row["instance"])): row for row in read_rows(FIXTURES / "optima.csv")}
CONFIGS = ("ls_k10", "lr_k7", "ls_k25", "ls_k25_ridge", "lr_k25")


@pytest.mark.parametrize("config", CONFIGS)
def test_the_instances_are_those_of_the_recorded_values(config):
    for index in range(20):
        problem, row = paper_problem(config, index), REFERENCE[config, index]
        assert problem.lambda0 == pytest.approx(float(row["lambda0"]), rel=1e-9)
        assert problem.y.sum() == pytest.approx(float(row["sum_y"]), rel=1e-8)


@pytest.mark.parametrize("config", CONFIGS)
@pytest.mark.parametrize("index", [0, 1, 2])
def test_heuristics_match_their_recorded_values(config, index):
    problem, row = paper_problem(config, index), REFERENCE[config, index]
    for solver in ("iht", "fbs", "irl1"):
        assert solve(problem, solver).j0 == pytest.approx(float(row[solver]), rel=1e-6)
    assert solve(problem).j0 <= float(row["j0"]) * (1 + 1e-6)


@pytest.mark.parametrize("solver", ["bnb", "exact"])
@pytest.mark.parametrize("instance", [("ls_k10", 1), ("ls_k10", 2), ("ls_k10", 11), ("lr_k7", 0), ("lr_k7", 4)])
def test_certified_optima(solver, instance):
    result = solve(paper_problem(*instance), solver)
    assert result.status == "optimal"
    assert result.j0 == pytest.approx(float(REFERENCE[instance]["j0"]), rel=1e-6)


@pytest.mark.parametrize(
    ("solver", "config", "min_ratio"),
    [
        ("bnb", "ls_k25", 0.65),
        ("exact", "ls_k25", 0.71),
        ("bnb", "ls_k25_ridge", 0.68),
        ("exact", "ls_k25_ridge", 0.75),
        ("bnb", "lr_k25", 0.77),
        ("exact", "lr_k25", 0.80),
    ],
)
def test_bounds_hold_where_nothing_is_certified(solver, config, min_ratio):
    """Each `min_ratio` is one or two hundredths below what the solver reaches, so that a weaker bound is noticed."""
    result, best = solve(paper_problem(config, 0), solver, max_nodes=100), float(REFERENCE[config, 0]["j0"])
    assert result.status == "iteration_limit"
    assert min_ratio * best < result.lower_bound < best


@pytest.mark.parametrize("config", ["ls_k25", "ls_k25_ridge", "lr_k25"])
def test_bnb_ends_where_the_papers_bnb_does(config):
    """fixtures/el0ps_2024.csv has the J0 of El0ps at commit 5db55e5 after 300 nodes, depth-first."""
    theirs = [float(row["j0"]) for row in read_rows(FIXTURES / "el0ps_2024.csv") if row["config"] == config]
    ours = [solve(paper_problem(config, index), "bnb", order="depth", max_nodes=300).j0 for index in range(20)]
    assert np.mean(ours) == pytest.approx(np.mean(theirs), rel=0.005)


@pytest.mark.parametrize(("index", "theirs"), [(22, 1166.729), (31, 754.850), (43, 1266.066), (60, 926.315)])
def test_bnb_fits_the_columns_that_lie_on_the_box_as_el0ps_did(index, theirs):
    """From the same El0ps. Here a few columns pay the full λ0 at the root already, so bnb never branches on them."""
    result = solve(paper_problem("ls_k25", index), "bnb", order="depth", max_nodes=70)
    assert result.j0 == pytest.approx(theirs, abs=1e-3)


def test_best_first_bnb_fits_a_nonzero_child_at_once():
    """By the third node, both children of the root have been bounded."""
    problem = paper_problem("lr_k25", 0)
    assert solve(problem, "bnb", order="best", max_nodes=3).j0 < problem.null_loss


def test_a_step_that_only_shrinks_leaves_fbs_and_weakens_iht():
    problem, best = paper_problem("ls_k10", 1), float(REFERENCE["ls_k10", 1]["j0"])
    assert solve(problem, "fbs", step="shrinking").j0 == pytest.approx(best, rel=1e-6)
    assert solve(problem, "iht").j0 == pytest.approx(best, rel=1e-6)
    assert solve(problem, "iht", step="shrinking").j0 > 1.01 * best


def test_branching_sets_do_not_depend_on_the_order_of_the_columns():
    problem = paper_problem("ls_k10", 5)
    order = np.random.default_rng(0).permutation(1000)
    shuffled = Problem(problem.A[:, order], problem.y, "ls", problem.lambda0, 0, -1.5, 1.5)
    assert solve(shuffled, "exact").iterations <= 1.2 * solve(problem, "exact").iterations
    assert solve(shuffled, "exact").iterations < solve(shuffled, "bnb").iterations / 4


def test_swap_is_deterministic_for_a_seed():
    first, second = (solve(paper_problem("lr_k25", 3), seed=7, restarts=10) for _ in range(2))
    assert np.array_equal(first.x, second.x) and first.iterations == second.iterations


@pytest.mark.skipif(not (SHARED / "data").is_dir(), reason="the real data sets are not here")
@pytest.mark.parametrize(
    ("name", "loss", "alpha", "lambda2", "bound", "best", "support"),
    [
        ("riboflavin", "ls", 0.02, 0, 1.5, 5.831424, [68, 1848, 2034, 2458, 2563, 4003]),
        ("colon", "logistic", 0.04, 1, 2, 21.632071, [13, 174, 791, 1093, 1771]),
    ],
    ids=["riboflavin", "colon"],
)
def test_swap_reaches_the_manuals_values_on_real_data(name, loss, alpha, lambda2, bound, best, support):
    """As in the benchmark `real`, a callback stops it at the value. Riboflavin takes thousands of restarts."""
    data = np.load(SHARED / "data" / f"{name}.npz")
    A = (data["A"] - data["A"].mean(axis=0)) / data["A"].std(axis=0)
    y = data["y"] - data["y"].mean() if loss == "ls" else data["y"]
    problem = Problem(A, y, loss, None, lambda2, -bound, bound, alpha=alpha)
    assert best_on(problem, support) + problem.lambda0 * len(support) == pytest.approx(best, abs=1e-6)
    result = solve(problem, restarts=10_000, callback=lambda progress: progress.j0 <= best + 1e-6)
    assert result.j0 == pytest.approx(best, abs=1e-6)
    assert result.support.tolist() == support
