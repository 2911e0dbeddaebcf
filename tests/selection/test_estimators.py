import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.base import is_classifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.feature_selection import RFE, SelectFromModel
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from brexbench import BestSubsetClassifier, BestSubsetRegressor, L0Classifier, L0PoissonRegressor, L0Regressor

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(RNG.random((200, 6)), columns=list("abcdef"))


@parametrize_with_checks(
    [L0Regressor(), L0Classifier(), L0PoissonRegressor(), BestSubsetRegressor(max_nonzeros=2), BestSubsetClassifier()]
)
def test_scikit_learn_checks(estimator, check):
    if sklearn.__version__.startswith("1.6.") and is_classifier(estimator) and "weight_equivalence" in repr(check):
        pytest.skip("that version's check makes different binary labels for its two fits")
    check(estimator)


def test_the_regressor_is_least_squares_on_its_support():
    y = 5 + 3 * FRAME.b - 2 * FRAME.e + 0.05 * RNG.standard_normal(200)
    model, plain = L0Regressor().fit(FRAME, y), LinearRegression().fit(FRAME[["b", "e"]], y)
    assert model.feature_names_in_[model.support_].tolist() == ["b", "e"]
    assert model.predict(FRAME) == pytest.approx(plain.predict(FRAME[["b", "e"]]))


def test_the_classifier_in_a_grid_search():
    y = np.where(FRAME.a > FRAME.c, "up", "down")
    pipeline = make_pipeline(StandardScaler(), L0Classifier(lambda2=0.1, solver="exact"))
    search = GridSearchCV(pipeline, {"l0classifier__alpha": [0.9, 0.05]}, cv=3).fit(FRAME, y)
    best = search.best_estimator_[-1]
    assert best.support_.tolist() == [0, 2] and best.result_.status == "optimal" and search.best_score_ > 0.9


def test_the_poisson_regressor_has_an_identity_link():
    model = L0PoissonRegressor().fit(FRAME, RNG.poisson(100 + 400 * FRAME.d))
    assert model.coef_ == pytest.approx([0, 0, 0, 400, 0, 0], abs=15) and model.intercept_ == pytest.approx(100, abs=8)


def test_columns_are_matched_by_name():
    model = L0Regressor(lower=pd.Series({"b": 0, "a": -9}), upper={"c": 0.5}, keep="f").fit(
        FRAME, FRAME @ [-1, -1, 1, 0, 0, 0]
    )
    assert model.coef_[0] < -0.5 and model.coef_[1] == 0 and model.coef_[2] == 0.5 and model.coef_[5] != 0


def test_a_limit_on_the_size_replaces_the_price():
    y = FRAME @ [100, 0, 0.1, 0, 0.2, 0.001]
    assert L0Regressor().fit(FRAME, y).support_.tolist() == [0]
    model = L0Regressor(max_nonzeros=3).fit(FRAME, y)
    assert model.support_.tolist() == [0, 2, 4] and model.lambda0_ == 0


@pytest.mark.parametrize("estimator", [L0Regressor(1e-6), BestSubsetRegressor()])
def test_select_from_model_keeps_the_support(estimator):
    y = FRAME @ [100, 0, 0.1, 0, 0.2, 0]
    assert SelectFromModel(estimator).fit(FRAME, y).get_support(True).tolist() == [0, 2, 4]
    large = FRAME * [1, 1, 1e9, 1, 1, 1]
    with pytest.warns(UserWarning, match="importance_getter"):
        SelectFromModel(estimator).fit(large, y).get_support()
    exact = SelectFromModel(estimator, threshold=0.5, importance_getter="feature_importances_").fit(large, y)
    assert exact.get_support(True).tolist() == [0, 2, 4]


def test_an_estimator_pickled_without_the_newer_arguments_refits():
    model = L0Regressor(alpha=0.01)
    del model.max_nonzeros, model.keep
    assert pickle.loads(pickle.dumps(model)).fit(FRAME, FRAME.b).support_.tolist() == [1]


