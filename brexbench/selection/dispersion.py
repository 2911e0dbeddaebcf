"""How much more the response varies than its likelihood allows: Pearson's χ² for each degree of freedom."""

import math
from typing import NamedTuple

import numpy as np

from brexbench.core.clock import Clock
from brexbench.core.design import Design
from brexbench.core.errors import InputError
from brexbench.core.messages import argument
from brexbench.selection.terms import rank_analysis
from brexbench.selection.terms.bounds.table import MAX_COLUMNS

# Other machines agree on this many digits, so that they can go on from a checkpoint.
_DIGITS = 10
# Below this, the full fit is exact or separates the rows, and nothing can be divided by it.
_LEAST = 1e-6
# It is high above this, if that is also so many of its own standard errors above 1.
_HIGH, _ERRORS = 1.5, 3.0


class Dispersion(NamedTuple):
    value: float
    degrees: float  # of freedom

    @property
    def is_high(self) -> bool:
        return self.value > max(_HIGH, 1 + _ERRORS * math.sqrt(2 / self.degrees))


def of_full_fit(design: Design, n_rows: float, clock: Clock) -> Dispersion | None:
    """None if all columns together cannot be fitted in time, or leave no degree of freedom."""
    found = rank_analysis.full_fit(design, clock) if design.size < n_rows else None
    if found is None or found[1] >= n_rows:
        return None
    fit, rank = found
    loss = design.loss
    mean = loss.mean(fit.z + loss.offset, loss.background)
    variance = mean * (1 - mean) if loss.takes_labels else mean
    squares = np.divide((loss.y - mean) ** 2, variance, out=np.zeros(mean.size), where=variance > 0)
    return Dispersion(float(f"{loss.weights @ squares / (n_rows - rank):.{_DIGITS}e}"), n_rows - rank)


def required(name: str, design: Design, n_rows: float, clock: Clock) -> Dispersion:
    """For a criterion that divides the deviance by it."""
    if design.loss.quadratic or not design.loss.likelihood:
        raise InputError.about(
            "criterion",
            f"{name} is for counts, as with ",
            argument("loss", "poisson"),
            f", and not for {design.loss.name}",
        )
    found = of_full_fit(design, n_rows, clock)
    needs = f"{name} takes its dispersion from the fit of all columns"
    if found is None and clock.expired():
        raise InputError.about("criterion", f"{needs}, which was not finished in time")
    if found is None:
        raise InputError.about(
            "criterion", f'{needs}, which needs more rows than columns, and at most {MAX_COLUMNS:,} of those; use "cv"'
        )
    if not _LEAST < found.value < math.inf:
        raise InputError.about("criterion", f'{needs}, which leaves no residuals to speak of; use "{name[1:]}"')
    return found
