"""Files as people save them, through `brexbench solve` and `path`."""

import json
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import io, sparse
from sklearn.datasets import dump_svmlight_file

from brexbench import InputError
from brexbench.io import readers
from brexbench.io.formats import sources
from tests.conftest import read_rows, write_config

RNG = np.random.default_rng(0)
A = RNG.standard_normal((12, 3)).round(4)
Y = (2 * A[:, 0] + 0.01 * RNG.standard_normal(12)).round(4)
NAMES = ["größe", "b", "c"]
FRAME = pd.DataFrame(A, columns=NAMES).assign(Yield=Y)
CLEAN = FRAME.to_csv(index=False, lineterminator="\n")
LINES = CLEAN.splitlines()
SAVED = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "legacy code page": CLEAN.encode("cp1252"),
    "semicolons and decimal commas": FRAME.to_csv(index=False, sep=";", decimal=",").encode(),
    "quoted decimal commas": FRAME.to_csv(index=False, decimal=",").encode(),
    "a declared separator": f"sep=;\n{CLEAN.replace(',', ';')}".encode(),
    "a title": f"Trial of 3 May, 2021\n\n{CLEAN}".encode(),
    "a padded title": f"Results,,,\n,,,\n{CLEAN}".encode(),
    "a year as the title": f"2021,,,\n{CLEAN}".encode(),
    "blank rows": CLEAN.replace("\n", "\n\n,,,\n").encode(),
    "trailing commas": CLEAN.replace("\n", ",,\n").encode(),
    "old Mac newlines": CLEAN.replace("\n", "\r").encode(),
    "spaces": CLEAN.replace(",", " , ").encode(),
    "NumPy's savetxt": f"# {CLEAN.replace(',', ' ')}".encode(),
    "pandas' index": FRAME.to_csv().encode(),
    "pandas' index, saved twice": FRAME.reset_index(names="Unnamed: 0").to_csv().encode(),
    "R's write.csv": FRAME.set_axis([f"s{i}" for i in range(12)]).to_csv(quoting=2).encode(),
    "R's write.table": FRAME.to_csv(sep=" ", index_label=False, quoting=2).encode(),
}


@pytest.mark.parametrize("form", SAVED)
def test_saved_forms_read_alike(form, tmp_path):
    (tmp_path / "data.csv").write_bytes(SAVED[form])
    data = readers.read(tmp_path / "data.csv", "YIELD")
    assert np.array_equal(data.A, A) and np.array_equal(data.y, Y) and data.names == NAMES


@pytest.mark.parametrize("target", ["4", "-1"])
@pytest.mark.parametrize("above", ["", "A title\n", "0,1,2,3\n"])
def test_no_header(above, target, tmp_path):
    (tmp_path / "data.csv").write_text(above + "\n".join(LINES[1:]))
    data = readers.read(tmp_path / "data.csv", target)
    assert np.array_equal(data.A, A) and np.array_equal(data.y, Y)


