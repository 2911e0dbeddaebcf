"""What a Problem takes: weights, kept columns, a limit on the size, names and missing values."""

from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from brexbench import BRex, InputError, Problem, Result, solve
from brexbench.solvers.api import verified

TABLE = pd.DataFrame(np.random.default_rng(4).standard_normal((30, 3)), columns=["price", "area", "age"])


@pytest.mark.parametrize("loss", ["ls", "logistic", "kl"])
@pytest.mark.parametrize("solver", ["swap", "iht", "fbs", "irl1"])
@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_array])
def test_a_whole_weight_equals_copies(loss, solver, kind):
    rng = np.random.default_rng(0)
    A, weights = rng.random((60, 6)) * (rng.random((60, 6)) < 0.8), rng.integers(0, 4, 60)
    y = rng.poisson(A @ [9, 0, 0, 5, 0, 0])
    y = y > 5 if loss == "logistic" else y
    settings = {"alpha": 0.03, "lambda2": 0.1, "intercept": True, "standardize": True, "keep": [1]}
    weighted = solve(Problem(kind(A), y, loss, weights=weights, **settings), solver)
    copied = solve(Problem(A.repeat(weights, axis=0), y.repeat(weights), loss, **settings), solver)
    assert weighted.j0 == pytest.approx(copied.j0, rel=1e-7)
    assert weighted.x == pytest.approx(copied.x, abs=1e-3)


def test_kept_columns_are_free_and_the_size_is_a_constraint():
    problem = Problem(TABLE, TABLE.price, lambda0=2, max_nonzeros=1, keep="area")
    assert problem.j0([1, 0, 0]) == 2 and problem.j0([1, 1, 0]) == pytest.approx(2 + TABLE.area @ TABLE.area / 2)
    assert problem.j0([1, 0, 1]) == np.inf
    assert "2 nonzeros, more than max_nonzeros = 1" in verified(problem, Result(np.ones(3)), 0.0).message
    assert solve(Problem(TABLE, TABLE.price + 0.1 * TABLE.age, max_nonzeros=1, keep=[1])).support.tolist() == [0, 1]


@pytest.mark.parametrize("solver", ["iht", "fbs", "irl1", "BRex"])
def test_methods_that_need_lambda0_refuse_a_limit(solver):
    problem = Problem(TABLE, TABLE.price, max_nonzeros=1)
    with pytest.raises(InputError, match=f"max_nonzeros: {solver}"):
        BRex(problem) if solver == "BRex" else solve(problem, solver)


@pytest.mark.parametrize("kind", [dict, pd.Series])
def test_bounds_are_matched_by_name(kind):
    problem = Problem(TABLE, TABLE.price, alpha=0.1, lower=kind({"area": 0, "price": -9}), upper=kind({2: 4}))
    assert problem.lower.tolist() == [-9, 0, -np.inf] and problem.upper.tolist() == [np.inf, np.inf, 4]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"lower": {"aera": 0}}, "lower: there is no column 'aera'; did you mean 'area'"),
        ({"keep": [3]}, "keep: there is no column 3"),
        ({"keep": [True, False, True]}, "keep: a column is given by its name or its index"),
        ({"max_nonzeros": 1.5}, "max_nonzeros: should be a whole number"),
        ({"weights": np.zeros(30)}, "weights: are all zero"),
        ({"weights": 1 - np.arange(30)}, "weights: row 2 .* is -1"),
        ({"weights": [1, 2]}, "weights: should have one value for each of the 30 rows"),
    ],
)
def test_bad_arguments_are_named(settings, message):
    with pytest.raises(InputError, match=message):
        Problem(TABLE, TABLE.price, alpha=0.1, **settings)


@pytest.mark.parametrize(
    "column",
    [
        pd.to_datetime(["2020-01-01", None, "2020-03-01"]),
        pd.to_datetime(["2020-01-01", None, "2020-03-01"], utc=True),
        pd.to_timedelta([1, None, 2], "D"),
        pd.array([1, None, 2], "Int64"),
        pd.array([True, None, False], "boolean"),
    ],
)
def test_missing_values_are_named(column):
    table = pd.DataFrame({"sold": column})
    for A in (table, table.assign(other=1.5), table.to_numpy()):
        with pytest.raises(InputError, match="A: row 1, column 0 .* is NaN"):
            Problem(A, [1, 2, 3], alpha=0.1)
    for loss in ("ls", "logistic"):
        with pytest.raises(InputError, match="y: row 1"):
            Problem(np.eye(3), table.sold, loss, alpha=0.1)


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_array])
def test_j0_keeps_its_digits_when_columns_cancel(kind):
    rng = np.random.default_rng(0)
    before, change = rng.uniform(0, 3e13, 20), rng.standard_normal(20)
    A, y, x = np.c_[before, before + change], 1e12 + change, [-0.9, 0.9]
    misses = [sum(Fraction(a) * Fraction(v) for a, v in zip(row, x, strict=True)) + 10**12 for row in A]
    exact = sum((z - Fraction(target)) ** 2 for z, target in zip(misses, y, strict=True)) / 2
    assert Problem(kind(A), y, max_nonzeros=2, intercept=True).j0(x, 1e12) == pytest.approx(float(exact), rel=1e-14)


@pytest.mark.parametrize("form", [np.asarray, sparse.csc_array])
def test_a_column_whose_squares_underflow_is_refused_and_a_single_tiny_entry_is_not(form):
    A, y = np.array([[0, 1e-163, 1], [0, 2e-163, 0], [0, 3e-163, 1]]), np.array([1.0, 2, 3])
    with pytest.raises(InputError, match=r"column 1 \(counting from 0\) is 3e-163 .* between 1e-70 and 1e\+70"):
        Problem(form(A), y, lambda0=0.5)
    A[2, 1] = 1.0
    assert solve(Problem(form(A), y, lambda0=0.5), "exact").j0 == pytest.approx(3.0)
    for weight in (0.0, 1e-320):
        with pytest.raises(InputError, match="column 1 .* times the root of its weight"):
            Problem(form(A), y, lambda0=0.5, weights=[1, 1, weight])
    with pytest.raises(InputError, match="y: the largest entry is 3e-170"):
        Problem(form(A), 1e-170 * y, lambda0=0.5)


def test_whole_numbers_are_all_positions_or_all_labels():
    table = pd.DataFrame(np.eye(3), columns=[1, 2, 9])
    assert Problem(table, [1, 2, 3], lambda0=1, keep=[1, 9]).keep.tolist() == [0, 2]
    assert Problem(table, [1, 2, 3], lambda0=1, keep=[1, 2]).keep.tolist() == [1, 2]
    for mixed in ({"keep": [0, 9]}, {"upper": {0: 1, 9: 1}}):
        with pytest.raises(InputError, match="9 can only be a column's label, and 0 only a position"):
            Problem(table, [1, 2, 3], lambda0=1, **mixed)


def test_masked_labels_are_refused():
    with pytest.raises(InputError, match="y: .*masked"):
        Problem(np.eye(3), np.ma.masked_array([0, 1, 1], [False, False, True]), "logistic", lambda0=1.0)
