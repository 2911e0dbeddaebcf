"""The checker confirms the solver's value and bound on seeded random problems."""

import numpy as np
import pytest
from scipy import sparse

from brexbench import InputError, Problem, select, solve, verify
from brexbench.checker import losses
from brexbench.checker.columns import nodes, relaxation
from tests.checker import files
from tests.oracles.small import small_problem
from tests.oracles.subsets import least_losses, lowest_score, table

pytestmark = pytest.mark.filterwarnings("ignore::brexbench.core.errors.ExactnessWarning")


def confirm(problem, path, solver="exact", **options):
    result = solve(problem, solver, proof=path, **options)
    verdict = verify(path)
    assert verdict.j0 == pytest.approx(result.j0, rel=1e-9)
    assert (result.lower_bound or 0) * (1 - 1e-9) <= verdict.lower_bound <= result.j0
    assert verdict.status == "optimal" or result.status != "optimal"
    return verdict


def wide(seed, loss, rows=60, columns=220, **settings):
    """From 200 columns on, the search stores its points in single precision."""
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((rows, columns)) + 0.5 * rng.standard_normal((rows, 1))
    A = np.abs(A) if loss == "kl" else A
    z = A[:, :3].sum(axis=1)
    responses = {"ls": z + 0.3 * rng.standard_normal(rows), "poisson": rng.poisson(np.exp(z / 2))}
    y = rng.poisson(np.abs(z) + 1) if loss == "kl" else responses.get(loss, z > 0)
    return Problem(A, y, loss, alpha=0.08, lower=0 if loss == "kl" else -1.5, upper=1.5, **settings)


@pytest.mark.parametrize("loss", losses.NAMES)
def test_boxes_and_ridges(loss, path):
    for seed in range(12):
        problem = small_problem(seed, loss, intercept=seed % 3 == 1, standardize=seed % 4 == 2)
        confirm(problem, path, "bnb")
        confirm(problem, path, local_search=False)
        confirm(problem, path, ("exact", "bnb")[seed % 2], max_nodes=1 + seed % 5)


@pytest.mark.parametrize("loss", losses.NAMES)
def test_every_option_of_a_problem(loss, path):
    proved = 0
    for seed in range(24):
        A, y, settings = table(seed, loss)
        if seed % 3 == 0 and loss != "kl":
            settings["offset"] = np.random.default_rng(seed).standard_normal(y.size) / 2
        if loss == "squared_hinge" and seed > 0:  # with neither a box nor a ridge, its searches often leave a gap
            settings["lambda2"] = 0.5
        problem = Problem(A, y, loss, alpha=0.02, **settings)
        proved += confirm(problem, path, local_search=seed % 2 == 0, max_nodes=100).status == "optimal"
    assert proved >= 16  # the rest have dependent columns or separate the labels, with no box


@pytest.mark.parametrize("loss", ["ls", "logistic", "poisson", "kl"])
def test_criteria(loss, path):
    proved = 0
    for seed in range(12):
        A, y, settings = table(seed, loss)
        criterion = ("aic", "bic", "aicc", "ebic")[seed % 4]
        weights_are = "precisions" if seed % 3 == 2 and loss == "ls" and "weights" in settings else "counts"
        chosen = select(A, y, loss, criterion=criterion, weights_are=weights_are, proof=path, **settings)
        verdict = verify(path)
        assert (verdict.goal, verdict.j0) == (criterion, None)
        assert verdict.score == pytest.approx(chosen.score, abs=1e-8)
        assert verdict.lower_bound <= chosen.score
        # Where a gap is left, `select` may report the bound of the fit of all columns, which is no step of the proof.
        if chosen.status == "optimal" and "the proof file may leave a gap" not in chosen.message:
            assert verdict.lower_bound >= chosen.lower_bound - 1e-8
        if seed < 2:
            assert verdict.lower_bound <= lowest_score(*least_losses(A, y, loss, settings), loss, criterion) + 1e-9
        proved += verdict.status == "optimal"
    assert proved >= 8


@pytest.mark.parametrize("loss", losses.NAMES)
def test_many_columns(loss, path):
    confirm(wide(0, loss), path, max_nodes=150, local_search=False)
    confirm(wide(1, loss, intercept=True, lambda2=1.0, standardize=True), path, "bnb", max_nodes=60)


@pytest.mark.filterwarnings("ignore:with more columns than rows")
def test_compressed_nodes_and_forgotten_relaxations_come_back_the_same(path, monkeypatch):
    data = wide(0, "ls", rows=20, columns=24)
    verdict = confirm(Problem(data.A, data.y, lambda0=0.1, intercept=True, max_nonzeros=3), path)
    assert verdict.status == "optimal" and sum(fields["kind"] == "relaxation" for fields, _ in files.load(path)) > 10
    monkeypatch.setattr(nodes, "_UNCOMPRESSED_STATES", 0)
    monkeypatch.setattr(relaxation, "_CACHED_VARIABLES", 0)
    assert verify(path) == verdict


@pytest.mark.parametrize("form", [np.array, sparse.csc_array])
def test_a_column_far_from_zero_keeps_its_digits(form, path):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((80, 12)) * (rng.random((80, 12)) < 0.2)
    A[:, 0] = rng.integers(-9, 9, 80)
    y = A[:, :3].sum(axis=1) + 0.1 * rng.standard_normal(80)
    settings = {"lambda0": 0.1, "lambda2": 0.1, "intercept": True, "standardize": True}
    bound = confirm(Problem(form(A), y, **settings), path).lower_bound
    A[:, 0] += 2.0**40
    assert verify(path, Problem(form(A), y, **settings)).lower_bound == pytest.approx(bound, rel=1e-9)


def test_another_problem_gets_its_own_bound_or_is_refused(path):
    problem = wide(0, "ls", columns=20)
    verdict = confirm(problem, path)
    assert (
        verify(path, Problem(problem.A * (1 + 1e-15), problem.y, "ls", problem.lambda0, 0, -1.5, 1.5)).status
        == "optimal"
    )
    cheaper = verify(path, problem.with_lambda0(problem.lambda0 / 100))
    assert cheaper.status == "gap" and cheaper.lower_bound < cheaper.j0 < verdict.j0
    for other, message in [
        (wide(0, "ls", columns=21), "is 60×21, and the proof is of one that is 60×20"),
        (wide(0, "ls", columns=20, intercept=True), "has an intercept"),
        (wide(0, "logistic", columns=20), "no valid proof for this problem"),
        ("data.csv", "should be a Problem"),
    ]:
        with pytest.raises(InputError, match=message):
            verify(path, other)
