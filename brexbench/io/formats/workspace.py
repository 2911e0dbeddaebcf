"""A common view of NPZ and MATLAB files, in which the size of each array is known before any is loaded."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from brexbench.core.errors import require_memory
from brexbench.io.formats import sources


@dataclass(frozen=True)
class Variable:
    """What a file declares about one array.

    Attributes:
        shape: its dimensions.
        size: the bytes that it takes once it is decompressed and converted to float64.
        readable: false for MATLAB's objects, such as strings and tables, which only MATLAB can load.
    """

    shape: tuple[int, ...]
    size: int
    readable: bool = True


@dataclass(frozen=True)
class Workspace:
    """A file of named arrays, which MATLAB calls a workspace.

    Attributes:
        variables: the arrays, by name.
        load: a function that loads the arrays with the given names.
        first_index: the number (0 or 1) from which the format's users count rows and columns.
    """

    variables: dict[str, Variable]
    load: Callable[[list[str]], dict[str, Any]]
    first_index: int = 0


def require_capacity(variables: dict[str, Variable]) -> None:
    """Refuse arrays that exceed the size limit, or that do not fit in memory twice, as solving needs."""
    size = sum(variable.size for variable in variables.values())
    largest = max(variables, key=lambda name: variables[name].size)
    what = f"{largest}, of declared shape {variables[largest].shape},"
    require_memory(2.0 * size + 8.0 * max(sum(variable.shape) for variable in variables.values()), what)
    sources.require_size(size, sources.BINARY_LIMIT)
