"""The paper's claims, each with a stated rule that turns the runs into a verdict."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from brexbench.report import curves, equal_work
from brexbench.report.equal_work import PAPER_LIMIT
from brexbench.report.paper import METHODS
from brexbench.report.plots import duration
from brexbench.report.style import DEPTH_FIRST, display
from brexbench.search.result import GAP

HOLDS, FAILS = "holds", "does not hold"
TOO_SHORT, NOT_RUN = "not tested at this time limit", "not tested: runs are missing or failed"
NO_TRACE, NO_RATIO = "not tested: the runs have no trace", "not tested: the speed ratio is not measured"
PAPER_INSTANCES = 20
EQUAL_WORK = "at equal work"
_ORDERS = {"best": "bnb", "depth": DEPTH_FIRST}
# The claims that involve BnB, and those among them that are about where it stands when its time is up.
_ABOUT_BNB, _AT_THE_LIMIT = ("1", "3", "4", "5", "6"), ("3", "4", "5", "6")
_RELAXATIONS = ["fbs", "irl1"]


@dataclass(frozen=True)
class Runs:
    """One config's runs, with a row for each instance and a column for each method. `bnb` is one node order."""

    j0: pd.DataFrame
    certified: pd.Series  # by bnb
    seconds: pd.DataFrame
    limit: float
    final: bool  # more time, up to what the rule allows, would not change bnb's J0

    def means(self) -> str:
        listed = ", ".join(f"{display(name)} {self.j0[name].mean():.1f}" for name in METHODS)
        return f"mean J0: {listed} (limit {duration(self.limit)})"

    def below(self, lower: list[str], higher: list[str]) -> bool:
        return bool(self.j0[lower].mean().max() < self.j0[higher].mean().min() * (1 - GAP))

    def count_certified(self) -> str:
        return f"{self.certified.sum()} of {self.certified.size} certified within {duration(self.limit)}"


Finding = tuple[str, str]  # the verdict, and what was measured


def _unless_time_could_change_it(runs: Runs, verdict: str) -> str:
    return verdict if runs.final else TOO_SHORT


def _certifies_all(runs: Runs) -> Finding:
    in_time = (runs.certified & (runs.seconds.bnb <= PAPER_LIMIT)).all()
    return HOLDS if in_time else _unless_time_could_change_it(runs, FAILS), runs.count_certified()


def _reach_optimum(methods: list[str], often: bool) -> Callable[[Runs], Finding]:
    def judge(runs: Runs) -> Finding:
        reached = runs.j0[runs.certified].le(runs.j0.bnb[runs.certified] * (1 + GAP), axis=0).sum()[methods]
        counts = ", ".join(f"{display(name)} {reached[name]}" for name in methods)
        holds = ((reached >= len(runs.j0) / 2) == often).all()
        verdict = _unless_time_could_change_it(runs, HOLDS if holds else FAILS)
        return verdict, f"optimum reached by {counts}, of {runs.certified.sum()} certified"

    return judge


def _certifies_none(runs: Runs) -> Finding:
    some = (runs.certified & (runs.seconds.bnb <= PAPER_LIMIT)).any()
    return FAILS if some else _unless_time_could_change_it(runs, HOLDS), runs.count_certified()


def _relaxations_lower(runs: Runs) -> Finding:
    holds = runs.below(_RELAXATIONS, ["bnb"])
    return _unless_time_could_change_it(runs, HOLDS) if holds else FAILS, runs.means()


def _bnb_then_relaxations(runs: Runs) -> Finding:
    if not runs.below(_RELAXATIONS, ["iht"]):
        return FAILS, runs.means()
    return HOLDS if runs.below(["bnb"], _RELAXATIONS) else _unless_time_could_change_it(runs, FAILS), runs.means()


