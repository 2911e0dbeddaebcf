"""The wall time of whole commands, against the last release."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

import numpy as np

import brexbench
from benchmarks import baseline
from benchmarks.common import show

_OURS = Path(brexbench.__file__).parents[1]
_CONFIG = "M: 50\nN: 20\nk: 3\nalpha: 0.02\nlower: -1.5\nupper: 1.5\ninstances: 1\nsolvers: [fbs]\n"
_COMMANDS = ("select table.csv --target y", "select table.csv --target y --whole-factors", "run small.yaml")


def wall_seconds(source: Path, command: str, folder: str, **variables: str) -> float:
    """The time of a command of the brexbench in `source`, on all cores."""
    environment = os.environ | {"PYTHONPATH": str(source)} | variables
    start = time.perf_counter()
    arguments = [sys.executable, "-m", "brexbench", *command.split()]
    subprocess.run(arguments, cwd=folder, env=environment, check=True, capture_output=True)
    return time.perf_counter() - start


def _row(command: str, ours: float, theirs: float | None) -> dict[str, object]:
    compared = {"the last release (s)": theirs or "", "ratio": ours / theirs if theirs else ""}
    return {"command": command, "ours (s)": ours} | compared


def _first_seconds(source: Path, command: str, cold: bool) -> float:
    rng = np.random.default_rng(0)
    A = rng.standard_normal((442, 10))
    table = np.column_stack([A, A[:, :5].sum(axis=1) + 2 * rng.standard_normal(442)])
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(Path(folder, "table.csv"), table, delimiter=",", header=",".join("abcdefghijy"), comments="")
        Path(folder, "small.yaml").write_text(_CONFIG)
        return wall_seconds(source, command, folder, **({"NUMBA_CACHE_DIR": folder} if cold else {}))


def first(cold: int = 1) -> None:
    """Each command begins with an empty cache of kernels, or with the usual one if cold=0."""
    release, rows = baseline.folder(), []
    for command in _COMMANDS:
        ours = _first_seconds(_OURS, command, bool(cold))
        rows.append(_row(command, ours, _first_seconds(release, command, bool(cold)) if release else None))
    show("The first start" if cold else "A later start", rows)


def check(configs: str = "ls_k10", repeats: int = 7) -> None:
    """A regression check of runs that are all stored. The versions take turns, and each one's median counts."""
    if (release := baseline.folder()) is None:
        print(f"\nThe check: skipped. {baseline.how()}")
        return
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for config in configs.split(","):
            turns = []
            for source, out in ((_OURS, "ours"), (release, "theirs")):
                wall_seconds(source, f"run {config} --out {out}", folder)
            for _ in range(repeats):
                command = f"run {config} --against theirs/{config}/runs.csv --out"
                turns.append(
                    [
                        wall_seconds(_OURS, f"{command} ours --no-plots", folder),
                        wall_seconds(_OURS, f"run {config} --out ours", folder),
                        wall_seconds(release, f"{command} theirs", folder),
                    ]
                )
            without_plots, unchanged, theirs = map(median, zip(*turns, strict=True))
            rows.append(_row(f"run {config} --against OLD.csv --no-plots", without_plots, theirs))
            rows.append(_row(f"run {config}, with nothing changed", unchanged, theirs))
    show("A check of stored runs", rows)


def figures() -> None:
    """The command of `make figures`, once each version's kernels are compiled."""
    seconds = []
    for source in filter(None, (_OURS, baseline.folder())):
        with tempfile.TemporaryDirectory() as folder:
            solvers = "".join(f" --add-solver {name}" for name in ("exact", "graduated", "swap"))
            wall_seconds(source, f"run ls_k10 --instances 1 --out compiled{solvers}", folder)
            seconds.append(wall_seconds(source, "reproduce", folder))
    show("The paper's figures", [_row("reproduce", seconds[0], seconds[1] if len(seconds) > 1 else None)])
