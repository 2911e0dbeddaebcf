"""Proofs that the models found are the best of their sizes."""

from collections.abc import Iterable
from dataclasses import dataclass

from brexbench.core.clock import Clock
from brexbench.core.design import Design
from brexbench.core.result import GAP
from brexbench.selection.terms import rank_analysis
from brexbench.selection.trees import SearchTree
from brexbench.solvers.search.goal import least_loss
from brexbench.solvers.search.options import ExactOptions
from brexbench.solvers.search.running import Control
from brexbench.solvers.search.sizes import Sizes

# Where not all sizes are proved, the one that cross-validation chose gets this part of the nodes, or this many.
_PART_FOR_ONE, _NODES_FOR_ONE = 10, 400
# Seconds for the bound on the fit of the kept columns, which a search that is out of time gets too.
_KEPT_SECONDS = 0.2


def _note_bound(table: Sizes, size: int, bound: float) -> None:
    """Of an exact fit nothing is proved, since another one's loss may be lower by any factor.

    Nor of a loss below the bound, which only rounding error can give.
    """
    loss = table.at_most(size).loss
    if bound > table.design.noise and abs(loss - bound) <= GAP * loss:
        table.proved.add(size)


def prove_empty(table: Sizes) -> None:
    """There is one model of size 0, but the fit of kept columns that are nearly dependent may miss its loss."""
    design = table.design
    if design.always.size <= design.intercept:
        table.proved.add(0)
    else:
        _note_bound(table, 0, rank_analysis.loss_bound(design, Clock(_KEPT_SECONDS), kept_only=True))


@dataclass
class SizeProver:
    """`asked` is the user's `prove_sizes`."""

    tree: SearchTree
    options: ExactOptions
    asked: bool | None = None

    def prove(self, table: Sizes, sizes: Iterable[int], clock: Clock, nodes: int | None) -> None:
        """Try to prove these sizes, which may improve their models.

        The searches share a budget of `nodes`, and not of seconds, so that they prove the same on every machine.
        """
        noise = table.design.noise
        for size in sizes:
            best = table.at_most(size)
            if clock.expired() or (nodes is not None and nodes <= 0) or best.loss <= noise:
                return
            if best.size < size and not self.tree.terms.single:  # whole terms may have no model of this rank
                continue
            options = ExactOptions(
                seed=self.options.seed,
                memory_mb=self.options.memory_mb,
                max_nodes=nodes,
                local_search=not self.tree.starts_from_table,
            )
            outcome = self.tree.search(table, least_loss(size, noise), 1, Control(clock.child(), options))
            table.take(outcome.models)
            _note_bound(table, size, outcome.lower_bound)
            nodes = None if nodes is None else nodes - outcome.nodes - self.tree.nodes_to_start(table.design)

    def prove_all(self, table: Sizes, clock: Clock) -> None:
        """If the user asked for it, or it is quick."""
        if self.tree.is_small(table.design) if self.asked is None else self.asked:
            largest = min(table.design.most, max(table.models))
            self.prove(table, range(1, largest + 1), clock, None if self.asked else self.tree.nodes(table))

    def by_size(self, design: Design, clock: Clock, chosen: int = 0) -> Sizes:
        """Every size up to `design.most`. The `chosen` one always gets a try."""
        table = self.tree.by_size(design, clock)
        self.prove_all(table, clock)
        size = table.at_most(chosen).size
        if size and size not in table.proved and self.asked is None:
            nodes = self.tree.nodes(table)
            self.prove(table, [size], clock, max(nodes // _PART_FOR_ONE, min(nodes, _NODES_FOR_ONE)))
        return table
