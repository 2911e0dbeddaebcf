"""The adapters, against what their packages really do."""

import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec

import numpy as np
import pytest

from brexbench import Problem, solve
from brexbench.solvers.peers import l0bnb
from tests.oracles.small import enumerate_minimum


def correlated(seed, columns=8, scale=1.0, lower=-2.0, upper=2.0):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((25, columns)) + 0.7 * rng.standard_normal((25, 1))
    y = A[:, :4] @ [1, -1, 1, -1] + rng.standard_normal(25)
    return Problem(scale * A, scale * y, alpha=0.03, lower=lower, upper=upper)


@pytest.mark.skipif(find_spec("el0ps") is None, reason="El0ps is not installed")
def test_el0ps():
    """One test, since each process takes many seconds to compile El0ps."""
    for problem in (correlated(0, lower=0), correlated(0, upper=0), correlated(2, lower=[0, -1] * 4, upper=[2, 0] * 4)):
        with ThreadPoolExecutor(1) as other_thread:
            result = other_thread.submit(solve, problem, "el0ps").result()
        assert result.j0 == pytest.approx(enumerate_minimum(problem), rel=1e-6) and result.support.size, result.message

    small = correlated(3, scale=0.005, lower=-1.5)
    result = solve(small, "el0ps", gap=0.01)
    assert result.j0 < 0.01 and result.gap <= 0.01 and result.lower_bound <= enumerate_minimum(small) * (1 + 1e-9)

    def press_ctrl_c(point):
        if point.j0 < hard.null_loss:  # so El0ps is under way
            os.kill(os.getpid(), signal.SIGINT)

    hard, previous = correlated(4, columns=30, lower=-1.5), signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            solve(hard, "el0ps", callback=press_ctrl_c)
    finally:
        signal.signal(signal.SIGINT, previous)
    stopped = solve(hard, "el0ps", callback=lambda point: point.j0 < hard.null_loss)
    assert stopped.status == "stopped" and (stopped.lower_bound or 0) <= solve(hard, "exact").j0


def test_l0bnb_leaves_numpy_as_it_was():
    code = (
        "import numpy; had = hasattr(numpy, 'Inf'); from brexbench.solvers.peers import l0bnb; "
        "print(l0bnb._package().relaxation._utils.get_ratio_threshold(1.0, 0.0, 2.0), hasattr(numpy, 'Inf') > had)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "(inf, 0.5) False"


def test_l0bnb_says_when_its_cost_is_not_the_j0_of_its_model(monkeypatch):
    assert "disagrees" not in solve(correlated(0), "l0bnb").message
    tree = l0bnb._package().BNBTree
    package = tree._package_solution
    monkeypatch.setattr(tree, "_package_solution", lambda _, x, cost, *rest: package(x, 0.9 * cost, *rest))
    result = solve(correlated(0), "l0bnb")
    assert f"own cost, {0.9 * result.j0:.4f}"[:-1] in result.message and "disagrees" in result.message
