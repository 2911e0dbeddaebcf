"""Spikes on a fine grid, blurred and then binned into pixels.

Along an axis, pixel p sees cell i with a weight that depends only on p·zoom − i. The array of those weights is the
footprint. It is a sum of separable terms, one for a Gaussian, so A·vec(X) = Σ vec(B·X·Cᵀ) with banded B and C.
A signal is handled as an image of one row.
"""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import LinearOperator
from scipy.special import ndtr

from brexbench.core import checks
from brexbench.core.errors import InputError, require_memory
from brexbench.core.kernels.jit import Floats, Ints, entry
from brexbench.core.kernels.vectors import add_scaled, add_scaled4

# A Gaussian is cut off this many deviations from its centre, where under 1e-17 of it is left.
_DEVIATIONS = 8.5
# A separable term that is below this share of the first is rounding error.
_NEGLIGIBLE = 1e-15
# A solver holds about this many numbers for each cell.
_NUMBERS_PER_CELL = 40

Pair = tuple[int, int]


@entry
def _sparse_product(starts: Any, places: Any, values: Floats, X: Floats, out: Floats) -> None:
    """out = B·X for a B in CSR form. SciPy's product takes five times as long."""
    for i in range(out.shape[0]):
        row = out[i]
        for k in range(row.size):
            row[k] = 0.0
        end = starts[i + 1]
        fours = end - (end - starts[i]) % 4
        for k in range(starts[i], fours, 4):
            a, b, c, d = X[places[k]], X[places[k + 1]], X[places[k + 2]], X[places[k + 3]]
            add_scaled4(row, values[k], a, values[k + 1], b, values[k + 2], c, values[k + 3], d)
        for k in range(fours, end):
            add_scaled(row, values[k], X[places[k]])


def _times(B: Any, X: Floats) -> Floats:
    out = np.empty((B.shape[0], X.shape[1]))
    _sparse_product(B.indptr, B.indices, B.data, np.require(X, float, ["C", "W"]), out)
    return out


def _csr(B: Any) -> Any:
    """With one type of index, so that the product is compiled once."""
    B = sparse.csr_array(B)
    B.indptr, B.indices = B.indptr.astype(np.int64), B.indices.astype(np.int64)
    return B


class _Term(NamedTuple):
    """B for the rows and C for the columns, and their transposes."""

    B: Any
    C: Any
    Bt: Any
    Ct: Any


class Patches(NamedTuple):
    """The columns of A as small images. A cell's is values[its place in its pixel], drawn from that pixel − corner."""

    values: Floats  # by place down, place across, row and column
    corner: Pair


def _gaussian(sigma: float, zoom: int, pixels: int) -> tuple[Floats, int]:
    """The footprint along an axis, and the index in it of p·zoom − i = 0."""
    reach = min(math.ceil(_DEVIATIONS * sigma + 1), pixels) * zoom
    near_edge = (np.arange(-reach, reach + 1) - 0.5) / zoom
    # Mirrored into the left tail, where the normal distribution function keeps its digits.
    low = np.minimum(near_edge, -near_edge - 1)
    shares = ndtr((low + 1) / sigma) - ndtr(low / sigma)
    return np.where(low + 1 < -_DEVIATIONS * sigma, 0.0, shares), reach


