"""Earlier names of modules. A pickle names each class and function by its module, so these must stay importable."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

_CURRENT_NAMES = {
    "brexbench.benchmarking": "brexbench.bench.api",
    "brexbench.brex.generators": "brexbench.solvers.brex.generators",
    "brexbench.brex.penalty": "brexbench.solvers.brex.penalty",
    "brexbench.brex.relaxation": "brexbench.solvers.brex.relaxation",
    "brexbench.data.encoding": "brexbench.io.tables.encoding",
    "brexbench.data.tables.encoding": "brexbench.io.tables.encoding",
    "brexbench.errors": "brexbench.core.errors",
    "brexbench.estimators": "brexbench.selection.estimators",
    "brexbench.messages": "brexbench.core.messages",
    "brexbench.model.blur": "brexbench.core.blur",
    "brexbench.model.brex": "brexbench.solvers.brex.relaxation",
    "brexbench.model.design": "brexbench.core.design",
    "brexbench.model.generators": "brexbench.solvers.brex.generators",
    "brexbench.model.losses": "brexbench.core.losses",
    "brexbench.model.matrix": "brexbench.core.kernels.matrix",
    "brexbench.model.operators": "brexbench.core.operators",
    "brexbench.model.penalty": "brexbench.solvers.brex.penalty",
    "brexbench.model.problem": "brexbench.core.problem",
    "brexbench.search.result": "brexbench.core.result",
    "brexbench.solvers.path": "brexbench.selection.path",
    "brexbench.solvers.result": "brexbench.core.result",
}
# Python imports a module's package before the module itself.
_FORMER_PACKAGES = ("brexbench.brex", "brexbench.data", "brexbench.data.tables", "brexbench.model", "brexbench.search")


class _Forwarder:
    """An import hook that answers an earlier name with the module itself, and a former package with an empty one."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        if name not in _CURRENT_NAMES and name not in _FORMER_PACKAGES:
            return None
        return ModuleSpec(name, self, is_package=name in _FORMER_PACKAGES)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """Leave it to Python to make a placeholder."""

    def exec_module(self, module: ModuleType) -> None:
        if module.__name__ in _CURRENT_NAMES:
            sys.modules[module.__name__] = import_module(_CURRENT_NAMES[module.__name__])


def install() -> None:
    sys.meta_path.append(_Forwarder())
