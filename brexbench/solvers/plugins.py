"""Users' own solvers: a function in a file, or a package's entry point."""

import ast
import hashlib
import importlib
import importlib.util
import math
import sys
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from typing import Any

from brexbench.errors import InputError, suggest
from brexbench.model.problem import Problem
from brexbench.search.clock import Clock
from brexbench.search.result import Result

GROUP = "brexbench.solvers"


@dataclass(frozen=True)
class Plugin:
    """Where to find a function. A file's source travels with it, so that a remote worker needs no shared disk."""

    module: str
    function: str
    sources: tuple[tuple[str, bytes], ...] = ()  # the file, and the modules beside it that it imports
    folder: str = ""
    version: str = ""  # of the package, for an entry point

    def digest(self) -> str:
        return hashlib.sha256(repr((self.module, self.function, self.sources, self.version)).encode()).hexdigest()

    def solve(self, problem: Problem, clock: Clock, options: dict[str, Any]) -> Result:
        answer = load(self)(problem, None if clock.limit == math.inf else clock.limit, **options)
        if isinstance(answer, Result):
            return answer
        if answer is None:
            return Result(problem.lower, status="failed", message="the solver returned None")
        return Result(answer, status="time_limit" if clock.expired() else "converged")


def installed() -> dict[str, EntryPoint]:
    return {point.name: point for point in entry_points(group=GROUP)}


def _read(file: Path, sources: dict[str, bytes]) -> ast.Module:
    sources[file.stem] = file.read_bytes()
    try:
        tree = ast.parse(sources[file.stem], file.name)
    except (SyntaxError, ValueError) as error:
        raise InputError(f"solver: {file.name} is not valid Python: {error}") from None
    for node in ast.walk(tree):
        names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        for name in [node.module or ""] if isinstance(node, ast.ImportFrom) else names:
            if name not in sources and (file.parent / f"{name}.py").is_file():
                _read(file.parent / f"{name}.py", sources)
    return tree


def find(name: str, folder: Path) -> Plugin | None:
    """The plugin called "FILE.py:FUNCTION", relative to `folder`, or by an entry point's name. Nothing is run."""
    if ".py:" not in name and not name.endswith(".py"):
        point = installed().get(name)
        if point is None:
            return None
        spec = importlib.util.find_spec(point.module)
        source = Path(spec.origin).read_bytes() if spec and spec.origin and spec.has_location else b""
        version = f"{point.dist.version if point.dist else ''}+{hashlib.sha256(source).hexdigest()}"
        return Plugin(point.module, point.attr, version=version)
    location, function = (name, "solve") if name.endswith(".py") else name.rsplit(":", 1)
    file, sources = folder / location, dict[str, bytes]()
    if not file.is_file():
        raise InputError(f"solver: there is no file {file}")
    nodes = list(ast.walk(_read(file, sources)))
    functions = [node.name for node in nodes if isinstance(node, ast.FunctionDef)]
    bound = [node.asname or node.name for node in nodes if isinstance(node, ast.alias)]
    bound += [node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)]
    if function not in functions + bound:
        raise InputError(f"solver: {location} has no function {function!r}; {suggest(function, functions)}")
    return Plugin(file.stem, function, tuple(sources.items()), str(file.parent.resolve()))


@cache
def _scratch(plugin: Plugin) -> "tempfile.TemporaryDirectory[str]":
    folder = tempfile.TemporaryDirectory(prefix="brexbench-")
    for name, source in plugin.sources:
        Path(folder.name, f"{name}.py").write_bytes(source)
    return folder


@cache
def load(plugin: Plugin) -> Callable[..., Any]:
    """Import the function: from its own folder if that still holds the same source, else from a copy."""
    if not plugin.sources:
        return EntryPoint(plugin.module, f"{plugin.module}:{plugin.function}", GROUP).load()
    files = [(Path(plugin.folder, f"{name}.py"), source) for name, source in plugin.sources]
    unchanged = all(file.is_file() and file.read_bytes() == source for file, source in files)
    folder = plugin.folder if unchanged else _scratch(plugin).name
    sys.path.insert(0, folder)
    sys.dont_write_bytecode = True  # a .pyc is trusted by time and size, and can miss a quick edit
    for name, _ in plugin.sources[1:]:
        sys.modules.pop(name, None)
    module = type(sys)(f"brexbench_plugin_{plugin.digest()[:12]}")
    module.__file__ = str(Path(folder, f"{plugin.module}.py"))
    sys.modules[module.__name__] = module
    exec(compile(plugin.sources[0][1], module.__file__, "exec"), vars(module))
    return getattr(module, plugin.function)
