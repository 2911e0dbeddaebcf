"""Earlier names of modules. Users' pickles name a class by its module, so each of these must stay importable."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

_HOMES = {
    "brexbench.data.encoding": "brexbench.data.tables.encoding",
    "brexbench.estimators": "brexbench.selection.estimators",
    "brexbench.model.brex": "brexbench.brex.relaxation",
    "brexbench.model.generators": "brexbench.brex.generators",
    "brexbench.model.penalty": "brexbench.brex.penalty",
    "brexbench.model.matrix": "brexbench.kernels.matrix",
    "brexbench.solvers.path": "brexbench.selection.path",
    "brexbench.solvers.result": "brexbench.search.result",
}


class _Forwarder:
    """An import hook that answers an earlier name with the module itself."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in _HOMES else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """Leave it to Python to make a placeholder."""

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(_HOMES[module.__name__])


def install() -> None:
    sys.meta_path.append(_Forwarder())
