"""What the workers of one branch-and-bound search share: the description of the job, and the incumbent.

A test can also give a *debug solution* here, as in SCIP. That is a known optimum, with which the search catches the
first step that wrongly cuts it off.

A `Design` is the whole problem after centring and scaling. Its `penalised` columns are those that count toward the
size. The `Goal` is the objective, as a function of a model's loss and size. A *working set* is the subset of the
columns to which the search of a wide problem is restricted.

The *multiplier* is the cost of one nonzero in a relaxation: λ0, or the Lagrange multiplier of a limit on the size.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

import numpy as np

from brexbench.core.design import Design
from brexbench.core.kernels.jit import Floats
from brexbench.solvers.branch_and_bound.array_types import Bools
from brexbench.solvers.branch_and_bound.bounds.relaxations import Relaxation, unbounded
from brexbench.solvers.branch_and_bound.nodes.recording import LoggedSteps
from brexbench.solvers.branch_and_bound.relax.storage import MemoryBudget, Storage
from brexbench.solvers.local_search.fit import Fit
from brexbench.solvers.search.goal import Goal
from brexbench.solvers.search.proof_file import ProofFile


class DebugSolutionCutOff(AssertionError):
    """A step of the search cut off the debug solution."""


class DebugSolution(NamedTuple):
    """A known model that no step of a search may cut off."""

    x: Floats  # the user's coefficients
    value: float


_DEBUG_SOLUTION: ContextVar[DebugSolution | None] = ContextVar("debug_solution", default=None)


@contextmanager
def using_debug_solution(x: Floats, value: float) -> Iterator[None]:
    """Make any search in this block raise `DebugSolutionCutOff` if a step wrongly cuts off x, which has this value."""
    token = _DEBUG_SOLUTION.set(DebugSolution(np.asarray(x, float), value))
    try:
        yield
    finally:
        _DEBUG_SOLUTION.reset(token)


def current_debug_solution(design: Design) -> DebugSolution | None:
    """Return the debug solution, unless it is for a problem of another size than this one."""
    debug_solution = _DEBUG_SOLUTION.get()
    return debug_solution if debug_solution and debug_solution.x.size == design.n_features else None


class Restriction(NamedTuple):
    """What a search needs to run on a working set, which is a subset of the columns (see `working_set`)."""

    root: Relaxation  # the only relaxation that it may use, as this one also holds for the other columns
    steps: list[LoggedSteps]  # receives the steps that have yet to be checked against the other columns
    grams: list[Storage]  # the set's Gram matrix, if known. One with missing columns serves only the first worker
    fixing: bool  # whether reduced-cost fixing is allowed


class Job(NamedTuple):
    """Everything about a search that stays the same while it runs.

    With `beyond_paper`, the search branches on sets of correlated columns (`nodes.branching`), strengthens its
    relaxations by diagonal extraction (`bounds.diagonal`), and may run on a working set of columns.
    """

    design: Design
    goal: Goal
    beyond_paper: bool  # True for `exact`, and False for `bnb`, which is the baseline of the B-rex paper
    depth_first: bool
    multiplier_unit: float  # the typical size of the multiplier: about the fall in the loss that pays for one column
    memory: MemoryBudget
    debug_solution: DebugSolution | None
    proof_file: ProofFile | None = None
    restriction: Restriction | None = None

    @property
    def threads(self) -> int:
        return self.memory.threads

    def limited(self) -> bool:
        """Whether the goal allows fewer columns than there are."""
        return self.goal.max_support < self.design.n_candidates

    def signed(self) -> Bools:
        """Return a mask of the columns whose two signs are branched on separately.

        A column with no box and no ridge is not among them, as a change of basis may replace it.
        """
        return self.design.penalised & ~unbounded(self.design) & self.beyond_paper


class Incumbent:
    """The best model found so far, and its value. Threads share it."""

    def __init__(self, goal: Goal, first: Fit) -> None:
        self.goal = goal
        self.fit = first
        self.value = goal.value(first.loss, first.size)
        self._lock = threading.Lock()

    def offer(self, fit: Fit) -> bool:
        """Keep this fit if it is better than the incumbent, and return whether it is."""
        value = self.goal.value(fit.loss, fit.size)
        with self._lock:
            better = value < self.value
            if better:
                # The value first: no worker may prune by a fit that a reported bound does not yet allow for.
                self.value = value
                self.fit = fit
        return better
