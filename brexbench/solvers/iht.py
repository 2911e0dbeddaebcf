"""Iterative hard thresholding: proximal gradient on J0 itself."""

from brexbench.brex import methods
from brexbench.brex.descent import DescentOptions
from brexbench.model.design import Design
from brexbench.search.clock import Clock
from brexbench.search.result import Result
from brexbench.solvers import proximal


def _solve(design: Design, clock: Clock, options: DescentOptions) -> Result:
    descent = proximal.new_descent(design, options, clock, momentum=False)
    descent.restart(proximal.start_of(design, options, methods.iht_start))
    return proximal.result_of(descent, methods.iht(descent, options.tolerance))


SOLVER = proximal.solver("iht", DescentOptions, _solve)
