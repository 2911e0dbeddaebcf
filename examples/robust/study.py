"""Compare relaxations of the ℓ0 penalty under Huber's loss. Print a table, and draw study.png.

Run it as `python examples/robust/study.py`. The figure goes to the working directory.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from robust import capped_l1, cosh, draw, huber
from scipy import stats

from brexbench import Problem, solve

SHARES = (0.0, 0.05, 0.1, 0.2)
DRAWS = 30
METHODS = {
    "quadratic B-rex": {"solver": "irl1"},
    "cosh B-rex": {"solver": "irl1", "generator": cosh},
    "capped ℓ1": {"solver": "irl1", "penalty": capped_l1},
    "local search": {"solver": "swap", "restarts": 0},
}


def support_f1(x, x_true):
    return 2 * np.sum((x != 0) & (x_true != 0)) / (np.count_nonzero(x) + np.count_nonzero(x_true))


def half_width(values):
    """Half of the width of Student's 95% interval for the mean."""
    return stats.t.ppf(0.975, len(values) - 1) * values.sem()


def runs_on(share, index):
    """Yield a row for each method on one draw."""
    A, y, x_true = draw(np.random.default_rng([0, index]), outliers=share)
    lambda0 = np.log(A.shape[1])  # the risk inflation criterion, for noise of variance 1
    problem = Problem(A, y, loss=huber, lambda0=lambda0)
    results = {name: solve(problem, **options) for name, options in METHODS.items()}
    lowest = min(result.j0 for result in results.values())
    for name, result in results.items():
        yield share, name, support_f1(result.x, x_true), 100 * (result.j0 / lowest - 1)
    # Least squares is told the true variance of the noise. Its J0 is that of another problem, so it is not compared.
    squares = solve(Problem(A, y, lambda0=lambda0 * (1 + 99 * share)), "swap", restarts=0)
    yield share, "least squares", support_f1(squares.x, x_true), np.nan


def main():
    rows = [row for share in SHARES for index in range(DRAWS) for row in runs_on(share, index)]
    runs = pd.DataFrame(rows, columns=["outliers", "method", "f1", "excess"])
    summary = runs.groupby(["method", "outliers"], sort=False).agg(["mean", half_width])
    figure, axes = plt.subplots(1, 2, figsize=(8, 3), layout="constrained")
    for axis, score, title, digits in (
        (axes[0], "f1", "F1 score of the support", 3),
        (axes[1], "excess", "J0 above the lowest found (%)", 1),
    ):
        table = summary[score].dropna()
        cells = table["mean"].map(f"{{:.{digits}f}}".format) + " ± " + table.half_width.map(f"{{:.{digits}f}}".format)
        print(f"{title}: the mean of {DRAWS} draws, with its 95% interval\n{cells.unstack(sort=False).to_string()}\n")
        for (method, line), marker in zip(table.groupby("method", sort=False), "osv^D", strict=False):
            axis.errorbar(100 * np.array(SHARES), line["mean"], line.half_width, marker=marker, ms=4, label=method)
        axis.set(xlabel="outliers (% of rows)", ylabel=title, xticks=100 * np.array(SHARES))
    last = runs[runs.outliers == SHARES[-1]]
    print(f"Differences from the quadratic B-rex on the same draws, at {SHARES[-1]:.0%} of outliers")
    for method in list(METHODS)[1:]:
        own, quadratic = (last[last.method == name].reset_index() for name in (method, "quadratic B-rex"))
        differences = own[["f1", "excess"]] - quadratic[["f1", "excess"]]
        print(method, *(f"{name}: {d.mean():.3f} ± {half_width(d):.3f}" for name, d in differences.items()), sep="  ")
    title = "means with 95% intervals"
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False, title=title)
    figure.savefig("study.png", dpi=100)


if __name__ == "__main__":
    main()
