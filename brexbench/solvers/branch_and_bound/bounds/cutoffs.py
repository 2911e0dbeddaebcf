"""Set up the `Pruner` of a branch-and-bound search, and derive its cutoffs from the incumbent's value.

The *cutoff* is the incumbent's value less the tolerance. The *loss cutoff* of a size is the loss that a model of that
size must stay below to beat the cutoff. The pruner (see `certificate`) compares each node's bounds with those.

A `Design` is the whole problem after centring and scaling. Its `usable` columns are those that can change a fit, and
its `penalised` ones count toward the size. The `Goal` is the objective, as a function of a model's loss and size. The
*noise level* is the loss below which a fit counts as exact, as only rounding error is left. A node's `states` say which
columns it fixes to ZERO or to NONZERO.
"""

import math

import numpy as np

from brexbench.core.accurate import EPSILON
from brexbench.core.design import Design
from brexbench.core.kernels.jit import Floats
from brexbench.solvers.branch_and_bound.bounds.certificate import Pruner
from brexbench.solvers.branch_and_bound.nodes.log import Log
from brexbench.solvers.branch_and_bound.nodes.node import NONZERO, SupportNode, by_column
from brexbench.solvers.search.goal import Goal


def new_pruner(design: Design, goal: Goal, log: Log, debug_x: Floats | None, debug_value: float) -> Pruner:
    """Return a pruner with no relaxation and no cutoff yet.

    A test may give a model that no step may cut off: `debug_x`, in the user's coefficients, and its value.
    """
    n = design.n_columns
    choices = design.penalised & design.usable
    signs = np.zeros(n) if debug_x is None else np.sign(np.pad(debug_x, (0, n - debug_x.size)))
    unlimited = 0 < int(np.count_nonzero(choices)) <= goal.max_support
    return Pruner(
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
        loss_cutoffs=np.zeros(goal.max_support + 1),
        log=log,
        conjugates=np.zeros((2, n)),
        optional=np.zeros(n),
        ranked=np.zeros(n + 1),
        leader=np.zeros(2 * n, np.int64),
        debug_support=np.where(choices, signs == [[1], [-1]], -1),
        debug_value=math.inf if debug_x is None else debug_value,
    )


def has_constant_lambda0(goal: Goal) -> bool:
    """Return whether the goal is the loss plus the same λ0 for each column."""
    steady = np.allclose(goal.cost, goal.cost[1] * np.arange(goal.max_support + 1), rtol=EPSILON, atol=0.0)
    return bool(steady and (goal.factor == 1).all())


def set_cutoffs(pruner: Pruner, goal: Goal, value: float) -> None:
    """For an incumbent of this value, set the cutoff, each size's loss cutoff, rounded up, and the size limit."""
    pruner.cutoff = goal.cutoff(value)
    pruner.loss_cutoffs[:] = (pruner.cutoff - goal.cost + 4 * EPSILON * abs(pruner.cutoff)) / goal.factor
    pruner.max_support = max(int(np.count_nonzero(pruner.loss_cutoffs > goal.noise_level)) - 1, 0)


def _forced(pruner: Pruner, node: SupportNode) -> int:
    """Return the number of penalised columns that the node fixes to nonzero."""
    return int(pruner.penalised @ (by_column(node.states) == NONZERO))


def max_loss(pruner: Pruner, node: SupportNode | None) -> float:
    """Return the highest loss with which a model can beat the cutoff: in this node or, for None, in any."""
    size = 0 if node is None else _forced(pruner, node)
    return max(float(pruner.loss_cutoffs[min(size, pruner.max_support)]), 0.0)


def bound_by_loss(pruner: Pruner, node: SupportNode, loss: float) -> None:
    """Raise the node's bound, given that none of its models has a lower loss than this."""
    size = min(_forced(pruner, node), pruner.factor.size - 1)
    node.bound = max(node.bound, (loss * pruner.factor[size] + pruner.cost[size]) * (1 - 4 * EPSILON))
