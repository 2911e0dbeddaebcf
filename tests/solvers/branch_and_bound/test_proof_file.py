"""A proof file beside threads, checkpoints, kills and a full disk."""

import json
import os
import signal
import subprocess
import sys

import numpy as np
import pytest

from brexbench import InputError, path, select, solve, verify
from brexbench.solvers.branch_and_bound.parallel import team
from tests.conftest import ROOT
from tests.solvers.branch_and_bound.test_workers import COLD, deep
from tests.solvers.branch_and_bound.tuning import tune

needs_posix = pytest.mark.skipif(os.name != "posix", reason="needs signals and limits")


def confirmed(result, file):
    checked = verify(file)
    return (
        checked.j0 == pytest.approx(result.j0) and result.lower_bound * (1 - 1e-9) <= checked.lower_bound <= result.j0
    )


@pytest.mark.parametrize("loss", ["ls", "logistic"])
def test_a_proof_goes_on_through_stops_and_changes_of_threads(loss, tmp_path, monkeypatch):
    tune(monkeypatch, team, slice_work=3e5)
    problem, files = deep(loss=loss), {"proof": tmp_path / "proof", "checkpoint": tmp_path / "tree"}
    for threads, nodes in ((1, 40), (3, 200), (2, None)):
        result = solve(problem, threads=threads, max_nodes=nodes, **files, **COLD)
        assert confirmed(result, files["proof"])
        assert (verify(files["proof"]).status == "optimal") == (result.status == "optimal") == (nodes is None)
    assert sorted(tmp_path.iterdir()) == sorted(files.values())


_ENDLESS = """
import sys
from brexbench import solve
from tests.solvers.branch_and_bound.test_workers import deep
def tell(point):
    print(point.lower_bound or 0, flush=True)
options = {"threads": 2, "checkpoint": sys.argv[1], "checkpoint_seconds": 0.05, "proof": sys.argv[2]}
solve(deep(alpha=0.0003), "exact", callback=tell, **options)
"""


@needs_posix
def test_a_killed_search_leaves_no_proof_until_it_is_resumed(tmp_path):
    tree, proof = tmp_path / "tree", tmp_path / "proof"
    with subprocess.Popen([sys.executable, "-c", _ENDLESS, tree, proof], cwd=ROOT, stdout=subprocess.PIPE) as child:
        heard = [float(child.stdout.readline()) for _ in range(25)]
        child.send_signal(signal.SIGKILL)
    assert not proof.exists()
    with pytest.raises(InputError, match="unfinished|cut short"):
        verify(tmp_path / "proof.partial")
    resumed = solve(deep(alpha=0.0003), max_nodes=20, checkpoint=tree, proof=proof, **COLD)
    assert confirmed(resumed, proof) and resumed.lower_bound >= heard[5] > 0


@needs_posix
@pytest.mark.parametrize("room", [1_000, 200_000])
def test_a_full_disk_loses_the_proof_and_not_the_model_nor_an_earlier_proof(room, tmp_path):
    import resource

    problem, proof = deep(), tmp_path / "proof"
    whole = solve(problem, proof=proof, **COLD)
    before, limits = proof.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        with pytest.warns(UserWarning, match="the proof is lost"):
            result = solve(problem, proof=proof, **COLD)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert result.status == "optimal" and result.j0 == whole.j0 and "could not be written" in result.message
    assert list(tmp_path.iterdir()) == [proof] and proof.read_bytes() == before


@needs_posix
@pytest.mark.parametrize("more_room", [-1_000, 10_000])
def test_a_full_disk_on_a_resume_keeps_the_earlier_proof_and_its_checkpoint(more_room, tmp_path):
    import resource

    problem, files = deep(), {"proof": tmp_path / "proof", "checkpoint": tmp_path / "tree"}
    solve(problem, max_nodes=40, **files, **COLD)
    before, limits = files["proof"].read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(before) + more_room, limits[1]))
    try:
        with pytest.warns(UserWarning, match="the proof is lost"):
            assert solve(problem, **files, **COLD).status == "optimal"
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert files["proof"].read_bytes() == before
    solve(problem, **files, **COLD)
    assert verify(files["proof"]).status == "optimal"


@pytest.mark.parametrize("best", [1, 2])
def test_a_checkpoint_that_can_no_longer_be_saved_costs_no_model(best, tmp_path, monkeypatch):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((60, 12))
    y = A[:, 0] + rng.standard_normal(60)
    save = np.savez

    def save_once(stream, **arrays):
        if (tmp_path / "tree").exists():
            raise OSError(28, "No space left on device")
        save(stream, **arrays)

    with monkeypatch.context() as patch, pytest.warns(UserWarning, match="as it was last saved"):
        patch.setattr(np, "savez", save_once)
        chosen = select(A, y, best=best, checkpoint=tmp_path / "tree", checkpoint_seconds=1e-9)
    assert chosen.status == "optimal"
    assert select(A, y, best=best, checkpoint=tmp_path / "tree").terms == chosen.terms


def test_what_cannot_give_a_proof_is_refused_by_name_and_nothing_is_lost(tmp_path):
    problem, tree, proof, notes = deep(), tmp_path / "tree", tmp_path / "proof", tmp_path / "notes"
    notes.write_text("mine")
    solve(problem, max_nodes=5, checkpoint=tree, **COLD)
    solve(problem, max_nodes=5, checkpoint=tmp_path / "other tree", proof=tmp_path / "other proof", **COLD)
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    for options, words in (
        ({"proof": proof, "scheduler": "tcp://127.0.0.1:1"}, "proof and scheduler cannot be combined"),
        ({"proof": notes}, "exists, and is no proof"),
        ({"proof": tmp_path}, "exists, and is no proof"),
        ({"proof": notes / "proof"}, "cannot be written"),
        ({"proof": tree, "checkpoint": tree}, "different files"),
        ({"proof": proof, "checkpoint": tree}, "the checkpoint has no proof"),
        ({"proof": proof, "checkpoint": tmp_path / "other tree"}, "is not the proof that the checkpoint goes with"),
    ):
        with pytest.raises(InputError, match=words):
            solve(problem, **options, **COLD)
    with pytest.raises(InputError, match="a path has many searches"):
        path(problem, solver="exact", proof=proof)
    assert {file: file.read_bytes() for file in tmp_path.iterdir()} == before


def test_the_commands_write_proofs_that_verify_accepts(brex):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((40, 6))
    np.savetxt("t.csv", np.c_[A, A[:, 0] + rng.standard_normal(40)], delimiter=",", header="a,b,c,d,e,f,y", comments="")
    for name, arguments in (("score", ["select"]), ("j0", ["solve", "--alpha", 0.05, "--solver", "exact"])):
        found = json.loads(brex(*arguments, "t.csv", "--target", "y", "--proof", "p", "--json")[1])
        status, printed, _ = brex("verify", "p", "--json")
        assert status == 0 and json.loads(printed)[name] == pytest.approx(found[name])
    assert "--proof: needs --solver exact" in brex("solve", "t.csv", "--target", "y", "--alpha", 0.1, "--proof", "p")[2]
