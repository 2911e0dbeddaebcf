"""Detect false lower bounds, by checking each against every objective value J0 reached on the same problem."""

import json
import math
from collections.abc import Iterable
from typing import Any

from brexbench.bench import comparison
from brexbench.bench.planning.config import loss_like
from brexbench.bench.planning.recipes import RECIPES
from brexbench.core import losses
from brexbench.core.messages import joined

# The stored record of one solver on one instance. docs/formats/stored.md describes its fields.
Run = dict[str, Any]
# The status that tables give a run whose bound is false. No stored run has it, as the evidence may come later.
REFUTED = "refuted"


def _bound(value: float | str | list[float | str] | None, default: float) -> float | list[float]:
    """One spelling for a side of the box, which a config can leave out, give once, or repeat for each column."""
    if value is None:
        return float(default)
    values = [float(item) for item in value] if isinstance(value, list) else [float(value)]
    return values[0] if len(set(values)) == 1 else values


def problem_of(run: Run) -> str:
    """Return a key that is equal for two runs that minimised the same J0, whatever their solvers and limits."""
    settings = run["settings"]
    like = loss_like(settings["loss"])
    recipe = RECIPES.get((settings["recipe"], like))
    lowest = 0.0 if losses.named(like).nonnegative else -math.inf
    box = [_bound(settings["lower"], lowest), _bound(settings["upper"], math.inf)]
    if recipe and recipe.own_box:
        box = [settings["recipe"]]  # it follows from the data and lambda2
    named = [settings[name] for name in ("loss", "lambda2", "intercept", "standardize", "max_nonzeros")]
    named.append(run["loss_source"])  # the name of a user's loss does not say what its file holds
    return json.dumps([run["fingerprint"], run["lambda0"], box, settings["background"] or 1.0, named])


def best_runs(runs: Iterable[Run]) -> dict[str, Run]:
    """For each problem, the run with the lowest J0. The runner computed each of these from the run's x."""
    best: dict[str, Run] = {}
    for run in runs:
        if run["status"] == "failed":
            continue
        problem = problem_of(run)
        if problem not in best or run["j0"] < best[problem]["j0"]:
            best[problem] = run
    return best


def checked(run: Run, best: dict[str, Run]) -> Run:
    """The run with the `best_known` J0 of its problem, and marked as refuted if a bound that it ever claimed is above.

    A refuted run loses its bounds and its certificate. It keeps its J0, which the runner computed from its x.
    """
    bounds = [bound for bound in (run["lower_bound"], *(point[2] for point in run["trace"])) if bound is not None]
    witness = best.get(problem_of(run), run)
    run = run | {"best_known": witness["j0"]}
    if (
        run["status"] == "failed"
        or not bounds
        or comparison.difference(max(bounds), witness["j0"], run["empty_j0"] or 0.0) <= 0
    ):
        return run
    reason = (
        f"refuted: its lower bound is above a J0 that another solver reached: {witness['label']}, in "
        f"{witness['config']} ({max(bounds):.9g} against {witness['j0']:.9g})"
    )
    return run | {
        "status": REFUTED,
        "message": joined(reason, run["message"]),
        "lower_bound": None,
        "trace": [[seconds, j0, None] for seconds, j0, _ in run["trace"]],
    }
