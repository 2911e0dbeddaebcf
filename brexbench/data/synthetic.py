"""Random instances. The order of the draws is part of their definition: see docs/configs.md."""

import numpy as np
from scipy.special import expit

from brexbench.data.dataset import Dataset
from brexbench.kernels.jit import Floats, Ints

Shape = tuple[int, int]
# A matrix is worked on in blocks of this many entries, so that no second copy of it is ever held.
_BLOCK = 4_000_000
# The box of a wide instance, as a multiple of the largest coefficient of the fit on its planted support.
_BOX_MARGIN = 1.5


def _correlated_matrix(rng: np.random.Generator, shape: Shape, rho: float) -> Floats:
    """Rows from N(0, Σ) with Σ_ij = ρ^|i−j|, built in place."""
    rows, columns = shape
    A = np.empty(shape, order="F")
    block = max(1, _BLOCK // columns)
    for start in range(0, rows, block):
        A[start : start + block] = rng.standard_normal((min(block, rows - start), columns))
    fresh = np.sqrt(1 - rho**2)
    for j in range(1, columns):
        A[:, j] = rho * A[:, j - 1] + fresh * A[:, j]
    A.flags.writeable = False
    return A


def _equispaced(columns: int, k: int) -> Ints:
    return np.rint(np.linspace(0, columns - 1, k)).astype(int)


def _planted(columns: int, support: Ints, values: Floats) -> Floats:
    x = np.zeros(columns)
    x[support] = values
    return x


def regression(
    rng: np.random.Generator, shape: Shape, k: int, rho: float, snr: float, amplitude: tuple[float, float]
) -> Dataset:
    """The paper's instances of least squares."""
    A = _correlated_matrix(rng, shape, rho)
    support = _equispaced(shape[1], k)
    values = rng.uniform(*amplitude, k)
    variance = values @ rho ** np.abs(support[:, None] - support) @ values / snr
    y = A[:, support] @ values + np.sqrt(max(variance, 0.0)) * rng.standard_normal(shape[0])
    return Dataset(A, y, planted=_planted(shape[1], support, values))


def classification(rng: np.random.Generator, shape: Shape, k: int, rho: float, scale: float) -> Dataset:
    """The paper's logistic instances: a label is 1 with probability sigmoid(scale·Ax*)."""
    A = _correlated_matrix(rng, shape, rho)
    support = _equispaced(shape[1], k)
    values = np.ones(k)
    y = rng.random(shape[0]) < expit(scale * (A[:, support] @ values))
    return Dataset(A, y.astype(float), planted=_planted(shape[1], support, values))


def deconvolution(
    rng: np.random.Generator, shape: Shape, k: int, width: float, background: float, amplitude: tuple[float, float]
) -> Dataset:
    """Poisson counts from k spikes at random places, blurred by a Gaussian of peak 1 and deviation `width` rows."""
    rows, columns = shape
    offsets = np.arange(rows)[:, None] - np.linspace(0, rows - 1, columns)
    A = np.exp(-np.minimum((offsets / width) ** 2 / 2, 100.0))
    A[A < 1e-12] = 0.0
    support = np.sort(rng.choice(columns, k, replace=False))
    planted = _planted(columns, support, rng.uniform(*amplitude, k))
    return Dataset(A, rng.poisson(A @ planted + background).astype(float), planted=planted)


def _normalise(A: Floats) -> Floats:
    """Centre each column and scale it to unit length, in place. Return the lengths that were divided out."""
    A -= A.mean(axis=0)
    lengths = np.sqrt(np.einsum("ij,ij->j", A, A))
    lengths[lengths == 0] = 1.0
    A /= lengths
    return lengths


def wide(rng: np.random.Generator, shape: Shape, k: int, rho: float, snr: float, lambda2: float) -> Dataset:
    """Least squares after Hazimeh, Mazumder and Saab: any two columns have correlation ρ. It comes with its box."""
    rows, columns = shape
    A = np.empty(shape, order="F")
    rng.standard_normal(out=A.T)
    A *= np.sqrt(1 - rho)
    A += np.sqrt(rho) * rng.standard_normal((rows, 1))
    support = _equispaced(columns, k)
    variance = (k + k * (k - 1) * rho) / snr
    y = A[:, support].sum(axis=1) + np.sqrt(variance) * rng.standard_normal(rows)
    values = _normalise(A)[support] / _normalise(y[:, None])
    A.flags.writeable = False
    chosen = A[:, support]
    ridge_fit = np.linalg.lstsq(chosen.T @ chosen + lambda2 * np.eye(k), chosen.T @ y, rcond=None)[0]
    bound = _BOX_MARGIN * float(np.abs(ridge_fit).max(initial=0.0))
    return Dataset(A, y, planted=_planted(columns, support, values), settings={"lower": -bound, "upper": bound})
