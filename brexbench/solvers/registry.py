"""Solvers by name. Each one's module has its `SOLVER`."""

from importlib import import_module
from typing import TYPE_CHECKING

from brexbench.core.errors import choice

if TYPE_CHECKING:
    from brexbench.solvers.protocol import Solver

SOLVERS = {
    "swap": ("swap", "B-rex start, add/drop/swap descent and restarts: the best solutions"),
    "exact": ("exact", "branch-and-bound with swap's incumbent and cover branching: the fastest certificates"),
    "graduated": ("graduated", "B-rex from its convex envelope to the exact relaxation: the best without local search"),
    "iht": ("iht", "iterative hard thresholding (the paper's baseline)"),
    "fbs": ("fbs", "forward-backward splitting on the B-rex relaxation (the paper)"),
    "irl1": ("irl1", "iteratively reweighted l1 on the B-rex relaxation (the paper)"),
    "bnb": ("bnb", "branch-and-bound, cold start, one variable at a time (the paper's baseline)"),
    "l0bnb": ("baselines.l0bnb", "the l0bnb package, warm-started from fbs; ls in a symmetric box"),
    "el0ps": ("baselines.el0ps", "the El0ps package (needs the el0ps extra); ls, logistic and squared_hinge"),
    "l0learn": ("baselines.l0learn", "L0Learn's CD-PSI path (needs the l0learn extra); ls, logistic and squared_hinge"),
    "abess": ("baselines.abess", "abess's splicing at each size (needs the abess extra); ls, logistic and poisson"),
    "scip": (
        "baselines.scip",
        "the MIP solver SCIP, on the perspective formulation (needs the scip extra); all losses",
    ),
    "lasso": ("baselines.lasso", "the best refit along the lasso's path (needs the sklearn extra); ls and logistic"),
    "omp": ("baselines.omp", "the best refit along orthogonal matching pursuit (needs the sklearn extra); ls"),
    "mcp": ("baselines.mcp", "the best refit along the paths of MCP (needs the skglm extra); ls and logistic"),
}


def load(name: str) -> "Solver":
    return import_module(f"brexbench.solvers.{SOLVERS[choice('solver', name, SOLVERS)][0]}").SOLVER


def is_peer(name: str) -> bool:
    return SOLVERS[name][0].startswith("baselines.")
