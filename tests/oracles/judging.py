"""Hold a solver's answer to an awkward problem against enumeration in extended precision."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from brexbench import InputError, Problem, solve
from tests.oracles import awkward, enumeration

# A problem of 7 columns has at most 255 nodes, so only a search that is stuck meets this limit, or one
# of separable labels on a busy machine.
_SECONDS = 1.0
GAP = 1e-6


class Outcome(NamedTuple):
    """How a solve went. The excesses are relative to the lowest J0 known, and every J0 is in extended precision."""

    seed: int
    family: str
    loss: str
    status: str
    bound_excess: float = -np.inf
    j0_excess: float = 0.0
    j0_error: float = 0.0
    enumeration_excess: float = 0.0
    fits_rounding: bool = False

    @property
    def false_bound(self) -> bool:
        return self.bound_excess > enumeration.ACCURACY

    @property
    def false_optimal(self) -> bool:
        return self.status == "optimal" and self.j0_excess > GAP / (1 - GAP) + enumeration.ACCURACY

    @property
    def certified(self) -> bool:
        return self.status == "optimal" and not self.false_optimal


def method(seed: int, problem: Problem) -> tuple[str, dict[str, Any]]:
    """A solver and its options. Two in three start from a poor incumbent, as an optimal one hides false prunings."""
    has_envelope = problem.lambda2 > 0 or np.isfinite([problem.lower, problem.upper]).all()
    if seed % 3 == 2 and has_envelope:
        return "bnb", {}
    return "exact", {"local_search": seed % 3 == 0}


def judge(seed: int, seconds: float = _SECONDS) -> Outcome:
    problem = awkward.problem(seed)
    solver, options = method(seed, problem)
    outcome = Outcome(seed, awkward.family(seed), problem.loss, "refused")
    try:
        with warnings.catch_warnings(action="ignore"):
            result = solve(problem, solver, seconds, **options)
    except InputError:
        return outcome
    except Exception as error:
        error.add_note(f"at seed {seed}")
        raise
    if result.status == "failed":
        return outcome._replace(status="failed")
    enumerated, found = enumeration.optimum(problem), enumeration.j0(problem, result.x, result.intercept)
    best = min(enumerated.j0, found)
    unit = best or problem.lambda0
    return outcome._replace(
        status=result.status,
        bound_excess=((result.lower_bound or 0.0) - best) / unit,
        j0_excess=(found - best) / unit,
        j0_error=abs(result.j0 - found) / (found or unit),
        enumeration_excess=(enumerated.j0 - best) / unit,
        fits_rounding=enumerated.fits_rounding,
    )
