"""Iteratively reweighted ℓ1: minimise JΨ through a sequence of weighted-ℓ1 problems that lie above it."""

from brexbench.core.clock import Clock
from brexbench.core.design import Design
from brexbench.core.result import Result
from brexbench.solvers import proximal
from brexbench.solvers.brex import methods


def _solve(design: Design, clock: Clock, options: proximal.RelaxationOptions) -> Result:
    beta, remark = proximal.beta_of(design, options, reweighted=True)
    descent = proximal.new_descent(design, options, clock, options.momentum)
    descent.restart(proximal.start_of(design, options))
    return proximal.result_of(descent, methods.irl1(descent, beta, options.tolerance), remark)


SOLVER = proximal.solver("irl1", proximal.RelaxationOptions, _solve)
