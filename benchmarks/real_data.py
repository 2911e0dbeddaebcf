"""swap and exact on two public data sets, from a folder that holds riboflavin.npz and colon.npz."""

import numpy as np

from benchmarks.common import data_file, numbers, show
from brexbench import Problem, solve

# The name, the loss, α, λ2, the bound, and the lowest J0 known.
_SETS = (("riboflavin", "ls", 0.02, 0.0, 1.5, 5.831424), ("colon", "logistic", 0.04, 1.0, 2.0, 21.632071))
_LAST_DECIMAL = 1e-6


def _search(problem: Problem, known: float, seed: int, limit: float) -> tuple[float, float]:
    """The J0 and the seconds of a swap that is stopped once it has the known value, or at the limit."""
    result = solve(problem, "swap", limit, lambda point: point.j0 <= known + _LAST_DECIMAL, seed=seed)
    return result.j0, result.seconds


def run(seeds: str = "0-9", search: float = 10.0, limit: float = 15.0) -> None:
    """swap gets `search` seconds for each seed, and exact gets `limit`."""
    rows = []
    for name, loss, alpha, lambda2, bound, known in _SETS:
        if (path := data_file(f"{name}.npz")) is None:
            continue
        data = np.load(path)
        A, y = data["A"], data["y"] - (data["y"].mean() if loss == "ls" else 0)
        problem = Problem((A - A.mean(axis=0)) / A.std(axis=0), y, loss, None, lambda2, -bound, bound, alpha=alpha)
        j0, seconds = np.array([_search(problem, known, seed, search) for seed in numbers(seeds)]).T
        proved = solve(problem, "exact", limit)
        rows.append({
            "data": name, "best known J0": f"{known:.6f}",
            f"seeds with which swap reaches it in {search:g} s": f"{np.sum(j0 <= known + _LAST_DECIMAL)}/{j0.size}",
            "median seconds": float(np.median(seconds)), "exact J0": f"{proved.j0:.6f}", "its seconds": proved.seconds,
            "its gap": "certified" if proved.status == "optimal" else f"{proved.gap:.0%}",
        })  # fmt: skip
    if rows:
        show("Real data", rows)
