"""Minimise a criterion and write its proof file, without letting the file weaken the result.

The checker has fewer rules than the search, so a search that keeps to them may fail to close its optimality gap. In
that case the search first runs with no file, and a second search writes the file in the time that is left.

This is part of `select`, the best-subset selection. A `Design` is the whole problem after centring and scaling.
"""

from dataclasses import replace
from typing import Any, NamedTuple

from brexbench.core.design import Design
from brexbench.selection.minimising import Minimiser, ProofIncomplete
from brexbench.selection.search_result import SearchResult
from brexbench.selection.terms import absorption
from brexbench.selection.terms.bounds.table import MAX_COLUMNS
from brexbench.selection.trees import SearchTree, TermTree
from brexbench.solvers.search.running import warned

_NO_FILE = (
    "no proof file was written, as the checker has no rule for a factor that takes a table beyond "
    f"{MAX_COLUMNS:,} columns"
)
_WEAKER = "it has weaker rules than the search for rounding error, dependent columns and wide factors"
_CAUSES = {
    "time_limit": "it was written in the time that the search left",
    "stopped": "its search was stopped",
    "iteration_limit": f"{_WEAKER}, and ran out of nodes; max_nodes sets another limit",
    "converged": _WEAKER,
}


class ProofFileSettings(NamedTuple):
    """The node limit of the second search, which needs one because the checker's rules may never close the gap."""

    # It gets this multiple of the nodes that the first search took.
    nodes_factor: int = 20
    # It also gets this many nodes, so that a short first search does not starve it.
    spare_nodes: int = 2000


SETTINGS = ProofFileSettings()


def _with_options(minimiser: Minimiser, **changes: Any) -> Minimiser:
    """Return a copy of the minimiser with these search options changed."""
    subset_solver = minimiser.subset_solver
    return replace(
        minimiser, subset_solver=replace(subset_solver, options=subset_solver.options.model_copy(update=changes))
    )


def _with_notes(result: SearchResult, *notes: str) -> SearchResult:
    return result._replace(notes=[*result.notes, *notes])


def _shortfall(status: str, stacklevel: int = 6) -> str:
    """Warn the caller of `select` that the proof file may leave a gap, and return the warning's text."""
    return warned(f"the proof file may leave a gap, as {_CAUSES[status]}", stacklevel)


def minimise(minimiser: Minimiser, writer: SearchTree, design: Design) -> SearchResult:
    """Minimise the criterion, and write a proof file with the tree `writer` if the options ask for one."""
    tree = minimiser.subset_solver.tree
    options = minimiser.subset_solver.options
    if not options.proof:
        return minimiser.minimise(design)
    without_file = _with_options(minimiser, proof=None)
    absorbs = isinstance(tree, TermTree) and absorption.applies(design, tree.terms)
    if absorbs and design.n_columns > MAX_COLUMNS:
        return _with_notes(without_file.minimise(design), warned(_NO_FILE, stacklevel=5))
    # A proof file has no rule for absorbed factors. A checkpoint belongs to the file, so its search absorbs none.
    if writer is not tree or (absorbs and not options.checkpoint):
        writing = _with_options(
            replace(minimiser, subset_solver=replace(minimiser.subset_solver, tree=writer)), checkpoint=None
        )
        writing.require_writable()
        return _search_then_write(without_file, writing, design)
    try:
        written = minimiser.minimise(design)
    except ProofIncomplete:
        return _search_then_write(without_file, minimiser, design)
    gave_up = written.status == "converged" and written.nodes and written.places_proved < len(written.ranking)
    if options.checkpoint or not gave_up:
        return written
    result = without_file.minimise(design)
    shortfall = _shortfall(written.status) if result.places_proved and not written.places_proved else ""
    return _with_notes(result, written.lost_proof or shortfall)


def _search_then_write(without_file: Minimiser, writing: Minimiser, design: Design) -> SearchResult:
    """Search with no proof file first, and then search again to write it."""
    result = without_file.minimise(design)
    if writing.subset_solver.options.max_nodes is None:
        writing = _with_options(writing, max_nodes=SETTINGS.nodes_factor * result.nodes + SETTINGS.spare_nodes)
    outcome, lost = writing.write_proof(design, result.ranking[0])
    return _with_notes(result, lost or ("" if outcome.proved else _shortfall(outcome.status, stacklevel=7)))
