"""Hold each claimed bound against every J0 that a stored run reached on the same problem."""

import json
import math
from collections.abc import Iterable
from typing import Any

from brexbench.search.result import GAP

Run = dict[str, Any]


def _bound(value: Any, default: float) -> float | list[float]:
    """One spelling for a side of the box, which a config can leave out, give once, or repeat for each column."""
    values = [float(item) for item in (value if isinstance(value, list) else [default if value is None else value])]
    return values[0] if len(set(values)) == 1 else values


def problem_of(run: Run) -> str:
    """Equal for two runs that minimised the same J0, whatever their configs, solvers, limits and versions."""
    settings = run["settings"]
    poisson = settings["loss"] == "kl"
    box = _bound(settings["lower"], 0.0 if poisson else -math.inf), _bound(settings["upper"], math.inf)
    named = [settings[name] for name in ("loss", "lambda2", "intercept", "standardize", "max_nonzeros")]
    return json.dumps([run["fingerprint"], run["lambda0"], box, settings["background"] or 1.0, named])


def best_runs(runs: Iterable[Run]) -> dict[str, Run]:
    """For each problem, the run with the lowest J0. The runner computed each of these from the run's x."""
    best: dict[str, Run] = {}
    for run in runs:
        if run["status"] != "failed" and run["j0"] < best.setdefault(problem := problem_of(run), run)["j0"]:
            best[problem] = run
    return best


def checked(run: Run, best: dict[str, Run]) -> Run:
    """The run, marked as failed if a bound that it claimed at any time lies above a J0 that was reached."""
    bounds = [bound for bound in (run["lower_bound"], *(point[2] for point in run["trace"])) if bound is not None]
    witness = best.get(problem_of(run), run)
    if run["status"] == "failed" or not bounds or max(bounds) <= witness["j0"] * (1 + GAP):
        return run
    reason = f"its lower bound is above a J0 that another solver reached: {witness['label']}, in {witness['config']}"
    nothing: Run = {"j0": None, "lower_bound": None, "trace": [], "support": [], "values": [], "recovery": {}}
    return run | nothing | {"status": "failed", "message": reason}
