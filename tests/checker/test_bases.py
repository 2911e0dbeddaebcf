"""Dependent single columns get a complete proof, and no change of basis buys a bound above the optimum."""

import itertools
from fractions import Fraction

import numpy as np
import pytest
from scipy import sparse

from brexbench import Problem, solve, verify
from brexbench.checker.blocks import InvalidProof, read
from brexbench.checker.columns.tree import ColumnTree
from brexbench.checker.design import Design
from brexbench.checker.problem import Problem as Stated
from tests.checker import files
from tests.checker.files import BOUND, SPLIT
from tests.oracles.terms import spans

pytestmark = pytest.mark.filterwarnings("ignore::brexbench.core.errors.ExactnessWarning")


def exact_loss(columns, y, weights):
    """Least squares by Gram and Schmidt, in fractions."""
    weights, *rest = (np.array(list(map(Fraction, column))) for column in (weights, *columns, y))
    while len(rest) > 1:
        first, *rest = rest
        square = weights @ first**2
        rest = [column - first * ((weights * first) @ column / square) for column in rest] if square else rest
    return float(weights @ rest[0] ** 2 / 2)


def least_j0(problem):
    A = problem.A.toarray() if sparse.issparse(problem.A) else problem.A
    weights = np.ones(len(A)) if problem.weights is None else problem.weights
    always = [np.ones(len(A))] * problem.intercept + list(A.T[problem.keep])
    free = np.setdiff1d(np.arange(A.shape[1]), problem.keep)
    supports = (list(chosen) for size in range(free.size + 1) for chosen in itertools.combinations(free, size))
    return min(exact_loss([*always, *A.T[s]], problem.y, weights) + problem.lambda0 * len(s) for s in supports)


def dependent(kind, seed=0, form=np.array, **settings):
    rng = np.random.default_rng(seed)
    a, b, c, d = np.round(rng.standard_normal((4, 14)), 1)
    level = np.arange(14) % 3
    columns = {
        "copies": [a, a, -2 * a, b, 4 * b],
        "dummies": [level == 0, level == 1, level == 2, a, b],
        "rounded": [a, b, np.round(a - b, 1), c, 1.8 * c + 32],
        "near": [a, a + 1e-7 * b, 1e6 * a + 1e-5 * c, 1e-4 * d, 1e5 + d],
    }[kind]
    y = a + b + level + rng.standard_normal(14)
    return Problem(form(np.column_stack(columns) * 1.0), y, lambda0=0.3, **{"intercept": True} | settings)


SETTINGS = [{}, {"standardize": True, "weights": 1.0 + np.arange(14) % 4}, {"form": sparse.csc_array, "keep": [0]}]


@pytest.mark.parametrize("settings", SETTINGS)
@pytest.mark.parametrize("kind", ["copies", "dummies", "rounded", "near"])
def test_the_bound_from_a_poor_start_is_the_optimum(kind, settings, path):
    problem = dependent(kind, **settings)
    solve(problem, "exact", proof=path, local_search=False)
    bound, least = verify(path).lower_bound, least_j0(problem)
    assert bound <= least
    assert bound == pytest.approx(least, rel=1e-6)


@pytest.mark.parametrize("loss", ["logistic", "poisson"])
def test_a_curved_loss_is_proved_beside_a_copy(loss, path):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((60, 3))
    y = A[:, 0] + A[:, 1] + rng.logistic(size=60) > 0
    solve(Problem(np.c_[A, A[:, 0]], y, loss, lambda0=0.5, intercept=True), "exact", proof=path, local_search=False)
    verdict = verify(path)
    assert verdict.status == "optimal"
    assert verdict.j0 == pytest.approx(solve(Problem(A, y, loss, lambda0=0.5, intercept=True), "exact").j0)


