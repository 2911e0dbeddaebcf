"""The information criteria, both as scores and as objectives for a branch-and-bound search.

docs/guides/selection.md states each formula, and docs/theory/criteria.md derives the objective. EBIC is the extended
BIC of Chen and Chen (2008), and AICc is the corrected AIC of Hurvich and Tsai (1989).

This is part of `select`, the best-subset selection. *Kept* columns are those that the user forces into every model. A
`Design` is the whole problem after centring and scaling. Its `penalised` columns are those that count toward the size.
The `Goal` is the objective, as a function of a model's loss and size. The *noise level* is the loss below which a fit
counts as exact, as only rounding error is left.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import gammaln

from brexbench.core.design import Design
from brexbench.core.errors import InputError
from brexbench.core.kernels.jit import Floats
from brexbench.core.result import GAP
from brexbench.solvers.search.goal import Goal

QUASI = ("qbic", "qaic")
NAMES = ("bic", "aic", "aicc", "ebic", *QUASI)
# The objective's factor stops growing at e to this power, so that no product overflows. That can only lower a bound.
_LARGEST_LOG = 300.0


@dataclass(frozen=True)
class Criterion:
    """An information criterion, which scores a model by its loss and its size k.

    The score is M·ln(2·max(loss, noise_level)/M) + cost(k) for least squares, and 2·loss/dispersion + cost(k)
    otherwise.

    Attributes:
        n_rows: M, the number of rows or the sum of their weights.
        n_candidates: P, the number of columns that are not kept.
        n_fixed: the number of parameters in every model: the intercept, the kept columns and, for least squares, the
            variance.
        max_support: the largest size k that is compared.
        noise_level: the loss at or below which a fit counts as exact.
        dispersion: the divisor of QAIC and QBIC. It is None, which stands for 1, for the other criteria.
    """

    name: str
    least_squares: bool
    n_rows: float
    n_candidates: int
    n_fixed: int
    max_support: int
    noise_level: float
    dispersion: float | None = None

    @cached_property
    def costs(self) -> Floats:
        """cost(k) for each size k from 0 to `max_support`."""
        k = np.arange(self.max_support + 1.0)
        if self.name in ("aic", "qaic"):
            return 2 * k
        if self.name == "aicc":
            parameters = k + self.n_fixed
            return 2 * k + 2 * parameters * (parameters + 1) / (self.n_rows - parameters - 1)
        if self.name in ("bic", "qbic"):
            return math.log(self.n_rows) * k
        log_models = gammaln(self.n_candidates + 1) - gammaln(k + 1) - gammaln(self.n_candidates - k + 1)
        return math.log(self.n_rows) * k + 2 * np.maximum(log_models, 0.0)

    @cached_property
    def _rising_costs(self) -> Floats:
        """For each size, the least cost of that size or a larger one.

        A search needs costs that never fall, and those of EBIC fall at the largest sizes.
        """
        return np.minimum.accumulate(self.costs[::-1])[::-1]

    def underrates(self, size: int) -> bool:
        """Return whether `goal` charges less for this size than the criterion does."""
        return bool(self._rising_costs[size] < self.costs[size]) or self.overflows(size)

    def overflows(self, size: int) -> bool:
        """Return whether the objective's factor is capped at this size, as when the weights add up to nearly 0."""
        return self.least_squares and bool(self._rising_costs[size] / self.n_rows > _LARGEST_LOG)

    @cached_property
    def goal(self) -> Goal:
        """The objective that a search minimises, with a tolerance that amounts to GAP/2 in the score.

        `from_goal` of a model's objective value is never above the model's score.
        """
        costs = self._rising_costs
        if self.least_squares:
            factor = np.exp(np.minimum(costs / self.n_rows, _LARGEST_LOG))
            return Goal(factor, np.zeros(costs.size), self.noise_level, relative=GAP / 2 / self.n_rows)
        dispersion = self.dispersion or 1.0
        return Goal(np.ones(costs.size), dispersion * costs / 2, relative=0.0, absolute=dispersion * GAP / 4)

    def from_goal(self, value: float) -> float:
        """Convert a value of `goal`, or a bound on it, to a score."""
        if not self.least_squares:
            return 2 * value / (self.dispersion or 1.0)
        return self.n_rows * math.log(2 * value / self.n_rows) if value > 0 else -math.inf

    def score(self, loss: float, size: int) -> float:
        return self.from_goal(max(loss, self.noise_level)) + float(self.costs[size])

    def is_near_noise_level(self, value: float) -> bool:
        """Return whether a model with a loss below the noise level could have this objective value or a higher one."""
        return self.least_squares and value <= self.noise_level * self.goal.factor[-1]


def _kept_parameters(design: Design, by_rank: bool) -> int:
    """Count the intercept and the kept columns, or take their rank if `by_rank` is true."""
    if not by_rank or not design.always_included.size:
        return int(np.count_nonzero(~design.penalised))
    return int(
        np.linalg.matrix_rank(design.columns(design.always_included) / design.norms[design.always_included, None])
    )


def criterion(
    name: str, design: Design, n_rows: float, noise_level: float, by_rank: bool, dispersion: float | None
) -> Criterion:
    """Build the named criterion for a design, or raise an InputError if it does not apply.

    With `by_rank`, AICc counts the kept columns by their rank.
    """
    meaning = (
        "M is the number of rows, or the sum of their weights, each of which counts as that many copies of its row"
    )
    if not design.loss.likelihood:
        raise InputError.about(
            "criterion", f'{name} needs a likelihood, and the {design.loss.name} loss has none; use "cv"'
        )
    if name in ("bic", "ebic", "qbic") and n_rows <= 1:
        raise InputError.about(
            "criterion", f"{name} charges ln M for a column, so M must be above 1, not {n_rows:g}; {meaning}"
        )
    least_squares = design.loss.quadratic
    n_fixed = _kept_parameters(design, by_rank and name == "aicc")
    if least_squares:
        n_fixed += 1  # the variance
    max_support = design.max_support
    if name == "aicc":
        max_support = min(max_support, math.ceil(n_rows - n_fixed - 1) - 1)
        if max_support < 0:
            raise InputError.about("criterion", f"aicc needs M above {n_fixed + 1} here, not {n_rows:g}; {meaning}")
    n_candidates = int(np.count_nonzero(design.penalised))
    return Criterion(
        name,
        least_squares,
        n_rows,
        n_candidates,
        n_fixed,
        max_support,
        noise_level if least_squares else 0.0,
        dispersion,
    )
