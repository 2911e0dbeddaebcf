"""Write a worker's log of steps, and the relaxations that it uses, as blocks of a proof file.

docs/formats/proof-format.md specifies the blocks. It calls a signed variable (a column with a sign) an "item".

This is part of the branch-and-bound over single columns, behind the solvers `exact` and `bnb`. A `Design` is the whole
problem after centring and scaling, and its `separable` part holds the penalties and the box. An *extracted* diagonal is
one that is moved from the Gram matrix to the ridge, to strengthen the relaxation.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from brexbench.core.kernels.jit import Floats, Ints
from brexbench.solvers.branch_and_bound.array_types import Bools, Words
from brexbench.solvers.branch_and_bound.bounds import dependencies
from brexbench.solvers.branch_and_bound.bounds.relaxations import Relaxation
from brexbench.solvers.branch_and_bound.nodes import log as steps
from brexbench.solvers.branch_and_bound.nodes.log import Log
from brexbench.solvers.search.proof_file import ProofFile, compact

# A node's ID is its worker's serial number, and then a count of this many bits.
ID_BITS = 40
_LOW_BITS = 16


def _short(values: Ints | Words) -> NDArray[np.integer]:
    """Return these whole numbers in the smallest type that holds them."""
    return values.astype(np.min_scalar_type(int(values.max(initial=0))))


class LoggedSteps(NamedTuple):
    """A copy of the contents of a `Log`, with every dual point as it was recorded."""

    table: Ints
    variables: Ints | Words
    required: Ints | Words
    numbers: Floats
    columns: Ints | Words
    bounds: Floats


def drain(log: Log) -> LoggedSteps:
    """Empty the log, and return what it held."""
    taken = LoggedSteps(
        table=log.steps[: log.step_count].copy(),
        variables=log.variables[: log.variable_count].copy(),
        required=log.required[: log.required_count].copy(),
        numbers=log.numbers[: log.number_count].copy(),
        columns=log.columns[: log.number_count].copy(),
        bounds=log.bounds[: log.step_count].copy(),
    )
    log.step_count = log.variable_count = log.required_count = log.number_count = 0
    log.form = steps.NO_POINT
    return taken


class DualPoints(NamedTuple):
    """The dual points of some steps. `bounds` and `fixes` have an entry for each row of x, then for each row of u."""

    x: sparse.csr_array
    u: Floats
    bounds: Floats
    fixes: Bools  # whether the point fixed any signed variable


def points(parts: list[LoggedSteps], n: int, rows: int) -> DualPoints:
    """Collect the dual points of these steps, for a design with n columns."""
    table, _, _, numbers, columns, bounds = map(np.concatenate, zip(*parts, strict=True))
    is_bound = table[:, steps.KIND] == steps.Step.BOUND
    is_x = is_bound & (table[:, steps.FORM] <= steps.SINGLE_X)
    of_x = np.repeat(is_x, table[:, steps.POINT])
    starts = np.append(0, np.cumsum(table[is_x, steps.POINT]))
    order = np.append(np.flatnonzero(is_x), np.flatnonzero(is_bound & ~is_x))
    return DualPoints(
        x=sparse.csr_array((numbers[of_x], columns[of_x], starts), (starts.size - 1, n)),
        u=numbers[~of_x].reshape(-1, rows),
        bounds=bounds[order],
        fixes=table[order, steps.VARIABLES] + table[order, steps.REQUIRED] > 0,
    )


def renumbered(part: LoggedSteps, columns: Ints) -> LoggedSteps:
    """Convert the steps of a search on these columns to the numbering of the whole problem."""
    variables, required = (2 * columns[listed >> 1] + (listed & 1) for listed in (part.variables, part.required))
    # For the entries of a u, the log's columns are arbitrary numbers, so they are clipped.
    return part._replace(variables=variables, required=required, columns=columns.take(part.columns, mode="clip"))


def write_steps(file: ProofFile, part: LoggedSteps) -> None:
    """Write these steps as one block, with coefficients in the file's units."""
    table, variables, required, numbers, columns, _ = part
    forms = np.repeat(table[:, steps.FORM], table[:, steps.POINT])
    of_x = forms <= steps.SINGLE_X
    numbers[of_x] *= file.to_user[columns[of_x]] / file.units[columns[of_x]]
    coarse = forms == steps.COARSE_U
    exponents = np.repeat(table[:, steps.EXPONENT].astype(np.int32), table[:, steps.POINT])[coarse]
    mantissas = np.ldexp(numbers[coarse], -exponents).astype(np.int32)
    file.write(
        "steps",
        kind=_short(table[:, steps.KIND]),
        node=_short(table[:, steps.NODE]),
        other=_short(table[:, steps.OTHER]),
        form=_short(table[:, steps.FORM]),
        exponent=table[:, steps.EXPONENT].astype(np.int16),
        items_count=_short(table[:, steps.VARIABLES]),
        required_count=_short(table[:, steps.REQUIRED]),
        point_count=_short(table[:, steps.POINT]),
        items=compact(variables),
        required=_short(required),
        columns=compact(columns[of_x]),
        fine=numbers[(forms == steps.FINE_X) | (forms == steps.FINE_U)],
        single=numbers[forms == steps.SINGLE_X].astype(np.float32),
        high=(mantissas >> _LOW_BITS).astype(np.int8),
        low=mantissas.astype(np.uint16),
    )


def write_relaxation(file: ProofFile, relaxation: Relaxation, allowed: Ints) -> int:
    """State what the relaxation holds of the `allowed` columns, in the user's units. Return its number in the file."""
    design = relaxation.design
    box = relaxation.box
    witness = relaxation.witness
    has_diagonal = relaxation.extracted.any()
    if not has_diagonal and witness is None:
        return 0
    variables = np.empty(0, np.int64)
    points = np.empty(0)
    ends = np.column_stack([box.upper, -box.lower]).ravel()
    if witness is not None:
        given = np.column_stack([design.separable.upper, -design.separable.lower]).ravel()
        tighter = ends[witness.variables] < given[witness.variables]
        variables = witness.variables[tighter]
        points = witness.points if len(witness.points) == 1 else witness.points[tighter]
    number = file.serial()
    file.write(
        "relaxation",
        number=number,
        columns=_short(allowed),
        replaced=dependencies.stated(design),
        diagonal=(relaxation.extracted / file.to_user**2)[allowed] if has_diagonal else np.empty(0),
        items=_short(variables),
        ends=ends[variables] * file.to_user[variables >> 1],
        points=points if variables.size else np.empty(0),
    )
    return number
