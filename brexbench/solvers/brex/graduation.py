"""Graduated B-rex: graduated non-convexity (Blake and Zisserman, 1987) on the paper's own family of penalties.

As γ falls to 0, α⁺ passes the box, which is the second case of Proposition 1, and β tends to the convex envelope. At
the γ of Theorem 1 it is exact. Every β between lies below ℓ0. So minimise for a rising γ, each from the last.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from brexbench.core.design import Design
from brexbench.solvers.brex import methods, relaxation
from brexbench.solvers.brex.descent import Descent
from brexbench.solvers.brex.penalty import Penalty
from brexbench.solvers.brex.relaxation import BRexOptions


class Schedule(NamedTuple):
    """The stages before the exact one. Their γ is a share of that which the curvature near a fit calls for."""

    first_share: float
    last_share: float
    reweightings: int  # in each stage
    tolerance: float  # of each weighted problem
    most_iterations: int  # for each, but for the first: that one is convex, and all the others build on it


# These were tuned on other seeds than the paper's. The first lingers where γ is small and the support is chosen. The
# second starts where columns enter more sparingly, which costs little and wins on other instances.
BY_GRADIENT = (Schedule(0.04, 0.4, 6, 1e-3, 1000), Schedule(0.15, 0.65, 3, 1e-3, 1000))
# For `spikes`, whose iterations are Newton steps.
BY_ROUNDS = Schedule(0.03, 0.3, 2, 3e-3, 1)
# Momentum is for columns that are much alike, and its first steps are short: they must not pass for convergence.
WITH_MOMENTUM = Schedule(0.04, 0.4, 3, 1e-5, 300)
_MOST_AT_FIRST = 2000


def _stages(design: Design, options: BRexOptions, count: int, schedule: Schedule) -> Iterator[Penalty]:
    """The bound on the curvature of `kl` is far above any that a fit has, so the shares are not of that."""
    fitted = relaxation.gamma_for(design, options, np.minimum(design.fitted_curvatures, design.curvatures))
    for share in np.geomspace(schedule.first_share, schedule.last_share, count):
        yield relaxation.beta_for(design, options, share * fitted)


def graduate(descent: Descent, exact: Penalty, options: BRexOptions, stages: int, schedule: Schedule) -> None:
    """A few rough steps of IRL1 under each penalty, of which `exact` is the last."""
    most = _MOST_AT_FIRST
    for beta in itertools.chain(_stages(descent.design, options, stages - 1, schedule), [exact]):
        for _ in range(schedule.reweightings):
            if descent.clock.expired():
                return
            descent.minimise(methods.majorant(beta, descent.x), schedule.tolerance, most)
            most = schedule.most_iterations
