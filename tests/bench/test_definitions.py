"""A config that names a user's loss, generator and penalty."""

import pickle
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest
import yaml

import brexbench
from brexbench.bench.planning import instances, loading, plan
from brexbench.bench.running import worker
from brexbench.bench.storage import refutation, store
from tests.conftest import ROOT

SOLVERS = [
    {"name": "irl1", "label": "cosh", "generator": "own/mine.py:cosh"},
    {"name": "fbs", "label": "scad", "penalty": "own/mine.py:scad"},
    {"name": "swap", "restarts": 0, "start": "cosh"},
]


@pytest.fixture(autouse=True)
def mine(in_this_process):
    Path("own").mkdir()
    return Path(shutil.copy(ROOT / "examples" / "robust" / "robust.py", "own/mine.py"))


def config(name="robust", **changes):
    fields = {"loss": "own/mine.py:huber", "M": 30, "N": 10, "k": 2, "amplitude": [2, 3], "alpha": 0.05}
    fields |= {"solvers": SOLVERS} | changes
    Path(f"{name}.yaml").write_text(yaml.safe_dump({key: value for key, value in fields.items() if value is not None}))
    return f"{name}.yaml"


def test_runs_are_solved_and_scored_with_the_users_functions(mine):
    runs = brexbench.run(config(), plots=False).set_index("solver")
    own = runpy.run_path(str(mine))
    problem = brexbench.generate("robust.yaml")[0]
    x = brexbench.solve(problem, "fbs", penalty=own["scad"]).x
    lambda0 = 0.05 * own["huber_value"](0, problem.y).sum()
    assert runs.j0["scad"] == pytest.approx(own["huber_value"](problem.A @ x, problem.y).sum() + lambda0 * sum(x != 0))
    (settings,) = loading.load("robust.yaml").config.points("")
    fresh = instances.unseen_rows(settings, instances.generate(settings, 0), 0, instances.TEST)
    assert runs.test_error["scad"] == pytest.approx(2 * own["huber_value"](fresh.A @ x, fresh.y).mean())
    assert set(runs.status) == {"converged"}


def test_a_task_runs_where_the_file_is_absent(mine):
    mine.write_text(mine.read_text() + "\n# This source has not been imported before.\n")
    tasks = pickle.loads(pickle.dumps(plan.plan(loading.load(config(recipe="own/mine.py:draw", amplitude=None)))))
    shutil.rmtree("own")
    worker.importing._executed.cache_clear()
    worker.importing._source_folder.cache_clear()
    assert {worker.execute(task, False, lambda stage: None)["status"] for task in tasks} == {"converged"}


def test_an_edit_makes_only_the_runs_that_use_the_file_stale(mine):
    before = brexbench.run(config(loss="ls", solvers=["irl1", *SOLVERS]), plots=False).key
    mine.write_text(mine.read_text().replace("3.7", "3.0"))
    assert (brexbench.run("robust.yaml", plots=False).key == before).tolist() == [True, False, False, False]


def test_different_losses_are_different_problems_in_a_store_without_their_file(mine):
    np.savez("data.npz", A=np.eye(3), y=[9.0, -1.0, 0.5])
    fields = dict.fromkeys(["M", "N", "k", "amplitude", "alpha"]) | {"data": "data.npz", "lambda0": 1}
    ids = [brexbench.run(config("ls", loss="ls", solvers=["irl1"], **fields), plots=False).problem_id[0]]
    for name in ("first", "second"):
        ids.append(brexbench.run(config(name, solvers=["irl1"], **fields), plots=False).problem_id[0])
        mine.write_text(mine.read_text().replace("1.345", "0.5"))
    mine.unlink()
    problems = {refutation.problem_of(found.runs[0]) for found in store.experiments(Path("results"))}
    assert len(set(ids)) == len(problems) == 3


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"loss": "own/mine.py:huber_value"}, "should be a brexbench.Loss, not a function"),
        ({"loss": "own/mine.py"}, "as FILE.py:NAME"),
        ({"loss": "other.py:huber"}, "loss: there is no file"),
        ({"solvers": ["exact"]}, "cannot take a Loss of your own"),
        ({"solvers": [{"name": "fbs", "generator": "own/mine.py:huber"}]}, "should be a name or a brexbench.Generator"),
    ],
)
def test_a_wrong_definition_is_refused_before_any_run(changes, message):
    with pytest.raises(brexbench.InputError, match=message):
        brexbench.run(config(**changes))
    assert not Path("results").exists()
