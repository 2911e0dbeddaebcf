"""Iteratively reweighted ℓ1: minimise JΨ through a sequence of weighted-ℓ1 problems that lie above it."""

from brexbench.brex import methods
from brexbench.model.design import Design
from brexbench.search.clock import Clock
from brexbench.search.result import Result
from brexbench.solvers import proximal


def _solve(design: Design, clock: Clock, options: proximal.RelaxationOptions) -> Result:
    beta, remark = proximal.beta_of(design, options, reweighted=True)
    descent = proximal.new_descent(design, options, clock, options.momentum)
    descent.restart(proximal.start_of(design, options))
    return proximal.result_of(descent, methods.irl1(descent, beta, options.tolerance), remark)


SOLVER = proximal.solver("irl1", proximal.RelaxationOptions, _solve)
