"""Keep finished runs on disk, each in a file that is never changed or removed once it is written.

A results directory has a folder, or store, for each config (the YAML file that defines a benchmark). A run is filed
under its key, a hash of all that decides its result. The folder's manifest lists the runs that the last command asked
for, and an `Experiment` holds those of them that are stored.
"""

import json
import re
import shutil
import time
import uuid
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from filelock import BaseFileLock, FileLock
from pydantic import ConfigDict, TypeAdapter, ValidationError

from brexbench.bench.planning.loading import Benchmark
from brexbench.bench.planning.plan import Task
from brexbench.bench.storage import formats, manifests, refutation, tuning
from brexbench.bench.storage.refutation import Run
from brexbench.core import files
from brexbench.core.errors import InputError

# A results directory that holds this file is a published one, and nothing writes to it.
PUBLISHED = ".published"
# The files that a command writes in a config's folder. Any others there are the user's.
_OUTPUT = re.compile(
    r"(runs|tuning|ordered_j0)\.csv|(summary|ordered_j0)\.(md|tex)|recovery\.md|solutions\.npz|\.figures\.json"
    r"|(panel|progress|profile|heat_map|spikes|sweep_.*)\.(png|pdf)"
)
# By a metric's label: a hash of its code and, by `run_id`, its value and the size of its value for the empty model.
MetricValues = dict[str, tuple[str, dict[str, tuple[float, float]]]]
_METRIC_VALUES = TypeAdapter(MetricValues, config=ConfigDict(ser_json_inf_nan="strings"))


@dataclass(frozen=True, eq=False)
class Experiment:
    """The stored runs that a command asked for. Each is a record, with the `label` that it had in that command."""

    name: str
    config: dict[str, Any]
    runs: list[Run]
    missing: dict[str, int] = field(default_factory=dict)  # by label: runs that were asked for and are not stored
    notes: tuple[str, ...] = ()  # for the reader: what is unfinished, damaged or left out
    candidates: Sequence[Run] = ()  # if the config tunes: all its runs, of which `runs` are the chosen ones

    @property
    def title(self) -> str:
        return self.config["title"] or self.name

    @property
    def all_runs(self) -> Sequence[Run]:
        """The runs, including those that tuning did not choose."""
        return self.candidates or self.runs


def is_output(name: str) -> bool:
    """Whether a command replaces the file of this name in a config's folder."""
    return bool(_OUTPUT.fullmatch(name))


def require_writable(out: Path) -> None:
    """Refuse a results directory that is a published one, or is not a folder."""
    if any((folder / PUBLISHED).exists() for folder in (out, *out.resolve().parents)):
        raise InputError(f"--out: {out} holds a published reference run; choose another folder")
    if any(path.exists() and not path.is_dir() for path in (out, *out.parents)):
        raise InputError(f"--out: {out} is not a folder")


def _key_of(file: Path) -> str:
    return file.name.partition("-")[0]


def run_id(run: Run) -> str:
    """A name for one stored run. Its key is not enough, as `--force` stores another run under the same key."""
    return f"{run['key']} {run['finished']} {run['seconds']!r}"


