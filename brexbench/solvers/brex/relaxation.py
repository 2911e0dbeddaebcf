"""B-rex, the box-constrained ℓ0 Bregman relaxation: its options, its construction, and the public class `BRex`.

The construction follows the paper. The curvature of the loss gives γ (Theorem 1), and γ gives the parameters α, η and κ
of the penalty β (Proposition 1).
"""

import warnings
from typing import Annotated, Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, field_validator, model_validator

from brexbench.core import checks, losses, operators
from brexbench.core.design import Design, design_of, memoised
from brexbench.core.errors import ExactnessWarning, InputError, suggest
from brexbench.core.kernels.jit import Floats
from brexbench.core.problem import Problem, data_term, require_standard_objective
from brexbench.core.schema import Finite, Positive, Settings
from brexbench.solvers.brex import generators, penalty, user_generator
from brexbench.solvers.brex.user_generator import GeneratedPenalty, Generator


class BRexOptions(Settings):
    generator: Any = "power"  # a name, or a user's Generator
    p: Annotated[Finite, Field(gt=1, le=2)] = 2.0
    c: Positive = 1.0
    b: Positive = 1.0
    gamma_scale: Positive = 1.0
    relaxation: Literal["box", "clipped"] = "box"

    @field_validator("generator")
    @classmethod
    def _known_generator(cls, value: Any) -> Any:
        if isinstance(value, Generator) or (isinstance(value, str) and value in generators.NAMES):
            return value
        if isinstance(value, str):
            raise ValueError(f"unknown value {value!r}; {suggest(value, generators.NAMES)}")
        raise ValueError(f"should be a name or a brexbench.Generator, not {value!r:.60}")

    @model_validator(mode="after")
    def _parameters_belong(self) -> Self:
        for name, owner in (("p", "power"), ("c", "kl"), ("b", "kl")):
            if self.generator != owner and getattr(self, name) != BRexOptions.model_fields[name].default:
                raise ValueError(f"{name} belongs to the {owner} generator, not to {self.generator}")
        return self


def require_supported(problem: Problem, name: str) -> None:
    """Refuse a loss of unbounded curvature or a limit on the support size, which the paper's methods cannot take."""
    if not losses.named(problem.loss).bounded_curvature:
        raise InputError.about(
            "loss", f"{name} needs a bound on the curvature, and {problem.loss} has none; use swap or exact"
        )
    if problem.max_nonzeros is not None:
        raise InputError.about(
            "max_nonzeros", f"{name} penalises nonzeros and cannot limit their number; use swap or exact"
        )


def typical_sizes(problem: Problem) -> tuple[float, float]:
    """Return the scales on which to check a user's functions: a large coefficient, and a step of proximal gradient.

    Both follow from the columns' mean curvature, which one product with a vector of random signs estimates.
    """
    signs = np.random.default_rng(0).choice([-1.0, 1.0], problem.A.shape[1])
    z = operators.product(problem.A, signs / problem.scales)
    curvature = float(data_term(problem).largest_curvature() @ z**2) / signs.size + problem.lambda2 or 1.0
    return float(np.sqrt(2 * problem.null_loss / curvature)) or 1.0, 1 / curvature


def require_domain(problem: Problem, options: BRexOptions) -> None:
    """Refuse a generator that is not defined on the whole box, or a user's that fails its checks."""
    if isinstance(options.generator, Generator):
        user_generator.require_valid(options.generator, problem.lower, problem.upper, typical_sizes(problem)[0])
    elif options.generator != "power" and problem.lower.any():
        raise InputError(
            f"generator: the domain of {options.generator} is x ≥ 0, which does not hold the box "
            f"(lower is {problem.lower.min():g}); set lower to 0 or use power"
        )


def _generator(options: BRexOptions) -> generators.Generator:
    return generators.Generator(generators.NAMES.index(options.generator), options.p, options.c, options.b)


def gamma_for(design: Design, options: BRexOptions, curvatures: Floats) -> Floats:
    """Return the γ of Theorem 1 for a smooth part with these curvatures, times `gamma_scale`."""
    separable = design.separable
    if options.relaxation == "box":
        bound = np.maximum(separable.upper, -separable.lower)
    else:
        bound = np.full(design.n_columns, np.inf)
    # Where the smooth part has no curvature, every γ > 0 is exact.
    curvatures = np.where(curvatures > 0, curvatures, 1.0)
    if isinstance(options.generator, Generator):
        sides = np.where(separable.lambda0 > 0, box_by_side(design), 0.0)
        sides = sides if options.relaxation == "box" else np.where(sides > 0, np.inf, 0.0)
        return options.gamma_scale * user_generator.exact_gamma(options.generator, curvatures, design.lambda0, sides)
    return options.gamma_scale * generators.exact_gamma(_generator(options), curvatures, design.lambda0, bound)


