"""One worker of a search: its own open nodes and compiled state, and the answers to what the compiled loop asks."""

import math

import numpy as np

from brexbench.kernels.jit import Floats
from brexbench.model.accurate import EPSILON
from brexbench.model.design import Design
from brexbench.search.clock import Clock
from brexbench.search.local.fit import Fit, fit
from brexbench.search.tree.bounds import boxes, certificate, rounding
from brexbench.search.tree.bounds.certificate import Certificate
from brexbench.search.tree.bounds.relaxations import NO_RELAXATION, Relaxation, Relaxations, Verdict, least_loss
from brexbench.search.tree.job import CutOff, Incumbent, Job
from brexbench.search.tree.nodes import loop, pool
from brexbench.search.tree.nodes.branching import new_brancher
from brexbench.search.tree.nodes.loop import Event, Phase, Tree
from brexbench.search.tree.nodes.node import FREE, NONZERO, ZERO, by_column, empty_node
from brexbench.search.tree.nodes.pool import Batch, Frontier
from brexbench.search.tree.relax import gram, polish
from brexbench.search.tree.relax.active_set import new_active_set
from brexbench.search.tree.relax.bounding import Bounder
from brexbench.search.tree.relax.envelope import Envelope
from brexbench.search.tree.relax.quadratic import new_quadratic

# The work of a trip to Python, and of setting up a fit there. Each row of a fit costs (columns + _FIT_COLUMNS)² more,
# and that for about _NEWTON_STEPS steps if the loss is not quadratic.
_TRIP_WORK, _FIT_WORK, _FIT_COLUMNS, _NEWTON_STEPS = 2e5, 3e5, 10, 3
# The share of the work spent on fitting proposals, where a local search finds incumbents too, and where none does.
# Fits take turns in Python, so the threads divide this share.
_FITTING_SHARE = {True: 0.03, False: 0.15}
_REMEMBERED = 200_000
# A relaxation is renewed once this share of its undecided columns is left. A change of relaxation costs a trip, so
# the search then goes depth-first for this many nodes at a time.
_RETUNE_SHARE, _DIVE = 0.75, 300
# A node that rounding may keep open is bounded by an accurate fit of all its live columns, if there are at most this many.
_MOST_REFITTED = 100
# The price never falls below this share of its unit, as the envelope needs one above 0.
_LEAST_PRICE = 1e-4
# So many leaves that need Python show that rounding error hides the bounds. Branching on signs then only adds leaves.
_FEW_LEAVES, _LEAF_SHARE = 3, 0.02
_BOUNDERS = 32


