"""What release 0.1.0 stored, and programs written for it, still work. It made every file in data/format1."""

import json
import shutil
from pathlib import Path

from brexbench.experiment import store

DATA = Path(__file__).parent / "data"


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
