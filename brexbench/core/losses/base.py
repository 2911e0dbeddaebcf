"""What every loss knows, and what it must say of itself."""

import zlib
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from brexbench.core.kernels.jit import Floats

# A fit is exact if its residuals are this share of y's spread.
EXACT_SPREAD = 1e-12


class Rows(NamedTuple):
    """A loss as kernels see it."""

    code: int
    quadratic: bool
    y: Floats
    weights: Floats
    offset: Floats
    has_offset: bool
    background: float


class Kernels(NamedTuple):
    """A loss's compiled functions. Each takes its `Rows` first.

    Attributes:
        evaluate: (z, residual, curvature) returns F(z), and sets residual = −w·f′ and curvature = w·f″.
        conjugate: (u, terms) sets each row's min over t of w·f(t) + u·t, with no offset. It returns a bound on the sum
            of their rounding errors, or ∞ if a minimum is −∞. Every proof rests on this one.
        strain: (m, z, residual, change) is the share of its allowance that a Newton step in row m uses. Up to 1, the
            predicted residual is a dual point that loses at most w·f″·change², so the prediction can be trusted.
        divergence: (z, change, curvature) returns F(z + change) − F(z) − ⟨∇F(z), change⟩, summed row by row, as a
            difference of two values would be noise near convergence. Only a loss of bounded curvature needs it.
    """

    evaluate: Any
    conjugate: Any
    strain: Any
    divergence: Any = None


def code_of(name: str) -> int:
    return zlib.crc32(name.encode())


class Loss:
    """F(z) = Σ w_m·f(z_m + offset_m; y_m), with every f convex and ≥ 0. The weights are 1 unless given."""

    name: ClassVar[str]
    kernels: ClassVar[Kernels]
    quadratic: ClassVar[bool] = False  # f = (z − y)²/2, so F is its own second-order model
    takes_labels: ClassVar[bool] = False  # y is two labels, which become 0 and 1
    takes_counts: ClassVar[bool] = False  # y ≥ 0
    has_background: ClassVar[bool] = False  # which it takes in place of an offset
    nonnegative: ClassVar[bool] = False  # f is defined for z ≥ 0 only, so A ≥ 0 and x ≥ 0
    bounded_curvature: ClassVar[bool] = True  # as proximal gradient and B-rex need
    convex_inverse_curvature: ClassVar[bool] = False  # 1/f″ is convex in f′, which sharpens bounds on whole terms
    likelihood: ClassVar[bool] = True  # 2F is a deviance, so AIC and BIC have a meaning
    # What it means that the rows all escape one way, so that the intercept has no best value; or that some rows escape.
    needs_both_sides: ClassVar[str] = ""
    separation: ClassVar[str] = ""

    def __init__(
        self, y: Floats, weights: Floats | None = None, offset: Floats | None = None, background: float = 0.0
    ) -> None:
        self.y = y
        self.weights = np.ones(y.size) if weights is None else weights
        self.offset = np.zeros(y.size) if offset is None else offset
        self.background = background
        has_offset = bool(self.offset.any())
        self.rows = Rows(code_of(self.name), self.quadratic, y, self.weights, self.offset, has_offset, background)

    def on(self, rows: Any) -> Self:
        """The same loss on a copy of these rows, given by a mask or by indices."""
        return type(self)(self.y[rows], self.weights[rows], self.offset[rows], self.background)

    @staticmethod
    def mean(z: Floats, background: float = 0.0) -> Floats:
        """What is predicted at z, which includes any offset: the inverse of the link."""
        raise NotImplementedError

    def value(self, z: Floats) -> float:
        """F(z) in plain NumPy, which scores every result."""
        raise NotImplementedError

    def largest_curvature(self) -> Floats:
        """The largest w·f″ in each row, where that is bounded."""
        raise NotImplementedError

    def fitted_curvature(self) -> Floats:
        """About the w·f″ of each row near a good fit."""
        return self.largest_curvature()

    def best_constant(self) -> float:
        """The t that minimises F(t, …, t)."""
        raise NotImplementedError

    def noise(self) -> float:
        """The loss below which a fit is exact, and what is left is rounding error."""
        raise NotImplementedError

    def dual_domain(self) -> tuple[Floats, Floats]:
        """The least and the largest u in each row that `conjugate` accepts."""
        return np.full(self.y.size, -np.inf), np.full(self.y.size, np.inf)

    def into_domain(self, u: Floats) -> Floats:
        """The nearest u at which the conjugate is finite."""
        return np.clip(u, *self.dual_domain())

    def escapes(self) -> Floats:
        """For each row, 1 or −1 if f falls to 0 as z goes that way without end, and otherwise 0."""
        return np.zeros(self.y.size)

    def expected_curvature(self, z: Floats) -> Floats | None:
        """What stands in for w·f″ where that misleads a search; None if it does not."""
        return None

    def linear_floor(self) -> tuple[Floats, float]:
        """For a `nonnegative` loss: slopes > 0 and a constant with F(z) ≥ ⟨slopes, z⟩ − constant."""
        raise NotImplementedError

    def relaxation_remark(self) -> str:
        """What a user of B-rex should know of these data."""
        return ""

    def folded(self) -> tuple[Self, tuple[Floats, ...]]:
        """A loss G and vectors v with F(z) = G(z + Σ v). Where v cancels z, the caller can add them with care."""
        return type(self)(self.y, self.weights, None, self.background), (self.offset,)

    def centred(self, intercept: bool) -> tuple[Self, float]:
        """A loss G that is easier to work with, and a constant with F(z) = G(z − constant), 0 without an intercept."""
        return self, 0.0
