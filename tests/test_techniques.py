"""Each technique that cuts, tightens or reformulates: it takes effect, and loses no point that matters."""

import itertools
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from answers import assert_optimum, condition, model_of, solve
from sampling import excess, lifted

from benchmarks import fuzz_reformulated
from benchmarks import fuzz_structured as structured
from benchmarks.fuzz_models import evaluate
from pyomo_sbb.clock import Clock
from pyomo_sbb.drive import first_point
from pyomo_sbb.drive.solve import solve as solve_form
from pyomo_sbb.engines.ipopt import Style
from pyomo_sbb.form.form import SQUARE
from pyomo_sbb.form.values import lift, violation
from pyomo_sbb.improve.local import LocalSearch
from pyomo_sbb.options import DECLARED, SWITCH, Options
from pyomo_sbb.plugin.translate import translate
from pyomo_sbb.relax.mir import RoundingCuts
from pyomo_sbb.relax.odd_cycles import OddCycles
from pyomo_sbb.relax.recipes import ENVELOPE, OVER, UNDER, recipes
from pyomo_sbb.relax.relaxation import Relaxation
from pyomo_sbb.search.root import Root
from pyomo_sbb.tighten.fbbt import Propagator
from pyomo_sbb.tighten.probing import probe_binaries
from pyomo_sbb.tree.incumbent import Incumbent
from pyomo_sbb.tree.problem import reformulate


def prepared(model, **options):
    """The problem, and the model's variables in its order."""
    translation = translate(model, Clock())
    return reformulate(translation.literal, Options(**options), Clock()), translation.variables


def relaxed(form):
    box = form.box.copy()
    assert Propagator(form).tighten(box)
    return Relaxation(form, box), box


def whole_points(case, problem, variables):
    """Every feasible point of the case, lifted."""
    return lifted(problem.form, structured.enumerated(case)[[v.index() for v in variables]])


@pytest.mark.parametrize(
    ("separator", "family"),
    [
        (RoundingCuts, structured.knapsacks),
        (RoundingCuts, structured.linear_knapsacks),
        (OddCycles, structured.binary_quadratic),
    ],
)
def test_integer_cuts_keep_every_point_of_the_box(monkeypatch, separator, family):
    found, separate, count = [], separator.separate, 0

    def recording(self, *arguments):
        cuts = separate(self, *arguments)
        if cuts is not None:
            box = arguments[-1] if separator is RoundingCuts else (-np.inf, np.inf)
            found.append((cuts, *(np.reshape(side, (-1, 1)).copy() for side in box)))
        return cuts

    monkeypatch.setattr(separator, "separate", recording)
    # Without an incumbent no cutoff narrows the box.
    monkeypatch.setattr(Incumbent, "offer", lambda *_, **__: math.inf)
    options = Options(node_limit=1, highs_mip=False, local_solves="off", dynamic_program=False)
    for seed in range(12):
        case = structured.generate(seed, family)
        problem, variables = prepared(case.build())
        solve_form(problem.literal, np.full(len(variables), np.nan), options, Clock())
        z = whole_points(case, problem, variables)
        for cuts, lower, upper in found:
            inside = z[:, ((lower <= z) & (z <= upper)).all(0)]
            assert excess(cuts, inside).max(initial=0) < 1e-12
            count += len(cuts.lower) * bool(inside.size)
        found.clear()
    assert count > 20


def test_odd_cycles_hold_between_zero_and_one():
    m = model_of("x.bounds = y.bounds = z.bounds = 0, 1; least(x*y + y*z + x*z - x - y - z)")
    form = prepared(m, simplify=False)[0].form
    point = np.where(np.arange(form.size) < 3, 0.5, 0.0)
    relaxation, box = relaxed(form)
    cuts = OddCycles.of(relaxation, box).separate(point)
    assert excess(cuts, point[:, None]).min() > 0.1
    assert excess(cuts, lifted(form, np.random.default_rng(0).random((3, 500)) ** 2)).max() <= 0


