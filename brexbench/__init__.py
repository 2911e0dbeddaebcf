"""Solve and benchmark box-constrained, ℓ0-regularised regression.

Throughout the package, J0 is the objective F(Ax) + λ0·‖x‖₀ + (λ2/2)·‖x‖², where F is the loss and x lies in a box.

The names in `__all__` are the public interface. They load on first use, so that the command line starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from brexbench import _moved

if TYPE_CHECKING:
    from brexbench.bench.api import generate, run
    from brexbench.core.blur import Blur
    from brexbench.core.errors import InputError
    from brexbench.core.problem import Problem
    from brexbench.core.result import Result
    from brexbench.core.user_loss import Loss
    from brexbench.selection.estimators import BestSubsetClassifier as BestSubsetClassifier
    from brexbench.selection.estimators import BestSubsetRegressor as BestSubsetRegressor
    from brexbench.selection.estimators import L0Classifier as L0Classifier
    from brexbench.selection.estimators import L0PoissonRegressor as L0PoissonRegressor
    from brexbench.selection.estimators import L0Regressor as L0Regressor
    from brexbench.selection.path import path
    from brexbench.selection.result import Selection
    from brexbench.selection.select import select
    from brexbench.solvers.api import solve
    from brexbench.solvers.brex.relaxation import BRex
    from brexbench.solvers.brex.user_generator import Generator
    from brexbench.solvers.brex.user_penalty import Penalty
    from brexbench.verification import verify

__version__ = "0.5.0"
# The estimators are public too. They are not listed because `import *` must work without scikit-learn.
__all__ = [
    "BRex",
    "Blur",
    "Generator",
    "InputError",
    "Loss",
    "Penalty",
    "Problem",
    "Result",
    "Selection",
    "generate",
    "path",
    "run",
    "select",
    "solve",
    "verify",
]

_HOMES = {
    "BRex": "solvers.brex.relaxation",
    "BestSubsetClassifier": "selection.estimators",
    "BestSubsetRegressor": "selection.estimators",
    "Blur": "core.blur",
    "Generator": "solvers.brex.user_generator",
    "InputError": "core.errors",
    "L0Classifier": "selection.estimators",
    "L0PoissonRegressor": "selection.estimators",
    "L0Regressor": "selection.estimators",
    "Loss": "core.user_loss",
    "Penalty": "solvers.brex.user_penalty",
    "Problem": "core.problem",
    "Result": "core.result",
    "Selection": "selection.result",
    "generate": "bench.api",
    "path": "selection.path",
    "run": "bench.api",
    "select": "selection.select",
    "solve": "solvers.api",
    "verify": "verification",
}
_moved.install()


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'brexbench' has no attribute {name!r}")
    return getattr(import_module(f"brexbench.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
