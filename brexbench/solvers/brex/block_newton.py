"""An active-set Newton method for the weighted-ℓ1 problem when A is a `Blur`.

A Blur maps a fine grid of cells, one for each coefficient, to a frame of pixels. The column of a cell is a small image,
its patch. Neighbouring columns are so highly correlated that gradient methods barely progress, so an iteration does
this instead:

1. It chooses an active set: the nonzero cells, and the cells at which the violation of the optimality conditions has
   a local maximum. Each is restricted to one sign, which makes the ℓ1 penalty linear.
2. It lowers a quadratic model of the loss on that set by block coordinate descent. A block consists of the active
   cells in one tile of pixels, and is minimised exactly.
3. It makes an Armijo line search along the resulting direction.

Only the model's Hessian is approximate, so a fixed point is the true minimiser. The cost of an iteration is
proportional to the size of the frame.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from brexbench.core import losses
from brexbench.core.design import Design
from brexbench.core.kernels.jit import Floats, Ints, entry, kernel
from brexbench.core.kernels.state import State
from brexbench.core.kernels.vectors import add_scaled, copy, dot, dot4
from brexbench.core.numerics import box_qp
from brexbench.solvers.brex.descent import Descent, DescentOptions
from brexbench.solvers.brex.updates import AnyPenalty, WeightedL1

if TYPE_CHECKING:
    from brexbench.core.clock import Clock


class BlockNewtonSettings(NamedTuple):
    """The tuning settings of the block Newton method."""

    # In the Hessian, a patch loses the rim where it is below this fraction of its peak. A smaller value gives a more
    # accurate Hessian, but larger tiles, since a tile has the size of a patch.
    patch_cutoff: float = 2e-3
    # An iteration makes this many sweeps, with the tiles shifted along the diagonal each time. With fewer, some
    # neighbouring cells would never share a tile.
    n_sweeps: int = 3
    # A tile with more active cells than this is split into several blocks, which limits the cubic cost of a block.
    max_block_size: int = 96
    # A row's curvature counts as at least this fraction of its upper bound, so that the model is bounded below.
    min_curvature_fraction: float = 0.01
    # A cell has converged if its own best move is below this fraction of the tolerance. The fraction is small because
    # the joint move of neighbouring cells can be much longer.
    converged_fraction: float = 0.01
    # The line search accepts a step that achieves this fraction of the predicted decrease, Armijo's usual value.
    armijo_fraction: float = 1e-4
    # The line search gives up at this step, where any remaining decrease is rounding error.
    min_step: float = 1e-10


SETTINGS = BlockNewtonSettings()


class _ActiveSet(State):
    """The active cells. Only the first `count` entries of each array are in use."""

    cell: Ints
    negative_gradient: Floats  # of the objective at x, given the cell's sign
    value: Floats  # the coefficient in x
    change: Floats  # the Newton direction so far
    lower: Floats
    upper: Floats
    ridge: Floats
    top: Ints  # the first row of the cell's patch, in the padded frame
    left: Ints  # its first column
    patch: Ints  # an index into `_Tiles.patches`
    unconverged: Ints  # 1 if the cell is far enough from its optimality condition for its block to be solved
    order: Ints  # the active cells, sorted by tile
    count: int = 0


class _Tiles(State):
    """The quadratic model on the frame, the division of the frame into tiles, and the work arrays of one block."""

    patches: Floats  # one for each position that a cell can have within its pixel
    curvature: Floats  # of each pixel, padded with enough zeros to hold any patch
    gradient_change: Floats  # curvature·A·change, padded in the same way
    height: int  # of a tile, in pixels
    width: int
    tiles_per_row: int
    ends: Ints  # for each tile, the index in `_ActiveSet.order` at which its cells end
    columns: Floats  # the columns of one block, on the smallest rectangle of pixels that holds them
    pixel_work: Floats  # three work arrays on that rectangle
    qp: box_qp.Work
    cell_work: Floats  # four work arrays with an entry for each cell of the block


@kernel
def _set_violations(l1: WeightedL1, x: Floats, c: Floats, first: int, out: Floats) -> None:
    """Set `out` to the violation of the optimality conditions at the zero cells from `first` on. c is −Aᵀ∇F."""
    up, down = l1.weights[0, first:], l1.weights[1, first:]
    upper, lower = l1.bound[0, first:], l1.bound[1, first:]
    x, c = x[first:], c[first:]
    for k in range(out.size):
        rising = c[k] - up[k] if upper[k] > 0.0 else 0.0
        falling = -c[k] - down[k] if lower[k] > 0.0 else 0.0
        out[k] = max(rising, falling) if x[k] == 0.0 else 0.0


@entry
def _select_active(l1: WeightedL1, x: Floats, c: Floats, violations: Floats, cells: Ints) -> int:
    """List in `cells` the nonzeros and the local maxima of positive violation. Return their number.

    `violations` is a circular buffer of three rows of the grid, with a zero at both ends of each.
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
                # The entry is kept only if the condition holds. Adding it avoids an unpredictable branch.
                count += (values[k] != 0.0) | (own >= max(beside, below[k], below[k + 1], below[k + 2]))
    return count


