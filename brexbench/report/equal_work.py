"""How long our `bnb` needs for the work that El0ps, the code behind the paper's BnB, does in the paper's 30 minutes."""

import csv
import math
from pathlib import Path

PAPER_LIMIT = 1800.0
# `python -m benchmarks work save=1` writes it. Measure again when bnb's speed changes.
TABLE = Path(__file__).with_name("equal_work.csv")


def ratios() -> dict[tuple[str, str], float]:
    """By config and node order, how many times faster than El0ps our bnb is."""
    with TABLE.open(encoding="utf-8", newline="") as stream:
        return {(row["config"], row["order"]): float(row["ratio"]) for row in csv.DictReader(stream)}


def seconds(config: str, order: str) -> int | None:
    """None where the ratio has not been measured."""
    ratio = ratios().get((config, order))
    return math.ceil(PAPER_LIMIT / ratio) if ratio else None


def time_limit(config: str) -> int:
    """The time limit that gives a verdict at equal work for both node orders."""
    return max(seconds(config, order) or int(PAPER_LIMIT) for order in ("best", "depth"))
