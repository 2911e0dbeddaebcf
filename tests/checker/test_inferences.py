"""Well-formed proofs, right and wrong. None may yield a bound above the optimum, which is found without the solver."""

import itertools
import math
import shutil
from fractions import Fraction

import numpy as np
import pytest
from scipy import optimize, sparse

from brexbench import InputError, Problem, solve, verify
from brexbench.checker import losses
from brexbench.checker.columns.tree import ColumnTree
from tests.checker import files
from tests.checker.files import BOUND, CLOSE, FULL, SPLIT, model, problem, relaxation, step, steps
from tests.oracles.small import smooth
from tests.oracles.subsets import least_losses, table

# With A = I and λ0 = 1, a column is worth y²/2: the best model has columns 0 and 1, and J0 = 2 + 0.5 + 0.125.
Y = np.array([4.0, -3.0, 1.0, 0.5])
PLAIN = problem(np.eye(4), Y)
BEST = model([4, -3, 0, 0])
OPTIMUM = 2.625
ZERO = np.zeros(4)
EXTRACTED = relaxation(1, range(4), diagonal=np.full(4, 1 - 1e-10))


def test_one_step_proves_the_optimum_of_orthogonal_columns(checked):
    verdict = checked(PLAIN, EXTRACTED, steps(step(BOUND, 0, 1, x=ZERO)), BEST)
    assert (verdict.status, verdict.score) == ("optimal", None)
    assert OPTIMUM <= verdict.j0 < OPTIMUM + 1e-14
    assert OPTIMUM - 1e-8 < verdict.lower_bound < OPTIMUM


@pytest.mark.parametrize(
    ("fault", "stated", "taken"),
    [
        ("a missing branch", EXTRACTED, [step(SPLIT, 0, 1, [0]), step(BOUND, 1, 1, x=ZERO), step(CLOSE, 1)]),
        ("closed with no bound", EXTRACTED, [step(SPLIT, 0, 1, [0]), step(BOUND, 1, 1, x=ZERO), step(CLOSE, 2)]),
        ("a wrong fixing", EXTRACTED, [step(BOUND, 0, 0, [0], x=ZERO), step(BOUND, 0, 1, x=ZERO)]),
        ("a wrong requirement", EXTRACTED, [step(BOUND, 0, 0, required=[6], x=ZERO), step(BOUND, 0, 1, x=ZERO)]),
        ("not full", EXTRACTED, [step(FULL, 0), step(BOUND, 0, 1, x=ZERO)]),
        ("a diagonal too large", relaxation(1, range(4), diagonal=[1.001, 0.9, 0.9, 0.9]), None),
        ("a diagonal of NaN", relaxation(1, range(4), diagonal=[np.nan, 0.9, 0.9, 0.9]), None),
        ("an infinite diagonal", relaxation(1, range(4), diagonal=[np.inf, 0.9, 0.9, 0.9]), None),
        ("a negative diagonal", relaxation(1, range(4), diagonal=[-1, 0.9, 0.9, 0.9]), None),
        ("a column outside the set", relaxation(1, [1, 2, 3], diagonal=[0.99] * 3), None),
        ("a box too small", relaxation(1, range(4), range(8), ends=[0.1] * 8, points=Y), None),
        ("a box of nothing", relaxation(1, range(4), range(8), ends=[0] * 8, points=Y), None),
        ("a negative box", relaxation(1, range(4), range(8), ends=[-1] * 8, points=Y), None),
        ("a box with no proof", relaxation(1, range(4), range(8), ends=[0.1] * 8, points=ZERO + np.nan), None),
        ("a point of NaN", EXTRACTED, [step(BOUND, 0, 1, [0], [6], x=ZERO + np.nan)]),
        ("an infinite point", EXTRACTED, [step(BOUND, 0, 1, [0], [6], u=ZERO + np.inf)]),
        ("a point that overflows", EXTRACTED, [step(BOUND, 0, 1, [0], [6], x=ZERO + 1e200)]),
        ("a u that would borrow", EXTRACTED, [step(BOUND, 0, 1, u=Y)]),
    ],
)
def test_a_wrong_step_does_not_prove_a_poor_model(fault, stated, taken, checked):
    verdict = checked(PLAIN, stated, steps(*taken or [step(BOUND, 0, 1, x=ZERO)]), model(ZERO))
    assert verdict.status == "gap" and 0 <= verdict.lower_bound <= 1


