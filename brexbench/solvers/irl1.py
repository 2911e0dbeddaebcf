"""Iteratively reweighted ℓ1: minimise JΨ through a sequence of weighted-ℓ1 problems that lie above it."""

import warnings

import numpy as np

from brexbench.brex import relaxation
from brexbench.brex.descent import L1
from brexbench.errors import ExactnessWarning
from brexbench.model.problem import Problem
from brexbench.search.clock import Clock
from brexbench.search.result import Result
from brexbench.solvers import fbs

Options = fbs.Options


def check(problem: Problem, options: Options) -> None:
    relaxation.require_plain(problem, "irl1")
    relaxation.require_domain(problem, options)


def solve(problem: Problem, clock: Clock, options: Options) -> Result:
    descent, remark = fbs.relax(problem, L1, options)
    if options.generator == "entropy":
        remark = "with the entropy generator the weights at 0 are infinite, so irl1 cannot leave 0"
        warnings.warn(remark, ExactnessWarning, stacklevel=3)
    while True:
        before = descent.x.copy()
        descent.reweight()
        status = descent.run(clock)
        if status != "converged" or np.linalg.norm(descent.x - before) <= options.tolerance * np.linalg.norm(descent.x):
            return descent.result(status, remark)
