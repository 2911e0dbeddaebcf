"""Iterative hard thresholding: proximal gradient on J0 itself."""

import numpy as np

from brexbench.brex import relaxation
from brexbench.brex.descent import L0, Descent, ProximalOptions
from brexbench.model.design import design_of
from brexbench.model.problem import Problem
from brexbench.search.clock import Clock
from brexbench.search.result import Result

Options = ProximalOptions


def check(problem: Problem, options: Options) -> None:
    relaxation.require_plain(problem, "iht")


def solve(problem: Problem, clock: Clock, options: Options) -> Result:
    design = design_of(problem)
    start = design.empty()
    n = design.features
    if design.loss.takes_labels:
        # The paper's start: on this loss IHT seldom leaves 0, which is always a local minimiser.
        signs = design.loss.weights * (2 * design.loss.y - 1)
        start[:n] = np.clip(design.correlations(signs), design.separable.lower, design.separable.upper)[:n]
    descent = Descent(design, L0, None, start, options)
    return descent.result(descent.run(clock))
