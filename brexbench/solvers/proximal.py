"""What the solvers iht, fbs, irl1 and graduated share: their checks, their descent, and its Result."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from brexbench.core import checks
from brexbench.core.clock import Clock
from brexbench.core.design import Design, design_of
from brexbench.core.errors import ExactnessWarning
from brexbench.core.kernels.jit import Floats
from brexbench.core.problem import Problem
from brexbench.core.result import Result
from brexbench.solvers import compiling, starts
from brexbench.solvers.brex import relaxation
from brexbench.solvers.brex.descent import Descent, DescentOptions
from brexbench.solvers.brex.penalty import Penalty
from brexbench.solvers.brex.plain import PlainDescent
from brexbench.solvers.brex.screened import ScreenedDescent
from brexbench.solvers.protocol import Solver


class RelaxationOptions(relaxation.BRexOptions, DescentOptions):
    momentum: bool = False


def start_of(design: Design, options: DescentOptions, default: Callable[[Design], Floats] = Design.empty) -> Floats:
    return default(design) if options.start is None else design.from_user(checks.floats("start", options.start))


def new_descent(design: Design, options: DescentOptions, clock: Clock, momentum: bool) -> Descent:
    if design.is_matrix and not momentum:
        return ScreenedDescent(design, options, clock)
    return PlainDescent(design, options, clock, momentum)


def beta_of(design: Design, options: RelaxationOptions, reweighted: bool) -> tuple[Penalty, str]:
    """β, and what the user should know about it."""
    beta, flaw = relaxation.build(design, options)
    if flaw:
        warnings.warn(flaw, ExactnessWarning, stacklevel=6)
    if reweighted and options.generator == "entropy":
        flaw = "with the entropy generator the weights at 0 are infinite, so irl1 cannot leave 0"
        warnings.warn(flaw, ExactnessWarning, stacklevel=6)
    return beta, flaw or design.loss.relaxation_remark()


def result_of(descent: Descent, status: str, message: str = "") -> Result:
    x, intercept = descent.design.to_user(descent.x)
    return Result(x, status=status, iterations=descent.iterations, intercept=intercept, message=message)


def _check(name: str, problem: Problem, options: Any) -> None:
    relaxation.require_plain(problem, name)
    if isinstance(options, relaxation.BRexOptions):
        relaxation.require_domain(problem, options)
    starts.check(problem, options)


def _solve(method: Callable[[Design, Clock, Any], Result], problem: Problem, clock: Clock, options: Any) -> Result:
    design = design_of(problem)
    if not design.is_matrix:
        x, intercept = design.to_user(start_of(design, options))
        clock.report(problem.j0(x, intercept), iterations=0)
        if not design.measure(clock.expired):
            remark = "the time ran out while the operator's columns were measured; give it `column_norms`"
            return Result(x, status="time_limit", intercept=intercept, message=remark)
    return method(design, clock, options)


def solver(name: str, options: type[DescentOptions], method: Callable[[Design, Clock, Any], Result]) -> Solver:
    made = Solver(name, options, partial(_solve, method), partial(_check, name), takes_operators=True)
    return replace(made, warm_up=partial(compiling.for_variant, name))
