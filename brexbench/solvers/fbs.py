"""Forward-backward splitting: proximal gradient on the B-rex relaxation JΨ."""

import warnings

from brexbench.brex import relaxation
from brexbench.brex.descent import BREX, Descent, ProximalOptions
from brexbench.errors import ExactnessWarning
from brexbench.model.design import design_of
from brexbench.model.problem import Problem
from brexbench.search.clock import Clock
from brexbench.search.result import Result


class Options(relaxation.BRexOptions, ProximalOptions):
    pass


def check(problem: Problem, options: Options) -> None:
    relaxation.require_plain(problem, "fbs")
    relaxation.require_domain(problem, options)


def relax(problem: Problem, kind: int, options: Options) -> tuple[Descent, str]:
    """A descent on the relaxation from the empty model, and what the user should know about that relaxation."""
    design = design_of(problem)
    penalty, _, remark = relaxation.build(design, options)
    if remark:
        warnings.warn(remark, ExactnessWarning, stacklevel=4)
    remark = remark or design.loss.relaxation_remark()
    return Descent(design, kind, penalty, design.empty(), options), remark


def solve(problem: Problem, clock: Clock, options: Options) -> Result:
    descent, remark = relax(problem, BREX, options)
    return descent.result(descent.run(clock), remark)
