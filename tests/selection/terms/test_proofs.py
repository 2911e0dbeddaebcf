"""The checker confirms what the search claims, and no change to a file makes it overstate."""

import functools
import math

import numpy as np
import pytest

from brexbench import InputError, verify
from brexbench.checker import blocks
from brexbench.core.clock import Clock
from brexbench.selection.terms import search
from brexbench.solvers.exact import Options
from brexbench.solvers.search.proof_file import ProofFile, Statement
from brexbench.solvers.search.running import Control
from tests.oracles import terms as oracle
from tests.selection.terms.test_search import goal_for, hard, prepared, random_case

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def score(problem, value):
    rows = np.count_nonzero(problem.weights) if problem.weights is not None else problem.y.size
    return rows * math.log(2 * value / rows) if problem.loss == "ls" else 2 * value


def proved(path, problem, labels, clock=None, **options):
    design, terms = prepared(problem, labels)
    goal = goal_for("aic", design, 0)
    with ProofFile(path, problem, Statement("aic", goal.max_support, "precisions")) as file:
        outcome = search.best_models(design, terms, goal, 1, Control(clock or Clock(), Options(**options), file))
        outcome.end_proof(outcome.models[0])
    return outcome, goal


def check_confirmed(path, seed, kind, loss, _goal, _count, settings):
    problem, labels = oracle.small_table(seed, kind, loss, **settings)
    ranked, goal = proved(path, problem, labels, local_search=False)
    verdict = verify(path)
    value = score(problem, goal.value(ranked.models[0].loss, ranked.models[0].size))
    assert verdict.score == pytest.approx(value, abs=1e-6), (verdict.score, value)
    if ranked.lower_bound > 1e-9:
        bound = score(problem, ranked.lower_bound)
        assert bound - 1e-6 <= verdict.lower_bound <= value + 1e-7, (bound, verdict.lower_bound, value)
    assert ranked.proved or kind == "collinear"  # a file has no rule for columns that are so near to each other


@pytest.mark.parametrize("seed", range(56, 96))
def test_the_checker_confirms_the_bound(tmp_path, seed):
    check_confirmed(tmp_path / "proof", *random_case(seed))


def rewritten(path, problem, change):
    """Write the file again, well formed, with `change` applied to each block. It may return False to drop one."""
    with path.open("rb") as stream:
        content = [{**block.fields, **{k: v.copy() for k, v in block.arrays.items()}} for block in blocks.read(stream)]
    with ProofFile(path.with_name("wrong"), problem, Statement("aic", 0)) as file:
        file._stream = file._partial.open("wb")
        file._stream.write(blocks.FIRST_LINE)
        for block in content:
            del block["arrays"]
            if change(block) is not False:
                file.write(block.pop("kind"), **block)
        file._stream.flush()
        return verify(file._partial)


def times(name, factor):
    def change(block):
        if name in block and block["kind"] == "node":
            block[name] = block[name] * factor

    return change


def missing_branch(block):
    if block["kind"] == "node" and block["node"] == 0:
        block["parts"] = 0 * block["parts"]
    return block["kind"] != "node" or block["node"] == 0


def false_relation(block):
    if block["kind"] == "relation":
        block["relation"][:] = 0, [1], [[1, 1]]


def no_relations(block):
    for name in ("relations", "dependent"):
        block.pop(name, None)


def every_column_in_the_basis(block):
    if "basis" in block and "columns" in block:
        block["basis"] = np.union1d(block["basis"], np.arange(block["columns"].max())).astype(np.uint32)


def scrambled(name):
    def change(block):
        if block["kind"] == "node" and name in block:
            block[name] = np.random.default_rng(block["node"]).permutation(block[name])

    return change


def everything_held(block):
    if block["kind"] == "node" and "columns" in block:
        block["held"] = block["columns"]
        block["x"] = 0 * block["x"]


def fixed_the_wrong_way(block):
    if block["kind"] == "node":
        block["fixed"] = block["fixed"] ^ 1


