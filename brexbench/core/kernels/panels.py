"""A factor H = UᵀDU, with U unit upper triangular, that gains variables eight at a time and loses them in place.

U is stored without its diagonal, in panels of eight columns, each of them row after row. Every step then works on
whole vectors, in the order of memory. A place that holds no variable has 1/D = 0 and a row of zeros. Its column may
hold anything, as solutions are 0 there.
"""

import numpy as np

from brexbench.core.kernels.jit import Floats, Ints, kernel
from brexbench.core.kernels.lanes import WIDTH, after, item, lane, load, store, total, zeros
from brexbench.core.kernels.state import State
from brexbench.core.kernels.vectors import aligned

# A dependent variable gets a pivot of at least this share of the threshold that finds it, and of this in any case.
_LEAST_SHARE, _LEAST_PIVOT = 1e-4, 1e-200
# A negative pivot is rounding noise. Its stand-in must be well above that, or the noise would grow with each variable.
_ABOVE_NOISE = 100.0


class Panels(State):
    U: Floats
    inverse: Floats  # by place: 1/D
    new: Floats  # eight for each place: H between it and the eight variables that `extend` adds
    diagonal: Floats  # of those eight
    optional: Ints  # for each of them: whether to leave it out if it depends on the others
    rotations: Floats  # by place: the three factors of a removal
    count: int = 0  # of panels


def new_panels(most: int) -> Panels:
    count = -(-most // WIDTH)
    places = WIDTH * count
    return Panels(
        U=aligned(1, places * (places + WIDTH) // 2)[0],
        inverse=np.zeros(places),
        new=aligned(1, WIDTH * places)[0],
        diagonal=np.zeros(WIDTH),
        optional=np.zeros(WIDTH, np.int64),
        rotations=np.zeros((places, 3)),
    )


@kernel
def _start(panel: int) -> int:
    """U[i, 8·panel + l] is at _start(panel) + 8·i + l."""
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
        f.inverse[k] = 0.0 if left_out else 1.0 / max(pivot, -_ABOVE_NOISE * pivot, _LEAST_SHARE * small, _LEAST_PIVOT)
        scaled = after(f.inverse[k] * row, i)
        store(f.U, _start(f.count) + WIDTH * k, scaled)
        for later in range(i + 1, WIDTH):
            at = WIDTH * (first + later)
            store(new, at, load(new, at) - item(new, WIDTH * k + later) * scaled)
    f.count += 1


@kernel
def forward(f: Panels, z: Floats) -> None:
    """z ← D⁻¹U⁻ᵀz."""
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
    """out = U⁻¹z."""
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
def remove(f: Panels, place: int, z: Floats) -> None:
    """Take out a variable, by Gentleman's rotations without square roots. z stays `forward` of the others' entries."""
    U, inverse, rotations = f.U, f.inverse, f.rotations
    softness, lost_z = inverse[place], z[place]  # 1/weight of the row that is merged into those below it
    inverse[place] = z[place] = 0.0
    for panel in range(place >> 3, f.count):
        first, own = WIDTH * panel, _start(panel)
        lost = load(U, own + WIDTH * place)
        store(U, own + WIDTH * place, zeros())
        for k in range(place + 1, first):
            row = load(U, own + WIDTH * k)
            store(U, own + WIDTH * k, item(rotations, 3 * k + 1) * row + item(rotations, 3 * k + 2) * lost)
            lost -= item(rotations, 3 * k) * row
        for i in range(WIDTH):
            k, entry = first + i, lane(lost, i)
            scaled = entry * item(inverse, k)
            softer = softness + entry * scaled
            keep, gain, softness = softness / softer, scaled / softer, softer
            row = load(U, own + WIDTH * k)
            store(U, own + WIDTH * k, after(keep * row + gain * lost, i))
            lost -= entry * row
            at = np.uint64(k)
            rotations[at, 0], rotations[at, 1], rotations[at, 2] = entry, keep, gain
            inverse[at], z[at], lost_z = keep * inverse[at], keep * z[at] + gain * lost_z, lost_z - entry * z[at]
