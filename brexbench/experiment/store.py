"""Finished runs on disk: a file for each, never changed or removed once written."""

import json
import time
import uuid
from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from brexbench import files
from brexbench.errors import InputError
from brexbench.experiment import formats
from brexbench.experiment.loading import Benchmark
from brexbench.experiment.plan import Task
from brexbench.experiment.records import FORMAT, plain

# A results directory that holds this file is a published one, and nothing writes to it.
PUBLISHED = ".published"


@dataclass(frozen=True)
class Experiment:
    """The runs that a command asked for. Each is a record, with the `label` that it had in that command."""

    name: str
    config: dict[str, Any]
    runs: list[dict[str, Any]]


def require_writable(out: Path) -> None:
    if any((folder / PUBLISHED).exists() for folder in (out, *out.resolve().parents)):
        raise InputError(f"--out: {out} holds a published reference run; choose another folder")
    if any(path.exists() and not path.is_dir() for path in (out, *out.parents)):
        raise InputError(f"--out: {out} is not a folder")


def _read(file: Path) -> dict[str, Any] | None:
    """The file's content, or None if it is missing or damaged."""
    try:
        return formats.read_manifest(file) if file.name == "manifest.json" else formats.read_run(file)
    except formats.DamagedError:
        return None


class Store:
    """One config's folder in a results directory."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    @cached_property
    def _files(self) -> dict[str, list[Path]]:
        by_key = defaultdict(list)
        for file in sorted((self.folder / "store").glob("*.json")):
            by_key[file.name.partition("-")[0]].append(file)
        return by_key

    def find(self, key: str) -> dict[str, Any] | None:
        """The newest whole record with this key."""
        records = (_read(file) for file in reversed(self._files[key]))
        return next((found for found in records if found is not None and found.get("key") == key), None)

    def add(self, record: dict[str, Any]) -> None:
        earlier = self._files[record["key"]]
        file = self.folder / "store" / f"{record['key']}-{time.time_ns():020d}-{uuid.uuid4().hex[:8]}.json"
        files.write_text(file, json.dumps(record, allow_nan=False))
        earlier.append(file)

    def save_manifest(self, benchmark: Benchmark, tasks: list[Task]) -> None:
        """Note which runs the folder's tables and figures stand for."""
        runs = [{"label": task.label, "key": task.key} for task in tasks]
        manifest = {"format": FORMAT, "config": plain(benchmark.config.model_dump()), "runs": runs}
        files.write_text(self.folder / "manifest.json", json.dumps(manifest))

    def experiment(self) -> Experiment:
        manifest = _read(self.folder / "manifest.json") or {"runs": []}
        runs = [(self.find(run["key"]), run["label"]) for run in manifest["runs"]]
        whole = [found | {"label": label} for found, label in runs if found is not None]
        if not runs or len(whole) < len(runs):
            raise InputError(f"{self.folder}: some stored runs are missing or damaged; run this config again")
        return Experiment(self.folder.name, manifest["config"], whole)


def experiments(out: Path) -> list[Experiment]:
    """Every finished experiment in a results directory."""
    return [Store(manifest.parent).experiment() for manifest in sorted(out.glob("*/manifest.json"))]
