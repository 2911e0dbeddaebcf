"""The paper's claims, each with a stated rule that turns the runs into a verdict."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import pandas as pd

from brexbench.experiment.planning import budgets
from brexbench.experiment.planning.budgets import PAPER_SECONDS
from brexbench.experiment.planning.reproduction import NO_TIME_LIMIT
from brexbench.report import paper
from brexbench.report.style import display
from brexbench.report.tables import duration, percent
from brexbench.search.result import GAP

HOLDS = "holds"
FAILS = "does not hold"
# `brexbench reproduce` gives this only if a run failed, or under a time limit too short to decide.
NOT_TESTED = "not tested"
PAPER_INSTANCES = 20
OTHER_COUNT = f"The paper has {PAPER_INSTANCES} instances, and this rests on"
COLUMNS = ["claim", "config", "the paper says", "verdict", "measured", "basis"]
_RELAXATIONS = ["fbs", "irl1"]
_CUT_SHORT = ["time_limit", "iteration_limit"]
METHOD = (
    "The instances are new draws from the paper's protocol, and BnB is our version of the method that it cites. The "
    "paper does not state the order in which its BnB visits nodes. Only depth-first gives its ranking at k = 25, so "
    "that order is shown and judged wherever it has been run.",
    "A budget of work stands for the paper's 30 minutes: the nodes that El0ps, the code of that method, visits in 30 "
    "minutes of CPU in the same order. It is extrapolated from short runs, and takes the paper's machine to be as fast "
    "as the one that measured them. With less, a verdict is given only if more work could not overturn it. J0 values "
    "within a relative 1e-6 are equal.",
)


class Finding(NamedTuple):
    holds: bool
    measured: str
    settled: bool  # whether no further work of BnB could change `holds`


@dataclass(frozen=True)
class Runs:
    """One config's runs, with a row for each instance and a column for each of the paper's methods."""

    j0: pd.DataFrame
    seconds: pd.DataFrame
    optimum: pd.Series  # NaN where nothing certifies it
    bnb: pd.DataFrame  # the rows of BnB's runs

    def means(self) -> str:
        return "mean J0: " + ", ".join(f"{display(name)} {self.j0[name].mean():.1f}" for name in paper.METHODS)

    def below(self, lower: list[str], higher: list[str]) -> bool:
        return bool(self.j0[lower].mean().max() < self.j0[higher].mean().min() * (1 - GAP))

    def certified(self) -> pd.Series:
        """Only a run on the clock is held to the paper's time, as seconds depend on the machine's load."""
        in_time = (self.bnb.time_limit >= NO_TIME_LIMIT) | (self.bnb.seconds <= PAPER_SECONDS)
        return (self.bnb.status == "optimal") & in_time


def _certifies_all(runs: Runs) -> Finding:
    certified = runs.certified()
    nodes = f"{runs.bnb.iterations.median():,.0f} nodes in the median and {runs.bnb.iterations.max():,} at most"
    return Finding(certified.all(), f"{certified.sum()} of {certified.size} certified, with {nodes}", certified.all())


def _certifies_none(runs: Runs) -> Finding:
    certified = runs.certified()
    measured = f"{certified.sum()} of {certified.size} certified; smallest gap {100 * runs.bnb.gap.min():.1f}%"
    return Finding(not certified.any(), measured, certified.any())


def _reach_optimum(methods: list[str], often: bool, runs: Runs) -> Finding:
    reached = runs.j0.le(runs.optimum * (1 + GAP), axis=0).sum()[methods]
    counts = " and ".join(f"{display(name)} reaches {reached[name]}" for name in methods)
    holds = ((reached >= len(runs.j0) / 2) == often).all()
    sources = " and ".join(runs.bnb.certified_by.dropna().unique())
    measured = (
        f"{counts} of {runs.optimum.count()} optima, certified by {sources}" if sources else "no optimum is certified"
    )
    return Finding(holds, measured, runs.optimum.notna().all())


def _relaxations_lower(runs: Runs) -> Finding:
    holds = runs.below(_RELAXATIONS, ["bnb"])
    return Finding(holds, runs.means(), settled=not holds)


def _bnb_then_relaxations(runs: Runs) -> Finding:
    others_in_order = runs.below(_RELAXATIONS, ["iht"])
    holds = others_in_order and runs.below(["bnb"], _RELAXATIONS)
    return Finding(holds, runs.means(), settled=holds or not others_in_order)


def _bnb_and_fbs_lowest(runs: Runs) -> Finding:
    others_in_order = runs.below(["fbs"], ["irl1", "iht"])
    holds = others_in_order and runs.below(["bnb"], ["irl1", "iht"])
    return Finding(holds, runs.means(), settled=holds or not others_in_order)


def _as_fast_as(fbs: float, irl1: float, runs: Runs) -> Finding:
    mean = runs.seconds.mean()
    return Finding(mean.fbs <= fbs and mean.irl1 <= irl1, f"{mean.fbs:.2g} / {mean.irl1:.2g} s", settled=True)


@dataclass(frozen=True)
class Claim:
    number: str
    configs: tuple[str, ...]
    says: str
    rule: str
    judge: Callable[[Runs], Finding]
    about_bnb: bool = True


_EASY = ("ls_k10", "lr_k7")
_HARD = ("ls_k25", "lr_k25", "ls_k25_ridge")
_TIMES = "Both mean times are at most the paper's, whose hardware is not stated. These depend on the machine's load."
CLAIMS = (
    Claim("1", _EASY, "BnB certifies every instance.", "Each gap closes to 1e-6.", _certifies_all),
    Claim(
        "2a",
        _EASY,
        "FBS and IRL1 often reach the optimum.",
        "Each reaches it on at least half of the instances.",
        partial(_reach_optimum, _RELAXATIONS, True),
        about_bnb=False,
    ),
    Claim(
        "2b",
        _EASY,
        "IHT does not often reach the optimum.",
        "It reaches it on fewer than half of the instances.",
        partial(_reach_optimum, ["iht"], False),
        about_bnb=False,
    ),
    Claim("3", _HARD, "BnB certifies nothing in 30 minutes.", "No gap closes to 1e-6.", _certifies_none),
    Claim(
        "4",
        ("ls_k25",),
        "The relaxations end lower than BnB.",
        "FBS and IRL1 each have a lower mean J0 than BnB.",
        _relaxations_lower,
    ),
    Claim(
        "5",
        ("lr_k25",),
        "BnB ends lowest, then the relaxations.",
        "By mean J0, BnB is below FBS and IRL1, and both are below IHT.",
        _bnb_then_relaxations,
    ),
    Claim(
        "6",
        ("ls_k25_ridge",),
        "BnB and FBS end lowest.",
        "By mean J0, BnB and FBS are both below IRL1 and IHT.",
        _bnb_and_fbs_lowest,
    ),
    Claim(
        "7",
        ("ls_k25",),
        "FBS / IRL1 need no more than 2.9 / 3.87 s on average.",
        _TIMES,
        partial(_as_fast_as, 2.9, 3.87),
        about_bnb=False,
    ),
    Claim(
        "7",
        ("lr_k25",),
        "FBS / IRL1 need no more than 0.63 / 0.62 s on average.",
        _TIMES,
        partial(_as_fast_as, 0.63, 0.62),
        about_bnb=False,
    ),
)


def _had_the_papers_work(bnb: pd.DataFrame, budget: int | None) -> bool:
    """Whether each run came to its end, or had the paper's time, or the nodes that stand for it."""
    enough = ~bnb.status.isin(_CUT_SHORT) | ((bnb.status == "time_limit") & (bnb.time_limit >= PAPER_SECONDS))
    if budget is not None:
        enough |= bnb.iterations >= budget
    return bool(enough.all())


