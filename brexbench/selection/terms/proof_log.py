"""Write the steps of a search over terms to a proof file, whose blocks docs/formats/proof-format.md specifies.

The format has its own names for some things. A linear dependency is a "relation", a dual perturbation is a "pull", and
the diagonal and the point of the linearisation are the "ceiling" and the "tangent".

A *term* is a set of columns that enter a model together, such as the dummies of a factor. A `Design` is the whole
problem after centring and scaling. The *table* is a `ColumnTable`, which holds the centred and scaled columns, and the
term that is the `owner` of each.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from brexbench.core.errors import InputError
from brexbench.core.numerics.fractions import LinearDependency
from brexbench.selection.terms.bounds.bases import Bases, Basis
from brexbench.selection.terms.bounds.ranks import RankCounter, Ranks
from brexbench.selection.terms.node_bound import NodeBound
from brexbench.selection.terms.tree import IN, NodeOutcome
from brexbench.solvers.search.outcome import Model
from brexbench.solvers.search.proof_file import ProofFile

# The checker holds the table as a dense array of at most this many entries.
_MAX_ENTRIES = 2**28
# Past this many dependencies, their numbers are forgotten and they are written again, which limits the memory used.
_MAX_REMEMBERED = 50_000


def _integers(values: ArrayLike, largest: int) -> NDArray[np.unsignedinteger]:
    """Store the values in the smallest integer type that holds `largest`."""
    return np.array(values, np.min_scalar_type(largest))


def _encoded(dependency: LinearDependency) -> list[Any]:
    """Return a linear dependency in the file's form, with each coefficient as a numerator and a denominator."""
    factors = [[factor.numerator, factor.denominator] for factor in dependency.factors]
    return [dependency.column, list(dependency.others), factors]


class ProofLog:
    """Writes a block for each node. Unless the search is `resumed`, it first writes the statement of the problem."""

    def __init__(self, file: ProofFile, bases: Bases, resumed: bool) -> None:
        self._file = file
        self._bases = bases
        self._table = bases.table
        self._size = bases.table.design.n_columns
        self._numbers: dict[tuple[Any, ...], int] = {}
        if self._size * self._table.n_rows > _MAX_ENTRIES:
            raise InputError.about(
                "proof", f"with whole terms, a table of over {_MAX_ENTRIES:,} entries cannot be checked"
            )
        if not resumed:
            owner = self._table.owner
            file.begin(
                terms=_integers(owner[: bases.table.design.n_features] + 1, self._size),
                recomputed=[_encoded(dependency) for dependency in bases.dependencies if dependency.remainder],
                among_kept=[_encoded(dependency) for dependency in bases.dependencies if owner[dependency.column] < 0],
            )

    def _dependency_numbers(self, basis: Basis) -> NDArray[np.uint32]:
        """Return the numbers of the dependencies that removed columns from a basis, and write any that are new."""
        numbers = []
        if len(self._numbers) > _MAX_REMEMBERED:
            self._numbers.clear()
        for dependency, remainder in basis.eliminations:
            if remainder is None and max((dependency.column, *dependency.others)) < self._size:
                if dependency[:3] not in self._numbers:
                    self._numbers[dependency[:3]] = self._file.serial()
                    self._file.write("relation", number=self._numbers[dependency[:3]], relation=_encoded(dependency))
                numbers.append(self._numbers[dependency[:3]])
        return np.array(numbers, np.uint32)

    def _ranks(self, ranks: Ranks) -> dict[str, Any]:
        return {"basis": _integers(ranks.basis.columns, self._size), "dependent": self._dependency_numbers(ranks.basis)}

    def _point(self, found: NodeBound) -> dict[str, Any]:
        """Return the choices from which the checker can recompute a node's bound, in the user's units."""
        basis, x, held, held_x, damping = found.origin
        to_user = self._file.to_user
        columns = np.concatenate([basis.columns, held])
        content = {
            "relations": self._dependency_numbers(basis),
            "columns": _integers(columns, self._size),
            "x": np.concatenate([x, held_x]) * to_user[columns],
            "held": _integers(held, self._size),
        }
        if damping is not None and damping.any():
            content["damping"] = damping
        if found.linearisation:
            content["pull"] = np.append(found.perturbations.vectors.sum(axis=0), 0.0 * held_x) / to_user[columns]
            content["pulled"] = _integers(found.perturbations.terms, self._size)
            content["ceiling"] = found.linearisation.diagonal
            content["tangent"] = found.linearisation.point
        return content | {"point": "gram" if damping is None else "rows"}

    def node(self, number: int, outcome: NodeOutcome, stay_open: list[bool]) -> None:
        """Write the block for one processed node."""
        self._file.lacks_rules |= self._table.proof_is_incomplete
        parts = [child.number if stays else 0 for child, stays in zip(outcome.children, stay_open, strict=True)]
        self._file.write(
            "node",
            node=number,
            **self._ranks(outcome.ranks),
            **(self._point(outcome.found) if outcome.found else {"point": "none"}),
            fixed=_integers([2 * term + int(mark == IN) for term, mark in outcome.fixed], 2 * self._size),
            split=_integers([] if outcome.split is None else [outcome.split], self._size),
            parts=np.array(parts or [0], np.uint64),
        )

    def finish(self, model: Model) -> str:
        """Write the chosen model with the evidence for its rank. Return why the file could not be written, or ""."""
        chosen = np.isin(np.arange(self._table.n_terms), model.terms)
        ranks = RankCounter(self._bases).of(chosen, np.zeros_like(chosen))
        self._file.write("chosen", terms=_integers(model.terms, self._size), **self._ranks(ranks))
        return self._file.finish(*self._table.design.to_user(model.x))
