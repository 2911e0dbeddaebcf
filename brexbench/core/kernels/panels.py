"""A factorisation H = UᵀDU in a layout for SIMD, to which variables are added eight at a time and removed in place.

U is unit upper triangular and D is diagonal, so this is the LDLᵀ form of a Cholesky factorisation. U is stored without
its diagonal in panels, which are blocks of eight columns laid out row by row. Every step then works on whole vectors,
in the order of memory.

A slot is a row and column of the factor. An empty slot has 1/D = 0 and a row of zeros. Its column may hold anything,
because solutions are 0 there.
"""

from typing import NamedTuple

import numpy as np

from brexbench.core.kernels.jit import Floats, Ints, kernel
from brexbench.core.kernels.lanes import WIDTH, after, item, lane, load, store, total, zeros
from brexbench.core.kernels.state import State
from brexbench.core.kernels.vectors import aligned


class PivotSettings(NamedTuple):
    """How `extend` treats a variable that is linearly dependent on the others."""

    # Its pivot is raised to at least this fraction of the threshold for dependence, which keeps the factor nonsingular.
    min_relative: float = 1e-4
    # It is raised to this in any case, so that a zero column causes no division by 0.
    min_absolute: float = 1e-200
    # A negative pivot is rounding noise, and is replaced by this multiple of its magnitude. A smaller replacement would
    # let the noise grow with every further variable.
    noise_multiple: float = 100.0


PIVOTS = PivotSettings()


class Panels(State):
    """The factorisation, with the workspace of its updates."""

    U: Floats
    inverse: Floats  # 1/D for each slot
    new: Floats  # for each slot, its eight entries of H with the variables that `extend` adds
    diagonal: Floats  # the diagonal entries of H for those eight variables
    optional: Ints  # for each of them, whether to leave it out if it is dependent on the others
    rotations: Floats  # for each slot, the three coefficients of its rotation in `remove`
    count: int = 0  # the number of panels in use


