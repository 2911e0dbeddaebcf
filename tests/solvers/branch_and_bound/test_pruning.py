"""Every step of the tree search against a known optimum, from poor incumbents and on awkward data."""

import itertools
import warnings
from fractions import Fraction

import numba
import numpy as np
import pytest

from brexbench import Problem, solve, verify
from brexbench.core.design import design_of
from brexbench.solvers.branch_and_bound import explorer, size_limits
from brexbench.solvers.branch_and_bound.bounds import boxes, certificate, cutoffs, propagation, relaxations, rounding
from brexbench.solvers.branch_and_bound.bounds.loss_bound import exact_loss, least_loss
from brexbench.solvers.branch_and_bound.job import DebugSolutionCutOff, using_debug_solution
from brexbench.solvers.branch_and_bound.nodes.log import new_log
from brexbench.solvers.branch_and_bound.nodes.node import FREE, empty_node
from brexbench.solvers.branch_and_bound.parallel import team
from brexbench.solvers.branch_and_bound.primal_heuristic import PrimalHeuristic
from brexbench.solvers.branch_and_bound.relax import gram, planner, products, quadratic, storage
from brexbench.solvers.search.goal import j0_goal
from tests.conftest import paper_problem
from tests.oracles import awkward, enumeration, judging
from tests.oracles.small import enumerate_minimum, small_problem
from tests.oracles.subsets import least_losses, table
from tests.solvers.branch_and_bound.tuning import tune

exact = np.vectorize(Fraction, otypes=[object])
COLD = {"solver": "exact", "local_search": False}


@pytest.mark.parametrize("first", range(0, 420, 70))
def test_no_bound_is_false_on_awkward_data(first):
    outcomes = [judging.judge(seed, seconds=5.0) for seed in range(first, first + 70)]
    assert not [outcome for outcome in outcomes if outcome.false_bound or outcome.false_optimal]
    assert np.mean([outcome.certified for outcome in outcomes]) > 0.6
    assert all(outcome.certified for outcome in outcomes if outcome.family == "well conditioned")


@pytest.mark.parametrize("first", range(1000, 1140, 35))
def test_no_step_cuts_off_the_optimum_of_awkward_data(first):
    for seed in range(first, first + 35):
        problem = awkward.problem(seed)
        best = enumeration.optimum(problem)
        with (
            using_debug_solution(best.x, best.j0 * (1 + enumeration.ACCURACY)),
            warnings.catch_warnings(action="ignore"),
        ):
            assert solve(problem, max_nodes=150, **COLD).lower_bound <= best.j0 * (1 + enumeration.ACCURACY)


@pytest.fixture
def stuck_incumbent(monkeypatch):
    """The incumbent never improves before a leaf, so that the optimum stays worth keeping for most of the search."""
    monkeypatch.setitem(explorer.Explorer._HANDLERS, explorer.Event.CANDIDATE_SUPPORT, lambda self: None)


@pytest.mark.parametrize("loss", ["ls", "logistic", "kl"])
@pytest.mark.parametrize("seed", range(500, 530))
def test_no_step_cuts_off_the_optimum_of_many_columns(loss, seed, stuck_incumbent, monkeypatch):
    """The plain search, on whole columns and in double precision, gives the optimum."""
    problem = small_problem(seed, loss, 18)
    best = solve(problem, "bnb", max_nodes=20_000)
    tune(monkeypatch, size_limits, min_for_single_precision=0)
    rival = best.x * (np.arange(18) != np.argmin(np.abs(best.x) + 1e99 * (best.x == 0)))
    for start in (None, rival):
        with using_debug_solution(best.x, best.j0 * (1 + 1e-9)):
            assert solve(problem, max_nodes=1500, start=start, **COLD).lower_bound <= best.j0 * (1 + 1e-9)


@pytest.mark.parametrize("loss", ["ls", "logistic"])
@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("most", [None, 4])
def test_branching_sets_of_one_sign_keep_neighbours_of_opposite_signs(loss, seed, most):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((30, 36)).cumsum(axis=1) / np.sqrt(np.arange(1, 37)) * rng.choice([-1, 1], 36)
    y = A[:, [3, 4, 20, 22]] @ rng.choice([-2, 2], 4) + 0.3 * rng.standard_normal(30)
    data = (A, y if loss == "ls" else y > 0, loss, None, 0.05, -1.5, 2.5)
    plain = solve(Problem(*data, alpha=0.03), "bnb")
    problem = Problem(*data, alpha=0.03, max_nonzeros=most and plain.support.size)
    with using_debug_solution(plain.x, plain.j0 * (1 + 1e-9)):
        signed = solve(problem, **COLD)
    assert plain.status == signed.status == "optimal" and signed.j0 == pytest.approx(plain.j0, rel=1e-6)


