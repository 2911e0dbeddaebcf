"""BnB's nodes at k = 25. The full budget is what El0ps, the code that the paper cites, visits in its 30 minutes."""

import csv
from pathlib import Path

PAPER_SECONDS = 1800.0
# The budget of `make figures`, which gives BnB about a third of a second for each instance.
DEFAULT_NODES = 2000
# Depth-first finds nearly all that it ever will in its first dive, which this budget just covers.
SHORT_NODES = 300
# `python -m benchmarks budgets` writes it. It describes El0ps alone, so it stands when our bnb's speed changes.
TABLE = Path(__file__).with_name("budgets.csv")


def rows() -> dict[tuple[str, str], dict[str, str]]:
    """By config and node order, the budget and how it was measured."""
    with TABLE.open(encoding="utf-8", newline="") as stream:
        return {(row["config"], row["order"]): row for row in csv.DictReader(stream)}


def nodes(config: str, order: str) -> int | None:
    """The full budget. None for a config on which BnB runs to the end."""
    row = rows().get((config, order))
    return int(row["nodes"]) if row else None
