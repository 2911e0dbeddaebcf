"""The solver `iht`: iterative hard thresholding, which is proximal gradient on the ℓ0-penalised objective itself."""

from brexbench.core.clock import Clock
from brexbench.core.design import Design
from brexbench.core.result import Result
from brexbench.solvers import proximal
from brexbench.solvers.brex import methods
from brexbench.solvers.brex.descent import DescentOptions


def _solve(design: Design, clock: Clock, options: DescentOptions) -> Result:
    descent = proximal.new_descent(design, options, clock, momentum=False)
    descent.restart(proximal.starting_point(design, options, methods.iht_start))
    return proximal.result_of(descent, methods.iht(descent, options.tolerance))


SOLVER = proximal.solver("iht", DescentOptions, _solve)