def _bnb_and_fbs_lowest(runs: Runs) -> Finding:
    if not runs.below(["fbs"], ["irl1", "iht"]):
        return FAILS, runs.means()
    return HOLDS if runs.below(["bnb"], ["irl1", "iht"]) else _unless_time_could_change_it(runs, FAILS), runs.means()


def _as_fast_as(fbs: float, irl1: float) -> Callable[[Runs], Finding]:
    def judge(runs: Runs) -> Finding:
        mean = runs.seconds.mean()
        return HOLDS if mean.fbs <= fbs and mean.irl1 <= irl1 else FAILS, f"{mean.fbs:.2g} / {mean.irl1:.2g} s"

    return judge


_TIMES = "Both mean times are at most the paper's, whose hardware is not stated."
_CLAIMS: list[tuple[str, str, str, tuple[str, ...], Callable[[Runs], Finding]]] = [
    ("1", "BnB certifies every instance.", "All are certified within 30 minutes.", ("ls_k10", "lr_k7"), _certifies_all),
    ("2a", "FBS and IRL1 often reach the optimum.", "Each reaches the certified J0 on at least half of the instances.",
     ("ls_k10", "lr_k7"), _reach_optimum(_RELAXATIONS, often=True)),
    ("2b", "IHT does not.", "It reaches the certified J0 on fewer than half of the instances.", ("ls_k10", "lr_k7"),
     _reach_optimum(["iht"], often=False)),
    ("3", "BnB certifies nothing in 30 minutes.", "None is certified within 30 minutes.",
     ("ls_k25", "lr_k25", "ls_k25_ridge"), _certifies_none),
    ("4", "The relaxations end lower than BnB.", "FBS and IRL1 each have a lower mean J0 than BnB.", ("ls_k25",),
     _relaxations_lower),
    ("5", "BnB ends lowest, then the relaxations.", "By mean J0, BnB is below FBS and IRL1, and both are below IHT.",
     ("lr_k25",), _bnb_then_relaxations),
    ("6", "BnB and FBS end lowest.", "By mean J0, BnB and FBS are both below IRL1 and IHT.", ("ls_k25_ridge",),
     _bnb_and_fbs_lowest),
    ("7", "FBS / IRL1 take 2.9 / 3.87 s on average.", _TIMES, ("ls_k25",), _as_fast_as(2.9, 3.87)),
    ("7", "FBS / IRL1 take 0.63 / 0.62 s on average.", _TIMES, ("lr_k25",), _as_fast_as(0.63, 0.62)),
]  # fmt: skip
RULES = (
    "A verdict needs all four of the paper's methods on at least 20 instances. J0 values within a relative 1e-6 are "
    "equal. With less than the paper's 30 minutes, a verdict is given only if more time for BnB could not overturn it.",
    "The paper does not state the order in which its BnB visits nodes, so claims about BnB are judged for best-first "
    "and for depth-first. Claims 4, 5 and 6 depend on the order: they rank the J0 that BnB holds when its time is up, "
    "and depth-first finds good solutions sooner. Claims 1 and 3 depend on it only through the time to certify.",
    "At equal work, the 30 minutes become the time in which our bnb does the work of 30 minutes of El0ps, the code of "
    "the BnB that the paper cites, in the same order. That time is 30 minutes over the measured ratio of their speeds: "
    "that of their nodes a second or, for best-first, of their times to reach one bound if that ratio is lower. "
    "The same rule is then applied to the J0 and the certificates that BnB held at that time. The paper does not state "
    "its machine, so this takes it to be as fast as the one that made these runs.",
)


