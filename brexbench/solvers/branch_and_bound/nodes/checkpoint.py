"""Save the open nodes and the incumbent of a search, and read them back. docs/formats/stored.md has the format.

This is part of the branch-and-bound over single columns, behind the solvers `exact` and `bnb`. The `Goal` is the
objective, as a function of a model's loss and size.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from brexbench.core.kernels.jit import Floats
from brexbench.solvers.branch_and_bound.job import Job
from brexbench.solvers.branch_and_bound.nodes.pool import Batch, Frontier
from brexbench.solvers.search.checkpoints import Archive, Arrays, resume_proof

FORMAT = "brexbench checkpoint"
# Version 2 adds the IDs of nodes and the position in a proof file. A search that writes no proof stays with version 1.
VERSION = 2
# A λ0 that comes from alpha may differ in its last digits on another machine, so goals this close count as the same.
_SAME_GOAL = 1e-13
# The saved bounds are then multiplied by this, so that they hold for either goal.
_LOWERED = 1 - 1e-12


class Saved(NamedTuple):
    """The contents of a checkpoint: the open nodes, and the incumbent."""

    frontier: Frontier
    x: Floats  # the incumbent, in the design's units


class Checkpoint:
    """The checkpoint file of one job."""

    def __init__(self, path: Path, job: Job) -> None:
        self._archive = Archive(path, FORMAT, (*job.design.user_data, job.signed()), job.goal, _SAME_GOAL)
        self._proof = job.proof_file
        self._has_ids = job.proof_file is not None  # whether the packed nodes may hold IDs

    def load(self) -> Saved | None:
        """What the file holds, or None if there is no file yet. Any proof is taken back to where the file was saved."""
        return self._archive.read(VERSION, self._unpacked)

    def _unpacked(self, stored: Arrays) -> Saved:
        self._has_ids |= int(stored["version"]) > 1
        share = 1.0 if np.array_equal(stored["goal"], self._archive.goal) else _LOWERED
        batch = Batch(share * stored["bounds"], stored["records"].astype(np.uint32, copy=False))
        saved = Saved(Frontier(batch, share * float(stored["floor"]), int(stored["nodes"])), stored["x"])
        resume_proof(stored, self._proof)
        return saved

    def save(self, saved: Saved) -> None:
        """Replace the file's contents."""
        batch, closed_bound, nodes = saved.frontier
        arrays = {"x": saved.x, "bounds": batch.bounds, "records": batch.words, "floor": closed_bound, "nodes": nodes}
        self._archive.write(VERSION if self._has_ids else 1, arrays, self._proof)
