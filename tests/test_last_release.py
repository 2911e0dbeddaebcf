"""What release 0.1.0 stored, and programs for it, still work. It made data/format1 and data/release_0_1."""

import json
import pickle
import runpy
import shutil
from pathlib import Path
from types import SimpleNamespace

import pytest

from brexbench.experiment import store

DATA = Path(__file__).parent / "data"
OUTPUTS = json.loads((DATA / "release_0_1" / "outputs.json").read_text())


def test_a_store_opens_whole_and_draws(brex):
    shutil.copytree(DATA / "format1", "results")
    before = {file: file.read_bytes() for file in Path("results").rglob("*.json")}
    written = {old["key"]: old for old in map(json.loads, before.values()) if "key" in old}
    runs = [run for experiment in store.experiments(Path("results")) for run in experiment.runs]
    assert len(runs) == len(written) == 7 and {run["label"] for run in runs} == {"exact", "swap", "tree", "broken"}
    for run in runs:
        old = written[run["key"]]
        assert all(run[name] == value for name, value in old.items() if name not in ("format", "settings"))
        assert run["settings"].items() >= old["settings"].items() and (run["format"], run["overrun"]) == (2, False)
        assert run["trace"] == ([] if old["status"] == "failed" else [[old["seconds"], old["j0"], old["lower_bound"]]])
    assert brex("report")[0] == 0
    page = Path("results/report.html").read_text(encoding="utf-8")
    assert "Made with 0.1.0" in page and "no luck" in page and "data:image/" in page
    assert all(file.read_bytes() == content for file, content in before.items())


def same(new, old):
    """Equal but for the last digits of a fit."""
    if isinstance(old, dict):
        return new.keys() == old.keys() and all(same(new[name], old[name]) for name in old)
    if isinstance(old, list):
        return len(new) == len(old) and all(map(same, new, old))
    return new == (pytest.approx(old, rel=1e-5, abs=1e-6) if isinstance(old, float) else old)


@pytest.fixture
def program(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(DATA / "release_0_1", tmp_path / "work"))
    return SimpleNamespace(**runpy.run_path("program.py"))


@pytest.mark.parametrize("pickled", [False, True])
def test_a_program_gets_the_same_from_new_and_from_unpickled_objects(program, pickled):
    new = program.uses(pickle.loads(Path("objects.pickle").read_bytes()) if pickled else program.objects())
    assert {name: new[name] for name, old in OUTPUTS["python"].items() if not same(new[name], old)} == {}


def test_commands_and_flags(program):
    new = program.commands()
    assert {name: new[name] for name, old in OUTPUTS["commands"].items() if not same(new[name], old)} == {}


@pytest.mark.parametrize("name", ["instance.npz", "instance.mat"])
def test_an_exported_instance(program, name):
    assert same(program.solved(f"{name} --solver exact"), OUTPUTS[name])
