"""What it costs to write a proof and to check it."""

import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.common import PAPER, instance, names, numbers, show, timed
from brexbench import solve, verify
from brexbench.checker import blocks

# The numerator, denominator and target of each ratio.
_RATIOS = {
    "search with a proof ÷ without": ("with a proof, s", "search, s", 1.3),
    "check ÷ search": ("check, s", "search, s", 1.0),
    "bytes a node": ("bytes", "nodes", 2000.0),
}


def _bytes_of_steps(path: Path) -> int:
    """The file's size without the problem's own data."""
    with open(path, "rb") as file:
        next(blocks.read(file))
        return path.stat().st_size - file.tell()


def _measure(config: str, index: int, solver: str, time_limit: float, path: Path) -> dict[str, Any]:
    _, searching = timed(partial(solve, instance(config, index), solver, time_limit))
    result, writing = timed(partial(solve, instance(config, index), solver, time_limit, proof=path))
    checked, checking = timed(partial(verify, path))
    same_model = abs(checked.j0 - result.j0) <= 1e-9 * result.j0
    return {
        "instance": index,
        "nodes": max(result.iterations, 1),
        "search, s": searching,
        "with a proof, s": writing,
        "check, s": checking,
        "bytes": _bytes_of_steps(path),
        "verified": checked.status == "optimal" and same_model,
    }


def _summary(config: str, rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    return [
        {
            "config": config,
            "verified": f"{sum(row['verified'] for row in rows)}/{len(rows)}",
            "ratio": name,
            "median": float(np.median([row[top] / row[bottom] for row in rows])),
            "of totals": sum(row[top] for row in rows) / sum(row[bottom] for row in rows),
            "target": target,
        }
        for name, (top, bottom, target) in _RATIOS.items()
    ]


def run(
    configs: str = "ls_k10,lr_k7", instances: str = "0-19", solver: str = "exact", time_limit: float = 1800.0
) -> None:
    """Times are CPU seconds. Nodes are those that the search solved, not the checker's count of all that were made."""
    summaries = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "best.proof")
        for config in names(configs, PAPER):
            solve(instance(config, 0), solver, max_nodes=3, proof=path)  # loads the code that is timed
            rows = [_measure(config, index, solver, time_limit, path) for index in numbers(instances)]
            show(f"Proofs of {config}, by {solver}", rows)
            summaries += _summary(config, rows)
    show("The cost of proofs", summaries)
