"""The paper's three methods. Each moves a descent's x, and returns the status with which it ends."""

import math

import numpy as np

from brexbench.core.design import Design
from brexbench.core.kernels.jit import Floats
from brexbench.solvers.brex.descent import Descent
from brexbench.solvers.brex.penalty import Penalty, tangents
from brexbench.solvers.brex.relaxation import box_by_side
from brexbench.solvers.brex.updates import L0, WeightedL1


def iht(descent: Descent, tolerance: float) -> str:
    """Iterative hard thresholding (Section V-B): proximal gradient on J0 itself."""
    return descent.minimise(L0(descent.design.separable.lambda0, box_by_side(descent.design)), tolerance)


def iht_start(design: Design) -> Floats:
    """0; but Aᵀy for labels ±1 (Section V-B), as IHT then seldom leaves 0, which is always a local minimiser."""
    start = design.empty()
    if design.loss.takes_labels:
        correlations = design.correlations(design.loss.weights * (2 * design.loss.y - 1))
        n = design.features
        start[:n] = np.clip(correlations, design.separable.lower, design.separable.upper)[:n]
    return start


def fbs(descent: Descent, beta: Penalty, tolerance: float) -> str:
    """Forward-backward splitting (Section IV-A): proximal gradient on the relaxation JΨ."""
    return descent.minimise(beta, tolerance)


def majorant(beta: Penalty, x: Floats) -> WeightedL1:
    """The majorisation step of IRL1 (Section IV-B): w = β′(|x|)."""
    weights = np.empty(beta.bound.shape)
    tangents(beta, x, weights)
    return WeightedL1(weights, beta.bound)


def irl1(descent: Descent, beta: Penalty, tolerance: float, most: float = math.inf) -> str:
    """Iteratively reweighted ℓ1 (Section IV-B): majorise β at x, minimise that, and repeat.

    JΨ falls too if each minimisation gets only `most` iterations.
    """
    while True:
        before = descent.x.copy()
        status = descent.minimise(majorant(beta, descent.x), tolerance, most)
        if status == "time_limit" or (status == "iteration_limit" and descent.is_spent()):
            return status
        if status == "converged" and np.linalg.norm(descent.x - before) <= tolerance * np.linalg.norm(descent.x):
            return status
