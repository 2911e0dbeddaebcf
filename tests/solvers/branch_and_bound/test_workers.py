"""One tree shared by threads and by a cluster, and saved and resumed."""

import os
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pytest
from scipy import sparse

from brexbench import InputError, Problem, solve
from brexbench.solvers.branch_and_bound import worker
from brexbench.solvers.branch_and_bound.job import using_debug_solution
from brexbench.solvers.branch_and_bound.parallel import cluster, team
from tests.conftest import ROOT
from tests.oracles.small import enumerate_minimum, small_problem
from tests.solvers.branch_and_bound.tuning import tune

COLD = {"solver": "exact", "local_search": False}


def deep(seed=0, loss="ls", columns=120, alpha=0.012):
    """A tree of some thousands of nodes."""
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((70, columns)).cumsum(axis=1) / np.sqrt(np.arange(1, columns + 1))
    y = A[:, [0, 5, 20, 40]] @ [1, -1, 1, -1] + 0.5 * rng.standard_normal(70)
    if loss == "logistic":
        return Problem(A, y > 0, loss, alpha=0.01, lambda2=0.1, lower=-2, upper=2)
    return Problem(A, y, alpha=alpha, lower=-1.5, upper=1.5)


@pytest.fixture
def short_slices(monkeypatch):
    """Make even a small tree pass through many hands."""
    tune(monkeypatch, team, slice_work=3e4, short_slice_work=1e4)


@pytest.mark.parametrize("loss", ["ls", "logistic", "kl"])
@pytest.mark.parametrize("seed", range(12))
def test_threads_equal_enumeration(loss, seed, short_slices):
    problem = small_problem(seed, loss)
    truth = enumerate_minimum(problem)
    for options in ({"solver": "bnb"}, {"solver": "bnb", "order": "depth"}, COLD):
        result = solve(problem, threads=3, **options)
        assert result.status == "optimal" and result.j0 == pytest.approx(truth, rel=1.1e-6)
        assert max(point.lower_bound or 0 for point in result.trace) <= truth * (1 + 1e-9)


