"""B-rex, the box-constrained ℓ0 Bregman relaxation."""

import warnings
from typing import Annotated, Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, model_validator

from brexbench.core import checks, losses
from brexbench.core.design import Design, design_of, memoised
from brexbench.core.errors import ExactnessWarning, InputError
from brexbench.core.kernels.jit import Floats
from brexbench.core.problem import Problem
from brexbench.core.schema import Finite, Positive, Settings, one_of
from brexbench.solvers.brex import generators, penalty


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
        raise InputError.about(
            "loss", f"{name} needs a bound on the curvature, and {problem.loss} has none; use swap or exact"
        )
    if problem.max_nonzeros is not None:
        raise InputError.about(
            "max_nonzeros", f"{name} prices nonzeros and cannot limit their number; use swap or exact"
        )


def require_domain(problem: Problem, options: BRexOptions) -> None:
    if options.generator != "power" and problem.lower.any():
        raise InputError(
            f"generator: the domain of {options.generator} is x ≥ 0, which does not hold the box "
            f"(lower is {problem.lower.min():g}); set lower to 0 or use power"
        )


def _generator(options: BRexOptions) -> generators.Generator:
    return generators.Generator(generators.NAMES.index(options.generator), options.p, options.c, options.b)


def gamma_for(design: Design, options: BRexOptions, curvatures: Floats) -> Floats:
    """The γ of Theorem 1 for a smooth part with these curvatures, times `gamma_scale`."""
    separable = design.separable
    reach = (
        np.maximum(separable.upper, -separable.lower) if options.relaxation == "box" else np.full(design.size, np.inf)
    )
    # Where the smooth part has no curvature, every γ > 0 is exact.
    curvatures = np.where(curvatures > 0, curvatures, 1.0)
    return options.gamma_scale * generators.exact_gamma(_generator(options), curvatures, design.lambda0, reach)


def beta_for(design: Design, options: BRexOptions, gamma: Floats) -> penalty.Penalty:
    """Proposition 1: α from γ, then η = min(α, bound), then κ."""
    g = _generator(options)
    bound = box_by_side(design)
    alpha = generators.threshold(g, gamma, design.lambda0) * (design.separable.lambda0 > 0)
    eta = np.minimum(alpha, bound)
    kappa = np.empty_like(bound)
    penalty.chord_slopes(g, design.lambda0, gamma, eta if options.relaxation == "box" else alpha * (bound > 0), kappa)
    return penalty.Penalty(g, design.separable.lambda0, gamma, eta, kappa, bound)


@memoised
def box_by_side(design: Design) -> Floats:
    """u and −l."""
    return np.stack([design.separable.upper, -design.separable.lower]) + 0.0


def build(design: Design, options: BRexOptions) -> tuple[penalty.Penalty, str]:
    """β, and why the relaxation is not exact (empty if it is)."""
    beta = beta_for(design, options, gamma_for(design, options, design.curvatures))
    if options.gamma_scale < 1:
        return beta, f"the relaxation is not exact: gamma_scale = {options.gamma_scale:g} is below 1"
    if options.relaxation == "clipped":
        alpha = generators.threshold(beta.generator, beta.gamma, design.lambda0)
        if ((beta.eta > 0) & (beta.eta < alpha)).any():
            return beta, "the relaxation is not exact: the clipped penalty stays below lambda0 at the bounds"
    return beta, ""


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
            raise InputError.about(
                "standardize", "BRex works in the units of A; scale the columns before building the problem"
            )
        self._problem = problem
        n = problem.A.shape[1]
        self._penalty, flaw = build(design_of(problem), settings)
        alpha = generators.threshold(self._penalty.generator, self._penalty.gamma, problem.lambda0)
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

    def prox(self, x: ArrayLike, step: ArrayLike) -> Floats:
        """The point v of the box that minimises B(v) + Σ (v_j − x_j)²/(2·step_j), for one step > 0 or one each."""
        steps = checks.floats("step", step) if np.ndim(step) else np.full(self.gamma.size, checks.number("step", step))
        if steps.shape != self.gamma.shape:
            raise InputError(f"step: should be one number, or have shape {self.gamma.shape}, not {steps.shape}")
        if not ((steps > 0) & (steps < np.inf)).all():
            raise InputError("step: each should be a finite number > 0")
        out = np.empty(self.gamma.size)
        penalty.proxes(self._penalty, self._point(x), steps, out)
        return out + 0.0

    def criticality(self, x: ArrayLike, intercept: float = 0.0) -> float:
        """The distance from 0 to the subdifferential in x of JΨ in the box: 0 at a critical point, ∞ outside."""
        point = self._point(x)
        problem = self._problem
        if (point < problem.lower).any() or (point > problem.upper).any():
            return np.inf
        minus, plus = self.weights(point)
        # The subdifferential of each β with its box is the interval from `least` to `most`.
        least = np.where(point == problem.lower, -np.inf, np.where(point > 0, plus, -minus))
        most = np.where(point == problem.upper, np.inf, np.where(point < 0, -minus, plus))
        descent = -problem.gradient(point, intercept)
        return float(np.linalg.norm(descent - np.clip(descent, least, most)))

    def weights(self, x: ArrayLike) -> tuple[Floats, Floats]:
        """(w⁻, w⁺), both ≥ 0: up to a constant, Σ w⁻·max(−v, 0) + w⁺·max(v, 0) lies above B and touches it at x."""
        out = np.empty((2, self.gamma.size))
        penalty.tangents(self._penalty, self._point(x), out)
        return out[1], out[0]
