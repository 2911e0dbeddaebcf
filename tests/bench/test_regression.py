"""The regression check, through `run --against` and `compare`."""

import shutil
from pathlib import Path

import pandas as pd
import pytest

from tests.bench.solvers import NO_RECIPE, write_data, write_solver, write_unboxed_config
from tests.conftest import FIXTURES

pytestmark = pytest.mark.usefixtures("in_this_process")
RUNS = Path("results/small/runs.csv")
RELEASE = FIXTURES / "release_0_4"


@pytest.fixture
def run(brex):
    """Run small.yaml with this ending of mine.py. Returns the exit status and all that was printed."""

    def run(ending="return x", *flags):
        write_solver(ending=ending)
        status, out, err = brex("run", "small.yaml", "--no-plots", *flags)
        return status, out + err

    return run


@pytest.fixture
def check(run):
    """Keep the runs of a config as the baseline. The result runs another solver against that."""

    def keep(ending="return x", **fields):
        write_unboxed_config(**fields)
        assert run(ending)[0] == 0
        shutil.copy(RUNS, "base.csv")
        return lambda ending="return x", *flags: run(ending, "--against", "base.csv", *flags)

    return keep


@pytest.fixture
def compare(brex):
    """Compare a runs.csv of the last release with a changed copy of it."""

    def compare(change, *flags, old=lambda runs: runs, **layout):
        runs = pd.read_csv(RELEASE / "stored/files/runs.csv")
        old(runs).to_csv("old.csv", index=False, **layout)
        change(runs).to_csv("new.csv", index=False)
        status, out, err = brex("compare", "old.csv", "new.csv", *flags)
        return status, out + err

    return compare


@pytest.mark.parametrize(
    ("change", "flags", "status", "words"),
    [
        (lambda runs: runs[::-1], [], 0, "4 runs against the baseline: no change"),
        (lambda runs: runs.assign(instance=1 - runs.instance), [], 0, "no change"),
        (lambda runs: runs.assign(j0=runs.j0 * 1.00001), [], 1, "iht on instance1.npz: J0 is worse"),
        (lambda runs: runs.assign(j0=runs.j0 * 1.00001), ["--tolerance", 1e-4], 0, "no change"),
        (lambda runs: runs.assign(j0=runs.j0 * 0.9), [], 0, "J0 is better"),
        (lambda runs: runs.assign(status="converged"), [], 1, "lost its certificate"),
        (lambda runs: runs.assign(status="converged", lower_bound=1.0), [], 1, "its lower bound is weaker"),
        (lambda runs: runs.assign(iterations=1), [], 0, "its iterations changed: 43 to 1"),
        (lambda runs: runs.replace("converged", "failed"), [], 1, "lost: it fails"),
        (lambda runs: runs.replace("converged", "refuted"), [], 1, "lower bound that is false"),
        (lambda runs: pd.concat([runs, runs.assign(solver="new")]), [], 0, "lacks them: 4 of new"),
        (lambda runs: pd.concat([runs, runs.assign(solver="new", status="failed")]), [], 1, "status is failed"),
        (lambda runs: runs[:3], [], 1, "exact on instance2.npz: lost: it was not run"),
        (lambda runs: runs.assign(lambda0=[40, 40, 41, 41]), [], 1, "it is another problem"),
        (lambda runs: runs.assign(config="other"), [], 2, "shares no run"),
        (lambda runs: runs.assign(status=runs.status.str.upper()), [], 2, "line 2 is not a whole run"),
        (lambda runs: runs.assign(j0=None), [], 2, "not a whole run"),
        (lambda runs: runs.drop(columns="j0"), [], 2, "should be a runs.csv"),
        (lambda runs: runs.assign(seconds=5.0), [], 0, "no change"),
        (lambda runs: runs.assign(seconds=5.0), ["--max-slowdown", 2], 1, "iht: slower"),
        (lambda runs: runs.assign(seconds=5.0), ["--max-slowdown", 1e5], 0, "no change"),
        (lambda runs: runs.assign(seconds=0.02), ["--max-slowdown", 2], 0, "no change"),
        (lambda runs: runs.drop(columns="seconds"), ["--max-slowdown", 2], 2, "needs the `seconds`"),
        (lambda runs: runs, ["--max-slowdown", "nan"], 2, "should be a finite factor"),
    ],
)
def test_what_a_change_does(change, flags, status, words, compare):
    found, text = compare(change, *flags)
    assert (found, words in text) == (status, True), text


@pytest.mark.parametrize(
    "saved",
    [
        {"sep": ";", "decimal": ",", "encoding": "utf-8-sig"},
        {"sep": "\t", "encoding": "utf-16", "float_format": "%.10G"},
        {"old": lambda runs: runs.drop(columns=["seed", "repeat"]).assign(remark="checked")},
        {"old": lambda runs: runs.rename(columns=str.upper)},
        {"old": lambda runs: pd.concat([runs[:2], runs.columns.to_frame().T, runs[2:]])},
    ],
)
def test_a_baseline_as_people_save_it(saved, compare):
    assert compare(lambda runs: runs, **saved) == (0, "4 runs against the baseline: no change.\nThe check passed.\n")
    assert compare(lambda runs: runs.assign(j0=runs.j0 + [0, 0, 0.1, 0]), **saved)[0] == 1


