"""What `brexbench reproduce` runs, and what it leaves."""

from pathlib import Path

import pytest

from brexbench.experiment.planning import budgets, reproduction
from brexbench.experiment.planning.plan import plan
from brexbench.report import outputs, page, paper
from tests.conftest import read_rows


def tasks(time_limit=None, best_first=0):
    return [task for found in reproduction.benchmarks(2, None, time_limit, best_first) for task in plan(found)]


def test_budgets_are_work_unless_a_time_limit_is_given():
    by_work = tasks()
    assert {task.time_limit for task in by_work} == {reproduction.NO_TIME_LIMIT}
    assert all(task.options["use_time_limit"] is False for task in by_work if task.solver == "swap")
    trees = {task.config: task.options for task in by_work if task.solver == "bnb"}
    assert trees.pop("ls_k10") == trees.pop("lr_k7") == {"order": "depth"}
    assert trees == {name: {"order": "depth", "max_nodes": budgets.nodes(name, "depth")} for name in trees}
    assert len(trees) == 3 and all(options["max_nodes"] > 10_000 for options in trees.values())
    assert all(task.time_limit == 7 and "max_nodes" not in task.options for task in tasks(7))
    keys = {task.key for task in by_work}
    added = [task for task in tasks(best_first=1) if task.key not in keys]
    assert [task.options for task in added] == [{"max_nodes": budgets.nodes(name, "best")} for name in trees]


def test_reproduce_draws_as_it_goes_and_resumes_to_the_same_results(brex, monkeypatch):
    monkeypatch.setattr(reproduction, "PAPER", ("ls_k25", "ls_k25_ridge"))
    monkeypatch.setattr(reproduction, "FURTHER", ())
    monkeypatch.setattr(budgets, "nodes", lambda config, order: 150)
    monkeypatch.setattr(page, "_images", lambda *_: [])  # drawing is most of the time, and other tests see to it
    monkeypatch.setattr(paper, "figure1", lambda: paper.new_figure()[0])
    write = outputs.write

    def interrupt_at_the_second(experiment, *arguments):
        if experiment.name == "ls_k25_ridge":
            raise KeyboardInterrupt
        return write(experiment, *arguments)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(outputs, "write", interrupt_at_the_second)
        assert brex("reproduce", "--instances", 1, "--jobs", 1)[0] == 130
    assert Path("results/figures/figure2.png").exists() and not Path("results/figures/figure4.png").exists()
    first = read_rows("results/ls_k25/runs.csv")
    for file in Path("results/ls_k25/store").iterdir():
        file.unlink()
    monkeypatch.setattr(outputs.style, "save_both", lambda *_: None)
    status, out, err = brex("reproduce", "--instances", 1, "--jobs", 2)
    assert status == 0 and "5 already stored, 5 to compute" in err and "0 of 1 certified" in out
    again = read_rows("results/ls_k25/runs.csv")
    assert [row | {"seconds": ""} for row in first] == [row | {"seconds": ""} for row in again]
    assert [row["iterations"] for row in again if row["order"] == "depth"] == ["150"]
    text = Path("results/report.html").read_text(encoding="utf-8")
    places = [text.index(part) for part in ("Reproduced: ", "Figure 2.", "the paper says", ">ls_k25: Least")]
    assert places == sorted(places) and "150 nodes" in Path("results/claims.md").read_text(encoding="utf-8")
