"""A dense, slow checker of proof files in exact fractions, written from docs/formats/proof-format.md.

It has no margins: only ln and exp are rounded, at 90 digits. It takes well-formed blocks, as (fields, arrays). It
replays the steps of single columns. For whole terms it has the model's value and, for least squares, the optimum by
enumeration.
"""

import decimal
import itertools
import math
from fractions import Fraction
from math import inf

import numpy as np
from scipy import sparse

_DIGITS = decimal.Context(prec=90)


def ln(x):
    return Fraction(_DIGITS.ln(_DIGITS.divide(*Fraction(x).as_integer_ratio())))


def exp(x):
    return 0 if x < -2000 else Fraction(_DIGITS.exp(_DIGITS.divide(*Fraction(x).as_integer_ratio())))


def x_ln(x, y):
    return x * ln(y) if x else 0


def exact(values):
    """An array of fractions, in which an infinity stays one."""
    return np.array([v if math.isinf(v) else Fraction(v) for v in np.asarray(values, float).tolist()], object)


def f(loss, t, y, b):
    if loss == "ls":
        return (t - y) ** 2 / 2
    if loss == "logistic":
        return max(t, 0) + ln(1 + exp(-abs(t))) - y * t
    if loss == "squared_hinge":
        return max(1 - (2 * y - 1) * t, 0) ** 2
    if loss == "poisson":
        return inf if t > 2000 else exp(t) - y * t - y + x_ln(y, y)
    return inf if t + b < 0 or t + b == 0 < y else t + b - y + (y and y * ln(y / (t + b)))


def phi(loss, v, y, b):
    """None outside the domain."""
    a = (2 * y - 1) * v
    if loss == "ls":
        return v * y - v**2 / 2
    if loss == "logistic":
        return -x_ln(a, a) - x_ln(1 - a, 1 - a) if 0 <= a <= 1 else None
    if loss == "squared_hinge":
        return a - v**2 / 4 if a >= 0 else None
    if loss == "poisson":
        return -v - x_ln(y - v, y - v) + x_ln(y, y) if v <= y else None
    return x_ln(y, 1 + v) - b * v if v > -1 or (v == -1 and y == 0) else None


def eliminated(H, count):
    """H after Gaussian elimination of its first `count` columns. None if it is shown indefinite."""
    H = H.copy()
    for j in range(count):
        if H[j, j] < 0 or (H[j, j] == 0 and H[j].any()):
            return None
        if H[j, j]:
            H[j + 1 :] -= np.outer(H[j + 1 :, j] / H[j, j], H[j])
    return H


