"""A matrix and a response, wherever they came from."""

from dataclasses import dataclass, field
from typing import Any

from brexbench.kernels.jit import Floats


@dataclass(frozen=True, eq=False)
class Dataset:
    A: Any
    y: Any
    names: list[str] | None = None
    planted: Floats | None = None  # the x* of a synthetic instance
    first_index: int = 0  # of the columns, for their names when they have none
    settings: dict[str, Any] = field(default_factory=dict)  # arguments of Problem that the file holds
    notes: tuple[str, ...] = ()  # what the reader assumed or left out, for the user to see

    def name(self, column: int) -> str:
        return self.names[column] if self.names else f"x{column + self.first_index}"
