"""`select`: the best subset of a table's columns, by an information criterion or by cross-validation."""

import os
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from brexbench.core import checks, columns, names, operators
from brexbench.core.clock import Callback
from brexbench.core.errors import InputError, choice
from brexbench.core.problem import Problem
from brexbench.selection import crossval, driver, inputs, notes, rows
from brexbench.selection.driver import CRITERIA
from brexbench.selection.result import Selection
from brexbench.solvers import api


def _check_arguments(criterion: str, whole_factors: Any, prove_sizes: Any, best: int, options: dict[str, Any]) -> None:
    for name in ("lambda0", "alpha"):
        if name in options:
            raise InputError(f"{name}: the criterion sets the price of a column; for a price of your own, use solve")
    if prove_sizes not in (None, True, False):
        raise InputError(f"prove_sizes: should be True, False or None, not {prove_sizes!r}")
    if not isinstance(whole_factors, bool | np.bool_):
        raise InputError.about(
            "whole_factors", f"should be True or False, not {whole_factors!r}; groups names single terms"
        )
    if criterion in crossval.NAMES and best > 1:
        raise InputError.about("best", f"{criterion} chooses a size and ranks no models; use a criterion such as bic")
    if criterion in crossval.NAMES and "proof" in options:
        raise InputError.about(
            "proof", f"{criterion} is an estimate, which cannot be proved; use a criterion such as bic"
        )


def select(
    A: Any,
    y: ArrayLike,
    loss: str = "ls",
    criterion: str = "bic",
    intercept: bool = True,
    time_limit: float | None = None,
    *,
    whole_factors: bool = False,
    factors: Any = None,
    groups: Any = None,
    best: int = 1,
    lambda2: float = 0.0,
    lower: Any = None,
    upper: Any = None,
    background: float | None = None,
    standardize: bool = False,
    max_nonzeros: int | None = None,
    keep: Any = None,
    offset: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    weights_are: str = "counts",
    missing: str = "error",
    feature_names: Any = None,
    folds: int = 10,
    prove_sizes: bool | None = None,
    proof: str | os.PathLike[str] | None = None,
    callback: Callback | None = None,
    **options: Any,
) -> Selection:
    """Choose the columns of A that give the best model of y, and prove it for an information criterion.

    The score is M·ln(RSS/M) + cost for "ls", and 2F + cost otherwise. For a model of size k the cost is k·ln M for
    "bic" and 2k for "aic". "qbic" and "qaic" have those costs, and divide 2F by Pearson's dispersion in the fit of all
    columns; they are not for "ls". A ridge term is added to F. Stopped early, by the time limit, the callback or
    Ctrl-C, it returns its best model with a valid bound.

    Args:
        A: an array, sparse matrix or DataFrame. A text column becomes a dummy for each level but the first.
        y, loss, intercept, lambda2, lower, upper, background, standardize, max_nonzeros, keep, offset, weights,
            feature_names: as in `Problem`. In `keep`, a factor's name stands for all of its dummies.
        criterion: "bic", "aic", "aicc" for few rows, "ebic" for many columns, "qbic" or "qaic" for overdispersed
            counts, "cv" for the size with the lowest mean held-out deviance, or "cv1se" for the smallest size within
            one standard error of that.
        time_limit: seconds for everything.
        whole_factors: let each factor enter as a whole. The size is then the rank that the chosen terms add.
        factors: columns of numbers that are to be taken as factors.
        groups: a label for each column, or a dict from a label to its columns. Columns with one label enter together.
        best: how many of the best models to find and prove, for `ranking`.
        weights_are: "counts", so that M is their sum; or "precisions", so that M counts the weights above 0.
        missing: a gap is an "error"; or "drop" its row; or make it a "level" of its factor.
        folds: the number of folds for cross-validation. The option `seed` draws them.
        prove_sizes: whether to prove each row of the table `sizes`, and each fold's. By default this is done where it
            is quick: up to 30 columns for "ls", and 15 otherwise.
        proof: a file to write the proof to, which `verify` checks.
        callback: as in `solve`, with the score in place of J0.
        options: those of the solver "exact", such as `threads`, `seed` and `checkpoint`.

    Raises:
        InputError: for data or an option that cannot be used.
    """
    name = choice("criterion", criterion, CRITERIA)
    choice("weights_are", weights_are, ("counts", "precisions"))
    choice("missing", missing, ("error", "drop", "level"))
    best = checks.whole("best", best, 1)
    if proof is not None:
        options["proof"] = proof
    _check_arguments(name, whole_factors, prove_sizes, best, options)
    time_limit = api.checked_limits(time_limit, callback)
    folds = checks.whole("folds", folds, 2)

    if operators.is_operator(A):
        raise InputError(f"A: select needs a matrix, and not an operator; {operators.HOW_TO_GET_A_MATRIX}")
    factors = None if factors is None else names.listed(factors)
    given = rows.RowData(A, y, weights, offset).unmasked()
    remarks = [rows.index_order_warning(given)]
    if remarks[0]:
        warnings.warn(remarks[0], stacklevel=2)
    if missing == "drop" and not isinstance(A, inputs.Encoded):
        given = rows.drop_incomplete(given, factors, remarks)
    if loss == "poisson":
        given = rows.drop_unexposed(given, remarks)
    features = inputs.features(
        given.A,
        feature_names=feature_names,
        keep=keep,
        whole_factors=whole_factors,
        factors=factors,
        groups=groups,
        missing=missing,
        all_levels=not intercept or checks.number("lambda2", lambda2, zero_allowed=True) > 0,
        weights=given.weights,
        notes=remarks,
    )
    problem = Problem(
        features.A,
        given.y,
        loss,
        lambda0=1.0,
        lambda2=lambda2,
        lower=lower,
        upper=upper,
        background=background,
        intercept=intercept,
        standardize=standardize,
        max_nonzeros=max_nonzeros,
        keep=features.keep,
        weights=given.weights,
        feature_names=features.names,
        offset=given.offset,
    )
    settings = api.prepare(problem, "exact", options)[1]
    remarks += [
        notes.order_of_labels(y, problem),
        notes.first_levels(features, problem),
        notes.loss_for_target(problem),
        notes.assumed_background(problem, background),
    ]
    request = driver.Request(name, weights_are, best, folds, prove_sizes, time_limit, callback, settings)
    selection = driver.search(problem, features, request, remarks)
    if missing == "drop" and selection._means is None:
        selection = replace(selection, _means=columns.means(problem.A, problem.weights)[0])
    return replace(
        selection,
        _gaps_are_levels=missing == "level",
        _has_coded_factors=bool(factors),
        _has_intercept=problem.intercept,
        _keep=tuple(problem.keep.tolist()),
        _row_count=problem.y.size,
    )