@pytest.mark.parametrize("config", ["config", "files"])
def test_a_baseline_of_the_last_release_still_passes(config, brex):
    status, out, _ = brex(
        "run", RELEASE / f"{config}.yaml", "--no-plots", "--against", RELEASE / "stored" / config / "runs.csv"
    )
    assert status == 0 and f"{8 if config == 'config' else 4} runs against the baseline" in out


@pytest.mark.parametrize("ending", ["return 0.8 * x", "raise ValueError"])
def test_a_failed_check_leaves_the_baseline_as_it_was(ending, run):
    write_unboxed_config()
    run()
    before = RUNS.read_bytes()
    assert [run(ending, "--against", RUNS)[0] for _ in range(2)] == [1, 1]
    assert RUNS.read_bytes() == before


def test_only_a_whole_check_that_passes_replaces_its_baseline(run):
    write_unboxed_config()
    run("return 0.8 * x")
    before = RUNS.read_bytes()
    assert run("return x", "--against", RUNS, "--instances", 1)[0] == 0 and RUNS.read_bytes() == before
    assert run("return x", "--against", RUNS)[0] == 0
    assert RUNS.read_bytes() != before == RUNS.with_name("runs.before.csv").read_bytes()


def test_flags_narrow_what_is_expected(check):
    again = check(solvers=["mine.py", "iht"])
    assert "1 runs against the baseline: no change" in again("return x", "--solver", "iht", "--instances", 1)[1]
    status, text = again("return x", "--seed", 1)
    assert status == 2 and "shares no run" in text and "to compute" not in text


@pytest.mark.parametrize("change", [{"alpha": 0.03}, {"lambda2": 1e-3}, {"upper": 9}, {"max_nonzeros": 4}, {"N": 19}])
def test_another_problem_is_never_taken_for_the_same(change, check):
    again = check(alpha=0.02)
    write_unboxed_config(**change)
    assert again()[0] == 2


def test_files_are_matched_by_name_and_content(check):
    for number in (2, 3):
        write_data(number, noise=number)
    random = "return x * np.random.uniform(0.9, 1)"
    again = check(random, **NO_RECIPE, data="d*.npz", alpha=None, lambda0=1)
    write_data(1, noise=0.1)
    assert "2 runs against the baseline: no change" in again(random)[1]
    assert again("return 0.7 * x")[1].count("J0 is worse") == 2
    write_data(3, noise=0.1)
    status, text = again(random)
    assert status == 1 and "d3.npz: lost: its data or settings differ" in text


def test_a_tuned_run_is_compared_at_the_value_that_the_baseline_chose(check, brex):
    again = check(M=200, alpha=None, instances=1, tune={"max_nonzeros": [3, 20]})
    status, text = again("return x * (0.99 if size > 3 else 0.1)")
    assert pd.read_csv(RUNS).max_nonzeros.tolist() == [20]
    assert status == 1 and "max_nonzeros 3: J0 is worse" in text
    assert "max_nonzeros 3: J0 is worse" in brex("compare", "base.csv", RUNS)[1]


def test_instances_excuses_only_the_files_that_it_leaves_out(check):
    for number in (1, 2, 3):
        write_data(number, noise=1)
    again = check(**NO_RECIPE, data="d*.npz")
    assert again("return x", "--instances", 2)[0] == 0
    Path("d2.npz").unlink()
    assert "d2.npz: lost" in again("return x", "--instances", 2)[1]


def test_swept_values_are_matched_however_they_are_spelt(check):
    again = check(alpha=None, solvers=["fbs"], sweep={"fbs.momentum": [True, False], "lambda0": [1 / 3, 0.5]})
    Path("base.csv").write_text(Path("base.csv").read_text().replace(repr(1 / 3), "0.33").replace("True", "TRUE"))
    assert "8 runs against the baseline: no change" in again()[1]


def test_each_value_of_a_swept_option_has_its_own_time(compare):
    def swept(runs, seconds):
        return runs.assign(solver="mine", seconds=seconds, **{"mine.size": [3, 30] * 2})

    status, text = compare(
        lambda runs: swept(runs, [1, 9] * 2), "--max-slowdown", 2, old=lambda runs: swept(runs, [0.1, 9] * 2)
    )
    assert status == 1 and "mine (mine.size 3): slower" in text


def test_an_edit_to_code_that_is_loaded_by_its_path_is_noticed(check):
    Path("factor-1.py").write_text("FACTOR = 1")
    ending = "return x * __import__('runpy').run_path('factor-1.py')['FACTOR']"
    again = check(ending, instances=1)
    assert "1 runs were reused" in again(ending)[1]
    Path("factor-1.py").write_text("FACTOR = 0.5")
    assert again(ending)[0] == 1


def test_rounding_is_no_regression(check):
    again = check(snr=float("inf"), alpha=None, max_nonzeros=3)
    assert again("return x * (1 + 4e-15)")[0] == 0
    assert again("return x * (1 + 1e-6)")[0] == 1


def test_a_weaker_bound_is_reported_and_passes(check):
    again = check("return brexbench.Result(x, lower_bound=problem.lambda0)")
    status, text = again("return x")
    assert status == 0 and "its lower bound is weaker" in text
