"""Look up the best known objective value J0 and lower bound for each of the paper's instances.

They are in optima.csv, which `python -m benchmarks optima` writes. A bundled config is a benchmark's YAML file that
ships with the package.
"""

import csv
import math
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from brexbench.bench.planning import loading
from brexbench.bench.storage.refutation import Run
from brexbench.core.errors import InputError
from brexbench.core.files import json_safe

TABLE = Path(__file__).with_name("optima.csv")


class Row(NamedTuple):
    """What is known about one instance.

    `seconds` and `nodes` describe the branch-and-bound search that gave the bound. That search may have taken several
    commands, which are then separated by semicolons.
    """

    config: str
    instance: int
    lambda0: float
    j0: float
    lower_bound: float
    status: str
    support: str
    found_by: str
    bounded_by: str
    seconds: float
    nodes: int
    verified_by: str = ""  # the command that wrote a proof of optimality, and had the checker confirm it


def read(path: Path) -> dict[tuple[str, int], Row]:
    """The rows, by config and instance."""
    kinds = Row.__annotations__
    with path.open(encoding="utf-8", newline="") as stream:
        rows = [Row(**{name: kinds[name](line[name]) for name in kinds}) for line in csv.DictReader(stream)]
    return {(row.config, row.instance): row for row in rows}


@cache
def bundled_settings(name: str) -> dict[str, Any] | None:
    """The settings of the bundled config of this name, as a stored run holds them."""
    try:
        (point,) = loading.load(str(loading.bundled()[name])).config.points("")
    except (KeyError, InputError):
        return None
    return json_safe(point.model_dump())


def _describes(row: Row | None, run: Run) -> bool:
    """Return whether the row is of the run's data. λ0 is computed from y, so it shows whether they are the same."""
    return row is not None and math.isclose(run["lambda0"] or 0.0, row.lambda0, rel_tol=1e-9)


def rows_for(runs: list[Run]) -> list[Row | None]:
    """For each run, the row of its problem, if the table has one.

    Problems are matched by their settings, as a fingerprint depends on the last digits that a machine gives.
    """
    table = read(TABLE)
    configs = {config for config, _ in table}
    found = []
    for run in runs:
        rows = (table.get((name, run["instance"])) for name in configs if run["settings"] == bundled_settings(name))
        found.append(next((row for row in rows if _describes(row, run)), None))
    return found
