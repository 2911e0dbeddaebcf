"""What a file proves, in numbers and in words."""

import json
import math
from dataclasses import asdict, dataclass

from . import goal, losses
from .goal import Goal
from .problem import Problem

TOLERANCE = 1e-6
_NAMES_SHOWN = 30


@dataclass(frozen=True)
class Verdict:
    """What the checker computed from a proof.

    Attributes:
        status: "optimal" if the model is proved best, which is when `gap` is at most 1e-6, and otherwise "gap".
        goal: "j0", or the criterion.
        j0, score: the model's value under that goal. The other is None.
        lower_bound: no model has a lower value.
        gap: the value less the bound; for J0, as a share of the value.
        support: the model's nonzero columns, by name if they have names.
        nodes: the size of the tree.
        problem: the problem in words, a line for each part.
        remarks: what else a reader should know.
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
            ("model", f"{_count(len(self.support), 'nonzero')}{': ' if shown else ''}{shown}"),
            (name, f"{value:.10g}"),
            ("bound", f"{self.lower_bound:.10g}, from {_count(self.nodes, 'node')}"),
            *(("remark", remark) for remark in self.remarks),
        ]
        return "\n".join([finding, "", *(printable(f"{label:9}{text}") for label, text in rows)])

    def as_json(self) -> str:
        """Strict JSON, in which a number that is not finite is null."""
        fields = {
            name: None if isinstance(value, float) and not math.isfinite(value) else value
            for name, value in asdict(self).items()
        }
        return json.dumps(fields)


def judge(name: str, value: float, lower_bound: float) -> tuple[str, float]:
    """The status and the gap."""
    if value == math.inf:
        return "gap", math.inf
    gap = 0.0 if value <= lower_bound else (value - lower_bound) / (value if name == "j0" else 1)
    return "optimal" if gap <= TOLERANCE else "gap", gap


def describe(problem: Problem, aim: Goal) -> list[str]:
    """Every setting that the bound depends on."""
    data = [
        f"{losses.NAMES[problem.loss]} loss on {_count(problem.rows, 'row')} and {_count(problem.columns, 'column')}"
    ]
    data += [f"background {problem.background:.7g}"] * (problem.loss == "kl")
    data += ["an intercept"] * problem.intercept
    data += ["an offset"] * bool(problem.offset.any())
    if problem.weights.size < problem.rows or (problem.weights != 1).any():
        data.append("weights as precisions" if aim.precisions else "weights")
    terms = [f"least {goal.NAMES[aim.name]}" + f" at lambda0 = {aim.lambda0:.10g}" * (aim.name == "j0")]
    if problem.lambda2:
        terms.append(f"lambda2 = {problem.lambda2:.10g}" + " on standardised columns" * problem.standardize)
    terms += [f"at most {_count(aim.most, 'nonzero')}"] * (aim.most < aim.choices)
    terms += [f"besides {_count(problem.keep.size, 'kept column')}"] * bool(problem.keep.size)
    lower = problem.lower.min()
    upper = problem.upper.max()
    if (problem.lower != lower).any() or (problem.upper != upper).any():
        box = f"a box that differs by column, within [{lower:.7g}, {upper:.7g}]"
    else:
        box = "no box" if -lower == upper == math.inf else f"each coefficient in [{lower:.7g}, {upper:.7g}]"
    return [", ".join(data), ", ".join(terms), box]


def printable(text: str) -> str:
    """Text from a file, without the control characters that would drive a terminal."""
    return "".join(character if character.isprintable() else " " for character in text)


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"
