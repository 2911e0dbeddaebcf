"""Make a solver's kernels ready, so that none is compiled on the clock."""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from brexbench.core import losses, machine, operators
from brexbench.core.clock import Clock
from brexbench.core.design import Design
from brexbench.core.kernels import cache as disk
from brexbench.core.kernels.progress import PROGRESS
from brexbench.core.numerics import perspective
from brexbench.core.problem import Problem
from brexbench.solvers import registry
from brexbench.solvers.brex.relaxation import BRex
from brexbench.solvers.local_search import sweep

# The tree's loop takes as long to compile as all other kernels together.
_LOOP = "brexbench.solvers.branch_and_bound.nodes.loop"
_COMPILE_LOOP = "from brexbench.solvers.branch_and_bound import warming; warming.compile_loop()"
_TREE_SOLVERS = ("exact", "bnb")
_SECONDS_BETWEEN_LOOKS = 0.2


def _tiny() -> Problem:
    return Problem(np.arange(12.0).reshape(4, 3) % 5, np.arange(4.0), alpha=0.1, lower=-1, upper=1)


@contextmanager
def _loop_compiled_aside() -> Iterator[None]:
    """While the block runs, another core puts the tree's loop in the cache. If that fails, first use compiles it."""
    package_parent = str(Path(__file__).parents[2])
    search_path = os.pathsep.join(filter(None, [package_parent, os.environ.get("PYTHONPATH")]))
    try:
        helper = subprocess.Popen(
            [sys.executable, "-P", "-c", _COMPILE_LOOP],
            env=os.environ | {"PYTHONPATH": search_path},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
    except OSError:
        yield
        return
    try:
        PROGRESS.announce(_LOOP)
        yield
        while True:
            try:
                helper.wait(_SECONDS_BETWEEN_LOOKS)
                break
            except subprocess.TimeoutExpired:
                PROGRESS.show()
    finally:
        helper.kill()
        helper.wait()
        PROGRESS.clear()


def has_tree() -> bool:
    """Whether the compiled tree is in memory or on disk."""
    loop = sys.modules.get(_LOOP)
    folder = disk.folder(_LOOP)
    return bool(loop and loop.advance.signatures) or (folder is not None and any(folder.glob("loop.advance*.nbc")))


def _worth_a_second_core() -> bool:
    frozen = getattr(sys, "frozen", False)  # its executable is the user's program, and not Python
    return disk.folder(_LOOP) is not None and not has_tree() and machine.cores() > 1 and not frozen


@cache
def ready(name: str) -> None:
    """Compile one of our solvers' kernels, or load them from disk, by solving a tiny problem."""
    if name in _TREE_SOLVERS and _worth_a_second_core():
        from brexbench.solvers.branch_and_bound import warming

        with _loop_compiled_aside():
            warming.compile_around_loop()
            if name == "exact":
                ready("swap")
                sweep.warm_up()
    solver = registry.load(name)
    problem = _tiny()
    options = solver.Options.parse({"restarts": 1} if name == "swap" else {}, name)
    solver.warm_up(problem, options)
    solver.solve(problem, Clock(), options)


@cache
def _ready_for(name: str, kind: str) -> None:
    from brexbench.core.blur import Blur

    blur = Blur((3, 3), 0.5)
    solver = registry.load(name)
    options = {"max_iterations": 30} if name != "swap" else {}
    problem = Problem(blur if kind == "blur" else 2 * blur, np.arange(9.0), alpha=0.01)
    solver.solve(problem, Clock(), solver.Options.parse(options, name))


def for_variant(name: str, problem: Problem, options: Any) -> None:
    """The further kernels that one of ours needs for an operator, or for momentum."""
    if getattr(options, "step", None) == "fixed":
        operators.largest_eigenvalue(np.copy, 3, 0.1)  # which imports ARPACK
    if operators.is_blur(problem.A):
        _ready_for(name, "blur")
    elif operators.is_operator(problem.A) or getattr(options, "momentum", False):
        _ready_for(name, "operator")


@cache
def for_operators() -> None:
    """What `everything` leaves out, as few problems need it."""
    for name in ("iht", "fbs", "irl1", "graduated", "swap"):
        _ready_for(name, "blur")


def for_selection() -> None:
    """The kernels of `core` that only the search over whole terms calls."""
    perspective.warm_up()
    design = Design(Problem(np.eye(3, 2), np.arange(3.0), lambda0=1.0, intercept=True))
    u = design.derivatives(design.empty())[1]
    losses.conjugate_terms(design.loss.rows, u, np.empty(u.size))


@cache
def everything() -> None:
    """For code that may call any kernel, as a user's solver may."""
    ready("exact")
    ready("iht")
    ready("graduated")
    for_selection()
    sweep.warm_up()
    brex = BRex(_tiny())
    brex.value(brex.prox(np.ones(3), 1.0))
    brex.criticality(np.ones(3))


def for_solver(name: str) -> None:
    """`name` is one of ours or a peer's, or else stands for a user's solver."""
    if name in registry.SOLVERS:
        ready("swap" if registry.is_peer(name) else name)  # a peer's adapter may start from FBS, or refit
    else:
        everything()
