"""The checker's rules never lose a feasible point, whatever they are asked."""

import ast
import contextlib
import itertools
import math
import operator
import random
import subprocess
import sys
from fractions import Fraction
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from flint import arb, ctx, fmpq
from pyomo.contrib.solver.common.util import IncompatibleModelError
from pyomo.core.expr import numeric_expr

from benchmarks.fuzz_models import evaluate, generate
from pyomo_sbb import cli
from pyomo_sbb.checker.curves import CURVES, power
from pyomo_sbb.checker.exact import INF, PRECISION, down, exact, up
from pyomo_sbb.checker.point import lift, objective_at
from pyomo_sbb.checker.reading import read
from pyomo_sbb.checker.steps import Proof
from pyomo_sbb.checker.verdict import Invalid
from pyomo_sbb.form.functions import FUNCTIONS

ROOT = Path(__file__).parents[1]
EXPONENTS = (-3, -2, -1, -1.7, -0.5, 0.3, 0.5, 1, 1.5, 2, 3, 4)
EVERY_CURVE = CURVES | {f"power {p}": power(exact(p)) for p in EXPONENTS}
ENDS = (
    -INF,
    -1e300,
    -1e6,
    -7.0,
    -math.pi / 2,
    -1.0,
    -1e-300,
    0.0,
    1e-300,
    0.3,
    1 / math.e,
    1.0,
    math.pi,
    9.0,
    1e20,
    INF,
)


@pytest.fixture(autouse=True)
def precision():
    with ctx.workprec(PRECISION):
        yield


def test_rounding_is_outward_and_tight():
    pick = random.Random(0)
    for _ in range(2000):
        q = Fraction(pick.randint(-(10**20), 10**20), pick.randint(1, 10**20)) * Fraction(2) ** pick.randint(
            -1150, 1100
        )
        for number in (fmpq(q.numerator, q.denominator), arb(fmpq(q.numerator, q.denominator))):
            low, high = down(number), up(number)
            assert low <= q <= high <= math.nextafter(math.nextafter(low, INF), INF)
    assert (down(arb.nan()), up(arb.nan())) == (-INF, INF)
    for vast in (arb(1e20).exp(), arb(-1e20).exp(), -arb(1e20).exp()):
        assert arb(down(vast)) <= vast <= arb(up(vast))


def test_every_function_that_pyomo_and_the_solver_share_has_a_curve():
    assert {name for name in FUNCTIONS if hasattr(pyo, name)} | {"abs"} <= CURVES.keys()


@pytest.mark.parametrize("name", EVERY_CURVE)
def test_a_curve_has_the_values_and_slopes_of_its_function(name):
    kind, _, p = name.partition(" ")
    curve, checked = EVERY_CURVE[name], 0
    for x in (-2.5, -0.6, 0.2, 0.7, 1.4, 3.0):
        if curve.domain[0] < x < curve.domain[1]:
            value, slope, _ = FUNCTIONS[kind].jet(x, [float(p or 0)])
            assert (float(curve.value(arb(x))), float(curve.slope(arb(x)))) == pytest.approx((value, slope))
            checked += 1
    assert checked >= 2


@pytest.mark.parametrize("name", EVERY_CURVE)
def test_images_and_lines_hold_whatever_the_range_and_the_hints(name):
    curve, pick, lines = EVERY_CURVE[name], random.Random(name), 0

    def end():
        return pick.choice([pick.choice(ENDS), pick.uniform(-8, 8), pick.uniform(-1.2, 1.2)])

    for _ in range(80):
        low, high = sorted((end(), end()))
        if low == INF or high == -INF:
            continue
        points = [x for x in ENDS if low <= x <= high and math.isfinite(x)]
        points += np.linspace(*np.clip([-12, 12], low, high), 25).tolist()
        graph = [(x, f) for x in points if (f := curve.value(arb(x))).is_finite()]
        least, most = curve.image(low, high)
        assert not any(f < least or f > most for _, f in graph), (low, high)
        for sign in (1, -1):
            touch = pick.choice(points)
            slope = pick.choice([0.0, pick.uniform(-3, 3), sign * float(curve.slope(arb(touch)))])
            if math.isfinite(slope):
                c = curve.intercept(sign, slope, low, high, pick.choice([[touch], [touch, end()], []]))
                assert not any(sign * f - arb(slope) * x < c for x, f in graph), (low, high, sign, slope)
                lines += c > -INF
    assert lines > 20


