"""Solve and benchmark box-constrained, ℓ0-regularised regression.

The names in `__all__` are the public interface. They load on first use, so that the command line starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from brexbench.errors import InputError
    from brexbench.estimators import L0Classifier as L0Classifier
    from brexbench.estimators import L0PoissonRegressor as L0PoissonRegressor
    from brexbench.estimators import L0Regressor as L0Regressor
    from brexbench.model.brex import BRex
    from brexbench.model.problem import Problem
    from brexbench.solvers.api import solve
    from brexbench.solvers.path import path
    from brexbench.solvers.result import Result

__version__ = "0.1.0"
# The estimators are public too. They are not listed because `import *` must work without scikit-learn.
__all__ = ["BRex", "InputError", "Problem", "Result", "path", "solve"]

_HOMES = {
    "BRex": "model.brex",
    "InputError": "errors",
    "L0Classifier": "estimators",
    "L0PoissonRegressor": "estimators",
    "L0Regressor": "estimators",
    "Problem": "model.problem",
    "Result": "solvers.result",
    "path": "solvers.path",
    "solve": "solvers.api",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'brexbench' has no attribute {name!r}")
    return getattr(import_module(f"brexbench.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
