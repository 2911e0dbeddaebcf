"""Windows of two or three columns, on problems small enough to enumerate."""

import warnings

import numpy as np
import pytest

from brexbench import solve, verify
from brexbench.core import losses
from brexbench.solvers.branch_and_bound import column_selection, size_limits, working_set
from brexbench.solvers.branch_and_bound.job import using_debug_solution
from brexbench.solvers.branch_and_bound.parallel import team
from brexbench.solvers.branch_and_bound.relax import growing_gram, storage, window
from brexbench.solvers.branch_and_bound.relax.storage import MemoryBudget
from tests.oracles import awkward, enumeration
from tests.oracles.small import enumerate_minimum, small_problem
from tests.solvers.branch_and_bound.test_hundreds_of_columns import COLD, hidden, planted
from tests.solvers.branch_and_bound.tuning import tune


@pytest.fixture
def answers(monkeypatch):
    """Every problem gets a narrow window. The list says, of each request for columns, whether there was room."""
    monkeypatch.setattr(window, "suits", lambda design, room: True)
    tune(monkeypatch, window, columns_per_nonzero=1, spare_columns=1, crowded_share=0.0)
    monkeypatch.setattr(MemoryBudget, "holds_all", lambda room, design: False)
    monkeypatch.setattr(storage, "for_rows", lambda design, w, _: storage._empty(design, w, 3, design.n_columns, False))
    tune(monkeypatch, size_limits, min_for_single_precision=0)
    tune(monkeypatch, team, slice_work=2e4)
    given, follow = [], window.Window.follow
    monkeypatch.setattr(window.Window, "follow", lambda *a, **k: given.append(follow(*a, **k)) or given[-1])
    return given


@pytest.mark.parametrize("loss", losses.NAMES)
def test_a_window_proves_the_optimum_from_a_poor_incumbent(loss, answers, tmp_path):
    for seed in range(800, 812):
        problem = small_problem(seed, loss, 7, intercept=seed % 3 == 0)
        truth = enumerate_minimum(problem)
        result = solve(problem, **COLD)
        assert result.status == "optimal"
        assert result.j0 == pytest.approx(truth, rel=2e-6)
        assert result.lower_bound <= truth * (1 + 1e-9)
        written = solve(problem, proof=tmp_path / "p", **COLD)
        assert written.lower_bound * (1 - 1e-9) <= verify(tmp_path / "p").lower_bound <= truth * (1 + 1e-9)
    assert sum(answers) > 10


def test_no_step_in_a_window_cuts_off_the_optimum_of_awkward_data(answers):
    for seed in range(3000, 3021):
        small = awkward.problem(seed)
        best = enumeration.optimum(small)
        problem, places = hidden(small, seed, 60)
        x = np.zeros(problem.lower.size)
        x[places] = best.x
        with using_debug_solution(x, best.j0 * (1 + enumeration.ACCURACY)), warnings.catch_warnings(action="ignore"):
            assert solve(problem, max_nodes=60, **COLD).lower_bound <= best.j0 * (1 + enumeration.ACCURACY)
    assert sum(answers) > 10


@pytest.mark.parametrize("loss", ["ls", "logistic"])
@pytest.mark.parametrize(
    ("seed", "settings"), [(0, {"max_nonzeros": 2}), (1, {"intercept": True}), (4, {"weights": 1 + np.arange(80) % 2})]
)
def test_the_checker_accepts_a_search_whose_window_keeps_moving(loss, seed, settings, answers, tmp_path, monkeypatch):
    tune(monkeypatch, team, slice_work=1e6)
    result = solve(planted(seed, loss, **settings), "exact", threads=1 + seed % 2, proof=tmp_path / "p")
    assert result.status == "optimal"
    assert verify(tmp_path / "p").status == "optimal"
    assert sum(answers) > 10


@pytest.mark.parametrize("loss", ["ls", "logistic"])
def test_a_search_goes_on_without_a_window_that_has_no_room(loss, answers, monkeypatch):
    tune(monkeypatch, storage, window_per_row=0, min_window=2)
    for seed in range(820, 828):
        problem = small_problem(seed, loss, 7)
        result = solve(problem, **COLD)
        assert result.status == "optimal"
        assert result.j0 == pytest.approx(enumerate_minimum(problem), rel=2e-6)
    assert not all(answers)


@pytest.mark.parametrize(("seed", "threads"), [(0, 1), (2, 2)])
def test_a_working_set_that_outgrows_its_memory_proves_the_same(seed, threads, tmp_path, monkeypatch):
    problem = planted(seed, "ls")
    ample = solve(problem, "exact")
    tune(monkeypatch, size_limits, min_for_working_set=500)
    tune(monkeypatch, working_set, min_entries=0)
    tune(monkeypatch, column_selection, first_size_factor=0.1, repeat_work=0, max_near_share=1.0)
    monkeypatch.setattr(MemoryBudget, "entries", 100**2)
    tune(monkeypatch, growing_gram, share_of_matrix=0.0)
    inherited, begin = [], window.Window.__init__
    monkeypatch.setattr(window.Window, "__init__", lambda *a: inherited.append(a[-1].gram.width) or begin(*a))
    cramped = solve(problem, threads=threads, proof=tmp_path / "p", **COLD)
    assert inherited.count(100) > 1
    assert cramped.status == "optimal"
    assert cramped.j0 == pytest.approx(ample.j0, rel=1e-6)
    assert verify(tmp_path / "p").status == "optimal"