def test_the_reading_agrees_with_floats():
    compared = 0
    for seed in range(60):
        case = generate(seed)
        built = case.build()
        model = read(built)
        point = [0.0 if x is None else case.known[x.index()] for x in model.variables.values()]
        try:
            values = lift(model, point)
        except Invalid:  # on the edge of a domain, where floats may be on its other side
            continue
        bodies = [model.terms[model.objective].data, *(constraint.body for constraint in model.constraints)]
        texts = [f"{model.sign}*({case.objective})", *(body for _, body, _ in case.rows)]
        for body, text in zip(bodies, texts, strict=False):
            if "floor" not in text and "ceil" not in text:
                found = float(arb(sum((a * values[j] for j, a in body.items()), fmpq(0))))
                assert found == pytest.approx(float(evaluate(text, case.known)), rel=1e-5, abs=1e-6), seed
                compared += 1
    assert compared > 90


def all_kinds_of_terms():
    m = pyo.ConcreteModel()
    x, y = m.x, m.y = pyo.Var(bounds=(-2, 3)), pyo.Var(bounds=(0.5, None))
    n, k = m.n, m.k = pyo.Var(bounds=(-2.5, 3), domain=pyo.Integers), pyo.Var(domain=pyo.Binary)
    m.rows = pyo.ConstraintList()
    m.rows.add(x * y + n * x - n * k + x * k <= 4)
    m.rows.add(2 * n + 3 * k - y >= -5.5)
    m.rows.add(x**n + y**x + pyo.floor(x) + pyo.ceil(y) - x / y <= 12)
    m.objective = pyo.Objective(
        expr=x**2 + n**2 + y**2 - abs(x) + pyo.sin(y) + y * pyo.log(y) + n**3 + k / (x - 0.25)
    )
    return m


def feasible_points(model):
    axes = {
        "x": (-2.0, -0.5, 0.0, 1.0, 3.0),
        "y": (0.5, 1.0, 4.25),
        "n": (-2.0, -1.0, 0.0, 1.0, 3.0),
        "k": (0.0, 1.0),
    }
    for point in itertools.product(*(axes[x.name] for x in model.variables.values())):
        try:
            objective_at(model, point, 0.0)
        except Invalid:
            continue
        yield point


def random_step(pick, proof):
    """Most are false. The numbers are few, so that many only just hold or just fail."""
    model = proof.model

    def number():
        return pick.choice([-2, -1, -0.5, 0, 0.5, 1, 1, 2, 3, pick.uniform(-4, 4)])

    def column(kinds=None):
        return pick.choice([j for j, term in enumerate(model.terms) if kinds is None or term.kind in kinds])

    def side():
        return pick.choice(["lower", "upper"])

    def linear():
        return [[number(), pick.choice([0, column(["variable"])])] for _ in range(pick.randint(1, 2))]

    def factor():
        return pick.choice([pick.randrange(len(model.rows)), *[[side(), column(["variable"])]] * 2])

    def reasons():
        options = [
            factor(),
            ["times", factor(), factor()],
            ["multiple", factor(), linear()],
            ["square", linear()],
        ]
        options += [
            ["chord", column(["variable"]), pick.randint(-2, 2)],
            ["line", column(CURVES), side(), number(), [number()]],
        ]
        return [[number(), pick.choice(options)] for _ in range(pick.choice([1, 1, 2]))]

    j, why = column(), reasons()
    operand = pick.choice(model.terms[j].operands or [j])
    whole, rest = linear(), [[abs(number()), factor()]] * pick.randint(0, 1)
    try:
        known = proof.derive(why)
        rounded = proof.region.rounding_row(known, proof._linear(whole), proof.derive(rest))
    except Invalid:
        known = rounded = pick.choice(model.rows)
    rows = [
        [[f"{a.p}/{a.q}", k] for k, a in row.linear.items()] + [[pick.choice([0, 0, -0.25]), 0]]
        for row in (known, rounded)
    ]
    return pick.choice(
        [
            *[["bounds", why, [[pick.choice([*known.linear, j]), side(), number()]]]] * 4,
            *[["image", j, side(), number()], ["shave", j, operand, side(), number()]] * 3,
            *[["empty", why], ["clash", j], ["row", rows[0], why], ["round", rows[1], why, whole, rest]] * 2,
            ["split", pick.choice([j, column(["variable"])]), side(), number()],
            pick.choice([["sum", linear()], ["product", j, column()], ["logarithm", column(["pow"])]]),
            pick.choice([["leaf"], ["cutoff", 20 + number()]]) if proof.waiting else ["clash", j],
        ]
    )


