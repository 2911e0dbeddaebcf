"""Build and maintain the compiled state with which one worker solves the relaxations of its nodes.

The kernels cannot allocate memory. So this module does what needs new arrays: it switches to another relaxation, and it
completes, widens or reweights the Gram matrix H = AᵀWA. A wide problem may keep H only on a subset of the columns, the
*window*. A `Bounder` is the compiled solver of one design's relaxations, and the `Pruner` turns its solutions into
bounds.

This is part of the branch-and-bound over single columns, behind the solvers `exact` and `bnb`. A `Design` is the whole
problem after centring and scaling. A *working set* is the subset of the columns to which the search of a wide problem
is restricted. An *extracted* diagonal is one that is moved from the Gram matrix to the ridge, to strengthen the
relaxation. *Work* is a deterministic measure of time, counted in multiplications.

The *envelope* is the convex envelope of the ℓ0 and ridge penalties in the box, which a relaxation minimises with the
loss.
"""

import math
from typing import NamedTuple

import numpy as np

from brexbench.core.design import Design
from brexbench.solvers.branch_and_bound.bounds import relaxations
from brexbench.solvers.branch_and_bound.bounds.certificate import Pruner
from brexbench.solvers.branch_and_bound.bounds.relaxations import Relaxation
from brexbench.solvers.branch_and_bound.job import Job
from brexbench.solvers.branch_and_bound.nodes.node import SupportNode
from brexbench.solvers.branch_and_bound.relax import gram, storage, window
from brexbench.solvers.branch_and_bound.relax.active_set import new_active_set
from brexbench.solvers.branch_and_bound.relax.bounding import Bounder
from brexbench.solvers.branch_and_bound.relax.envelope import Envelope
from brexbench.solvers.branch_and_bound.relax.quadratic import new_quadratic
from brexbench.solvers.branch_and_bound.relax.storage import Storage
from brexbench.solvers.branch_and_bound.relax.window import Window


class CacheSettings(NamedTuple):
    """How much compiled state one worker keeps."""

    # Dependent columns lead to many designs, and each has a `Bounder` with its own rows of H. To limit memory, all are
    # dropped once there are this many.
    max_bounders: int = 32


SETTINGS = CacheSettings()

# Stands in for an infinite width, which would give NaN where it has a weight of 0.
_WIDEST = 1e300


class RelaxationSolver:
    """Owns a `Bounder` for each design in use.

    Attributes:
        design: the problem's own design, or one that replaces it below some node (see `bounds.dependencies`).
        bounder: the solver for that design.
    """

    def __init__(self, job: Job, node: SupportNode, pruner: Pruner, meter: gram.WorkMeter) -> None:
        self._job = job
        self._node = node
        self._cert = pruner
        self._meter = meter
        n = job.design.n_columns
        self._envelope = Envelope(
            penalised=pruner.penalised,
            ridge=pruner.ridge,
            inverse_ridge=pruner.inverse_ridge,
            extracted=np.zeros(n),
            lower=pruner.lower,
            upper=pruner.upper,
            tangent=np.zeros((2, n)),
            slope=np.zeros((2, n)),
        )
        self._bounders: dict[Design, Bounder] = {}
        self._window: Window | None = None
        self._given: Storage | None = None
        if job.restriction and job.restriction.grams:
            grams = job.restriction.grams
            self._given = grams.pop() if grams[0].windowed else grams[0]  # a window cannot be shared
        self._may_window = window.suits(job.design, job.memory)
        self._windowed = self._given.windowed if self._given else self._may_window and not job.design.loss.quadratic
        self._use(job.design)

    def _storage(self, design: Design) -> Storage:
        """Return the storage for this design's H, which is a working set's own where that can be used."""
        is_own = design is self._job.design
        if is_own and self._given and self._given.windowed == self._windowed:
            return self._given
        weights = design.loss.weights if design.loss.quadratic else design.derivatives(self._node.x)[2]
        if is_own and self._windowed:
            return storage.for_window(design, weights, self._job.memory)
        return storage.for_rows(design, weights, self._job.memory)

    def _use(self, design: Design) -> None:
        """Switch to the `Bounder` of this design, and build one if there is none."""
        if design not in self._bounders:
            if len(self._bounders) >= SETTINGS.max_bounders:
                self._bounders.clear()
            model = new_quadratic(design, self._node.x, self._envelope.extracted, self._meter, self._storage(design))
            if model.gram.windowed:
                self._window = Window(design, model)
            self._bounders[design] = Bounder(
                model=model,
                nonquadratic=not design.loss.quadratic,
                envelope=self._envelope,
                active=new_active_set(design.n_rows, design.n_columns),
                pruner=self._cert,
                renewal_work=gram.renewal_work(design),
                restricted=self._job.restriction is not None,
                fixing=self._job.restriction is None or self._job.restriction.fixing,
                limited=self._job.limited(),
            )
        self.design = design
        self.bounder = self._bounders[design]

    def install_for_bounding(self, relaxation: Relaxation) -> None:
        """Switch to this relaxation, as far as is needed to bound a node from a given dual point."""
        if relaxation.extracted.any():  # a diagonal needs the exact model
            self._give_up_window()
        relaxations.set_ridge_and_box(self._cert, relaxation)
        self._envelope.extracted[:] = relaxation.extracted
        self._envelope.multiplier = math.nan
        self._use(relaxation.design)

    def install(self, relaxation: Relaxation) -> None:
        """Switch to this relaxation, so that it can be solved."""
        if relaxation.design is not self.design:
            self._node.x[:] = 0.0
        self.install_for_bounding(relaxation)
        pruner = self._cert
        ranges = (pruner.upper - pruner.lower).clip(max=_WIDEST)
        self.bounder.sensitivity = float(pruner.lengths @ np.where(pruner.ridge == 0, ranges, 0.0))
        self.bounder.model.tracked = False

    def complete_gram_if_due(self) -> None:
        """Compute all of H if that has become worthwhile.

        This applies only to wide, dense least squares, where a matrix product is quick and H never changes.
        """
        design = self.design
        if design.n_columns > design.n_rows and self.bounder.model.exact and design.matrix.dense:
            gram.complete_if_due(self.bounder.model.gram, design)

    def _set_windowed(self, windowed: bool) -> None:
        """Choose whether to use a window, from the next call of `install_for_bounding`."""
        if windowed != self._windowed:
            self._windowed = windowed
            self._bounders.pop(self._job.design, None)

    def _give_up_window(self) -> None:
        self._may_window = False
        self._set_windowed(False)

    def opens_window(self) -> bool:
        """Begin to use a window if least squares has many nonzeros.

        If so, return True: install the relaxation again.
        """
        if self._windowed or not (self._may_window and self.bounder.model.gram.partial):
            return False
        self._set_windowed(window.is_crowded(self._job.design, self._node.x))
        return self._windowed

    def widen(self) -> bool:
        """Give the window what it lacks. If it has no room, return False: the relaxation must be installed again."""
        assert self._window
        if not self._window.follow(self._node, self._envelope, at_dual_point=self.bounder.window_missed):
            self._give_up_window()
        self.bounder.window_missed = False
        self.bounder.renewal_work = self._window.renewal_work()
        return self._windowed

    def renew_hessian(self) -> None:
        """Take H's weights from the latest Newton iterate, as the old ones made the node converge slowly."""
        model = self.bounder.model
        if self._window and model.gram.windowed:
            self._window.reweight(model.curvature)
        else:
            gram.reweight(model.gram, self.design, model.curvature, self.bounder.active.n_moving)
        model.tracked = False
        self.bounder.active.factor.size = 0
