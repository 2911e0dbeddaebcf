"""The forward operator of super-resolution imaging: point sources on a fine grid are blurred and binned into pixels.

A cell is a point of the fine grid, which has `zoom` cells for each pixel along each axis. Along an axis, the fraction
of cell i's light that reaches pixel p depends only on p·zoom − i. We call the array of those fractions the footprint:
it is the point spread function (PSF) integrated over a pixel.

The footprint is written as a sum of separable (rank-one) terms, of which a Gaussian has just one. Then A·vec(X) = Σ
vec(B·X·Cᵀ), with banded matrices B and C. A one-dimensional signal is handled as an image of one row.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import LinearOperator
from scipy.special import ndtr

from brexbench.core import checks
from brexbench.core.errors import InputError, require_memory
from brexbench.core.kernels.jit import Floats, Ints, SparseMatrix, entry
from brexbench.core.kernels.vectors import add_scaled, add_scaled4

# A Gaussian is truncated this many standard deviations from its centre, where less than 1e-17 of its mass is left.
_DEVIATIONS = 8.5
# A separable term whose singular value is below this fraction of the largest is rounding error, and is dropped.
_NEGLIGIBLE = 1e-15
# A solver holds about this many numbers for each cell, which gives an estimate of the memory that a grid needs.
_NUMBERS_PER_CELL = 40

Pair = tuple[int, int]


@entry
def _sparse_product(indptr: Ints, indices: Ints, values: Floats, X: Floats, out: Floats) -> None:
    """Set out = B·X for a matrix B in CSR form. SciPy's product takes five times as long."""
    for i in range(out.shape[0]):
        row = out[i]
        for k in range(row.size):
            row[k] = 0.0
        end = indptr[i + 1]
        unrolled_end = end - (end - indptr[i]) % 4
        for k in range(indptr[i], unrolled_end, 4):
            a, b, c, d = X[indices[k]], X[indices[k + 1]], X[indices[k + 2]], X[indices[k + 3]]
            add_scaled4(row, values[k], a, values[k + 1], b, values[k + 2], c, values[k + 3], d)
        for k in range(unrolled_end, end):
            add_scaled(row, values[k], X[indices[k]])


def _times(B: SparseMatrix, X: Floats) -> Floats:
    out = np.empty((B.shape[0], X.shape[1]))
    _sparse_product(B.indptr, B.indices, B.data, np.require(X, float, ["C", "W"]), out)
    return out


def _csr(B: SparseMatrix) -> SparseMatrix:
    """Convert B to CSR with 64-bit indices, so that the product is compiled for only one type of index."""
    B = sparse.csr_array(B)
    B.indptr, B.indices = B.indptr.astype(np.int64), B.indices.astype(np.int64)
    return B


class _Term(NamedTuple):
    """One separable term X ↦ B·X·Cᵀ, with the transposes of B and C. Pickles of a Blur name this class."""

    B: SparseMatrix
    C: SparseMatrix
    Bt: SparseMatrix
    Ct: SparseMatrix


class Patches(NamedTuple):
    """The columns of A as small images. All cells at the same position within their pixels share one such patch.

    Attributes:
        values: indexed by the cell's row and column within its pixel, and then by the row and column of the patch.
        corner: how many pixels above and to the left of the cell's own pixel the patch begins.
    """

    values: Floats
    corner: Pair


def _gaussian(sigma: float, zoom: int, pixels: int) -> tuple[Floats, int]:
    """Return a Gaussian's footprint along one axis, and the index in it at which p·zoom − i = 0."""
    reach = min(math.ceil(_DEVIATIONS * sigma + 1), pixels) * zoom
    near_edge = (np.arange(-reach, reach + 1) - 0.5) / zoom
    # Mirror each interval into the left tail, where the normal distribution function has a small relative error.
    low = np.minimum(near_edge, -near_edge - 1)
    fractions = ndtr((low + 1) / sigma) - ndtr(low / sigma)
    return np.where(low + 1 < -_DEVIATIONS * sigma, 0.0, fractions), reach