def test_best_subset_estimators_take_text_columns():
    frame = FRAME.assign(team=np.resize(["x", "y", "z"], 200))
    z = 3 * frame.a + 2 * (frame.team == "z") + 0.1 * np.random.default_rng(1).standard_normal(200)
    model = BestSubsetRegressor().fit(frame, z)
    assert {"a", "team=z"} <= set(model.selection_.chosen) and model.score(frame, z) > 0.99
    labels = np.where(z + np.random.default_rng(2).logistic(size=200) / 2 > 2, "high", "low")
    classifier = BestSubsetClassifier().fit(frame, labels)
    assert {"a", "team=z"} <= set(classifier.selection_.chosen) and classifier.score(frame, labels) > 0.75


def test_separable_labels_give_a_warning():
    with pytest.warns(UserWarning, match="separable.*lambda2"):
        L0Classifier().fit(FRAME, FRAME.a > FRAME.c)


def test_a_column_named_separable_gives_no_warning(recwarn):
    frame, y = farms()
    BestSubsetRegressor().fit(frame.rename(columns={"region": "separable"}), y)
    assert not recwarn


@pytest.mark.parametrize("kind", [L0Regressor, BestSubsetRegressor])
def test_masks_and_indexes_are_heeded(kind):
    y = FRAME.a + 0.1 * FRAME.b
    with pytest.raises(ValueError, match="NaN"):
        kind().fit(FRAME, np.ma.masked_greater(y.to_numpy(), 1))
    with pytest.warns(UserWarning, match="indexes of X and y"):
        kind().fit(FRAME[::-1], y)


@pytest.mark.parametrize("columns", [["noise", "rain"], ["noise", "rain", "region"]])
def test_a_gap_gets_the_average_effect_if_gaps_are_dropped(columns, recwarn):
    frame, y = farms()
    frame = frame[columns]
    model = BestSubsetRegressor(missing="drop").fit(frame.assign(rain=frame.rain.mask(frame.index < 5)), y)
    expected = model.predict(frame.assign(rain=frame.rain[5:].mean(), noise=np.nan))
    assert not recwarn
    with pytest.warns(UserWarning, match="average effect, in 90 of 90 rows"):
        assert model.predict(frame.assign(rain=np.nan)) == pytest.approx(expected)


def farms():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"region": np.tile(["east", "north", "west"], 30), "noise": rng.random(90)})
    frame["rain"] = rng.random(90)
    return frame, 3 * frame.rain + 2 * (frame.region == "north") + rng.standard_normal(90)


@pytest.mark.parametrize("estimator", [BestSubsetRegressor(), BestSubsetClassifier(whole_factors=True)])
def test_selectors_get_a_number_for_each_column(estimator):
    frame, y = farms()
    selector = SelectFromModel(estimator).fit(frame, y > 2 if is_classifier(estimator) else y)
    assert selector.get_feature_names_out().tolist() == ["region", "rain"]
    assert selector.estimator_.coef_.size == 4 and selector.estimator_.feature_importances_.tolist() == [1, 0, 1]


def test_recursive_elimination_with_a_factor_of_numbers():
    frame, y = farms()
    coded = frame.assign(region=np.arange(90) % 3).to_numpy()
    assert RFE(BestSubsetRegressor(factors=[0]), n_features_to_select=2).fit(coded, y).ranking_.tolist() == [1, 2, 1]


def test_an_unseen_level_gets_the_average_effect():
    frame, y = farms()
    model = BestSubsetRegressor(whole_factors=True).fit(frame, y)
    with pytest.warns(UserWarning, match="average effect.*south"):
        assert model.predict(frame.assign(region="south")).mean() == pytest.approx(y.mean())
    with pytest.raises(ValueError, match="rain"):
        model.predict(frame.assign(rain=np.nan))


@pytest.mark.parametrize("kind", [L0Regressor, BestSubsetRegressor])
def test_a_time_limit_gives_a_warning_and_numbers_can_be_labels(kind):
    with pytest.warns(ConvergenceWarning, match="time limit"):
        model = kind(time_limit=0, keep=[1, 9], max_nonzeros=1).fit(FRAME.set_axis([1, 2, 9, 3, 4, 5], axis=1), FRAME.b)
    assert {0, 2} <= set(model.support_)
