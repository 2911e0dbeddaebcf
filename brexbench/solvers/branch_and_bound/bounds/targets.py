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
from brexbench.solvers.branch_and_bound.nodes.node import NONZERO, Node, by_column
from brexbench.solvers.search.goal import Goal


def new_certificate(design: Design, goal: Goal, log: Log, watched: Floats | None, watched_value: float) -> Certificate:
    """Return a certificate with no relaxation and no cutoff yet.

    A test may give a model that no step may cut off: `watched`, in the user's coefficients, and its value.
    """
    n = design.size
    choices = design.penalised & design.usable
    signs = np.zeros(n) if watched is None else np.sign(np.pad(watched, (0, n - watched.size)))
    unlimited = 0 < int(np.count_nonzero(choices)) <= goal.most
    return Certificate(
        penalised=1.0 * design.penalised,
        ridge=np.zeros(n),
        inverse_ridge=np.zeros(n),
        lower=np.zeros(n),
        upper=np.zeros(n),
        lengths=np.zeros(n),
        factor=goal.factor,
        cost=goal.cost,
        least_loss=goal.floor,
        linear=unlimited and goal.floor == 0 and one_price(goal),
        targets=np.zeros(goal.most + 1),
        log=log,
        gains=np.zeros((2, n)),
        optional=np.zeros(n),
        ranked=np.zeros(n + 1),
        leader=np.zeros(2 * n, np.int64),
        watched=np.where(choices, signs == [[1], [-1]], -1),
        watched_value=math.inf if watched is None else watched_value,
    )


def one_price(goal: Goal) -> bool:
    """Return whether the goal is the loss plus the same λ0 for each column."""
    steady = np.allclose(goal.cost, goal.cost[1] * np.arange(goal.most + 1), rtol=EPSILON, atol=0.0)
    return bool(steady and (goal.factor == 1).all())


def aim(proof: Certificate, goal: Goal, value: float) -> None:
    """Set the cutoff for an incumbent of this value, each size's target, rounded up, and the largest useful size."""
    proof.cutoff = goal.cutoff(value)
    proof.targets[:] = (proof.cutoff - goal.cost + 4 * EPSILON * abs(proof.cutoff)) / goal.factor
    proof.most = max(int(np.count_nonzero(proof.targets > goal.floor)) - 1, 0)


def _forced(proof: Certificate, node: Node) -> int:
    """Return the number of penalised columns that the node fixes to nonzero."""
    return int(proof.penalised @ (by_column(node.marks) == NONZERO))


def ceiling(proof: Certificate, node: Node | None) -> float:
    """Return the highest loss with which a model can beat the cutoff: in this node or, for None, in any."""
    size = 0 if node is None else _forced(proof, node)
    return max(float(proof.targets[min(size, proof.most)]), 0.0)


def bound_by_loss(proof: Certificate, node: Node, loss: float) -> None:
    """Raise the node's bound, given that none of its models has a lower loss than this."""
    size = min(_forced(proof, node), proof.factor.size - 1)
    node.bound = max(node.bound, (loss * proof.factor[size] + proof.cost[size]) * (1 - 4 * EPSILON))
