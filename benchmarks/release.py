"""`exact` on one thread against the last release."""

from statistics import median
from typing import Any

from benchmarks import baseline
from benchmarks.common import instance, names, show, speed_ups
from brexbench.core.result import GAP

Cases = dict[str, tuple[str, dict[str, Any], tuple[int, ...]]]
EASY_CASES: Cases = {config: (config, {}, tuple(range(20))) for config in ("ls_k10", "lr_k7")}
# Instances of seed 0 that the last release takes 5 to 200 s to certify. The search was tuned on those of seed 1000.
HARD_CASES: Cases = {
    "ls_k16": ("ls_k10", {"k": 16, "alpha": 0.01}, (4, 5, 6, 7)),
    "ls_k18_ridge": ("ls_k10", {"k": 18, "alpha": 0.009, "lambda2": 2}, (3, 4, 5, 6)),
    "lr_k10": ("lr_k7", {"k": 10, "alpha": 0.02}, (0, 3, 4, 5)),
}


def run(families: str = "", each: int = 20, limit: float = 200.0) -> None:
    """On the first `each` instances of each family."""
    if (source := baseline.folder()) is None:
        print(f"\nThe last release: skipped. {baseline.how()}")
        return
    rows = []
    with baseline.workers(1, source) as theirs, baseline.workers(1, None) as ours:
        for family in names(families, EASY_CASES | HARD_CASES):
            (config, changes, indices), pairs = (EASY_CASES | HARD_CASES)[family], []
            for index in indices[:each]:
                p = instance(config, index, **changes)
                arguments = (p.A, p.y, p.loss, p.lambda0, p.lambda2, p.lower, p.upper)
                old, new = (
                    pool.submit(baseline.timed_solve, arguments, "exact", limit).result() for pool in (theirs, ours)
                )
                if not new.optimal or max(old.lower_bound, new.lower_bound) > min(old.j0, new.j0) * (1 + GAP):
                    raise RuntimeError(f"{family} {index}: the last release has {old}, and this version {new}")
                pairs.append((old, new))
            before, now = ([run.seconds for run in runs] for runs in zip(*pairs, strict=True))
            rows.append({
                "instances": family, "it certified": f"{sum(old.optimal for old, _ in pairs)}/{len(pairs)}",
                "its times (s)": f"{min(before):.2g} to {max(before):.3g}", "its total (s)": sum(before),
                "ours (s)": sum(now), "times fewer nodes: median": median(old.nodes / new.nodes for old, new in pairs),
                **speed_ups(before, now),
            })  # fmt: skip
    show("exact against the last release", rows)