@pytest.mark.parametrize("seed", range(610, 616))
def test_a_diagonal_that_comes_in_the_middle_of_a_search_gives_the_optimum(seed, monkeypatch, tmp_path):
    monkeypatch.setattr(planner, "_wait_for_diagonal", lambda _: 5000.0)
    tune(monkeypatch, team, slice_work=2000)
    shifted, shift = [], planner.with_diagonal
    monkeypatch.setattr(planner, "with_diagonal", lambda *given: shifted.append(made := shift(*given)) or made)
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((14, 9)) + rng.standard_normal((14, 1))
    problem = Problem(A, A.sum(axis=1) + rng.standard_normal(14), "ls", 2.0, 0.0, -9, 9)
    result = solve(problem, threads=1 + seed % 2, proof=tmp_path / "p", **COLD)
    assert any(shifted) and result.status == verify(tmp_path / "p").status == "optimal"
    assert result.j0 == pytest.approx(enumerate_minimum(problem), rel=2e-6)


@pytest.mark.parametrize("seed", range(3))
def test_a_wide_h_that_is_completed_in_the_middle_of_a_search_gives_the_optimum(seed, monkeypatch):
    tune(monkeypatch, products, max_full_work=0)
    tune(monkeypatch, gram, product_speedup=6)
    tune(monkeypatch, size_limits, min_for_single_precision=0)
    tune(monkeypatch, team, slice_work=200)
    completed, mark = [], gram._mark_complete
    monkeypatch.setattr(gram, "_mark_complete", lambda whole: completed.append(mark(whole)))
    rng = np.random.default_rng(seed)
    A, y, roots = rng.standard_normal((6, 7)), rng.standard_normal(6), np.sqrt(np.arange(1, 7))
    settings = ("ls", 0.2, 0.1, -2, 2)
    result = solve(Problem(A, y, *settings, weights=roots**2), **COLD)
    assert completed and result.status == "optimal"
    assert result.j0 == pytest.approx(enumerate_minimum(Problem(A * roots[:, None], y * roots, *settings)), rel=2e-6)


@pytest.fixture
def few_rows(monkeypatch):
    """As with 100,000 columns, few rows of H can be kept."""
    tune(monkeypatch, products, max_bytes=0)
    monkeypatch.setattr(storage.MemoryBudget, "entries", 0)
    tune(monkeypatch, storage, min_rows=6)
    tune(monkeypatch, size_limits, min_for_single_precision=0)


@pytest.mark.parametrize("loss", ["ls", "logistic", "kl"])
@pytest.mark.parametrize("seed", range(600, 608))
def test_few_cached_rows_give_the_optimum(loss, seed, few_rows):
    problem = small_problem(seed, loss, 8)
    result, truth = solve(problem, **COLD), enumerate_minimum(problem)
    assert result.status == "optimal" and result.j0 == pytest.approx(truth, rel=2e-6)
    assert result.lower_bound <= truth * (1 + 1e-9)


@pytest.mark.parametrize("config", ["ls_k25", "lr_k25"])
def test_a_node_is_solved_though_each_step_outlasts_a_slice(config, few_rows, monkeypatch):
    tune(monkeypatch, team, slice_work=1.0)
    slices = itertools.count()
    monkeypatch.setattr(PrimalHeuristic, "run_due_restarts", lambda *_: next(slices))
    assert solve(paper_problem(config, 0), "exact", max_nodes=1).lower_bound > 0 and next(slices) < 1000


@numba.njit
def dual_point(model, lengths, columns):
    """What `bounding` hands to the certificate, at the model's x."""
    if model.gram.windowed:
        quadratic.residual(model, columns)
        quadratic.correlate_residual(model, columns)
        model.trial.c[:] = model.checked_c
        return rounding.DualValue(-np.inf, rounding.error_from_columns(model, lengths), 0.0)
    quadratic.outdate(model)
    quadratic.refresh(model, columns)
    conjugate = quadratic.update(model) + np.sum(model.trial.c * model.trial.x)
    if model.exact:
        return rounding.from_gram(model, lengths, conjugate)
    if quadratic.residual(model, columns):
        quadratic.correct(model, columns)
        model.trial.c[:] = model.checked_c
    return rounding.DualValue(0.0, rounding.error_from_rows(model, lengths), 0.0)


