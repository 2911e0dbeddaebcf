"""A dense, slow checker of proof files in exact fractions, written from docs/formats/proof-format.md.

It needs no rounding margins, since only ln and exp are rounded, at 90 digits. It takes well-formed blocks as pairs
(fields, arrays), and replays the steps of a proof over single columns. For a proof over whole terms, it computes only
the model's value and, for least squares, the optimum by enumeration. Its names and symbols are those of that page.
"""

import decimal
import itertools
import math
from fractions import Fraction
from functools import lru_cache
from math import inf

import numpy as np
from scipy import sparse

_DIGITS = decimal.Context(prec=90)


@lru_cache(4096)  # altered copies of a proof share most of their points
def ln(x):
    return Fraction(_DIGITS.ln(_DIGITS.divide(*Fraction(x).as_integer_ratio())))


@lru_cache(4096)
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
        self.zero_columns = {j for j in range(self.n) if not self.A[j].any()}
        limits = [limit for pair in zip(self.upper, -self.lower, strict=True) for limit in pair]
        limits += [inf, 0 if self.loss == "kl" else inf] * (self.n - N)
        self.limits = [0 if i // 2 in self.zero_columns else limit for i, limit in enumerate(limits)]

        self.max_support = min(fields["most"], N - len(self.keep))
        self.rows = len(self.w) if fields["weights_are"] == "precisions" else self.w.sum()
        self.costs = [self.cost(k) for k in range(self.max_support + 1)]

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
        z = len(self.zero_columns - set(self.kept))
        sizes = [k for k in losses if k <= self.max_support]
        return min(
            (self.score(Fraction(max(losses[k], 0)), min(self.costs[k : k + z + 1])) for k in sizes), default=inf
        )

    def trivial_bound(self, size):
        return self.V(dict.fromkeys(range(size, self.max_support + 1), Fraction(0)))

    def size(self, columns):
        if self.terms is None:
            return len(set(columns) - self.keep)
        movable = [j for j in range(self.n) if self.limits[2 * j] or self.limits[2 * j + 1]]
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
        if inf in by_row or self.size(columns) > self.max_support:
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
            if size <= self.max_support:
                table = np.array([*self.given[columns], self.y - self.offset])
                H = table * self.w @ table.T + np.diag([*self.ridge[columns], 0])
                least = min(least, self.score(eliminated(H, len(columns))[-1, -1] / 2, self.costs[size]))
        return least

    def dual(self, v):
        """D and c for u = w·v, or None if v gives no bound."""
        terms = [None] if v is None else [phi(self.loss, *row, self.b) for row in zip(v, self.target, strict=True)]
        return None if None in terms else (self.w @ (terms - v * self.shift), self.A @ (self.w * v))

    def v_of(self, u):
        v = np.asarray(u, float) / self.w.astype(float)
        return exact(v) if np.isfinite(v).all() else None


def conjugate(c, variable, ridge, limit):
    slope = -c[variable // 2] if variable % 2 else c[variable // 2]
    if slope <= 0:
        return 0
    t = min(slope / ridge, limit) if ridge else limit
    return inf if t == inf else slope * t - ridge * t**2 / 2


def minus(loss, conjugates):
    return -inf if loss == -inf or inf in conjugates else loss - sum(conjugates)


class Relaxation:
    def __init__(self, problem, arrays):
        self.problem = problem
        S = arrays["columns"].tolist()
        self.variables = {i for i, limit in enumerate(problem.limits) if i // 2 in S and limit > 0}
        self.limits = list(problem.limits)
        self.ceiling = inf
        self.diagonal = None
        if len(arrays.get("items", ())):
            self.tighten_box(arrays["items"].tolist(), arrays["ends"], arrays["points"].reshape(-1, len(problem.w)))
        if len(arrays.get("diagonal", ())):
            self.extract_diagonal(
                {j: d for j, d in zip(S, arrays["diagonal"].tolist(), strict=True) if j not in problem.zero_columns}
            )

    def extract_diagonal(self, diagonal):
        A = self.problem.A[list(diagonal)]
        if self.problem.loss == "ls" and all(0 <= d < inf for d in diagonal.values()):
            d = exact(list(diagonal.values()))
            if not diagonal or eliminated(A * self.problem.w @ A.T - np.diag(d), len(A)) is not None:
                self.diagonal = dict(zip(diagonal, d, strict=True))
                return
        self.ceiling = 0

    def tighten_box(self, variables, limits, points):
        limits = dict(zip(variables, exact(np.fmax(limits, 1e-100)), strict=True))
        listed = [i for i in variables if i in self.variables and limits[i] < self.limits[i]]
        for i in listed:
            self.limits[i] = limits[i]
        duals = [self.problem.dual(self.problem.v_of(u)) for u in points]
        for i in listed:
            dual = duals[variables.index(i) if len(points) > 1 else 0]
            self.ceiling = min(self.ceiling, self.bound_outside(i, listed, *dual) if dual else 0)

    def bound_outside(self, face, listed, D, c):
        others = [i for i in self.variables if i // 2 != face // 2]
        tau = c[face // 2] if face % 2 else -c[face // 2]
        bracket = tau * self.limits[face] - sum(conjugate(c, i, 0, self.limits[i]) for i in others if i in listed)
        unlisted = [conjugate(c, i, self.problem.ridge[i // 2], self.limits[i]) for i in others if i not in listed]
        return max(minus(D + bracket, unlisted), 0) if bracket >= 0 else 0

    def conjugates(self, v, x):
        """Return D and the conjugate of each signed variable."""
        dual = self.problem.dual(v)
        if dual is None:
            return -inf, dict.fromkeys(self.variables, inf)
        D, c = dual
        ridge = self.problem.ridge
        if self.diagonal is not None and x is not None and set(np.flatnonzero(x).tolist()) <= set(self.diagonal):
            d = np.array([self.diagonal.get(j, 0) for j in range(len(x))], object)
            D, c, ridge = D + d @ x**2 / 2, c + d * x, ridge + d
        return D, {i: conjugate(c, i, ridge[i // 2], self.limits[i]) for i in self.variables}


class ColumnTree:
    """A node is a triple of its allowed signed variables, its branching sets and its bound."""

    def __init__(self, problem, units):
        self.problem = problem
        self.units = units
        self.relaxations = {0: Relaxation(problem, {"columns": np.arange(problem.n)})}
        self.open = {}
        self.closed_bound = inf
        self.put(0, self.relaxations[0].variables, [], -inf)

    def put(self, name, allowed, branching_sets, bound):
        while (
            opposed := {
                i ^ 1
                for branching_set in branching_sets
                if len(branching_set & allowed) == 1
                for i in branching_set & allowed
            }
            & allowed
        ):
            allowed = allowed - opposed
        branching_sets = [branching_set & allowed for branching_set in branching_sets]
        self.open[name] = (
            allowed,
            branching_sets,
            max(bound, self.problem.trivial_bound(len(branching_sets))) if all(branching_sets) else inf,
        )

    def read(self, arrays):
        streams = {name: iter(array.tolist()) for name, array in arrays.items()}

        def take(name, count):
            return [next(streams[name]) for _ in range(count)]

        for kind in arrays["kind"].tolist():
            name, other, form, exponent = (next(streams[key]) for key in ("node", "other", "form", "exponent"))
            variables, required = (set(take(key, next(streams[f"{key}_count"]))) for key in ("items", "required"))
            count = next(streams["point_count"])
            allowed, branching_sets, bound = self.open.pop(name)
            if kind == 0:
                self.put(other, allowed - variables, branching_sets, bound)
                self.put(
                    other + 1,
                    allowed,
                    [branching_set for branching_set in branching_sets if not branching_set & variables] + [variables],
                    bound,
                )
            elif kind == 1:
                point = self.point(form, exponent, count, take)
                bound = self.bound(allowed, branching_sets, bound, self.relaxations[other], point, variables, required)
                self.put(name, allowed - variables, branching_sets, bound)
                allowed, branching_sets, bound = self.open[name]
                branching_sets = [branching_set for branching_set in branching_sets if not branching_set & required] + [
                    {i} for i in required
                ]
                self.put(name, allowed, branching_sets, bound)
            elif kind == 2:
                self.closed_bound = min(
                    self.closed_bound, max(bound, self.problem.trivial_bound(len(branching_sets) + 1))
                )
                self.put(
                    name,
                    {i for i in allowed if i // 2 in self.problem.kept}.union(*branching_sets),
                    branching_sets,
                    bound,
                )
            else:
                self.closed_bound = min(self.closed_bound, bound)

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

    def bound(self, allowed, branching_sets, bound, relaxation, point, variables, required):
        """The node's new bound. The parts that are cut off are closed."""
        problem = self.problem
        if bound == inf:
            return bound
        ceiling = relaxation.ceiling if allowed <= relaxation.variables else 0
        D, conjugates = relaxation.conjugates(*point)
        conjugates = {i: conjugates.get(i, 0) if i in allowed else 0 for i in range(2 * problem.n)}
        leaders = [max(branching_set, key=conjugates.get) for branching_set in branching_sets]
        committed = [conjugates[i] for i in leaders] + [
            max(conjugates[2 * j], conjugates[2 * j + 1]) for j in problem.kept
        ]
        others = sorted((conjugates[i] for i in allowed - set(leaders) if i // 2 not in problem.kept), reverse=True)
        sizes = range(len(branching_sets), problem.max_support + 1)
        L = {
            k: minus(D, committed + others[: k - len(branching_sets)])
            for k in range(len(branching_sets), problem.max_support + 2)
        }

        def V(losses):
            return max(bound, problem.V({k: min(max(loss, L[k]), ceiling) for k, loss in losses.items()}))

        def plus(loss, conjugate):
            return loss if loss == -inf else loss + conjugate

        parts = [{k: plus(L[k + 1], conjugates[i]) for k in sizes} for i in required]
        for i in variables & allowed:
            parts.append({k: minus(L[k - 1], [conjugates[i]]) for k in sizes[1:]})
            for branching_set, leader in zip(branching_sets, leaders, strict=True):
                if i in branching_set:
                    parts.append({k: minus(plus(L[k], conjugates[leader]), [conjugates[i]]) for k in sizes})
        self.closed_bound = min([self.closed_bound, *map(V, parts)])
        return V({k: L[k] for k in sizes})


def value(contents):
    """The exact value of the file's model."""
    chosen = [arrays.get("terms", np.empty(0)).tolist() for fields, arrays in contents if fields["kind"] == "chosen"]
    fields, arrays = contents[-1]
    return Problem(*contents[0]).value(arrays["x"], fields["intercept"], *chosen[-1:])


def lower_bound(contents):
    """The exact bound that the steps of a proof over single columns give."""
    problem = Problem(*contents[0])
    tree = ColumnTree(problem, contents[0][1]["units"])
    with np.errstate(all="ignore"):
        for fields, arrays in contents[1:-1]:
            if fields["kind"] == "relaxation":
                tree.relaxations[fields["number"]] = Relaxation(problem, arrays)
            else:
                tree.read(arrays)
    return min([tree.closed_bound, *(bound for _, _, bound in tree.open.values())])
