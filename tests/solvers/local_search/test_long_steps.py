"""Large fits and rankings of moves are done in parts, with a check of the clock after each. Here the parts are tiny."""

import numpy as np
import pytest
from scipy import optimize, sparse

from brexbench import Problem, solve
from brexbench.core.clock import Clock
from brexbench.core.design import Design
from brexbench.core.numerics import deadline, polish
from brexbench.solvers.local_search import fit
from brexbench.solvers.local_search.moves import NO_COLUMNS, Neighbourhood


@pytest.fixture(autouse=True)
def tiny_parts(monkeypatch):
    monkeypatch.setattr(deadline, "STEP_WORK", 1e4)
    monkeypatch.setattr(fit, "SETTINGS", fit.SETTINGS._replace(work_per_slice=1.0))


def problem_of(loss, columns=8, kind=np.asarray):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((200, columns)) * (rng.random((200, columns)) < 0.6)
    z = A[:, :3] @ [2, -1, 0.3] + rng.standard_normal(200)
    return Problem(kind(A), z if loss == "ls" else z > 0, loss, 0.5, 0.7, -0.8, 1.2)


@pytest.mark.parametrize("loss", ["ls", "logistic"])
@pytest.mark.parametrize("kind", [np.asarray, sparse.csc_array])
def test_fits_in_parts_end_where_scipy_does(loss, kind):
    problem = problem_of(loss, kind=kind)
    design = Design(problem)
    expected = optimize.minimize(problem.smooth, np.zeros(8), bounds=[(-0.8, 1.2)] * 8, tol=1e-14).fun
    assert fit.fit(design, np.arange(8), np.zeros(8), Clock()).loss == pytest.approx(expected, rel=1e-9)
    assert polish.fit(design, np.arange(8), np.zeros(8)).loss == pytest.approx(expected, rel=1e-9)


def test_a_fit_that_is_out_of_time_has_the_loss_of_its_start():
    problem = problem_of("logistic")
    start = np.full(8, 0.1)
    assert fit.fit(Design(problem), np.arange(8), start, Clock(0.0)).loss == pytest.approx(problem.smooth(start))


def test_a_ranking_of_moves_stops_at_its_deadline():
    design = Design(problem_of("ls", 60))
    at = fit.fit(design, np.arange(20), np.zeros(20), Clock())
    with deadline.binding(Clock(0.0)), pytest.raises(deadline.Expired):
        Neighbourhood(design).ranked(at, NO_COLUMNS, 0.0)


@pytest.mark.parametrize("solver", ["swap", "exact", "bnb"])
@pytest.mark.parametrize("n_callbacks", [1, 5, 40])
def test_a_solver_that_is_stopped_inside_a_long_step_returns_a_model(solver, n_callbacks, monkeypatch):
    monkeypatch.setattr("brexbench.core.clock._HEARTBEAT", 0.0)
    points = []
    problem = problem_of("logistic", 60)
    result = solve(problem, solver, callback=lambda point: points.append(point) or len(points) > n_callbacks)
    assert result.status == "stopped"
    assert result.j0 <= problem.j0(np.zeros(60))