@pytest.mark.parametrize("loss", ["ls", "logistic"])
def test_threads_share_a_deep_tree_and_leave_none_behind(loss, monkeypatch):
    problem, used, work = deep(loss=loss), set(), worker.Worker.work
    alone = solve(problem, "exact")
    tune(monkeypatch, team, slice_work=2e6)
    monkeypatch.setattr(worker.Worker, "work", lambda self, amount: used.add(self) or work(self, amount))
    before = threading.active_count()
    with using_debug_solution(alone.x, alone.j0):
        shared = solve(problem, threads=4, **COLD)
    assert alone.status == shared.status == "optimal" and shared.j0 == pytest.approx(alone.j0, rel=1e-6)
    assert max(point.lower_bound or 0 for point in shared.trace) <= alone.j0 * (1 + 1e-9)
    assert len(used) == 4 and threading.active_count() == before
    stopped = solve(problem, threads=4, max_nodes=alone.iterations // 4, **COLD)
    assert stopped.status == "iteration_limit" and stopped.lower_bound < alone.j0


def test_an_error_in_a_thread_is_raised_and_proves_nothing(monkeypatch):
    work = worker.Worker.work

    def failing(self, amount):
        if threading.current_thread() is not threading.main_thread():
            raise MemoryError("in a thread")
        return work(self, amount)

    monkeypatch.setattr(worker.Worker, "work", failing)
    with pytest.raises(MemoryError, match="in a thread"):
        solve(deep(), "exact", threads=2)


def test_one_thread_is_deterministic():
    first, second = solve(deep(), "exact"), solve(deep(), "exact")
    assert (first.iterations, first.lower_bound, first.x.tolist()) == (
        second.iterations, second.lower_bound, second.x.tolist(),
    )  # fmt: skip


@pytest.mark.parametrize("loss", ["ls", "logistic", "kl"])
@pytest.mark.parametrize("seed", range(10))
def test_a_search_resumed_after_every_few_nodes_equals_enumeration(loss, seed, tmp_path):
    boxed = small_problem(seed, loss)
    free = Problem(boxed.A, boxed.y, loss, boxed.lambda0) if loss == "ls" and seed % 2 else boxed
    problem = free if free.A.shape[0] > free.A.shape[1] else boxed
    truth = enumerate_minimum(problem)
    for turn in range(500):
        result = solve(problem, max_nodes=3, checkpoint=tmp_path / "tree", threads=1 + turn % 2, **COLD)
        assert result.lower_bound <= truth * (1 + 1e-9)
        if result.status != "iteration_limit":
            break
    assert result.status == "optimal" and result.j0 == pytest.approx(truth, rel=1.1e-6)


def test_a_resumed_search_repeats_little_and_a_finished_one_nothing(tmp_path):
    problem, file = deep(), tmp_path / "new folder" / "tree"
    whole = solve(problem, "exact")
    half = solve(problem, "exact", max_nodes=whole.iterations // 2, checkpoint=file)
    rest = solve(problem, "exact", checkpoint=str(file))
    assert rest.trace[-1].lower_bound > min(p.lower_bound for p in rest.trace if p.lower_bound) == half.lower_bound
    assert rest.status == "optimal" and rest.iterations < 1.25 * whole.iterations
    again = solve(problem, "exact", checkpoint=file)
    assert (again.status, again.iterations) == ("optimal", rest.iterations)
    assert list(file.parent.iterdir()) == [file]


@pytest.mark.parametrize("settings", [{"memory_mb": 1e-6}, {"memory_mb": 0.05, "threads": 3}])
def test_resuming_with_less_room_drops_no_node(settings, tmp_path):
    problem, file = deep(), tmp_path / "tree"
    whole = solve(problem, **COLD)
    stopped = solve(problem, max_nodes=whole.iterations // 2, checkpoint=file, **COLD)
    with np.load(file) as saved:
        open_bounds, floor = np.sort(saved["bounds"]), saved["floor"]
    assert open_bounds.size > 200 and stopped.status == "iteration_limit"
    solve(problem, max_nodes=0, checkpoint=file, **settings, **COLD)
    with np.load(file) as saved:
        assert np.array_equal(np.sort(saved["bounds"]), open_bounds) and saved["floor"] == floor
    rest = solve(problem, checkpoint=file, **settings, **COLD)
    assert rest.status == "optimal" and rest.j0 == pytest.approx(whole.j0)


def test_a_checkpoint_of_version_1_goes_on(tmp_path):
    rng = np.random.default_rng(5)
    problem = Problem(rng.integers(-9, 10, (14, 12)), rng.integers(-9, 10, 14), "ls", 4.0, lower=-2, upper=2)
    (tmp_path / "tree").write_bytes((ROOT / "tests/fixtures/checkpoint_1").read_bytes())
    assert solve(problem, max_nodes=0, checkpoint=tmp_path / "tree", **COLD).iterations == 12
    result = solve(problem, checkpoint=tmp_path / "tree", **COLD)
    assert result.status == "optimal" and result.j0 == pytest.approx(enumerate_minimum(problem))


def test_a_damaged_or_foreign_checkpoint_is_refused_and_left_alone(tmp_path):
    problem, file = deep(), tmp_path / "tree"
    reference = solve(problem, "exact", max_nodes=50, checkpoint=file)
    good, A, y = file.read_bytes(), problem.A, problem.y
    box = {"lambda0": problem.lambda0, "lower": -1.5, "upper": 1.5}
    changes = [{"upper": 1.6}, {"lambda0": 1.001 * problem.lambda0}, {"lambda2": 0.1}, {"intercept": True}]
    changes += [{"max_nonzeros": 3}, {"keep": [1]}, {"weights": 1 + np.arange(70) % 2}]
    others = [Problem(A, y, **box | change) for change in changes]
    for other in [*others, Problem(A, np.nextafter(y, 9), **box), Problem(sparse.csc_array(A[:, ::-1]), y, **box)]:
        with pytest.raises(InputError, match="another problem"):
            solve(other, "exact", checkpoint=file)
    assert file.read_bytes() == good
    for bad in (b"", b"my notes\n", good[: len(good) // 2], good[:-1]):
        file.write_bytes(bad)
        with pytest.raises(InputError, match="damaged"):
            solve(problem, "exact", checkpoint=file)
        assert file.read_bytes() == bad
    for at in range(0, len(good), len(good) // 150):
        file.write_bytes(bad := good[:at] + bytes([good[at] ^ 16]) + good[at + 1 :])
        try:
            resumed = solve(problem, max_nodes=0, checkpoint=file, **COLD)
        except InputError:
            assert file.read_bytes() == bad
        else:  # the byte was one of the archive's that nothing reads
            assert resumed.lower_bound == reference.lower_bound
    with pytest.raises(InputError, match="cannot be read"):
        solve(problem, "exact", checkpoint=tmp_path)


_ENDLESS = """
import sys
from brexbench import solve
from brexbench.solvers.branch_and_bound.parallel import team
from tests.solvers.branch_and_bound.test_workers import deep
team.SETTINGS = team.SETTINGS._replace(slice_work=1e7)  # so that it reports more often
def tell(point):
    print(point.lower_bound or 0, flush=True)
solve(deep(alpha=0.0003), "exact", callback=tell, threads=2, checkpoint=sys.argv[1], checkpoint_seconds=sys.argv[2])
"""


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
@pytest.mark.parametrize("name", ["SIGKILL", "SIGTERM", "SIGINT"])
def test_a_signal_loses_at_most_the_interval(name, tmp_path):
    file, seconds = tmp_path / "tree", "0.05" if name == "SIGKILL" else "1000"
    command = [sys.executable, "-c", _ENDLESS, str(file), seconds]
    with subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as child:
        heard = [float(child.stdout.readline()) for _ in range(100)]
        child.send_signal(getattr(signal, name))
        child.communicate()
    assert child.returncode == -getattr(signal, name)
    resumed = solve(deep(alpha=0.0003), max_nodes=0, checkpoint=file, **COLD)
    assert resumed.lower_bound >= heard[30 if name == "SIGKILL" else -1] > 0


def test_a_cluster_proves_the_same_though_a_worker_is_killed(monkeypatch):
    distributed = pytest.importorskip("distributed")
    problem, killed, submit = deep(alpha=0.009), [], cluster.Cluster._submit
    alone = solve(problem, "exact")
    tune(monkeypatch, cluster, task_seconds=0.1)
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as local,
        distributed.Client(local, set_as_default=False) as client,
    ):
        ids, sent = client.run(os.getpid), []

        def submit_and_kill(self, task):
            sent.append(task)
            future = submit(self, task)
            while len(sent) > 6 and not killed and not future.done():
                if candidates := [address for address, keys in client.processing().items() if future.key in keys]:
                    killed.append(ids[candidates[0]])
                    os.kill(killed[0], signal.SIGKILL if os.name == "posix" else signal.SIGTERM)
                time.sleep(0.001)
            return future

        monkeypatch.setattr(cluster.Cluster, "_submit", submit_and_kill)
        with using_debug_solution(alone.x, alone.j0):
            spread = solve(problem, scheduler=local.scheduler_address, **COLD)
    assert killed and spread.status == "optimal" and spread.j0 == pytest.approx(alone.j0, rel=1e-6)
    assert max(point.lower_bound or 0 for point in spread.trace) <= alone.j0 * (1 + 1e-9)


def test_lost_tasks_are_searched_again_and_an_empty_cluster_is_done_without(monkeypatch):
    distributed = pytest.importorskip("distributed")
    problem, lost, submit = deep(), [], cluster.Cluster._submit
    alone = solve(problem, "exact")

    def submit_and_lose(self, task):
        future = submit(self, task)
        if len(lost) < 5:
            lost.append(future.cancel())
        return future

    monkeypatch.setattr(cluster.Cluster, "_submit", submit_and_lose)
    tune(monkeypatch, team, slice_work=1e6)
    for workers in (1, 0):
        settings = {"threads_per_worker": 2, "host": "127.0.0.1", "dashboard_address": None}
        with distributed.LocalCluster(n_workers=workers, **settings) as local:
            spread = solve(problem, "exact", scheduler=local.scheduler_address)
        assert len(lost) == 5 and spread.status == "optimal" and spread.j0 == pytest.approx(alone.j0, rel=1e-6)
        assert spread.iterations > 0.7 * alone.iterations
