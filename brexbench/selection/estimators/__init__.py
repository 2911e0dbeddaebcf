"""scikit-learn estimators. They need the sklearn extra. Users' pickles look for them in this module."""

try:
    from brexbench.selection.estimators.priced import L0Classifier, L0PoissonRegressor, L0Regressor
    from brexbench.selection.estimators.subsets import BestSubsetClassifier, BestSubsetRegressor
except ImportError as error:
    raise ImportError("the estimators need scikit-learn; install brexbench with its sklearn extra") from error

__all__ = ["BestSubsetClassifier", "BestSubsetRegressor", "L0Classifier", "L0PoissonRegressor", "L0Regressor"]
