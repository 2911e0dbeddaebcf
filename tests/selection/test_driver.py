"""Whichever tree searches, and whatever else is asked for, the same is minimised and no more is claimed than holds."""

import itertools
import math

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.optimize import lsq_linear

from brexbench import InputError, Problem, path, select, verify
from brexbench.selection import crossval
from brexbench.solvers import compiling


def least_squares_scores(A, y, lambda2, lower, upper):
    """BIC by the count of columns, for each support on which the best fit has no zero."""
    A, y, rows = A - A.mean(axis=0), y - y.mean(), y.size
    scores = [rows * math.log(y @ y / rows)]
    for size in range(1, A.shape[1] + 1):
        for support in itertools.combinations(range(A.shape[1]), size):
            B = np.vstack([A[:, support], math.sqrt(lambda2) * np.eye(size)])
            fit = lsq_linear(B, np.append(y, np.zeros(size)), (lower, upper), method="bvls", tol=1e-13)
            if fit.x.all():
                scores.append(rows * math.log(2 * fit.cost / rows) + size * math.log(rows))
    return sorted(scores)


def dependent(seed):
    rng = np.random.default_rng(seed)
    a, b, c = rng.integers(-3, 4, (3, 30)) * 1.0
    return np.c_[a, b, a + b, c, a], a + b + 0.4 * c + rng.standard_normal(30)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("lambda2", "bound"), [(20.0, np.inf), (0.0, 0.3), (5.0, 0.4)])
def test_runners_up_and_proofs_count_dependent_columns(seed, lambda2, bound, tmp_path):
    A, y = dependent(seed)
    scores = least_squares_scores(A, y, lambda2, -bound, bound)
    settings = {"lambda2": lambda2, "lower": -bound, "upper": bound}
    assert select(A, y, **settings).score == pytest.approx(scores[0], abs=1e-6)
    ranked = select(A, y, best=4, local_search=False, proof=tmp_path / "proof", **settings)
    assert ranked.status == "optimal"
    assert ranked.ranking.score.tolist() == pytest.approx(scores[:4], abs=1e-6)
    checked = verify(tmp_path / "proof")
    assert checked.status == "optimal"
    assert checked.score == pytest.approx(scores[0], abs=1e-6)


def test_whole_factors_with_no_factor_take_the_same_search():
    rng = np.random.default_rng(0)
    A = rng.integers(-9, 10, (200, 34)) * 1.0
    y = A[:, 0] + A[:, 1] + A[:, 2] + 3 * rng.standard_normal(200)
    assert select(A, y, whole_factors=True).nodes == select(A, y).nodes
    frame = pd.DataFrame(A).add_prefix("x").assign(twice=2 * A[:, 0], tenths=0.1 * A[:, 3] + 0.1 * A[:, 4])
    forward, backward = (select(table, y, whole_factors=True) for table in (frame, frame.iloc[:, ::-1]))
    assert forward.status == "optimal"
    assert forward.nodes == select(frame, y).nodes
    assert forward.terms == backward.terms[::-1]
    assert forward.relations == (("x0", "twice"), ("x3", "x4", "tenths"))


@pytest.mark.parametrize("criterion", ["bic", "cv"])
def test_a_small_table_needs_no_compiled_tree(criterion, monkeypatch):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((60, 7)) + rng.standard_normal((60, 1))
    y = A[:, :3].sum(axis=1) + 2 * rng.standard_normal(60)
    compiled = select(A, y, criterion=criterion, folds=3)
    monkeypatch.setattr(compiling, "has_tree", lambda: False)
    monkeypatch.setattr(compiling, "for_solver", lambda name: pytest.fail(f"{name} was compiled"))
    spared = select(A, y, criterion=criterion, folds=3)
    assert (spared.terms, spared.status) == (compiled.terms, compiled.status)
    pd.testing.assert_frame_equal(spared.sizes, compiled.sizes)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("best", "seeds"), [(1, (0, 33, 42)), (2, (33,))])
def test_ebic_under_separation_is_no_higher_than_with_all_columns(best, seeds):
    """Five columns separate the labels, so all six have a loss of 0, and cost less than five."""
    for seed in seeds:
        A = np.random.default_rng(seed).standard_normal((20, 6))
        chosen = select(A, A[:, :5].sum(axis=1) > 0, "logistic", criterion="ebic", best=best)
        assert chosen.max_nonzeros == 6
        assert chosen.lower_bound <= 6 * math.log(20) + 1e-9
        assert chosen.score <= 6 * math.log(20) + 1e-5


def test_ebic_claims_nothing_where_a_box_holds_the_last_column_at_zero():
    rng = np.random.default_rng(0)
    A = rng.standard_normal((12, 6))
    y = A @ [3, 3, 3, 3, 3, -0.2] + 0.1 * rng.standard_normal(12)
    chosen = select(A, y, criterion="ebic", lower=0)
    barely_six = chosen.score + math.log(12) - 2 * math.log(6)
    assert chosen.size == 5
    assert chosen.lower_bound == pytest.approx(barely_six, abs=1e-5)
    assert chosen.status == "converged"
    assert "max_nonzeros" in chosen.message


