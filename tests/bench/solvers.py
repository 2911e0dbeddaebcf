"""Small solvers and data files, as a user would write them."""

from pathlib import Path

import numpy as np

from tests.conftest import write_config

_BEST_THREE = """
import time
import numpy as np
import brexbench
def solve(problem, time_limit):
    A, y = problem.A, problem.y
    size = problem.max_nonzeros or 3
    chosen = np.argsort(-abs(np.linalg.lstsq(A, y, rcond=None)[0]))[:size]
    x = np.zeros(A.shape[1])
    x[chosen] = np.linalg.lstsq(A[:, chosen], y, rcond=None)[0]
"""
NO_RECIPE = dict.fromkeys(("M", "N", "k", "rho", "instances", "amplitude"))


def write_solver(name="mine", ending="return x"):
    """Least squares on the columns with the largest coefficients in the fit of all. `ending` returns its x."""
    Path(f"{name}.py").write_text(f"{_BEST_THREE}    {ending}\n")
    return f"{name}.py"


def write_unboxed_config(**fields):
    return write_config(**{"lower": None, "upper": None, "amplitude": [1, 2], "solvers": ["mine.py"]} | fields)


def write_data(number, noise, rows=40):
    rng = np.random.default_rng(number)
    A = rng.standard_normal((rows, 10))
    np.savez(f"d{number}.npz", A=A, y=A[:, :3].sum(axis=1) + noise * rng.standard_normal(rows))