def _judge(table: pd.DataFrame | None, rule: Callable[[Runs], Finding], allowed: float = PAPER_LIMIT) -> Finding:
    """Apply a rule that allows BnB this many seconds."""
    if table is None:
        return NOT_RUN, "not run"
    j0, status, seconds = (
        table.pivot(index="instance", columns="solver", values=name) for name in ("j0", "status", "seconds")
    )
    if set(j0.columns) != set(METHODS) or j0.isna().any(axis=None):
        return NOT_RUN, "not every method has a result on every instance"
    certified, limit = status.bnb == "optimal", table[table.solver == "bnb"].time_limit.min()
    verdict, measured = rule(Runs(j0, certified, seconds, limit, limit >= allowed or bool(certified.all())))
    if len(j0) < PAPER_INSTANCES:
        return NOT_RUN, f"{measured}; only {len(j0)} of {PAPER_INSTANCES} instances"
    return TOO_SHORT if (status.drop(columns="bnb") == "time_limit").any(axis=None) else verdict, measured


def _at_equal_work(table: pd.DataFrame | None, rule: Callable[[Runs], Finding], allowed: float | None) -> Finding:
    """Judge BnB's runs as they stood after `allowed` seconds."""
    if table is None or allowed is None:
        return NOT_RUN if table is None else NO_RATIO, ""
    cut, bnb = table.astype({"j0": float}), table.solver == "bnb"
    longer = bnb & (table.time_limit > allowed) & (table.seconds > allowed) & (table.status != "failed")
    for index in table.index[longer]:
        cut.loc[index, "j0"] = curves.held(table.trace[index], np.array([allowed]))[0][0]
    if cut.j0[longer].isna().any():
        return NO_TRACE, ""
    cut.loc[longer, "status"] = "time_limit"
    cut["time_limit"] = table.time_limit.mask(bnb, table.time_limit.clip(upper=allowed))
    verdict, measured = _judge(cut, rule, allowed)
    short = (table.time_limit[bnb] < allowed).any()
    return verdict, f"needs a limit of {allowed:g} s" if short and verdict == TOO_SHORT else "" if short else measured


def _by_order(table: pd.DataFrame | None) -> dict[str, pd.DataFrame | None]:
    """For each node order that has been run, the runs with that one as `bnb`."""
    if table is None:
        return {"best": None}
    others = ~table.solver.isin(_ORDERS.values())
    found = {
        order: table[others | (table.solver == label)].replace({"solver": {label: "bnb"}})
        for order, label in _ORDERS.items()
        if (table.solver == label).any()
    }
    return found or {"best": table}


def verdicts(runs: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """A row for each claim, config and node order, from `paper.paper_runs`."""
    rows = []
    for number, claim, rule, configs, judge in _CLAIMS:
        for config in configs:
            for order, table in list(_by_order(runs.get(config)).items())[: None if number in _ABOUT_BNB else 1]:
                (verdict, measured), equal = _judge(table, judge), ""
                if number in _AT_THE_LIMIT:
                    equal, then = _at_equal_work(table, judge, equal_work.seconds(config, order))
                    measured += f". At equal work: {then}" if then and then != measured else ""
                shown = f"{order}-first" if number in _ABOUT_BNB and table is not None else ""
                rows.append((number, config, shown, claim, verdict, equal, measured, rule))
    columns = ["claim", "config", "BnB's order", "the paper says", "verdict", EQUAL_WORK, "measured", "rule"]
    return pd.DataFrame(rows, columns=columns)


def rules(runs: dict[str, pd.DataFrame]) -> list[str]:
    """`RULES`, and which node orders these runs lack."""
    needed = {config for number, _, _, configs, _ in _CLAIMS if number in _AT_THE_LIMIT for config in configs}
    lacking = [
        f"{order}-first on {config}"
        for config in sorted(needed & set(runs))
        for order, label in _ORDERS.items()
        if not (runs[config].solver == label).any()
    ]
    speeds = [
        f"{config}, {order}-first: {ratio:g} times, so {equal_work.seconds(config, order)} s"
        for (config, order), ratio in equal_work.ratios().items()
    ]
    return [
        *RULES,
        *([f"The ratios, from `python -m benchmarks work`, are these. {'; '.join(speeds)}."] if speeds else []),
        *([f"Not run, and so not judged: BnB {', '.join(lacking)}."] if lacking else []),
    ]