class Problem:
    def __init__(self, fields, arrays):
        self.fields = fields
        self.loss = fields["loss"]
        self.b = Fraction(fields["background"])
        self.N = N = fields["columns"]
        used = arrays["weights"] > 0
        self.w, self.y, self.offset = (exact(arrays[name][used]) for name in ("weights", "y", "offset"))
        if "indptr" in arrays:
            stored = arrays["values"], arrays["indices"].astype(int), arrays["indptr"].astype(int)
            columns = sparse.csc_array(stored, (used.size, N)).toarray().T
        else:
            columns = arrays["values"].reshape(N, -1)
        self.given = np.array(
            [exact(column[used]) for column in [*columns, *[np.ones(used.size)] * fields["intercept"]]]
        )
        self.n = len(self.given)
        self.terms = arrays.get("terms")
        self.keep = set((arrays["keep"] if self.terms is None else np.flatnonzero(self.terms == 0)).tolist())
        self.kept = sorted(self.keep) + list(range(N, self.n))
        self.lower, self.upper = exact(arrays["lower"]), exact(arrays["upper"])

        variances = [self.w @ self.centred(column) ** 2 / self.w.sum() for column in self.given[:N]]
        scales = [variance if fields["standardize"] and variance else 1 for variance in variances]
        self.ridge = np.array([Fraction(fields["lambda2"]) * scale for scale in scales] + [0] * (self.n - N), object)
        for j, others, factors in fields.get("recomputed", []):
            self.given[j] = np.array([Fraction(*factor) for factor in factors]) @ self.given[others]

        centring = fields["intercept"] and self.loss != "kl"
        self.A = np.array([self.centred(a) if centring and j < N else a for j, a in enumerate(self.given)])
        self.target, self.shift = self.y, self.offset
        if self.loss == "ls":
            self.target = self.centred(self.y - self.offset) if centring else self.y - self.offset
            self.shift = 0 * self.offset
        self.idle = {j for j in range(self.n) if not self.A[j].any()}
        ends = [end for pair in zip(self.upper, -self.lower, strict=True) for end in pair]
        ends += [inf, 0 if self.loss == "kl" else inf] * (self.n - N)
        self.ends = [0 if i // 2 in self.idle else end for i, end in enumerate(ends)]

        self.most = min(fields["most"], N - len(self.keep))
        self.rows = len(self.w) if fields["weights_are"] == "precisions" else self.w.sum()
        self.costs = [self.cost(k) for k in range(self.most + 1)]

    def centred(self, column):
        return column - self.w @ column / self.w.sum()

    def rank(self, columns):
        A = self.given[list(columns)]
        return sum(map(bool, eliminated(A @ A.T, len(A)).diagonal())) if len(A) else 0

    def cost(self, k):
        goal = self.fields["goal"]
        if goal == "j0":
            return Fraction(self.fields["lambda0"]) * k
        if goal == "aicc":
            K = k + (len(self.kept) if self.terms is None else self.rank(self.kept)) + (self.loss == "ls")
            return 2 * k + Fraction(2 * K * (K + 1)) / (self.rows - K - 1) if self.rows > K + 1 else inf
        if goal in ("aic", "qaic"):
            return 2 * k
        return k * ln(self.rows) + (goal == "ebic") * 2 * ln(math.comb(self.N - len(self.keep), k))

    def score(self, loss, cost):
        if inf in (loss, cost):
            return inf
        if self.fields["goal"] == "j0":
            return loss + cost
        if self.loss == "ls":
            return self.rows * ln(2 * loss / self.rows) + cost if loss else -inf
        return 2 * loss / Fraction(self.fields.get("dispersion", 1)) + cost

    def V(self, losses):
        """`losses` maps sizes to bounds on the loss."""
        z = len(self.idle - set(self.kept))
        sizes = [k for k in losses if k <= self.most]
        return min(
            (self.score(Fraction(max(losses[k], 0)), min(self.costs[k : k + z + 1])) for k in sizes), default=inf
        )

    def floor(self, size):
        return self.V(dict.fromkeys(range(size, self.most + 1), Fraction(0)))

    def size(self, columns):
        if self.terms is None:
            return len(set(columns) - self.keep)
        movable = [j for j in range(self.n) if self.ends[2 * j] or self.ends[2 * j + 1]]
        return self.rank(j for j in movable if j in columns or j in self.kept) - self.rank({*self.kept} & {*movable})

    def value(self, x, intercept, chosen=()):
        """`chosen` are the model's terms, if there are terms."""
        if not np.isfinite([*x, intercept]).all():
            return inf
        x = exact([*x, *[intercept] * (self.n - self.N)])
        if (x[: self.N] < self.lower).any() or (x[: self.N] > self.upper).any():
            return inf
        if (intercept and self.n == self.N) or (intercept < 0 and self.loss == "kl"):
            return inf
        columns = np.flatnonzero(x[: self.N]).tolist()
        if self.terms is not None:
            paid = [j for j in range(self.N) if j in self.keep or int(self.terms[j]) - 1 in chosen]
            if not set(columns) <= set(paid):
                return inf
            columns = paid
        by_row = [f(self.loss, t, y, self.b) for t, y in zip(x @ self.given + self.offset, self.y, strict=True)]
        if inf in by_row or self.size(columns) > self.most:
            return inf
        return self.score(self.w @ by_row + self.ridge @ x**2 / 2, self.costs[self.size(columns)])

    def optimum(self):
        """The least value of any model, for least squares with no box."""
        terms = range(1, self.N + 1) if self.terms is None else self.terms
        labels = {terms[j] for j in range(self.N) if j not in self.keep}
        least = inf
        for chosen in itertools.chain(*(itertools.combinations(labels, k) for k in range(len(labels) + 1))):
            columns = sorted({*self.kept, *(j for j in range(self.N) if terms[j] in chosen)})
            size = self.size([j for j in columns if j < self.N])
            if size <= self.most:
                table = np.array([*self.given[columns], self.y - self.offset])
                H = table * self.w @ table.T + np.diag([*self.ridge[columns], 0])
                least = min(least, self.score(eliminated(H, len(columns))[-1, -1] / 2, self.costs[size]))
        return least

    def dual(self, v):
        """D and c for u = w·v, or None if v says nothing."""
        terms = [None] if v is None else [phi(self.loss, *row, self.b) for row in zip(v, self.target, strict=True)]
        return None if None in terms else (self.w @ (terms - v * self.shift), self.A @ (self.w * v))

    def v_of(self, u):
        v = np.asarray(u, float) / self.w.astype(float)
        return exact(v) if np.isfinite(v).all() else None


def gain(c, item, ridge, end):
    slope = -c[item // 2] if item % 2 else c[item // 2]
    if slope <= 0:
        return 0
    t = min(slope / ridge, end) if ridge else end
    return inf if t == inf else slope * t - ridge * t**2 / 2


def less(loss, gains):
    return -inf if loss == -inf or inf in gains else loss - sum(gains)


class Relaxation:
    def __init__(self, problem, arrays):
        self.problem = problem
        S = arrays["columns"].tolist()
        self.items = {i for i, end in enumerate(problem.ends) if i // 2 in S and end > 0}
        self.ends = list(problem.ends)
        self.ceiling = inf
        self.lent = None
        if len(arrays.get("items", ())):
            self.narrow(arrays["items"].tolist(), arrays["ends"], arrays["points"].reshape(-1, len(problem.w)))
        if len(arrays.get("diagonal", ())):
            self.lend({j: d for j, d in zip(S, arrays["diagonal"].tolist(), strict=True) if j not in problem.idle})

    def lend(self, diagonal):
        A = self.problem.A[list(diagonal)]
        if self.problem.loss == "ls" and all(0 <= d < inf for d in diagonal.values()):
            d = exact(list(diagonal.values()))
            if not diagonal or eliminated(A * self.problem.w @ A.T - np.diag(d), len(A)) is not None:
                self.lent = dict(zip(diagonal, d, strict=True))
                return
        self.ceiling = 0

    def narrow(self, items, ends, points):
        ends = dict(zip(items, exact(np.fmax(ends, 1e-100)), strict=True))
        listed = [i for i in items if i in self.items and ends[i] < self.ends[i]]
        for i in listed:
            self.ends[i] = ends[i]
        duals = [self.problem.dual(self.problem.v_of(u)) for u in points]
        for i in listed:
            dual = duals[items.index(i) if len(points) > 1 else 0]
            self.ceiling = min(self.ceiling, self.beyond(i, listed, *dual) if dual else 0)

    def beyond(self, face, listed, D, c):
        others = [i for i in self.items if i // 2 != face // 2]
        tau = c[face // 2] if face % 2 else -c[face // 2]
        bracket = tau * self.ends[face] - sum(gain(c, i, 0, self.ends[i]) for i in others if i in listed)
        unlisted = [gain(c, i, self.problem.ridge[i // 2], self.ends[i]) for i in others if i not in listed]
        return max(less(D + bracket, unlisted), 0) if bracket >= 0 else 0

    def gains(self, v, x):
        """D and each item's gain."""
        dual = self.problem.dual(v)
        if dual is None:
            return -inf, dict.fromkeys(self.items, inf)
        D, c = dual
        ridge = self.problem.ridge
        if self.lent is not None and x is not None and set(np.flatnonzero(x).tolist()) <= set(self.lent):
            d = np.array([self.lent.get(j, 0) for j in range(len(x))], object)
            D, c, ridge = D + d @ x**2 / 2, c + d * x, ridge + d
        return D, {i: gain(c, i, ridge[i // 2], self.ends[i]) for i in self.items}


class Tree:
    """A node is its allowed items, its covers and its bound."""

    def __init__(self, problem, units):
        self.problem = problem
        self.units = units
        self.relaxations = {0: Relaxation(problem, {"columns": np.arange(problem.n)})}
        self.open = {}
        self.counted = inf
        self.put(0, self.relaxations[0].items, [], -inf)

    def put(self, name, allowed, covers, bound):
        while opposed := {i ^ 1 for cover in covers if len(cover & allowed) == 1 for i in cover & allowed} & allowed:
            allowed = allowed - opposed
        covers = [cover & allowed for cover in covers]
        self.open[name] = allowed, covers, max(bound, self.problem.floor(len(covers))) if all(covers) else inf

    def read(self, arrays):
        streams = {name: iter(array.tolist()) for name, array in arrays.items()}

        def take(name, count):
            return [next(streams[name]) for _ in range(count)]

        for kind in arrays["kind"].tolist():
            name, other, form, exponent = (next(streams[key]) for key in ("node", "other", "form", "exponent"))
            items, required = (set(take(key, next(streams[f"{key}_count"]))) for key in ("items", "required"))
            count = next(streams["point_count"])
            allowed, covers, bound = self.open.pop(name)
            if kind == 0:
                self.put(other, allowed - items, covers, bound)
                self.put(other + 1, allowed, [cover for cover in covers if not cover & items] + [items], bound)
            elif kind == 1:
                point = self.point(form, exponent, count, take)
                bound = self.bound(allowed, covers, bound, self.relaxations[other], point, items, required)
                self.put(name, allowed - items, covers, bound)
                allowed, covers, bound = self.open[name]
                covers = [cover for cover in covers if not cover & required] + [{i} for i in required]
                self.put(name, allowed, covers, bound)
            elif kind == 2:
                self.counted = min(self.counted, max(bound, self.problem.floor(len(covers) + 1)))
                self.put(name, {i for i in allowed if i // 2 in self.problem.kept}.union(*covers), covers, bound)
            else:
                self.counted = min(self.counted, bound)

    def point(self, form, exponent, count, take):
        """v = u/w, and x if the point is given so."""
        if form == 2:
            return self.problem.v_of(take("fine", count)), None
        if form == 3:
            whole = 65536.0 * np.array(take("high", count)) + take("low", count)
            return self.problem.v_of(whole * np.exp2(exponent)), None
        x = np.zeros(self.problem.n)
        columns = take("columns", count)
        x[columns] = self.units[columns] * take("single" if form else "fine", count)
        return (self.problem.target - exact(x) @ self.problem.A, exact(x)) if np.isfinite(x).all() else (None, None)

    def bound(self, allowed, covers, bound, relaxation, point, items, required):
        """The node's new bound. The parts that are cut off are counted."""
        problem = self.problem
        if bound == inf:
            return bound
        ceiling = relaxation.ceiling if allowed <= relaxation.items else 0
        D, gains = relaxation.gains(*point)
        gains = {i: gains.get(i, 0) if i in allowed else 0 for i in range(2 * problem.n)}
        leaders = [max(cover, key=gains.get) for cover in covers]
        certain = [gains[i] for i in leaders] + [max(gains[2 * j], gains[2 * j + 1]) for j in problem.kept]
        others = sorted((gains[i] for i in allowed - set(leaders) if i // 2 not in problem.kept), reverse=True)
        sizes = range(len(covers), problem.most + 1)
        L = {k: less(D, certain + others[: k - len(covers)]) for k in range(len(covers), problem.most + 2)}

        def V(losses):
            return max(bound, problem.V({k: min(max(loss, L[k]), ceiling) for k, loss in losses.items()}))

        def plus(loss, gain):
            return loss if loss == -inf else loss + gain

        parts = [{k: plus(L[k + 1], gains[i]) for k in sizes} for i in required]
        for i in items & allowed:
            parts.append({k: less(L[k - 1], [gains[i]]) for k in sizes[1:]})
            for cover, leader in zip(covers, leaders, strict=True):
                if i in cover:
                    parts.append({k: less(plus(L[k], gains[leader]), [gains[i]]) for k in sizes})
        self.counted = min([self.counted, *map(V, parts)])
        return V({k: L[k] for k in sizes})


def value(contents):
    """The exact value of the file's model."""
    chosen = [arrays.get("terms", np.empty(0)).tolist() for fields, arrays in contents if fields["kind"] == "chosen"]
    fields, arrays = contents[-1]
    return Problem(*contents[0]).value(arrays["x"], fields["intercept"], *chosen[-1:])


def lower_bound(contents):
    """The exact bound that the steps of a proof over single columns give."""
    problem = Problem(*contents[0])
    tree = Tree(problem, contents[0][1]["units"])
    with np.errstate(all="ignore"):
        for fields, arrays in contents[1:-1]:
            if fields["kind"] == "relaxation":
                tree.relaxations[fields["number"]] = Relaxation(problem, arrays)
            else:
                tree.read(arrays)
    return min([tree.counted, *(bound for _, _, bound in tree.open.values())])
