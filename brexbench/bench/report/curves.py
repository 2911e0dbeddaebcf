"""Compute curves against time, and performance profiles, from the traces of runs.

A trace lists a solver's progress as points (seconds, objective value J0, lower bound). A run's excess is its J0 divided
by the best known one, minus 1.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from brexbench.bench import comparison
from brexbench.core.kernels.jit import Floats

# Times are drawn on a log scale, and compared as ratios. Anything shorter than this is the timer's own noise.
SHORTEST = 1e-5
# A performance profile is drawn if two solvers each reach its target on this fraction of the problems.
_MIN_SOLVED_FRACTION = 0.25
Trace = Sequence[Sequence[float | None]]


def points(trace: Trace) -> tuple[Floats, Floats, Floats]:
    """Seconds, J0 and lower bound. Before a solver has a bound of its own it has 0, since J0 is never negative."""
    seconds, j0, bound = np.array(trace, dtype=float).reshape(-1, 3).T
    return np.maximum.accumulate(np.maximum(seconds, SHORTEST)), j0, np.nan_to_num(bound, nan=0.0)


def by_iterations(table: pd.DataFrame) -> pd.DataFrame:
    """The runs of the solvers that count iterations, with those counts in place of seconds, in their traces too."""

    def counted(trace: Trace, counts: Sequence[int | None], total: int) -> Trace:
        kept = [[max(count, 1), *point[1:]] for point, count in zip(trace, counts, strict=True) if count is not None]
        return kept or [[max(total, 1), *point[1:]] for point in trace[-1:]]

    traces = list(map(counted, table.trace, table.trace_iterations, table.iterations))
    table = table.assign(trace=pd.Series(traces, table.index, object), seconds=table.iterations.clip(lower=1))
    return table[(table.iterations > 0).groupby(table.solver).transform("any")]


def held(trace: Trace, times: Floats) -> tuple[Floats, Floats]:
    """Return the run's J0 and bound at each time: NaN before its first point, and its result after the last."""
    seconds, j0, bound = points(trace)
    place = np.searchsorted(seconds, times, side="right")
    return np.append(np.nan, j0)[place], np.append(np.nan, bound)[place]


def _mean(runs: pd.DataFrame, curves: list[Floats], begun: list[Floats]) -> Floats:
    """The mean of one solver's curves over the draws, from the time at which any run has a point."""
    return np.where(np.any(begun, axis=0), comparison.weights(runs) @ np.array(curves), np.nan)


def mean_excess(runs: pd.DataFrame, times: Floats) -> Floats:
    """The mean excess over the best known J0 at each time. Before its first point, a run has the empty model.

    Only final results count as known, so a point on the way that is lower than all of those has no excess.
    """
    values = [held(trace, times)[0] for trace in runs.trace]
    curves = [
        comparison.excess(np.maximum(np.where(np.isnan(j0), empty, j0), best), best, empty)
        for j0, empty, best in zip(values, runs.empty_j0, runs.best_known, strict=True)
    ]
    return _mean(runs, curves, [~np.isnan(j0) for j0 in values])


def mean_gap(runs: pd.DataFrame, times: Floats) -> Floats:
    """The mean optimality gap at each time. Before its first point, a run has no bound."""
    gaps = [
        comparison.relative_gap(*held(trace, times), empty)
        for trace, empty in zip(runs.trace, runs.empty_j0, strict=True)
    ]
    return _mean(runs, [np.nan_to_num(gap, nan=1.0) for gap in gaps], [~np.isnan(gap) for gap in gaps])


def _time_to(trace: Trace, target: float) -> float:
    """The time from which the run held a J0 this low."""
    seconds, j0, _ = points(trace)
    settled = np.maximum.accumulate(j0[::-1])[::-1] <= target
    return seconds[settled].min(initial=np.inf)


def time_ratios(table: pd.DataFrame, tolerance: float) -> pd.Series:
    """Each run's time to come within `tolerance` of the best J0, over the fastest run's. Infinite if it never did."""
    targets = table.best + comparison.tolerance(table.best, table.empty_j0, tolerance)
    times = pd.Series(map(_time_to, table.trace, targets), table.index).mask(comparison.lacks_result(table), np.inf)
    return (times / times.groupby(table.problem).transform("min")).fillna(np.inf)


def has_profile(table: pd.DataFrame, tolerance: float) -> bool:
    """Whether a profile shows anything. With one solver alone at the target, it is flat lines that compare no times."""
    reached = (table.excess <= tolerance).groupby(table.solver).mean()
    return bool((reached >= _MIN_SOLVED_FRACTION).sum() >= 2)
