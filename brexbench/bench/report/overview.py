"""The few lines that open the report."""

from collections import defaultdict

import pandas as pd

from brexbench.bench import comparison
from brexbench.bench.report import claims, tables
from brexbench.bench.report.summaries import Summary
from brexbench.bench.storage.refutation import REFUTED
from brexbench.bench.storage.store import Experiment

_PLURALS = {
    claims.HOLDS: "hold",
    claims.SO_FAR: "hold so far",
    claims.FAILS: "do not hold",
    claims.INCONCLUSIVE: "are inconclusive",
    claims.NOT_TESTED: "are not tested",
}


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


def of_config(summary: Summary, table: pd.DataFrame) -> str:
    """Which solvers did best, and what went wrong."""
    problems = table.problem.nunique()
    winners = summary.winners
    if len(summary.solvers) == 1:
        parts = [f"only {summary.reference} has runs"]
    elif winners:
        value = comparison.mean(summary.solvers[winners[0]], summary.measure)
        parts = [f"best on average: {', '.join(winners)}, whose {summary.measure.heading} is {value}"]
    else:
        parts = ["there is no winner"]
    if summary.measure.is_excess:
        known = table.problem[table.optimum.notna()].nunique()
        parts.append(f"the optimum is known for {known} of {_count(problems, 'problem')}")
    faults = {
        "failed": table.failed_runs.sum(),
        "claimed a bound that is refuted": (table.status == REFUTED).sum(),
        "overran the time limit": table.overrun.sum(),
    }
    parts += [f"{_count(count, 'run')} {fault}" for fault, count in faults.items() if count]
    return "; ".join(parts) + "."


def of_seeds(experiments: list[Experiment]) -> list[str]:
    """A sentence on the seed of the instances, if any were drawn, which says so if they are of several."""
    by_seed = defaultdict(list)
    for experiment in experiments:
        if seeds := tables.seeds(tables.runs(experiment)):
            by_seed[seeds].append(experiment.name)
    if len(by_seed) <= 1:
        return [f"The instances are drawn with {seeds}." for seeds in by_seed]
    listed = "; ".join(f"{', '.join(names)} with {seeds}" for seeds, names in by_seed.items())
    return [f"These results mix seeds, so read each config on its own: {listed}."]


def of_claims(verdicts: pd.DataFrame) -> list[str]:
    """A few sentences on what reproduced. The first is the count."""
    counts = verdicts.verdict.value_counts()
    listed = ", ".join(f"{counts[verdict]} {words}" for verdict, words in _PLURALS.items() if verdict in counts)
    sentences = [f"The paper makes {len(verdicts)} claims, taken config by config: {listed}."]
    judged = verdicts.instances[verdicts.verdict != claims.NOT_TESTED]
    if len(judged):
        span = " to ".join(map(str, sorted({judged.min(), judged.max()})))
        sentences.append(f"Each verdict rests on {span} instances, where the paper has {claims.PAPER_INSTANCES}.")
    if claims.INCONCLUSIVE in counts:
        sentences.append("A verdict is inconclusive if its 95% interval allows either answer.")
    if claims.SO_FAR in counts:
        sentences.append("What holds so far needs the paper's 30 minutes of work: `make figures FULL=1` runs that.")
    return sentences


def compact(verdicts: pd.DataFrame) -> pd.DataFrame:
    """The verdicts without their measurements, a row for each that `of_claims` counts."""
    return verdicts[["claim", "the paper says", "config", "verdict"]]
