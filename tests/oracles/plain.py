"""FBS and IRL1 in plain dense NumPy, for the quadratic generator and a symmetric box wider than α.

They take the same steps as the compiled versions. The tests use them as a twin, and the benchmark as a baseline.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import expit

from brexbench import Problem

Prox = Callable[[np.ndarray, float], np.ndarray]


class _Dense:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.bound = problem, problem.upper
        squares = np.einsum("ij,ij->j", problem.A, problem.A)
        self.gamma = problem.lambda2 + squares * (1 if problem.loss == "ls" else 0.25)
        self.kappa = np.sqrt(2 * problem.lambda0 * self.gamma)
        self.safe = 0.99 / self.gamma.sum()
        self.step = 2.0 ** np.ceil(np.log2(1024 * squares.size * self.safe))

    def value(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        z, y = self.problem.A @ x, self.problem.y
        loss = (z - y) @ (z - y) / 2 if self.problem.loss == "ls" else np.logaddexp(0, z).sum() - y @ z
        return loss + self.problem.lambda2 / 2 * x @ x, z

    def descend(self, x: np.ndarray, prox: Prox) -> np.ndarray:
        problem = self.problem
        value, z = self.value(x)
        while True:
            gradient = ((z if problem.loss == "ls" else expit(z)) - problem.y) @ problem.A + problem.lambda2 * x
            step = 2 * self.step
            while True:
                trial = prox(x - step * gradient, step)
                move = trial - x
                trial_value, z = self.value(trial)
                if step <= self.safe or trial_value <= value + gradient @ move + move @ move / (2 * step):
                    break
                step /= 2
            x, value, self.step = trial, trial_value, step
            if np.linalg.norm(move) <= 1e-7 * np.linalg.norm(x):
                return x


def fbs(problem: Problem) -> np.ndarray:
    dense = _Dense(problem)

    def prox(v: np.ndarray, step: float) -> np.ndarray:
        size, slack = np.abs(v), 1 - step * dense.gamma
        clipped = np.minimum(size, dense.bound)
        firm = np.minimum(clipped, np.maximum(size - step * dense.kappa, 0) / np.maximum(slack, 1e-300))
        hard = clipped * (clipped * (size - clipped / 2) > step * problem.lambda0)
        return np.sign(v) * np.where(slack > 0, firm, hard)

    with np.errstate(over="ignore"):
        return dense.descend(np.zeros(problem.A.shape[1]), prox)


def irl1(problem: Problem) -> np.ndarray:
    dense, x = _Dense(problem), np.zeros(problem.A.shape[1])
    while True:
        weights = np.maximum(dense.kappa - dense.gamma * np.abs(x), 0)

        def prox(v: np.ndarray, step: float, weights: np.ndarray = weights) -> np.ndarray:
            return np.sign(v) * np.clip(np.abs(v) - step * weights, 0, dense.bound)

        before, x = x, dense.descend(x, prox)
        if np.linalg.norm(x - before) <= 1e-7 * np.linalg.norm(x):
            return x
