"""The checker against one in exact fractions, on valid proofs whose problem, model and steps are then changed."""

import copy

import numpy as np
import pytest
from scipy import sparse

from brexbench import InputError, Problem, select, solve, verify
from brexbench.checker import losses
from tests.checker import files
from tests.checker.test_inferences import damage
from tests.oracles import exact_checker

pytestmark = pytest.mark.filterwarnings("ignore::brexbench.core.errors.ExactnessWarning")
ROWS, COLUMNS = 9, 3


def small(rng, loss):
    A = rng.standard_normal((ROWS, COLUMNS)) * (rng.random((ROWS, COLUMNS)) < 0.8)
    A = np.abs(A) if loss == "kl" else A
    z = A[:, 0] + 0.5 * rng.standard_normal(ROWS)
    y = {"ls": z, "poisson": rng.poisson(np.exp(z)), "kl": rng.poisson(1 + 3 * abs(z))}.get(loss, z > np.median(z))
    choices = {"weights": rng.uniform(0.5, 2, ROWS), "keep": [1], "upper": 1.5, "standardize": True, "intercept": True}
    choices |= {} if loss == "kl" else {"offset": rng.standard_normal(ROWS) / 3}
    settings = {name: value for name, value in choices.items() if rng.random() < 0.5}
    ridge = 0.5 if loss in ("logistic", "squared_hinge") or rng.random() < 0.5 else 0.0
    return Problem(sparse.csc_array(A) if rng.random() < 0.3 else A, y, loss, alpha=0.05, lambda2=ridge, **settings)


def change_problem(contents, rng):
    """Mostly in ways that keep the steps nearly right, so that rounding decides the verdict."""
    fields, arrays = contents[0]
    model, coefficients = contents[-1]
    large = 10 ** rng.uniform(5, 30)
    kind = rng.integers(8)
    if kind == 0 and fields["loss"] == "ls":
        arrays["y"] += large
        if fields["intercept"] and rng.random() < 0.7:
            model["intercept"] += large
        else:
            arrays["offset"] += large
    elif kind == 1 and "indptr" not in arrays:
        arrays["values"][:ROWS] += large**0.5
        model["intercept"] -= large**0.5 * coefficients["x"][0] * fields["intercept"]
    elif kind == 2:
        arrays["weights"][rng.random(ROWS) < rng.choice([0.2, 1])] *= large ** rng.choice([-3, -1, 0.5])
    elif kind == 3:
        array = arrays[rng.choice(["values", "offset", "weights"])]
        array *= 1 + 10 ** rng.uniform(-16, -1) * rng.standard_normal(array.size)
    elif kind == 4:
        fields["goal"] = str(rng.choice(["aic", "bic", "aicc", "ebic", "qaic", "qbic"]))
        fields["weights_are"] = str(rng.choice(["counts", "precisions"]))
        fields |= {"dispersion": rng.uniform(0.1, 9)} if fields["goal"][0] == "q" else {}
    elif kind == 5:
        fields[rng.choice(["lambda0", "lambda2"])] *= rng.choice([0, 0.5, 2, large, 1 / large])
    elif kind == 6:
        fields["standardize"] ^= True
    else:
        fields["most"] = int(rng.integers(COLUMNS))


def change_model(contents, rng):
    fields, arrays = contents[-1]
    arrays["x"][rng.integers(COLUMNS)] *= rng.choice([0, -1, 1 + 1e-15, 1.001, 30, 1e30, 1e-310])
    fields["intercept"] *= rng.choice([1, 1 + 1e-9, -1])


def change_steps(contents, rng):
    blocks = [arrays for _, arrays in contents[1:-1] if any(array.size for array in arrays.values())]
    if blocks:
        damage(blocks[rng.integers(len(blocks))], rng)


def mutants(contents, rng, count, checked):
    """Changed copies that the checker does not refuse, with its verdicts."""
    for _ in range(count):
        changed = copy.deepcopy(contents)
        for change in rng.choice([change_problem, change_problem, change_model, change_steps], rng.integers(1, 4)):
            change(changed, rng)
        try:
            yield changed, checked(*changed)
        except InputError as error:
            assert "below its own bound" not in str(error)


def value_in(verdict):
    return verdict.j0 if verdict.score is None else verdict.score


@pytest.mark.parametrize("loss", losses.NAMES)
def test_single_columns_are_bounded_on_the_safe_side_of_exact_arithmetic(loss, path, checked):
    rng = np.random.default_rng([len(loss), 0])
    statuses = []
    for _ in range(8 if loss == "ls" else 3):
        solve(small(rng, loss), "exact", proof=path, local_search=False)
        contents = files.load(path)
        verdict = verify(path)
        assert verdict.j0 == pytest.approx(float(exact_checker.value(contents)), rel=1e-13)
        assert verdict.lower_bound == pytest.approx(float(exact_checker.lower_bound(contents)), rel=1e-7)
        for changed, verdict in mutants(contents, rng, 12, checked):
            assert value_in(verdict) >= exact_checker.value(changed)
            assert verdict.lower_bound <= exact_checker.lower_bound(changed)
            statuses.append(verdict.status)
    assert set(statuses) == {"optimal", "gap"}


def test_whole_terms_are_bounded_on_the_safe_side_of_the_exact_optimum(path, checked):
    rng = np.random.default_rng(0)
    statuses = []
    for index in range(4):
        A = np.round(rng.uniform(1, 9, (ROWS, 4)), 2)
        A[:, 3] = A[:, 0] + A[:, 1] if index % 2 else A[:, 3]
        y = A[:, 3] - A[:, 2] + 0.3 * rng.standard_normal(ROWS)
        select(A, y, criterion="bic", groups=["a", "b", "b", "c"], intercept=index < 3, proof=path)
        contents = files.load(path)
        assert verify(path).lower_bound == pytest.approx(float(exact_checker.Problem(*contents[0]).optimum()), abs=1e-6)
        for changed, verdict in mutants(contents, rng, 25, checked):
            assert value_in(verdict) >= exact_checker.value(changed)
            assert verdict.lower_bound <= exact_checker.Problem(*changed[0]).optimum()
            statuses.append(verdict.status)
    assert set(statuses) == {"optimal", "gap"}


@pytest.mark.parametrize("loss", losses.NAMES)
def test_a_nearly_perfect_fit_is_never_undervalued(loss, checked):
    """One row, whose loss is all rounding error or underflow."""
    rng = np.random.default_rng(0)
    for _ in range(30):
        a = 10 ** rng.uniform(-3, 3)
        y = 1.0 if loss in ("logistic", "squared_hinge") else np.round(10 ** rng.uniform(0, 17))
        t = {"logistic": rng.uniform(0, 900), "poisson": np.log(y), "kl": y - 0.3}.get(loss, y)
        contents = files.problem([[a]], [y], loss=loss, lambda0=0, background=0.3), files.model([t / a])
        verdict = checked(*contents)
        assert verdict.j0 >= exact_checker.value(contents)
        assert verdict.status == "gap" or exact_checker.value(contents) == 0
