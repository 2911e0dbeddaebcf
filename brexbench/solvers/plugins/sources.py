"""Find and hash the files of a module or a package, without importing it."""

import ast
import hashlib
import os
import sys
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path

_CODE_SUFFIXES = (".py", ".so", ".pyd", ".dll", ".dylib")
# Of a larger file only the size is hashed, because some packages hold gigabytes of compiled libraries.
_MAX_HASHED_BYTES = 8e6


def locate(name: str, search: list[str]) -> ModuleSpec | None:
    """Find the top-level module that `import name` would load if `search` were sys.path."""
    PathFinder.invalidate_caches()
    specs = (finder.find_spec(name, search if finder is PathFinder else None) for finder in sys.meta_path)
    return next(filter(None, specs), None)


def roots(spec: ModuleSpec | None) -> list[Path]:
    """Return a module's file, or a package's folders."""
    if spec is None:
        return []
    places = spec.submodule_search_locations or ([spec.origin] if spec.has_location and spec.origin else [])
    return [Path(os.path.abspath(place)) for place in places]


def files(root: Path) -> list[Path]:
    """List a module's file, or all the files of code in a package's folder."""
    if root.is_file():
        return [root]
    found = []
    for folder, children, names in os.walk(root):
        children[:] = [child for child in children if child != "__pycache__" and not child.startswith(".")]
        found += [Path(folder, name) for name in names if name.endswith(_CODE_SUFFIXES)]
    return sorted(file for file in found if file.is_file())


def digest(places: list[Path]) -> str:
    """Hash the code in `places`. The hash does not change if they are moved."""
    hashed = hashlib.sha256()
    for root in places:
        for file in files(root):
            size = file.stat().st_size
            hashed.update(f"{file.relative_to(root).as_posix()} {size}\n".encode(errors="replace"))
            hashed.update(file.read_bytes() if size <= _MAX_HASHED_BYTES else b"")
    return hashed.hexdigest()[:16]


def _imported(source: bytes) -> set[str]:
    """Return the top-level names in a file's absolute imports."""
    try:
        nodes = list(ast.walk(ast.parse(source)))
    except (SyntaxError, ValueError):
        return set()  # Python reports the error itself if the file is ever imported.
    names = [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    names += [node.module or "" for node in nodes if isinstance(node, ast.ImportFrom) and not node.level]
    return {name.partition(".")[0] for name in names}


def beside(file: Path) -> dict[str, bytes]:
    """Read `file`, and the modules and packages in its folder that it imports, however indirectly.

    Returns:
        The content of each file, by its path relative to that folder. `file` comes first.
    """
    folder = file.parent
    sources = dict[str, bytes]()
    waiting = [file]
    seen = {"brexbench"}
    while waiting:
        current = waiting.pop()
        source = sources[current.relative_to(folder).as_posix()] = current.read_bytes()
        if current.suffix != ".py":
            continue
        for name in sorted(_imported(source) - seen):
            seen.add(name)
            for root in roots(locate(name, [str(folder), *sys.path])):
                if root.parent == folder:
                    waiting += files(root)
    return sources
