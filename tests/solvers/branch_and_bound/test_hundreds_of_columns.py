"""Seeded random problems wide enough for single precision, and for working sets once those begin earlier."""

import time
import warnings

import numpy as np
import pytest
from scipy import sparse

from brexbench import Problem, select, solve, verify
from brexbench.core import losses
from brexbench.core.clock import Clock
from brexbench.core.design import design_of
from brexbench.core.problem import changed
from brexbench.solvers.branch_and_bound import column_selection, search, size_limits, working_set
from brexbench.solvers.branch_and_bound.job import using_debug_solution
from brexbench.solvers.local_search import driver as local_driver
from brexbench.solvers.local_search.fit import fit_point
from brexbench.solvers.search.goal import j0_goal
from brexbench.solvers.search.running import Control
from tests.oracles import awkward, enumeration
from tests.oracles.small import enumerate_minimum, small_problem, smooth
from tests.solvers.branch_and_bound.tuning import tune

COLD = {"solver": "exact", "local_search": False}


@pytest.fixture(autouse=True)
def early_working_sets(monkeypatch):
    tune(monkeypatch, size_limits, min_for_working_set=500)
    tune(monkeypatch, working_set, min_entries=0)
    tune(monkeypatch, column_selection, repeat_work=0)
    monkeypatch.setattr(local_driver, "SETTINGS", local_driver.SETTINGS._replace(truncated_fbs_min_columns=500))
    monkeypatch.setattr(local_driver, "SETTINGS", local_driver.SETTINGS._replace(truncated_fbs_min_entries=0))


def hidden(small, seed, count):
    """The problem among so many weak columns, at random places; and those places. Its optimum is a model of the result.

    At the empty model, a weak column gains up to about half of the price, so it is seldom of any use.
    """
    rng = np.random.default_rng(seed)
    A = small.A.toarray() if sparse.issparse(small.A) else small.A
    weak = rng.standard_normal((len(A), count)) * 10.0 ** rng.uniform(-2, 2, count)
    weak = np.abs(weak) if small.loss == "kl" else weak
    offset = np.zeros(len(A)) if small.offset is None else small.offset
    slopes = smooth(small.loss, offset, small.y, small.background)[1]
    reach = rng.uniform(0, 0.2, count) * small.lambda0 / (np.abs(slopes) @ np.abs(weak) / np.sqrt(len(A)) + 1e-30)
    order = rng.permutation(A.shape[1] + count)
    lower = np.append(small.lower, -reach * (small.loss != "kl"))[order]
    wide = changed(small, A=np.hstack([A, weak])[:, order], lower=lower, upper=np.append(small.upper, reach)[order])
    return wide, np.argsort(order)[: A.shape[1]]


def assert_sound(problem, feasible, file, **options):
    result = solve(problem, max_nodes=1500, proof=file, **options)
    checked = verify(file)
    assert max(result.lower_bound, checked.lower_bound) <= feasible * (1 + 1e-9)
    assert checked.lower_bound >= result.lower_bound * (1 - 1e-9) and checked.j0 == pytest.approx(result.j0)
    return result


@pytest.mark.parametrize("loss", losses.NAMES)
@pytest.mark.parametrize("seed", range(700, 706))
def test_a_small_problem_among_weak_columns(loss, seed, tmp_path):
    small = small_problem(seed, loss, 6, intercept=seed % 3 == 0)
    truth = enumerate_minimum(small)
    for count, options in ((220, COLD), (220, {"solver": "bnb"}), (600, COLD)):
        problem = hidden(small, seed, count)[0]
        for result in (
            solve(problem, max_nodes=1500, **options),
            assert_sound(problem, truth, tmp_path / "p", **options),
        ):
            assert result.lower_bound <= truth * (1 + 1e-9)
            assert result.status != "optimal" or result.j0 <= truth * (1 + 2e-6)


@pytest.mark.parametrize("first", range(2000, 2060, 20))
def test_no_step_cuts_off_the_optimum_of_awkward_columns_among_weak_ones(first):
    for seed in range(first, first + 20):
        small = awkward.problem(seed)
        best = enumeration.optimum(small)
        problem, places = hidden(small, seed, 210)
        x = np.zeros(problem.lower.size)
        x[places] = best.x
        with using_debug_solution(x, best.j0 * (1 + enumeration.ACCURACY)), warnings.catch_warnings(action="ignore"):
            assert solve(problem, max_nodes=60, **COLD).lower_bound <= best.j0 * (1 + enumeration.ACCURACY)


def planted(seed, loss, **settings):
    """80 × 700, with a pair of columns that help only together, so that the first working set lacks them."""
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((80, 700))
    A[:, 11] = A[:, 10] + 0.5 * A[:, 11]
    z = A[:, :3] @ [1, -1, 1] + 1.5 * (A[:, 11] - A[:, 10])
    A = A * (rng.random(A.shape) < 0.9) if seed % 2 else A
    y = z + 0.3 * rng.standard_normal(80) if loss == "ls" else z > 0
    size, price = (1.5, 14.0) if loss == "ls" else (1.0, 6.0)
    return Problem(sparse.csc_array(A) if seed % 2 else A, y, loss, price, 3.0, -size, size, **settings)


