import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from brexbench import L0Classifier, L0PoissonRegressor, L0Regressor

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(RNG.random((200, 6)), columns=list("abcdef"))


@parametrize_with_checks([L0Regressor(), L0Classifier(), L0PoissonRegressor()])
def test_scikit_learn_checks(estimator, check):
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
