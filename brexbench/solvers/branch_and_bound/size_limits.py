"""The numbers of columns at which the tree search changes its method.

This is part of the branch-and-bound over single columns, behind the solvers `exact` and `bnb`.

A *window* is the set of columns on which one relaxation of a wide problem is solved.
"""

from typing import NamedTuple


class SizeLimits(NamedTuple):
    """Each limit is a number of columns, n, unless its name says otherwise."""

    # Up to this many, a least-squares fit in integer arithmetic takes about a millisecond.
    max_for_exact_fit: int = 16
    # That fit first needs the Gram matrix in integers, which is quick up to this many products: rows·n².
    max_products_for_exact_fit: float = 5e6
    # Exact arithmetic slows as the fifth power of the number of columns in a linear dependency.
    max_in_dependency: int = 64
    # A fit of more columns than rows is slow and seldom bounds anything, so it is tried only up to this many.
    max_in_wide_fit: int = 100
    # From this many, reading rows of the Gram matrix takes so long that they are also kept in single precision.
    min_for_single_precision: int = 200
    # The bound from the fit of all columns costs n³ for each dependency, so it is sought only up to this many.
    max_for_loss_bound: int = 500
    # Diagonal extraction costs n³. If a bound exists without it, it is put off from this many columns.
    min_to_defer_diagonal: int = 500
    # If a bound exists without it, it is left out past this many.
    max_for_diagonal: int = 4000
    # Solving relaxations on a subset of the columns (`relax.window`) takes calls to Python, so it pays only from this
    # many columns, and from this many entries of A.
    min_for_window: int = 2000
    min_entries_for_window: float = 5e5
    # Searching a subset of the columns (`working_set`) may repeat work, so it pays only from this many.
    min_for_working_set: int = 1000


SETTINGS = SizeLimits()