@pytest.mark.parametrize(("end", "ceiling"), [(4.5, 0.125), (6, 2), (20, 8), (3, 0)])
def test_a_box_bounds_no_higher_than_the_loss_on_its_faces(end, ceiling, checked):
    """One column and y = 4. The loss at x = end is (4 − end)²/2, and beyond 4 its residual proves that it rises."""
    box = relaxation(1, [0], [0, 1], ends=[end, 20], points=[4 - end, 24])
    taken = steps(step(SPLIT, 0, 1, [0, 1]), step(BOUND, 1, 1, u=[4]))
    verdict = checked(problem([[1]], [4], lambda0=100), box, taken, model([0]))
    assert verdict.lower_bound == pytest.approx(ceiling, abs=1e-9)


def test_a_face_must_outweigh_the_other_listed_variables(checked):
    """Along (t, −t) the loss falls to 0 at t = 10, outside the box, although it rises along each axis."""
    A = np.array([[1, 1], [0.1, 0]])
    y = np.array([0, 1.0])
    faces = [y - A[:, j] * sign for j in range(2) for sign in (1, -1)]
    box = relaxation(1, [0, 1], range(4), ends=np.ones(4), points=faces)
    verdict = checked(problem(A, y, lambda0=0), box, steps(step(BOUND, 0, 1, x=[1, -1])), model([0, 0]))
    assert verdict.lower_bound <= 0


@pytest.mark.parametrize(
    ("changes", "items", "ends", "points", "ceiling"),
    [
        ({"lower": [-99, -1], "upper": [99, 1]}, [0, 1], [6, 20], [[-2, 2], [24, 0]], 4),
        ({"lambda2": 1}, range(4), [6, 20, 9, 20], [[-2, 0.25], [24, 0], [0, -6], [0, 23]], 0.46875),
    ],
)
def test_a_face_pays_for_the_other_variables_and_listed_ones_have_no_ridge(
    changes, items, ends, points, ceiling, checked
):
    """By hand, at the first face: D = −6, less 2, plus 2·6; and D = −9.28125, plus 2·6 less 0.25·9."""
    box = relaxation(1, [0, 1], items, ends=ends, points=points)
    taken = steps(step(SPLIT, 0, 1, range(4)), step(BOUND, 1, 1, u=[4, 3]))
    verdict = checked(problem(np.eye(2), [4, 3], lambda0=100, **changes), box, taken, model([0, 0]))
    assert verdict.lower_bound == pytest.approx(ceiling)


def test_a_point_outside_the_set_uses_no_extracted_diagonal(checked):
    stated = problem([[1, 1], [0, 0]], [4, 0], [-9, 0], [9, 0])
    lent = relaxation(1, [0], diagonal=[0.999])
    assert checked(stated, lent, steps(step(BOUND, 0, 1, x=[-4, 4])), model([0, 0])).lower_bound <= 1


def test_a_correlation_that_rounds_to_zero_is_not_zero(checked):
    """The columns' difference fits the second row, which leaves a loss of 1, and not ‖y‖²/2 = 1.5."""
    stated = problem([[1, 1], [0, 1e-20], [1, 1]], [1, 1, -1], lambda0=0)
    assert checked(stated, steps(step(BOUND, 0, u=[1, 1, -1])), model([0, 0])).lower_bound <= 1


def test_the_variables_of_a_dropped_branching_set_stay_allowed(checked):
    splits = [step(SPLIT, 0, 1, [0, 3]), step(SPLIT, 2, 3, [0])]
    taken = steps(*splits, *(step(BOUND, node, 1, x=ZERO) for node in (1, 3, 4)))
    assert OPTIMUM - 1e-8 < checked(PLAIN, EXTRACTED, taken, BEST).lower_bound < OPTIMUM


