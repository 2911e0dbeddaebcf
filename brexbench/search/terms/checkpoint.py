"""A search over terms saved to a file, and read back. docs/terms.md describes the format."""

import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from brexbench import files
from brexbench.errors import InputError
from brexbench.search.proofs.file import Place, ProofFile
from brexbench.search.terms.models import Model
from brexbench.search.terms.tree import Node, Tree
from brexbench.search.tree.nodes.checkpoint import _fingerprint

FORMAT, VERSION = "brexbench terms checkpoint", 1
# A goal's logarithms may differ in their last digits on another machine. That is far inside every tolerance.
_SAME_GOAL = 1e-14
_UNREADABLE = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, ValueError, TypeError, RuntimeError)


class Checkpoint:
    def __init__(self, path: Path, tree: Tree, rounding: bool, file: ProofFile | None) -> None:
        design, goal = tree.table.design, tree.ranking.goal
        self.path = path.expanduser()
        self._tree = tree
        self._file = file
        self._problem = _fingerprint((*design.given, tree.table.owner[: design.size], rounding, tree.ranking.count))
        self._goal = np.concatenate([[goal.floor], goal.factor, goal.cost])

    def _refusal(self, why: str) -> InputError:
        return InputError(f"checkpoint: {self.path} {why}. It is left as it is; name another file to start afresh")

    def load(self) -> bool:
        """Put what the file holds into the tree, its ranking and the proof. False if there is no file yet."""
        try:
            with np.load(self.path, allow_pickle=False) as stored:
                self._restore(dict(stored))
        except FileNotFoundError:
            return False
        except InputError:
            raise
        except OSError as error:
            raise self._refusal(f"cannot be read ({error.strerror or error})") from None
        except _UNREADABLE:
            raise self._refusal("is damaged, or is not a checkpoint") from None
        return True

    def _restore(self, stored: dict[str, Any]) -> None:
        tree = self._tree
        if str(stored["format"]) == FORMAT and int(stored["version"]) > VERSION:
            raise self._refusal("was written by a newer brexbench")
        same_goal = stored["goal"].shape == self._goal.shape and np.allclose(stored["goal"], self._goal, _SAME_GOAL, 0)
        if str(stored["format"]) != FORMAT or str(stored["problem"]) != self._problem or not same_goal:
            raise self._refusal("belongs to another problem or solver")
        nodes = zip(
            stored["bounds"].tolist(), stored["numbers"].tolist(), stored["marks"], stored["curves"], strict=True
        )
        tree.heap = sorted(Node(*node, start=None) for node in nodes)
        tree.closed, tree.leaves = stored["floors"].tolist()
        tree.nodes, tree.numbered = stored["counts"].tolist()
        models = zip(stored["terms"], stored["x"], stored["losses"].tolist(), stored["sizes"].tolist(), strict=True)
        tree.ranking.best = [Model(tuple(np.flatnonzero(mask).tolist()), *rest) for mask, *rest in models]
        if self._file is None:
            return
        if "proof_token" not in stored:
            raise InputError(
                "proof: the checkpoint has no proof of the nodes that were searched so far. Leave out proof, or name "
                "another checkpoint to start afresh"
            )
        self._file.resume(Place(str(stored["proof_token"]), int(stored["proof_length"]), int(stored["proof_serial"])))

    def save(self) -> None:
        tree, best = self._tree, self._tree.ranking.best
        nodes = [*tree.heap, *tree.stack]
        arrays: dict[str, Any] = {
            "format": FORMAT,
            "version": VERSION,
            "problem": self._problem,
            "goal": self._goal,
            "bounds": [node.bound for node in nodes],
            "numbers": [node.number for node in nodes],
            "marks": [node.marks for node in nodes],
            "curves": [node.curve for node in nodes],
            "floors": [tree.closed, tree.leaves],
            "counts": [tree.nodes, tree.numbered],
            "terms": [tree.ranking.models.mask(model.terms) for model in best],
            "x": [model.x for model in best],
            "losses": [model.loss for model in best],
            "sizes": [model.size for model in best],
        }
        place = self._file.place() if self._file else None
        if place:
            arrays |= {f"proof_{name}": value for name, value in place._asdict().items()}
        try:
            with files.replacing(self.path) as stream:
                np.savez(stream, **arrays)
        except OSError as error:
            raise InputError(f"checkpoint: {self.path} cannot be written ({error.strerror or error})") from None
