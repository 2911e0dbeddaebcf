"""From the runs' traces to curves against time, and to performance profiles."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from brexbench.bench.report.tables import excess
from brexbench.core.kernels.jit import Floats

# Times are drawn on a log scale, and compared as ratios. Anything shorter than this is the timer's own noise.
SHORTEST = 1e-5
# A solver is in the race of a performance profile if it reaches the target on this share of the problems.
_OFTEN = 0.25
Trace = Sequence[Sequence[float | None]]


def points(trace: Trace) -> tuple[Floats, Floats, Floats]:
    """Seconds, J0 and lower bound. Before a solver has a bound of its own it has 0, since J0 is never negative."""
    seconds, j0, bound = np.array(trace, dtype=float).reshape(-1, 3).T
    return np.maximum.accumulate(np.maximum(seconds, SHORTEST)), j0, np.nan_to_num(bound, nan=0.0)


def by_iterations(table: pd.DataFrame) -> pd.DataFrame:
    """The runs that counted iterations, with those counts in place of seconds, in their traces too."""

    def counted(trace: Trace, counts: Sequence[int | None]) -> Trace:
        return [[max(count, 1), *point[1:]] for point, count in zip(trace, counts, strict=True) if count is not None]

    traces = [counted(*pair) for pair in zip(table.trace, table.trace_iterations, strict=True)]
    table = table.assign(trace=pd.Series(traces, table.index, object), seconds=table.iterations.clip(lower=1))
    return table.loc[[any(counts) for counts in table.trace_iterations]]


def held(trace: Trace, times: Floats) -> tuple[Floats, Floats]:
    """The J0 and the bound in hand at each time: NaN before the first point, and the result after the last."""
    seconds, j0, bound = points(trace)
    place = np.searchsorted(seconds, times, side="right")
    return np.append(np.nan, j0)[place], np.append(np.nan, bound)[place]


def _mean(curves: list[Floats], begun: list[Floats]) -> Floats:
    """From the time when any run has a point."""
    return np.where(np.any(begun, axis=0), np.mean(curves, axis=0), np.nan)


def mean_excess(runs: pd.DataFrame, times: Floats) -> Floats:
    """Over the best known J0. Before its first point, a run has the empty model."""
    values = [held(trace, times)[0] for trace in runs.trace]
    filled = (np.where(np.isnan(j0), empty, j0) for j0, empty in zip(values, runs.empty_j0, strict=True))
    return _mean(list(map(excess, filled, runs.known)), [~np.isnan(j0) for j0 in values])


def mean_gap(runs: pd.DataFrame, times: Floats) -> Floats:
    """Before its first point, a run has no bound."""
    gaps = [-excess(*held(trace, times)[::-1]) for trace in runs.trace]
    return _mean([np.nan_to_num(gap, nan=1.0) for gap in gaps], [~np.isnan(gap) for gap in gaps])


def _time_to(trace: Trace, target: float) -> float:
    """From when on the run held a J0 this low."""
    seconds, j0, _ = points(trace)
    settled = np.maximum.accumulate(j0[::-1])[::-1] <= target
    return seconds[settled].min(initial=np.inf)


def time_ratios(table: pd.DataFrame, tolerance: float) -> pd.Series:
    """Each run's time to come within `tolerance` of the best J0, over the fastest run's. Infinite if it never did."""
    times = pd.Series([_time_to(run.trace, run.best * (1 + tolerance)) for run in table.itertuples()], table.index)
    return (times / times.groupby(table.problem).transform("min")).fillna(np.inf)


def has_a_race(table: pd.DataFrame, tolerance: float) -> bool:
    """Whether a profile shows anything. With one solver alone at the target, it is flat lines that compare no times."""
    reached = (table.excess <= tolerance).groupby(table.solver).mean()
    return bool((reached >= _OFTEN).sum() >= 2)