WRONG = {
    "missing branch": missing_branch,
    "false relation": false_relation,
    "no relations": no_relations,
    "dependent basis": every_column_in_the_basis,
    "diagonal that lends too much": times("ceiling", 0.05),
    "negative diagonal": times("ceiling", -1.0),
    "long pulls": times("pull", 30.0),
    "far tangent": times("tangent", -40.0),
    "poor point": times("x", 0.2),
    "everything held": everything_held,
    "wrong fixing": fixed_the_wrong_way,
    **{f"NaN in {name}": times(name, np.nan) for name in ("x", "pull", "ceiling", "tangent")},
    **{f"scrambled {name}": scrambled(name) for name in ("pull", "pulled", "damping")},
}


@functools.cache
def enumerated(kind, loss):
    problem, labels = oracle.small_table(3, kind, loss)
    design, terms = prepared(problem, labels)
    goal = goal_for("aic", design, 0)
    least = min(goal.value(span.loss, span.size) for span in oracle.spans(problem, terms.members()))
    return problem, labels, score(problem, least)


@pytest.mark.parametrize(("kind", "loss"), [("overlapping", "ls"), ("rounded", "poisson"), ("separated", "logistic")])
def test_a_wrong_proof_never_gives_a_bound_above_the_optimum(tmp_path, kind, loss):
    problem, labels, optimum = enumerated(kind, loss)
    path = tmp_path / "proof"
    proved(path, problem, labels, local_search=False)
    assert rewritten(path, problem, lambda block: None).lower_bound == pytest.approx(optimum, abs=1e-6)
    bounds = {name: rewritten(path, problem, change).lower_bound for name, change in WRONG.items()}
    assert [name for name, bound in bounds.items() if not bound <= optimum + 1e-9] == []
    assert max(bounds[name] for name in ("missing branch", "false relation", "NaN in x")) < optimum - 0.01


def test_relations_up_to_rounding_are_reported_and_must_hold(tmp_path):
    problem, labels, _ = enumerated("rounded", "poisson")
    path = tmp_path / "proof"
    proved(path, problem, labels)
    assert "column 2 is taken as +1*column 0 -1*column 1" in str(verify(path))

    def change(block):
        if block["kind"] == "problem":
            block["recomputed"][0][2][0] = [10**12 + 1, 10**12]

    with pytest.raises(InputError, match="does not hold up to rounding"):
        rewritten(path, problem, change)


def test_a_model_cannot_use_a_term_that_it_does_not_pay_for(tmp_path):
    problem, labels, _ = enumerated("separated", "logistic")
    proved(tmp_path / "proof", problem, labels)

    def change(block):
        if block["kind"] == "chosen":
            block["terms"] = block["terms"][1:]

    assert rewritten(tmp_path / "proof", problem, change).score == math.inf


def test_a_stopped_search_proves_its_gap_and_goes_on_from_its_checkpoint(tmp_path):
    path, checkpoint = tmp_path / "proof", tmp_path / "checkpoint"
    whole, _ = proved(path, *hard())
    part, _ = proved(path, *hard(), max_nodes=5, checkpoint=checkpoint)
    verdict = verify(path)
    assert verdict.status == "gap"
    assert -1e-6 < verdict.lower_bound - score(hard()[0], part.lower_bound) < 1e-4
    rest, _ = proved(path, *hard(), checkpoint=checkpoint)
    assert verify(path).status == "optimal"
    assert rest.models[0].terms == whole.models[0].terms
    assert proved(path, *hard(), checkpoint=checkpoint, max_nodes=0)[0].proved == 1
    with pytest.raises(InputError, match="another problem"):
        proved(path, *hard(61), checkpoint=checkpoint)
    checkpoint.write_bytes(checkpoint.read_bytes()[:-30])
    with pytest.raises(InputError, match="damaged"):
        proved(path, *hard(), checkpoint=checkpoint)
    proved(path, *hard(), clock=Clock(0.0))
    assert verify(path).status == "gap"


def test_a_full_disk_loses_the_proof_and_not_the_model(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", full)
    problem, labels = oracle.small_table(0, "plain", "ls")
    with pytest.warns(UserWarning, match="the proof is lost.*No space left"):
        ranked, _ = proved(tmp_path / "proof", problem, labels)
    assert ranked.proved == 1
    assert list(tmp_path.iterdir()) == []


def test_a_files_groups_cannot_change_the_readers_problem(tmp_path):
    problem, labels, _ = enumerated("overlapping", "ls")
    proved(tmp_path / "proof", problem, labels)
    with pytest.raises(InputError, match="groups columns"):
        verify(tmp_path / "proof", problem)