@pytest.mark.filterwarnings("ignore")
def test_runners_up_are_refused_where_the_weights_add_up_to_nothing():
    A, y = dependent(0)
    assert select(A, y, criterion="aic", weights=np.full(30, 1e-4)).size == 0
    with pytest.raises(InputError, match="weights_are"):
        select(A, y, criterion="aic", weights=np.full(30, 1e-4), best=3)


@pytest.mark.parametrize("gap", [1.0, 2.0**-30, 2.0**-45])
def test_size_zero_is_proved_only_at_the_loss_of_the_kept_columns(gap):
    rng = np.random.default_rng(0)
    a, z, c = rng.integers(-4, 5, (3, 30)) * 1.0
    A, y = np.c_[a, a + gap * z, c], 2 * z + rng.standard_normal(30)
    least = np.linalg.lstsq(np.c_[a, z, np.ones(30)], y)[1][0] / 2
    rows = [select(A, y, keep=[0, 1], best=best).sizes.iloc[0] for best in (1, 2)]
    for model in (*rows, path(Problem(A, y, lambda0=1, intercept=True, keep=[0, 1]), points=2).best(0)):
        assert model.proved or gap < 1
        assert not model.proved or model.loss == pytest.approx(least, rel=2e-6)


@pytest.mark.parametrize(("criterion", "price", "best"), [("qbic", math.log(150), 1), ("qaic", 2, 3)])
def test_quasi_criteria_divide_the_deviance_by_the_full_fits_dispersion(criterion, price, best, tmp_path):
    rng = np.random.default_rng(0)
    A, offset = rng.standard_normal((150, 4)), rng.uniform(0, 1, 150)
    y = rng.negative_binomial(2, 2 / (2 + np.exp(3 + offset + 0.4 * A[:, 0])))

    def fit(columns):
        return sm.GLM(y, np.c_[np.ones(150), A[:, columns]], sm.families.Poisson(), offset=offset).fit(tol=1e-12)

    full = fit([0, 1, 2, 3])
    dispersion = full.pearson_chi2 / full.df_resid
    supports = [list(each) for size in range(5) for each in itertools.combinations(range(4), size)]
    scores = sorted(fit(support).deviance / dispersion + price * len(support) for support in supports)
    chosen = select(A, y, "poisson", criterion, offset=offset, best=best, proof=tmp_path / "proof")
    assert chosen.dispersion == pytest.approx(dispersion)
    assert chosen.status == "optimal"
    assert chosen.ranking.score.tolist() == pytest.approx(scores[:best], abs=1e-6)
    checked = verify(tmp_path / "proof")
    assert checked.status == "optimal"
    assert checked.score == pytest.approx(scores[0], abs=1e-6)
    with pytest.warns(UserWarning, match=f'dispersion of {dispersion:.3g}.*"qbic"'):
        select(A, y, "poisson", offset=offset)


def test_quasi_criteria_say_what_they_need():
    rng = np.random.default_rng(0)
    A, y = rng.standard_normal((40, 45)), rng.poisson(5, 40)
    assert not select(A[:, :3], y, "poisson").notes
    with pytest.raises(InputError, match="for counts"):
        select(A[:, :3], y, criterion="qbic")
    with pytest.raises(InputError, match="more rows than columns"):
        select(A, y, "poisson", "qaic")


def test_counted_rows_are_spread_over_the_folds():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.integers(0, 2, (3000, 3)), columns=list("uvw"))
    rows["y"] = rng.random(3000) < 1 / (1 + np.exp(0.5 - rows.u + 0.8 * rows.v))
    cells = rows.value_counts().reset_index()
    counted = select(cells[list("uvw")], cells.y, "logistic", "cv1se", weights=cells["count"])
    copied = select(rows[list("uvw")], rows.y, "logistic", "cv1se")
    assert counted.terms == copied.terms
    assert counted.sizes.score.to_numpy() == pytest.approx(copied.sizes.score.to_numpy(), rel=0.003)
    problem = Problem(cells[list("uvw")].to_numpy(), cells.y, "logistic", lambda0=1, weights=cells["count"])
    folds = crossval.held_out(problem, "counts", 7, 0)
    assert sum(np.bincount(fold.rows, fold.weights, 16) for fold in folds).tolist() == cells["count"].tolist()
    assert {fold.weights.sum() for fold in folds} == {428, 429}


def test_a_gap_names_the_columns_that_nearly_add_up():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.dirichlet(np.ones(3), 80) + 1e-8 * rng.standard_normal((80, 3)), columns=list("abc"))
    frame[list("defg")] = rng.standard_normal((80, 4))
    y = frame.a + rng.standard_normal(80)
    assert "'a', 'b', 'c' are nearly dependent" in select(frame, y, best=2, max_nodes=1).message
    assert "nearly dependent" not in select(frame.drop(columns="c"), y, best=2, max_nodes=0).message
