"""IRL1's weighted problem under a Blur, whose neighbouring columns are too alike for any gradient method.

A round admits the cells at which the optimality conditions are most violated locally. It lowers a quadratic model of F
on those and the nonzeros, by solving it exactly on one tile of pixels after another, and then searches along that
direction. Only the model's Hessian is approximate, so a fixed point is the true minimiser. A round's cost is in
proportion to the frame's size.
"""

from typing import TYPE_CHECKING

import numpy as np

from brexbench.core import losses
from brexbench.core.design import Design
from brexbench.core.kernels.jit import Floats, Ints, entry, kernel
from brexbench.core.kernels.state import State
from brexbench.core.kernels.vectors import add_scaled, copy, dot, dot4
from brexbench.core.numerics import box_qp
from brexbench.solvers.brex.descent import Descent, DescentOptions
from brexbench.solvers.brex.updates import WeightedL1

if TYPE_CHECKING:
    from brexbench.core.clock import Clock

# The model's columns leave out their rim, where entries are below this share of the peak.
_CUT = 2e-3
# A tile has the size of such a column. A round has this many sweeps, with tiles that are shifted along the diagonal:
# with fewer, some neighbouring cells would never share a tile.
_SHIFTS = 3
# A tile with more cells in play than this is solved in parts.
_MOST_AT_ONCE = 96
# A row's curvature counts as at least this share of its largest, so that the model is bounded below.
_LEAST_CURVATURE = 0.01
# An atom is settled if its own best move is this share of the tolerance. Those of neighbours together can be longer.
_SETTLED = 0.01
# Armijo's share of the promised descent, and the step at which the line search gives up.
_ARMIJO, _SHORTEST = 1e-4, 1e-10


class _Atoms(State):
    """The cells in play, each held to one side of 0."""

    cell: Ints
    descent: Floats  # −∂ of the objective at x, on its side
    value: Floats
    change: Floats
    lower: Floats
    upper: Floats
    ridge: Floats
    top: Ints  # of its patch, in the padded frame
    left: Ints
    patch: Ints
    restless: Ints  # whether it is far enough from its optimality condition to be worth a solve
    order: Ints  # by tile
    count: int = 0


class _Tiles(State):
    patches: Floats  # by a cell's place in its pixel
    curvature: Floats  # on the frame, with a rim of zeros that holds any patch
    moved: Floats  # likewise: curvature·A·change
    height: int
    width: int
    across: int  # tiles in a row
    ends: Ints  # by tile: where its atoms end in `order`
    columns: Floats  # one tile's, on its window
    window: Floats  # scratch, in three rows
    qp: box_qp.Work
    by_atom: Floats  # scratch, in four rows


@kernel
def _set_violations(l1: WeightedL1, x: Floats, c: Floats, first: int, out: Floats) -> None:
    """By how much each zero coordinate, from `first` on, fails the optimality conditions."""
    up, down = l1.weights[0, first:], l1.weights[1, first:]
    upper, lower = l1.bound[0, first:], l1.bound[1, first:]
    x, c = x[first:], c[first:]
    for k in range(out.size):
        rising = c[k] - up[k] if upper[k] > 0.0 else 0.0
        falling = -c[k] - down[k] if lower[k] > 0.0 else 0.0
        out[k] = max(rising, falling) if x[k] == 0.0 else 0.0


@entry
def _admit(l1: WeightedL1, x: Floats, c: Floats, violations: Floats, cells: Ints) -> int:
    """List the nonzeros, and each cell whose violation is above 0 and no less than its neighbours'. Return how many.

    `violations` is scratch: three rows of the grid that take turns, with a rim of zeros.
    """
    width = violations.shape[1] - 2
    height = cells.size // width
    count = 0
    for row in range(-1, height):
        ahead = violations[(row + 1) % 3, 1:-1]
        if row + 1 < height:
            _set_violations(l1, x, c, (row + 1) * width, ahead)
        else:
            ahead[:] = 0.0
        above, here, below = violations[(row + 2) % 3], violations[row % 3], violations[(row + 1) % 3]
        if row < 0:
            here[:] = 0.0
            continue
        values = x[row * width : (row + 1) * width]
        for k in range(width):
            own = here[k + 1]
            if (own > 0.0) | (values[k] != 0.0):
                beside = max(here[k], here[k + 2], above[k], above[k + 1], above[k + 2])
                cells[count] = row * width + k
                count += (values[k] != 0.0) | (own >= max(beside, below[k], below[k + 1], below[k + 2]))
    return count


@kernel
def _sort_by_tile(atoms: _Atoms, tiles: _Tiles, down: int, across: int) -> None:
    """A counting sort, for tiles that are shifted by so many pixels."""
    ends = tiles.ends
    for tile in range(ends.size):
        ends[tile] = 0
    for placing in range(2):
        for i in range(atoms.count):
            tile = (atoms.top[i] + down) // tiles.height * tiles.across + (atoms.left[i] + across) // tiles.width
            if placing:
                atoms.order[ends[tile]] = i
            ends[tile] += 1
        start = 0
        for tile in range(0 if placing else ends.size):
            ends[tile], start = start, start + ends[tile]


