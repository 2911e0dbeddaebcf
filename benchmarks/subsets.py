"""`select` with no box: on public tables, on planted models, and as the rows grow."""

import warnings
from statistics import median
from typing import Any, NamedTuple

import numpy as np
from scipy.special import xlogy

import brexbench
from benchmarks.common import data_file, names, numbers, show, timed
from brexbench.bench.planning.synthetic import regression


class Case(NamedTuple):
    """The lowest score known from other work, to four decimals, and the seconds that a proof should take."""

    table: str
    loss: str
    criterion: str
    known: float
    target: float | None


# UCI tables as Kimura and Waki prepared them, and the diabetes data of Efron et al. with all quadratic terms.
CASES = (
    Case("housing", "ls", "aic", -661.7547, 0.2),
    Case("housing", "ls", "bic", -615.2628, 0.2),
    Case("servo", "ls", "aic", -217.5781, 0.2),
    Case("servo", "ls", "bic", -190.3605, 0.2),
    Case("breastcancer", "ls", "aic", -44.1438, 0.2),
    Case("breastcancer", "ls", "bic", -27.9933, 0.2),
    Case("diabetes64", "ls", "aic", 3500.4741, 15.0),
    Case("diabetes64", "ls", "bic", 3545.1089, 15.0),
    Case("crime", "ls", "aic", -2247.9243, 15.0),
    Case("crime", "ls", "bic", -2098.6231, 15.0),
    Case("forestfires", "ls", "aic", -39.5437, None),
    Case("forestfires", "ls", "bic", -9.6405, None),
    Case("automobile", "ls", "aic", -517.6098, None),
    Case("automobile", "ls", "bic", -437.4990, None),
    Case("breast", "logistic", "aic", 145.0370, 60.0),
    Case("spectf", "logistic", "aic", 166.3343, 60.0),
)
_LAST_DECIMAL = 1e-4
# Columns, ρ, criterion and target seconds.
_PLANTED = ((200, 0.0, "bic", 1.0), (100, 0.0, "aic", 0.1), (100, 0.9, "aic", 0.4), (100, 0.9, "bic", None))


def half_planted(rows: int, columns: int, rho: float, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Columns i and j have correlation ρ^|i−j|. A random half have coefficient 1, and the noise has variance 1."""
    rng = np.random.default_rng([seed, columns])
    A = regression(rng, (rows, columns), 1, rho, 1.0, (1.0, 1.0)).A
    return A, A[:, rng.permutation(columns)[: columns // 2]].sum(axis=1) + rng.standard_normal(rows)


def _score(A: np.ndarray, y: np.ndarray, loss: str, criterion: str, chosen: Any) -> float:
    """The criterion at the model's own coefficients, in plain NumPy."""
    z = A @ chosen.x + chosen.intercept
    rows = y.size
    price = (2.0 if criterion == "aic" else np.log(rows)) * np.count_nonzero(chosen.x)
    if loss == "ls":
        return float(xlogy(rows, np.sum((y - z) ** 2) / rows) + price)
    return float(2 * np.sum(np.logaddexp(0, z) - (y == y.max()) * z) + price)


def select(A: np.ndarray, y: np.ndarray, loss: str, criterion: str, limit: float, **options: Any) -> tuple[Any, float]:
    """The selection and the CPU seconds of the whole call, with the kernels already loaded."""
    with warnings.catch_warnings(action="ignore"):
        brexbench.select(A[:, :4], y, loss, criterion)
        chosen, seconds = timed(lambda: brexbench.select(A, y, loss, criterion, time_limit=limit, **options))
    score = _score(A, y, loss, criterion, chosen)
    if abs(chosen.score - score) > 1e-5:
        raise RuntimeError(f"select gives a score of {chosen.score} for a model whose score is {score}")
    return chosen, seconds


def _against(seconds: float, proved: bool, target: float | None) -> dict[str, Any]:
    met = proved and (target is None or seconds <= target)
    return {"target (s)": "none" if target is None else target, "met": "yes" if met else "NO"}


def tables(only: str = "", criteria: str = "", limit: float = 60.0, scale: float = 1.0) -> None:
    """`scale` multiplies the targets: it is this machine's time for the last release's exact on ls_k10, over 2.2 s."""
    wanted = names(only, dict.fromkeys(case.table for case in CASES))
    rows = []
    for case in CASES:
        if case.table not in wanted or case.criterion not in names(criteria, ("aic", "bic")):
            continue
        path = data_file(f"subsets/{case.table}.npz")
        if path is None:
            continue
        data = np.load(path)
        chosen, seconds = select(data["A"], data["y"], case.loss, case.criterion, limit)
        if chosen.lower_bound is not None and chosen.lower_bound > case.known + _LAST_DECIMAL:
            raise RuntimeError(f"{case}: the bound {chosen.lower_bound} is above a known score")
        rows.append(
            {
                "table": case.table,
                "shape": "{} × {}".format(*data["A"].shape),
                "criterion": case.criterion.upper(),
                "score": f"{chosen.score:.4f}",
                "known before": f"{case.known:.4f}",
                "size": chosen.size,
                "gap": "proved" if chosen.status == "optimal" else chosen.gap,
                "nodes": f"{chosen.nodes:,}",
                "seconds": seconds,
                **_against(seconds, chosen.status == "optimal", case.target and case.target * scale),
            }
        )
    if rows:
        show(f"Best subsets of public tables, within {limit:g} s each", rows)


def planted(seeds: str = "0-4", limit: float = 10.0, scale: float = 1.0) -> None:
    rows = []
    for columns, rho, criterion, target in _PLANTED:
        runs = [select(*half_planted(1000, columns, rho, seed), "ls", criterion, limit) for seed in numbers(seeds)]
        times = [seconds for _, seconds in runs]
        proved = sum(chosen.status == "optimal" for chosen, _ in runs)
        rows.append(
            {
                "columns": columns,
                "ρ": rho,
                "criterion": criterion.upper(),
                "proved": f"{proved}/{len(runs)}",
                "median nodes": f"{median(chosen.nodes for chosen, _ in runs):,.0f}",
                "median seconds": median(times),
                "longest": max(times),
                **_against(median(times), proved == len(runs), target and target * scale),
            }
        )
    show(f"1,000 rows with half of the columns planted, seeds {seeds}", rows)


def tall(rows: str = "1000,10000,30000,100000", columns: int = 100, seeds: str = "0-2") -> None:
    table = []
    for count in numbers(rows):
        runs = [select(*half_planted(count, columns, 0.5, seed), "ls", "bic", 60.0) for seed in numbers(seeds)]
        seconds = median(seconds for _, seconds in runs)
        proved = sum(chosen.status == "optimal" for chosen, _ in runs)
        table.append(
            {
                "rows": f"{count:,}",
                "proved": f"{proved}/{len(runs)}",
                "median seconds": seconds,
                "µs a row": 1e6 * seconds / count,
            }
        )
    show(f"BIC for {columns} columns, half of them planted, at ρ = 0.5", table)
