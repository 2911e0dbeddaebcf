"""Forward-backward splitting: proximal gradient on the B-rex relaxation JΨ."""

from brexbench.core.clock import Clock
from brexbench.core.design import Design
from brexbench.core.result import Result
from brexbench.solvers import proximal
from brexbench.solvers.brex import methods


def _solve(design: Design, clock: Clock, options: proximal.RelaxationOptions) -> Result:
    beta, remark = proximal.beta_of(design, options, reweighted=False)
    descent = proximal.new_descent(design, options, clock, options.momentum)
    descent.restart(proximal.start_of(design, options))
    return proximal.result_of(descent, methods.fbs(descent, beta, options.tolerance), remark)


SOLVER = proximal.solver("fbs", proximal.RelaxationOptions, _solve)
