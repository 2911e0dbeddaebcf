"""Each solver's means with their intervals, and against a reference solver on the same instances."""

from typing import Any

import pandas as pd

from brexbench.bench import comparison
from brexbench.bench.comparison import Interval, Paired
from brexbench.bench.report import tables
from brexbench.bench.report.tables import percent
from brexbench.bench.storage.refutation import REFUTED
from brexbench.core.result import GAP

EXCESS = "excess over best known (%)"
COUNTS = "wins/ties/losses"
# By column of the runs: its heading, and whether higher is better.
RECOVERY = {
    "exact_support": ("exact recovery", True),
    "support_f1": ("support F1", True),
    "jaccard": ("Jaccard index", True),
    "test_error": ("test error", False),
}


def _draws(runs: pd.DataFrame) -> pd.Series:
    """What is independent: the instances, which a sweep's points share; or the repeats of a single one."""
    instances = runs.groupby(["seed", "instance"], dropna=False).ngroup()
    return instances if instances.nunique() > 1 else runs["repeat"]


def mean(runs: pd.DataFrame, measure: str) -> Interval:
    return comparison.mean(runs[measure].astype(float), _draws(runs))


def mean_excess(runs: pd.DataFrame) -> Interval:
    """In percent."""
    shares = runs.excess_over_best_known
    return mean(runs.assign(share=100 * shares.mask(shares <= GAP, 0.0)), "share")


def against(runs: pd.DataFrame, reference: pd.DataFrame, measure: str, shift: float = 0.0) -> Paired:
    """Problem by problem. Values tie by their ratio once `shift` is added."""
    theirs = runs.problem.map(reference.set_index("problem")[measure]).astype(float)
    return comparison.paired(runs[measure].astype(float) + shift, theirs + shift, _draws(runs))


def reference_of(table: pd.DataFrame, label: str | None) -> pd.DataFrame:
    """The runs of the solver with this label, or else of the first."""
    own = table[table.label == label] if (table.label == label).any() else table
    return table[table.solver == own.solver.iloc[0]]


def _compared(runs: pd.DataFrame, reference: pd.DataFrame) -> dict[str, str]:
    name = reference.solver.iloc[0]
    compared = against(runs, reference, "excess_over_best_known", shift=1.0)
    cells = ("", "") if runs.solver.iloc[0] == name else (str(compared.difference.scaled(100)), compared.counts)
    return dict(zip((f"less that of {name}", COUNTS), cells, strict=True))


def summary(table: pd.DataFrame, reference: str | None = None) -> pd.DataFrame:
    """A row of text for each solver. Means leave out failed runs, which are counted beside them."""
    rows = []
    headings = tables.headings(table)
    for label, group in table.groupby("solver", sort=False):
        done = group[group.status != "failed"]
        rows.append(
            {
                "solver": headings[label],
                EXCESS: str(mean_excess(group)),
                "best known reached": f"{(done.excess_over_best_known <= GAP).sum()}/{len(group)}",
                **(_compared(group, reference_of(table, reference)) if len(headings) > 1 else {}),
                "certified": f"{(done.status == 'optimal').sum()}/{len(group)}",
                "mean gap": percent(done.gap.mean()),
                "mean nonzeros": f"{done.nonzeros.mean():.1f}" if len(done) else "n/a",
                "mean seconds": f"{done.seconds.mean():.3g}" if len(done) else "n/a",
                "failed": str(len(group) - len(done)),
                **({REFUTED: str((group.status == REFUTED).sum())} if (table.status == REFUTED).any() else {}),
                **({"overran": str(group.overrun.sum())} if table.overrun.any() else {}),
                **({"threads": str(group.threads.max())} if (table.threads > 1).any() else {}),
            }
        )
    return pd.DataFrame(rows)


def recovery(table: pd.DataFrame, reference: str | None = None) -> pd.DataFrame:
    """A row of text for each measure that the runs have, and each solver."""
    theirs = reference_of(table, reference)
    name = theirs.solver.iloc[0]
    rows: list[dict[str, Any]] = []
    for measure, (heading, higher_is_better) in RECOVERY.items():
        for label, group in table.groupby("solver", sort=False) if table[measure].notna().any() else ():
            compared = against(group, theirs, measure)
            if higher_is_better:
                compared = compared._replace(wins=compared.losses, losses=compared.wins)
            cells = ("", "") if label == name else (str(compared.difference), compared.counts)
            row = {"measure": heading, "solver": label, "mean": str(mean(group, measure))}
            rows.append(row | dict(zip((f"less that of {name}", COUNTS), cells, strict=True)))
    return pd.DataFrame(rows)


def legend(table: pd.DataFrame, tuned: dict[str, Any]) -> str:
    """What a reader needs in order to read the summary."""
    count, proved = table.objective.nunique(), table.objective[table.optimum.notna()].nunique()
    source = "any stored run in this directory" + (", or in our table of optima" if table.in_optima.any() else "")
    sentences = [
        f"The best known J0 is the lowest of {source}; it is certified optimal for {proved} of {count} problems.",
        "± gives a 95% interval over the instances.",
    ]
    if tuned:
        sentences.append(f"Each solver has the {' and '.join(tuned)} with its lowest error on the validation rows.")
    return " ".join([*sentences, tables.seeds(table).capitalize() + "." * bool(tables.seeds(table))]).strip()