@pytest.mark.parametrize("seed", range(10))
def test_odd_cycles_hold_on_any_box(seed):
    rng = np.random.default_rng(seed)
    low = rng.uniform(-20, 20, 3)
    high = low + 10 ** rng.uniform(-1, 2, 3)
    bounds = "; ".join(f"{v}.bounds = {a}, {b}" for v, a, b in zip("xyz", low, high, strict=True))
    form = prepared(model_of(f"{bounds}; least(x*y + y*z + x*z)"), simplify=False, logarithms=False)[0].form
    relaxation, box = relaxed(form)
    corners = np.array(np.meshgrid(*zip(low, high, strict=True))).reshape(3, -1)
    points = lifted(form, np.hstack([corners, rng.uniform(low, high, (300, 3)).T]))
    # The middle of the box, with every product at the foot of its McCormick envelope.
    point, w = points[:, :8].mean(1), form.nonlinear
    point[w] -= box.widths[form.terms.left[w]] * box.widths[form.terms.right[w]] / 4
    cuts = OddCycles.of(relaxation, box, dense=True).separate(point)
    assert cuts.matrix.times(point).min() > cuts.upper.max() + 0.1
    assert -1e-9 < excess(cuts, points).max() <= 0


def probed(form):
    relaxation, box = relaxed(form)
    before = box.copy()
    implied = probe_binaries(Propagator(form), relaxation, box, Clock())
    return relaxation, before, box, implied


def test_probing_keeps_every_point():
    shrunk = rows = tightened = 0
    for seed in range(25):
        case = structured.generate(seed, structured.knapsacks)
        if not structured.enumerated(case).size:
            continue
        problem, variables = prepared(case.build())
        z = whole_points(case, problem, variables)
        relaxation, before, (lower, upper), implied = probed(problem.form)
        assert ((lower[:, None] - 1e-12 <= z) & (z <= upper[:, None] + 1e-12)).all()
        assert all(excess(part, z).max(initial=0) < 1e-12 for part in implied)
        assert excess(relaxation.pool.rows, z).max() < 1e-12
        shrunk += (upper - lower < before[1] - before[0] - 0.5).any()
        rows += len(implied.bounds.lower)
        tightened += (relaxation.pool.rows.matrix.value != problem.form.linear.matrix.value).any()
    assert shrunk and rows and tightened


def test_probing_finds_that_neither_value_fits():
    m = model_of("x.domain = y.domain = Binary; require(x + y == 1); require(x - y == 0); least(x*z + y)")
    assert probed(prepared(m, presolve=False)[0].form)[-1] is None


@pytest.mark.parametrize("on", ["y", "(1 - y)"])
@pytest.mark.parametrize("term", ["x**2", "exp(x)", "-log(x + 3)", "x**3", "sin(2*x)"])
@pytest.mark.parametrize("rest", [0, 0.5])
def test_perspective_cuts_hold_on_and_off(on, term, rest):
    m = model_of(
        f"y.domain = Binary; require(x - {rest} <= 2*{on}); require(x - {rest} >= -{on}); least({term} + y)"
    )
    problem, variables = prepared(m, dual_fixing=False)
    relaxation, _, box, _ = probed(problem.form)
    (w,) = np.flatnonzero(relaxation.switches[:, 0] >= 0)
    states = [(rest, on != "y"), *((x, on == "y") for x in np.linspace(rest - 1, rest + 2, 40))]
    z = lifted(problem.form, np.array(states, float).T[["xy".index(v.name) for v in variables]])
    operand = z[problem.form.terms.left[w]]
    for side in (UNDER, OVER):
        rows = relaxation.rows(recipes(ENVELOPE, np.full(len(operand), w), side, point=operand), box)
        assert excess(rows, z).max() < 1e-12
        # Every one touches the term in the state that is off, which a plain estimator does not.
        assert abs(rows.matrix.times(z[:, 0].copy()) - rows.lower).max() < 1e-6


@pytest.mark.parametrize("inner", ["x", "x - 0.3", "2*x - 3*y + 0.75", "x + y - 7"])
def test_secants_of_a_square_join_neighbouring_whole_points(inner):
    m = model_of(f"x.domain = y.domain = Integers; least(({inner})**2 + y)")
    form = prepared(m, simplify=False)[0].form
    relaxation, box = relaxed(form)
    (w,) = form.nonlinear
    z, j = (
        lifted(form, np.array(list(itertools.product(range(-2, 4), repeat=2)), float).T),
        form.terms.left[w],
    )
    for point in np.arange(z[j].min() + 0.5, z[j].max()):
        rows = relaxation.rows(recipes(ENVELOPE, np.array([w]), UNDER, point=point), box)
        assert excess(rows, z).max() <= 0
        between = np.zeros(form.size)
        between[[j, w]] = point, point**2
        assert rows.lower[0] - rows.matrix.times(between)[0] == pytest.approx(0.25)