@pytest.mark.parametrize("kind", ["copies", "rounded"])
def test_the_steps_prove_no_more_than_holds_for_other_data(kind, path):
    problem = dependent(kind)
    solve(problem, "exact", proof=path)
    A = problem.A.copy()
    A[:, 2] += 2.0**-30 * problem.y  # which all but fits y, once the dependency is subtracted
    other = Problem(A, problem.y, lambda0=0.3, intercept=True)
    assert verify(path, other).lower_bound <= least_j0(other)


B, E = np.array([[1.0, 1, 1, 1], [1, -1, 1, -1]])
COPY = [1, [0], [[1, 1]], [1, 1], False]


def bound(path, splits, columns=(0,), replaced=(COPY,), second=B, required=(), **box):
    """The bound of the node that has a branching set for each of `splits`, where y = 2B + E, and of no other node."""
    steps = [files.step(SPLIT, 2 * depth, 2 * depth + 1, items) for depth, items in enumerate(splits)]
    steps.append(files.step(BOUND, 2 * len(splits), 1, required=required, x=np.zeros(3)))
    fields, arrays = files.relaxation(1, columns, diagonal=np.full(len(columns), 4 - 1e-9))
    stated = files.problem(np.c_[B, second, 0 * B], 2 * B + E, lambda0=0.0, **box)
    contents = [stated, (fields | {"replaced": replaced}, arrays), files.steps(*steps), files.model(np.zeros(3))]
    files.save(path, contents)
    with path.open("rb") as file, np.errstate(all="ignore"):
        problem, *blocks, _ = read(file)
        tree = ColumnTree(problem, Design(Stated(problem)), file)
        for block in blocks:
            tree.read(block, lambda: None)
    return min(tree._open.take(2 * len(splits)).bound, tree._closed_bound)


def test_a_copy_does_not_lower_the_bound_beside_its_original(path):
    assert bound(path, [[0, 1], [2, 3]]) == pytest.approx(E @ E / 2)


@pytest.mark.parametrize("splits", [[], [[0, 1]], [[2, 3]], [[0, 1, 2, 3]], [[0, 2], [1, 3]]])
def test_a_basis_holds_only_where_each_of_its_columns_has_a_branching_set(splits, path):
    assert bound(path, splits) == 0


def test_mixed_columns_lose_their_signs_and_their_box(path):
    assert bound(path, [[1], [2]]) <= E @ E / 2
    assert bound(path, [[0], [2]], lower=-1.0, upper=1.0) <= E @ E / 2


@pytest.mark.parametrize("required", [0, 1, 2, 3])
def test_requiring_a_sign_of_a_mixed_column_cuts_off_no_better_model(required, path):
    assert bound(path, [[0, 1], [2, 3]], required=[required]) == pytest.approx(E @ E / 2)


def test_a_remainder_cannot_be_left_out(path):
    assert bound(path, [[0, 1], [2, 3]], second=B + 2.0**-50 * E) == 0


@pytest.mark.parametrize(
    "entry",
    [
        [1, [0], [[1, 1]], [0, 1], False],
        [1, [1], [[1, 1]], [1, 1], False],
        [1, [], [], [10**400, 1], False],
        [1, [], [], [1, 1], True],
        1,
    ],
)
def test_a_replacement_that_loses_a_column_or_all_rows_is_refused(entry, path):
    with pytest.raises(InvalidProof):
        bound(path, [], replaced=[entry])


@pytest.mark.parametrize("loss", ["logistic", "poisson"])
def test_the_bound_under_separation_is_that_of_enumeration(loss, path):
    rng = np.random.default_rng(0)
    A = np.c_[rng.standard_normal((50, 3)), np.arange(50) < 8, np.arange(50) < 44]
    y = (A[:, 0] + rng.logistic(size=50) > 0) & (A[:, 3] < A[:, 4])
    problem = Problem(A, y, loss, lambda0=0.7, intercept=True)
    least = min(span.loss + 0.7 * span.size for span in spans(problem, list(np.arange(5)[:, None])))
    solve(problem, "exact", proof=path, local_search=False)
    bound = verify(path).lower_bound
    assert bound <= least
    assert bound == pytest.approx(least, rel=1e-6)
