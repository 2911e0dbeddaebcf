"""Prove that the model found for each size has the lowest loss of any model of that size or less.

This is part of `select`, the best-subset selection. *Kept* columns are those that the user forces into every model. A
`Design` is the whole problem after centring and scaling. The *table* holds the best model found of each size. The
*noise level* is the loss below which a fit counts as exact, as only rounding error is left.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from brexbench.core.clock import Clock
from brexbench.core.design import Design
from brexbench.core.result import GAP
from brexbench.selection.terms import rank_analysis
from brexbench.selection.trees import SearchTree
from brexbench.solvers.search.goal import least_loss
from brexbench.solvers.search.options import ExactOptions
from brexbench.solvers.search.running import Control
from brexbench.solvers.search.sizes import Sizes


class SizeProofSettings(NamedTuple):
    """Budgets for proving single sizes."""

    # Where not all sizes are proved, the size that cross-validation chose gets the node budget divided by this.
    chosen_size_divisor: int = 10
    # It gets at least this many nodes, if the whole budget has them.
    chosen_size_nodes: int = 400
    # The time for bounding the loss of the kept columns alone. It is granted even past the time limit.
    kept_seconds: float = 0.2


SETTINGS = SizeProofSettings()


def _note_bound(table: Sizes, size: int, bound: float) -> None:
    """Mark a size as proved if this lower bound meets its loss.

    An exact fit is never marked, since another exact fit's loss may be lower by any factor. Nor is a loss that lies
    below the bound, which only rounding error can cause.
    """
    loss = table.at_most(size).loss
    if bound > table.design.noise and abs(loss - bound) <= GAP * loss:
        table.proved.add(size)


def prove_empty(table: Sizes) -> None:
    """Prove size 0.

    It has only one model, but if the kept columns are nearly dependent, their fit may miss its minimum.
    """
    design = table.design
    if not design.loss.built_in:  # nothing is proved about a user's loss
        return
    if design.always_included.size <= design.intercept:
        table.proved.add(0)
    else:
        _note_bound(table, 0, rank_analysis.loss_bound(design, Clock(SETTINGS.kept_seconds), kept_only=True))


@dataclass
class BestSubsetSolver:
    """Finds the best model of each size, and proves it by branch and bound. `asked` is the user's `prove_sizes`."""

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
            table.update(outcome.models)
            _note_bound(table, size, outcome.lower_bound)
            nodes = None if nodes is None else nodes - outcome.nodes - self.tree.nodes_to_start(table.design)

    def prove_all(self, table: Sizes, clock: Clock) -> None:
        """Prove every size, if the user asked for that or, by default, if it is quick."""
        if self.tree.is_small(table.design) if self.asked is None else self.asked:
            largest = min(table.design.max_support, max(table.models))
            self.prove(table, range(1, largest + 1), clock, None if self.asked else self.tree.nodes(table))

    def by_size(self, design: Design, clock: Clock, chosen: int = 0) -> Sizes:
        """Find a good model of every size, and prove what `prove_all` does.

        By default, also try to prove size `chosen`.
        """
        table = self.tree.by_size(design, clock)
        self.prove_all(table, clock)
        size = table.at_most(chosen).size
        if size and size not in table.proved and self.asked is None:
            nodes = self.tree.nodes(table)
            self.prove(
                table, [size], clock, max(nodes // SETTINGS.chosen_size_divisor, min(nodes, SETTINGS.chosen_size_nodes))
            )
        return table
