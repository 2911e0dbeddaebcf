"""Tell whether figures on disk were drawn from the present results, so that they need not be drawn again."""

import hashlib
import json
from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from pathlib import Path

from brexbench.bench.storage import provenance
from brexbench.bench.storage.refutation import Run
from brexbench.bench.storage.store import Experiment
from brexbench.core import files

# Beside the figures, this file holds the digest of what they were drawn from, and their names.
STAMP = ".figures.json"
# A stored run never changes, so these fields stand for all of it, and for what other runs say about it.
_IDENTIFYING = ("key", "finished", "seconds", "label", "swept", "status", "metrics")


@cache
def _drawing_code() -> str:
    patterns = ("bench/comparison.py", "bench/report/*.*", "io/figures/*.py")
    return provenance.digest_of(*patterns) + str(provenance.versions("matplotlib"))


def _described(run: Run) -> list[object]:
    """The last digits of the best known J0 change as other runs reach the same model, and show in no figure."""
    return [f"{run['best_known'] or 0:.8g}", *(run[name] for name in _IDENTIFYING)]


def digest(experiments: Iterable[Experiment], *choices: object) -> str:
    """A hash of everything that figures of these experiments depend on, with any further `choices`."""
    content = [
        [found.name, found.config, found.missing, found.notes, list(map(_described, found.all_runs))]
        for found in sorted(experiments, key=lambda found: found.name)
    ]
    return hashlib.sha256(json.dumps([_drawing_code(), content, choices]).encode()).hexdigest()


def current_files(folder: Path, wanted: str) -> list[Path] | None:
    """The folder's figures, if they were drawn from this digest and are all still there."""
    with suppress(OSError, ValueError, TypeError):
        stamped, names = json.loads((folder / STAMP).read_bytes())
        found = [folder / Path(name).name for name in names]
        if stamped == wanted and all(file.is_file() for file in found):
            return found
    return None


def stamp(folder: Path, drawn_from: str, drawn: Iterable[Path]) -> None:
    files.write_text(folder / STAMP, json.dumps([drawn_from, [file.name for file in drawn]]))
