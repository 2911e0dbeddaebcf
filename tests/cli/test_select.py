"""`select` with whole factors, counts and several models, against enumeration with plain least squares."""

import io
import itertools
import json
import os
import re
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import brexbench

RNG = np.random.default_rng(4)
ROW = np.arange(48)
FRAME = pd.DataFrame({"a": RNG.standard_normal(48).round(2), "b": RNG.standard_normal(48).round(2), "line": ROW % 4})
FRAME["site"] = np.array(["Bern", "Genève", "Zürich"])[ROW % 3]
FRAME["y"] = (FRAME.a + 2 * (FRAME.site == "Bern") + 2 * (FRAME.line == 2) + 0.4 * RNG.standard_normal(48)).round(2)
TERMS = ["a", "b", "line", "site"]
WHOLE = ("select", "d.csv", "--target", "y", "--whole-factors", "--factor", "line", "--threads", 1)


def fit(terms, intercept=True):
    """BIC, the fitted values and the size, with a dummy for every level."""
    blocks = [FRAME[[name]] if name in "ab" else pd.get_dummies(FRAME[name]) for name in terms]
    A = np.column_stack([np.full(48, float(intercept)), *blocks]).astype(float)
    fitted = A @ np.linalg.lstsq(A, FRAME.y, rcond=None)[0]
    size = np.linalg.matrix_rank(A) - intercept
    return 48 * np.log(np.mean((fitted - FRAME.y) ** 2)) + size * np.log(48), fitted, size


def ranked(intercept=True):
    subsets = [list(terms) for count in range(5) for terms in itertools.combinations(TERMS, count)]
    return sorted(subsets, key=lambda terms: fit(terms, intercept)[0])


def predicted(brex):
    return pd.read_csv(io.StringIO(brex("predict", "m.json", "d.csv")[1])).prediction.to_numpy()


@pytest.fixture(autouse=True)
def table(brex):
    FRAME.to_csv("d.csv", index=False)


def test_the_summary_speaks_of_terms(brex):
    status, out, err = brex(*WHOLE, "--best", 3, "--output", "m.json", "--plot", "s.svg")
    best = ranked()[:3]
    score, fitted, size = fit(best[0])
    assert (status, err) == (0, "") and f"terms: {', '.join(best[0])}\n" in out and "(against Bern)" in out
    assert f"BIC {score:.10g}, with 3 of 4 terms (size {size})" in out and "no other choice of terms has" in out
    assert f"R² {1 - np.var(FRAME.y - fitted) / np.var(FRAME.y):.4f}" in out
    assert f"{fit(best[1])[0] - score:.4g}" in out
    saved = json.loads(Path("m.json").read_text())
    assert [row["terms"] for row in saved["ranking"]] == best and all(row["proved"] for row in saved["ranking"])
    assert predicted(brex) == pytest.approx(fitted)
    picture = Path("s.svg").read_text()
    assert "Models of y by size" in picture and "<!-- site -->" in picture and "site=" not in picture


def test_without_an_intercept_every_level_is_fitted(brex):
    status, out, _ = brex(*WHOLE, "--no-intercept", "--keep", "b", "--output", "m.json")
    best = next(terms for terms in ranked(intercept=False) if "b" in terms)
    assert status == 0 and "and 1 kept" in out and "(no level)" not in out
    assert predicted(brex) == pytest.approx(fit(best, intercept=False)[1])


def test_terms_that_depend_on_each_other_are_named(brex):
    FRAME.assign(language=np.where(FRAME.site == "Genève", "fr", "de")).to_csv("d.csv", index=False)
    assert "site, language\n" in brex(*WHOLE)[1].split("depend on each other")[1]


def test_counts_with_an_exposure(brex):
    years = ROW % 5 + 1
    counts = np.where(FRAME.site == "Bern", 3, 12) * years + ROW % 4
    FRAME[["site"]].assign(years=years, y=counts).to_csv("d.csv", index=False)
    status, out, _ = brex(*WHOLE[:5], "--loss", "poisson", "--exposure", "years", "--output", "m.json")
    totals = pd.DataFrame({"y": counts, "years": years}).groupby(FRAME.site).transform("sum")
    means = (years * totals.y / totals.years).to_numpy()
    constant = years * counts.sum() / years.sum()
    share = 1 - counts @ np.log(counts / means) / (counts @ np.log(counts / constant))
    assert status == 0 and f"{100 * share:.2f}% of the deviance" in out and "offset ln(years)" in out
    assert predicted(brex) == pytest.approx(means)