def is_within(region, values):
    ends = zip(region.lower, values, region.upper, strict=True)
    return not region.empty and not any(
        (low > -INF and value < exact(low)) or (high < INF and value > exact(high))
        for low, value, high in ends
    )


def holds(row, values):
    total = sum((a * values[j] for j, a in row.linear.items()), fmpq(0))
    return not (total < 0 or (row.equality and total > 0))


def test_no_step_that_is_accepted_loses_a_feasible_point():
    source, accepted = all_kinds_of_terms(), set()
    points = list(feasible_points(read(source)))
    assert len(points) > 50
    for seed in range(12):
        pick, proof = random.Random(seed), Proof(model := read(source))
        before, lifted = None, [lift(model, point) for point in pick.sample(points, 20)]
        for _ in range(150):
            step = random_step(pick, proof)
            try:
                proof.follow(step)
            except Invalid:
                continue
            accepted.add(step[0])
            if (
                now := repr((vars(proof.region), len(model.rows), len(model.terms), len(proof.waiting)))
            ) == before:
                continue
            before = now
            if len(lifted[0]) < len(model.terms):
                lifted = [lift(model, [float(values[j]) for j in model.variables]) for values in lifted]
            for values in lifted:
                regions = [(proof.region, len(model.rows)), *(entry[:2] for entry in proof.waiting)]
                homes = [rows for region, rows in regions if is_within(region, values)]
                is_kept = any(all(holds(row, values) for row in model.rows[:rows]) for rows in homes)
                assert is_kept or up(values[model.objective]) >= proof.bound, (seed, step)
    assert len(accepted) == 13


def test_a_row_of_a_closed_region_is_forgotten():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 2))
    m.objective = pyo.Objective(expr=m.x)
    proof = Proof(model := read(m))
    (x,), row = model.variables, len(model.rows)
    proof.follow(["split", x, "lower", 1])
    proof.follow(["row", [[1, x], [-1, 0]], [[1, ["lower", x]]]])
    with pytest.raises(Invalid, match="no region waits"):
        proof.follow(["product", x, x])
    proof.follow(["leaf"])
    with pytest.raises(Invalid, match="not a reason"):
        proof.follow(["bounds", [[1, row]], [[x, "lower", 1]]])


def test_a_split_of_an_integer_leaves_no_value_out_where_floats_are_sparse():
    m = pyo.ConcreteModel()
    m.n = pyo.Var(domain=pyo.Integers)
    for side, sign in (("lower", 1), ("upper", -1)):
        proof = Proof(model := read(m))
        (n,) = model.variables
        proof.follow(["split", n, side, sign * 2.0**60])
        assert sign * int(proof.waiting[0][0].bound(n, -sign)) >= 2**60 - 1


@pytest.mark.parametrize(
    ("point", "fault"),
    [
        ((1.0, 2.00001), "breaks 'limit'"),
        ((1.5, 1.0), "gives 'n' a fraction"),
        ((-1.0, 1.0), "breaks a bound of 'n'"),
        ((1.0, 0.0), "not certainly in the domain"),
        ((1.0,), "1 values for 2 variables"),
    ],
)
def test_a_bad_point_is_refused(point, fault):
    m = pyo.ConcreteModel()
    m.n, m.x = pyo.Var(domain=pyo.NonNegativeIntegers), pyo.Var()
    m.objective = pyo.Objective(expr=m.n + 0 * pyo.log(m.x))
    m.limit = pyo.Constraint(expr=m.n * m.x <= 2)
    assert objective_at(read(m), (1.0, 2.0000009), 1e-6) == 1
    with pytest.raises(Invalid, match=fault):
        objective_at(read(m), point, 1e-6)


def test_an_unknown_operation_is_refused_by_name():
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    m.choice = pyo.Constraint(expr=numeric_expr.MaxExpression((m.x, 1)) <= 2)
    with pytest.raises(IncompatibleModelError, match="cannot cover 'choice': it uses 'max'"):
        read(m)


def test_the_checker_takes_only_the_reading_of_models_from_the_solver():
    for path in ROOT.glob("pyomo_sbb/checker/*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("pyomo_sbb"):
                assert node.module.split(".")[1] in ("checker", "ampl") or node.module.endswith(
                    "plugin.screen"
                )


def test_a_check_loads_no_solver(tmp_path):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 9))
    m.objective = pyo.Objective(expr=pyo.sin(m.x) * m.x)
    m.write(str(tmp_path / "m.nl"))
    assert cli.main([str(tmp_path / "m.nl"), "-q", "--certificate", str(tmp_path / "proof")]) == 0
    code = """
import sys
from pyomo_sbb.checker.command import main
print(main(sys.argv[1:]), sorted(sys.modules.keys() & {"numba", "highspy", "cyipopt", "pyomo_sbb.certify"}))
"""
    command = [sys.executable, "-c", code, tmp_path / "m.nl", tmp_path / "proof"]
    printed = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True).stdout
    assert printed.startswith("Verified, optimal: ")
    assert printed.endswith("\n0 []\n")