class Worker:
    """`floor` is the least bound among the nodes that it closed without pruning them."""

    def __init__(self, job: Job, best: Incumbent, relaxations: Relaxations, clock: Clock) -> None:
        self.job, self.best, self.relaxations, self.clock = job, best, relaxations, clock
        self.floor, self.meter = math.inf, gram.Meter()
        design, goal, n = job.design, job.goal, job.design.size
        signs = np.sign(np.pad(job.watch.x, (0, n - job.watch.x.size))) if job.watch else np.zeros(n)
        watched = np.where(design.paid & design.usable, signs == [[1], [-1]], -1)
        self.limited = goal.most < int(np.count_nonzero(design.paid & design.usable))
        linear = goal.most > 0 and not self.limited and goal.floor == 0 and goal.factor[-1] == 1
        self.shift, paid = np.zeros(n), 1.0 * design.paid
        self.env = env = Envelope(
            paid=paid, ridge=np.zeros(n), inverse_ridge=np.zeros(n), shift=self.shift, lower=np.zeros(n),
            upper=np.zeros(n), knee=np.zeros((2, n)), slope=np.zeros((2, n)),
        )  # fmt: skip
        self.proof = Certificate(
            paid=paid, ridge=env.ridge, inverse_ridge=env.inverse_ridge, lower=env.lower, upper=env.upper,
            lengths=np.zeros(n), factor=goal.factor, cost=goal.cost, least_loss=goal.floor, linear=linear,
            targets=np.zeros(goal.most + 1),
            gains=np.zeros((2, n)), optional=np.zeros(n), ranked=np.zeros(n + 1), leader=np.zeros(2 * n, np.int64),
            watched=watched, watched_value=job.watch.value if job.watch else math.inf,
        )  # fmt: skip
        self.node = empty_node(job.signed())
        self.node.x[:] = best.fit.point(n) * design.usable
        self.tree = Tree(
            node=self.node, pool=pool.new_pool(n, job.pool_bytes, job.price_unit), brancher=new_brancher(n, job.beyond_paper),
            proposal=np.zeros(n), cover_top=np.zeros(2 * n), parent_marks=np.zeros(2 * n, np.int64),
            parent_x=np.zeros(n + 1), last_node=pool.NO_LIMIT, depth_first=job.depth_first,
        )  # fmt: skip
        self._bounders: dict[Design, Bounder] = {}
        self._tried: set[int] = set()
        self._value, self._price, self._leaves = math.inf, job.price_unit, 0
        self.design, self.bounder = design, self._bounder(design)

    def plant(self) -> None:
        """Take the root."""
        self.node.marks[:], self.node.price, self.tree.phase = self.job.root_marks(), self.job.price_unit, Phase.ENTER
        separable = self.job.design.separable
        self.node.marks[(np.array([separable.upper, separable.lower]) == 0) & self.node.signed] = ZERO

    def receive(self, batch: Batch) -> None:
        """Take nodes from a worker that has the same relaxations."""
        pool.put(self.tree.pool, batch.bounds, batch.words, False)

    def adopt(self, frontier: Frontier) -> None:
        """Take over from a search in another process."""
        pool.put(self.tree.pool, frontier.open.bounds, frontier.open.words, True)
        self.floor, self.tree.nodes = min(self.floor, frontier.floor), self.tree.nodes + frontier.nodes

    def spare(self, most: int) -> Batch:
        """Give up every second one of the best open nodes."""
        nodes = pool.taken(self.tree.pool, 2 * most)
        self.receive(pool.joined(nodes[1::2]))
        return pool.joined(nodes[::2])

    def put_down(self) -> None:
        """Return the node in hand to the pool."""
        if self.tree.phase != Phase.CLOSED:
            pool.push(self.tree.pool, self.node, True)
            self.tree.phase = Phase.CLOSED

    def frontier(self) -> Frontier:
        self.put_down()
        cutoff = self.job.goal.cutoff(self.best.value)
        return Frontier(pool.copied(self.tree.pool, cutoff), min(self.closed_bound(), cutoff), self.tree.nodes)

    def hand_over(self) -> Frontier:
        """Give up everything, and start again from nothing."""
        frontier = self.frontier()
        pool.clear(self.tree.pool)
        self.floor, self.tree.nodes = math.inf, 0
        return frontier

    def best_first(self) -> bool:
        return not self.job.depth_first and self.tree.pool.heaped > 0

    def price_in_value(self) -> float:
        """About what one more column adds to the goal."""
        return self._price * float(self.job.goal.factor[self.best.fit.size])

    def closed_bound(self) -> float:
        return min(self.floor, self.tree.pool.dropped)

    def open_bound(self) -> float:
        return min(math.inf if self.tree.phase == Phase.CLOSED else self.node.bound, pool.least_bound(self.tree.pool))

    def at_last_node(self) -> bool:
        return self.tree.nodes >= self.tree.last_node and self.tree.phase == Phase.ENTER

    def work(self, amount: float) -> bool:
        """Search for about this much work, or until the incumbent improves. Return whether no node is left."""
        self.meter.pause, value = self.meter.work + amount, self.best.value
        while self.best.value == value:
            self._follow_incumbent()
            event = loop.advance(self.tree, self.bounder)
            if event == Event.FAULT:
                raise CutOff(f"a {self.proof.fault.name.lower()} at node {self.tree.nodes}, marked {self.node.marks}")
            if event in (Event.PAUSED, Event.EXHAUSTED):
                return event == Event.EXHAUSTED
            self.meter.work += _TRIP_WORK
            self._ANSWERS[event](self)
        return False

    def _follow_incumbent(self) -> None:
        """Set the cutoff, the loss that each size must stay below, rounded up, and the price that steers."""
        best, goal, proof = self.best.fit, self.job.goal, self.proof
        if (value := goal.value(best.loss, best.size)) < self._value:
            self._value, proof.cutoff = value, goal.cutoff(value)
            proof.targets[:] = (proof.cutoff - goal.cost + 4 * EPSILON * abs(proof.cutoff)) / goal.factor
            proof.most = max(int(np.count_nonzero(proof.targets > goal.floor)) - 1, 0)
            self._price = max(goal.price(best.loss, best.size), _LEAST_PRICE * self.job.price_unit)
        self.bounder.least_price = self._price

    def _ceiling(self) -> float:
        """The highest loss that a model in the node can have, and beat the cutoff."""
        size = int(np.count_nonzero((by_column(self.node.marks) == NONZERO) & self.job.design.paid))
        return max(float(self.proof.targets[min(size, self.proof.most)]), 0.0)

    def _bounder(self, design: Design) -> Bounder:
        if design not in self._bounders:
            if len(self._bounders) >= _BOUNDERS:
                self._bounders.clear()
            model = new_quadratic(design, self.node.x, self.shift, self.meter, self.job.threads)
            active = new_active_set(design.rows, design.size)
            self._bounders[design] = Bounder(
                model=model, env=self.env, active=active, proof=self.proof, limited=self.limited
            )
        return self._bounders[design]

    def _impose(self, relaxation: Relaxation) -> None:
        """Put a relaxation's terms in the certificate."""
        design, env, (lower, upper) = relaxation.design, self.env, relaxation.box
        self.shift[:], env.ridge[:] = relaxation.shift, design.separable.lambda2 + relaxation.shift
        with np.errstate(divide="ignore"):
            env.inverse_ridge[:] = 1 / env.ridge
        # A column that is left with neither a box nor a ridge is zero, or is marked ZERO in the whole subtree.
        absent = ~design.usable | ((env.ridge == 0) & np.isinf(upper - lower))
        env.lower[:], env.upper[:] = np.where(absent, 0.0, lower), np.where(absent, 0.0, upper)
        env.price, self.proof.lengths[:], self.tree.relaxation = math.nan, rounding.lengths(design), -1

    def _install(self, number: int, relaxation: Relaxation) -> None:
        self._impose(relaxation)
        design, env, tree = relaxation.design, self.env, self.tree
        if design is not self.design:
            self.node.x[:] = 0.0
            self.design, self.bounder = design, self._bounder(design)
        self.bounder.model.tracked = False
        self.bounder.sensitivity = float(
            self.proof.lengths @ ((env.upper - env.lower).clip(max=1e300) * (env.ridge == 0))
        )
        tunable = self.job.beyond_paper and design.loss.quadratic and np.count_nonzero(design.usable) <= design.rows
        tree.retune_below = int(_RETUNE_SHARE * relaxation.undecided) * tunable
        tree.dive = _DIVE * (tunable or relaxation is not self.relaxations.root)
        tree.relaxation = self.node.relaxation = number
        tree.phase = Phase.ENTER

    def _relax(self) -> None:
        node, relaxations = self.node, self.relaxations
        if known := relaxations.get(node.relaxation):
            return self._install(node.relaxation, known)
        if root := relaxations.for_all(self.job.root_marks(), float(max(self.proof.targets[0], 0.0))):
            return self._install(NO_RELAXATION, root)
        design, marks = self.job.design, by_column(node.marks)
        # Until its dependences are branched away, this floor and its size are all that bounds a node.
        self.proof.least_loss = max(self.job.goal.floor, design.cached("least loss", lambda: least_loss(design)))
        made: Relaxation | Verdict | int | None = relaxations.known_dependence(marks)
        if made is None:
            made = relaxations.make(design, marks, self._ceiling())
        if isinstance(made, Relaxation):
            return self._install(relaxations.add(made), made)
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
            loop.split(self.tree, self.proof, 1)

    def _retune(self) -> None:
        made = self.relaxations.with_diagonal(self.design, by_column(self.node.marks), self._ceiling())
        self.meter.work += self.node.lives**3
        if made is None:
            self.tree.retune_below = int(_RETUNE_SHARE * self.tree.retune_below)
        else:
            self._install(self.relaxations.add(made), made)

    def _close(self) -> None:
        """Give the node up. Its bound stays in force."""
        self.floor, self.tree.phase = min(self.floor, self.node.bound), Phase.CLOSED

    def _fit_proposal(self) -> None:
        """Fit the proposed support, and let the next one wait so that fitting takes its share of the work."""
        design, x = self.job.design, self.tree.proposal
        support = np.flatnonzero((x != 0) & design.paid)
        if support.size > self.job.goal.most:
            strongest = np.argsort(-np.abs(x[support]) * design.norms[support], kind="stable")
            support = np.sort(support[strongest[: self.job.goal.most]])
        key, work = hash(support.tobytes()), _TRIP_WORK
        if key not in self._tried:
            if len(self._tried) > _REMEMBERED:
                self._tried.clear()
            self._tried.add(key)
            support = np.append(support, design.always)
            self.best.offer(fit(design, support, x[support] * (self.design is design), self.clock))
            steps = 1 if self.bounder.model.exact else _NEWTON_STEPS
            work += _FIT_WORK + (support.size + _FIT_COLUMNS) ** 2 * design.rows * steps
        self.tree.next_proposal = self.meter.work + work * self.job.threads / _FITTING_SHARE[self.job.beyond_paper]

    def _renew_metric(self) -> None:
        """Take H's weights from the anchor, where the old ones made the node converge slowly."""
        gram.reweight(self.bounder.model.gram, self.design, self.bounder.model.curvature)
        self.bounder.active.factor.size, self.bounder.model.tracked = 0, False

    def _polished(self, design: Design, marked: Floats) -> polish.Polished:
        columns = np.flatnonzero(marked & design.usable)
        self.meter.work += _FIT_WORK * columns.size
        start = fit(design, columns, np.zeros(columns.size), self.clock).point(design.size)
        return polish.fit(design, columns, start[columns])

    def _offer_polished(self) -> polish.Polished:
        """Fit the NONZERO columns to the last digits."""
        design = self.job.design
        at = self._polished(design, by_column(self.node.marks) == NONZERO)
        kept = (at.x != 0) | ~design.paid[at.columns]
        size = int(np.count_nonzero(design.paid[at.columns[kept]]))
        j0 = at.loss + design.lambda0 * size
        self.best.offer(Fit(j0, at.columns[kept], at.x[kept], at.u, at.curvature, at.loss, size))
        self._follow_incumbent()
        return at

    def _assess_from_data(self, at: polish.Polished) -> bool:
        """Bound the node by a fit of all its live columns, without H or its diagonal. Return whether it is pruned."""
        design, env, c = self.design, self.env, np.zeros(self.design.size)
        dual, c[at.columns] = rounding.from_data(design.loss, polish.dual_point(design, at), at.values)
        ridge, inverse_ridge = env.ridge.copy(), env.inverse_ridge.copy()
        with np.errstate(divide="ignore"):
            env.ridge[:], env.inverse_ridge[:] = design.separable.lambda2, 1 / design.separable.lambda2
        certificate.assess(self.proof, self.node, dual.conjugate, c, dual.error)
        env.ridge[:], env.inverse_ridge[:] = ridge, inverse_ridge
        return self.node.bound >= self.proof.cutoff

    def _settle_rounding(self) -> None:
        if self.node.lives <= min(_MOST_REFITTED, 2 * self.design.rows):
            deficit = self.proof.deficit
            self._assess_from_data(self._polished(self.design, by_column(self.node.marks) != ZERO))
            self.proof.deficit = deficit

    def _settle_leaf(self) -> None:
        """Try the relaxation in force, then a box derived for this support alone, before giving the leaf up."""
        node, own = self.node, self._offer_polished()
        self._leaves += 1
        if self._leaves > _FEW_LEAVES + _LEAF_SHARE * self.tree.nodes and node.signed.any():
            self.tree.brancher.covering = False
        for design in dict.fromkeys((self.design, self.job.design)):
            at = own if design is self.job.design else self._polished(design, by_column(node.marks) != ZERO)
            if design is self.design and self._assess_from_data(at):
                return
            if not design.separable.lambda2.any() and (
                box := boxes.from_duals(design, at.columns, at, self._ceiling())
            ):
                self._impose(Relaxation(design, np.zeros(design.size), box, 0))
                self.design, self.bounder = design, self._bounder(design)
                if self._assess_from_data(at):
                    return
        self._close()

    _ANSWERS = {
        Event.PROPOSAL: _fit_proposal,
        Event.STALE_METRIC: _renew_metric,
        Event.RELAXATION: _relax,
        Event.RETUNE: _retune,
        Event.ROUNDING: _settle_rounding,
        Event.LEAF: _settle_leaf,
    }