def test_least_squares_keep_their_value_with_fewer_squares():
    for seed in range(20):
        case = structured.generate(seed, structured.least_squares)
        case.integer = [False] * len(case.known)
        problem, variables = prepared(case.build())
        form, points = problem.form, np.random.default_rng(seed).uniform(-3, 3, (len(variables), 20))
        assert (form.terms.op == SQUARE).sum() <= len(variables)
        values = lifted(form, points[[v.index() for v in variables]])[form.objective]
        assert values == pytest.approx(abs(evaluate(case.objective, points)), rel=1e-11)


def test_mixing_keeps_the_optimum_and_maps_points_both_ways():
    restated = bounded = 0
    for seed in range(20):
        case = structured.generate(seed, structured.pooling)
        problem, variables = prepared(case.build())
        least, best, point = structured.reference(case)
        verdict = structured.judge(case, debug=False)
        assert verdict.kind == "right", (seed, verdict)
        if point is None:
            continue
        form = problem.standardized.form
        z = lift(form, problem.standardized.extend(np.array([point[v.index()] for v in variables])))
        assert (
            violation(form.rows, z) < 1e-5
            and (z >= form.lower - 1e-6).all()
            and (z <= form.upper + 1e-6).all()
        )
        assert z[form.objective] == pytest.approx(best, abs=1e-5)
        back = Incumbent(problem, Options(feasibility_tol=1e-5)).offer(z)
        assert back == pytest.approx(best, abs=1e-5) and back >= least - 1e-5
        restated += any(mixer.shares for mixer in problem.standardized.mixers)
        bounded += any(not mixer.shares for mixer in problem.standardized.mixers)
    assert restated > 3 and bounded > 3


@pytest.mark.parametrize("use", ["m.q", "sqrt(m.q*x + m.q)", "m.q*m.other"])
def test_mixing_leaves_a_quality_that_matters_where_nothing_flows(use):
    m = model_of(
        "x.bounds = y.bounds = z.bounds = 0, 3; m.q = Var(bounds=(0, 9)); m.other = Var(bounds=(0, 1))\n"
        f"require(x + y == z); require(m.q*z == x + 2*y); most({use} - 50*z)"
    )
    assert not prepared(m)[0].standardized.mixers
    assert_optimum(m, 3 if "sqrt" in use else 9)


@pytest.mark.parametrize("family", structured.FAMILIES)
def test_structured_models_agree_with_their_reference(family):
    for seed in (1, 2):
        verdict = structured.judge(structured.generate(seed, family))
        assert verdict.kind == "right", (seed, verdict)


SETTINGS = [(name, False) for name, field in DECLARED.items() if field.metadata["kind"] is SWITCH] + [
    (name, choice)
    for name, field in DECLARED.items()
    for choice in field.metadata["kind"].choices
    if choice != field.default
]


@pytest.mark.parametrize(("name", "value"), [*SETTINGS, ("rel_gap", 0), ("abs_gap", 0)])
def test_no_setting_changes_the_optimum(name, value):
    for family in (structured.knapsacks, structured.linear_knapsacks):
        verdict = structured.judge(
            structured.generate(1, family), debug=False, node_limit=5000, **{name: value}
        )
        assert verdict.kind == "right" and verdict.detail.startswith("optimal"), verdict
    m = model_of(
        "x.bounds = y.bounds = z.bounds = 0, 3; m.q = Var(bounds=(0, 9)); m.t = Var(bounds=(-2, 2))\n"
        "require(x + y == z); require(m.q*z == x + 3*y); require(m.q*z <= 2*z)\n"
        "least(x - 3*y + m.t**3 - 2*m.t)"
    )
    assert_optimum(m, -7, **{name: value})


