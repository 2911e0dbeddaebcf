"""The options of a search by either tree."""

from pathlib import Path
from typing import Any, Self

from pydantic import model_validator

from brexbench.core.schema import Count, Positive, Settings, Whole


class Options(Settings):
    max_nodes: Whole | None = None
    memory_mb: Positive = 1000.0
    threads: Count = 1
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
    seed: Whole = 0
    start: Any = None
    local_search: bool = True
