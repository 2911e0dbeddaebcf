"""`solve`, `path`, `select` and `predict` on a table with text, weights and missing values, against least squares."""

import io
import itertools
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import io as matlab
from scipy.special import expit
from sklearn.datasets import dump_svmlight_file

from brexbench.cli import searches
from tests.conftest import read_rows

RNG = np.random.default_rng(2)
FRAME = pd.DataFrame(RNG.standard_normal((60, 4)).round(3), columns=["a", "b", "c", "d"])
FRAME["region"] = RNG.choice(["west", "north", "south"], 60)
FRAME["y"] = (1 + 2 * FRAME.a - FRAME.c + 3 * (FRAME.region == "west") + 0.3 * RNG.standard_normal(60)).round(3)
DUMMIES = pd.get_dummies(FRAME.drop(columns="y"), prefix_sep="=", drop_first=True).astype(float)
PLANTED = ["a", "c", "region=west"]
FIT = ("d.csv", "--target", "y", "--intercept")


def least_squares(names, weights=1.0):
    """The coefficients after the intercept, the fitted values and the weighted residual sum of squares."""
    A, root = np.c_[np.ones(60), DUMMIES[list(names)]], np.sqrt(weights * np.ones(60))
    x = np.linalg.lstsq(A * root[:, None], FRAME.y * root, rcond=None)[0]
    return x, A @ x, float(np.sum((root * (A @ x - FRAME.y)) ** 2))


def best_of_size(size):
    return min(itertools.combinations(DUMMIES, size), key=lambda names: least_squares(names)[2])


def predicted(brex, *arguments):
    status, out, err = brex("predict", *arguments)
    assert status == 0, err
    return pd.read_csv(io.StringIO(out))


@pytest.fixture
def table(brex):
    FRAME.to_csv("d.csv", index=False)


@pytest.fixture
def model(brex, table):
    assert brex("solve", *FIT, "--max-nonzeros", 3, "--output", "m.json")[0] == 0


def test_the_column_flags(brex):
    weights = RNG.integers(1, 4, 60)
    FRAME.assign(w=weights, name=[f"n{i}" for i in range(60)]).to_csv("d.csv", index=False)
    with open("d.csv", "a") as stream:
        stream.write("1,,1,1,west,99,1,n60\n")
    flags = ("--keep", "b", "--drop", "name", "--weights", "w", "--missing", "drop", "--output", "x.csv")
    status, out, err = brex("solve", *FIT, "--max-nonzeros", 3, *flags)
    assert status == 0 and "dropped 1 of 61 rows" in err and "(kept)" in out and "3 nonzeros of at most 3" in out
    names = ["a", "b", "c", "region=west"]
    assert [row["feature"] for row in read_rows("x.csv")] == ["(intercept)", *names]
    assert [float(row["coefficient"]) for row in read_rows("x.csv")] == pytest.approx(least_squares(names, weights)[0])


def test_settings_from_a_workspace_are_named(brex):
    matlab.savemat("d.mat", {"A": DUMMIES.to_numpy(), "y": FRAME.y.to_numpy(), "upper": 1.0, "intercept": 0.0})
    status, out, err = brex("solve", "d.mat", "--alpha", 0.01, "--intercept")
    assert status == 0 and "taken from the file, which flags replace: upper = 1\n" in err
    assert "\nx1 " in out and "x0" not in out


def test_predictions_need_only_the_models_columns_in_any_order(brex, model):
    FRAME[["region", "c", "a"]].assign(other="?").to_csv("new.csv", index=False)
    assert brex("predict", "m.json", "new.csv", "--output", "p.csv")[0] == 0
    assert pd.read_csv("p.csv").prediction.tolist() == pytest.approx(least_squares(PLANTED)[1])
    FRAME[["region", "c", "a"]][5:6].to_csv("one.csv", index=False)
    assert predicted(brex, "m.json", "one.csv").prediction.tolist() == pytest.approx(least_squares(PLANTED)[1][5:6])