@pytest.mark.parametrize(
    ("text", "target", "message"),
    [
        ("a,b,y\n1,2,3\n\n4,,6\n", "y", r"row 4, column 2 \('b'\) is missing"),
        ("a,b,y\n1,2,3\n4,5\n7,8,9\n", "y", r"row 3, column 3 \('y'\) is missing"),
        ("a,b,y\nNA,NA,NA\n1,2,3\n4,5,6\n", "y", "row 2, column 1 .* is 'NA'"),
        ("a,b,y\nNA,NA,NA\n1,2,3\n4,5,6\n", "3", "row 2, column 1 .* is 'NA'"),
        ("a,b,y\n1,2,3\n4,five,6\n", "y", "row 3, column 2 .* is 'five'"),
        ("a,b,y\n1,2,3\n4,1e999,6\n", "y", "not a finite number"),
        ("a,b,y\n1,2,3\n4,5,6,7\n1,1,1\n", "y", "line 3 has 4 cells"),
        ("1,x,3\n4,5,6\n7,8,9\n", "3", "row 1, column 2 .* is 'x'"),
        ("1,,\n4,5,6\n7,8,9\n", "3", "row 1, column 2 .* is missing"),
        ("a;b;y\n1,234;2;3\n4;5;6\n", "y", "'1,234' is ambiguous"),
        ("a;b;y\n1,5;2;3\n4;5.5;6\n", "y", "decimal mark"),
        ("a,b,yield\n1,2,3\n", "yeld", "did you mean 'yield'"),
        ("y,b,y\n1,2,3\n", "y", "could be column 1 or 3"),
        ("a,b,y\n1,2,3\n", None, "--target"),
        ("a,b,y\n", "y", "no rows"),
    ],
)
def test_faults_are_named(text, target, message, tmp_path):
    (tmp_path / "data.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        readers.read(tmp_path / "data.csv", target)


def test_every_format_gives_one_answer(brex):
    Path("d.csv").write_text(CLEAN, encoding="utf-8")
    np.savez("d.npz", A=A, y=Y)
    io.savemat("d.mat", {"X": A, "y": Y})
    io.savemat("sparse.mat", {"A": sparse.csc_array(A), "y": Y[:, None]})
    dump_svmlight_file(A, Y, "d.libsvm", zero_based=False)
    dump_svmlight_file(A, Y, "d.txt", zero_based=True)
    for file in (["d.csv", "--target", "yield"], ["d.npz"], ["d.mat"], ["sparse.mat"], ["d.libsvm"], ["d.txt"]):
        status, out, _ = brex(
            "solve", *file, "--alpha", 0.02, "--lower", -9, "--upper", 9, "--solver", "exact", "--json"
        )
        result = json.loads(out)
        assert (status, result["status"]) == (0, "optimal")
        assert result["x"] == pytest.approx([A[:, 0] @ Y / (A[:, 0] @ A[:, 0]), 0, 0])


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_an_exported_instance_solves_like_the_run(suffix, brex):
    assert brex("generate", "ls_k10", "--instance", 1, "--output", f"one.{suffix}")[0] == 0
    assert json.loads(brex("solve", f"one.{suffix}", "--json")[1])["j0"] == pytest.approx(482.5148024)


def test_names_bounds_and_formulas(brex):
    FRAME.rename(columns={"größe": "=1+1"}).to_csv("d.csv", index=False)
    flags = ("d.csv", "--target", "Yield", "--upper", 1, "--output", "out.csv")
    status, out, err = brex("solve", *flags, "--alpha", 0.2)
    assert status == 0 and "=1+1" in out and "on a bound" in err
    assert read_rows("out.csv") == [{"feature": "'=1+1", "coefficient": "1.0"}]
    status, out, _ = brex("path", *flags, "--max-nonzeros", 1, "--plot", "path.png")
    assert status == 0 and "at most 1 nonzeros" in out and Path("path.png").read_bytes().startswith(b"\x89PNG")
    assert [row["feature"] for row in read_rows("out.csv")] == ["", "'=1+1"]
    assert brex("solve", "d.csv", "--target", "Yield", "--alpha", 0.2, "--output", "d.csv")[0] == 2


def test_word_labels(brex):
    FRAME.assign(Yield=np.where(Y > 0, "tumour", "normal")).to_csv("d.csv", index=False)
    status, out, err = brex("solve", "d.csv", "--target", "Yield", "--loss", "logistic", "--alpha", 0.1, "--lambda2", 1)
    assert status == 0 and "größe" in out and "'tumour' against 'normal'" in err


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("sprung"),)


def test_unsafe_damaged_and_oversized_files(brex):
    np.savez("objects.npz", A=np.array([Trap()]), y=Y)
    Path("pickle.npz").write_bytes(pickle.dumps(Trap()))
    Path("broken.mat").write_bytes(b"MATLAB" * 40)
    np.savez("indices.npz", A_data=[1.0], A_indices=[99], A_indptr=[0, 1], A_shape=[12, 1], y=Y)
    with zipfile.ZipFile("huge.npz", "w") as archive:
        for name in ("A.npy", "y.npy"):
            with archive.open(name, "w") as stream:
                np.lib.format.write_array_header_1_0(
                    stream, {"descr": "<f8", "fortran_order": False, "shape": (10**7, 10**7)}
                )
    Path("bad.libsvm").write_text("1 1:2\n0 1:x\n1 2:1\n")
    with open("long.csv", "wb") as stream:
        stream.truncate(int(sources.TEXT_LIMIT) + 1)
    expected = {
        "objects.npz": "pickled",
        "pickle.npz": "not a readable",
        "broken.mat": "not a readable",
        "huge.npz": "GB of memory",
        "indices.npz": "indices",
        "bad.libsvm": "line 2",
        "long.csv": "size limit",
        "absent.csv": "no such file",
    }
    for file, message in expected.items():
        status, _, err = brex("solve", file, "--alpha", 0.1)
        assert status == 2 and message in err and err.count("\n") == 1
    assert not Path("sprung").exists()


def test_a_config_can_name_a_data_file_and_notices_its_change(brex):
    config = write_config(M=None, N=None, k=None, rho=None, data="d.csv", target="yield", upper=9)
    j0 = []
    for scale in (1, 2):
        FRAME.assign(Yield=scale * Y).to_csv("d.csv", index=False)
        assert "1 to compute" in brex("run", config, "--no-plots")[2]
        j0 += [float(row["j0"]) for row in read_rows("results/small/runs.csv")]
    assert j0[1] == pytest.approx(4 * j0[0])