@kernel
def _solve_block(atoms: _Atoms, tiles: _Tiles, block: Ints) -> None:
    """Minimise the model over these atoms, on the least window that holds their patches."""
    _, patch_height, patch_width = tiles.patches.shape
    top, left, bottom, right = atoms.top[block[0]], atoms.left[block[0]], 0, 0
    for i in block:
        top, left = min(top, atoms.top[i]), min(left, atoms.left[i])
        bottom, right = max(bottom, atoms.top[i] + patch_height), max(right, atoms.left[i] + patch_width)
    width = right - left
    size = (bottom - top) * width
    curvature, moved, weighted = tiles.window[0, :size], tiles.window[1, :size], tiles.window[2, :size]
    for row in range(bottom - top):
        copy(curvature[row * width : (row + 1) * width], tiles.curvature[top + row, left:])
        copy(moved[row * width : (row + 1) * width], tiles.moved[top + row, left:])
    k = block.size
    v, c, lower, upper = tiles.by_atom[0, :k], tiles.by_atom[1, :k], tiles.by_atom[2, :k], tiles.by_atom[3, :k]
    H = tiles.qp.hessian
    columns = tiles.columns
    for a, i in enumerate(block):
        column = columns[a, :size]
        for m in range(size):
            column[m] = 0.0
        first = (atoms.top[i] - top) * width + atoms.left[i] - left
        for row in range(patch_height):
            copy(column[first + row * width : first + row * width + patch_width], tiles.patches[atoms.patch[i], row])
        for m in range(size):
            weighted[m] = curvature[m] * column[m]
        # Only the rows of its patch count.
        end = first + (patch_height - 1) * width + patch_width
        own = weighted[first:end]
        for b in range(0, a + 1, 4):
            p, q, r = min(b + 1, a), min(b + 2, a), min(b + 3, a)
            H[a, b], H[a, p], H[a, q], H[a, r] = dot4(
                own, columns[b, first:], columns[p, first:], columns[q, first:], columns[r, first:]
            )
        for b in range(a):
            H[b, a] = H[a, b]
        H[a, a] += atoms.ridge[i]
        v[a] = atoms.value[i] + atoms.change[i]
        c[a] = atoms.descent[i] - dot(column[first:end], moved[first:]) - atoms.ridge[i] * atoms.change[i]
        lower[a], upper[a] = atoms.lower[i], atoms.upper[i]
    box_qp.minimise(tiles.qp, lower, upper, v, c)
    for m in range(size):
        weighted[m] = 0.0
    for a, i in enumerate(block):
        add_scaled(weighted, v[a] - atoms.value[i] - atoms.change[i], columns[a])
        atoms.change[i] = v[a] - atoms.value[i]
    for row in range(bottom - top):
        for m in range(width):
            tiles.moved[top + row, left + m] += curvature[row * width + m] * weighted[row * width + m]


