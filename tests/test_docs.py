"""The manual's links lead somewhere, and its reference is that of the code."""

import re
import runpy

from tests.conftest import ROOT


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


def test_the_reference_is_up_to_date():
    """If not, run `make docs`."""
    made = runpy.run_path(str(ROOT / "docs" / "make_reference.py"))
    assert made["page"]() == made["PAGE"].read_text(encoding="utf-8")
