"""fbs and irl1 against plain dense NumPy."""

import time

from benchmarks.common import PAPER, instance, show, speed_ups
from brexbench import solve
from tests.oracles import plain


def speed() -> None:
    rows = []
    for config in PAPER:
        for name, twin in (("fbs", plain.fbs), ("irl1", plain.irl1)):
            ours, dense, same = [], [], 0
            for index in range(20):
                result, problem = solve(instance(config, index), name), instance(config, index)
                start = time.perf_counter()
                x = twin(problem)
                dense.append(time.perf_counter() - start)
                ours.append(result.seconds)
                same += abs(problem.j0(x) / result.j0 - 1) < 1e-6
            ratios = speed_ups(dense, ours)
            rows.append({"config": config, "solver": name, "same J0": f"{same}/20", "NumPy (ms)": 50 * sum(dense),
                         "ours (ms)": 50 * sum(ours), "times faster: median": ratios["times faster: median"],
                         "ratio of totals": ratios["ratio of totals"]})  # fmt: skip
    show("Proximal methods, mean of 20 instances", rows)
