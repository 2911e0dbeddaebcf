"""Proofs that the models found are the best of their sizes."""

import numpy as np

from brexbench.model.design import Design
from brexbench.search.clock import Clock
from brexbench.search.goal import Goal
from brexbench.search.local.sized import BySize
from brexbench.search.result import GAP
from brexbench.selection.floor import exact_loss
from brexbench.solvers import exact

# A table of up to this many columns is always filled to its last size.
_FILLED = 32


def choices(design: Design) -> int:
    """The number of columns that there are to choose from."""
    return int(np.count_nonzero(design.penalised & design.usable))


def distinct_rows(design: Design) -> int:
    """The number of different rows of [A y], or a number above `design.size` if there are more.

    Copies count once, as a row with a weight does. Rows are told apart by a random combination of their entries.
    """
    count = np.unique(design.loss.y).size
    if count > design.size:
        return count
    mix = np.random.default_rng(0).standard_normal(design.size) / np.where(design.norms > 0, design.norms, 1.0)
    return np.unique(design.times(mix).astype(np.float32) + 1j * design.loss.y).size


def dependent(table: BySize) -> bool:
    """Whether the columns seem dependent: they outnumber the rows, or the last ones lowered the loss no further."""
    design = table.design
    few = choices(design) <= _FILLED
    return choices(design) >= design.rows or (few and max(table.models) < min(design.most, choices(design)))


def prove(table: BySize, sizes: range, clock: Clock, options: exact.Options, nodes: int | None) -> set[int]:
    """Those of `sizes` at which no model with at most as many columns beats the table's, which this may improve.

    The searches share a budget of `nodes`, and not of seconds, so that they prove the same on every machine. Of an
    exact fit nothing is proved, since another one's loss may be lower by any factor.
    """
    proved = set()
    floor = exact_loss(table.design)
    for size in sizes:
        if clock.expired() or (nodes is not None and nodes <= 0) or table.models[table.at_most(size)].loss <= floor:
            break
        goal = Goal(np.ones(size + 1), np.zeros(size + 1), floor)
        settings = exact.Options(seed=options.seed, memory_mb=options.memory_mb, max_nodes=nodes, local_search=False)
        proof = exact.prove(table.design.with_most(size), goal, table.fit(table.at_most(size)), clock.quiet(), settings)
        table.offer(proof.best)
        if proof.lower_bound > floor and proof.lower_bound >= (1 - GAP) * table.models[table.at_most(size)].loss:
            proved.add(size)
        nodes = None if nodes is None else nodes - proof.nodes
    return proved
