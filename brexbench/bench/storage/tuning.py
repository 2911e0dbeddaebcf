"""Choose among the runs of a tuned config, by their error on validation rows."""

import json
import math
from typing import Any

from brexbench.bench.storage.refutation import Run


def _validation_error(run: Run) -> float:
    error = run["recovery"].get("validation_error")
    return math.inf if error is None else float(error)


def chosen(runs: list[Run], tuned: dict[str, Any]) -> list[Run]:
    """Of the runs that differ only in what is tuned, the best. Of equal ones it is the first, as `tune` lists them."""
    if not tuned:
        return runs
    best: dict[str, Run] = {}
    for run in runs:
        rest = {name: value for name, value in (run["settings"] | run["swept"]).items() if name not in tuned}
        case = json.dumps([run["label"], run["instance"], run["repeat"], rest])
        if case not in best or _validation_error(run) < _validation_error(best[case]):
            best[case] = run
    return list(best.values())
