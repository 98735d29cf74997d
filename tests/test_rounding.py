"""Rounding is not data, and units do not change an answer."""

import functools
import itertools
import random
from fractions import Fraction

import numpy as np
import pyomo.environ as pyo
import pytest
from answers import assert_optimum, condition, model_of, solve
from rounding_models import CASES, reactor_mass_balance

from pyomo_sbb.drive import solve as solving
from pyomo_sbb.form import radius
from pyomo_sbb.form.box import Box
from pyomo_sbb.form.draft import Draft, Row
from pyomo_sbb.form.form import Rows, Sparse
from pyomo_sbb.reformulate.affine import Residues
from pyomo_sbb.reformulate.cholesky import completed, sum_of_squares
from pyomo_sbb.reformulate.parallel_rows import merge_parallel_rows
from pyomo_sbb.reformulate.presolve import Presolve
from pyomo_sbb.relax.big_m import shrink_big_ms

INF = float("inf")
UNITS = (1e-9, 1e-5, 1, 1e4, 1e9)
FREE = "x.bounds = y.bounds = None, None; "
OPTIMA = {
    "x.domain = Binary; require(50 <= 1e8*x); least(x + y**2)": 1,
    "x.domain = Binary; y.bounds = 0, None; require(y <= 1e9*x); require(y >= 0.05); least(7*x + y)": 7.05,
    "x.bounds = 0.1 + 0.2, 0.3; least(x + y**2)": 0.3,
    "require(0.1*x + 0.2*x <= 0.3*x); most(x - y**2)": 3,
    "require(x*y <= z); require(-0.3*x*y >= -0.3*z); require(3*z <= 3*x*y); least(z)": -2,
    FREE + "least((x - 1e6)**2 - 2*(x - 1e6)*(y - 273.15) + (y - 273.15)**2 + 2*(x - 1e6 - y + 273.15))": -1,
    # In nanometres, the start at zero looks like an optimum of zero.
    FREE + "x.value = y.value = 0; least(1e18*(x**2 - x*y + y**2) + 3e9*x)": -3,
    "x.value = 0; least(1e18*x**2 + 1e10*x)": -25,
    "x.value = 0; require(1e9*x >= -5); least(1e9*x)": -5,
    "x.value = 0; least(1e16*x**4 - 2e8*x**2)": -1,
    # A bound and a coefficient that Python has computed.
    "x.bounds = 0, 0.3 - (0.1 + 0.2); require(x + y >= 0.5); least(x + y**2)": 0.25,
    "require((100 - 70.1 - 19.8 - 10.1)*x == 0); most(x)": 3,
    # A penalty, written both ways, beside small quadratic terms.
    "x.bounds = y.bounds = 0, 1e3; least(1e9*(x - y)**2 - 1e-5*x*y + 0.003*x)": -7,
    "x.bounds = y.bounds = 0, 1e6; least(1e6*(x - y)**2 - 1e-8*x*y + 0.003*x)": -7000,
    "least(1e-5*(x**2 + x*y + 2*y**2) + 1e10*(x + y - 1)**2)": 0.875e-5,
    # The row cancels, and the objective is only the variable that it limits.
    "x.bounds = y.bounds = 0, 1e8; z.bounds = None, None; require(z >= x**2 - 2*x*y + y**2 + 2); least(z)": 2,
}
# Maxima that are small, and not zero.
SMALL = {
    "x.bounds = 0, 1; most(x**400*(1 - x)**100)": 0.8**400 * 0.2**100,
    "x.bounds = 0, 1; x.value = 0; most(x**30*(1 - x)**20)": 0.6**30 * 0.4**20,
    "x.value = y.value = 0; require((x/3e-4)**2 + (y/3e-4)**2 <= 1); most(x*y**3)": 3e-4**4 * 27**0.5 / 16,
    "for v in (x, y, z): v.setlb(0); v.value = 0; require(1e6*v <= 20)\nmost(x*y*z)": 8e-15,
}
ZEROS = (
    "least({unit}*(100*(y - x**2)**2 + (1 - x)**2))",
    "least({unit}*((x*y - 0.7)**2 + (x - 1.3*y)**2))",
    "require(x + y >= 0.3); least({unit}*(x + y - 0.3))",
    "least({unit}*(x**2 - 0.2*x + 0.01))",
)


@pytest.mark.parametrize(("build", "optimum"), [pytest.param(c[1], c[3], id=c[0]) for c in CASES])
def test_models_whose_rounding_cancels(build, optimum):
    assert_optimum(build(), optimum)


