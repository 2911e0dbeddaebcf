"""Save a search over terms to a file, and resume it. docs/formats/stored.md describes the format.

A *term* is a set of columns that enter a model together, such as the dummies of a factor. A `Design` is the whole
problem after centring and scaling. The *table* is a `ColumnTable`, which holds the centred and scaled columns, and the
term that is the `owner` of each.
"""

from contextlib import suppress
from pathlib import Path

import numpy as np

from brexbench.core.errors import InputError
from brexbench.selection.terms.tree import BranchAndBound, TermNode
from brexbench.solvers.search.checkpoints import Archive, Arrays, resume_proof
from brexbench.solvers.search.outcome import Model
from brexbench.solvers.search.proof_file import ProofFile

FORMAT = "brexbench terms checkpoint"
VERSION = 1
# Objectives that agree to this share are the same, as logarithms may differ in their last digits on another machine.
_SAME_GOAL = 1e-14


class Checkpoint:
    """The checkpoint file of one search. `rounding` is whether dependencies up to rounding are taken as exact."""

    def __init__(self, path: Path, tree: BranchAndBound, rounding: bool, file: ProofFile | None) -> None:
        design = tree.table.design
        given: tuple[object, ...] = (
            *design.user_data,
            tree.table.owner[: design.n_columns],
            rounding,
            tree.ranking.count,
        )
        self._by_rank = None
        if tree.bases.counts_columns:  # Its nodes' bounds are by the count of columns, and not by rank.
            self._by_rank = Archive(path, FORMAT, given, tree.ranking.goal, _SAME_GOAL)
            given += (True,)
        self._archive = Archive(path, FORMAT, given, tree.ranking.goal, _SAME_GOAL)
        self._tree = tree
        self._file = file

    def load(self) -> bool:
        """Restore the tree, its ranking and the proof file. Return False if the tree starts from its root.

        It does so if there is no checkpoint yet, or if release 0.3 saved this search. That release bounded nodes by
        rank even where sizes are counts, so only its models are kept.
        """
        if self._by_rank:
            with suppress(InputError):  # The file is then this release's, or is refused below.
                self._by_rank.read(VERSION, self._offer_models)
                return False
        return self._archive.read(VERSION, self._restored) is not None

    def _offer_models(self, stored: Arrays) -> None:
        ranking = self._tree.ranking
        for mask, x in zip(stored["terms"], stored["x"], strict=True):
            ranking.offer(ranking.models.fit(mask, x))

    def _restored(self, stored: Arrays) -> BranchAndBound:
        tree = self._tree
        nodes = zip(
            stored["bounds"].tolist(), stored["numbers"].tolist(), stored["marks"], stored["curves"], strict=True
        )
        tree.closed_bound, tree.leaf_bound = stored["floors"].tolist()
        tree.nodes, tree.n_created = stored["counts"].tolist()
        tree.reopen(TermNode(*node, start=None) for node in nodes)
        models = zip(stored["terms"], stored["x"], stored["losses"].tolist(), stored["sizes"].tolist(), strict=True)
        tree.ranking.best = [
            Model(x, loss, size, tuple(np.flatnonzero(mask).tolist())) for mask, x, loss, size in models
        ]
        resume_proof(stored, self._file)
        return tree

    def save(self) -> None:
        tree = self._tree
        best = self._tree.ranking.best
        nodes = [*tree.heap, *tree.stack]
        arrays: Arrays = {
            "bounds": [node.bound for node in nodes],
            "numbers": [node.number for node in nodes],
            "marks": [node.states for node in nodes],
            "curves": [node.curve for node in nodes],
            "floors": [tree.closed_bound, tree.leaf_bound],
            "counts": [tree.nodes, tree.n_created],
            "terms": [tree.ranking.models.mask(model.terms) for model in best],
            "x": [model.x for model in best],
            "losses": [model.loss for model in best],
            "sizes": [model.size for model in best],
        }
        self._archive.write(VERSION, arrays, self._file)
