"""A search saved to a file, and read back. docs/solvers.md describes the format."""

import hashlib
import signal
import threading
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from brexbench import files
from brexbench.errors import InputError
from brexbench.kernels.jit import Floats
from brexbench.search.clock import Clock
from brexbench.search.proofs.file import Place
from brexbench.search.tree.job import Job
from brexbench.search.tree.nodes.pool import Batch, Frontier

FORMAT = "brexbench checkpoint"
# Version 2 adds the names of nodes and the place in a proof file. A search that writes no proof stays with version 1.
VERSION = 2
# A λ0 that comes from alpha may differ in its last digits on another machine. Goals this close are the same, and the
# saved bounds are lowered by enough to hold for either.
_SAME_GOAL, _LOWERED = 1e-13, 1 - 1e-12
_UNREADABLE = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, ValueError, TypeError, RuntimeError)


class Saved(NamedTuple):
    frontier: Frontier
    x: Floats  # the incumbent, in the design's units
    proof: Place | None = None


def _fingerprint(given: tuple[Any, ...]) -> str:
    digest = hashlib.sha256()
    for part in given:
        for values in (part.indptr, part.indices, part.data) if sparse.issparse(part) else (part,):
            array = np.asarray(values, "<f8")
            digest.update(repr(array.shape).encode())
            digest.update(np.ascontiguousarray(array.T).data)
    return digest.hexdigest()


class Checkpoint:
    def __init__(self, path: Path, job: Job) -> None:
        self.path, self._problem = path.expanduser(), _fingerprint((*job.design.given, job.signed()))
        self._goal = np.concatenate([[job.goal.floor], job.goal.factor, job.goal.cost])
        self._named = job.file is not None  # whether records may hold names

    def _refusal(self, why: str) -> InputError:
        return InputError(f"checkpoint: {self.path} {why}. It is left as it is; name another file to start afresh")

    def load(self) -> Saved | None:
        """What the file holds, or None if there is no file yet."""
        try:
            with zipfile.ZipFile(self.path) as archive:
                if archive.testzip() is not None:
                    raise zipfile.BadZipFile
            with np.load(self.path, allow_pickle=False) as stored:
                return self._unpacked(stored)
        except FileNotFoundError:
            return None
        except InputError:
            raise
        except OSError as error:
            raise self._refusal(f"cannot be read ({error.strerror or error})") from None
        except _UNREADABLE:
            raise self._refusal("is damaged, or is not a checkpoint") from None

    def _unpacked(self, stored: Any) -> Saved:
        if str(stored["format"]) != FORMAT:
            raise ValueError
        if int(stored["version"]) > VERSION:
            raise self._refusal("was written by a newer brexbench")
        self._named |= int(stored["version"]) > 1
        goal = stored["goal"]
        same_goal = goal.shape == self._goal.shape and np.allclose(goal, self._goal, _SAME_GOAL, 0.0)
        if str(stored["problem"]) != self._problem or not same_goal:
            raise self._refusal("belongs to another problem or solver")
        share = 1.0 if np.array_equal(goal, self._goal) else _LOWERED
        batch = Batch(share * stored["bounds"], stored["records"].astype(np.uint32, copy=False))
        frontier = Frontier(batch, share * float(stored["floor"]), int(stored["nodes"]))
        if "proof_token" not in stored:
            return Saved(frontier, stored["x"])
        place = Place(str(stored["proof_token"]), int(stored["proof_length"]), int(stored["proof_serial"]))
        return Saved(frontier, stored["x"], place)

    def save(self, saved: Saved) -> None:
        batch, floor, nodes = saved.frontier
        arrays: dict[str, Any] = {
            "format": FORMAT,
            "version": VERSION if self._named else 1,
            "problem": self._problem,
            "goal": self._goal,
            "x": saved.x,
            "bounds": batch.bounds,
            "records": batch.words,
            "floor": floor,
            "nodes": nodes,
        }
        if saved.proof:
            arrays |= {f"proof_{name}": value for name, value in saved.proof._asdict().items()}
        try:
            with files.replacing(self.path) as stream:
                np.savez(stream, **arrays)
        except OSError as error:
            raise InputError(f"checkpoint: {self.path} cannot be written ({error.strerror or error})") from None


@contextmanager
def signals_deferred(clock: Clock) -> Iterator[None]:
    """Hold back Ctrl-C and SIGTERM until the block ends, as either could catch a node between two pools.

    Either one stops the clock.
    """
    caught: list[int] = []
    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    handlers = {n: handler for n in numbers if (handler := signal.getsignal(n)) not in (None, signal.SIG_IGN)}

    def hold(number: int, _: object) -> None:
        caught.append(number)
        clock.stopped = True

    for number in handlers:
        signal.signal(number, hold)
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if caught:
            signal.raise_signal(caught[0])
