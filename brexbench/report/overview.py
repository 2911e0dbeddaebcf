"""The few lines that open the report."""

import pandas as pd

from brexbench.experiment.storage.evidence import REFUTED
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
    faults = {
        "failed": (table.status == "failed").sum(),
        "claimed a bound that is refuted": (table.status == REFUTED).sum(),
        "overran the time limit": table.overrun.sum(),
    }
    parts += [f"{_count(count, 'run')} {fault}" for fault, count in faults.items() if count]
    return "; ".join(parts) + "."


def _statements(verdicts: pd.DataFrame) -> str:
    """Each claim once, with its configs."""
    by_claim = verdicts.groupby("the paper says", sort=False).config
    return "; ".join(f"“{str(says).removesuffix('.')}” ({', '.join(configs)})" for says, configs in by_claim)


def of_claims(verdicts: pd.DataFrame) -> list[str]:
    """A few sentences on what reproduced and what did not. The first is the count."""
    held = verdicts[verdicts.verdict == claims.HOLDS]
    failed = verdicts[verdicts.verdict == claims.FAILS]
    untested = verdicts[verdicts.verdict == claims.NOT_TESTED]
    count = (
        f"Of the paper's claims, taken config by config, {len(held)} of {len(verdicts)} hold and {len(failed)} do not"
    )
    count += f"; these runs leave {len(untested)} untested." if len(untested) else "."
    if verdicts.basis.str.contains(claims.OTHER_COUNT, regex=False).any():
        count += f" These runs do not have the paper's {claims.PAPER_INSTANCES} instances."
    sentences = [count]
    if len(held):
        sentences.append(f"Reproduced: {_statements(held)}.")
    if len(failed):
        rows = failed[["the paper says", "config", "measured"]].to_numpy()
        listed = "; ".join(f"“{says.removesuffix('.')}” on {config} ({measured})" for says, config, measured in rows)
        sentences.append(f"Not reproduced: {listed}.")
    return sentences
