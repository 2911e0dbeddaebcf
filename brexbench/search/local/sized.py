"""Local search with the number of nonzeros held fixed."""

import numpy as np

from brexbench.kernels.jit import Floats
from brexbench.model.design import Design
from brexbench.search.clock import Clock
from brexbench.search.local.fit import Fit, fit, fit_point
from brexbench.search.local.moves import NONE, Neighbourhood, apply


def best_of_size(design: Design, start: Floats, size: int, clock: Clock) -> Floats:
    """Add to or drop from the support of `start` until it has `size` members, then swap while that lowers the loss."""
    # With no price on nonzeros, adds always rank first and swaps are ranked by loss alone.
    free = design.with_lambda0(0.0)
    neighbourhood, at = Neighbourhood(free), fit_point(free, start, clock)
    for _ in range(20 + 2 * size):
        surplus = at.size - size
        neighbourhood.reweight(at, 0.2)
        trials: list[Fit] = []
        if surplus > 0:
            moves = [[i, NONE] for i in np.flatnonzero(design.paid[at.support]).tolist()]
        else:
            moves = neighbourhood.ranked(at, np.empty(0, np.int64), 0.0, adds=surplus < 0)[:4]
        for dropped, added in moves:
            support, values = apply(at, dropped, added)
            trials.append(fit(free, np.array(support, np.int64), np.array(values), clock))
        best = min(trials, key=lambda trial: trial.j0, default=at)
        if clock.expired() or (surplus <= 0 and best.j0 >= at.j0 * (1 - 1e-11)):
            break
        at = best
    return at.point(design.size)