@kernel
def _tile_of(tiles: _Tiles, row: int, column: int) -> int:
    return row // tiles.height * tiles.tiles_per_row + column // tiles.width


@kernel
def _sort_by_tile(active: _ActiveSet, tiles: _Tiles, down: int, across: int) -> None:
    """Set `active.order` and `tiles.ends` by a counting sort, for tiles that are shifted by so many pixels."""
    ends = tiles.ends
    for tile in range(ends.size):
        ends[tile] = 0
    for i in range(active.count):
        ends[_tile_of(tiles, active.top[i] + down, active.left[i] + across)] += 1
    start = 0
    for tile in range(ends.size):
        ends[tile], start = start, start + ends[tile]
    for i in range(active.count):
        tile = _tile_of(tiles, active.top[i] + down, active.left[i] + across)
        active.order[ends[tile]] = i
        ends[tile] += 1


@kernel
def _bounding_rectangle(active: _ActiveSet, tiles: _Tiles, block: Ints) -> tuple[int, int, int, int]:
    """Return the top, left, height and width of the smallest rectangle of pixels that holds a block's patches."""
    _, patch_height, patch_width = tiles.patches.shape
    top, left, bottom, right = active.top[block[0]], active.left[block[0]], 0, 0
    for i in block:
        top, left = min(top, active.top[i]), min(left, active.left[i])
        bottom, right = max(bottom, active.top[i] + patch_height), max(right, active.left[i] + patch_width)
    return top, left, bottom - top, right - left


@kernel
def _set_hessian_row(H: Floats, a: int, weighted: Floats, columns: Floats, first: int) -> None:
    """Set H[a, b] and H[b, a] for b ≤ a. `weighted` is curvature·columns[a] from pixel `first` to its last nonzero."""
    for b in range(0, a + 1, 4):  # four inner products share one pass over `weighted`
        p, q, r = min(b + 1, a), min(b + 2, a), min(b + 3, a)
        H[a, b], H[a, p], H[a, q], H[a, r] = dot4(
            weighted, columns[b, first:], columns[p, first:], columns[q, first:], columns[r, first:]
        )
    for b in range(a):
        H[b, a] = H[a, b]


@kernel
def _solve_block(active: _ActiveSet, tiles: _Tiles, block: Ints) -> None:
    """Minimise the quadratic model over the active cells in `block`, with all others fixed."""
    # Copy the model on the block's rectangle of pixels into flat arrays.
    _, patch_height, patch_width = tiles.patches.shape
    top, left, height, width = _bounding_rectangle(active, tiles, block)
    n_pixels = height * width
    curvature = tiles.pixel_work[0, :n_pixels]
    gradient_change = tiles.pixel_work[1, :n_pixels]
    for row in range(height):
        copy(curvature[row * width : (row + 1) * width], tiles.curvature[top + row, left:])
        copy(gradient_change[row * width : (row + 1) * width], tiles.gradient_change[top + row, left:])

    # Build and solve the block's quadratic program. Its Hessian is H, its start is v, and its negative gradient is c.
    k = block.size
    v, c, lower, upper = tiles.cell_work[0, :k], tiles.cell_work[1, :k], tiles.cell_work[2, :k], tiles.cell_work[3, :k]
    H = tiles.qp.hessian
    columns = tiles.columns
    weighted = tiles.pixel_work[2, :n_pixels]
    for a, i in enumerate(block):
        column = columns[a, :n_pixels]
        for m in range(n_pixels):
            column[m] = 0.0
        first = (active.top[i] - top) * width + active.left[i] - left
        for row in range(patch_height):
            copy(column[first + row * width : first + row * width + patch_width], tiles.patches[active.patch[i], row])
        for m in range(n_pixels):
            weighted[m] = curvature[m] * column[m]
        end = first + (patch_height - 1) * width + patch_width  # the column is zero outside first:end
        _set_hessian_row(H, a, weighted[first:end], columns, first)
        H[a, a] += active.ridge[i]
        v[a] = active.value[i] + active.change[i]
        earlier_moves = dot(column[first:end], gradient_change[first:])
        c[a] = active.negative_gradient[i] - earlier_moves - active.ridge[i] * active.change[i]
        lower[a], upper[a] = active.lower[i], active.upper[i]
    box_qp.minimise(tiles.qp, lower, upper, v, c)

    # Record the solution, and its effect on the gradient of the model.
    z_change = tiles.pixel_work[2, :n_pixels]
    for m in range(n_pixels):
        z_change[m] = 0.0
    for a, i in enumerate(block):
        add_scaled(z_change, v[a] - active.value[i] - active.change[i], columns[a])
        active.change[i] = v[a] - active.value[i]
    for row in range(height):
        for m in range(width):
            tiles.gradient_change[top + row, left + m] += curvature[row * width + m] * z_change[row * width + m]


