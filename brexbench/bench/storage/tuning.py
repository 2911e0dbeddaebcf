"""Choose each solver's hyperparameters: of the runs with each candidate value, take the least validation error."""

import json
import math
from collections import defaultdict
from collections.abc import Collection

from brexbench.bench.storage.refutation import Run


def _validation_error(run: Run) -> tuple[bool, float]:
    """For sorting, with the failed runs last."""
    error = run["recovery"].get("validation_error")
    return run["status"] == "failed", math.inf if error is None else float(error)


def chosen(runs: list[Run], tuned: Collection[str]) -> list[Run]:
    """The best of each set of runs that differ only in what is tuned, with the number of `failed_runs` in that set.

    A tie goes to the value that the config's `tune` lists first.
    """
    if not tuned:
        return runs
    candidates = defaultdict(list)
    for run in runs:
        rest = {name: value for name, value in (run["settings"] | run["swept"]).items() if name not in tuned}
        candidates[json.dumps([run["label"], run["instance"], run["repeat"], rest])].append(run)
    return [
        min(tried, key=_validation_error) | {"failed_runs": sum(run["status"] == "failed" for run in tried)}
        for tried in candidates.values()
    ]
