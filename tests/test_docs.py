"""The manual's links lead somewhere, and its reference is that of the code."""

import doctest
import re
import runpy

import pytest

import brexbench
from tests.conftest import ROOT

ESTIMATORS = ("BestSubsetClassifier", "BestSubsetRegressor", "L0Classifier", "L0PoissonRegressor", "L0Regressor")


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_links():
    broken = []
    for page in (ROOT / "README.md", *(ROOT / "docs").rglob("*.md")):
        for link in re.findall(r"\]\(([^)\s:]+)\)", page.read_text(encoding="utf-8")):
            file, _, anchor = link.partition("#")
            target = page.parent / file if file else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.name}: {link}")
    assert broken == []


@pytest.mark.parametrize("name", [*brexbench.__all__, *ESTIMATORS])
def test_each_public_name_has_an_example_that_runs(name, tmp_path, monkeypatch):
    if name in ESTIMATORS:
        pytest.importorskip("sklearn")
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner()
    for example in doctest.DocTestFinder().find(getattr(brexbench, name), name, globs={}):
        runner.run(example)
    assert runner.tries > 0 and runner.failures == 0


def test_the_reference_is_up_to_date():
    """If not, run `make docs`."""
    made = runpy.run_path(str(ROOT / "docs" / "make_reference.py"))
    assert made["page"]() == made["PAGE"].read_text(encoding="utf-8")
