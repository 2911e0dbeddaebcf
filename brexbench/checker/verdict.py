"""The outcome of checking a proof file, as numbers, as text and as JSON.

This is part of the independent checker of proof files. J0 is the objective: the loss, with any ridge term, plus λ0 for
each nonzero.
"""

import json
import math
from dataclasses import asdict, dataclass

from . import goal
from .statement import count

TOLERANCE = 1e-6
_NAMES_SHOWN = 30


@dataclass(frozen=True)
class Verdict:
    """The outcome of `verify`: what the checker computed from a proof file. Printing it gives a summary in words.

    Attributes:
        status: "optimal" if the model is proved best, which means that `gap` is at most 1e-6, and otherwise "gap".
        goal: what is minimised, which is "j0" or the name of a criterion such as "bic".
        j0, score: an upper bound on the model's value. It is in `j0` if that is the goal, and otherwise in `score`. The
            other attribute is None.
        lower_bound: a number that is at or below the value of every model.
        gap: the value minus the bound. For J0, it is divided by the value.
        support: the model's nonzero columns, by name if they have names.
        nodes: the number of nodes in the search tree.
        problem: a description of the problem, as a list of lines.
        remarks: further facts that a reader should know, such as a column that was recomputed.

    Example:
        >>> import numpy as np
        >>> from brexbench import Problem, solve, verify
        >>> result = solve(Problem(np.eye(3), [3.0, 0.5, 0.0], lambda0=1.0), "exact", proof="best.proof")
        >>> verdict = verify("best.proof")
        >>> verdict.goal, round(verdict.lower_bound, 4), verdict.support
        ('j0', 1.125, [0])
    """

    status: str
    goal: str
    j0: float | None
    score: float | None
    lower_bound: float
    gap: float
    support: list[str] | list[int]
    nodes: int
    problem: list[str]
    remarks: list[str]

    def __str__(self) -> str:
        name = goal.NAMES[self.goal]
        value = self.j0 if self.score is None else self.score
        if self.status == "optimal":
            within = "a relative 1e-6" if self.score is None else "1e-6"
            finding = f"Proved: the model is the best. No other has a lower {name}, to within {within}."
        elif value == math.inf:
            finding = f"Not proved best: the problem does not allow the model, or its {name} is not finite."
        elif self.gap == math.inf:
            finding = f"Not proved best: the steps give no finite bound on the {name}."
        else:
            gap = f"{100 * self.gap:.3g}%" if self.score is None else f"{self.gap:.3g}"
            finding = f"Not proved best: a gap of {gap} is left. No model's {name} is below the bound."
        shown = ", ".join(map(str, self.support[:_NAMES_SHOWN])) + (", ..." if self.support[_NAMES_SHOWN:] else "")
        rows = [
            *zip(["problem", *[""] * len(self.problem)], self.problem, strict=False),
            ("model", f"{count(len(self.support), 'nonzero')}{': ' if shown else ''}{shown}"),
            (name, f"{value:.10g}"),
            ("bound", f"{self.lower_bound:.10g}, from {count(self.nodes, 'node')}"),
            *(("remark", remark) for remark in self.remarks),
        ]
        return "\n".join([finding, "", *(printable(f"{label:9}{text}") for label, text in rows)])

    def as_json(self) -> str:
        """Return the attributes as strict JSON, in which a number that is not finite is null."""
        fields = {
            name: None if isinstance(value, float) and not math.isfinite(value) else value
            for name, value in asdict(self).items()
        }
        return json.dumps(fields)


def judge(name: str, value: float, lower_bound: float) -> tuple[str, float]:
    """Return the status and the gap for a goal of this name."""
    if value == math.inf:
        return "gap", math.inf
    gap = 0.0 if value == lower_bound else (value - lower_bound) / (value if name == "j0" else 1)
    return "optimal" if gap <= TOLERANCE else "gap", gap


def printable(text: str) -> str:
    """Replace control characters with spaces, so that text from a file cannot send commands to a terminal."""
    return "".join(character if character.isprintable() else " " for character in text)
