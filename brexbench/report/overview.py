"""The few lines that open the report."""

from collections import Counter

import pandas as pd

from brexbench.report import claims
from brexbench.report.tables import percent
from brexbench.search.result import GAP


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


def of_config(table: pd.DataFrame) -> str:
    """Which solvers did best, on the problems where all have a result, and what went wrong."""
    problems = table.problem.nunique()
    shares = table.pivot(index="problem", columns="solver", values="excess")[table.solver.unique()]
    shares = shares.dropna(axis=1, how="all").dropna()
    parts = []
    if shares.shape[1] == 1:
        parts.append(f"only {shares.columns[0]} has results")
    elif not shares.empty:
        means = shares.mean().sort_values(kind="stable")
        leaders = means.index[means <= means.iloc[0] + GAP]
        where = _count(problems, "problem") if len(shares) == problems else f"the {len(shares)} that all have finished"
        parts.append(f"lowest mean excess on {where}: {', '.join(leaders)} ({percent(means.iloc[0])})")
        parts += [f"next {label} ({percent(mean)})" for label, mean in means.drop(leaders).head(1).items()]
    parts.append(f"optimum known for {table.problem[table.optimum.notna()].nunique()} of {problems}")
    faults = {"failed": (table.status == "failed").sum(), "overran the time limit": table.overrun.sum()}
    parts += [f"{_count(count, 'run')} {fault}" for fault, count in faults.items() if count]
    return "; ".join(parts) + "."


def of_claims(verdicts: pd.DataFrame) -> str:
    def tally(column: pd.Series) -> str:
        counts = Counter(column)
        untested = counts.total() - counts[claims.HOLDS] - counts[claims.FAILS]
        return f"{counts[claims.HOLDS]} upheld, {counts[claims.FAILS]} not upheld, {untested} not tested"

    equal = verdicts[claims.EQUAL_WORK][verdicts[claims.EQUAL_WORK] != ""]
    return f"{tally(verdicts.verdict)}. Of the {len(equal)} also judged at equal work: {tally(equal)}."
