"""Node limits for branch and bound (BnB) on the paper's hard instances, which have k = 25 true nonzeros.

The paper gives BnB 30 minutes. A limit on nodes, unlike one on time, makes results independent of the machine. The full
budget is the number of nodes that El0ps, the code that the paper cites, visits in those 30 minutes.
"""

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
    """Return each full budget and how it was measured, by the config's name and the node order."""
    with TABLE.open(encoding="utf-8", newline="") as stream:
        return {(row["config"], row["order"]): row for row in csv.DictReader(stream)}


def nodes(config: str, order: str) -> int | None:
    """Return the full budget of nodes, or None for a config that BnB solves to optimality."""
    row = rows().get((config, order))
    return int(row["nodes"]) if row else None
