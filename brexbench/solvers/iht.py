"""Iterative hard thresholding: proximal gradient on J0 itself."""

import numpy as np

from brexbench.model.problem import Problem
from brexbench.search.clock import Clock
from brexbench.search.proximal.descent import L0, Descent, ProximalOptions
from brexbench.search.result import Result

Options = ProximalOptions


def solve(problem: Problem, clock: Clock, options: Options) -> Result:
    design = problem._design
    start, n = design.empty(), design.features
    if problem.loss == "logistic":
        # The paper's start: on this loss IHT seldom leaves 0, which is always a local minimiser.
        start[:n] = np.clip(design.correlations(2 * problem.y - 1), design.terms.lower, design.terms.upper)[:n]
    descent = Descent(design, L0, None, start, options)
    return descent.result(descent.run(clock))
