"""The wait before the first answer of a new installation, against the last release."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import brexbench
from benchmarks import baseline
from benchmarks.common import show

_CONFIG = "M: 50\nN: 20\nk: 3\nalpha: 0.02\nlower: -1.5\nupper: 1.5\ninstances: 1\nsolvers: [fbs]\n"
_COMMANDS = ("select table.csv --target y", "select table.csv --target y --whole-factors", "run small.yaml")


def _seconds(source: Path, command: str, cold: bool) -> float:
    """Wall time on all cores."""
    rng = np.random.default_rng(0)
    A = rng.standard_normal((442, 10))
    table = np.column_stack([A, A[:, :5].sum(axis=1) + 2 * rng.standard_normal(442)])
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(Path(folder, "table.csv"), table, delimiter=",", header=",".join("abcdefghijy"), comments="")
        Path(folder, "small.yaml").write_text(_CONFIG)
        environment = os.environ | {"PYTHONPATH": str(source)} | ({"NUMBA_CACHE_DIR": folder} if cold else {})
        start = time.perf_counter()
        arguments = [sys.executable, "-m", "brexbench", *command.split()]
        subprocess.run(arguments, cwd=folder, env=environment, check=True, capture_output=True)
        return time.perf_counter() - start


def run(cold: int = 1) -> None:
    """Each command begins with an empty cache of kernels, or with the usual one if cold=0."""
    release, rows = baseline.folder(), []
    for command in _COMMANDS:
        ours = _seconds(Path(brexbench.__file__).parents[1], command, bool(cold))
        theirs = _seconds(release, command, bool(cold)) if release else None
        rows.append(
            {
                "command": command,
                "ours (s)": ours,
                "the last release (s)": theirs or "",
                "ratio": ours / theirs if theirs else "",
            }
        )
    show("The first start" if cold else "A later start", rows)