@entry
def _sweep(atoms: _Atoms, tiles: _Tiles, shift: int) -> None:
    _sort_by_tile(atoms, tiles, shift * tiles.height // _SHIFTS, shift * tiles.width // _SHIFTS)
    start = 0
    for end in tiles.ends:
        for first in range(start, end, _MOST_AT_ONCE):
            block = atoms.order[first : min(first + _MOST_AT_ONCE, end)]
            restless = 0
            for i in block:
                restless += atoms.restless[i]
            if restless:
                _solve_block(atoms, tiles, block)
        start = end


class BlockNewtonDescent(Descent):
    """An iteration is a round."""

    def __init__(self, design: Design, options: DescentOptions, clock: "Clock") -> None:
        super().__init__(design, options, clock)
        blur = self._blur = design.A
        patches = blur.patches(_CUT)
        shape = patches.values.shape[2:]
        tile = [max(side, _SHIFTS) if pixels > 1 else 1 for side, pixels in zip(shape, blur.pixels, strict=True)]
        counts = [pixels // side + 2 for pixels, side in zip(blur.pixels, tile, strict=True)]
        window = int(np.prod(np.add(tile, shape)))
        padded = np.zeros((2, *np.add(blur.pixels, shape)))
        self._frame = tuple(slice(at, at + pixels) for at, pixels in zip(patches.corner, blur.pixels, strict=True))
        self._tiles = _Tiles(
            patches=np.ascontiguousarray(patches.values.reshape(-1, *shape)),
            curvature=padded[0],
            moved=padded[1],
            height=tile[0],
            width=tile[1],
            across=counts[1],
            ends=np.zeros(counts[0] * counts[1], np.int64),
            columns=np.empty((_MOST_AT_ONCE, window)),
            window=np.empty((3, window)),
            qp=box_qp.work(_MOST_AT_ONCE),
            by_atom=np.empty((4, _MOST_AT_ONCE)),
        )
        # Only the memory that the atoms reach is ever touched.
        reals = {name: np.empty(design.features) for name in ("descent", "value", "change", "lower", "upper", "ridge")}
        wholes = {
            name: np.empty(design.features, np.int64) for name in ("cell", "top", "left", "patch", "restless", "order")
        }
        self._atoms = _Atoms(**reals, **wholes)  # type: ignore[arg-type]
        self._direction = np.zeros(design.size)
        self._violations = np.zeros((3, blur.cells[1] + 2))

    def restart(self, x: Floats) -> None:
        super().restart(x)
        self._z = self.design.times(self.x)
        self._moving = np.flatnonzero(x)  # the coordinates of the last round, which hold the support

    def _set_atoms(self, l1: WeightedL1, c: Floats, tolerance: float) -> Ints:
        atoms, blur = self._atoms, self._blur
        k = atoms.count = _admit(l1, self.x, c, self._violations, atoms.cell)
        cells = atoms.cell[:k]
        x = atoms.value[:k] = self.x[cells]
        side = (np.where(x != 0, x, c[cells]) < 0).astype(np.int64)
        sign = 1.0 - 2.0 * side
        atoms.ridge[:k] = self.design.separable.lambda2[cells]
        atoms.descent[:k] = c[cells] - atoms.ridge[:k] * x - sign * l1.weights[side, cells]
        atoms.change[:k] = 0.0
        atoms.lower[:k] = np.minimum(sign * l1.bound[side, cells], 0.0)
        atoms.upper[:k] = np.maximum(sign * l1.bound[side, cells], 0.0)
        negligible = _SETTLED * tolerance * np.abs(x) * self.design.fitted_curvatures[cells]
        atoms.restless[:k] = np.abs(atoms.descent[:k]) > negligible
        row, column = np.divmod(cells, blur.cells[1])
        atoms.top[:k], down = np.divmod(row, blur.zooms[0])
        atoms.left[:k], across = np.divmod(column, blur.zooms[1])
        atoms.patch[:k] = down * blur.zooms[1] + across
        return cells

    def _intercept_change(self, descent: float, curvature: Floats) -> float:
        """The model's best move of the intercept alone, which goes first."""
        design = self.design
        best = self.x[-1] + descent / (design.constant**2 * curvature.sum())
        return float(max(best, design.separable.lower[-1]) - self.x[-1])

    def _model_step(
        self, l1: WeightedL1, residual: Floats, curvature: Floats, tolerance: float
    ) -> tuple[Ints, Floats, float]:
        """The coordinates in play, a change in them that lowers the model, and the rate of descent along it."""
        design, atoms, tiles = self.design, self._atoms, self._tiles
        c = design.correlations(residual)
        cells = self._set_atoms(l1, c, tolerance)
        modelled = design.loss.expected_curvature(self._z)
        if modelled is None:
            modelled = np.maximum(curvature, _LEAST_CURVATURE * design.loss.largest_curvature())
        tiles.curvature[self._frame] = modelled.reshape(self._blur.pixels)
        shift = self._intercept_change(c[-1], modelled) if design.intercept else 0.0
        np.multiply(tiles.curvature, shift * design.constant if shift else 0.0, out=tiles.moved)
        for shift_of_tiles in range(_SHIFTS):
            _sweep(atoms, tiles, shift_of_tiles)
        change = atoms.change[: cells.size]
        rate = float(atoms.descent[: cells.size] @ change)
        if shift:
            return np.append(cells, design.features), np.append(change, shift), rate + c[-1] * shift
        return cells, change, rate

    def _advance(self, penalty: WeightedL1, tolerance: float, last: int) -> bool:
        if self.iterations >= last:
            return False
        design = self.design
        residual, curvature = np.empty((2, design.rows))
        loss = losses.evaluate(design.loss.rows, self._z, residual, curvature)
        self._report(self.j0(loss, self._moving), self.iterations)
        self.iterations += 1
        moving, change, rate = self._model_step(penalty, residual, curvature, tolerance)
        self._moving = moving
        self._direction[moving] = change
        z_change = design.times(self._direction)
        self._direction[moving] = 0.0
        ridge = float(design.separable.lambda2[moving] * change @ change) / 2
        step = 1.0
        while step > _SHORTEST:
            rise = losses.divergence_at(design.loss.rows, self._z, step * z_change, curvature) + step**2 * ridge
            if rise <= (1 - _ARMIJO) * step * rate:
                break
            step /= 2
        else:
            return True  # what is left to gain is rounding error
        x = np.clip(self.x[moving] + step * change, design.separable.lower[moving], design.separable.upper[moving])
        self.x[moving] = x
        self._z += step * z_change
        return bool(step * np.linalg.norm(change) <= tolerance * np.linalg.norm(x))
