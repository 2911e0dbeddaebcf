import itertools
import signal
import warnings

import numpy as np
import pandas as pd
import polars
import pytest
import statsmodels.api as sm

from brexbench import InputError, Problem, path, select, solve, verify
from brexbench.core.clock import Clock
from brexbench.core.design import design_of
from brexbench.selection import crossval
from brexbench.solvers.local_search.sweep import Tableau
from tests.conftest import SHARED
from tests.oracles.subsets import least_losses, lowest_score, table

# The least residual sums of squares of Hitters at sizes 1 to 19, from R's leaps.
LEAPS = [
    36179679.26, 30646559.89, 29249296.86, 27970851.82, 27149899.43, 26194903.93, 25906547.50, 25136929.94, 24814051.39,
    24500401.54, 24387345.05, 24333232.38, 24289147.84, 24248660.39, 24235177.36, 24219377.47, 24209446.76, 24201837.36,
    24200699.55,
]  # fmt: skip
needs_tables = pytest.mark.skipif(not (SHARED / "data/subsets").is_dir(), reason="the real tables are not here")
CASES = [*(("ls", seed) for seed in range(30)), *itertools.product(("logistic", "kl"), range(8))]


def planted(rows, columns, seed=0):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((rows, columns))
    return A, A[:, :3] @ [2, -2, 1] + rng.standard_normal(rows)


def hard():
    rng = np.random.default_rng(0)
    A = rng.standard_normal((150, 120))
    return A, A @ rng.standard_normal(120) + 10 * rng.standard_normal(150)


@pytest.mark.parametrize(("loss", "seed"), CASES)
def test_criteria_sizes_and_solvers_agree_with_enumeration(loss, seed):
    A, y, settings = table(seed, loss)
    least, rows = least_losses(A, y, loss, settings)
    sizes = np.arange(least.size)
    for criterion in ("aic", "bic"):
        chosen = select(A, y, loss, criterion, **settings)
        lowest = lowest_score(least, rows, loss, criterion)
        assert chosen.status == "optimal" and chosen.score == pytest.approx(lowest, abs=1e-5)
        assert chosen.lower_bound <= lowest + 1e-9
        proved = chosen.sizes[chosen.sizes.proved]
        assert proved.loss.to_numpy() == pytest.approx(least[proved["size"]], rel=2e-6)
    problem = Problem(A, y, loss, 1.0, **settings)
    assert solve(problem).j0 == pytest.approx(np.min(least + sizes), rel=1e-6)
    found = path(problem, max_nonzeros=least.size - 1, points=4)
    assert [found.best(size).loss for size in sizes] == pytest.approx(least, rel=2e-6)


@needs_tables
def test_hitters_agrees_with_leaps_at_every_size():
    players = pd.read_csv(SHARED / "data/subsets/hitters.csv").dropna()
    salary = players.pop("Salary")
    chosen = select(players, salary)
    assert chosen.chosen == ["AtBat", "Hits", "Walks", "CRBI", "Division=W", "PutOuts"] and chosen.status == "optimal"
    assert 2 * chosen.sizes.loss[1:].to_numpy() == pytest.approx(LEAPS, abs=0.006) and chosen.sizes.proved.all()
    found = path(Problem(pd.get_dummies(players, drop_first=True), salary, alpha=1, intercept=True), max_nonzeros=19)
    assert [2 * found.best(size).loss for size in range(1, 20)] == pytest.approx(LEAPS, abs=0.006)
    assert all(found.best(size).proved for size in range(20))


@needs_tables
@pytest.mark.parametrize(("name", "aic"), [("housing", -661.7547), ("servo", -217.5781), ("breastcancer", -44.1438)])
def test_the_minima_that_kimura_and_waki_proved(name, aic):
    with np.load(SHARED / f"data/subsets/{name}.npz") as data:
        chosen = select(data["A"], data["y"], criterion="aic")
    assert chosen.status == "optimal" and chosen.score == pytest.approx(aic, abs=6e-5)


def test_cross_validation_selects_anew_in_each_fold():
    A, y = planted(40, 5)
    chosen, fold = select(A, y, criterion="cv", folds=4, seed=3), crossval.split(Problem(A, y, lambda0=1), 4, 3)
    X, errors = np.column_stack([A, np.ones(40)]), np.zeros(6)
    for size, test in itertools.product(range(6), (fold == index for index in range(4))):
        supports = [[*columns, 5] for columns in itertools.combinations(range(5), size)]
        fits = [(*np.linalg.lstsq(X[~test][:, support], y[~test])[:2], support) for support in supports]
        x, _, support = min(fits, key=lambda fit: fit[1][0])
        errors[size] += np.sum((X[test][:, support] @ x - y[test]) ** 2) / 40
    assert chosen.sizes.score.to_numpy() == pytest.approx(errors) and chosen.size == errors.argmin()
    assert chosen.lower_bound is None and np.bincount(fold).tolist() == [10] * 4


