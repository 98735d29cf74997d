"""A list that is called complete lacks no solution, and no step of the proof loses one."""

import itertools
import math
import random

import numpy as np
import pyomo.environ as pyo
import pytest
from sampling import interval, one_term, sampled_model, within

from pyomo_sbb.clock import Clock
from pyomo_sbb.form.box import Box
from pyomo_sbb.form.curves import Curve
from pyomo_sbb.form.form import CURVED, FLOOR, POWER, PRODUCT, QUOTIENT, SQUARE, uncrossed
from pyomo_sbb.form.functions import NAMES
from pyomo_sbb.form.values import lift, violation
from pyomo_sbb.options import Options
from pyomo_sbb.plugin.translate import translate
from pyomo_sbb.several.balls import Ball, solve_enclosed
from pyomo_sbb.several.dense import Dense
from pyomo_sbb.several.domains import Domains, keeping_every_point
from pyomo_sbb.several.frontier import Frontier, Part
from pyomo_sbb.several.goal import Goal
from pyomo_sbb.several.intervals import Enclosures
from pyomo_sbb.several.isolation import Isolator
from pyomo_sbb.several.pool import Pool


@pytest.fixture(autouse=True)
def quiet_arithmetic():
    with np.errstate(all="ignore"):
        yield


def listed(m, **options):
    results = pyo.SolverFactory("sbb").solve(m, options=options)
    points = []
    for k in range(len(m.solutions)):
        m.solutions.select(k)
        points.append([variable.value for variable in m.x.values()])
    return np.array(points), results.solver.solution_objectives, results.solver.solutions_complete


def integer_model(pick, family):
    """Each family invites a technique that keeps one optimum and drops others."""
    count, weight = pick.randint(3, 5), lambda: pick.choice([-2, -1, 0, 0, 1, 1, 3, 0.1, 0.7])
    domains = [range(low := pick.randint(-2, 1), low + pick.randint(2, 4)) for _ in range(count)]
    a, b, c = ([weight() for _ in range(count)] for _ in range(3))
    if family in ("symmetry", "tables"):
        domains = [range(2 + (family == "symmetry"))] * count

    def dot(weights, x):
        return sum(w * v for w, v in zip(weights, x, strict=True))

    def ring(x):
        return [u * v for u, v in zip(x, x[1:] + x[:1], strict=True)]

    objective, rows = {
        "linear": (lambda x: dot(a, x), lambda x: [(dot(b, x), 1.05), (sum(x), 3)]),
        "symmetry": (lambda x: sum(v**2 - 2 * v for v in x) + sum(ring(x)), lambda x: [(-sum(x), -2)]),
        "dual fixing": (lambda x: x[0] * x[1] + dot(a, x), lambda x: [(x[0] ** 2 + sum(x[2:]), 2)]),
        "tables": (lambda x: dot(a, ring(x)) + dot(b, x), lambda x: []),
        "parts": (lambda x: sum((v - w) ** 2 for v, w in zip(x, a, strict=True)), lambda x: []),
        "nonconvex": (lambda x: dot(a, ring(x)) + dot(b, x), lambda x: [(dot(c, ring(x)), 1.05)]),
    }[family]
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(count), within=pyo.Integers, bounds=lambda m, j: (domains[j][0], domains[j][-1]))
    x, sense = list(m.x.values()), pick.choice([1, -1])
    m.f, m.rows = pyo.Objective(expr=sense * objective(x), sense=sense), pyo.ConstraintList()
    m.rows.add(sum(x) <= 99)  # a variable in no constraint would not count
    for body, limit in rows(x):
        m.rows.add(body + 1e-3 * (x[0] - x[0]) <= limit)
    points = itertools.product(*domains)
    values = {x: objective(x) for x in points if all(body <= limit for body, limit in rows(x))}
    return m, sense, values


FAMILIES = ["linear", "symmetry", "dual fixing", "tables", "parts", "nonconvex"]


@pytest.mark.parametrize("seed", range(12))
def test_the_k_best_integer_points_are_those_of_enumeration(seed):
    pick = random.Random(seed)
    m, sense, values = integer_model(pick, FAMILIES[seed % len(FAMILIES)])
    k, gap = pick.randint(2, 8), pick.choice([None, None, 0, 1])
    best = sorted(values.values())
    wanted = [value for value in best if gap is None or value <= best[0] + gap + 1e-12]
    points, objectives, is_complete = listed(m, solutions=k, solution_gap=gap)
    assert [sense * value for value in objectives] == pytest.approx(wanted[:k], abs=1e-9)
    assert [values[tuple(x)] for x in points] == pytest.approx(wanted[:k], abs=1e-9)
    assert len({tuple(x) for x in points}) == len(points)
    assert is_complete == (gap is None or len(wanted) <= k)


