"""Set up a `Certificate` for a goal, and derive its loss targets from the incumbent's value.

The *cutoff* is the incumbent's value less the tolerance. The *target* for a size is the loss that a model of that size
must stay below to beat the cutoff.
"""

import math

import numpy as np

from brexbench.core.accurate import EPSILON
from brexbench.core.design import Design
from brexbench.core.kernels.jit import Floats
from brexbench.solvers.branch_and_bound.bounds.certificate import Certificate
from brexbench.solvers.branch_and_bound.nodes.log import Log
from brexbench.solvers.branch_and_bound.nodes.node import NONZERO, SupportNode, by_column
from brexbench.solvers.search.goal import Goal


def new_certificate(design: Design, goal: Goal, log: Log, watched: Floats | None, watched_value: float) -> Certificate:
    """Return a certificate with no relaxation and no cutoff yet.

    A test may give a model that no step may cut off: `watched`, in the user's coefficients, and its value.
    """
    n = design.n_columns
    choices = design.penalised & design.usable
    signs = np.zeros(n) if watched is None else np.sign(np.pad(watched, (0, n - watched.size)))
    unlimited = 0 < int(np.count_nonzero(choices)) <= goal.max_support
    return Certificate(
        penalised=design.penalised.astype(float),
        ridge=np.zeros(n),
        inverse_ridge=np.zeros(n),
        lower=np.zeros(n),
        upper=np.zeros(n),
        lengths=np.zeros(n),
        factor=goal.factor,
        cost=goal.cost,
        least_loss=goal.noise_level,
        linear=unlimited and goal.noise_level == 0 and has_constant_lambda0(goal),
        targets=np.zeros(goal.max_support + 1),
        log=log,
        conjugates=np.zeros((2, n)),
        optional=np.zeros(n),
        ranked=np.zeros(n + 1),
        leader=np.zeros(2 * n, np.int64),
        watched=np.where(choices, signs == [[1], [-1]], -1),
        watched_value=math.inf if watched is None else watched_value,
    )


def has_constant_lambda0(goal: Goal) -> bool:
    """Return whether the goal is the loss plus the same λ0 for each column."""
    steady = np.allclose(goal.cost, goal.cost[1] * np.arange(goal.max_support + 1), rtol=EPSILON, atol=0.0)
    return bool(steady and (goal.factor == 1).all())


def set_targets(cert: Certificate, goal: Goal, value: float) -> None:
    """Set the cutoff for an incumbent of this value, each size's target, rounded up, and the largest useful size."""
    cert.cutoff = goal.cutoff(value)
    cert.targets[:] = (cert.cutoff - goal.cost + 4 * EPSILON * abs(cert.cutoff)) / goal.factor
    cert.max_support = max(int(np.count_nonzero(cert.targets > goal.noise_level)) - 1, 0)


def _forced(cert: Certificate, node: SupportNode) -> int:
    """Return the number of penalised columns that the node fixes to nonzero."""
    return int(cert.penalised @ (by_column(node.marks) == NONZERO))


def max_loss(cert: Certificate, node: SupportNode | None) -> float:
    """Return the highest loss with which a model can beat the cutoff: in this node or, for None, in any."""
    size = 0 if node is None else _forced(cert, node)
    return max(float(cert.targets[min(size, cert.max_support)]), 0.0)


def bound_by_loss(cert: Certificate, node: SupportNode, loss: float) -> None:
    """Raise the node's bound, given that none of its models has a lower loss than this."""
    size = min(_forced(cert, node), cert.factor.size - 1)
    node.bound = max(node.bound, (loss * cert.factor[size] + cert.cost[size]) * (1 - 4 * EPSILON))