class Store:
    """One config's folder in a results directory."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._content: dict[Path, Run | None] = {}
        self._faults: dict[Path, str] = {}

    @cached_property
    def _files(self) -> dict[str, list[Path]]:
        by_key = defaultdict(list)
        for file in sorted((self.folder / "store").glob("*.json")):
            by_key[_key_of(file)].append(file)
        return by_key

    def _read(self, file: Path) -> Run | None:
        if file not in self._content:
            try:
                run = formats.read_run(file)
                if run["key"] != _key_of(file):
                    raise formats.DamagedError("has another key than its name says")
                self._content[file] = run
            except formats.DamagedError as error:
                self._content[file] = None
                self._faults[file] = str(error)
        return self._content[file]

    def lock(self) -> BaseFileLock:
        """Return the lock that stops two commands from mixing their manifests, tables and figures."""
        return FileLock(self.folder / ".lock")

    def find(self, key: str) -> Run | None:
        """Return the newest undamaged record with this key, if there is one."""
        return next(filter(None, map(self._read, reversed(self._files.get(key, [])))), None)

    def runs(self) -> Iterator[Run]:
        """Yield every undamaged record that this version can read, oldest first."""
        every = (file for found in self._files.values() for file in found)
        for file in sorted(every, key=lambda file: file.name.partition("-")[2]):
            with suppress(InputError):  # a newer format matters only where its run is asked for
                yield from filter(None, [self._read(file)])

    def add(self, record: Run) -> None:
        """Store a finished run in a new file."""
        earlier = self._files[record["key"]]
        file = self.folder / "store" / f"{record['key']}-{time.time_ns():020d}-{uuid.uuid4().hex[:8]}.json"
        files.write_text(file, json.dumps(record, allow_nan=False))
        earlier.append(file)

    def metric_values(self) -> MetricValues:
        """The values of users' metrics. If the file is absent or damaged, they are computed again."""
        try:
            return _METRIC_VALUES.validate_json((self.folder / "metrics.json").read_bytes())
        except (FileNotFoundError, ValidationError):
            return {}

    def save_metric_values(self, values: MetricValues) -> None:
        files.write_text(self.folder / "metrics.json", _METRIC_VALUES.dump_json(values).decode())

    def manifest(self) -> dict[str, Any] | None:
        """Return the folder's manifest, or None if it is absent or damaged."""
        file = self.folder / "manifest.json"
        try:
            return formats.read_manifest(file) if file.exists() else None
        except formats.DamagedError as error:
            self._faults[file] = str(error)
            return None

    def save_manifest(self, benchmark: Benchmark, tasks: list[Task]) -> None:
        """Note which runs the folder's tables and figures stand for."""
        files.write_text(self.folder / "manifest.json", json.dumps(manifests.planned(benchmark, tasks)))

    @contextmanager
    def replacing_outputs(self, benchmark: Benchmark, tasks: list[Task]) -> Iterator[Path]:
        """Yield a temporary folder for new tables and figures, which replace the old ones once all are written."""
        staging = self.folder / ".unfinished"
        shutil.rmtree(staging, ignore_errors=True)
        staging.mkdir(parents=True)
        try:
            yield staging
            for file in self.folder.iterdir():
                if is_output(file.name):
                    file.unlink()
            self.save_manifest(benchmark, tasks)
            for file in staging.iterdir():
                file.replace(self.folder / file.name)
        finally:
            shutil.rmtree(staging, ignore_errors=True)

    def begin(self, benchmark: Benchmark, tasks: list[Task]) -> None:
        """Save the manifest before any run, so that an interrupted command can be reported.

        The manifest of an earlier command that finished is left in place.
        """
        self.folder.mkdir(parents=True, exist_ok=True)
        with self.lock():
            earlier = self.manifest()
            if earlier is None or not all(self.find(run["key"]) for run in earlier["runs"]):
                self.save_manifest(benchmark, tasks)

    def experiment(self, best: dict[str, Run] | None = None, manifest: dict[str, Any] | None = None) -> Experiment:
        """Return the stored runs that a manifest lists, by default the folder's own.

        Lower bounds are checked against `best`, the best run of each problem, or else against this folder's runs.
        """
        stored = list(self.runs())
        notes = []
        best = refutation.best_runs(stored) if best is None else best
        manifest = manifest or self.manifest()
        if manifest is None:
            manifest = manifests.inferred(stored)
            notes.append("manifest.json is missing or damaged, so the newest stored runs are shown")
        listed = [(run, self.find(run["key"])) for run in manifest["runs"]]
        scored = self.metric_values() if manifest["config"].get("metrics") else {}
        runs = [
            refutation.checked(found | {"label": run["label"], "swept": run["swept"]}, best)
            | {"metrics": {name: values.get(run_id(found)) for name, (_, values) in scored.items()}}
            for run, found in listed
            if found
        ]
        missing = Counter(run["label"] for run, found in listed if not found)
        notes += [
            f"{file.relative_to(self.folder).as_posix()} {fault}, and is skipped"
            for file, fault in self._faults.items()
        ]
        if missing:
            notes.append(
                f"incomplete: {missing.total()} of {len(listed)} runs are missing ({manifests.tally(missing)}), so "
                "no solver is called the winner; the same `brexbench run` computes them"
            )
        notes += manifests.left_out(manifest, runs, stored)
        name = self.folder.name
        tuned = manifest["config"].get("tune", {})
        named_notes = tuple(f"{name}: {note}" for note in notes)
        return Experiment(
            name, manifest["config"], tuning.chosen(runs, tuned), dict(missing), named_notes, runs if tuned else ()
        )


def stores(out: Path) -> list[Store]:
    """Every config's folder in a results directory."""
    folders = {path.parent for pattern in ("*/manifest.json", "*/store") for path in out.glob(pattern)}
    return [Store(folder) for folder in sorted(folders)]


def best_runs(every: list[Store]) -> dict[str, Run]:
    """Return the run with the lowest objective value for each problem, over all these stores."""
    return refutation.best_runs(run for store in every for run in store.runs())


def experiments(out: Path, on_note: Callable[[str], None] = lambda note: None) -> list[Experiment]:
    """Every experiment in a results directory that has a run to show. `on_note` is called with each note."""
    every = stores(out)
    best = best_runs(every)
    found = [store.experiment(best) for store in every]
    for experiment in found:
        for note in experiment.notes:
            on_note(note)
    return [experiment for experiment in found if experiment.runs]
