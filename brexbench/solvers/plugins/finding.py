"""Turn the name of a user's function into a `Plugin`, which can be sent to a worker. None of its code is run."""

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
    """Where to find a user's function. It includes a file's source, so that a remote worker needs no shared disk.

    Attributes:
        module: a file, relative to the config, or an entry point's module.
        function: the function's name in that module.
        sources: the name and content of the file, and then of the code beside it that it imports.
        folder: the file's folder.
        version: for an entry point, its package's version and a hash of that package's code.
        mentions: those names of EASILY_MISSED that occur in its code as an attribute or a string.
    """

    module: str
    function: str
    sources: tuple[tuple[str, bytes], ...] = ()
    folder: str = ""
    version: str = ""
    mentions: tuple[str, ...] = ()

    def digest(self) -> str:
        """Hash the function's name and code. A stored run is reused only while this stays the same."""
        return hashlib.sha256(repr((self.module, self.function, self.sources, self.version)).encode()).hexdigest()


def installed() -> dict[str, EntryPoint]:
    """Return the solvers that installed packages offer as entry points, by name."""
    return {point.name: point for point in entry_points(group=GROUP)}


def _mentions(texts: list[bytes]) -> tuple[str, ...]:
    return tuple(name for name in EASILY_MISSED if any(re.search(rf"[.'\"]{name}\b".encode(), text) for text in texts))


def _from_package(point: EntryPoint) -> Plugin:
    places = sources.roots(sources.locate(point.module.partition(".")[0], sys.path))
    version = f"{point.dist.version if point.dist else ''}+{sources.digest(places)}"
    texts = [file.read_bytes() for root in places for file in sources.files(root) if file.suffix == ".py"]
    return Plugin(point.module, point.attr, version=version, mentions=_mentions(texts))


def _require_function(file: Path, function: str, field: str) -> None:
    """Refuse a file that is not valid Python, or that neither defines, assigns nor imports the name `function`."""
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
    """Find a user's function.

    Args:
        name: "FILE.py", "FILE.py:FUNCTION", or the name of an entry point.
        folder: the folder to which the file is relative.
        field: the setting that gave the name, for error messages.
        default: the function to use if the name gives only a file.

    Returns:
        The plugin, or None if the name is neither a Python file's nor an entry point's.
    """
    if ".py:" not in name and not name.endswith(".py"):
        point = installed().get(name)
        return _from_package(point) if point else None
    location, function = (name, default) if name.endswith(".py") else name.rsplit(":", 1)
    file = folder / location
    if not file.is_file():
        raise InputError(f"{field}: there is no file {file}")
    _require_function(file, function, field)
    contents = sources.beside(file.parent.resolve() / file.name)
    place = Path(os.path.relpath(file, folder)).as_posix()
    mentions = _mentions(list(contents.values()))
    return Plugin(place, function, tuple(contents.items()), str(file.parent.resolve()), mentions=mentions)
