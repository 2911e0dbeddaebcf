"""The steps of a search over terms, as blocks of a proof file. docs/formats/proof-format.md specifies them."""

from typing import Any

import numpy as np

from brexbench.core.errors import InputError
from brexbench.core.numerics.fractions import Relation
from brexbench.selection.terms.bounds.bases import Bases, Basis
from brexbench.selection.terms.bounds.ranks import Counter, Ranks
from brexbench.selection.terms.node_bound import Evidence
from brexbench.selection.terms.tree import IN, Fate
from brexbench.solvers.search.outcome import Model
from brexbench.solvers.search.proof_file import ProofFile

# The checker holds the table as a dense array of at most this many entries.
_MOST_ENTRIES = 2**28
# After this many relations, one that is used again is written again, so that memory does not grow with the file.
_REMEMBERED = 50_000


def _wholes(values: Any, largest: int) -> Any:
    return np.array(values, np.min_scalar_type(largest))


def _stated(relation: Relation) -> list[Any]:
    factors = [[factor.numerator, factor.denominator] for factor in relation.factors]
    return [relation.column, list(relation.others), factors]


class Log:
    def __init__(self, file: ProofFile, bases: Bases, resumed: bool) -> None:
        self._file = file
        self._bases = bases
        self._table = bases.table
        self._size = bases.table.design.size
        self._numbers: dict[tuple[Any, ...], int] = {}
        if self._size * self._table.rows > _MOST_ENTRIES:
            raise InputError.about(
                "proof", f"with whole terms, a table of over {_MOST_ENTRIES:,} entries cannot be checked"
            )
        if not resumed:
            owner = self._table.owner
            file.begin(
                terms=_wholes(owner[: bases.table.design.features] + 1, self._size),
                recomputed=[_stated(relation) for relation in bases.named if relation.left],
                among_kept=[_stated(relation) for relation in bases.named if owner[relation.column] < 0],
            )

    def _relations(self, basis: Basis) -> Any:
        """The numbers of the relations by which a basis has lost columns. New ones are written first."""
        numbers = []
        if len(self._numbers) > _REMEMBERED:
            self._numbers.clear()
        for relation, remainder in basis.steps:
            if remainder is None and max((relation.column, *relation.others)) < self._size:
                if relation[:3] not in self._numbers:
                    self._numbers[relation[:3]] = self._file.serial()
                    self._file.write("relation", number=self._numbers[relation[:3]], relation=_stated(relation))
                numbers.append(self._numbers[relation[:3]])
        return np.array(numbers, np.uint32)

    def _ranks(self, ranks: Ranks) -> dict[str, Any]:
        return {"basis": _wholes(ranks.basis.columns, self._size), "dependent": self._relations(ranks.basis)}

    def _point(self, found: Evidence) -> dict[str, Any]:
        """In the user's units, with an entry for each column of the design."""
        basis, x, held, held_x, damping = found.origin
        to_user = self._file.to_user
        columns = np.concatenate([basis.columns, held])
        content = {
            "relations": self._relations(basis),
            "columns": _wholes(columns, self._size),
            "x": np.concatenate([x, held_x]) * to_user[columns],
            "held": _wholes(held, self._size),
        }
        if damping is not None and damping.any():
            content["damping"] = damping
        if found.tangent:
            content["pull"] = np.append(found.tilts.vectors.sum(axis=0), 0 * held_x) / to_user[columns]
            content["pulled"] = _wholes(found.tilts.terms, self._size)
            content["ceiling"] = found.tangent.ceiling
            content["tangent"] = found.tangent.point
        return content | {"point": "gram" if damping is None else "rows"}

    def node(self, number: int, fate: Fate, stay_open: list[bool]) -> None:
        self._file.hinders |= self._table.hindered
        parts = [child.number if stays else 0 for child, stays in zip(fate.children, stay_open, strict=True)]
        self._file.write(
            "node",
            node=number,
            **self._ranks(fate.ranks),
            **(self._point(fate.found) if fate.found else {"point": "none"}),
            fixed=_wholes([2 * term + (mark == IN) for term, mark in fate.fixed], 2 * self._size),
            split=_wholes([] if fate.split is None else [fate.split], self._size),
            parts=np.array(parts or [0], np.uint64),
        )

    def finish(self, model: Model) -> str:
        """Add the model with what shows its rank. Return why the proof was lost, or ""."""
        chosen = np.isin(np.arange(self._table.count), model.terms)
        ranks = Counter(self._bases).of(chosen, chosen & False)
        self._file.write("chosen", terms=_wholes(model.terms, self._size), **self._ranks(ranks))
        return self._file.finish(*self._table.design.to_user(model.x))