def test_a_model_keeps_the_fields_of_a_result(model):
    saved = json.loads(Path("m.json").read_text())
    assert {"x", "j0", "lower_bound", "status", "seconds", "iterations", "intercept", "message"} <= set(saved)
    assert saved["version"] == 1 and saved["encoding"]["features"] == list(DUMMIES)
    assert saved["j0"] == pytest.approx(least_squares(PLANTED)[2] / 2)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,c,region\n1,2,west\n1,2,east\n", "row 3, column 3 ('region') is 'east', a level that the model has not"),
        ("a,c,region\n1,2,west\n1,,west\n", "row 3, column 2 ('c') is missing"),
        ("a,c,region\n1,2,west\n1,2,\n", "row 3, column 3 ('region') is missing"),
        ("a,c,region\n1,x,west\n", "row 2, column 2 ('c') is 'x'"),
        ("a,c,regoin\n1,2,west\n", "has no column 'region', which the model needs; did you mean 'regoin'"),
    ],
)
def test_faults_in_new_rows_are_named(text, message, brex, model):
    Path("new.csv").write_text(text)
    status, _, err = brex("predict", "m.json", "new.csv", "--output", "p.csv")
    assert status == 2 and message in err and not Path("p.csv").exists()


def test_faults_in_a_model_are_named(brex, model):
    saved = json.loads(Path("m.json").read_text())
    faults = {
        "upgrade brexbench": saved | {"version": 3},
        "do not describe the same features": saved | {"x": saved["x"][1:]},
        "intercept": saved | {"intercept": None},
        "fit again with --output": {"x": saved["x"], "intercept": 0.0},
        "is not a model": [],
    }
    for message, content in faults.items():
        Path("bad.json").write_text(json.dumps(content))
        status, _, err = brex("predict", "bad.json", "d.csv")
        assert status == 2 and message in err and err.count("\n") == 1
    assert "the model comes first" in brex("predict", "d.csv", "m.json")[2]


def test_a_logistic_model_gives_labels_and_probabilities(brex):
    FRAME.assign(y=np.where(FRAME.y > 2, "yes", "no")).to_csv("d.csv", index=False)
    flags = ("--loss", "logistic", "--lambda2", 1, "--max-nonzeros", 2, "--output", "m.json", "--json")
    fit = json.loads(brex("solve", *FIT, *flags)[1])
    expected = expit(DUMMIES.to_numpy() @ fit["x"] + fit["intercept"])
    found = predicted(brex, "m.json", "d.csv")
    assert found.probability.tolist() == pytest.approx(expected)
    assert found.prediction.tolist() == np.where(expected > 0.5, "yes", "no").tolist()


def test_a_kl_model_adds_its_background(brex):
    A = np.abs(FRAME[["a", "b"]])
    A.assign(y=np.round(5 * A.a + 2)).to_csv("d.csv", index=False)
    flags = ("--loss", "kl", "--background", 2, "--alpha", 0.1, "--output", "m.json", "--json")
    fit = json.loads(brex("solve", "d.csv", "--target", "y", *flags)[1])
    assert predicted(brex, "m.json", "d.csv").prediction.tolist() == pytest.approx(A.to_numpy() @ fit["x"] + 2)


def test_columns_without_names_are_matched_by_position(brex):
    A, y, expected = DUMMIES.to_numpy(), FRAME.y.to_numpy(), least_squares(PLANTED)[1]
    np.savez("d.npz", A=A, y=y)
    np.save("d.npy", np.c_[y, A])
    np.save("new.npy", A)
    dump_svmlight_file(A, y, "d.libsvm", zero_based=False)
    for source in (["d.npz"], ["d.npy", "--target", 1], ["d.libsvm"]):
        assert brex("solve", *source, "--intercept", "--max-nonzeros", 3, "--output", "m.json")[0] == 0
        for new in (source[0], "new.npy"):
            assert predicted(brex, "m.json", new).prediction.tolist() == pytest.approx(expected)
    np.save("narrow.npy", A[:, :4])
    assert brex("predict", "m.json", "narrow.npy")[0] == 2