def test_the_parts_that_a_step_cuts_off_are_bounded_by_their_best_model(checked, monkeypatch):
    """Against every pattern of signs. The open nodes are left out, since they hide a part that is not the best."""
    monkeypatch.setattr(ColumnTree, "lower_bound", lambda tree: tree._closed_bound)
    rng = np.random.default_rng(0)
    patterns = [{*items} - {None} for items in itertools.product(*([None, 2 * j, 2 * j + 1] for j in range(4)))]
    tight = 0
    for _ in range(200):
        y = 1.5 * rng.standard_normal(4)
        gains = np.column_stack([y.clip(min=0), y.clip(max=0)]).ravel() ** 2 / 2
        covers = rng.permutation(8)[:6].reshape(2, 3)[: rng.integers(3)]
        chosen = rng.choice(8, rng.integers(1, 3))
        disallowed, required = (chosen, []) if rng.random() < 0.6 else ([], chosen)
        most = int(rng.integers(2, 5))
        values = [
            y @ y / 2 - gains[list(items)].sum() + len(items)
            for items in patterns
            if len(items) <= most and all(items & {*cover} for cover in covers)
            if items & {*disallowed} or {*required} - items
        ]
        splits = [step(SPLIT, 2 * index, 2 * index + 1, cover) for index, cover in enumerate(covers)]
        taken = steps(*splits, step(BOUND, 2 * len(covers), 1, disallowed, required, x=ZERO))
        bound = checked(problem(np.eye(4), y, most=most), EXTRACTED, taken, model(ZERO + np.inf)).lower_bound
        assert bound <= min(values, default=np.inf)
        tight += bound > min(values, default=np.inf) - 1e-6
    assert tight > 100


def cost(goal, size, rows, choices, fitted):
    if goal == "aicc":
        return 2 * size + 2 * fitted * (fitted + 1) / (rows - fitted - 1) if rows > fitted + 1 else np.inf
    ways = 2 * math.log(math.comb(choices, size))
    return {"j0": size, "aic": 2 * size, "bic": size * math.log(rows), "ebic": size * math.log(rows) + ways}[goal]


@pytest.mark.parametrize("goal", ["j0", "aic", "bic", "aicc", "ebic"])
def test_random_steps_keep_the_part_that_holds_the_optimum(goal, checked):
    """With orthogonal columns, bounds are exact. Losing any part, or overstating its bound, then shows in the least."""
    rng = np.random.default_rng(len(goal))
    tight = 0
    for _ in range(150 if goal == "j0" else 30):
        y = np.append(rng.choice([0.5, 2, 4]) * rng.standard_normal(5), rng.standard_normal(3))
        keep = [4] * int(rng.random() < 0.3)
        free = range(5 - len(keep))
        most = int(rng.choice([1, 2, 3, 5, 5]))
        values = []
        for size in range(min(most, len(free)) + 1):
            for chosen in itertools.combinations(free, size):
                loss = np.sum(np.delete(y, [*chosen, *keep]) ** 2) / 2
                fit = loss if goal == "j0" else 8 * math.log(2 * loss / 8)
                values.append(fit + cost(goal, size, 8, len(free), fitted=size + len(keep) + 1))

        def some(counts, free=free):
            return rng.choice(2 * len(free), rng.choice(counts))

        taken = []
        names = [0]
        for new in range(1, 2 * rng.integers(1, 6), 2):
            node = names.pop(rng.integers(len(names)))
            if rng.random() < 0.4:
                taken.append(step(BOUND, node, 1, some([0, 1, 2]), some([0, 0, 1, 2]), x=np.zeros(5)))
            taken += [step(FULL, node)] * (rng.random() < 0.05)
            taken.append(step(SPLIT, node, new, some([1, 2, 4])))
            names += [new, new + 1]
        taken += [step(BOUND, node, 1, some([0, 1]), some([0, 1]), x=np.zeros(5)) for node in names]
        stated = problem(np.eye(8, 5), y, keep=keep, most=most, goal=goal)
        lent = relaxation(1, range(5), diagonal=np.full(5, 1 - 1e-11))
        bound = checked(stated, lent, steps(*taken), model(np.zeros(5))).lower_bound
        assert bound <= min(values)
        tight += bound > min(values) - 1e-6
    assert tight > 20


@pytest.mark.parametrize("loss", losses.NAMES)
def test_phi_is_the_least_of_f_plus_a_line(loss):
    for y, v in itertools.product([0.0, 1.0] + [7.0] * (loss in ("ls", "poisson", "kl")), [-3, -0.9, -0.2, 0, 0.4, 2]):

        def tilted(t, y=y, v=v):
            return smooth(loss, np.array([t]), np.array([y]), background=0.5)[0] + v * t

        reach = (-0.5 + 1e-12 if loss == "kl" else -1e3, 20 if loss == "poisson" else 1e3)
        least = optimize.minimize_scalar(tilted, bounds=reach, method="bounded", options={"xatol": 1e-10}).fun
        with np.errstate(all="ignore"):
            terms, in_domain = losses.phi(loss, np.array([v], float), np.array([y]), 0.5)
        assert sum(terms)[0] == pytest.approx(least, abs=1e-6) if in_domain[0] else least < -100


