"""B-rex from its convex envelope to the exact relaxation, with no local search."""

from brexbench.core import operators
from brexbench.core.clock import Clock
from brexbench.core.design import Design
from brexbench.core.result import Result
from brexbench.core.schema import Count
from brexbench.solvers import proximal
from brexbench.solvers.brex import graduation, methods
from brexbench.solvers.brex.block_newton import BlockNewtonDescent
from brexbench.solvers.brex.descent import Descent
from brexbench.solvers.brex.graduation import Schedule
from brexbench.solvers.brex.penalty import Penalty


class Options(proximal.RelaxationOptions):
    stages: Count = 10


class _Passes:
    """Passes of one descent from the same start. The lowest end is kept."""

    def __init__(self, descent: Descent, beta: Penalty, options: Options) -> None:
        self._descent = descent
        self._beta = beta
        self._options = options
        self._start = self._best = proximal.start_of(descent.design, options)
        self._status = "converged"

    def _keep_if_lower(self, status: str) -> None:
        descent = self._descent
        if (j0 := descent.j0()) < descent.j0_in_hand:
            self._best, descent.j0_in_hand, self._status = descent.x.copy(), j0, status

    def plain(self) -> None:
        """IRL1 alone, which now and then ends lower."""
        self._descent.restart(self._start)
        self._keep_if_lower(methods.irl1(self._descent, self._beta, self._options.tolerance))

    def graduated(self, schedule: Schedule) -> None:
        descent, options = self._descent, self._options
        descent.restart(self._start)
        graduation.graduate(descent, self._beta, options, options.stages, schedule)
        self._keep_if_lower(methods.irl1(descent, self._beta, options.tolerance, schedule.most_iterations))

    def result(self, remark: str) -> Result:
        descent = self._descent
        descent.x[:] = self._best
        status = "iteration_limit" if descent.iterations >= self._options.max_iterations else self._status
        return proximal.result_of(descent, "time_limit" if descent.clock.expired() else status, remark)


def _solve(design: Design, clock: Clock, options: Options) -> Result:
    beta, remark = proximal.beta_of(design, options, reweighted=True)
    if operators.is_blur(design.A):
        passes = _Passes(BlockNewtonDescent(design, options, clock), beta, options)
        passes.graduated(graduation.BY_ROUNDS)
    elif options.momentum or not design.is_matrix:
        descent = proximal.new_descent(design, options, clock, momentum=True)
        passes = _Passes(descent, beta, options)
        passes.graduated(graduation.WITH_MOMENTUM)
        # Where columns are much alike, plain IRL1 would take far longer than that did.
        descent.max_iterations = min(2 * descent.iterations, options.max_iterations)
        passes.plain()
    else:
        passes = _Passes(proximal.new_descent(design, options, clock, momentum=False), beta, options)
        passes.plain()  # first, so that there is a good answer early
        for schedule in graduation.BY_GRADIENT if options.stages > 1 else ():
            passes.graduated(schedule)
    return passes.result(remark)


SOLVER = proximal.solver("graduated", Options, _solve)