@pytest.mark.parametrize("seed", range(12))
def test_the_real_roots_of_a_polynomial_are_those_of_numpy(seed):
    generator = np.random.default_rng(seed)
    degree, unit, size = generator.integers(2, 11), *(10.0 ** generator.integers(-3, 3, 2))
    if seed % 2:
        coefficients = generator.normal(size=degree + 1).round(2) + np.eye(degree + 1)[0] * 1e-3
    else:
        coefficients = np.poly(generator.choice(np.arange(-15, 16), min(degree, 7), replace=False) / 5)
    roots = np.roots(coefficients)
    roots = np.sort(roots[(roots.imag == 0) & (abs(roots) < 4)].real)
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0], bounds=(-4 * unit, 4 * unit))
    m.root = pyo.Constraint(
        expr=sum(size * c * (m.x[0] / unit) ** p for p, c in enumerate(coefficients[::-1])) == 0
    )
    points, _, is_complete = listed(m, solutions=12, solution_distance=1e-4 * unit)
    assert is_complete and points.ravel() / unit == pytest.approx(roots, abs=1e-7)


def mixed_coordinates(generator, count):
    """A model, and coordinates y = matrix @ x in which its answers are known."""
    m, matrix = pyo.ConcreteModel(), np.eye(count) + generator.uniform(-0.4, 0.4, (count, count)).round(2)
    m.x, m.rows = pyo.Var(range(count), bounds=(-3.05, 3.05)), pyo.ConstraintList()
    return m, matrix, [sum(a * x for a, x in zip(row, m.x.values(), strict=True)) for row in matrix]


def assert_same_points(found, wanted):
    assert len(found) == len(wanted)
    assert all(abs(found - x).max(axis=1).min() < 1e-5 for x in wanted)


@pytest.mark.parametrize("seed", range(4))
def test_all_roots_of_a_coupled_system(seed):
    generator = np.random.default_rng(seed)
    m, matrix, y = mixed_coordinates(generator, 2 + seed % 2)
    roots = [generator.choice(np.arange(-9, 10), generator.integers(1, 4), replace=False) / 4 for _ in y]
    sides = [
        math.prod(pyo.tanh(v - r) if seed % 3 else v - r for r in own)
        for v, own in zip(y, roots, strict=True)
    ]
    for side, other in zip(sides, [*sides[1:], 0], strict=True):
        m.rows.add(side + 0.3 * other == 0)
    wanted = [
        x for point in itertools.product(*roots) if abs(x := np.linalg.solve(matrix, point)).max() < 3.05
    ]
    points, _, is_complete = listed(m, solutions=30)
    assert is_complete
    assert_same_points(points, wanted)


@pytest.mark.parametrize("seed", range(4))
def test_all_local_minima_of_a_polynomial(seed):
    generator = np.random.default_rng(seed)
    slope = np.poly(turns := np.sort(generator.choice(np.arange(-9, 10), 5, replace=False)) / 5)
    coefficients, end = np.polyint(slope) * (-1) ** seed, 2.5
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), bounds=(-end, end))
    m.half = pyo.Constraint(expr=m.x[1] == m.x[0] / 2)
    m.f = pyo.Objective(expr=sum(c * m.x[0] ** p for p, c in enumerate(coefficients[::-1])))
    minima = [-end, *turns[1::2], end] if seed % 2 else turns[::2]
    points, objectives, is_complete = listed(m, solutions=9)
    assert is_complete and objectives == sorted(objectives)
    assert_same_points(points, [[x, x / 2] for x in minima])


def planted_minimum(generator):
    """A strict local minimum by construction, with rows and bounds that bind there, some without a price."""
    count = generator.integers(1, 5)
    point, m = generator.uniform(-2, 2, count).round(2), pyo.ConcreteModel()
    m.x, m.rows = pyo.Var(range(count), bounds=(-3, 3)), pyo.ConstraintList()
    steps = [x - at for x, at in zip(m.x.values(), point.tolist(), strict=True)]

    def line():
        return sum(a * step for a, step in zip(generator.normal(size=count).round(1), steps, strict=True))

    def curved():
        """Zero at the point."""
        function = generator.choice(
            [pyo.sin, pyo.atan, pyo.tanh, lambda t: t / (2 + t * t), lambda t: pyo.exp(t) - 1]
        )
        return function(line() + 1.03 * steps[0]) + line() * line()

    objective = 0.05 * sum(step**2 for step in steps) + line() ** 3
    for _ in range(generator.integers(count + 1)):
        row, price, kind = curved(), generator.choice([0, 0.5, 3]), generator.integers(3)
        m.rows.add(row == 0 if kind == 0 else row >= 0 if kind == 1 else -row <= 0)
        objective += price * row - float(kind == 0) * row**2
    for x, step, at in zip(m.x.values(), steps, point.tolist(), strict=True):
        if (side := generator.choice([-1, 1, 0, 0, 0])) and count > 1:
            x.bounds = (at, 3) if side > 0 else (-3, at)
            objective += side * generator.choice([0, 1]) * step
        elif generator.random() < 0.15:
            objective += abs(step) + 0.5 * step
    m.f = pyo.Objective(expr=objective)
    translation = translate(m, Clock())
    return translation.literal, point[[x.index() for x in translation.variables]]


def goal_of(literal):
    goal = Goal(literal, Options(solutions=10**6), np.ones(literal.n_original, bool), 1.0, 0.0)
    return goal, keeping_every_point(literal, goal.options, Clock())