@pytest.mark.parametrize("loss", ["ls", "logistic"])
@pytest.mark.parametrize("single", [False, True])
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("rows", ["all", "few", "window"])
def test_the_stated_error_covers_that_of_long_columns_which_cancel(loss, single, seed, rows, request):
    if rows == "few":
        request.getfixturevalue("few_rows")
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((21, 200)) + 10.0**seed * rng.standard_normal((21, 1))
    design, x = design_of(Problem(A, rng.integers(2, size=21), loss, 1.0)), np.zeros(200)
    kept = (storage.for_window if rows == "window" else storage.for_rows)(
        design, design.derivatives(x)[2], storage.MemoryBudget(1000, 1)
    )
    model = quadratic.new_quadratic(design, x, np.zeros(200), gram.WorkMeter(), kept)
    lengths = rounding.lengths(design)
    model.gram.single, x[:20] = single, np.resize([0.01, -0.01], 20) * (100 if seed == 1 else 1)
    u = exact(model.anchor.u) - exact(model.gram.weights) * (exact(A) @ exact(x))
    dual = dual_point(model, lengths, np.arange(200 * (not model.exact)))
    miss = np.abs(exact(model.trial.c) - (u if model.exact else exact(model.trial.u)) @ exact(A)).astype(float)
    assert 1e-5 * dual.error * (rows != "few") < np.max(miss / lengths) <= dual.error
    assert loss == "ls" or seed != 1 or model.clipping.any()
    assert not model.exact or Fraction(dual.value) <= u @ exact(design.loss.y) - u @ u / 2


@pytest.mark.parametrize(
    ("loss", "seed"),
    [
        *itertools.product(["ls", "logistic", "kl"], range(100, 125)),
        *itertools.product(["poisson", "squared_hinge"], range(100, 110)),
    ],
)
def test_no_box_limits_kept_columns_and_weights_from_a_poor_incumbent(loss, seed):
    A, y, settings = table(seed, loss)
    least = least_losses(A, y, loss, settings)[0]
    for lambda0 in (0.3, 3.0):
        truth = np.min(least + lambda0 * np.arange(least.size))
        result = solve(Problem(A, y, loss, lambda0, **settings), **COLD)
        assert result.status == "optimal" and result.j0 == pytest.approx(truth, rel=2e-6)
        assert result.lower_bound <= truth * (1 + 1e-9)


def test_a_debug_solution_catches_a_false_bound():
    problem = small_problem(3, "ls")
    best = solve(problem, "exact")
    with using_debug_solution(best.x, 0.5 * best.j0), pytest.raises(DebugSolutionCutOff):
        solve(problem, **COLD)


@pytest.mark.parametrize("seed", range(12))
def test_the_loss_bound_for_dependent_columns_is_the_full_fit(seed):
    rng = np.random.default_rng(seed)
    dummies = [np.eye(levels)[rng.integers(levels, size=40)] for levels in (2, 3, 5)]
    counts = rng.integers(100, size=(40, 2)) + 10.0 ** (seed % 6)
    A = np.column_stack([*dummies, counts, counts.sum(axis=1)])
    y = rng.standard_normal(40) + A[:, 3]
    centred = A - A.mean(axis=0)
    full_fit = np.sum((y - y.mean() - centred @ np.linalg.lstsq(centred, y, rcond=1e-9)[0]) ** 2) / 2
    bound = least_loss(design_of(Problem(A, y, lambda0=1, intercept=True)))
    assert full_fit * (1 - 1e-7) < bound < full_fit
    # Once the total is off in one row, that row can be fitted too.
    A[0, -1] += 1e-8
    design = design_of(Problem(A, y, lambda0=1, intercept=True))
    centred = np.column_stack([centred, np.eye(40)[0] - 1 / 40])
    full_fit = np.sum((y - y.mean() - centred @ np.linalg.lstsq(centred, y, rcond=1e-9)[0]) ** 2) / 2
    assert least_loss(design) == 0 and exact_loss(design, np.arange(design.n_columns)) == pytest.approx(
        full_fit, rel=1e-9
    )


@numba.njit
def fixed(proof, node):
    return certificate.fix(proof, node)


def test_fixing_tells_of_an_x_that_a_chain_of_branching_sets_has_moved():
    """Fixing 1⁺ to zero leaves 0⁺ alone in its branching set.

    That rules out 0⁻, which leaves 2⁺ alone, and so rules out 2⁻.
    """
    design, goal = design_of(Problem(np.eye(3), np.ones(3), lambda0=1.0, lower=-1, upper=1)), j0_goal(1.0, 3)
    proof, node = (
        cutoffs.new_pruner(design, goal, new_log(3, 3, False), None, np.inf),
        empty_node(np.ones(3, bool)),
    )
    relaxations.set_ridge_and_box(proof, relaxations.Relaxation(design, np.zeros(3), boxes.given(design), 3))
    cutoffs.set_cutoffs(proof, goal, 10.0)
    node.states[:] = [[0, 0, 1], [1, FREE, FREE]]
    node.x[2] = -0.3
    propagation.propagate(node)
    certificate.assess(proof, node, 8.2, np.array([0.5, 0.0, -1.0]), 0.0)
    assert fixed(proof, node) and node.x[2] == 0 and node.bound < proof.cutoff