@entry
def _sweep(active: _ActiveSet, tiles: _Tiles, shift: int) -> None:
    """Make one pass of block coordinate descent, skipping the blocks in which every cell has converged."""
    _sort_by_tile(active, tiles, shift * tiles.height // SETTINGS.n_sweeps, shift * tiles.width // SETTINGS.n_sweeps)
    start = 0
    for end in tiles.ends:
        for first in range(start, end, SETTINGS.max_block_size):
            block = active.order[first : min(first + SETTINGS.max_block_size, end)]
            unconverged = 0
            for i in block:
                unconverged += active.unconverged[i]
            if unconverged:
                _solve_block(active, tiles, block)
        start = end


class BlockNewtonDescent(Descent):
    """The block Newton method. It takes only a `WeightedL1` penalty, and ignores the option `step`."""

    def __init__(self, design: Design, options: DescentOptions, clock: "Clock") -> None:
        super().__init__(design, options, clock)
        blur = self._blur = design.A
        patches = blur.patches(SETTINGS.patch_cutoff)
        shape = patches.values.shape[2:]
        # A tile has the size of a patch, and is wide enough for each sweep to shift it.
        tile = [
            max(side, SETTINGS.n_sweeps) if pixels > 1 else 1 for side, pixels in zip(shape, blur.pixels, strict=True)
        ]
        n_tiles = [pixels // side + 2 for pixels, side in zip(blur.pixels, tile, strict=True)]
        max_block_pixels = int(np.prod(np.add(tile, shape)))
        padded = np.zeros((2, *np.add(blur.pixels, shape)))
        self._frame = tuple(slice(at, at + pixels) for at, pixels in zip(patches.corner, blur.pixels, strict=True))
        self._tiles = _Tiles(
            patches=np.ascontiguousarray(patches.values.reshape(-1, *shape)),
            curvature=padded[0],
            gradient_change=padded[1],
            height=tile[0],
            width=tile[1],
            tiles_per_row=n_tiles[1],
            ends=np.zeros(n_tiles[0] * n_tiles[1], np.int64),
            columns=np.empty((SETTINGS.max_block_size, max_block_pixels)),
            pixel_work=np.empty((3, max_block_pixels)),
            qp=box_qp.work(SETTINGS.max_block_size),
            cell_work=np.empty((4, SETTINGS.max_block_size)),
        )
        # These arrays have room for every cell, but only the memory that the active cells use is ever touched.
        float_fields = ("negative_gradient", "value", "change", "lower", "upper", "ridge")
        integer_fields = ("cell", "top", "left", "patch", "unconverged", "order")
        floats = {name: np.empty(design.n_features) for name in float_fields}
        integers = {name: np.empty(design.n_features, np.int64) for name in integer_fields}
        self._active = _ActiveSet(**floats, **integers)  # type: ignore[arg-type]
        self._direction = np.zeros(design.n_columns)
        self._violations = np.zeros((3, blur.cells[1] + 2))

    def restart(self, x: Floats) -> None:
        super().restart(x)
        self._z = self.design.times(self.x)
        self._moving = np.flatnonzero(x)  # the active set of the last iteration, which contains the support

    def _update_active_set(self, l1: WeightedL1, c: Floats, tolerance: float) -> Ints:
        """Choose the active set for the correlations c = −Aᵀ∇F, fill in its arrays, and return its cells."""
        active, blur = self._active, self._blur
        k = active.count = _select_active(l1, self.x, c, self._violations, active.cell)
        cells = active.cell[:k]
        x = active.value[:k] = self.x[cells]
        side = (np.where(x != 0, x, c[cells]) < 0).astype(np.int64)
        sign = np.where(side == 0, 1.0, -1.0)
        active.ridge[:k] = self.design.separable.lambda2[cells]
        active.negative_gradient[:k] = c[cells] - active.ridge[:k] * x - sign * l1.weights[side, cells]
        active.change[:k] = 0.0
        active.lower[:k] = np.minimum(sign * l1.bound[side, cells], 0.0)
        active.upper[:k] = np.maximum(sign * l1.bound[side, cells], 0.0)
        negligible = SETTINGS.converged_fraction * tolerance * np.abs(x) * self.design.fitted_curvatures[cells]
        active.unconverged[:k] = np.abs(active.negative_gradient[:k]) > negligible
        row, column = np.divmod(cells, blur.cells[1])
        active.top[:k], down = np.divmod(row, blur.zooms[0])
        active.left[:k], across = np.divmod(column, blur.zooms[1])
        active.patch[:k] = down * blur.zooms[1] + across
        return cells

    def _intercept_change(self, negative_gradient: float, curvature: Floats) -> float:
        """Return the change in the intercept alone that minimises the model. It is made before the sweeps."""
        design = self.design
        best = self.x[-1] + negative_gradient / (design.constant**2 * curvature.sum())
        return float(max(best, design.separable.lower[-1]) - self.x[-1])

    def _newton_direction(
        self, l1: WeightedL1, residual: Floats, curvature: Floats, tolerance: float
    ) -> tuple[Ints, Floats, float]:
        """Return the active coordinates, a direction in them that lowers the model, and the descent rate along it."""
        design, active, tiles = self.design, self._active, self._tiles
        c = design.correlations(residual)
        cells = self._update_active_set(l1, c, tolerance)
        model_curvature = design.loss.expected_curvature(self._z)
        if model_curvature is None:
            model_curvature = np.maximum(curvature, SETTINGS.min_curvature_fraction * design.loss.largest_curvature())
        tiles.curvature[self._frame] = model_curvature.reshape(self._blur.pixels)
        intercept_change = self._intercept_change(c[-1], model_curvature) if design.intercept else 0.0
        z_shift = intercept_change * design.constant if intercept_change else 0.0
        np.multiply(tiles.curvature, z_shift, out=tiles.gradient_change)
        for shift in range(SETTINGS.n_sweeps):
            _sweep(active, tiles, shift)
        change = active.change[: cells.size]
        rate = float(active.negative_gradient[: cells.size] @ change)
        if intercept_change:
            rate += c[-1] * intercept_change
            return np.append(cells, design.n_features), np.append(change, intercept_change), rate
        return cells, change, rate

    def _line_search(self, z_change: Floats, curvature: Floats, ridge: float, rate: float) -> float | None:
        """Return the first of the steps 1, 1/2, 1/4, ... that meets Armijo's condition, or None if none does.

        At step 1, Ax changes by `z_change`, the linearised objective falls by `rate`, and the ridge term exceeds its
        own linearisation by `ridge`.
        """
        step = 1.0
        while step > SETTINGS.min_step:
            divergence = losses.divergence_at(self.design.loss.kernel_data, self._z, step * z_change, curvature)
            if divergence + step**2 * ridge <= (1 - SETTINGS.armijo_fraction) * step * rate:
                return step
            step /= 2
        return None

    def _advance(self, penalty: AnyPenalty, tolerance: float, last_iteration: int) -> bool:
        assert isinstance(penalty, WeightedL1)
        if self.iterations >= last_iteration:
            return False
        design = self.design
        residual, curvature = np.empty((2, design.n_rows))
        loss = losses.evaluate(design.loss.kernel_data, self._z, residual, curvature)
        self._report(self.j0(loss, self._moving), self.iterations)
        self.iterations += 1
        moving, change, rate = self._newton_direction(penalty, residual, curvature, tolerance)
        self._moving = moving
        self._direction[moving] = change
        z_change = design.times(self._direction)
        self._direction[moving] = 0.0
        ridge = float(design.separable.lambda2[moving] * change @ change) / 2
        step = self._line_search(z_change, curvature, ridge, rate)
        if step is None:
            return True  # any remaining decrease is rounding error
        x = np.clip(self.x[moving] + step * change, design.separable.lower[moving], design.separable.upper[moving])
        self.x[moving] = x
        self._z += step * z_change
        return bool(step * np.linalg.norm(change) <= tolerance * np.linalg.norm(x))