def test_the_solution_that_cuts_leave_is_offered():
    verdict = structured.judge(structured.generate(59, fuzz_reformulated.symmetric_units), debug=False)
    assert verdict.kind == "right", verdict


@pytest.mark.parametrize("function", ["log", "exp", "sqrt", "sin", "tanh", "abs"])
def test_a_function_of_one_binary_is_the_line_through_its_values(function):
    pick, lines = np.random.default_rng(0), 0
    for _ in range(40):
        slope, shift = (round(v, 2) * 10.0 ** pick.integers(-3, 2) for v in pick.uniform(-3, 3, 2))
        shift = float(pick.choice([shift, abs(shift), 0, -slope]))
        m = model_of(f"x.domain = Binary; least({function}({slope}*x + {shift}) + 0.3*x)")
        problem, _ = prepared(m, presolve=False)
        with np.errstate(all="ignore"):
            values = [lifted(f, np.array([[0.0, 1.0]]))[f.objective] for f in (problem.literal, problem.form)]
        assert values[1] == pytest.approx(values[0], rel=1e-9, abs=1e-12, nan_ok=True)
        lines += not len(problem.form.nonlinear)
    assert lines > 3


def soap_film(side, weight):
    """Convex, unless the weight makes the last term outweigh the area's curvature."""
    m, points = pyo.ConcreteModel(), range(side)
    m.h = pyo.Var(points, points, bounds=lambda m, i, j: (0.1 * ((i * j) % 3 == 1), 1), initialize=0.1)
    slopes = [
        (m.h[i + 1, j] - m.h[i, j]) ** 2 + (m.h[i, j + 1] - m.h[i, j]) ** 2
        for i, j in itertools.product(points[:-1], repeat=2)
    ]
    pull = sum(0.05 * h - weight * h**2 for h in m.h.values())
    m.area = pyo.Objective(expr=sum(pyo.sqrt(1 + slope) for slope in slopes) + pull)
    return m


@pytest.mark.parametrize("weight", [0, 0.1])
def test_tangents_alone_settle_a_large_model_only_if_it_is_convex(monkeypatch, weight):
    bounds, bound_by_tangents = [], Root.bound_by_tangents
    monkeypatch.setattr(first_point, "_LARGE", 0)
    monkeypatch.setattr(
        Root, "bound_by_tangents", lambda *given: bounds.append(bound_by_tangents(*given)) or bounds[-1]
    )
    m = soap_film(14, weight)
    results = solve(m, node_limit=1, point_searches=False, obbt="off")
    for h in m.h.values():
        h.value = 1
    assert bounds[0] <= min(results.problem.upper_bound, m.area())
    assert weight or bounds[0] == pytest.approx(results.problem.upper_bound, rel=1e-4)


def test_rows_that_agree_only_to_rounding_are_not_infeasible():
    m = model_of(
        "x.bounds = y.bounds = z.bounds = None, None\n"
        "require(x - y == 0.1); require(x - z == 1e10 + 0.3); require(y - z == 1e10 + 0.2); least(x**2)"
    )
    assert condition(solve(m)) != "infeasible"


def test_a_free_variable_is_branched_on():
    m = model_of("x.bounds = None, None; least(x**2 + 10*sin(x*y) + y**2)")
    grid = np.linspace(0, 3, 30001)
    results = solve(m, obbt="off", cutoff=False)
    assert condition(results) == "optimal" and results.solver.nodes > 1
    assert m.goal() == pytest.approx((2 * grid**2 - 10 * np.sin(grid**2)).min(), rel=2e-4)


@pytest.mark.parametrize("inside", [0, 1e-300, 1e-12])
def test_polishing_from_a_point_on_its_bounds(inside):
    m = model_of("x.bounds = y.bounds = 0, 2; require(x*y + z**2 <= 1); least(sqrt(x + 1) + x*y + y + z**2)")
    problem, _ = prepared(m)
    form = problem.form
    local = LocalSearch(form, Propagator(form), Options(), Clock())
    start = np.where(form.lower == 0, inside, 1.0)
    with np.errstate(all="ignore"):
        point = local.solve(start, *relaxed(form)[1:], style=Style.NEAR)
    assert Incumbent(problem, Options()).offer(point) == pytest.approx(1, abs=1e-5)