def test_text_columns_become_dummies_and_predict_by_name():
    A, y = planted(90, 4)
    frame = pd.DataFrame(A, columns=list("abcd")).assign(town=np.resize(["Oslo", "Bern", "Rome"], 90))
    y += 4 * (frame.town == "Rome")
    chosen = select(frame, y, keep="town")
    assert chosen.chosen == ["a", "b", "c", "town=Oslo", "town=Rome"] and chosen.size == 3
    X = np.column_stack([A[:, :3], frame.town == "Oslo", frame.town == "Rome", np.ones(90)])
    assert chosen.predict(frame[["town", "c", "b", "a"]]) == pytest.approx(X @ np.linalg.lstsq(X, y)[0])


@pytest.mark.parametrize("criterion", ["aic", "cv"])
@pytest.mark.parametrize("status", ["time_limit", "stopped"])
def test_a_search_that_ends_early_gives_a_model(criterion, status):
    A, y = hard()
    stop = {"time_limit": 0} if status == "time_limit" else {"callback": lambda point: True}
    chosen = select(A, y, criterion=criterion, **stop)
    assert chosen.status == status and chosen.loss == pytest.approx(np.sum((chosen.predict(A) - y) ** 2) / 2)


def test_the_bound_of_an_unfinished_search_holds():
    A, y = hard()
    early, full = (select(A[:, :40], y, criterion="aic", **limit) for limit in ({"max_nodes": 1}, {}))
    assert (early.status, full.status) == ("iteration_limit", "optimal")
    assert early.lower_bound < full.score <= early.score + 1e-9
    assert all(point.lower_bound is None or point.lower_bound <= full.score for point in full.trace)


def test_ctrl_c_gives_the_best_model_so_far():
    def interrupt(point):
        if point.lower_bound is not None:
            signal.raise_signal(signal.SIGINT)

    with pytest.warns(UserWarning, match="Ctrl-C"):
        chosen = select(*hard(), criterion="aic", callback=interrupt)
    assert chosen.status == "stopped" and chosen.size > 0 and chosen.lower_bound < chosen.score


def test_an_exact_fit_chooses_its_own_columns_only():
    A = planted(60, 12)[0]
    chosen = select(A, A[:, 2] - A[:, 7] + 5)
    assert chosen.support.tolist() == [2, 7] and "fits exactly" in chosen.message


def test_a_wide_table_gets_a_limit_on_the_size():
    with pytest.warns(UserWarning) as seen:
        chosen = select(*planted(40, 100))
    said = " ".join(str(warning.message) for warning in seen)
    assert "up to 19 columns" in said and "ridge" in said and chosen.size <= 19 and chosen.status != "optimal"


def test_faint_tones_are_found_below_the_grid():
    A = np.cos(np.outer(np.arange(200) + 0.5, np.arange(1, 21)) * np.pi / 200)
    y = A[:, [2, 9, 15]] @ [1, 0.005, 0.003] + 1e-5 * np.random.default_rng(5).standard_normal(200)
    found = path(Problem(A, y, alpha=1), max_nonzeros=3)
    assert found.best(3).support.tolist() == found[-1].support.tolist() == [2, 9, 15]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"criterion": "bick"}, "criterion.*bic"),
        ({"lambda0": 1}, "lambda0: the criterion sets"),
        ({"criterion": "cv", "folds": 21}, "folds: should be at most"),
        ({"criterion": "cv", "folds": 1}, "folds"),
        ({"weights": np.full(20, 0.04)}, "sum of their weights"),
        ({"thread": 2}, "thread"),
        ({"callback": 3}, "callback"),
    ],
)
def test_bad_requests(arguments, message):
    with pytest.raises(InputError, match=message):
        select(*planted(20, 4), **arguments)


def test_cv1se_takes_the_smallest_size_within_one_error():
    A, y = planted(40, 6, seed=1)
    y = y + 0.35 * A[:, 3]
    lowest, sparing = (select(A, y, criterion=name, folds=5) for name in ("cv", "cv1se"))
    row = lowest.sizes.loc[lowest.sizes.score.idxmin()]
    assert sparing.size == np.argmax(lowest.sizes.score <= row.score + row.cv_error) < lowest.size


def test_a_loss_with_no_likelihood_is_for_cross_validation_only():
    A, y = planted(60, 4)
    assert {0, 1} <= set(select(A, y > 0, "squared_hinge", "cv", folds=3, lambda2=1.0).support)
    with pytest.raises(InputError, match="bic needs a likelihood, and the squared_hinge loss has none"):
        select(A, y > 0, "squared_hinge")