@pytest.mark.parametrize("text", OPTIMA)
def test_optima(text):
    assert_optimum(model_of(text), OPTIMA[text])


@pytest.mark.parametrize("text", SMALL)
def test_a_small_optimum_is_not_taken_for_zero(text):
    model = model_of(text)
    assert condition(solve(model, node_limit=20_000)) == "optimal"
    assert model.goal() / SMALL[text] == pytest.approx(1, abs=2e-4)


def rod(steps=50):
    """-u'' = 1 with u(0) = 0 and u(1) <= 1, which makes u(1/2) at most 0.625. The start is feasible."""
    m, h = pyo.ConcreteModel(), 1 / steps
    u = m.u = pyo.Var(range(steps + 1), bounds=(0, 100), initialize=lambda _, k: k * h * (1 - k * h) / 2)
    u[0].fix(0)
    m.bent = pyo.Constraint(range(1, steps), rule=lambda _, k: (u[k + 1] - 2 * u[k] + u[k - 1]) / h**2 == -1)
    m.end, m.middle = (
        pyo.Constraint(expr=u[steps] <= 1),
        pyo.Objective(expr=u[steps // 2], sense=pyo.maximize),
    )
    return m


def test_radii_do_not_grow_along_a_recurrence():
    assert_optimum(rod(), 0.625)


def test_a_point_outranks_a_rewrite_that_loses_it(monkeypatch):
    def faulty(self, clock):
        self.draft.rows.append(Row({0: 1.0}, 50.0, INF))

    monkeypatch.setattr(Presolve, "run", faulty)
    assert_optimum(model_of("x.bounds = 0, 99; x.value = 2; y.value = 0; least((x - 1)**2 + y**2 + 1)"), 1)


def test_a_blurred_limit_does_not_shrink_a_circle_to_its_centre():
    text = "a, b = 512345.6, 5412345.7; x.bounds = a - 9, a + 9; y.bounds = b - 9, b + 9\n"
    text += "require(x**2 - 2*a*x + a*a + y**2 - 2*b*y + b*b <= 1); most(x - a)"
    assert solve(model_of(text), node_limit=20).problem.upper_bound > 0.99


def test_a_point_blurred_by_a_wide_box_is_not_a_zero():
    m = model_of(
        "x.bounds = 0, 25e6/3; y.bounds = 0, 250/9; u, v = 12*x, 3600000*y\n"
        "square = 0.8*u**2 + 0.11*u**2 + 0.09*u**2 - 241920000*x*y + 7.84*v**2\n"
        "least(9.869232667160129e-06*(square - 108*x + 90720000*y + 22.45))"
    )
    results, best = solve(m, node_limit=30), 9.869232667160129e-06 * 2.2
    assert results.problem.lower_bound <= best
    assert condition(results) != "optimal" or results.problem.upper_bound == pytest.approx(best, rel=2e-4)


def test_terms_that_cancel_do_not_widen_what_counts_as_zero():
    """Two squared residuals around a far origin, multiplied out."""
    m = model_of(
        "x.bounds = 0.0239, 1.2189; y.bounds = 239.0057, 240.2008\n"
        "x.value, y.value = 0.7170172084130019, 239.60325047801146\n"
        "inner = 306.454994292736*x**2*y - 146489.003008*x**2 - 14.6489003008*x*y + 6680.2346496*x\n"
        "rest = 17505873.505856*x**2 - 759798.71*x + 3818418.578125\n"
        "least(y*(inner + 66.741076*y - 31927.5287) + rest)"
    )
    results = solve(m, node_limit=300)
    assert condition(results) == "optimal" and -1e-4 < results.problem.lower_bound <= 0


def test_a_point_whose_defining_rows_cancel_is_not_returned():
    m = model_of(
        "x.bounds = y.bounds = 0, 1e8; z.bounds = None, None; m.u, m.v = Var(), Var()\n"
        "require(m.u == y**2); require(m.v == 0.055*x**2 + 0.945*x**2)\n"
        "require(z == m.v - 2*x*y - 2*x + m.u + 2*y + 2.4); least(z)"
    )
    assert_optimum(m, 1.4)


@pytest.mark.parametrize("capacity", [6.84e10, None])
def test_rows_that_nearly_cancel_do_not_drown_a_margin(capacity):
    m = model_of(
        f"x.bounds = 0, {capacity}; y.bounds = 0, None; z.bounds = None, None\n"
        "loss = 1e8*(x/12 - y/12) - 0.03*y/12; expanded = z/12 - 100000001/12*x + 8333333.419166666*y\n"
        "require(expanded - x/12 + z/12 <= -y/12 + loss); require(x/12 >= y/12); require(expanded <= 0)\n"
        "require(z/12 <= loss); require(z/12 >= loss); require(7*x/12 >= 7*y/12); most(-z/12)"
    )
    assert solve(m, node_limit=20).problem.upper_bound >= 1.7099e8


def test_an_objective_that_the_rows_cancel_is_zero():
    text = (
        "w = m.w = Var(); x.bounds = y.bounds = z.bounds = w.bounds = 0, None\n"
        "require(x + z == 245.05); require(y + w == 431.15); require(x + y == 676.2); least(5.19*z + 1.1*w)"
    )
    results = solve(model_of(text))
    assert condition(results) == "optimal" and results.problem.upper_bound == pytest.approx(0, abs=1e-9)


def test_a_ray_gets_an_origin_that_rounding_does_not_blur():
    text = (
        "x.bounds = y.bounds = 0, None; z.bounds = 0, 4/31536000\n"
        "require(60*y == 7e7*x); least(1.5e8*x - 240*y - (31536000*z)**2)"
    )
    assert condition(solve(model_of(text), node_limit=20)) == "unbounded"


def test_bounds_tightening_draws_nothing_from_a_residue():
    model = reactor_mass_balance()
    pyo.TransformationFactory("bounds_tightening").apply_to(model)
    assert model.c.bounds == (0, 10)


@functools.cache
def risks(size=8):
    factors = np.random.default_rng(2).uniform(-1, 1, (size, 2))
    return factors @ factors.T + np.diag(np.linspace(0.6, 1.6, size))


def few_assets(unit, held=3):
    risk, m = unit * risks(), pyo.ConcreteModel()
    assets = range(len(risk))
    m.w, m.held = pyo.Var(assets, bounds=(-1, 1)), pyo.Var(assets, domain=pyo.Binary)
    m.link = pyo.Constraint(assets, [-1, 1], rule=lambda m, i, sign: sign * m.w[i] <= m.held[i])
    m.few = pyo.Constraint(expr=sum(m.held.values()) <= held)
    m.invested = pyo.Constraint(expr=sum(m.w.values()) == 1)
    m.risk = pyo.Objective(expr=sum(risk[i, j] * m.w[i] * m.w[j] for i in assets for j in assets))
    choices = itertools.combinations(assets, held)
    return m, min(1 / np.linalg.inv(risk[np.ix_(chosen, chosen)]).sum() for chosen in choices)


@pytest.mark.parametrize("unit", UNITS)
def test_optimal_does_not_depend_on_the_objectives_units(unit):
    model, least = few_assets(unit)
    assert condition(solve(model)) == "optimal"
    assert model.risk() / least == pytest.approx(1, abs=1e-4)


def test_a_given_absolute_gap_is_absolute():
    results = solve(few_assets(1e-9)[0], abs_gap=1e-6)
    assert condition(results) == "optimal" and results.solver.nodes == 1


@pytest.mark.parametrize("unit", UNITS)
@pytest.mark.parametrize("text", ZEROS)
def test_an_optimum_of_zero_ends_quickly(text, unit):
    model = model_of(text.format(unit=unit))
    assert condition(solve(model, node_limit=50)) == "optimal"
    assert abs(model.goal()) <= 1e-6 * unit


def test_an_accepted_start_outranks_a_proof_of_infeasibility():
    model = model_of("x.value = 1; require(x <= 1 - 9e-7); require(x >= 1 + 9e-7); least(x + y**2)")
    results = solve(model)
    assert condition(results) != "infeasible" and results.problem.upper_bound < INF


def test_a_second_look_that_proves_nothing_is_not_infeasible(monkeypatch):
    monkeypatch.setattr(solving, "_SECOND_LOOK_NODES", 0)
    results = solve(model_of("require(x == 0.3333333); require(3*x == 1); least(x + y**2)"))
    assert condition(results) == "unknown"


def decimal(pick):
    return Fraction(pick.randint(-999, 999) or 1, 100) * Fraction(10) ** pick.randint(-6, 6)


def test_a_radius_holds_what_the_author_meant():
    pick, residues = random.Random(0), 0
    operations = {radius.plus: "__add__", radius.minus: "__sub__", radius.times: "__mul__"}
    operations[radius.over] = "__truediv__"
    for _ in range(300):
        pairs = [(float(meant), meant) for meant in (decimal(pick) for _ in range(3))]
        for _ in range(12):
            (a, p), (b, q), operation = *pick.choices(pairs, k=2), pick.choice(list(operations))
            if (operation is radius.over and not b) or not 1e-40 < abs(p) + abs(q) < 1e40:
                continue
            value, meant = operation(a, b), getattr(p, operations[operation])(q)
            assert abs(Fraction(value) - meant) <= Fraction(radius.radius(value)) * Fraction(101, 100)
            assert meant or not value
            residues += not value
            pairs.append((value, meant))
    assert residues > 50


def test_merged_rows_admit_the_same_points():
    pick, merged = random.Random(1), 0
    for _ in range(300):
        draft, point = Draft(), [decimal(pick) for _ in range(3)]
        draft.add_variables([-1e9] * 3, [1e9] * 3, [False] * 3)
        weights, rows = [decimal(pick) for _ in point], []
        for _ in range(3):
            scaled = [weight * factor for factor in [decimal(pick)] for weight in weights]
            limit = float(sum(a * x for a, x in zip(scaled, point, strict=True)))
            limits = pick.choice([(limit, limit), (-INF, limit), (limit, INF), (limit - abs(limit), INF)])
            rows.append(Row(dict(enumerate(map(float, scaled))), *limits))
        sides = {
            (limit > 0) == (row.linear[0] > 0)
            for row in rows
            for limit in (-(row.lower > -INF), row.upper < INF)
            if limit
        }
        kept = merge_parallel_rows(rows, Residues(draft))
        merged += len(kept) == 1
        for row in kept:
            terms = [row.linear[j] * float(x) for j, x in enumerate(point)]
            room = 1e-14 * sum(map(abs, terms))
            assert row.lower - room <= sum(terms) <= row.upper + room
        assert len(kept) > 1 or (kept[0].lower > -INF) + (kept[0].upper < INF) == len(sides)
    assert merged > 250


def test_a_smaller_big_m_keeps_every_point():
    pick, shrunk = random.Random(2), 0
    for _ in range(500):
        least, big = pick.choice([0, 0, -7, 2024]), pick.choice([-1, 1]) * 10 ** pick.randint(4, 9)
        weight, most, sign = decimal(pick), abs(decimal(pick)), pick.choice([-1, 1])
        limit = weight * most * Fraction(pick.randint(0, 10), 10) + big * (least + pick.randint(0, 1))
        limit = Fraction(float(limit)) if radius.is_exact(float(limit)) else limit
        matrix = Sparse.from_rows([{0: sign * float(weight), 1: sign * float(big)}])
        rows = Rows(matrix, *np.array(sorted([-sign * INF, sign * float(limit)]))[:, None])
        shrink_big_ms(rows, np.array([1]), Box(np.array([0.0, least]), np.array([float(most), least + 1])))
        shrunk += abs(matrix.value[1]) < abs(big)
        for tenths, switch in itertools.product(range(11), (least, least + 1)):
            if weight * most * tenths / 10 + big * switch <= limit:
                terms = matrix.value * [float(most * tenths / 10), switch]
                room = 1e-15 * abs(terms).sum()
                assert rows.lower[0] - room <= terms.sum() <= rows.upper[0] + room
    assert shrunk > 50


def test_squares_equal_a_singular_quadratic_in_odd_units():
    generator = np.random.default_rng(3)
    for _ in range(200):
        size = generator.integers(2, 7)
        units = 10.0 ** generator.integers(-6, 7, size)
        factor = (generator.integers(1, 50, (generator.integers(1, size + 1), size)) / 10) * units
        matrix, slopes = factor.T @ factor, factor.T @ generator.integers(1, 9, len(factor))
        squares = sum_of_squares(matrix, radius.ALLOWED * abs(matrix))
        assert len(squares.pivots) == np.linalg.matrix_rank(factor / units)
        shifts, left, constant = completed(squares, 1.0, slopes.tolist())
        x = generator.normal(size=size) / units
        value = squares.weights @ (squares.directions @ x + shifts) ** 2 + np.dot(left, x) + constant
        assert value == pytest.approx(x @ matrix @ x + slopes @ x, abs=1e-8)
        # A slope along the flat directions would make a ray of it.
        assert not any(left) or len(squares.pivots) < len(factor)
        assert sum_of_squares(matrix - 1e-9 * np.diag(matrix.diagonal()), 0 * matrix) is None or (
            len(squares.pivots) == size
        )
