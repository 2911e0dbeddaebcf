"""Read and write the file of a checkpoint, for either tree.

This module checks that the file is undamaged and belongs to the problem, and ties it to a position in any proof file.
Each tree decides which arrays it stores.

The branch-and-bound over single columns and the one over groups of columns both use this module. The `Goal` is the
objective, as a function of a model's loss and size. The *noise level* is the loss below which a fit counts as exact, as
only rounding error is left.
"""

import hashlib
import zipfile
import zlib
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from brexbench.core import files
from brexbench.core.errors import InputError
from brexbench.solvers.search.goal import Goal
from brexbench.solvers.search.proof_file import Position, ProofFile

_UNREADABLE = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, ValueError, TypeError, RuntimeError)
_Content = TypeVar("_Content")
Arrays = dict[str, Any]


def _fingerprint(given: tuple[Any, ...]) -> str:
    """Return a hash of these arrays and numbers that is the same on every machine."""
    digest = hashlib.sha256()
    for part in given:
        for values in (part.indptr, part.indices, part.data) if sparse.issparse(part) else (part,):
            array = np.asarray(values, "<f8")
            digest.update(repr(array.shape).encode())
            digest.update(np.ascontiguousarray(array.T).data)
    return digest.hexdigest()


class Archive:
    """A checkpoint file in NumPy's .npz format.

    Args:
        path: the file, which need not exist.
        kind: the name of the format, which differs between the trees.
        given: the arrays and numbers that identify the problem.
        goal: what is minimised.
        tolerance: a stored goal within this relative distance counts as the same.
    """

    def __init__(self, path: Path, kind: str, given: tuple[Any, ...], goal: Goal, tolerance: float) -> None:
        self.path = path.expanduser()
        self.goal = np.concatenate([[goal.noise_level], goal.factor, goal.cost])
        self._kind = kind
        self._problem = _fingerprint(given)
        self._tolerance = tolerance

    def _refusal(self, why: str) -> InputError:
        return InputError.about(
            "checkpoint", f"{self.path} {why}. It is left as it is; name another file to start afresh"
        )

    def read(self, newest: int, unpack: Callable[[Arrays], _Content]) -> _Content | None:
        """Return what `unpack` makes of the file's arrays, or None if there is no file yet.

        A file that is damaged, belongs to another problem or has a version above `newest` is refused.
        """
        try:
            with zipfile.ZipFile(self.path) as archive:
                if archive.testzip() is not None:
                    raise zipfile.BadZipFile
            with np.load(self.path, allow_pickle=False) as stored:
                self._require_own(stored, newest)
                return unpack(dict(stored))
        except FileNotFoundError:
            return None
        except InputError:
            raise
        except OSError as error:
            raise self._refusal(f"cannot be read ({error.strerror or error})") from None
        except _UNREADABLE:
            raise self._refusal("is damaged, or is not a checkpoint") from None

    def _require_own(self, stored: Mapping[str, Any], newest: int) -> None:
        """Refuse a file that is too new, or that belongs to another problem, goal or tree."""
        same_kind = str(stored["format"]) == self._kind
        if same_kind and int(stored["version"]) > newest:
            raise self._refusal("was written by a newer brexbench")
        goal = stored["goal"]
        same_goal = goal.shape == self.goal.shape and np.allclose(goal, self.goal, self._tolerance, 0.0)
        if not (same_kind and same_goal and str(stored["problem"]) == self._problem):
            raise self._refusal("belongs to another problem or solver")

    def write(self, version: int, arrays: Arrays, proof: ProofFile | None) -> None:
        """Replace the file with these arrays. The proof must already have every step that led to them."""
        identity: Arrays = {"format": self._kind, "version": version, "problem": self._problem, "goal": self.goal}
        position = proof.position() if proof else None
        if proof and proof.holds_checkpoint:
            return
        if position:
            arrays = arrays | {f"proof_{name}": value for name, value in position._asdict().items()}
        try:
            with files.replacing(self.path) as stream:
                np.savez(stream, **(identity | arrays))
        except OSError as error:
            raise InputError.about("checkpoint", f"{self.path} cannot be written ({error.strerror or error})") from None


def peek(path: Path | None, name: str) -> NDArray[Any] | None:
    """Return one array of a checkpoint, or None if it cannot be read.

    Reporting a bad file is left to `Archive.read`.
    """
    if path is not None:
        with suppress(OSError, *_UNREADABLE), np.load(path.expanduser(), allow_pickle=False) as stored:
            return stored[name]
    return None


def resume_proof(stored: Arrays, proof: ProofFile | None) -> None:
    """Take any proof file back to the position at which this checkpoint was saved."""
    if proof is None:
        return
    if "proof_token" not in stored:
        raise InputError.about(
            "proof",
            "the checkpoint has no proof of the nodes that were searched so far. Leave out proof, or name "
            "another checkpoint to start afresh",
        )
    proof.resume(Position(str(stored["proof_token"]), int(stored["proof_length"]), int(stored["proof_serial"])))
