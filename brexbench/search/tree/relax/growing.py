"""Carry H = AᵀWA over to a design with more columns, so that a growing working set computes each entry once."""

from brexbench.kernels.vectors import aligned
from brexbench.model.design import Design
from brexbench.search import deadline
from brexbench.search.tree.relax import gram

# Rows are computed up to the diagonal, so many at a time: enough for an efficient product, and few to waste.
_HEIGHT = 256


def carry_over(old: Design | None, new: Design) -> None:
    """`new` has the columns of `old`, and then others. A set's tree needs too many rows to compute them one by one."""
    n = new.size
    if not (new.loss.quadratic and gram.fits_whole(new)):
        return
    known = None if old is None else old.shared.get(gram.WHOLE)
    rows = aligned(n, n)
    done = 0
    if known is not None:
        done = len(known)
        rows[:done, :done] = known[:, :done]
    height = min(max(int(deadline.STEP_WORK / (new.rows * n)), 1), _HEIGHT)
    for start in range(done, n, height):
        if start > done:
            deadline.check()
        end = min(start + height, n)
        rows[start:end, :end] = (new.A.T[start:end] * new.loss.weights) @ new.A[:, :end]
        rows[:start, start:end] = rows[start:end, :start].T
    new.shared[gram.WHOLE] = rows
