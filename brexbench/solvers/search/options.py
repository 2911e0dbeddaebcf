"""The options of a search by either tree.

The branch-and-bound over single columns and the one over groups of columns both use this module.
"""

from pathlib import Path
from typing import Any, Self

from pydantic import model_validator

from brexbench.core.schema import NonNegativeInt, Positive, PositiveInt, Settings


class Options(Settings):
    """The options of `bnb`, which every tree search has.

    Attributes:
        max_nodes: the number of nodes after which to stop.
        memory_mb: the memory for open nodes, which also scales that of the Gram matrix.
        threads: the number of threads that search the tree.
        checkpoint: a file to which the search is saved, and from which it resumes.
        checkpoint_seconds: the interval between two saves.
        scheduler: the address of a Dask scheduler, to search on a cluster.
        proof: a file to which a checkable proof is written.
    """

    max_nodes: NonNegativeInt | None = None
    memory_mb: Positive = 1000.0
    threads: PositiveInt = 1
    checkpoint: Path | None = None
    checkpoint_seconds: Positive = 60.0
    scheduler: str | None = None
    proof: Path | None = None

    @model_validator(mode="after")
    def _proof_can_be_written(self) -> Self:
        if self.proof and self.scheduler:
            raise ValueError("proof and scheduler cannot be combined, as a cluster writes no proof; use threads")
        if (
            self.proof
            and self.checkpoint
            and self.proof.expanduser().resolve() == self.checkpoint.expanduser().resolve()
        ):
            raise ValueError("proof and checkpoint must be different files")
        return self


class ExactOptions(Options):
    """The further options of `exact` and `select`.

    Attributes:
        seed: for the random restarts of the local search.
        start: coefficients whose support is the first incumbent.
        local_search: whether a local search runs beside the tree, as a primal heuristic.
    """

    seed: NonNegativeInt = 0
    start: Any = None
    local_search: bool = True