def _effort(bnb: pd.DataFrame, budget: int | None) -> str:
    """What BnB was given, as a sentence."""
    name = display("bnb", bnb.order.iloc[0])
    if not bnb.status.isin(_CUT_SHORT).any():
        return f"{name}, ran to the end."
    peer = f"El0ps visits {budget:,} in 30 minutes" if budget else "it needs more"
    if (bnb.status == "time_limit").any():
        nodes = f"{bnb.iterations.median():,.0f} nodes in the median"
        return f"{name}, had {duration(bnb.time_limit.min())}, in which it visited {nodes}; {peer}."
    if bnb.max_nodes.min() == budget:
        return f"{name}, had {budget:,} nodes, which El0ps visits in 30 minutes."
    return f"{name}, had {bnb.max_nodes.min():,.0f} nodes; {peer}."


def _judge(claim: Claim, config: str, table: pd.DataFrame | None) -> tuple[str, str, str]:
    """The verdict, its measurement and its basis, from the runs of the four methods."""
    if table is None:
        return NOT_TESTED, "", f"The paper's methods have not run on {config}."
    table = table.replace({"solver": {paper.DEPTH_FIRST: "bnb"}})
    j0 = table.pivot(index="instance", columns="solver", values="j0")
    if set(j0.columns) != set(paper.METHODS) or j0.isna().any(axis=None):
        return NOT_TESTED, "", "Not every method has a result on every instance."
    bnb = table[table.solver == "bnb"].set_index("instance")
    seconds = table.pivot(index="instance", columns="solver", values="seconds")
    finding = claim.judge(Runs(j0, seconds, bnb.optimum.sort_index(), bnb))
    budget = budgets.nodes(config, bnb.order.iloc[0])
    basis = [claim.rule]
    if claim.about_bnb:
        basis.append(_effort(bnb, budget))
    if len(j0) != PAPER_INSTANCES:
        basis.append(f"{OTHER_COUNT} {len(j0)}.")
    verdict = HOLDS if finding.holds else FAILS
    if (table.status[table.solver != "bnb"] == "time_limit").any():
        verdict = NOT_TESTED
        basis.append("The time limit stopped IHT, FBS or IRL1.")
    elif not (finding.settled or (claim.about_bnb and _had_the_papers_work(bnb, budget))):
        verdict = NOT_TESTED
        basis.append("More work could overturn this.")
    return verdict, finding.measured, " ".join(basis)


def verdicts(runs: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """A row for each claim and config, from `paper.paper_runs`."""
    shown = {config: paper.four_methods(table) for config, table in runs.items()}
    rows = [
        (claim.number, config, claim.says, *_judge(claim, config, shown.get(config)))
        for claim in CLAIMS
        for config in claim.configs
    ]
    return pd.DataFrame(rows, columns=COLUMNS)


def with_best_first(runs: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """The claims about BnB again, with best-first in its place, where both orders have run."""
    both = paper.in_both_orders(runs)
    table = verdicts({config: table[table.solver != paper.DEPTH_FIRST] for config, table in both.items()})
    return table[table.config.isin(both) & table.claim.isin([claim.number for claim in CLAIMS if claim.about_bnb])]


def node_orders(runs: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """A row of text for each config and node order, on the instances that both orders have."""
    rows = [
        {
            "config": config,
            "order": f"{order}-first",
            "instances": len(group),
            "median nodes": f"{group.iterations.median():,.0f}",
            "mean J0": f"{group.j0.mean():.1f}",
            "mean gap": percent(group.gap.mean()),
        }
        for config, table in paper.in_both_orders(runs).items()
        for order, group in table[table.solver.isin(["bnb", paper.DEPTH_FIRST])].groupby("order")
    ]
    return pd.DataFrame(rows)
