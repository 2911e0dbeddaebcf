"""A thinned trace still says what a run held at any time."""

import numpy as np
import pytest

from brexbench.bench.report.curves import held
from brexbench.core.clock import Clock


def traced(times, j0, bound):
    clock = Clock()
    for seconds, value, floor in zip(times.tolist(), j0.tolist(), bound.tolist(), strict=True):
        clock.report(value, floor, seconds)
    trace = clock.trace()
    assert len(trace) <= 200
    assert [trace[0].seconds, trace[-1].seconds] == [times[0], times[-1]]
    return trace


@pytest.mark.parametrize("end", [1.0, 55.0, 1800.0])
def test_a_long_search_keeps_each_improvement_and_its_bound_throughout(end):
    times = np.linspace(0.005, end, 30_000)
    found = np.sort(np.random.default_rng(0).choice(times, 40, replace=False))
    j0 = 1e4 - np.searchsorted(found, times, side="right")
    value, bound = held(traced(times, j0, times), times)
    assert np.array_equal(value, j0)
    # The bound here is the time at which it was noted, so it shows how old the point in hand is.
    assert np.all((times / 2 <= bound) & (bound <= times))


def test_a_descent_that_improves_at_every_step_has_points_throughout():
    times = np.linspace(0.005, 1800, 30_000)
    value, _ = held(traced(times, -times, times), times)
    assert np.all((times / 2 <= -value) & (-value <= times))


def test_points_at_one_instant_are_thinned_too():
    j0 = np.arange(1000.0)[::-1]
    assert traced(np.zeros(1000), j0, j0)[-1].j0 == 0


def test_a_child_clock_ends_with_its_parent_and_tells_only_its_listener():
    parent, heard = Clock(100.0), []
    child = parent.child(listener=lambda *point: heard.append(point))
    child.report(2.0, 1.0, iterations=3)
    assert heard == [(2.0, 1.0, 3)]
    assert parent.trace() == ()
    assert parent.child(0.0).expired()
    assert not child.expired()
    parent.child().stop()
    assert child.expired()
    assert child.cause() == "stopped"