def assert_kept(literal, points, generator, boxes):
    """One step of the search, on boxes of any size around each point."""
    goal, problem = goal_of(literal)
    isolator = Isolator(goal, problem, Clock())
    isolator._look_for_solution = lambda *_, **__: None
    for x in points:
        bounds, frontier, slack = goal.with_integers_of(x), Frontier(), 1e-7 * (1 + abs(x))
        for _ in range(boxes):
            reach = 10 ** generator.uniform(-5, 1) * generator.choice([0, 1, 1, 1], (2, len(x)))
            box = Box(*bounds.nearest(x + [[-1], [1]] * reach * generator.random((2, len(x)))))
            isolator.process(Part(-math.inf, box), Pool(goal), frontier := Frontier())
            value = lift(literal, x)[literal.objective]
            assert any(
                Box(part.box.lower - slack, part.box.upper + slack).holds(x)
                and part.bound <= value + 1e-7 * (1 + abs(value))
                for part in (*frontier.open, *frontier.undecided)
            )


@pytest.mark.parametrize("seed", range(25))
def test_no_box_loses_a_local_minimum(seed):
    generator = np.random.default_rng(seed)
    literal, x = planted_minimum(generator)
    assert_kept(literal, [x], generator, 8)


@pytest.mark.parametrize("seed", range(15))
def test_no_box_loses_a_solution_of_an_untidy_system(seed):
    literal, points = sampled_model(seed, 4)
    literal = uncrossed(literal)
    literal.terms.sums.value[literal.terms.sums.start[literal.objective] :][:1] = 0.0  # the objective
    exact = [x for x in points.T if violation(literal.rows, lift(literal, x)) <= 1e-14]
    assert_kept(literal, [x.copy() for x in exact], np.random.default_rng(seed), 3)


@pytest.mark.parametrize("seed", range(30))
def test_a_model_that_is_called_convex_is(seed):
    literal, points = sampled_model(seed, 8)
    goal, problem = goal_of(uncrossed(literal))
    domains, pairs = Domains(goal, problem), itertools.combinations(points.T.copy(), 2)
    for x, y in pairs:
        if (x == y)[goal.integers].all() and domains.is_convex_at(x):
            ends, middle = (
                [lift(literal, end)[literal.objective] for end in (x, y)],
                lift(literal, (x + y) / 2),
            )
            assert violation(literal.rows, middle) <= 1e-5
            assert middle[literal.objective] <= sum(ends) / 2 + 1e-7 * (1 + max(map(abs, ends)))


TERMS = [(op, None) for op in (PRODUCT, QUOTIENT, SQUARE, POWER, FLOOR)]
TERMS += [(CURVED, Curve(name)) for name in NAMES if name == "abs" or hasattr(pyo, name)]
TERMS += [(CURVED, Curve("power", (p,))) for p in (3.0, 4.0, -1.0, -2.0, 0.6, 1.5, -0.5)]


@pytest.mark.parametrize(("op", "curve"), TERMS, ids=str)
def test_enclosures_hold_values_and_two_derivatives(op, curve, seed=0):
    form, generator, both = one_term(op, curve), np.random.default_rng(seed), np.arange(2)
    enclosures, dense = Enclosures(form), Dense(form)
    for _ in range(15):
        ends = [interval(generator) for _ in both]
        direction = generator.normal(size=2)
        found = (
            enclosures.over(Box(*np.array(ends).T)),
            enclosures.slopes(both),
            enclosures.bends(Box(direction, direction)),
        )
        for x in itertools.islice(
            zip(*(generator.permutation(within(generator, *end)) for end in ends), strict=False), 8
        ):
            exact = (
                dense.move_to(np.array(x)),
                dense.jacobian(both),
                dense.hessian(np.ones(1), both) @ direction,
            )
            if (
                all(((abs(part) < 1e18) & ((part == 0) | (abs(part) > 1e-100))).all() for part in exact)
                and max(map(abs, x)) < 1e18
                and min(map(abs, x)) > 1e-18
            ):
                for (lower, upper), part in zip(found, exact, strict=True):
                    slack = 1e-11 * abs(part) + 1e-100
                    assert ((lower <= part + slack) & (part - slack <= upper)).all(), (ends, x)


@pytest.mark.parametrize("seed", range(10))
def test_an_interval_system_holds_the_solution_of_each_of_its_members(seed):
    generator = np.random.default_rng(seed)
    matrix = Ball(generator.normal(size=(3, 3)) + 4 * np.eye(3), 10 ** generator.uniform(-9, -1, (3, 3)))
    sides = Ball(generator.normal(size=3), generator.random(3) / 10)
    enclosure = solve_enclosed(matrix, sides)
    for _ in range(30):
        x = np.linalg.solve(
            *(mid + radius * generator.choice([-1, 1], mid.shape) for mid, radius in (matrix, sides))
        )
        assert Box(enclosure.lower, enclosure.upper).holds(x)
    assert solve_enclosed(Ball(matrix.mid, abs(matrix.mid)), sides) is None
