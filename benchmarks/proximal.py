"""fbs and irl1 against plain dense NumPy, and graduated against irl1."""

import time

import numpy as np

from benchmarks.common import PAPER, instance, names, numbers, show, speed_ups
from brexbench import solve
from brexbench.bench import comparison
from tests.oracles import plain


def speed(configs: str = "", instances: str = "0-19") -> None:
    rows = []
    count = len(numbers(instances))
    for config in names(configs, PAPER):
        for name, twin in (("fbs", plain.fbs), ("irl1", plain.irl1)):
            ours, dense, same = [], [], 0
            for index in numbers(instances):
                result, problem = solve(instance(config, index), name), instance(config, index)
                start = time.perf_counter()
                x = twin(problem)
                dense.append(time.perf_counter() - start)
                ours.append(result.seconds)
                same += abs(problem.j0(x) / result.j0 - 1) < 1e-6
            ratios = speed_ups(dense, ours)
            rows.append({"config": config, "solver": name, "same J0": f"{same}/{count}",
                         "NumPy (ms)": 1e3 * np.mean(dense),
                         "ours (ms)": 1e3 * np.mean(ours), "times faster: median": ratios["times faster: median"],
                         "ratio of totals": ratios["ratio of totals"]})  # fmt: skip
    show(f"Proximal methods, mean of {count} instances", rows)


def graduated(configs: str = "", seeds: str = "0,3-6", instances: str = "0-19") -> None:
    """The best known J0 is the lowest of swap's and these. Seeds 1 and 2 were used to tune graduated."""
    solvers = {"irl1": ("irl1", {}), "graduated": ("graduated", {}), "swap": ("swap", {})}
    solvers["swap from graduated"] = ("swap", {"start": "graduated"})
    rows = []
    for config in names(configs, (*PAPER, "poisson")):
        results = [
            [solve(instance(config, index, seed=seed), name, **options) for name, options in solvers.values()]
            for seed in numbers(seeds)
            for index in numbers(instances)
        ]
        j0, seconds = (
            np.array([[getattr(run, field) for run in turn] for turn in results]).T for field in ("j0", "seconds")
        )
        excess = 100 * (j0 / j0.min(axis=0) - 1).round(9)
        rows.append({
            "config": config, "irl1 (%)": comparison.mean_of(excess[0]), "graduated (%)": comparison.mean_of(excess[1]),
            "its time ÷ irl1's: median": float(np.median(seconds[1] / seconds[0])),
            "of totals": seconds[1].sum() / seconds[0].sum(),
            "swap from it: wins/ties/losses": comparison.paired_values(j0[3], j0[2]).counts,
            "time ÷ swap's own: median": float(np.median(seconds[3] / seconds[2])),
            "of all": seconds[3].sum() / seconds[2].sum(),
        })  # fmt: skip
    show(f"Mean excess over the best known J0, seeds {seeds}, instances {instances}", rows)
