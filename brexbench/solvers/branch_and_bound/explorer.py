"""Drive one worker's compiled loop (`nodes.loop`), and handle the events for which it returns to Python.

Those are the steps that allocate memory or need linear algebra: fitting a proposed support, changing the relaxation,
renewing the Hessian, and bounding a node again in higher accuracy.
"""

import math
from typing import NamedTuple

import numpy as np

from brexbench.core.clock import Clock
from brexbench.core.kernels.jit import Ints
from brexbench.core.numerics import polish
from brexbench.solvers.branch_and_bound.bounds import loss_bound, propagation, relaxations, targets
from brexbench.solvers.branch_and_bound.bounds.dependencies import NoRelaxation
from brexbench.solvers.branch_and_bound.bounds.relaxations import Relaxation
from brexbench.solvers.branch_and_bound.fitting import Fitter
from brexbench.solvers.branch_and_bound.job import Incumbent, Job, WatchedModelCutOff
from brexbench.solvers.branch_and_bound.nodes import log, loop, pool, recording
from brexbench.solvers.branch_and_bound.nodes.branching import new_brancher
from brexbench.solvers.branch_and_bound.nodes.loop import Event, LoopState, Phase
from brexbench.solvers.branch_and_bound.nodes.node import FREE, NONZERO, ZERO, by_column, empty_node
from brexbench.solvers.branch_and_bound.nodes.proposals import PYTHON_CALL_WORK, new_proposals
from brexbench.solvers.branch_and_bound.relax import gram
from brexbench.solvers.branch_and_bound.relax.planner import NO_RELAXATION, Planner
from brexbench.solvers.branch_and_bound.relax.solver import RelaxationSolver


class ExplorerSettings(NamedTuple):
    """The tuning of the steps that the compiled loop leaves to Python."""

    # The share of the work that is spent on fitting proposed supports, when a local search finds incumbents too. Fits
    # take turns in Python, so the threads divide this share. `bnb` has no other source of incumbents, and fits every
    # proposal.
    fitting_share: float = 0.03
    # A new diagonal is extracted once only this share of the last one's undecided columns is left, as fewer columns
    # allow a larger one.
    new_diagonal_share: float = 0.75
    # Changing the relaxation takes a return to Python. So where relaxations vary, the search goes depth-first for this
    # many nodes at a time.
    dive_nodes: int = 300
    # A node that rounding error may keep open is bounded again from an accurate fit, if it allows at most this many
    # columns.
    max_refitted_columns: int = 100
    # The multiplier never falls below this share of `Job.multiplier_unit`, as the relaxation needs a positive one.
    min_multiplier_share: float = 1e-4
    # If more than few_leaves + leaf_share·nodes leaves are unpruned, rounding error hides the bounds. Branching on sets
    # then only adds leaves, and is switched off.
    few_leaves: int = 3
    leaf_share: float = 0.02


SETTINGS = ExplorerSettings()

_NO_NUMBER = -1  # matches the relaxation of no node