def test_a_path_saves_the_model_that_it_printed(brex, table):
    status, out, _ = brex("path", *FIT, "--max-nonzeros", 4, "--output", "m.json")
    _, fitted, squares = least_squares(best_of_size(4))
    assert status == 0 and f"at most 4 nonzeros has loss {squares / 2:.10g}" in out
    assert predicted(brex, "m.json", "d.csv").prediction.tolist() == pytest.approx(fitted)
    smaller = predicted(brex, "m.json", "d.csv", "--max-nonzeros", 3)
    assert smaller.prediction.tolist() == pytest.approx(least_squares(PLANTED)[1])
    assert brex("path", *FIT, "--max-nonzeros", 4, "--output", "m.csv")[0] == 0
    assert [row["feature"] for row in read_rows("m.csv") if row["nonzeros"] == "4"][1:] == list(best_of_size(4))
    assert brex("path", *FIT, "--output", "m.json")[0] == 0
    assert "choose one with --max-nonzeros" in brex("predict", "m.json", "d.csv")[2]


def criterion(names, price):
    return 60 * np.log(least_squares(names)[2] / 60) + price * len(names)


@pytest.mark.parametrize(("flags", "price"), [((), np.log(60)), (("--criterion", "aic"), 2)])
def test_select_proves_the_best_of_all_subsets(flags, price, brex, table):
    best = min(map(best_of_size, range(7)), key=lambda names: criterion(names, price))
    status, out, _ = brex("select", "d.csv", "--target", "y", *flags, "--output", "m.json", "--plot", "s.png")
    assert status == 0 and "proved best: no other choice of columns" in out and "region=west" in out
    assert Path("s.png").read_bytes().startswith(b"\x89PNG")
    assert predicted(brex, "m.json", "d.csv").prediction.tolist() == pytest.approx(least_squares(best)[1])
    found = json.loads(brex("select", "d.csv", "--target", "y", *flags, "--json")[1])
    assert (found["chosen"], found["status"]) == (list(best), "optimal")
    assert found["score"] == pytest.approx(criterion(best, price))
    scores = [criterion(best_of_size(size), price) for size in range(7)]
    assert [row["score"] for row in found["sizes"]] == pytest.approx(scores)


def test_select_claims_no_more_than_it_proved(brex, table):
    assert "no other choice of up to 2 columns" in brex("select", "d.csv", "--target", "y", "--max-nonzeros", 2)[1]
    assert "not proved best" in brex("select", "d.csv", "--target", "y", "--criterion", "cv")[1]
    np.savez("wide.npz", A=RNG.standard_normal((7, 9)), y=RNG.standard_normal(7))
    assert "choice of up to 3 columns" in brex("select", "wide.npz")[1]
    np.savez("hard.npz", A=RNG.standard_normal((200, 150)), y=RNG.standard_normal(200))
    status, out, _ = brex("select", "hard.npz", "--criterion", "aic", "--time-limit", 0.1)
    assert status == 0 and "not proved best: the time limit was reached" in out


def test_a_tree_search_takes_all_cores_unless_told(monkeypatch):
    monkeypatch.setattr(searches.machine, "cores", lambda: 3)
    assert searches.tree_options("exact", searches.TreeOptions(), {}) == {"threads": 3}
    assert searches.tree_options("exact", searches.TreeOptions(), {"threads": "2"}) == {"threads": "2"}
    assert searches.tree_options("bnb", searches.TreeOptions(threads=1), {}, "depth") == {
        "threads": 1,
        "order": "depth",
    }
    assert searches.tree_options("swap", searches.TreeOptions(), {}) == {}


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ((), "--lambda0 or --alpha"),
        (("--alpha", 0.1, "--checkpoint", "tree"), "--checkpoint: needs --solver exact or bnb"),
        (("--alpha", 0.1, "--order", "depth"), "--order: needs --solver bnb"),
        (("--alpha", 0.1, "--solver", "exact", "--threads", 0), "threads: should be greater"),
        (("--alpha", 0.1, "--keep", "y"), "keep: 'y' is not a feature"),
        (("--alpha", 0.1, "--drop", "regio"), "did you mean 'region'"),
        (("--alpha", 0.1, "--weights", "a"), "a weight cannot be negative"),
        (("--alpha", 0.1, "--missing", "mean"), "missing: unknown value 'mean'"),
    ],
)
def test_bad_flags_are_named(flags, message, brex, table):
    status, _, err = brex("solve", *FIT, *flags)
    assert status == 2 and message in err and err.count("\n") == 1