def _binned(psf: Floats, zooms: Pair) -> tuple[Floats, Pair]:
    """The footprint of a PSF on the fine grid, and the index in it of p·zoom − i = 0."""
    footprint = np.zeros(np.add(psf.shape, zooms) - 1)
    for down, across in np.ndindex(zooms):
        footprint[down : down + psf.shape[0], across : across + psf.shape[1]] += psf
    return footprint, ((psf.shape[0] - 1) // 2 + zooms[0] - 1, (psf.shape[1] - 1) // 2 + zooms[1] - 1)


def _by_axis(field: str, value: Any, axes: int | None = None) -> list[Any]:
    values = list(value) if np.ndim(value) == 1 else [value] * (axes or 1)
    if len(values) not in ((axes,) if axes else (1, 2)):
        wanted = f"one number, or one for each of the {axes} axes" if axes else "of one or two dimensions"
        raise InputError(f"{field}: should be {wanted}, not {value!r}")
    return values


class Blur(LinearOperator):
    """A LinearOperator that blurs spikes on a fine grid, and sums them into pixels. Images are flat, in C order.

    Light that falls outside the frame is lost. `graduated` and `swap` know its structure, and are fast on it.

    Args:
        shape: of the frame in pixels: a length, or (rows, columns).
        sigma: the standard deviation of a Gaussian of mass 1, in pixels; one number, or one for each axis. Each pixel
            gets the share of it that falls there.
        zoom: how many cells a pixel has along each axis. Cell i is centred at (i + ½)/zoom pixels from the corner.
        psf: in place of sigma, a point spread function that is sampled on the fine grid. It is used as given, with
            its entry (n − 1)//2 along each axis on the spike.

    Attributes:
        dims, dimsd: the shapes of the fine grid and of the frame, under the names that PyLops gives them.
    """

    def __init__(self, shape: Any, sigma: Any = None, zoom: int = 1, psf: ArrayLike | None = None) -> None:
        self.dimsd = tuple(checks.whole("shape", length, 1) for length in _by_axis("shape", shape))
        self.zoom = checks.whole("zoom", zoom, 1)
        self.dims = tuple(length * self.zoom for length in self.dimsd)
        require_memory(8.0 * _NUMBERS_PER_CELL * math.prod(self.dims), f"a fine grid of shape {self.dims}")
        super().__init__(np.float64, (math.prod(self.dimsd), math.prod(self.dims)))
        flat = len(self.dimsd) == 1
        self.pixels: Pair = (1 if flat else self.dimsd[0], self.dimsd[-1])
        self.zooms: Pair = (1 if flat else self.zoom, self.zoom)
        self.cells: Pair = (1 if flat else self.dims[0], self.dims[-1])
        if (sigma is None) == (psf is None):
            raise InputError("sigma: give exactly one of sigma and psf")
        if psf is None:
            sigmas = [checks.number("sigma", value) for value in _by_axis("sigma", sigma, len(self.dimsd))]
            down, row = (np.ones(1), 0) if flat else _gaussian(sigmas[0], self.zoom, self.pixels[0])
            across, column = _gaussian(sigmas[-1], self.zoom, self.pixels[1])
            self._footprint, self._centre = np.outer(down, across), (row, column)
            self._terms = [self._term(down, across)]
        else:
            self._footprint, self._centre = _binned(np.atleast_2d(self._checked(psf)), self.zooms)
            self._terms = self._separated(self._footprint)

    def _checked(self, psf: ArrayLike) -> Floats:
        array = checks.floats("psf", psf)
        if array.ndim != len(self.dimsd) or not array.size:
            raise InputError(
                f"psf: should have {len(self.dimsd)} dimensions, as shape has, not the shape {array.shape}"
            )
        checks.require_finite("psf", array)
        if not array.any():
            raise InputError("psf: is 0 everywhere")
        return array

    def _band(self, axis: int, weights: Floats) -> Any:
        """B[p, i] = weights[p·zoom − i + centre]."""
        pixel, place = np.meshgrid(np.arange(self.pixels[axis]), np.flatnonzero(weights), indexing="ij")
        cell = pixel * self.zooms[axis] + self._centre[axis] - place
        inside = (cell >= 0) & (cell < self.cells[axis])
        entries = weights[place[inside]], (pixel[inside], cell[inside])
        return sparse.coo_array(entries, (self.pixels[axis], self.cells[axis]))

    def _term(self, down: Floats, across: Floats) -> _Term:
        B, C = self._band(0, down), self._band(1, across)
        return _Term(*map(_csr, (B, C, B.T, C.T)))

    def _separated(self, footprint: Floats) -> list[_Term]:
        downs, strengths, acrosses = np.linalg.svd(footprint, full_matrices=False)
        count = np.count_nonzero(strengths > _NEGLIGIBLE * strengths[0])
        return [self._term(downs[:, k] * strengths[k], acrosses[k]) for k in range(count)]

    def _matvec(self, x: Floats) -> Floats:
        X = np.reshape(x, self.cells)
        first, *others = (_times(term.C, _times(term.B, X).T) for term in self._terms)
        return sum(others, first).T.ravel()

    def _spread(self, terms: list[_Term], r: Floats) -> Floats:
        R = np.reshape(r, self.pixels)
        first, *others = (_times(term.Bt, _times(term.Ct, R.T).T) for term in terms)
        return sum(others, first).ravel()

    def _rmatvec(self, r: Floats) -> Floats:
        return self._spread(self._terms, r)

    @cached_property
    def _squared_terms(self) -> list[_Term]:
        return self._separated(self._footprint**2)

    def weighted_squares(self, weights: Floats) -> Floats:
        """Σ_m weights_m·a_mj² for each column j."""
        return np.maximum(self._spread(self._squared_terms, weights), 0.0)

    @property
    def column_norms(self) -> Floats:
        """The length of each column."""
        return np.sqrt(self.weighted_squares(np.ones(self.shape[0])))

    @property
    def nonnegative(self) -> bool:
        return bool(self._footprint.min() >= 0)

    def patches(self, cut: float) -> Patches:
        """Without the outer rows and columns in which every entry is at most `cut` times the largest."""
        size = np.abs(self._footprint)
        padded = np.pad(self._footprint, 2 * self.zoom)
        places, corner = [], []
        for axis, zoom in enumerate(self.zooms):
            offsets = np.flatnonzero(size.max(axis=1 - axis) > cut * size.max()) - self._centre[axis]
            first, last = min(-(-offsets[0] // zoom), 0), max((offsets[-1] + zoom - 1) // zoom, 0)
            steps = np.arange(first, last + 1) * zoom - np.arange(zoom)[:, None]
            places.append(steps + self._centre[axis] + 2 * self.zoom)
            corner.append(-int(first))
        return Patches(padded[places[0][:, None, :, None], places[1][None, :, None, :]], (corner[0], corner[1]))

    def entries(self, columns: Ints, patches: Patches) -> tuple[Ints, Ints, Floats]:
        """The entries of these columns inside the frame: each one's pixel, place in `columns`, and value."""
        pixel, place = np.divmod(np.divmod(columns, self.cells[1]), np.array(self.zooms)[:, None])
        values = patches.values[place[0], place[1]]
        down = (pixel[0] - patches.corner[0])[:, None, None] + np.arange(values.shape[1])[:, None]
        across = (pixel[1] - patches.corner[1])[:, None, None] + np.arange(values.shape[2])
        inside = (down >= 0) & (down < self.pixels[0]) & (across >= 0) & (across < self.pixels[1]) & (values != 0)
        return (down * self.pixels[1] + across)[inside], np.nonzero(inside)[0], values[inside]

    def tosparse(self) -> Any:
        """The same operator as a SciPy sparse matrix, for the solvers that need one."""
        patches = self.patches(0.0)
        require_memory(60.0 * self.shape[1] * patches.values[0, 0].size, "this Blur as a sparse matrix")
        rows, columns, values = self.entries(np.arange(self.shape[1]), patches)
        return sparse.csc_array((values, (rows, columns)), self.shape)

    def positions(self, x: ArrayLike) -> Floats:
        """A row for each nonzero of x: its cell's centre along each axis, in pixels from the frame's corner."""
        return (np.argwhere(np.reshape(x, self.dims)) + 0.5) / self.zoom
