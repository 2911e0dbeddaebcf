"""The solver `irl1`: iteratively reweighted ℓ1, a majorisation-minimisation method for the B-rex relaxation."""

from brexbench.core.clock import Clock
from brexbench.core.design import Design
from brexbench.core.result import Result
from brexbench.solvers import proximal
from brexbench.solvers.brex import methods


def _solve(design: Design, clock: Clock, options: proximal.PenaltyOptions) -> Result:
    beta, remark = proximal.build_penalty(design, options, reweighted=True)
    descent = proximal.new_descent(design, options, clock, options.momentum)
    descent.restart(proximal.starting_point(design, options))
    return proximal.result_of(descent, methods.irl1(descent, beta, options.tolerance), remark)


SOLVER = proximal.solver("irl1", proximal.PenaltyOptions, _solve)
