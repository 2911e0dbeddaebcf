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
from brexbench.solvers.branch_and_bound.bounds import covers, floor, relaxations, targets
from brexbench.solvers.branch_and_bound.bounds.relations import Verdict
from brexbench.solvers.branch_and_bound.bounds.relaxations import Relaxation
from brexbench.solvers.branch_and_bound.fitting import Fitter
from brexbench.solvers.branch_and_bound.job import CutOff, Incumbent, Job
from brexbench.solvers.branch_and_bound.nodes import log, loop, pool, recording
from brexbench.solvers.branch_and_bound.nodes.branching import new_brancher
from brexbench.solvers.branch_and_bound.nodes.loop import Event, Phase, Tree
from brexbench.solvers.branch_and_bound.nodes.node import FREE, NONZERO, ZERO, by_column, empty_node
from brexbench.solvers.branch_and_bound.nodes.proposals import TRIP_WORK, new_proposals
from brexbench.solvers.branch_and_bound.relax import gram
from brexbench.solvers.branch_and_bound.relax.planner import NO_RELAXATION, Planner
from brexbench.solvers.branch_and_bound.relax.relaxer import Relaxer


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
    # If more than few_leaves + leaf_share·nodes leaves stay open, rounding error hides the bounds. Branching on sets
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
        self.floor = math.inf
        self.price = job.price_unit
        self.meter = gram.Meter()
        design = job.design
        n = job.design.size
        self.log = log.new_log(design.rows, n, active=bool(job.file or job.restriction))
        self.log.next_name = job.file.serial() << recording.NAME_BITS if job.file else 0
        watched, watched_value = job.watch or (None, math.inf)
        self.proof = targets.new_certificate(design, job.goal, self.log, watched, watched_value)
        self.node = empty_node(job.signed())
        self.node.x[:] = best.fit.point(n) * design.usable
        self.pool = pool.new_pool(n, 1e6 * job.room.memory_mb / job.threads, job.price_unit)
        self.tree = Tree(
            node=self.node,
            brancher=new_brancher(n, job.beyond_paper),
            proposals=new_proposals(design, job.goal.most, not job.beyond_paper, job.threads / SETTINGS.fitting_share),
            parent_marks=np.zeros(2 * n, np.int64),
            parent_x=np.zeros(n + 1),
            last_node=pool.NO_LIMIT,
            depth_first=job.depth_first,
        )
        self.relaxer = Relaxer(job, self.node, self.proof, self.meter)
        self._fitter = Fitter(design, best, clock, self.meter)
        self._value: float | None = None  # the incumbent's value when the targets were last set
        self._leaves = 0
        self._has_diagonal = planner.has_diagonal

    def advance(self) -> Event:
        """Run the compiled loop until it returns an event, handle the event, and return it."""
        self._follow_incumbent()
        self._follow_planner()
        self.relaxer.complete_gram_if_due()
        if self.relaxer.opens_window():
            self._ask_for_relaxation()
        self.pool = pool.with_room(self.pool)
        event = loop.advance(self.tree, self.pool, self.relaxer.bounder)
        if event == Event.FAULT:
            raise CutOff(f"a {self.proof.fault.name.lower()} at node {self.tree.nodes}, marked {self.node.marks}")
        if event in self._ANSWERS:
            self.meter.work += TRIP_WORK
            self._ANSWERS[event](self)
        return event

    def flush(self) -> None:
        """Write the steps that are in the log. That must come before any of their nodes leaves this worker."""
        if self.job.restriction:
            self.job.restriction.steps.append(recording.drain(self.log))
        elif self.job.file and self.log.step_count:
            recording.write_steps(self.job.file, recording.drain(self.log))

    def _follow_incumbent(self) -> None:
        best = self.best.fit
        goal = self.job.goal
        value = goal.value(best.loss, best.size)
        if self._value is None or value < self._value:
            self._value = value
            targets.aim(self.proof, goal, value)
            self.price = max(goal.price(best.loss, best.size), SETTINGS.min_multiplier_share * self.job.price_unit)
        self.relaxer.bounder.least_price = self.price

    def _follow_planner(self) -> None:
        self.planner.keep_up(self.meter.work)
        if self.planner.has_diagonal != self._has_diagonal:
            self._has_diagonal = True
            self._ask_for_relaxation()

    def _ask_for_relaxation(self) -> None:
        """Make the next node ask for its relaxation again. One that is being solved starts anew, and counts once."""
        self.tree.relaxation = _NO_NUMBER
        if self.tree.phase == Phase.BOUND:
            self.tree.phase = Phase.ENTER
            self.tree.nodes -= 1

    def _ceiling(self) -> float:
        return targets.ceiling(self.proof, self.node)

    def _install(self, number: int, relaxation: Relaxation) -> None:
        self.relaxer.install(relaxation)
        design = relaxation.design
        tree = self.tree
        tunable = self.planner.has_diagonal and design.loss.quadratic and np.count_nonzero(design.usable) <= design.rows
        tree.retune_below = int(SETTINGS.new_diagonal_share * relaxation.undecided) if tunable else 0
        tree.dive = SETTINGS.dive_nodes if tunable or relaxation is not self.planner.root else 0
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
        root = planner.for_all(covers.root_marks(design), targets.ceiling(self.proof, None))
        if root:
            return self._install(NO_RELAXATION, root)
        marks = by_column(node.marks)
        if not self.job.file and self._floor_prunes(marks):  # a proof file cannot state that bound
            self.tree.nodes += 1
            return None
        made: Relaxation | Verdict | int | None = planner.known_dependence(marks)
        if made is None:
            made = planner.make(design, marks, self._ceiling())
        if isinstance(made, Relaxation):
            return self._install(planner.add(made), made)
        self._process_without_relaxation(made, marks)

    def _process_without_relaxation(self, made: Verdict | int, marks: Ints) -> None:
        """Branch on the column that the planner named. If it gave a reason instead, close the node where possible."""
        node = self.node
        self.tree.nodes += 1
        if made is Verdict.HOPELESS:
            self._offer_polished()
            undecided = np.flatnonzero(marks == FREE)
            if not undecided.size or node.bound >= self.job.goal.cutoff(self.best.value):
                return self._close()
            made = int(undecided[0])
        if made is Verdict.REDUNDANT:
            self.tree.phase = Phase.CLOSED
        else:
            self.tree.brancher.chosen[0] = 2 * made + int(node.marks[0, made] == ZERO)
            loop.split(self.tree, self.pool, self.proof, 1)

    def _floor_prunes(self, marks: Ints) -> bool:
        """Bound the node by the fit of all its columns, where that is possible. Return whether it is pruned."""
        design = self.job.design
        least_loss = floor.least_loss(design)
        self.proof.least_loss = max(self.job.goal.floor, least_loss)
        if least_loss > 0 or not floor.has_exact_fits(design):
            return False
        targets.bound_by_loss(self.proof, self.node, floor.exact_loss(design, np.flatnonzero(marks != ZERO)))
        return self.node.bound >= self.proof.cutoff

    def _retune(self) -> None:
        """Extract a new diagonal for the current node's subtree."""
        made = self.planner.with_diagonal(self.relaxer.design, by_column(self.node.marks), self._ceiling())
        self.meter.work += self.node.lives**3
        if made is None:
            self.tree.retune_below = int(SETTINGS.new_diagonal_share * self.tree.retune_below)
        else:
            self._install(self.planner.add(made), made)

    def _close(self) -> None:
        """Close the node without pruning it. The search's lower bound can then never exceed the node's."""
        log.end_step(self.log, log.Step.CLOSE, self.node.name, 0)
        self.floor = min(self.floor, self.node.bound)
        self.tree.phase = Phase.CLOSED

    def _fit_proposal(self) -> None:
        """Fit the proposed support, and delay the next so that fitting takes only its share of the work."""
        proposals = self.tree.proposals
        work = TRIP_WORK + self._fitter.offer(proposals.x, warm=self.relaxer.design is self.job.design)
        proposals.due = self.meter.work + work * proposals.patience

    def _renew_metric(self) -> None:
        self.relaxer.renew_metric()

    def _widen(self) -> None:
        if not self.relaxer.widen():
            self._ask_for_relaxation()

    def _offer_polished(self) -> polish.Point:
        at = self._fitter.offer_polished(by_column(self.node.marks) == NONZERO)
        self._follow_incumbent()
        return at

    def _prunes(self, at: polish.Point) -> bool:
        """Bound the node by the residual of a fit of all its allowed columns. Return whether it is pruned."""
        design = self.relaxer.design
        u = polish.dual_point(design, at)
        relaxations.assess_from_data(self.proof, self.node, design, u, at.columns, at.values)
        return self.node.bound >= self.proof.cutoff

    def _settle_rounding(self) -> None:
        """Bound a small node again from an accurate fit, as rounding error may be all that keeps it open."""
        design = self.relaxer.design
        if self.node.lives <= min(SETTINGS.max_refitted_columns, 2 * design.rows):
            deficit = self.proof.deficit  # branching needs the deficit of the relaxation, so it is restored
            self._prunes(self._fitter.polished(design, by_column(self.node.marks) != ZERO))
            self.proof.deficit = deficit

    def _settle_leaf(self) -> None:
        """Try to prune a leaf with the installed relaxation, and then with a box derived for it. Failing that, close
        it.
        """
        own = self._offer_polished()
        self._leaves += 1
        if self._leaves > SETTINGS.few_leaves + SETTINGS.leaf_share * self.tree.nodes and self.node.signed.any():
            self.tree.brancher.covering = False
        for design in dict.fromkeys((self.relaxer.design, self.job.design)):
            at = own if design is self.job.design else self._fitter.polished(design, by_column(self.node.marks) != ZERO)
            if design is self.relaxer.design and self._prunes(at):
                return
            if design.separable.lambda2.any():
                continue
            boxed = self.planner.with_box(design, at.columns, at, self._ceiling())
            if boxed:
                self.relaxer.impose(boxed)
                self.tree.relaxation = _NO_NUMBER
                if self._prunes(at):
                    return
        self._close()

    _ANSWERS = {
        Event.PROPOSAL: _fit_proposal,
        Event.STALE_METRIC: _renew_metric,
        Event.WINDOW: _widen,
        Event.RELAXATION: _relax,
        Event.RETUNE: _retune,
        Event.ROUNDING: _settle_rounding,
        Event.LEAF: _settle_leaf,
    }