def test_precisions_have_no_unit(brex):
    scores = []
    for unit in (1, 1000):
        FRAME.assign(w=unit * (ROW % 2 + 1)).to_csv("d.csv", index=False)
        found = json.loads(brex(*WHOLE, "--weights", "w", "--weights-are", "precisions", "--json")[1])
        scores.append([row["score"] - found["score"] for row in found["sizes"]])
    assert scores[0] == pytest.approx(scores[1])


@pytest.mark.parametrize("command", [("select",), ("solve", "--alpha", 0.1)])
@pytest.mark.parametrize(
    ("target", "flags", "said"),
    [
        (FRAME.y, (), ["--whole-factors"]),
        (1 * (FRAME.y > 1), (), ["--loss logistic"]),
        (ROW % 7, (), ["--loss poisson"]),
        (ROW % 7, ("--loss", "kl"), ["no column can lower the mean", "--background"]),
    ],
)
def test_notes_come_once_and_name_flags(command, target, flags, said, brex):
    FRAME[["line", "site"]].assign(y=target).to_csv("d.csv", index=False)
    status, _, err = brex(*command, "d.csv", "--target", "y", *flags)
    assert status == 0 and [err.count(words) for words in said] == [1] * len(said) and "=" not in err


@pytest.mark.parametrize(
    ("command", "flag", "name"),
    [
        (("select",), "--output", "m.json"),
        (("select",), "--plot", "s.png"),
        (("select",), "--proof", "p.proof"),
        (("solve", "--alpha", 0.1, "--solver", "exact"), "--checkpoint", "c.npz"),
        (("path",), "--plot", "s.png"),
    ],
)
def test_a_file_that_cannot_be_written_is_refused_first(command, flag, name, brex):
    Path("shut").mkdir(mode=0o555)
    shut = [] if os.access("shut", os.W_OK) else [f"shut/{name}"]  # root may write anywhere
    for path in (*shut, f"d.csv/{name}", "n" * 300 + name):
        status, _, err = brex(*command, "absent.csv", flag, path)
        assert status == 2
        assert err.startswith(f"error: {flag}: {path} cannot be written")


@pytest.mark.parametrize("command", ["select", "path"])
def test_a_control_character_leaves_a_plot_well_formed(command, brex):
    FRAME[["a", "y"]].set_axis(["a\x01b", "y\x02z"], axis=1).to_csv("d.csv", index=False)
    assert brex(command, "d.csv", "--target", 2, "--plot", "s.svg")[0] == 0
    assert ElementTree.parse("s.svg").getroot().tag.endswith("svg")


def test_printing_a_selection_gives_the_commands_summary(brex):
    chosen = brexbench.select(FRAME[TERMS], FRAME.y, whole_factors=True, factors="line", keep="b")
    texts = str(chosen) + "\n", brex(*WHOLE, "--keep", "b")[1]
    ours, commands = (re.sub(r"\(\S+ s\)", "", text) for text in texts)
    assert ours == commands
    assert "dispersion" not in ours
    assert "\ndispersion 2.5," in str(replace(chosen, dispersion=2.5))


def test_too_few_rows_are_mentioned_once(brex):
    FRAME[:9].to_csv("d.csv", index=False)
    assert brex(*WHOLE)[2].count("--criterion aicc") == 1


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--lower", 0), "--lower: would bound the levels of 'line'"),
        (("--best", 0), "--best: "),
        (("--best", 2, "--criterion", "cv1se"), "--best: cv1se"),
        (("--weights-are", "precisions"), "--weights-are: needs --weights"),
        (("--factor", "lines"), "did you mean 'line'"),
        (("--option", "best=2"), "--option: "),
    ],
)
def test_bad_flags_are_named(flags, message, brex):
    status, _, err = brex(*WHOLE, *flags)
    assert status == 2 and message in err and err.count("\n") == 1