def _binned(psf: Floats, zooms: Pair) -> tuple[Floats, Pair]:
    """Return the footprint of a PSF that is sampled on the fine grid, and the index in it at which p·zoom − i = 0."""
    footprint = np.zeros(np.add(psf.shape, zooms) - 1)
    for down, across in np.ndindex(zooms):
        footprint[down : down + psf.shape[0], across : across + psf.shape[1]] += psf
    return footprint, ((psf.shape[0] - 1) // 2 + zooms[0] - 1, (psf.shape[1] - 1) // 2 + zooms[1] - 1)


def _by_axis(field: str, value: Any, axes: int | None = None) -> list[Any]:
    """Return an argument as a list with an entry for each axis. If `axes` is None, there may be one or two."""
    values = list(value) if np.ndim(value) == 1 else [value] * (axes or 1)
    if len(values) not in ((axes,) if axes else (1, 2)):
        wanted = f"one number, or one for each of the {axes} axes" if axes else "of one or two dimensions"
        raise InputError(f"{field}: should be {wanted}, not {value!r}")
    return values


class Blur(LinearOperator):
    """A LinearOperator that blurs point sources on a fine grid, and sums their light into the pixels of a frame.

    It acts on images that are flattened in C order. Light that falls outside the frame is lost. The solvers `graduated`
    and `swap` exploit its structure, and are fast on it.

    Args:
        shape: the size of the frame in pixels, as a length or as (rows, columns).
        sigma: the standard deviation, in pixels, of a Gaussian of mass 1. Give one number, or one for each axis. Each
            pixel receives the integral of the Gaussian over its area.
        zoom: the number of grid cells that a pixel has along each axis. Cell i is centred at (i + ½)/zoom pixels from
            the frame's corner.
        psf: a point spread function that is sampled on the fine grid, to use in place of `sigma`. It is not normalised.
            Its entry (n − 1)//2 along each axis of length n lies on the source.

    Attributes:
        dims: the shape of the fine grid, under the name that PyLops uses.
        dimsd: the shape of the frame, likewise.

    Example:
        >>> import numpy as np
        >>> from brexbench import Blur
        >>> blur = Blur((16, 16), sigma=1.0, zoom=2)
        >>> blur.shape
        (256, 1024)
        >>> sources = np.zeros(blur.dims)
        >>> sources[15, 20] = 100.0
        >>> frame = blur @ sources.ravel()
        >>> round(float(frame.sum()), 3)
        100.0
        >>> blur.positions(sources).tolist()
        [[7.75, 10.25]]
    """

    def __init__(
        self,
        shape: int | Sequence[int],
        sigma: float | Sequence[float] | None = None,
        zoom: int = 1,
        psf: ArrayLike | None = None,
    ) -> None:
        self.dimsd = tuple(checks.whole("shape", length, 1) for length in _by_axis("shape", shape))
        self.zoom = checks.whole("zoom", zoom, 1)
        self.dims = tuple(length * self.zoom for length in self.dimsd)
        require_memory(8.0 * _NUMBERS_PER_CELL * math.prod(self.dims), f"a fine grid of shape {self.dims}")
        super().__init__(np.float64, (math.prod(self.dimsd), math.prod(self.dims)))
        is_signal = len(self.dimsd) == 1
        self.pixels: Pair = (1 if is_signal else self.dimsd[0], self.dimsd[-1])
        self.zooms: Pair = (1 if is_signal else self.zoom, self.zoom)
        self.cells: Pair = (1 if is_signal else self.dims[0], self.dims[-1])
        if (sigma is None) == (psf is None):
            raise InputError("sigma: give exactly one of sigma and psf")
        if psf is None:
            sigmas = [checks.number("sigma", value) for value in _by_axis("sigma", sigma, len(self.dimsd))]
            down, row = (np.ones(1), 0) if is_signal else _gaussian(sigmas[0], self.zoom, self.pixels[0])
            across, column = _gaussian(sigmas[-1], self.zoom, self.pixels[1])
            self._footprint, self._centre = np.outer(down, across), (row, column)
            self._terms = [self._term(down, across)]
        else:
            self._footprint, self._centre = _binned(np.atleast_2d(self._checked_psf(psf)), self.zooms)
            self._terms = self._separable_terms(self._footprint)

    def _checked_psf(self, psf: ArrayLike) -> Floats:
        array = checks.floats("psf", psf)
        if array.ndim != len(self.dimsd) or not array.size:
            raise InputError(
                f"psf: should have {len(self.dimsd)} dimensions, as shape has, not the shape {array.shape}"
            )
        checks.require_finite("psf", array)
        if not array.any():
            raise InputError("psf: is 0 everywhere")
        return array

    def _band(self, axis: int, weights: Floats) -> SparseMatrix:
        """Return the banded matrix B[p, i] = weights[p·zoom − i + centre] for one axis."""
        pixel, place = np.meshgrid(np.arange(self.pixels[axis]), np.flatnonzero(weights), indexing="ij")
        cell = pixel * self.zooms[axis] + self._centre[axis] - place
        inside = (cell >= 0) & (cell < self.cells[axis])
        entries = weights[place[inside]], (pixel[inside], cell[inside])
        return sparse.coo_array(entries, (self.pixels[axis], self.cells[axis]))

    def _term(self, down: Floats, across: Floats) -> _Term:
        B, C = self._band(0, down), self._band(1, across)
        return _Term(*map(_csr, (B, C, B.T, C.T)))

    def _separable_terms(self, footprint: Floats) -> list[_Term]:
        """Write a footprint as a sum of separable terms, by its singular value decomposition."""
        downs, singular_values, acrosses = np.linalg.svd(footprint, full_matrices=False)
        count = np.count_nonzero(singular_values > _NEGLIGIBLE * singular_values[0])
        return [self._term(downs[:, k] * singular_values[k], acrosses[k]) for k in range(count)]

    def _matvec(self, x: Floats) -> Floats:
        X = np.reshape(x, self.cells)
        first, *others = (_times(term.C, _times(term.B, X).T) for term in self._terms)
        return sum(others, first).T.ravel()

    def _adjoint_product(self, terms: list[_Term], r: Floats) -> Floats:
        R = np.reshape(r, self.pixels)
        first, *others = (_times(term.Bt, _times(term.Ct, R.T).T) for term in terms)
        return sum(others, first).ravel()

    def _rmatvec(self, r: Floats) -> Floats:
        return self._adjoint_product(self._terms, r)

    @cached_property
    def _squared_terms(self) -> list[_Term]:
        return self._separable_terms(self._footprint**2)

    def weighted_squares(self, weights: Floats) -> Floats:
        """Return Σ_m weights_m·a_mj² for each column j, given a weight for each pixel m."""
        return np.maximum(self._adjoint_product(self._squared_terms, weights), 0.0)

    @property
    def column_norms(self) -> Floats:
        """The Euclidean norm of each column."""
        return np.sqrt(self.weighted_squares(np.ones(self.shape[0])))

    @property
    def nonnegative(self) -> bool:
        return bool(self._footprint.min() >= 0)

    def patches(self, cut: float) -> Patches:
        """Return the columns as small images, without the margins whose entries are at most `cut` times the largest."""
        magnitudes = np.abs(self._footprint)
        padded = np.pad(self._footprint, 2 * self.zoom)
        places, corner = [], []
        for axis, zoom in enumerate(self.zooms):
            offsets = np.flatnonzero(magnitudes.max(axis=1 - axis) > cut * magnitudes.max()) - self._centre[axis]
            first, last = min(-(-offsets[0] // zoom), 0), max((offsets[-1] + zoom - 1) // zoom, 0)
            steps = np.arange(first, last + 1) * zoom - np.arange(zoom)[:, None]
            places.append(steps + self._centre[axis] + 2 * self.zoom)
            corner.append(-int(first))
        return Patches(padded[places[0][:, None, :, None], places[1][None, :, None, :]], (corner[0], corner[1]))

    def entries(self, columns: Ints, patches: Patches) -> tuple[Ints, Ints, Floats]:
        """Return the nonzeros of these columns as three arrays: the pixel, the position in `columns`, and the value."""
        pixel, place = np.divmod(np.divmod(columns, self.cells[1]), np.array(self.zooms)[:, None])
        values = patches.values[place[0], place[1]]
        down = (pixel[0] - patches.corner[0])[:, None, None] + np.arange(values.shape[1])[:, None]
        across = (pixel[1] - patches.corner[1])[:, None, None] + np.arange(values.shape[2])
        inside = (down >= 0) & (down < self.pixels[0]) & (across >= 0) & (across < self.pixels[1]) & (values != 0)
        return (down * self.pixels[1] + across)[inside], np.nonzero(inside)[0], values[inside]

    def tosparse(self) -> SparseMatrix:
        """Return the same operator as a SciPy sparse matrix, for the solvers that need one."""
        patches = self.patches(0.0)
        require_memory(60.0 * self.shape[1] * patches.values[0, 0].size, "this Blur as a sparse matrix")
        rows, columns, values = self.entries(np.arange(self.shape[1]), patches)
        return sparse.csc_array((values, (rows, columns)), self.shape)

    def positions(self, x: ArrayLike) -> Floats:
        """Return the centre of each nonzero cell of x as a row of coordinates, in pixels from the frame's corner."""
        return (np.argwhere(np.reshape(x, self.dims)) + 0.5) / self.zoom
