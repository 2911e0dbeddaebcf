"""From a name in a config to a description of the solver that can travel to a worker."""

import ast
import hashlib
import os
import re
import sys
from dataclasses import dataclass
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path

from brexbench.core.errors import InputError, suggest
from brexbench.solvers.plugins import sources

GROUP = "brexbench.solvers"
# Parts of a Problem that change J0 itself. A solver can overlook them and still return a feasible point.
EASILY_MISSED = ("keep", "weights")


@dataclass(frozen=True)
class Plugin:
    """Where to find a function. A file's source travels with it, so that a remote worker needs no shared disk."""

    module: str  # a file, relative to the config, or an entry point's module
    function: str
    sources: tuple[tuple[str, bytes], ...] = ()  # the file, then the code beside it that it imports
    folder: str = ""
    version: str = ""  # of the package, for an entry point
    mentions: tuple[str, ...] = ()  # those of EASILY_MISSED that its code reads from some object

    def digest(self) -> str:
        return hashlib.sha256(repr((self.module, self.function, self.sources, self.version)).encode()).hexdigest()


def installed() -> dict[str, EntryPoint]:
    return {point.name: point for point in entry_points(group=GROUP)}


def _mentions(texts: list[bytes]) -> tuple[str, ...]:
    return tuple(name for name in EASILY_MISSED if any(re.search(rf"[.'\"]{name}\b".encode(), text) for text in texts))


def _from_package(point: EntryPoint) -> Plugin:
    places = sources.roots(sources.locate(point.module.partition(".")[0], sys.path))
    version = f"{point.dist.version if point.dist else ''}+{sources.digest(places)}"
    texts = [file.read_bytes() for root in places for file in sources.files(root) if file.suffix == ".py"]
    return Plugin(point.module, point.attr, version=version, mentions=_mentions(texts))


def _require_function(file: Path, function: str, field: str) -> None:
    try:
        nodes = list(ast.walk(ast.parse(file.read_bytes(), file.name)))
    except (SyntaxError, ValueError) as error:
        raise InputError(f"{field}: {file.name} is not valid Python: {error}") from None
    functions = [node.name for node in nodes if isinstance(node, ast.FunctionDef)]
    bound = [node.asname or node.name for node in nodes if isinstance(node, ast.alias)]
    bound += [node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)]
    if function not in functions + bound and "*" not in bound:
        raise InputError(f"{field}: {file.name} has no function {function!r}; {suggest(function, functions)}")


def find(name: str, folder: Path, field: str = "solver", default: str = "solve") -> Plugin | None:
    """The plugin called "FILE.py:FUNCTION", relative to `folder`, or by an entry point's name. Nothing is run."""
    if ".py:" not in name and not name.endswith(".py"):
        point = installed().get(name)
        return _from_package(point) if point else None
    location, function = (name, default) if name.endswith(".py") else name.rsplit(":", 1)
    file = folder / location
    if not file.is_file():
        raise InputError(f"{field}: there is no file {file}")
    _require_function(file, function, field)
    carried = sources.beside(file.parent.resolve() / file.name)
    place = Path(os.path.relpath(file, folder)).as_posix()
    mentions = _mentions(list(carried.values()))
    return Plugin(place, function, tuple(carried.items()), str(file.parent.resolve()), mentions=mentions)
