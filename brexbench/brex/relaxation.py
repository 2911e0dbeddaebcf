"""B-rex, the box-constrained ℓ0 Bregman relaxation."""

import warnings
from typing import Annotated, Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, model_validator

from brexbench.brex import generators, penalty
from brexbench.errors import ExactnessWarning, InputError
from brexbench.kernels.jit import Floats
from brexbench.model import checks, losses
from brexbench.model.design import Design, design_of
from brexbench.model.problem import Problem
from brexbench.schema import Finite, Positive, Settings, one_of


class BRexOptions(Settings):
    generator: Annotated[str, one_of(generators.NAMES)] = "power"
    p: Annotated[Finite, Field(gt=1, le=2)] = 2.0
    c: Positive = 1.0
    b: Positive = 1.0
    gamma_scale: Positive = 1.0
    relaxation: Literal["box", "clipped"] = "box"

    @model_validator(mode="after")
    def _parameters_belong(self) -> Self:
        for name, owner in (("p", "power"), ("c", "kl"), ("b", "kl")):
            if self.generator != owner and getattr(self, name) != BRexOptions.model_fields[name].default:
                raise ValueError(f"{name} belongs to the {owner} generator, not to {self.generator}")
        return self


def require_plain(problem: Problem, name: str) -> None:
    """The paper's methods need a price for each nonzero, and a bound on the loss's curvature."""
    if not losses.named(problem.loss).bounded_curvature:
        raise InputError(f"loss: {name} needs a bound on the curvature, and {problem.loss} has none; use swap or exact")
    if problem.max_nonzeros is not None:
        raise InputError(f"max_nonzeros: {name} prices nonzeros and cannot limit their number; use swap or exact")


def require_domain(problem: Problem, options: BRexOptions) -> None:
    if options.generator != "power" and problem.lower.any():
        raise InputError(
            f"generator: the domain of {options.generator} is x ≥ 0, which does not hold the box "
            f"(lower is {problem.lower.min():g}); set lower to 0 or use power"
        )


def build(design: Design, options: BRexOptions) -> tuple[penalty.Penalty, Floats, str]:
    """The compiled penalty, α, and why the relaxation is not exact (empty if it is)."""
    g = generators.Generator(generators.NAMES.index(options.generator), options.p, options.c, options.b)
    separable = design.separable
    boxed = options.relaxation == "box"
    bound = np.stack([separable.upper, -separable.lower]) + 0.0
    # Where J0's smooth part has no curvature, every γ > 0 is exact.
    curvature = np.where(design.curvatures > 0, design.curvatures, 1.0)
    reach = bound.max(axis=0) if boxed else np.full(design.size, np.inf)
    gamma = options.gamma_scale * generators.exact_gamma(g, curvature, design.lambda0, reach)
    alpha = generators.threshold(g, gamma, design.lambda0)
    unboxed = np.where((bound > 0) & (separable.lambda0 > 0), alpha, 0.0)
    eta = np.minimum(unboxed, bound)
    kappa = np.empty_like(bound)
    penalty.chord_slopes(g, design.lambda0, gamma, eta if boxed else unboxed, kappa)
    flaw = ""
    if options.gamma_scale < 1:
        flaw = f"the relaxation is not exact: gamma_scale = {options.gamma_scale:g} is below 1"
    elif not boxed and (eta < unboxed).any():
        flaw = "the relaxation is not exact: the clipped penalty stays below lambda0 at the bounds"
    return penalty.Penalty(g, separable.lambda0, gamma, eta, kappa, bound), alpha, flaw


class BRex:
    """B(x) = Σ β_j(x_j), the continuous penalty that replaces lambda0·‖x‖₀ in a problem.

    β(x) = ψ(0) − ψ(x) + κ±·x between 0 and η±, and lambda0 elsewhere in the box.

    Args:
        problem: gives lambda0, the box, and the curvature from which γ is set.
        generator: "power" (with `p`), "entropy" or "kl" (with `c` and `b`).
        gamma_scale: multiplies the smallest exact γ. Below 1 the relaxation is no longer exact.
        relaxation: "box", or "clipped" for the unconstrained β restricted to the box.

    Attributes:
        gamma: γ for each coordinate.
        alpha, eta, kappa: pairs (minus side, plus side) of arrays. η and κ are 0 on a side whose bound is 0.
        exact: whether JΨ and J0 are known to have the same minimum.
    """

    def __init__(self, problem: Problem, generator: str = "power", **options: Any) -> None:
        settings = BRexOptions.parse({"generator": generator, **options}, "BRex")
        require_plain(problem, "BRex")
        require_domain(problem, settings)
        if problem.standardize:
            raise InputError("standardize: BRex works in the units of A; scale the columns before building the problem")
        self._problem = problem
        n = problem.A.shape[1]
        self._penalty, alpha, flaw = build(design_of(problem), settings)
        if flaw:
            warnings.warn(flaw, ExactnessWarning, stacklevel=2)
        self.exact = not flaw
        self.gamma = self._penalty.gamma[:n].copy()
        eta = self._penalty.eta[:, :n]
        linear = self.gamma * generators.omitted_slope(self._penalty.generator)
        kappa = np.where(eta > 0, self._penalty.kappa[:, :n] + linear, 0.0)
        self.alpha = (-alpha[:n] if generator == "power" else np.zeros(n), alpha[:n])
        self.eta = (0.0 - eta[1], eta[0].copy())
        self.kappa = (0.0 - kappa[1], kappa[0])

    def _point(self, x: ArrayLike) -> Floats:
        point = checks.floats("x", x)
        if point.shape != self.gamma.shape:
            raise InputError(f"x: should have shape {self.gamma.shape}, not {point.shape}")
        checks.require_finite("x", point)
        return point

    def beta(self, x: ArrayLike) -> Floats:
        """β_j(x_j) for each coordinate; infinite outside the box."""
        point = self._point(x)
        out = np.empty(self.gamma.size)
        penalty.values(self._penalty, point, out)
        return np.where((point < self._problem.lower) | (point > self._problem.upper), np.inf, out)

    def value(self, x: ArrayLike) -> float:
        """B(x)."""
        return float(self.beta(x).sum())

    def objective(self, x: ArrayLike, intercept: float = 0.0) -> float:
        """JΨ(x): J0 with B(x) in place of lambda0·‖x‖₀."""
        relaxed = self.value(x)
        return relaxed if np.isinf(relaxed) else relaxed + self._problem.smooth(self._point(x), intercept)

    def prox(self, x: ArrayLike, step: float) -> Floats:
        """The point v of the box that minimises B(v) + ‖v − x‖²/(2·step), for any step > 0."""
        out = np.empty(self.gamma.size)
        penalty.proxes(self._penalty, self._point(x), np.full(out.size, checks.number("step", step)), out)
        return out + 0.0

    def weights(self, x: ArrayLike) -> tuple[Floats, Floats]:
        """(w⁻, w⁺), both ≥ 0: up to a constant, Σ w⁻·max(−v, 0) + w⁺·max(v, 0) lies above B and touches it at x."""
        out = np.empty((2, self.gamma.size))
        penalty.tangents(self._penalty, self._point(x), out)
        return out[1], out[0]
