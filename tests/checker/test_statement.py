"""What is around the steps: the problem that a verdict states, the reader's own problem, and centring."""

import math
from fractions import Fraction

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from brexbench import InputError, Problem, select, verify
from brexbench.checker import rounding
from brexbench.checker.columns.tree import ColumnTree
from tests.checker import files
from tests.checker.files import model, problem
from tests.checker.test_inferences import BEST, OPTIMUM, PLAIN, Y
from tests.oracles import exact_checker

RNG = np.random.default_rng(0)
A = RNG.standard_normal((30, 6))
RESPONSE = 3 * A[:, 0] + RNG.standard_normal(30)
ONE = [1, 1]


def with_terms(A, y, terms, **changes):
    fields, arrays = problem(A, y, **{"recomputed": [], "among_kept": [], "lambda0": 0.0} | changes)
    return fields, arrays | {"terms": np.array(terms)}


def root_closed(**arrays):
    return {"kind": "node", "node": 0, "point": "rows"}, {"parts": [0]} | arrays


def chosen(**arrays):
    return {"kind": "chosen"}, arrays


def test_the_verdict_names_all_that_decides_the_problem(checked):
    ends = np.array([0, 1e-300, np.inf, np.inf, np.inf, np.inf])
    weights = np.r_[1e-9, np.ones(7), np.zeros(22)]
    stated = with_terms(A, RESPONSE, [1, 3, 0, 3, 0, 5], lower=-ends, upper=ends, weights=weights, names=[*"abcdef"])
    verdict = checked(stated, model(np.zeros(6)))
    assert verdict.problem[1:] == [
        "least J0 at lambda0 = 0, besides 2 kept columns",
        "a box that differs by column, within [-inf, inf]",
        "held at 0: a",
        "in [-1e-300, 1e-300]: b",
        "kept in every model, at no cost: c, e",
        "one term: b, d",
        "22 rows with no weight: 8 to 29",
        "weights above 0 are from 1e-09 to 1, and add up to 7",
    ]
    assert "enter as 3 terms" in verdict.remarks[0]


def test_of_many_boxes_the_narrowest_are_named(checked):
    lines = checked(problem(np.eye(20), np.ones(20), 0, np.arange(19.0, -1, -1)), model(np.zeros(20))).problem
    assert lines[3] == "held at 0: 19"
    assert lines[-1] == "the other boxes are no narrower, with lower ends all 0 and upper ends from 12 to 19"


@pytest.mark.parametrize(
    ("terms", "message"),
    [([6] * 6, "groups columns"), ([0] * 6, "keeps a column"), ([0, 1, 2, 3, 4, 5], "keeps a column")],
)
def test_a_file_cannot_group_or_keep_the_columns_of_the_readers_problem(terms, message, path):
    files.save(path, [with_terms(A, RESPONSE, terms), model(np.zeros(6))])
    with pytest.raises(InputError, match=message):
        verify(path, Problem(A, RESPONSE, lambda0=5.0))


def test_the_readers_problem_counts_columns_and_not_their_rank(path):
    twice = np.c_[A[:, 0], A[:, 0]]
    dependency = {"kind": "relation", "number": 1, "relation": [1, [0], [ONE]]}, {}
    halves = chosen(terms=[0, 1], basis=[0], dependent=[1]), model([1.5, 1.5])
    files.save(path, [with_terms(twice, RESPONSE, [1, 2], lambda0=5.0), dependency, *halves])
    own = Problem(twice, RESPONSE, lambda0=5.0)
    assert verify(path).j0 == pytest.approx(own.j0([3, 0]))
    assert verify(path, own).j0 == pytest.approx(own.j0([1.5, 1.5]))


def test_single_terms_prove_the_readers_problem_but_not_under_the_files_limit(path):
    y = RESPONSE + 3 * A[:, 1]
    select(A, y, criterion="bic", best=2, max_nonzeros=1, proof=path)
    assert verify(path, Problem(A, y, max_nonzeros=1, intercept=True)).status == "optimal"
    verdict = verify(path, Problem(A, y, lambda0=1.0, intercept=True))
    assert verdict.status == "gap"
    assert verdict.remarks == [
        "a Problem states no criterion, so that is the file's, and lambda0 plays no part",
        "the steps were made for sizes up to 1, and this problem allows more",
    ]
    with pytest.raises(InputError, match="operator"):
        verify(path, Problem(aslinearoperator(A), y, lambda0=1.0))


