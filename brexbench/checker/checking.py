"""The proof checker's main routine, which replays the branch-and-bound steps in a proof file and returns a verdict.

*Kept* columns are those that the user forces into every model.
"""

import os
import stat
from collections.abc import Callable
from typing import BinaryIO

import numpy as np

from . import blocks
from .blocks import Block, require
from .columns.tree import ColumnTree
from .design import Design
from .problem import Problem
from .statement import describe
from .terms.tree import TermTree
from .verdict import Verdict, judge

Progress = Callable[[str, float], None]


def check(
    path: str | os.PathLike[str],
    progress: Progress = lambda stage, share: None,
    restate: Callable[[Block], Block] | None = None,
) -> Verdict:
    """Compute what the file proves, or raise InvalidProof.

    Args:
        path: the proof file.
        progress: is called often, with the name of a stage and the fraction of it that is done.
        restate: may replace the file's `problem` block with the reader's own problem, which has no groups of columns.
    """
    require(stat.S_ISREG(os.stat(path).st_mode), "it is not a regular file")
    # Overflow and NaN are expected of a hostile file. Wherever they arise, they end as a bound of 0 on the loss.
    with open(path, "rb") as file, np.errstate(all="ignore"):
        size = os.fstat(file.fileno()).st_size
        for _ in blocks.read(file):  # so that damage near the end is found at once
            progress("reading", file.tell() / size)
        return _verdict_of(file, lambda: progress("checking", file.tell() / size), restate)


def _verdict_of(
    file: BinaryIO, report_progress: Callable[[], None], restate: Callable[[Block], Block] | None
) -> Verdict:
    """Replay the steps, evaluate the model, and compare the two. `report_progress` is called often."""
    stream = blocks.read(file)
    written = next(stream)
    stated = restate(written) if restate else written
    problem = Problem(stated)
    design = Design(problem)
    whole_terms = "terms" in stated.arrays
    tree = TermTree(stated, design, as_columns=bool(restate)) if whole_terms else ColumnTree(stated, design, file)
    goal = tree.goal
    for block in stream:
        report_progress()
        if block.kind != "model":
            require(block.kind in tree.KINDS, "a block is of an unknown kind")
            tree.read(block, report_progress)

    x = block.floats("x", problem.n_columns)
    value = tree.value(x, block.number("intercept", least=-1e300))
    lower_bound = tree.lower_bound()
    require(value >= lower_bound, "its model's value is below its own bound")
    status, gap = judge(goal.name, value, lower_bound)
    remarks = tree.remarks
    if restate and goal.name != "j0":
        remarks.append("a Problem states no criterion, so that is the file's, and lambda0 plays no part")
    if restate and status == "gap" and written.integer("most") < goal.n_sizes - 1:
        remarks.append(f"the steps were made for sizes up to {written.integer('most')}, and this problem allows more")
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
        problem=describe(problem, goal, tree.kept, tree.groups),
        remarks=remarks,
    )