def beta_for(design: Design, options: BRexOptions, gamma: Floats) -> penalty.Penalty | GeneratedPenalty:
    """Build the penalty for this γ by Proposition 1: first the threshold α, then η = min(α, bound), then κ."""
    bound = box_by_side(design)
    if isinstance(options.generator, Generator):
        clipped = options.relaxation == "clipped"
        return GeneratedPenalty(options.generator, design.separable.lambda0, gamma, bound, clipped)
    g = _generator(options)
    alpha = np.where(design.separable.lambda0 > 0, generators.threshold(g, gamma, design.lambda0), 0.0)
    eta = np.minimum(alpha, bound)
    kappa = np.empty_like(bound)
    # The clipped relaxation keeps the κ of the unconstrained penalty, which reaches λ0 at α even beyond the box.
    reaches_lambda0_at = eta if options.relaxation == "box" else np.where(bound > 0, alpha, 0.0)
    penalty.chord_slopes(g, design.lambda0, gamma, reaches_lambda0_at, kappa)
    return penalty.Penalty(g, design.separable.lambda0, gamma, eta, kappa, bound)


@memoised
def box_by_side(design: Design) -> Floats:
    """Return the box as two rows of magnitudes, upper and −lower. Adding 0.0 turns −0.0 into 0.0."""
    return np.stack([design.separable.upper, -design.separable.lower]) + 0.0


def _thresholds(beta: penalty.Penalty | GeneratedPenalty, lambda0: float) -> Floats:
    """Return the magnitude of α on each side."""
    if isinstance(beta, GeneratedPenalty):
        return beta.alpha
    alpha = generators.threshold(beta.generator, beta.gamma, lambda0)
    return np.stack([alpha, alpha if beta.generator.kind == generators.POWER else np.zeros(alpha.size)])


def build(design: Design, options: BRexOptions) -> tuple[penalty.Penalty | GeneratedPenalty, str]:
    """Return the penalty β, and a message that says why the relaxation is not exact. It is empty for an exact one."""
    beta = beta_for(design, options, gamma_for(design, options, design.curvatures))
    if options.gamma_scale < 1:
        return beta, f"the relaxation is not exact: gamma_scale = {options.gamma_scale:g} is below 1"
    if options.relaxation == "clipped":
        alpha = _thresholds(beta, design.lambda0)
        if ((beta.eta > 0) & (beta.eta < alpha)).any():
            return beta, "the relaxation is not exact: the clipped penalty stays below lambda0 at the bounds"
    return beta, ""


