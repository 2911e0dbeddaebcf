"""Forward-backward splitting: proximal gradient on the B-rex relaxation JΨ."""

import warnings

from brexbench.errors import ExactnessWarning
from brexbench.model import brex
from brexbench.model.design import design_of
from brexbench.model.problem import Problem
from brexbench.search.clock import Clock
from brexbench.search.proximal.descent import BREX, Descent, ProximalOptions
from brexbench.search.result import Result


class Options(brex.BRexOptions, ProximalOptions):
    pass


def check(problem: Problem, options: Options) -> None:
    brex.require_plain(problem, "fbs")
    brex.require_domain(problem, options)


def relax(problem: Problem, kind: int, options: Options) -> tuple[Descent, str]:
    """A descent on the relaxation from the empty model, and what the user should know about that relaxation."""
    design = design_of(problem)
    penalty, _, remark = brex.build(design, options)
    if remark:
        warnings.warn(remark, ExactnessWarning, stacklevel=4)
    remark = remark or design.loss.relaxation_remark()
    return Descent(design, kind, penalty, design.empty(), options), remark


def solve(problem: Problem, clock: Clock, options: Options) -> Result:
    descent, remark = relax(problem, BREX, options)
    return descent.result(descent.run(clock), remark)
