"""A problem as a mixed-integer convex program for SCIP.

    minimise    Σ w_m·t_m + λ0·Σ z_j + (λ2/2)·Σ s_j
    subject to  t_m ≥ f((Ax)_m),  lower_j·z_j ≤ x_j ≤ upper_j·z_j,  x_j² ≤ s_j·z_j,  Σ z_j ≤ max_nonzeros,  z binary

Here z_j indicates that x_j is not 0. The bounds on x_j are big-M constraints, and x_j² ≤ s_j·z_j is the perspective
reformulation of the ridge. SCIP's tolerances are absolute, so the variables and the objective are scaled to be near 1.
"""

import math
from importlib import import_module
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse, special

from brexbench.core import losses
from brexbench.core.clock import Clock
from brexbench.core.kernels.jit import Floats
from brexbench.core.problem import Problem

if TYPE_CHECKING:
    from pyscipopt.scip import Expr, Solution, Variable

LOSSES = ("ls", "logistic", "squared_hinge", "poisson", "kl")


def finite_box(problem: Problem, j0: float) -> tuple[Floats, Floats]:
    """Return the box, cut to where the ridge term alone is at most this J0. No better model lies outside it."""
    if problem.lambda2 == 0:
        return problem.lower, problem.upper
    radius = math.sqrt(2 * j0 / problem.lambda2) / problem.scales
    return np.maximum(problem.lower, -radius), np.minimum(problem.upper, radius)


class Program:
    """The mixed-integer program of one problem, in SCIP.

    Attributes:
        model: SCIP's model.
        j0_unit: the J0 of one unit of its objective. It is chosen so that each row adds about one unit.
    """

    def __init__(self, problem: Problem, j0: float) -> None:
        """Start an empty program. `j0` is that of any model, and must be above 0."""
        self._scip = import_module("pyscipopt")
        self._problem = problem
        self._box = finite_box(problem, j0)
        self.model = self._scip.Model()
        self.model.hideOutput()
        self.j0_unit = j0 / problem.y.size
        # Only least squares can be rescaled in y.
        self._y_unit = math.sqrt(self.j0_unit) if losses.named(problem.loss).quadratic else 1.0
        self._rows = sparse.csr_array(problem.A)
        norms = np.sqrt(self._rows.power(2).sum(axis=0) + problem.lambda2 * problem.scales**2)
        self._x_units = self._y_unit * math.sqrt(problem.y.size) / np.where(norms > 0, norms, 1.0)
        self._x: list[Variable] = []
        self._z: list[Variable] = []
        self._intercept = (
            self.model.addVar(lb=0.0 if losses.named(problem.loss).nonnegative else None) if problem.intercept else 0.0
        )

    def build(self, clock: Clock) -> bool:
        """Add the variables and constraints. Return False if the clock expires first."""
        problem = self._problem
        for column in range(problem.A.shape[1]):
            if clock.expired():
                return False
            self._add_column(column)
        if problem.max_nonzeros is not None:
            self.model.addCons(self._scip.quicksum(self._z) <= problem.max_nonzeros + problem.keep.size)
        for row in range(problem.y.size):
            if clock.expired():
                return False
            self._add_row(row)
        return True

    def _add_column(self, column: int) -> None:
        """Add x_j, its indicator z_j, and its ridge term."""
        problem = self._problem
        unit = self._x_units[column]
        lower = self._box[0][column] / unit
        upper = self._box[1][column] / unit
        x = self.model.addVar(lb=lower, ub=upper)
        if column in problem.keep:  # It is forced into every model, and pays no λ0.
            z = self.model.addVar(vtype="B", lb=1)
        else:
            z = self.model.addVar(vtype="B", obj=problem.lambda0 / self.j0_unit)
            self.model.addCons(x <= upper * z)
            self.model.addCons(x >= lower * z)
        if problem.lambda2 > 0:
            weight = problem.lambda2 / 2 * (problem.scales[column] * unit) ** 2
            square = self.model.addVar(ub=max(lower**2, upper**2), obj=weight / self.j0_unit)
            self.model.addCons(x * x <= square * z)
        self._x.append(x)
        self._z.append(z)

    def _add_row(self, row: int) -> None:
        """Add the variable t_m that bounds this row's loss."""
        problem = self._problem
        weight = 1.0 if problem.weights is None else float(problem.weights[row])
        if weight == 0:
            return
        entries = slice(*self._rows.indptr[row : row + 2])
        columns = self._rows.indices[entries]
        factors = self._rows.data[entries] * self._x_units[columns] / self._y_unit
        terms = (factor * self._x[j] for factor, j in zip(factors.tolist(), columns.tolist(), strict=True))
        offset = 0.0 if problem.offset is None else float(problem.offset[row])
        predictor = self._scip.quicksum(terms) + self._intercept + offset / self._y_unit
        loss = self.model.addVar(obj=weight * self._y_unit**2 / self.j0_unit)
        self._bound_loss(loss, predictor, float(problem.y[row]) / self._y_unit)

    def _auxiliary(self, expression: "Expr", lower: float | None = None) -> "Variable":
        """Add a variable that equals a linear expression, so that a nonlinear constraint has few variables."""
        variable = self.model.addVar(lb=lower)
        self.model.addCons(variable == expression)
        return variable

    def _bound_loss(self, loss: "Variable", predictor: Any, y: float) -> None:
        """Require loss ≥ f(predictor; y), in a form that SCIP can see to be convex."""
        exp = self._scip.exp
        add = self.model.addCons
        constant = float(special.xlogy(y, y)) - y if y > 0 else 0.0
        match self._problem.loss:
            case "ls":
                add(0.5 * self._auxiliary(predictor - y) ** 2 <= loss)
            case "logistic":
                add(exp(-loss) + exp(self._auxiliary((1 - 2 * y) * predictor - loss)) <= 1)
            case "squared_hinge":
                shortfall = self.model.addVar()
                add(shortfall >= 1 - (2 * y - 1) * predictor)
                add(shortfall**2 <= loss)
            case "poisson":
                log_mean = self._auxiliary(predictor)
                add(exp(log_mean) - y * log_mean + constant <= loss)
            case "kl":
                background = self._problem.background
                mean = self._auxiliary(predictor + background, lower=background)
                add(mean - y * self._scip.log(mean) + constant <= loss)

    def bound(self) -> float | None:
        """Return SCIP's dual bound on J0, capped at the cutoff, since SCIP reports infinity if no model is below it."""
        bound = min(self.model.getDualbound(), self.model.getObjlimit()) * self.j0_unit
        return bound if bound >= 0 else None

    def point(self, solution: "Solution") -> Floats:
        """Return a solution's coefficients. One whose z is 0 only to SCIP's tolerance becomes 0."""
        x = np.array([solution[variable] for variable in self._x])
        z = np.array([solution[variable] for variable in self._z])
        return np.where(z > 0.5, x * self._x_units, 0.0)