@pytest.mark.parametrize("fixing", [False, True])
@pytest.mark.parametrize("loss", ["ls", "logistic"])
@pytest.mark.parametrize(
    ("seed", "settings"),
    [(0, {}), (1, {"intercept": True}), (2, {"max_nonzeros": 2}), (4, {"keep": [5], "weights": 1 + np.arange(80) % 2})],
)
def test_a_working_set_that_starts_too_small_proves_what_all_columns_do(
    loss, seed, settings, fixing, tmp_path, monkeypatch
):
    problem, repeats, repeat = planted(seed, loss, **settings), [], working_set.WorkingSet._repeat_with
    whole = solve(problem, "exact", checkpoint=tmp_path / "tree")  # which uses no working set
    if seed == 1:  # as a small design, whose set grows by another rule
        tune(monkeypatch, column_selection, repeat_work=1e18, max_cheap_share=0.0)
    tune(monkeypatch, column_selection, first_size_factor=0.1, max_near_share=1.0)
    tune(
        monkeypatch,
        working_set,
        stage_nodes=8,
        short_stage_nodes=4,
        first_stage_nodes=1,
        check_speedup=np.inf if fixing else 0.0,
    )
    monkeypatch.setattr(working_set.WorkingSet, "_repeat_with", lambda *given: repeats.append(repeat(*given)))
    narrow = solve(problem, threads=1 + seed % 2, proof=tmp_path / "p", **COLD)
    assert repeats and narrow.status == whole.status == verify(tmp_path / "p").status == "optimal"
    assert narrow.j0 == pytest.approx(whole.j0, rel=1e-6)
    assert max(point.lower_bound or 0 for point in narrow.trace) <= whole.j0
    stopped = solve(problem, max_nodes=narrow.iterations // 2, proof=tmp_path / "p", **COLD)
    assert stopped.lower_bound * (1 - 1e-9) <= verify(tmp_path / "p").lower_bound <= whole.j0
    # From the optimum, one last stage fixes many variables, and the checker redoes each of those on all columns.
    tune(monkeypatch, working_set, stage_nodes=10**5, short_stage_nodes=10**5)
    assert solve(problem, "exact", proof=tmp_path / "p").status == verify(tmp_path / "p").status == "optimal"


@pytest.mark.parametrize("loss", ["ls", "logistic"])
def test_a_search_whose_incumbent_is_too_large_for_its_goal_proves_nothing_false(loss):
    """A working set's goal allows no more columns than the set has, and the local search may find more."""
    problem = small_problem(700, loss, 6)
    design, clock = design_of(problem), Clock()
    too_large = fit_point(design, np.full(design.n_columns, 0.01), clock)
    goal = j0_goal(design.lambda0, too_large.size - 1)
    options = search.Options()
    proof = search.run(search.new_job(design, goal, too_large, options, True), too_large, Control(clock, options), None)
    assert proof.lower_bound == pytest.approx(enumerate_minimum(problem), rel=2e-6)


def test_a_model_that_outgrows_the_working_set_joins_it():
    """Forty columns help only beside the first two, and three more only all together, which no local search sees."""
    unit = np.eye(60)
    A = 1e-5 * np.random.default_rng(0).standard_normal((60, 600))
    shared = unit[0] + unit[10:50].sum(axis=0) / 9 + 0.4 * unit[5]
    A[:, :2] = np.transpose([shared + 30 * unit[1], shared - 30 * unit[1]])
    A[:, 500:540] = unit[10:50].T
    A[:, 590:593] = unit[5, :, None] + 30 * np.transpose([unit[2], unit[3] - unit[2], -unit[3]])
    problem = Problem(A, unit[0], "ls", 1e-3, 1e-3)
    support, x = [0, 1, *range(500, 540), 590, 591, 592], np.zeros(600)
    x[support] = np.linalg.solve(A[:, support].T @ A[:, support] + 1e-3 * np.eye(45), A[0, support])
    assert solve(problem, "exact", start=np.zeros(600), max_nodes=300).lower_bound <= problem.j0(x)


@pytest.mark.parametrize("seed", range(15))
def test_the_time_limit_holds(seed):
    """The seconds are this thread's own, so a busy machine only lowers them."""
    rng = np.random.default_rng(seed)
    loss, columns = losses.NAMES[seed % 5], int(rng.integers(200, 400))
    A = rng.standard_normal((int(columns * rng.choice([0.9, 1.5, 3])), columns))
    A = np.abs(A) if loss == "kl" else A + rng.choice([0, 30]) * A[:, :1]
    A[:, -1] = A[:, -60:-1].sum(axis=1) if seed % 2 else A[:, -1]
    z = A[:, :3].sum(axis=1) / A[:, :3].sum(axis=1).std()
    kind = losses.named(loss)
    y = rng.poisson(np.exp(z / 2)) if kind.takes_counts else 9 * z + rng.logistic(size=z.size)
    y, lower = y > 0 if kind.takes_labels else y, 0 if seed % 3 == 0 else None
    solve(small_problem(0, "ls"), "exact")
    select(A[:9, :2], z[:9])
    start = time.thread_time()
    with warnings.catch_warnings(action="ignore"):
        if seed % 3 == 2 and kind.likelihood:
            select(A, y, loss, time_limit=0.2)
        else:
            assert solve(Problem(A, y, loss, alpha=0.01, lower=lower), "exact", 0.2).status != "failed"
    assert time.thread_time() - start < 1.2