def test_a_model_is_valued_exactly_through_a_recomputed_column(path):
    """A price, a tax and their total. The model is 0 on the recomputed table, and its rounding is above the offset."""
    a, b = np.round(np.random.default_rng(1).uniform(1, 9, (2, 12)), 2)
    table, offset = np.c_[a, b, a + b], np.arange(12.0)
    dependency = [2, [0, 1], [ONE, ONE]]
    contents = [
        with_terms(table, np.zeros(12), [1, 2, 3], offset=offset, recomputed=[dependency]),
        chosen(terms=[0, 1, 2]),
        model(2.0**120 * np.array([-1, -1, 1])),
    ]
    assert verify(files.save(path, contents)).j0 == pytest.approx(offset @ offset / 2, rel=1e-13)
    with pytest.raises(InputError, match="recomputes a column"):
        verify(path, Problem(table, np.zeros(12), lambda0=1.0, offset=offset))


def test_a_constant_column_cannot_be_recomputed_into_a_useful_one(checked):
    dependency = [0, [2, 1], [ONE, [1, 10**120]]]
    stated = with_terms(np.c_[np.ones(30), A[:, 0]], RESPONSE, [1, 2], intercept=True, recomputed=[dependency])
    with pytest.raises(InputError, match="constant column"):
        checked(stated, model([0, 0]))


def test_a_value_below_the_bound_is_a_refusal(checked, monkeypatch):
    monkeypatch.setattr(ColumnTree, "lower_bound", lambda tree: OPTIMUM + 1e-9)
    with pytest.raises(InputError, match="below its own bound"):
        checked(PLAIN, BEST)


@pytest.mark.parametrize(
    ("loss", "x", "y"), [("ls", 3, 3), ("squared_hinge", 1, 1), ("poisson", 0, 1), ("kl", 2.5, 3), ("kl", 0, 0.5)]
)
def test_a_perfect_fit_is_proved_with_no_steps(loss, x, y, checked):
    verdict = checked(problem([[1]], [y], loss=loss, lambda0=0, background=0.5), model([x]))
    assert (verdict.status, verdict.j0) == ("optimal", 0)


@pytest.mark.parametrize(("a", "x", "lambda2"), [(1, 1e-170, 0), (1e-60, 1e-300, 0), (0, 1e-170, 1)])
def test_a_loss_that_underflows_is_not_zero(a, x, lambda2, checked):
    assert checked(problem([[a]], [0], lambda0=0, lambda2=lambda2), model([x])).status == "gap"


def test_centring_keeps_an_offset_beside_a_huge_level(checked):
    rng = np.random.default_rng(0)
    for _ in range(20):
        y, offset = np.full(7, 1e30 * rng.uniform(1, 2)), rng.standard_normal(7)
        stated = with_terms(np.zeros((7, 1)), y, [1], offset=offset, intercept=True)
        bound = checked(stated, root_closed(basis=[1]), model([0], y[0])).lower_bound
        assert 1 - 1e-12 < bound / exact_checker.Problem(*stated).optimum() <= 1


def test_a_variance_is_not_that_of_a_means_rounding(checked):
    """The column differs only in a row of weight 1e-100."""
    rng = np.random.default_rng(9)
    level = rng.uniform(1, 2)
    column = np.r_[[level] * 5, level + 1][:, None]
    weights, y = np.r_[rng.uniform(0.5, 2, 5), 1e-100], np.r_[np.zeros(5), 1e50]
    settings = {"weights": weights, "intercept": True, "standardize": True, "lambda2": 1.0}
    stated = with_terms(column, y, [1], **settings)
    exact = exact_checker.Problem(*stated)
    assert 1 - 1e-6 < checked(stated, root_closed(), model([0.0])).lower_bound / exact.optimum() <= 1
    for form in (np.array, sparse.csc_array):
        scale = Problem(form(column), y, lambda0=1.0, **settings).scales[0]
        assert scale**2 / exact.ridge[0] == pytest.approx(1)


