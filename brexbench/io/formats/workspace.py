"""A file of named arrays, whose sizes are known before any of them is unpacked."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from brexbench.core.errors import require_memory
from brexbench.io.formats import sources


@dataclass(frozen=True)
class Variable:
    shape: tuple[int, ...]
    size: int  # in bytes, once it is unpacked and made float64
    readable: bool = True  # MATLAB's objects, such as strings and tables, are not


@dataclass(frozen=True)
class Workspace:
    variables: dict[str, Variable]
    load: Callable[[list[str]], dict[str, Any]]
    first_index: int = 0  # from which the format's users count columns


def require_capacity(variables: dict[str, Variable]) -> None:
    """Refuse arrays that are past the size limit, or that cannot be held twice, as solving needs."""
    size = sum(variable.size for variable in variables.values())
    largest = max(variables, key=lambda name: variables[name].size)
    what = f"{largest}, of declared shape {variables[largest].shape},"
    require_memory(2.0 * size + 8.0 * max(sum(variable.shape) for variable in variables.values()), what)
    sources.require_size(size, sources.BINARY_LIMIT)
