"""swap against L0Learn and abess, on the paper's instances."""

import csv
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.common import PAPER, installed, instance, names, numbers, show
from brexbench import solve
from brexbench.core.result import GAP


def _against(peer: str, config: str, defaults: dict[int, float]) -> dict[str, Any]:
    """`defaults` has swap's J0 on each instance. One on which the peer fails is left out."""
    runs = {index: solve(instance(config, index), peer) for index in defaults}
    ran = {index: run for index, run in runs.items() if run.status != "failed"}
    equal = [solve(instance(config, index), time_limit=run.seconds, restarts=1000).j0 for index, run in ran.items()]
    return {
        "config": config,
        "peer": peer,
        "ran": f"{len(ran)}/{len(runs)}",
        "its seconds": float(np.mean([run.seconds for run in ran.values()])),
        "its mean J0": f"{np.mean([run.j0 for run in ran.values()]):.2f}",
        "swap, defaults": f"{np.mean([defaults[index] for index in ran]):.2f}",
        "swap, equal time": f"{np.mean(equal):.2f}",
    }


def quality(configs: str = "", instances: str = "0-19") -> None:
    with (Path(__file__).parents[1] / "tests/fixtures/optima.csv").open() as stream:
        known = list(csv.DictReader(stream))
    indices = numbers(instances)
    peers = [peer for peer, package in (("l0learn", "fastsparsegams"), ("abess", "abess")) if installed(package)]
    own = []
    rivals = []
    for config in names(configs, PAPER):
        reference = np.array([float(row["j0"]) for row in known if row["config"] == config])[indices]
        results = [solve(instance(config, index)) for index in indices]
        j0, seconds = np.array([(result.j0, result.seconds) for result in results]).T
        own.append(
            {
                "config": config,
                "best known reached": f"{(j0 <= reference * (1 + GAP)).sum()}/{len(indices)}",
                "improved on": int((j0 < reference * (1 - GAP)).sum()),
                "mean seconds": seconds.mean(),
                "longest": seconds.max(),
            }
        )
        rivals += [_against(peer, config, dict(zip(indices, j0, strict=True))) for peer in peers]
    show("swap with its defaults", own)
    if rivals:
        show("swap against other heuristics", rivals)