def test_powers_of_two_ranges():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(), pyo.Var()
    m.objective = pyo.Objective(expr=m.x**m.y + m.x / m.y)
    model, ends = read(m), (-INF, -2.0, -1.0, 0.0, 0.5, 3.0, INF)
    region, (x, y) = Proof(model).region, model.variables
    ranges = [
        pair for pair in itertools.combinations_with_replacement(ends, 2) if INF > pair[0] and pair[1] > -INF
    ]
    for (region.lower[x], region.upper[x]), (region.lower[y], region.upper[y]) in itertools.product(
        ranges, ranges
    ):
        inside = [[end for end in ends[1:-1] if region.lower[j] <= end <= region.upper[j]] for j in (x, y)]
        for kind, function in (("pow", math.pow), ("quotient", operator.truediv)):
            low, high = region.image([term.kind for term in model.terms].index(kind))
            for a, b in itertools.product(*inside):
                with contextlib.suppress(ValueError, ZeroDivisionError):
                    assert low <= function(a, b) <= high


def test_each_rule_refuses_what_only_just_fails():
    m = pyo.ConcreteModel()
    m.x, m.n, m.free = pyo.Var(bounds=(0, 2)), pyo.Var(bounds=(0, 3), domain=pyo.Integers), pyo.Var()
    m.objective = pyo.Objective(expr=m.x**2 + m.n**2 + m.x**m.n + m.x * m.n)
    m.least = pyo.Constraint(expr=m.x + m.n >= 1.5)
    m.loose = pyo.Constraint(expr=m.x + m.free >= 3)
    x, n, free = (model := read(m)).variables
    square, power_, least, loose = model.products[x, x], [t.kind for t in model.terms].index("pow"), 1, 2
    start = [["image", square, "upper", 4], ["bounds", [[1, ["square", [[1, x]]]]], [[square, "lower", 0]]]]

    def rounding(limit, whole):
        return ["round", [[1, x], [0.5, n], [-limit, 0]], [[1, least]], [[whole, n]], [[1, ["lower", x]]]]

    for true, false in (
        (rounding(1, 1), rounding(1.001, 1)),
        (["round", [], [], [[1, n]], []], ["round", [], [], [[0.5, n]], []]),
        (["round", [], [], [[1, n]], []], ["round", [], [], [[1, x]], []]),
        (
            ["row", [[1, x], [1, n], [-1.5, 0]], [[1, least]]],
            ["row", [[1, x], [1, n], [-1.501, 0]], [[1, least]]],
        ),
        (["bounds", [[1, loose]], [[free, "lower", 1]]], ["bounds", [[1, loose]], [[x, "lower", 0.001]]]),
        (["bounds", [[1, ["chord", n, 0]]], []], ["bounds", [[1, ["chord", x, 0]]], []]),
        (
            ["bounds", [[1, ["times", ["lower", x], ["lower", n]]]], []],
            ["bounds", [[-1, ["times", ["lower", x], ["lower", n]]]], []],
        ),
        (["bounds", [[1, ["lower", x]]], []], ["bounds", [[1, ["multiple", ["lower", x], [[1, n]]]]], []]),
        (
            ["bounds", [[1, ["lower", x]]], []],
            ["empty", [[1, ["lower", x]], [1, ["upper", x]], [-1, ["lower", n]]]],
        ),
        (["bounds", [], []], ["empty", []]),
        (["image", square, "upper", 4], ["image", square, "upper", 3.999]),
        (["shave", square, x, "upper", 2], ["shave", square, x, "upper", 1.999]),
        (["split", x, "lower", 2], ["logarithm", power_]),
    ):
        proof = Proof(read(m))
        for step in start:
            proof.follow(step)
        with pytest.raises(Invalid):
            proof.follow(false)
        proof.follow(true)
    for step in (["split", square, "upper", 4], ["cutoff", 7]):
        proof.follow(step)
    with pytest.raises(Invalid):  # x is 2 now, and its square just fits
        proof.follow(["clash", square])
    assert proof.bound == 7
