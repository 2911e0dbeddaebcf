"""Files that are no proofs, and the checker as a command and as a script."""

import io
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

from brexbench import InputError, verify
from brexbench.checker import blocks, checking, command
from tests.checker import files
from tests.checker.files import BOUND, CLOSE, SPLIT, model, problem, relaxation, step, steps
from tests.checker.test_inferences import BEST, EXTRACTED, OPTIMUM, PLAIN, ZERO, Y

FOLDER = Path(blocks.__file__).parent
PROVING = steps(step(SPLIT, 0, 1, [0, 5]), step(BOUND, 1, 1, [6], [3], x=ZERO), step(BOUND, 2, 1, x=ZERO))
WHOLE = (PLAIN, EXTRACTED, PROVING, BEST)


def as_sparse(indices=(0, 1, 2, 3), indptr=(0, 1, 2, 3, 4)):
    return PLAIN[0], PLAIN[1] | {"values": np.ones(4), "indices": np.array(indices), "indptr": np.array(indptr)}


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        ([PLAIN, EXTRACTED, PROVING], "unfinished"),
        ([EXTRACTED, PLAIN, BEST], "should come first"),
        ([PLAIN, PLAIN, BEST], "should come first"),
        ([PLAIN, BEST, EXTRACTED], "goes on after"),
        ([PLAIN, ({"kind": "\x1b[2J"}, {}), BEST], "unknown kind$"),
        ([PLAIN, PROVING, EXTRACTED, BEST], "has not been stated"),
        ([PLAIN, relaxation(0, [0]), BEST], "relaxation 0"),
        ([PLAIN, relaxation(1, [0, 0], diagonal=[0.1, 0.1]), BEST], "twice"),
        ([PLAIN, steps(step(CLOSE, 0), step(CLOSE, 0)), BEST], "not open"),
        ([PLAIN, steps(step(SPLIT, 0, 1, [0]), step(SPLIT, 1, 2, [2])), BEST], "name of an open one"),
        ([PLAIN, steps(step(SPLIT, 0, 1, [8])), BEST], "below 8"),
        ([PLAIN, steps(step(BOUND, 0, u=[1])), BEST], "for each row"),
        ([problem(np.eye(4), Y, keep=[0]), steps(step(SPLIT, 0, 1, [1])), BEST], "kept column"),
        ([problem(np.eye(4), Y, lambda0=-1), BEST], "lambda0"),
        ([problem(np.eye(4), Y, lambda2=np.nan), BEST], "lambda2"),
        ([problem(np.eye(4), Y, lower=1), BEST], "should hold 0"),
        ([problem(np.eye(4), Y, weights=[1, 1, 1, -1]), BEST], "weights"),
        ([problem(np.eye(4), Y, loss="logistic"), BEST], "0 or 1"),
        ([problem(np.eye(4), Y, loss="poisson"), BEST], "at least 0"),
        ([problem(np.eye(4), Y * np.nan), BEST], "within"),
        ([problem(np.eye(4), Y * 1e-200), BEST], "1e-70"),
        ([as_sparse(indices=(0, 0, 2, 3), indptr=(0, 2, 2, 3, 4)), BEST], "twice"),
        ([as_sparse(indices=(0, 1, 2, 4)), BEST], "below 4"),
        ([as_sparse(indptr=(0, 3, 2, 3, 4)), BEST], "out of order"),
    ],
)
def test_an_invalid_file_is_refused_with_its_cause(contents, message, checked):
    with pytest.raises(InputError, match=message):
        checked(*contents)


def test_every_cut_and_every_changed_byte_is_refused(path):
    data = files.save(path, WHOLE).read_bytes()
    assert verify(path).status == "optimal"
    for at in range(len(data)):
        for damaged in (data[:at], data[:at] + bytes([data[at] ^ 1 << at % 8]) + data[at + 1 :]):
            with pytest.raises(blocks.InvalidProof):
                list(blocks.read(io.BytesIO(damaged)))


def test_damage_at_the_end_is_found_before_any_step_is_checked(path):
    path.write_bytes(files.save(path, WHOLE).read_bytes()[:-1])
    stages = set()
    with pytest.raises(blocks.InvalidProof, match="cut short"):
        checking.check(path, lambda stage, share: stages.add(stage))
    assert stages == {"reading"}