def new_panels(capacity: int) -> Panels:
    """Allocate an empty factorisation with room for `capacity` variables."""
    count = -(-capacity // WIDTH)
    slots = WIDTH * count
    return Panels(
        U=aligned(1, slots * (slots + WIDTH) // 2)[0],
        inverse=np.zeros(slots),
        new=aligned(1, WIDTH * slots)[0],
        diagonal=np.zeros(WIDTH),
        optional=np.zeros(WIDTH, np.int64),
        rotations=np.zeros((slots, 3)),
    )


@kernel
def _start(panel: int) -> int:
    """Return a panel's offset in U. The entry U[i, 8·panel + l] is stored at _start(panel) + 8·i + l."""
    return WIDTH * WIDTH // 2 * panel * (panel + 1)


@kernel
def _eliminate(f: Panels) -> None:
    """Fill the new panel above its triangle, and leave the Schur complement in the last eight rows of `new`."""
    U, new, first, own = f.U, f.new, WIDTH * f.count, _start(f.count)
    for k in range(0, first + WIDTH, 4):
        at, column = WIDTH * k, _start(k >> 3) + (k & 4)
        a, b, c, d = load(new, at), load(new, at + 8), load(new, at + 16), load(new, at + 24)
        for i in range(min(k, first)):
            done, row = load(new, WIDTH * i), column + WIDTH * i
            a, b = a - item(U, row) * done, b - item(U, row + 1) * done
            c, d = c - item(U, row + 2) * done, d - item(U, row + 3) * done
        if k < first:
            row = column + at
            b -= item(U, row + 1) * a
            c = c - item(U, row + 2) * a - item(U, row + 10) * b
            d = d - item(U, row + 3) * a - item(U, row + 11) * b - item(U, row + 19) * c
            store(U, own + at, item(f.inverse, k) * a)
            store(U, own + at + 8, item(f.inverse, k + 1) * b)
            store(U, own + at + 16, item(f.inverse, k + 2) * c)
            store(U, own + at + 24, item(f.inverse, k + 3) * d)
        store(new, at, a)
        store(new, at + 8, b)
        store(new, at + 16, c)
        store(new, at + 24, d)


@kernel
def extend(f: Panels, used: int, threshold: float) -> None:
    """Add a panel from `new`, of which the first `used` lanes hold variables and the others 0.

    A variable is dependent if its pivot is below `threshold` times its diagonal. Unless it is optional it gets a tiny
    pivot. The Newton step is then long and along the null direction, and a ratio test ends it at the first bound.
    """
    first, new = WIDTH * f.count, f.new
    for i in range(WIDTH):
        f.diagonal[i] = new[WIDTH * (first + i) + i]
    _eliminate(f)
    for i in range(WIDTH):
        k, small = first + i, threshold * f.diagonal[i]
        row, pivot = load(new, WIDTH * k), new[WIDTH * k + i]
        left_out = i >= used or (f.optional[i] and pivot < small)
        safe_pivot = max(pivot, -PIVOTS.noise_multiple * pivot, PIVOTS.min_relative * small, PIVOTS.min_absolute)
        f.inverse[k] = 0.0 if left_out else 1.0 / safe_pivot
        scaled = after(f.inverse[k] * row, i)
        store(f.U, _start(f.count) + WIDTH * k, scaled)
        for later in range(i + 1, WIDTH):
            at = WIDTH * (first + later)
            store(new, at, load(new, at) - item(new, WIDTH * k + later) * scaled)
    f.count += 1


@kernel
def forward(f: Panels, z: Floats) -> None:
    """Overwrite z with D⁻¹U⁻ᵀz by forward substitution."""
    U = f.U
    for panel in range(f.count):
        first, own = WIDTH * panel, _start(panel)
        a, b, c, d = load(z, first), zeros(), zeros(), zeros()
        for i in range(0, first, 4):
            row = own + WIDTH * i
            a, b = a - item(z, i) * load(U, row), b - item(z, i + 1) * load(U, row + 8)
            c, d = c - item(z, i + 2) * load(U, row + 16), d - item(z, i + 3) * load(U, row + 24)
        a = a + b + (c + d)
        for i in range(WIDTH - 1):
            a -= lane(a, i) * load(U, own + WIDTH * (first + i))
        store(z, first, a)
    for first in range(0, WIDTH * f.count, WIDTH):
        store(z, first, load(z, first) * load(f.inverse, first))


@kernel
def backward(f: Panels, z: Floats, out: Floats) -> None:
    """Set out = U⁻¹z by back substitution."""
    U = f.U
    for block in range(2 * f.count - 1, -1, -1):
        k, own = 4 * block, block >> 1
        a, b, c, d = zeros(), zeros(), zeros(), zeros()
        for panel in range(f.count - 1, own, -1):
            known, row = load(out, WIDTH * panel), _start(panel) + WIDTH * k
            a, b = a + known * load(U, row), b + known * load(U, row + 8)
            c, d = c + known * load(U, row + 16), d + known * load(U, row + 24)
        x0, x1 = item(z, k) - total(a), item(z, k + 1) - total(b)
        x2, x3 = item(z, k + 2) - total(c), item(z, k + 3) - total(d)
        row = _start(own) + WIDTH * k + (k & 4)
        if block & 1 == 0:
            for i in range(7, 3, -1):
                x = item(out, k + i)
                x0, x1 = x0 - x * item(U, row + i), x1 - x * item(U, row + 8 + i)
                x2, x3 = x2 - x * item(U, row + 16 + i), x3 - x * item(U, row + 24 + i)
        x2 -= x3 * item(U, row + 19)
        x1 = x1 - x3 * item(U, row + 11) - x2 * item(U, row + 10)
        x0 = x0 - x3 * item(U, row + 3) - x2 * item(U, row + 2) - x1 * item(U, row + 1)
        four = out[k : k + 4]
        four[0], four[1], four[2], four[3] = x0, x1, x2, x3


@kernel
def remove(f: Panels, slot: int, z: Floats) -> None:
    """Remove a variable, by Givens rotations without square roots (Gentleman, 1973).

    If z is the result of `forward` for some right-hand side, it is updated to the result for the remaining variables.
    """
    U, inverse, rotations = f.U, f.inverse, f.rotations
    inverse_weight, removed_z = inverse[slot], z[slot]  # of the row that is merged into those below it
    inverse[slot] = z[slot] = 0.0
    for panel in range(slot >> 3, f.count):
        first, own = WIDTH * panel, _start(panel)
        removed = load(U, own + WIDTH * slot)
        store(U, own + WIDTH * slot, zeros())
        for k in range(slot + 1, first):
            row = load(U, own + WIDTH * k)
            store(U, own + WIDTH * k, item(rotations, 3 * k + 1) * row + item(rotations, 3 * k + 2) * removed)
            removed -= item(rotations, 3 * k) * row
        for i in range(WIDTH):
            k, entry = first + i, lane(removed, i)
            scaled = entry * item(inverse, k)
            next_inverse_weight = inverse_weight + entry * scaled
            cosine, sine, inverse_weight = (
                inverse_weight / next_inverse_weight,
                scaled / next_inverse_weight,
                next_inverse_weight,
            )
            row = load(U, own + WIDTH * k)
            store(U, own + WIDTH * k, after(cosine * row + sine * removed, i))
            removed -= entry * row
            at = np.uint64(k)
            rotations[at, 0], rotations[at, 1], rotations[at, 2] = entry, cosine, sine
            inverse[at], z[at], removed_z = (
                cosine * inverse[at],
                cosine * z[at] + sine * removed_z,
                removed_z - entry * z[at],
            )
