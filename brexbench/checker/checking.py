"""From a file to a verdict."""

import copy
import os
import stat
from collections.abc import Callable
from typing import BinaryIO

import numpy as np

from . import blocks
from .blocks import Block, require
from .columns.tree import ItemTree
from .design import Design
from .goal import Goal
from .problem import Problem
from .terms.tree import TermTree
from .verdict import Verdict, describe, judge

Progress = Callable[[str, float], None]


def check(
    path: str | os.PathLike[str],
    progress: Progress = lambda stage, share: None,
    restate: Callable[[Block], Block] = lambda block: block,
) -> Verdict:
    """Compute what the file proves, or raise InvalidProof.

    `progress` is called often, with a stage and the share of it that is done. `restate` may replace the problem.
    """
    require(stat.S_ISREG(os.stat(path).st_mode), "it is not a regular file")
    # Overflow and NaN are expected of a hostile file. Wherever they arise, they end as a bound of 0 on the loss.
    with open(path, "rb") as file, np.errstate(all="ignore"):
        size = os.fstat(file.fileno()).st_size
        for _ in blocks.read(file):  # so that damage near the end is found at once
            progress("reading", file.tell() / size)
        return _replay(file, lambda: progress("checking", file.tell() / size), restate)


def _replay(file: BinaryIO, tick: Callable[[], None], restate: Callable[[Block], Block]) -> Verdict:
    stream = blocks.read(file)
    stated = restate(next(stream))
    problem = Problem(stated)
    design = Design(problem)
    tree: ItemTree | TermTree
    if "terms" in stated.arrays:
        tree = TermTree(stated, design)
    else:
        idle = np.setdiff1d(np.flatnonzero(design.idle), design.kept).size
        tree = ItemTree(stated, design, Goal(stated, problem, idle), file)
    goal = tree.goal
    for block in stream:
        tick()
        if block.kind != "model":
            require(block.kind in tree.KINDS, "a block is of an unknown kind")
            tree.read(block, tick)

    x = block.floats("x", problem.columns)
    fitted = copy.copy(problem)
    if isinstance(tree, TermTree):  # whose bound and ranks are those of the recomputed table
        fitted.offset = problem.offset + sum(x[j] * change for j, change in tree.table.changes.items())
    loss = fitted.loss_of(x, block.number("intercept", least=-1e300), design.ridge[: problem.columns])
    value = tree.value(loss, x) if isinstance(tree, TermTree) else goal.value(loss, problem.size(x))
    lower_bound = tree.lower_bound()
    status, gap = judge(goal.name, value, lower_bound)
    support = np.flatnonzero(x).tolist()
    return Verdict(
        status=status,
        goal=goal.name,
        j0=value if goal.name == "j0" else None,
        score=None if goal.name == "j0" else value,
        lower_bound=lower_bound,
        gap=gap,
        support=support if problem.names is None else [problem.names[j] for j in support],
        nodes=tree.nodes,
        problem=describe(problem, goal),
        remarks=tree.remarks,
    )