class Explorer:
    """The compiled state of one worker, and the handlers of its events.

    Attributes:
        closed_bound: the least bound of the nodes that it had to close without pruning them.
        multiplier: the fall in the loss that would pay for one more column. For J0 it is λ0.
    """

    def __init__(self, job: Job, best: Incumbent, planner: Planner, clock: Clock) -> None:
        self.job = job
        self.best = best
        self.planner = planner
        self.closed_bound = math.inf
        self.multiplier = job.multiplier_unit
        self.meter = gram.WorkMeter()
        design = job.design
        n = job.design.n_columns
        self.log = log.new_log(design.n_rows, n, active=bool(job.file or job.restriction))
        self.log.next_name = job.file.serial() << recording.NAME_BITS if job.file else 0
        watched, watched_value = job.watch or (None, math.inf)
        self.cert = targets.new_certificate(design, job.goal, self.log, watched, watched_value)
        self.node = empty_node(job.signed())
        self.node.x[:] = best.fit.point(n) * design.usable
        self.pool = pool.new_pool(n, 1e6 * job.memory.memory_mb / job.threads, job.multiplier_unit)
        self.tree = LoopState(
            node=self.node,
            brancher=new_brancher(n, job.beyond_paper),
            proposals=new_proposals(
                design, job.goal.max_support, not job.beyond_paper, job.threads / SETTINGS.fitting_share
            ),
            parent_marks=np.zeros(2 * n, np.int64),
            parent_x=np.zeros(n + 1),
            last_node=pool.NO_LIMIT,
            depth_first=job.depth_first,
        )
        self.solver = RelaxationSolver(job, self.node, self.cert, self.meter)
        self._fitter = Fitter(design, best, clock, self.meter)
        self._value: float | None = None  # the incumbent's value when the targets were last set
        self._leaves = 0
        self._has_diagonal = planner.has_diagonal

    def advance(self) -> Event:
        """Run the compiled loop until it returns an event, handle the event, and return it."""
        self._follow_incumbent()
        self._follow_planner()
        self.solver.complete_gram_if_due()
        if self.solver.opens_window():
            self._ask_for_relaxation()
        self.pool = pool.with_room(self.pool)
        event = loop.advance(self.tree, self.pool, self.solver.bounder)
        if event == Event.FAULT:
            raise WatchedModelCutOff(
                f"a {self.cert.fault.name.lower()} at node {self.tree.nodes}, marked {self.node.marks}"
            )
        if event in self._HANDLERS:
            self.meter.work += PYTHON_CALL_WORK
            self._HANDLERS[event](self)
        return event

    def flush(self) -> None:
        """Write the steps that are in the log. That must come before any of their nodes leaves this worker."""
        if self.job.restriction:
            self.job.restriction.steps.append(recording.drain(self.log))
        elif self.job.file and self.log.step_count:
            recording.write_steps(self.job.file, recording.drain(self.log))

    def _follow_incumbent(self) -> None:
        """Update the cutoff and the multiplier, if any worker has improved the incumbent."""
        best = self.best.fit
        goal = self.job.goal
        value = goal.value(best.loss, best.size)
        if self._value is None or value < self._value:
            self._value = value
            targets.set_targets(self.cert, goal, value)
            self.multiplier = max(
                goal.multiplier(best.loss, best.size), SETTINGS.min_multiplier_share * self.job.multiplier_unit
            )
        self.solver.bounder.min_multiplier = self.multiplier

    def _follow_planner(self) -> None:
        self.planner.enable_diagonal_if_due(self.meter.work)
        if self.planner.has_diagonal != self._has_diagonal:
            self._has_diagonal = True
            self._ask_for_relaxation()

    def _ask_for_relaxation(self) -> None:
        """Make the next node ask for its relaxation again. One that is being solved starts anew, and counts once."""
        self.tree.relaxation = _NO_NUMBER
        if self.tree.phase == Phase.BOUND:
            self.tree.phase = Phase.ENTER
            self.tree.nodes -= 1

    def _max_loss(self) -> float:
        return targets.max_loss(self.cert, self.node)

    def _install(self, number: int, relaxation: Relaxation) -> None:
        """Make this the current node's relaxation, and start the node's solve again."""
        self.solver.install(relaxation)
        design = relaxation.design
        tree = self.tree
        renewable = (
            self.planner.has_diagonal and design.loss.quadratic and np.count_nonzero(design.usable) <= design.n_rows
        )
        tree.new_diagonal_below = int(SETTINGS.new_diagonal_share * relaxation.undecided) if renewable else 0
        tree.dive = SETTINGS.dive_nodes if renewable or relaxation is not self.planner.root else 0
        tree.relaxation = self.node.relaxation = number
        tree.phase = Phase.ENTER

    def _relax(self) -> None:
        """Install the node's relaxation, or make one. If none can be made yet, split the node or close it."""
        node = self.node
        planner = self.planner
        design = self.job.design
        known = planner.get(node.relaxation)
        if known:
            return self._install(node.relaxation, known)
        root = planner.for_root(propagation.root_marks(design), targets.max_loss(self.cert, None))
        if root:
            return self._install(NO_RELAXATION, root)
        marks = by_column(node.marks)
        if not self.job.file and self._full_fit_prunes(marks):  # a proof file cannot state that bound
            self.tree.nodes += 1
            return None
        made: Relaxation | NoRelaxation | int | None = planner.known_dependency(marks)
        if made is None:
            made = planner.make(design, marks, self._max_loss())
        if isinstance(made, Relaxation):
            return self._install(planner.add(made), made)
        self._process_without_relaxation(made, marks)

    def _process_without_relaxation(self, made: NoRelaxation | int, marks: Ints) -> None:
        """Branch on the column that the planner named. If it gave a reason instead, close the node where possible."""
        node = self.node
        self.tree.nodes += 1
        if made is NoRelaxation.UNPROVABLE:
            self._offer_polished()
            undecided = np.flatnonzero(marks == FREE)
            if not undecided.size or node.bound >= self.job.goal.cutoff(self.best.value):
                return self._close()
            made = int(undecided[0])
        if made is NoRelaxation.REDUNDANT:
            self.tree.phase = Phase.CLOSED
        else:
            self.tree.brancher.chosen[0] = 2 * made + int(node.marks[0, made] == ZERO)
            loop.split(self.tree, self.pool, self.cert, 1)

    def _full_fit_prunes(self, marks: Ints) -> bool:
        """Bound the node by the fit of all its columns, where that is possible. Return whether it is pruned."""
        design = self.job.design
        least_loss = loss_bound.least_loss(design)
        self.cert.least_loss = max(self.job.goal.noise_level, least_loss)
        if least_loss > 0 or not loss_bound.has_exact_fits(design):
            return False
        targets.bound_by_loss(self.cert, self.node, loss_bound.exact_loss(design, np.flatnonzero(marks != ZERO)))
        return self.node.bound >= self.cert.cutoff

    def _renew_diagonal(self) -> None:
        """Extract a new diagonal for the current node's subtree."""
        made = self.planner.with_diagonal(self.solver.design, by_column(self.node.marks), self._max_loss())
        self.meter.work += self.node.n_allowed**3
        if made is None:
            self.tree.new_diagonal_below = int(SETTINGS.new_diagonal_share * self.tree.new_diagonal_below)
        else:
            self._install(self.planner.add(made), made)

    def _close(self) -> None:
        """Close the node without pruning it. The search's lower bound can then never exceed the node's."""
        log.end_step(self.log, log.Step.CLOSE, self.node.name, 0)
        self.closed_bound = min(self.closed_bound, self.node.bound)
        self.tree.phase = Phase.CLOSED

    def _fit_proposal(self) -> None:
        """Fit the proposed support, and delay the next so that fitting takes only its share of the work."""
        proposals = self.tree.proposals
        work = PYTHON_CALL_WORK + self._fitter.offer(proposals.x, warm=self.solver.design is self.job.design)
        proposals.due = self.meter.work + work * proposals.wait_factor

    def _renew_hessian(self) -> None:
        self.solver.renew_hessian()

    def _widen(self) -> None:
        if not self.solver.widen():
            self._ask_for_relaxation()

    def _offer_polished(self) -> polish.PolishedFit:
        at = self._fitter.offer_polished(by_column(self.node.marks) == NONZERO)
        self._follow_incumbent()
        return at

    def _prunes(self, at: polish.PolishedFit) -> bool:
        """Bound the node by the residual of a fit of all its allowed columns. Return whether it is pruned."""
        design = self.solver.design
        u = polish.dual_point(design, at)
        relaxations.assess_from_data(self.cert, self.node, design, u, at.columns, at.values)
        return self.node.bound >= self.cert.cutoff

    def _settle_rounding(self) -> None:
        """Bound a small node again from an accurate fit, as rounding error may be all that keeps it open."""
        design = self.solver.design
        if self.node.n_allowed <= min(SETTINGS.max_refitted_columns, 2 * design.n_rows):
            deficit = self.cert.deficit  # branching needs the deficit of the relaxation, so it is restored
            self._prunes(self._fitter.polished(design, by_column(self.node.marks) != ZERO))
            self.cert.deficit = deficit

    def _settle_leaf(self) -> None:
        """Try to prune a leaf with the installed relaxation, and then with a box derived for it, or else close it."""
        own = self._offer_polished()
        self._leaves += 1
        if self._leaves > SETTINGS.few_leaves + SETTINGS.leaf_share * self.tree.nodes and self.node.signed.any():
            self.tree.brancher.on_sets = False
        for design in dict.fromkeys((self.solver.design, self.job.design)):
            at = own if design is self.job.design else self._fitter.polished(design, by_column(self.node.marks) != ZERO)
            if design is self.solver.design and self._prunes(at):
                return
            if design.separable.lambda2.any():
                continue
            boxed = self.planner.with_box(design, at.columns, at, self._max_loss())
            if boxed:
                self.solver.impose(boxed)
                self.tree.relaxation = _NO_NUMBER
                if self._prunes(at):
                    return
        self._close()

    _HANDLERS = {
        Event.PROPOSAL: _fit_proposal,
        Event.STALE_HESSIAN: _renew_hessian,
        Event.WINDOW: _widen,
        Event.RELAXATION: _relax,
        Event.NEW_DIAGONAL: _renew_diagonal,
        Event.ROUNDING: _settle_rounding,
        Event.LEAF: _settle_leaf,
    }
