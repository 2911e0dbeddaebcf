"""Score a solution by how well it recovers the true (planted) coefficients, and by its error on unseen rows."""

import math

import numpy as np
from scipy import sparse

from brexbench.bench.planning.instances import Sample
from brexbench.core import losses, operators
from brexbench.core.kernels.jit import AnyMatrix, Floats
from brexbench.core.problem import Problem
from brexbench.core.result import Result


def jaccard(found: Floats, true: Floats, radius: float) -> float:
    """matched/(found + true − matched), for the largest one-to-one matching of points within the radius.

    Each point is a row of coordinates.
    """
    from scipy.sparse.csgraph import maximum_bipartite_matching
    from scipy.spatial import KDTree

    if not (len(found) and len(true)):
        return float(len(found) == len(true))
    pairs = KDTree(found).sparse_distance_matrix(KDTree(true), radius, output_type="ndarray")
    near = sparse.csr_array((np.ones(pairs.size), (pairs["i"], pairs["j"])), (len(found), len(true)))
    matched = np.count_nonzero(maximum_bipartite_matching(near) >= 0)
    return float(matched / (len(found) + len(true) - matched))


def _points(A: AnyMatrix, x: Floats) -> Floats:
    """Where the nonzeros are: in pixels under a Blur, and otherwise by their index."""
    return A.positions(x) if operators.is_blur(A) else np.argwhere(x).astype(float)


def recovery(A: AnyMatrix, x: Floats, planted: Floats, radius: float) -> dict[str, float]:
    """Return the measures of recovery by name. For the Jaccard index, nonzeros match if they are within `radius`."""
    found, true = np.count_nonzero(x), np.count_nonzero(planted)
    hits = np.count_nonzero((x != 0) & (planted != 0))
    exactly = hits / (found + true - hits) if found + true else 1.0
    return {
        "true_positives": int(hits),
        "support_f1": float(2 * hits / (found + true)) if found + true else 1.0,
        "relative_error": float(np.linalg.norm(x - planted) / (np.linalg.norm(planted) or 1.0)),
        "exact_support": int(hits == found == true),
        "jaccard": jaccard(_points(A, x), _points(A, planted), radius) if radius else float(exactly),
    }


def error(problem: Problem, rows: Sample, result: Result) -> float:
    """Return twice the mean loss on these rows, which is the mean squared error or the mean deviance."""
    y = np.ravel(rows.y) == problem.classes[1] if problem.classes else np.ravel(rows.y)
    loss = losses.named(problem.loss)(y.astype(float), rows.weights, None, problem.background or 0.0)
    with np.errstate(all="ignore"):  # a model may be of no use outside the rows that it was fitted to
        value = float(2 * loss.value(operators.product(rows.A, result.x) + result.intercept) / loss.weights.sum())
    return math.inf if math.isnan(value) else value