def test_any_field_or_array_with_a_valid_crc_gives_a_verdict_or_a_refusal(path):
    rng = np.random.default_rng(0)
    values = [
        None,
        True,
        False,
        -1,
        0,
        1,
        3,
        2**63,
        10**400,
        0.5,
        1e300,
        np.nan,
        np.inf,
        "",
        "kl",
        "aicc",
        [],
        [[]],
        {},
    ]
    numbers = [0, 1, 2, 3, 7, -1, 127, 1e-320, 1e69, 1e308, np.nan, -np.inf]
    box = relaxation(2, range(4), range(8), ends=np.full(8, 9), points=Y)
    short = {"form": [3], "exponent": np.zeros(1, "i2"), "fine": [], "high": np.zeros(4, "i2"), "low": np.ones(4, "u2")}
    last = {"kind": "steps"}, steps(step(BOUND, 2, 2, u=Y))[1] | short
    outcomes = []
    for _ in range(900):
        stated = [PLAIN, as_sparse(), problem(np.eye(4), Y, intercept=True, standardize=True, lambda2=1, goal="ebic")]
        contents = [(dict(f), dict(a)) for f, a in (stated[rng.integers(3)], EXTRACTED, box, PROVING, last, BEST)]
        target = rng.choice([0, 0, 1, 2, 3, 4, 5])
        fields, arrays = contents[target]
        if rng.random() < 0.35:
            value = values[rng.integers(len(values))]
            name = rng.choice([*fields, "arrays"])
            fields[name] = [["y", "f8", value]] if name == "arrays" and rng.random() < 0.5 else value
        else:
            name = rng.choice(list(arrays))
            size = rng.choice([len(arrays[name])] * 4 + [0, 1, 9])
            code = rng.choice(["u1", "u8", "i1", "i2", "f4", "f8", "f8"])
            with np.errstate(all="ignore"):
                arrays[name] = rng.choice(numbers[: rng.integers(1, len(numbers) + 1)], size).astype(code)
        try:
            verdict = verify(files.save(path, contents))
        except InputError:
            outcomes.append("refused")
            continue
        outcomes.append(verdict.status)
        assert str(verdict) and json.loads(verdict.as_json()) and not np.isnan([verdict.lower_bound, verdict.gap]).any()
        if target and contents[0][0]["goal"] == "j0":
            assert verdict.lower_bound <= OPTIMUM <= verdict.j0
    assert min(map(outcomes.count, ("refused", "gap", "optimal"))) > 50


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory is Linux's")
def test_absurd_sizes_are_refused_under_a_cap_on_memory_and_without_numba(tmp_path):
    def described(**fields):
        return files.framed(json.dumps({"kind": "problem", "arrays": []} | fields).encode())

    start = files.encoded(*PLAIN)
    end = files.encoded(*BEST)
    absurd = [
        b"\xff\xff\xff\xff{}",
        described(arrays=[["values", "f8", 2**40]]),
        described(arrays=[["values", "f8", 10**30]]),
        files.framed(b"[" * 10**6),
        files.framed(b'{"kind": ' + b"9" * 10**6 + b"}"),
        files.encoded(PLAIN[0] | {"rows": 2**40}, PLAIN[1]) + end,
        files.encoded(PLAIN[0] | {"columns": 2**40}, PLAIN[1]) + end,
        start + files.encoded(PROVING[0], PROVING[1] | {"point_count": np.array([0, 2**32 - 1, 4], "u4")}) + end,
    ]
    for index, data in enumerate(absurd):
        (tmp_path / f"{index}.proof").write_bytes(blocks.FIRST_LINE + data)
    code = """
import resource, sys
from brexbench import InputError, verify
pages = int(open("/proc/self/statm").read().split()[0])
resource.setrlimit(resource.RLIMIT_AS, (pages * resource.getpagesize() + 2**28,) * 2)
for path in sys.argv[1:]:
    try:
        verify(path)
    except InputError as error:
        print(error)
assert "numba" not in sys.modules
"""
    arguments = [sys.executable, "-c", code, *tmp_path.iterdir()]
    done = subprocess.run(arguments, capture_output=True, text=True, timeout=120, cwd=FOLDER.parents[1])
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("is no valid proof") == len(absurd)


def test_a_copy_of_the_folder_runs_where_brexbench_cannot_be_imported(tmp_path, path):
    copy = shutil.copytree(FOLDER, tmp_path / "any name")
    for name in ("brexbench", "numba", "pandas", "typer"):
        (tmp_path / f"{name}.py").write_text("raise ImportError")
    arguments = [sys.executable, copy, files.save(path, WHOLE), "--json"]
    done = subprocess.run(arguments, capture_output=True, text=True, env=os.environ | {"PYTHONPATH": str(tmp_path)})
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["j0"] == verify(path).j0


def test_the_command_says_what_is_proved(brex, path):
    named = problem(np.eye(4), Y, names=["age\x1b[2J\nProved", "height", "c", "d"], most=3)
    status, out, _ = brex("verify", files.save(path, [named, EXTRACTED, PROVING, BEST]))
    assert status == 0 and out.startswith("Proved: the model is the best") and "\x1b" not in out
    for words in ("least squares loss on 4 rows and 4 columns", "at most 3", "no box", "Proved, height\n", "2.625\n"):
        assert words in out

    status, out, _ = brex("verify", files.save(path, [PLAIN, EXTRACTED, PROVING, model([4, 0, 0, 0])]))
    assert status == 1 and "a gap of 57.1% is left" in out
    status, out, _ = brex("verify", files.save(path, [problem(np.eye(4), Y, goal="bic"), model(ZERO)]), "--json")
    assert status == 1 and json.loads(out)["lower_bound"] is None
    assert json.loads(out)["score"] == pytest.approx(4 * np.log(Y @ Y / 4))

    path.write_text("a,b\n1,2\n")
    for file, message in ((path, "does not start as a proof"), ("absent", "No such file"), (".", "not a regular file")):
        status, out, err = brex("verify", file)
        assert (status, out) == (2, "") and message in err


def test_a_terminal_shows_progress_and_ctrl_c_proves_nothing(path, monkeypatch, capsys):
    clock = mock.Mock(side_effect=[*range(7), KeyboardInterrupt])

    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr(command, "monotonic", clock)
    assert command.run(str(files.save(path, WHOLE)), as_json=False) == 130
    out, err = capsys.readouterr()
    assert out == "" and "[###" in err and err.endswith("\rinterrupted: nothing is verified\n")
