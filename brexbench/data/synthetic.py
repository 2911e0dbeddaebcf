"""Random instances. The order of the draws is part of their definition: see docs/configs.md."""

import numpy as np
from scipy.special import expit

from brexbench.data.dataset import Dataset
from brexbench.kernels.jit import Floats


def _correlated_matrix(rng: np.random.Generator, rows: int, columns: int, rho: float) -> Floats:
    """Rows from N(0, Σ) with Σ_ij = ρ^|i−j|, built in place."""
    A = np.empty((rows, columns), order="F")
    block = max(1, 4_000_000 // columns)
    for start in range(0, rows, block):
        A[start : start + block] = rng.standard_normal((min(block, rows - start), columns))
    fresh = np.sqrt(1 - rho**2)
    for j in range(1, columns):
        A[:, j] = rho * A[:, j - 1] + fresh * A[:, j]
    A.flags.writeable = False
    return A


def regression(
    rng: np.random.Generator, rows: int, columns: int, k: int, rho: float, loss: str, noise: float,
    amplitude: tuple[float, float],
) -> Dataset:  # fmt: skip
    """The paper's instances. `noise` is the SNR for ls and the scale s for logistic, whose amplitudes are 1."""
    A = _correlated_matrix(rng, rows, columns, rho)
    support = np.rint(np.linspace(0, columns - 1, k)).astype(int)
    planted = np.zeros(columns)
    planted[support] = values = rng.uniform(*amplitude, k) if loss == "ls" else np.ones(k)
    signal = A[:, support] @ values
    if loss == "logistic":
        return Dataset(A, (rng.random(rows) < expit(noise * signal)).astype(float), planted=planted)
    variance = values @ rho ** np.abs(support[:, None] - support) @ values / noise
    return Dataset(A, signal + np.sqrt(max(variance, 0.0)) * rng.standard_normal(rows), planted=planted)


def deconvolution(
    rng: np.random.Generator, rows: int, columns: int, k: int, width: float, background: float,
    amplitude: tuple[float, float],
) -> Dataset:  # fmt: skip
    """Poisson counts from k spikes at random places, blurred by a Gaussian of peak 1 and deviation `width` rows."""
    offsets = np.arange(rows)[:, None] - np.linspace(0, rows - 1, columns)
    A = np.exp(-np.minimum((offsets / width) ** 2 / 2, 100.0))
    A[A < 1e-12] = 0.0
    support = np.sort(rng.choice(columns, k, replace=False))
    planted = np.zeros(columns)
    planted[support] = rng.uniform(*amplitude, k)
    return Dataset(A, rng.poisson(A @ planted + background).astype(float), planted=planted)
