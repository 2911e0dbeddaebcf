"""The model of lowest AIC or BIC, with a proof."""

import math

from brexbench.errors import InputError
from brexbench.model import checks
from brexbench.model.design import Design
from brexbench.search import goal
from brexbench.search.clock import Clock
from brexbench.search.local.sized import BySize
from brexbench.search.tree.search import Proof
from brexbench.selection import sizes
from brexbench.solvers import exact

# Every size is searched up to this many columns: by sweeps, and by the general walk, whose steps are dearer.
_ALL_SIZES = {True: 250, False: 64}
# With more columns, the sizes go on past the best one by this many, or by this share of it.
_BEYOND, _BEYOND_SHARE = 10, 0.25


class Criterion:
    """The score M·ln(2·loss/M) + price·k for least squares, and 2·loss + price·k otherwise."""

    def __init__(self, name: str, design: Design) -> None:
        self.rows, self._least_squares = float(design.loss.weights.sum()), design.loss.quadratic
        if name == "bic" and self.rows <= 1:
            raise InputError(
                f"criterion: bic prices a column at ln M, so M must be above 1, not {self.rows:g}; M is the number of "
                "rows, or the sum of their weights, each of which counts as that many copies of its row"
            )
        self.price = math.log(self.rows) if name == "bic" else 2.0
        self.goal = goal.criterion(self._least_squares, self.price, self.rows, design.most, sizes.exact_loss(design))

    def from_goal(self, value: float) -> float:
        """The score for a value of `goal`, or for a bound on it."""
        if self._least_squares:
            return self.rows * math.log(2 * max(value, self.goal.floor) / self.rows)
        return 2 * value

    def score(self, loss: float, size: int) -> float:
        return self.from_goal(loss) + self.price * size

    def best_size(self, table: BySize) -> int:
        return min((self.score(model.loss, size), size) for size, model in table.models.items())[1]


def minimise(criterion: Criterion, table: BySize, clock: Clock, options: exact.Options) -> Proof:
    """Fill the table, and search the tree from its best model. The clock hears values of the criterion's goal."""
    design, target = table.design, criterion.goal
    everything = sizes.choices(design) <= _ALL_SIZES[table.swept]
    lowest, best = math.inf, 0

    def wanted(size: int) -> bool:
        nonlocal lowest, best
        if size - 1 in table.models and (value := target.value(table.models[size - 1].loss, size - 1)) < lowest:
            lowest, best = value, size - 1
            clock.report(lowest)
        return everything or size <= best + max(_BEYOND, _BEYOND_SHARE * best)

    clock.report(target.value(table.models[0].loss, 0))
    table.fill(wanted, clock)
    if options.start is not None:
        table.offer_point(design.from_user(checks.floats("start", options.start)), clock)
    proof = exact.prove(design, target, table.fit(criterion.best_size(table)), clock, options)
    new = table.offer(proof.best)
    table.put(proof.best)  # its loss is from the rows themselves, and the table's may be from compressed ones
    if new:
        table.spread(proof.best.size, clock, max(table.models))
    return proof
