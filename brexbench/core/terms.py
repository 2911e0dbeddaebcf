"""The grouping of the design matrix's columns into terms, the units that a model includes or leaves out."""

from collections.abc import Hashable, Sequence

import numpy as np

from brexbench.core.kernels.jit import Ints, Mask

UNPENALISED = -1


class Terms:
    """A term is a set of columns that enter a model together: one column, a factor's dummies, or a user's group.

    The kept columns are those that the user forces into every model with `keep`. They and the intercept belong to no
    term, and do not count toward a model's size.

    Attributes:
        owner: for each column of the design matrix, the index of its term, counting from 0, or UNPENALISED.
        penalised: for each column, whether it belongs to a term.
        by_rank: whether a model's size is the rank that its terms add, and not the number of its columns.
        widest_kept: the indices of the largest set of kept columns that share a label.
    """

    def __init__(self, owner: Ints, by_rank: bool = False) -> None:
        self.widest_kept = owner[:0]
        self.owner = owner
        self.by_rank = by_rank
        self.penalised: Mask = owner != UNPENALISED

    @classmethod
    def of(cls, features: int, keep: Ints, intercept: bool, labels: Sequence[Hashable] | None = None) -> "Terms":
        """Group the columns that have the same label into a term. Without labels, each column is a term.

        If one column of a group is in `keep`, the whole group is kept.
        """
        numbers: dict[Hashable, int] = {}
        label = np.arange(features)
        if labels is not None:
            label = np.array([numbers.setdefault(name, len(numbers)) for name in labels], np.int64)
        owner = np.where(np.isin(label, label[keep]), UNPENALISED, label)
        terms = cls(_renumbered(np.append(owner, UNPENALISED) if intercept else owner), by_rank=labels is not None)
        if labels is not None and keep.size:
            terms.widest_kept = np.flatnonzero(label == np.bincount(label[owner == UNPENALISED]).argmax())
        return terms

    @property
    def count(self) -> int:
        return int(self.owner.max(initial=UNPENALISED)) + 1

    @property
    def single(self) -> bool:
        """Whether every term is one column."""
        return self.count == np.count_nonzero(self.penalised)

    def members(self) -> list[Ints]:
        """Return the indices of the columns of each term."""
        columns = np.flatnonzero(self.penalised)
        columns = columns[np.argsort(self.owner[columns], kind="stable")]
        return np.split(columns, np.cumsum(np.bincount(self.owner[columns])))[:-1]

    def on(self, columns: Ints) -> "Terms":
        """Return the terms of a design matrix that has only these columns."""
        return Terms(_renumbered(self.owner[columns]), self.by_rank)


def _renumbered(owner: Ints) -> Ints:
    """Number the terms that occur consecutively from 0, in the same order."""
    penalised = owner != UNPENALISED
    numbered = np.full(owner.size, UNPENALISED)
    numbered[penalised] = np.unique(owner[penalised], return_inverse=True)[1]
    return numbered