def test_a_point_outside_the_domain_says_nothing(checked):
    stated = problem([[1], [1]], [1, 0], -1e-9, 1e-9, loss="logistic", lambda0=0)
    for u, bound in (([0.5, -0.5], 2 * math.log(2)), ([0.5, 0.5], 0), ([0.5, -1.5], 0)):
        assert checked(stated, steps(step(BOUND, 0, u=u)), model([0])).lower_bound == pytest.approx(bound)


def test_a_constant_column_may_lower_ebic(checked):
    """EBIC's cost falls from size 4 to size 5 of 5, so a model gains by a column that does nothing."""
    A = np.column_stack([np.eye(6, 4), np.zeros(6)])
    y = np.array([99, 99, 99, 99, 1, 1])
    lent = relaxation(1, range(4), diagonal=np.full(4, 1 - 1e-13))
    verdict = checked(problem(A, y, goal="ebic"), lent, steps(step(BOUND, 0, 1, x=[*y[:4], 0])), model([*y[:4], 1]))
    assert verdict.score == pytest.approx(6 * math.log(2 / 6) + 5 * math.log(6))
    assert verdict.score - 1e-6 < verdict.lower_bound <= verdict.score


def test_the_model_is_valued_exactly_however_its_terms_cancel(checked):
    A = np.array([[0.1, 1, 0.1, 0.3], [0.7, 2, 0.7, 0.3]])
    x = [1e40, 1 / 3, -1e40, 1e17]
    offset = -0.3 * 1e17
    residuals = [
        sum(Fraction(a) * Fraction(v) for a, v in zip(row, x, strict=True)) + Fraction(offset) - 1 for row in A
    ]
    verdict = checked(problem(A, [1, 1], offset=offset, lambda0=0), model(x))
    assert verdict.j0 == pytest.approx(float(sum(r**2 for r in residuals) / 2), rel=1e-14)


@pytest.mark.parametrize(
    ("changes", "found"),
    [({"upper": 3.9}, BEST), ({"most": 1}, BEST), ({}, model(ZERO, 1.0)), ({}, model([np.nan, np.inf, 0, 0]))],
)
def test_a_model_that_is_not_allowed_is_never_the_best(changes, found, checked):
    verdict = checked(problem(np.eye(4), Y, **changes), EXTRACTED, steps(step(BOUND, 0, 1, x=ZERO)), found)
    assert (verdict.status, verdict.j0, verdict.gap) == ("gap", np.inf, np.inf)


def damage(arrays, rng):
    """Change some entries of one array, within its type."""
    array = arrays[rng.choice([name for name in arrays if arrays[name].size and not name.endswith("_count")])]
    where = rng.random(array.size) < rng.choice([1 / array.size, 0.3, 1])
    if array.dtype.kind == "f":
        with np.errstate(all="ignore"):
            array[where] *= rng.choice([0, -1, 0.5, 0.99, 1.01, 2, 1e-30, 1e30, np.inf, np.nan])
    else:
        array[where] = rng.choice([rng.permutation(array), array ^ 1, 0 * array])[where]


@pytest.mark.parametrize("loss", losses.NAMES)
def test_altered_steps_and_other_data_never_overstate(loss, path):
    rng = np.random.default_rng(1)
    above_zero = 0
    for seed in range(4 if loss == "ls" else 2):
        A, y, settings = table(seed, loss, columns=5)
        own = Problem(A, y, loss, alpha=0.02, **settings)
        solve(own, "exact", proof=path, local_search=False)
        original = shutil.copy(path, path.with_name(f"original{seed}.proof"))
        assert verify(path, own) == verify(path)

        # One column comes to explain y better, so that the steps cut off the new optimum.
        other = A.toarray() if sparse.issparse(A) else A.copy()
        other[:, seed] += 0.1 * other[:, seed].std() * (y - y.min()) / y.std()
        for matrix in (A, other):
            least, _ = least_losses(matrix, y, loss, settings)
            optimum = np.min(least + own.lambda0 * np.arange(least.size))
            data = Problem(matrix, y, loss, own.lambda0, **settings)
            for changes in [0] + [1, 1, 2] * 7:
                contents = files.load(original)
                for _ in range(changes * (len(contents) > 2)):
                    damage(contents[rng.integers(1, len(contents) - 1)][1], rng)
                try:
                    bound = verify(files.save(path, contents), data).lower_bound
                except InputError:
                    assert changes
                    continue
                assert bound <= optimum * (1 + 1e-12)
                above_zero += bound > 0
    assert above_zero > 10
