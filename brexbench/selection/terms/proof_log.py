"""The steps of a search over terms, as blocks of a proof file. docs/formats/proof-format.md specifies them."""

from typing import Any

import numpy as np

from brexbench.core.errors import InputError
from brexbench.core.numerics.fractions import Relation
from brexbench.selection.terms.bounds.bases import Bases, Basis
from brexbench.selection.terms.bounds.ranks import RankCounter, Ranks
from brexbench.selection.terms.node_bound import NodeBound
from brexbench.selection.terms.tree import IN, NodeOutcome
from brexbench.solvers.search.outcome import Model
from brexbench.solvers.search.proof_file import ProofFile

# The checker holds the table as a dense array of at most this many entries.
_MAX_ENTRIES = 2**28
# After this many relations, one that is used again is written again, so that memory does not grow with the file.
_MAX_REMEMBERED = 50_000


def _integers(values: Any, largest: int) -> Any:
    return np.array(values, np.min_scalar_type(largest))


def _encoded(dependency: Relation) -> list[Any]:
    factors = [[factor.numerator, factor.denominator] for factor in dependency.factors]
    return [dependency.column, list(dependency.others), factors]


class ProofLog:
    def __init__(self, file: ProofFile, bases: Bases, resumed: bool) -> None:
        self._file = file
        self._bases = bases
        self._table = bases.table
        self._size = bases.table.design.size
        self._numbers: dict[tuple[Any, ...], int] = {}
        if self._size * self._table.n_rows > _MAX_ENTRIES:
            raise InputError.about(
                "proof", f"with whole terms, a table of over {_MAX_ENTRIES:,} entries cannot be checked"
            )
        if not resumed:
            owner = self._table.owner
            file.begin(
                terms=_integers(owner[: bases.table.design.features] + 1, self._size),
                recomputed=[_encoded(dependency) for dependency in bases.dependencies if dependency.left],
                among_kept=[_encoded(dependency) for dependency in bases.dependencies if owner[dependency.column] < 0],
            )

    def _dependency_numbers(self, basis: Basis) -> Any:
        """The numbers of the relations by which a basis has lost columns. New ones are written first."""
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
        """In the user's units, with an entry for each column of the design."""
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
            content["pull"] = np.append(found.perturbations.vectors.sum(axis=0), 0 * held_x) / to_user[columns]
            content["pulled"] = _integers(found.perturbations.terms, self._size)
            content["ceiling"] = found.linearisation.diagonal
            content["tangent"] = found.linearisation.point
        return content | {"point": "gram" if damping is None else "rows"}

    def node(self, number: int, outcome: NodeOutcome, stay_open: list[bool]) -> None:
        self._file.hinders |= self._table.proof_is_incomplete
        parts = [child.number if stays else 0 for child, stays in zip(outcome.children, stay_open, strict=True)]
        self._file.write(
            "node",
            node=number,
            **self._ranks(outcome.ranks),
            **(self._point(outcome.found) if outcome.found else {"point": "none"}),
            fixed=_integers([2 * term + (mark == IN) for term, mark in outcome.fixed], 2 * self._size),
            split=_integers([] if outcome.split is None else [outcome.split], self._size),
            parts=np.array(parts or [0], np.uint64),
        )

    def finish(self, model: Model) -> str:
        """Add the model with what shows its rank. Return why the proof was lost, or ""."""
        chosen = np.isin(np.arange(self._table.n_terms), model.terms)
        ranks = RankCounter(self._bases).of(chosen, chosen & False)
        self._file.write("chosen", terms=_integers(model.terms, self._size), **self._ranks(ranks))
        return self._file.finish(*self._table.design.to_user(model.x))
