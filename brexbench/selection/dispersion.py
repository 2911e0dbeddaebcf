"""Estimate the dispersion, which is how much more the response varies than its likelihood allows.

The estimate is Pearson's χ² statistic of the fit of all columns, divided by its degrees of freedom.

This is part of `select`, the best-subset selection. A `Design` is the whole problem after centring and scaling.
"""

import math
from typing import NamedTuple

import numpy as np

from brexbench.core.clock import Clock
from brexbench.core.design import Design
from brexbench.core.errors import InputError
from brexbench.core.messages import argument
from brexbench.selection.terms import rank_analysis
from brexbench.selection.terms.bounds.table import MAX_COLUMNS


class DispersionSettings(NamedTuple):
    """Thresholds for the estimate of the dispersion."""

    # The estimate is rounded to this many digits, on which other machines agree, so that they can resume a checkpoint.
    digits: int = 10
    # Below this, the fit is exact or separates the rows, and the deviance cannot be divided by the estimate.
    smallest: float = 1e-6
    # The user is warned of a dispersion above this.
    high: float = 1.5
    # To be warned of, it must also be this many standard errors above 1.
    standard_errors: float = 3.0


SETTINGS = DispersionSettings()


class Dispersion(NamedTuple):
    """An estimate of the dispersion, with its degrees of freedom."""

    value: float
    degrees: float

    @property
    def is_high(self) -> bool:
        return self.value > max(SETTINGS.high, 1 + SETTINGS.standard_errors * math.sqrt(2 / self.degrees))


def of_full_fit(design: Design, n_rows: float, clock: Clock) -> Dispersion | None:
    """Estimate the dispersion. Return None if all columns cannot be fitted in time, or leave no degree of freedom."""
    found = rank_analysis.full_fit(design, clock) if design.n_columns < n_rows else None
    if found is None or found[1] >= n_rows:
        return None
    fit, rank = found
    loss = design.loss
    mean = loss.mean(fit.z + loss.offset, loss.background)
    variance = mean * (1 - mean) if loss.takes_labels else mean
    squares = np.divide((loss.y - mean) ** 2, variance, out=np.zeros(mean.size), where=variance > 0)
    return Dispersion(float(f"{loss.weights @ squares / (n_rows - rank):.{SETTINGS.digits}e}"), n_rows - rank)


def required(name: str, design: Design, n_rows: float, clock: Clock) -> Dispersion:
    """Estimate the dispersion for QAIC or QBIC, or raise an InputError that says why that is not possible."""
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
    if not SETTINGS.smallest < found.value < math.inf:
        raise InputError.about("criterion", f'{needs}, which leaves no residuals to speak of; use "{name[1:]}"')
    return found
