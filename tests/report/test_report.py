from html.parser import HTMLParser
from pathlib import Path

import pandas as pd
import pytest

from brexbench.report import claims, markup
from tests.conftest import read_rows, write_config

NASTY = r"=<script>alert(1)</script> & $\frac_ 50% | #{x}"


def verdict(number, config, j0, certified, limit, instances=20):
    rows = [
        {"instance": index, "solver": solver, "j0": value, "seconds": 0.1, "time_limit": limit,
         "trace": [[0.1, value, None]],
         "status": ("optimal" if certified else "time_limit") if solver == "bnb" else "converged"}
        for index in range(instances)
        for solver, value in zip(("iht", "fbs", "irl1", "bnb"), j0, strict=True)
    ]  # fmt: skip
    table = claims.verdicts({config: pd.DataFrame(rows)})
    return table[(table.claim == str(number)) & (table.config == config)].verdict.item()


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ((1, "lr_k7", (3, 2, 2, 1), True, 60), claims.HOLDS),
        ((1, "lr_k7", (3, 2, 2, 1), False, 60), claims.TOO_SHORT),
        ((1, "lr_k7", (3, 2, 2, 1), False, 1800), claims.FAILS),
        ((1, "lr_k7", (3, 2, 2, 1), True, 1800, 5), claims.NOT_RUN),
        ((1, "lr_k7", (3, float("nan"), 2, 1), True, 1800), claims.NOT_RUN),
        (("2a", "ls_k10", (3, 1, 1, 1), True, 60), claims.HOLDS),
        (("2a", "ls_k10", (3, 1, 2, 1), True, 60), claims.FAILS),
        (("2a", "ls_k10", (3, 1, 1, 1), False, 60), claims.TOO_SHORT),
        (("2b", "ls_k10", (3, 1, 1, 1), True, 60), claims.HOLDS),
        (("2b", "ls_k10", (1, 1, 1, 1), True, 60), claims.FAILS),
        ((3, "ls_k25", (3, 2, 2, 1), False, 60), claims.TOO_SHORT),
        ((3, "ls_k25", (3, 2, 2, 1), False, 1800), claims.HOLDS),
        ((3, "ls_k25", (3, 2, 2, 1), True, 60), claims.FAILS),
        ((4, "ls_k25", (3, 1, 1, 2), False, 60), claims.TOO_SHORT),
        ((4, "ls_k25", (3, 1, 1, 2), False, 1800), claims.HOLDS),
        ((4, "ls_k25", (3, 2, 2, 1), False, 60), claims.FAILS),
        ((5, "lr_k25", (3, 2, 2, 1), False, 60), claims.HOLDS),
        ((5, "lr_k25", (3, 2, 2, 4), False, 60), claims.TOO_SHORT),
        ((5, "lr_k25", (2, 3, 3, 1), False, 60), claims.FAILS),
        ((6, "ls_k25_ridge", (4, 2, 3, 1), False, 60), claims.HOLDS),
        ((6, "ls_k25_ridge", (4, 3, 2, 1), False, 60), claims.FAILS),
        ((7, "ls_k25", (4, 3, 2, 1), False, 60), claims.HOLDS),
    ],
)
def test_verdicts(arguments, expected):
    assert verdict(*arguments) == expected


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_figures_and_a_self_contained_page_with_names_as_text(brex):
    assert brex("run", write_config(title=NASTY, solvers=[{"name": "fbs", "label": NASTY}]))[0] == 0
    assert brex("run", "ls_k10", "--instances", 1, "--solver", "fbs", "--solver", "swap")[0] == 0
    assert brex("run", write_config("lr_k7"))[0] == 0  # the paper's name, but not its problem
    assert brex("figures")[0] == brex("report")[0] == 0
    drawn = {file.name for file in Path("results/figures").iterdir()}
    assert drawn == {"figure1.pdf", "figure1.png", "figure2.pdf", "figure2.png"}
    page = Page(Path("results/report.html").read_text(encoding="utf-8"))
    assert NASTY in page.text and "script" not in page.tags and "img" in page.tags
    assert all(link.startswith(("data:image/png", "#")) for link in page.links)
    own, bundled, judged = (page.text.rindex(text) for text in (f"small: {NASTY}", "ls_k10: Least", "the paper says"))
    assert page.text.index("small: only") < own < bundled < judged
    assert read_rows("results/small/runs.csv")[0]["solver"] == f"'{NASTY}"


def test_markup_escapes():
    table = pd.DataFrame({"a_b": [r"[\x & 5% $|<i>"]})
    assert r"a\_b \\" in markup.latex(table)
    assert r"{[}\textbackslash{}x \& 5\% \$\textbar{}\textless{}i\textgreater{} \\" in markup.latex(table)
    assert markup.markdown(table).splitlines()[::2] == ["| a_b |", r"| \[\\x &amp; 5% \$\|&lt;i> |"]