@pytest.mark.parametrize(
    ("loss", "y", "weight"),
    [("squared_hinge", 1, 1e40), ("poisson", 1e32, 1), ("kl", 1e24, 1), ("poisson", 1e10, 1e10)],
)
def test_absurd_counts_and_weights_are_refused_by_both_sides(loss, y, weight, checked):
    with pytest.raises(InputError, match="above 1e18"):
        checked(problem([[3.0]], [y], weights=weight, loss=loss), model([1 / 3]))
    with pytest.raises(InputError, match=r"row 0 .* at most 1e\+18"):
        Problem([[3.0]], [y], loss, 1.0, weights=[weight])


def test_small_weights_and_rows_without_weight_are_accepted():
    assert Problem(np.eye(3), [1, 2, 1e36], "poisson", 1.0, weights=[1e-4, 1e-100, 0]).y[2] == 1e36
    assert Problem(np.eye(2), [1, 2], lambda0=1.0, weights=[1e24, 1]).weights[0] == 1e24


def test_aicc_allows_a_size_by_the_exact_sum_of_the_weights(checked):
    """Twenty times 0.1 is a little above 2, so one kept column has a finite cost."""
    stated = problem(np.ones((30, 1)), np.ones(30), weights=0.1, loss="poisson", goal="aicc", keep=[0])
    stated[1]["weights"][20:] = 0
    spare = 20 * Fraction(0.1) - 2
    assert checked(stated, model([0])).score == pytest.approx(float(4 / spare))


def test_tiny_weights_put_no_cap_on_the_cost_of_a_size(checked):
    verdict = checked(problem(np.eye(4), Y, weights=1e-4, goal="aic"), BEST)
    assert verdict.score == pytest.approx(4e-4 * math.log(1.25 / 4) + 4, abs=1e-12)


@pytest.mark.parametrize(("criterion", "cost_per_column"), [("aic", 2), ("bic", math.log(30))])
def test_a_quasi_criterion_divides_the_deviance_by_the_stated_dispersion(criterion, cost_per_column, path, checked):
    y = np.random.default_rng(0).poisson(np.exp(1 + 0.5 * A[:, 0]))
    found = select(A, y, "poisson", criterion=criterion, proof=path)
    (fields, arrays), *rest = files.load(path)

    def under(**changes):
        return checked((fields | {"goal": "q" + criterion} | changes, arrays), *rest)

    assert under(dispersion=1).status == "optimal"
    assert [under(dispersion=wrong).status for wrong in (0.01, 100)] == ["gap", "gap"]
    verdict = under(dispersion=2.5)
    cost = cost_per_column * len(verdict.support)
    assert verdict.score == pytest.approx((found.score - cost) / 2.5 + cost)
    assert "dispersion 2.5, which is taken as given" in str(verdict)
    for wrong in (None, 0, -1, math.inf, math.nan, "1"):
        with pytest.raises(InputError, match="`dispersion` should be"):
            under(dispersion=wrong)
    with pytest.raises(InputError, match="only `qaic` and `qbic`"):
        under(goal=criterion, dispersion=2)
    with pytest.raises(InputError, match="not for least squares"):
        under(loss="ls", dispersion=2)


def test_a_sum_is_within_its_last_bit_however_it_cancels():
    rng = np.random.default_rng(0)
    terms = rng.standard_normal((300, 5)) * 10 ** rng.uniform(-20, 20, (300, 5))
    terms = rng.permuted(np.c_[terms, -terms[:, 1:], -terms[:, 0] * (1 + 10 ** rng.uniform(-17, 0, 300))], axis=1)
    exact = np.array([sum(map(Fraction, row)) for row in terms.tolist()])
    assert (abs(exact_checker.exact(rounding.sums(terms)) - exact) <= 0.51 * rounding.EPS * abs(exact)).all()