class BRex:
    """The B-rex penalty of a problem: a continuous function B(x) = Σ β_j(x_j) that replaces lambda0·‖x‖₀.

    Each β is built from a strictly convex generating function ψ, scaled by a factor γ. It equals ψ(0) − ψ(x) + κ±·x
    between 0 and η±, and lambda0 elsewhere in the box. The relaxed objective JΨ is the problem's objective J0 with B in
    place of the ℓ0 term. With the default γ the relaxation is exact, which means that both have the same minimum.

    Args:
        problem: gives lambda0, the box, and the curvature from which γ is set. It cannot have the poisson loss,
            `max_nonzeros` or `standardize`.
        generator: the generating function, which is "power", "entropy", "kl" or a `Generator` of your own.
            "entropy" and "kl" need x ≥ 0.
        p: the exponent of "power", with 1 < p ≤ 2. The default is 2.
        c, b: the positive parameters of "kl", ψ(x) = γ·(x + b − c·log(x + b)). Both default to 1.
        gamma_scale: multiplies the smallest γ that is exact. A value below 1 gives an ExactnessWarning.
        relaxation: "box" (the default), or "clipped" for the unconstrained β restricted to the box.

    Attributes:
        gamma: γ for each coordinate.
        alpha: where β would reach lambda0 if there were no box, as a pair of arrays (negative side, positive side).
        eta: alpha clipped to the box, as such a pair.
        kappa: the coefficient κ, as such a pair. It is 0 on a side whose bound is 0.
        exact: whether JΨ and J0 are known to have the same minimum.

    References:
        Essafri, Calatroni and Soubies, "Box-constrained ℓ0 Bregman-relaxations", arXiv:2503.15083.

    Example:
        >>> import numpy as np
        >>> from brexbench import BRex, Problem
        >>> brex = BRex(Problem(np.eye(3), [3.0, 1.0, 0.0], lambda0=2.0))
        >>> brex.beta([0.0, 1.0, 3.0]).tolist()  # 2·|x| − x²/2 up to |x| = 2, and then 2
        [0.0, 1.5, 2.0]
        >>> brex.prox([0.5, 1.5, 3.0], step=0.5).tolist()
        [0.0, 1.0, 3.0]
    """

    def __init__(self, problem: Problem, generator: str | Generator = "power", **options: Any) -> None:
        settings = BRexOptions.parse({"generator": generator, **options}, "BRex")
        require_standard_objective(problem)
        require_supported(problem, "BRex")
        require_domain(problem, settings)
        if problem.standardize:
            raise InputError.about(
                "standardize", "BRex works in the units of A; scale the columns before building the problem"
            )
        self._problem = problem
        n = problem.A.shape[1]
        self._penalty, warning = build(design_of(problem), settings)
        alpha = _thresholds(self._penalty, problem.lambda0)[:, :n]
        if warning:
            warnings.warn(warning, ExactnessWarning, stacklevel=2)
        self.exact = not warning
        self.gamma = self._penalty.gamma[:n].copy()
        eta = self._penalty.eta[:, :n]
        linear: Floats | float = 0.0
        if isinstance(self._penalty, penalty.Penalty):
            linear = self.gamma * generators.omitted_slope(self._penalty.generator)
        kappa = np.where(eta > 0, self._penalty.kappa[:, :n] + linear, 0.0)
        self.alpha = (0.0 - alpha[1], alpha[0].copy())
        self.eta = (0.0 - eta[1], eta[0].copy())
        self.kappa = (0.0 - kappa[1], kappa[0])

    def _checked_point(self, x: ArrayLike) -> Floats:
        point = checks.floats("x", x)
        if point.shape != self.gamma.shape:
            raise InputError(f"x: should have shape {self.gamma.shape}, not {point.shape}")
        checks.require_finite("x", point)
        return point

    def beta(self, x: ArrayLike) -> Floats:
        """Return β_j(x_j) for each coordinate of x. It is infinite outside the box."""
        point = self._checked_point(x)
        if isinstance(self._penalty, GeneratedPenalty):
            out = self._penalty.values(point)
        else:
            out = np.empty(self.gamma.size)
            penalty.values(self._penalty, point, out)
        return np.where((point < self._problem.lower) | (point > self._problem.upper), np.inf, out)

    def value(self, x: ArrayLike) -> float:
        """Return the penalty B(x), which is the sum of `beta(x)`."""
        return float(self.beta(x).sum())

    def objective(self, x: ArrayLike, intercept: float = 0.0) -> float:
        """Return JΨ(x) at this intercept, which is J0 with B(x) in place of lambda0·‖x‖₀."""
        relaxed = self.value(x)
        return relaxed if np.isinf(relaxed) else relaxed + self._problem.smooth(self._checked_point(x), intercept)

    def prox(self, x: ArrayLike, step: ArrayLike) -> Floats:
        """Return the proximal point: the v in the box that minimises B(v) + Σ (v_j − x_j)²/(2·step_j).

        Args:
            x: a point, which may lie outside the box.
            step: one positive number, or one for each coordinate.
        """
        steps = checks.floats("step", step) if np.ndim(step) else np.full(self.gamma.size, checks.number("step", step))
        if steps.shape != self.gamma.shape:
            raise InputError(f"step: should be one number, or have shape {self.gamma.shape}, not {steps.shape}")
        if not ((steps > 0) & (steps < np.inf)).all():
            raise InputError("step: each should be a finite number > 0")
        if isinstance(self._penalty, GeneratedPenalty):
            return self._penalty.prox(self._checked_point(x), steps) + 0.0
        out = np.empty(self.gamma.size)
        penalty.prox_all(self._penalty, self._checked_point(x), steps, out)
        return out + 0.0

    def criticality(self, x: ArrayLike, intercept: float = 0.0) -> float:
        """Return the distance from 0 to the subdifferential of JΨ at x, with the box as a constraint.
        It is 0 at a critical point, and infinite outside the box.
        """
        point = self._checked_point(x)
        problem = self._problem
        if (point < problem.lower).any() or (point > problem.upper).any():
            return np.inf
        minus, plus = self.weights(point)
        # The subdifferential of each β with its box is the interval from `lowest` to `highest`.
        lowest = np.where(point == problem.lower, -np.inf, np.where(point > 0, plus, -minus))
        highest = np.where(point == problem.upper, np.inf, np.where(point < 0, -minus, plus))
        negative_gradient = -problem.gradient(point, intercept)
        return float(np.linalg.norm(negative_gradient - np.clip(negative_gradient, lowest, highest)))

    def weights(self, x: ArrayLike) -> tuple[Floats, Floats]:
        """Return the weights (w⁻, w⁺) of iteratively reweighted ℓ1 at x, as two non-negative arrays.
        Up to a constant, Σ w⁻·max(−v, 0) + w⁺·max(v, 0) lies above B(v), and touches it at v = x.
        """
        if isinstance(self._penalty, GeneratedPenalty):
            out = self._penalty.majorant(self._checked_point(x)).weights[:, : self.gamma.size]
        else:
            out = np.empty((2, self.gamma.size))
            penalty.tangent_weights(self._penalty, self._checked_point(x), out)
        return out[1], out[0]