def test_precisions_have_no_unit():
    A, y = planted(80, 6)
    weights = np.random.default_rng(1).uniform(0.5, 2, 80) * (np.arange(80) >= 5)
    one, other = (select(A, y, weights=weights * unit, weights_are="precisions") for unit in (1, 1000))
    X = sm.add_constant(A[5:])
    gain = sm.WLS(y[5:], X[:, :1], weights[5:]).fit().bic - sm.WLS(y[5:], X[:, :4], weights[5:]).fit().bic
    for chosen in (one, other):
        assert chosen.support.tolist() == [0, 1, 2] and chosen.rows == 75 and not chosen.message
        assert chosen.sizes.score[0] - chosen.score == pytest.approx(gain)
    assert "M is their sum" in select(A, y, weights=weights).message


def test_too_few_rows_give_a_warning_that_offers_aicc():
    rng = np.random.default_rng(11)
    A, y = rng.standard_normal((15, 13)), rng.standard_normal(15)
    with pytest.warns(UserWarning, match="15 rows are too few for BIC.*aicc"):
        assert select(A, y).size > 8
    with warnings.catch_warnings(action="error"):
        chosen = select(A, y, criterion="aicc")
    assert chosen.size < 4 and chosen.max_nonzeros == 11 and chosen.status == "optimal"


def test_notes_on_the_choice_of_loss():
    treated = pd.DataFrame({"treated": np.arange(100) % 2})
    counts = np.random.default_rng(1).poisson(np.where(treated.treated, 3, 12))
    with warnings.catch_warnings(action="error"):
        assert 'loss="poisson"' in select(treated, counts).message
        assert 'loss="logistic"' in select(treated, counts > 6).message
        assert not select(treated, counts + 1000).message
        assumed, given = (select(treated, counts, "kl", background=level).message for level in (None, 1))
    assert "lower the mean" in given and "assumed" not in given and "a background of 1 was assumed" in assumed
    chosen = select(treated, counts, "poisson", offset=np.full(100, np.log(2)))
    assert chosen.predict(treated[:2], 0) == pytest.approx([counts[::2].mean() / 2, counts[1::2].mean() / 2])
    with pytest.raises(InputError, match="offset: the model was fitted with one"):
        chosen.predict(treated)


@pytest.mark.parametrize("frame_of", [pd.DataFrame, polars.DataFrame])
def test_gaps_and_unseen_levels(frame_of):
    A, y = planted(60, 3)
    town = ["Oslo", "Bern", None] * 20
    y += 5 * (np.arange(60) % 3)
    columns = {"a": A[:, 0], "b": A[:, 1], "town": town}
    X = np.column_stack([A[:, :2], np.eye(3)[np.arange(60) % 3]])
    x = np.linalg.lstsq(X, y)[0]
    chosen = select(frame_of(columns), y, missing="level")
    assert chosen.predict(frame_of(columns)) == pytest.approx(X @ x)
    new = frame_of({"a": [0.0], "b": [0.0], "town": ["Rome"]})
    assert chosen.predict(new, unseen="average") == pytest.approx(x[2:].mean())
    with pytest.raises(InputError, match="Rome"):
        chosen.predict(new)
    y[0] = np.nan
    rows = (np.arange(60) % 3 < 2) & (np.arange(60) > 0)
    dropped = select(frame_of(columns), y, missing="drop")
    assert 2 * dropped.loss == pytest.approx(np.linalg.lstsq(X[rows, :4], y[rows])[1][0])
    assert "21 rows with missing values" in dropped.message and dropped.rows == 39
    numbers = frame_of({"a": A[:, 0], "b": A[:, 1]})
    plain = select(A[1:, :2], y[1:]).predict(A[:, :2])
    assert select(numbers, y, missing="drop").predict(numbers) == pytest.approx(plain)


def test_sweeps_stay_accurate_on_smooth_spectra():
    rng = np.random.default_rng(0)
    peaks = np.exp(-(np.subtract.outer(np.linspace(0, 1, 25), np.linspace(0, 1, 40)) ** 2) / 0.05)
    amounts = rng.random((215, 25))
    A = (amounts @ peaks).round(3)
    y = amounts[:, 8] + 0.1 * rng.standard_normal(215)
    tableau = Tableau(design_of(Problem(A, y, lambda0=1, intercept=True)), Clock())
    for grow in [True] * 35 + [False] * 30:
        assert tableau.resize(grow)
        columns = sm.add_constant(A[:, tableau.x[:40] != 0])
        assert 2 * tableau.loss == pytest.approx(np.linalg.lstsq(columns, y)[1][0], rel=1e-4)


def test_the_proof_file_holds_the_one_search_for_the_criterion(tmp_path):
    A, y = planted(40, 8)
    chosen = select(A, y, criterion="aicc", weights_are="precisions", proof=tmp_path / "best.proof")
    written = (tmp_path / "best.proof").read_bytes()
    assert [file.name for file in tmp_path.iterdir()] == ["best.proof"] and chosen.sizes.proved.all()
    assert b'"goal":"aicc","most":8,"weights_are":"precisions"' in written and chosen.x.tobytes() in written
    two = select(A, y, best=2, proof=tmp_path / "two.proof")
    checked = verify(tmp_path / "two.proof")
    assert (checked.status, checked.score) == ("optimal", pytest.approx(two.score))
