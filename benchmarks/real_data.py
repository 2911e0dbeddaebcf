"""swap and exact on two public data sets, from a folder that holds riboflavin.npz and colon.npz."""

import os
from pathlib import Path

import numpy as np

from benchmarks.common import show
from brexbench import Problem, solve

_SETS = (("riboflavin", "ls", 0.02, 0.0, 1.5), ("colon", "logistic", 0.04, 1.0, 2.0))


def run() -> None:
    if "BREXBENCH_DATA" not in os.environ:
        print("\nReal data: skipped. Set BREXBENCH_DATA to a folder with riboflavin.npz and colon.npz.")
        return
    rows = []
    for name, loss, alpha, lambda2, bound in _SETS:
        data = np.load(Path(os.environ["BREXBENCH_DATA"], f"{name}.npz"))
        A, y = data["A"], data["y"] - (data["y"].mean() if loss == "ls" else 0)
        problem = Problem((A - A.mean(axis=0)) / A.std(axis=0), y, loss, None, lambda2, -bound, bound, alpha=alpha)
        found, proved = solve(problem, "swap", 10), solve(problem, "exact", 60)
        rows.append({"data": name, "swap J0, 10 s": f"{found.j0:.6f}", "nonzeros": found.support.size,
                     "exact J0, 60 s": f"{proved.j0:.6f}", "exact gap (%)": 100 * (proved.gap or 0.0)})  # fmt: skip
    show("Real data", rows)
