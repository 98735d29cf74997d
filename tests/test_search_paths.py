"""The ways around the plain tree search: parts solved apart, HiGHS's own search, starts and `debug_point`."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from answers import assert_feasible, assert_optimum, condition, model_of, solve
from small_models import hard

from benchmarks import fuzz_structured as structured
from pyomo_sbb.bound import tightening
from pyomo_sbb.branch.branching import Brancher
from pyomo_sbb.branch.splits import split_at
from pyomo_sbb.drive import components, milp
from pyomo_sbb.engines.highs import Status
from pyomo_sbb.engines.lp import LinearProgram, Solution
from pyomo_sbb.options import OptionError
from pyomo_sbb.relax.mir import RoundingCuts
from pyomo_sbb.relax.odd_cycles import OddCycles
from pyomo_sbb.search import root
from pyomo_sbb.tighten.fbbt import Propagator
from pyomo_sbb.tree.incumbent import Incumbent
from pyomo_sbb.tree.witness import ExcludedPoint


def spy(monkeypatch, owner, name):
    calls, function = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *a, **k: calls.append(a) or function(*a, **k))
    return calls


def separable(count, shifts=(0,)):
    """A sum of wavy functions, each of its own variable, and its minimum."""

    def wave(x, k, sin):
        return x * sin(3 * x + k) + sin(5 * x) * sin(x + k) + shifts[k % len(shifts)]

    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(count), bounds=(-3, 4))
    m.goal = pyo.Objective(expr=sum(wave(m.x[k], k, pyo.sin) for k in m.x))
    return m, sum(wave(np.linspace(-3, 4, 200_001), k, np.sin).min() for k in range(count))


def test_a_separable_function_takes_few_nodes(monkeypatch):
    parts = spy(monkeypatch, components, "_extract")
    assert_optimum(*separable(30), node_limit=1500)
    assert len(parts) == 30


def test_independent_pooling_problems_take_few_nodes():
    m, count = pyo.ConcreteModel(), 8
    for k in range(count):
        part, optimum = hard()
        m.add_component(f"part{k}", part)
    goals = list(m.component_data_objects(pyo.Objective))
    for goal in goals:
        goal.deactivate()
    m.goal = pyo.Objective(expr=sum(goal.expr for goal in goals))
    assert_optimum(m, count * optimum, node_limit=150 * count)


def test_parts_whose_values_cancel_are_solved_to_the_gap_of_the_whole():
    m, optimum = separable(8, shifts=(1000, -993))
    assert_optimum(m, optimum)


def test_an_infeasible_part_makes_the_whole_infeasible():
    m, _ = separable(8)
    m.y = pyo.Var(bounds=(-20, 20))
    m.never = pyo.Constraint(expr=pyo.sin(m.y) * pyo.cos(m.y) >= 0.501)
    assert condition(solve(m)) == "infeasible"


def test_a_part_without_a_bound_leaves_the_whole_without_one():
    m, _ = separable(4)
    m.y = pyo.Var(bounds=(0, None))
    m.goal.expr += m.y * pyo.sin(m.y)
    results = solve(m, node_limit=150)
    assert condition(results) not in ("optimal", "infeasible") and results.problem.lower_bound == -math.inf


@pytest.mark.parametrize("limit", [0, 1, 30, 31, 45, 100])
def test_parts_share_the_node_limit(limit):
    m, optimum = separable(12)
    results = solve(m, node_limit=limit)
    assert results.solver.nodes <= limit
    assert results.problem.lower_bound <= optimum <= results.problem.upper_bound + 1e-5


@pytest.mark.parametrize("finished", [0, 3, 11])
def test_time_running_out_among_the_parts_leaves_a_true_bound(monkeypatch, finished):
    apart, (m, optimum) = components.solve_apart, separable(12)

    def hurried(search, monitor, inner):
        solved = []

        def solve_part(*arguments):
            if len(solved) == finished:
                search.clock.deadline = 0.0
            solved.append(inner(*arguments))
            return solved[-1]

        apart(search, monitor, solve_part)

    monkeypatch.setattr("pyomo_sbb.drive.attempt.solve_apart", hurried)
    results = solve(m)
    assert condition(results) == "maxTimeLimit"
    assert results.problem.lower_bound <= optimum <= results.problem.upper_bound + 1e-5


def test_highs_agrees_with_enumeration(monkeypatch):
    calls, kinds = spy(monkeypatch, milp, "solve_mip"), set()
    for seed in range(40):
        verdict = structured.judge(structured.generate(seed, structured.linear_knapsacks), debug=False)
        assert verdict.kind == "right", (seed, verdict)
        kinds.add(verdict.detail.split()[0])
    assert len(calls) > 25 and kinds == {"optimal", "infeasible"}


@pytest.mark.parametrize("big", [1e3, 1e6, 1e9, 1e12])
@pytest.mark.parametrize("need", [1e-2, 1e-4])
def test_nothing_leaks_through_a_big_m(big, need):
    m = model_of(
        "x.bounds = z.bounds = 0, None; y.domain = Binary\n"
        f"require(x <= {big}*y); require(x + z >= {need}); least(10*y + x + {20 / need}*z)"
    )
    assert_optimum(m, 10 + need)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("require(3*x + 5*y == 7); require(x - y <= 3); x.setlb(0); y.setlb(0); least(x)", "infeasible"),
        ("require(x - 2*y == 1); least(x + y)", "unbounded"),
        ("require(x - 2*y <= 1); require(x + y + z >= 1); z.setub(None); most(z + x)", "unbounded"),
    ],
)
def test_highs_on_models_without_an_optimum(text, expected):
    m = model_of("x.domain = y.domain = Integers; x.bounds = y.bounds = None, None\n" + text)
    assert condition(solve(m)) == expected


@pytest.mark.parametrize("row", ["x + z - y", "x + z**2 - y"])
def test_a_point_so_far_out_that_rounding_hides_its_error_proves_nothing_unbounded(row):
    m = model_of(
        "x.domain = y.domain = Integers; x.bounds = y.bounds = 0, None; z.bounds = 0.3, 0.6\n"
        f"require({row} == 0); most(x)"
    )
    assert condition(solve(m, highs_mip=False, node_limit=150)) not in ("unbounded", "optimal")


def test_integers_too_large_to_feel_a_fraction_are_no_solution():
    m = model_of(
        "x.domain = y.domain = Integers; x.bounds = y.bounds = 0, None; z.bounds = 0.3, 0.6\n"
        "require(x + z - y == 0)"
    )
    m.x.value, m.y.value, m.z.value = 1e22, 1e22, 0.4
    assert condition(solve(m, highs_mip=False, node_limit=20)) != "optimal"


def test_highs_is_not_shown_vast_bounds_that_the_rows_make_idle():
    m = model_of(
        "m.k = Var(range(4), domain=Integers); a, b, c, d = m.k.values(); a.setub(4); b.setub(4)\n"
        "c.bounds = 0, 1; x.bounds = 0, 1e12; y.bounds = -1e9, 1\n"
        "require((-25, y - 4*x + a, 5)); require((-14, a - 4*y + 4*c, 16)); require(5*y - 5*c + 4*x == 10)\n"
        "require(-c - d + 9*y == -1); require(-2*a + 8*x - 2*c <= 9); require((-14, 8*b - 4*a - 2*y, 16))\n"
        "require((2, 3*b + 8*c - 3*x, 4)); least(-2*a - 3*b - 5*x - 5*y - 9*c - 7*d)"
    )
    assert_optimum(m, -95.25)


def market_split():
    """Its LP bound is zero, its optimum is not, and HiGHS needs many nodes to see that."""
    weights, m = np.random.default_rng(0).integers(1, 100, (3, 14)), pyo.ConcreteModel()
    m.x, m.miss = pyo.Var(range(14), domain=pyo.Binary), pyo.Var(range(3), bounds=(0, None))
    m.c = pyo.ConstraintList()
    for row, miss in zip(weights.tolist(), m.miss.values(), strict=True):
        m.c.add(sum(a * x for a, x in zip(row, m.x.values(), strict=True)) + miss == sum(row) // 2)
    m.goal = pyo.Objective(expr=sum(m.miss.values()) - 100)
    misses = (weights.sum(1) // 2)[:, None] - weights @ (np.arange(2**14) >> np.arange(14)[:, None] & 1)
    return m, misses[:, (misses >= 0).all(0)].sum(0).min() - 100


@pytest.mark.parametrize("limit", [{"node_limit": 0}, {"node_limit": 1}, {"callback": lambda _: True}])
def test_highs_stops_with_a_true_bound(limit):
    m, optimum = market_split()
    results = solve(m, **limit)
    assert condition(results) not in ("optimal", "infeasible")
    assert results.problem.lower_bound <= optimum <= results.problem.upper_bound


def test_highs_without_time_claims_no_bound(monkeypatch):
    monkeypatch.setattr("pyomo_sbb.clock.Clock.remaining", lambda _: 0.0)
    m, optimum = market_split()
    assert solve(m, node_limit=3).problem.lower_bound <= optimum


def test_highs_reports_true_bounds_and_passes_on_a_callbacks_error():
    m, optimum = market_split()
    results = solve(m, node_limit=None)
    assert condition(results) == "optimal" and m.goal() == pytest.approx(optimum)
    assert all(bound <= optimum + 1e-6 for *_, bound in results.solver.history)
    with pytest.raises(ZeroDivisionError):
        solve(market_split()[0], callback=lambda _: 1 / 0)


@pytest.mark.parametrize("slack", [0.005, 0.5, 0.98])
def test_a_start_between_two_whole_objectives_does_not_hide_the_lower(slack):
    """Presolve replaces z by a whole expression, but a start may leave z above it."""
    for seed in range(6):
        case = structured.generate(seed, structured.binary_quadratic)
        case.objective = f"{'-' * case.maximize}10*({case.objective})"
        case.maximize = False
        m = case.build()
        optimum, _, point = structured.reference(case)
        m.objective.deactivate()
        m.z = pyo.Var(initialize=optimum + slack)
        m.above, m.goal = pyo.Constraint(expr=m.z >= m.objective.expr), pyo.Objective(expr=m.z)
        m.x.set_values(dict(enumerate(point)))
        assert_optimum(m, optimum, rel_gap=0, local_solves="off", lp_heuristics=False)


def test_the_second_look_at_an_infeasible_model_keeps_the_node_limit():
    m = model_of("require(x == 0.3333333); require(3*x == 1); least(y*z)")
    results = solve(m, node_limit=0)
    assert results.solver.nodes == 0 and condition(results) != "infeasible"


@pytest.mark.parametrize("seed", range(8))
def test_gaps_of_zero_give_no_false_answer(seed):
    verdict = structured.judge(structured.generate(seed), debug=False, rel_gap=0, abs_gap=0, node_limit=40)
    assert verdict.kind in ("right", "open"), verdict


def _shift_cuts(separate):
    def shifted(*arguments):
        cuts = separate(*arguments)
        return cuts and cuts._replace(upper=cuts.upper - 100)

    return shifted


def _raise_bound(solve_lp):
    def raised(*arguments):
        solution = solve_lp(*arguments)
        return solution._replace(bound=solution.bound + 100)

    return raised


SABOTAGE = {
    "first propagation": (Propagator, "tighten", lambda _: lambda *_: False),
    "probing": (root, "probe_binaries", lambda _: lambda *_: None),
    "rounding cuts": (RoundingCuts, "separate", _shift_cuts),
    "odd cycles": (OddCycles, "separate", _shift_cuts),
    "optimization": (tightening, "tighten_by_optimization", lambda _: lambda *_: False),
    "bound": (LinearProgram, "solve", _raise_bound),
    "split": (Brancher, "_integer", lambda f: lambda *a: f(*a)._replace(split=split_at(a[1], -9, 9))),
}


@pytest.mark.parametrize("step", SABOTAGE)
def test_debug_point_catches_a_faulty_step(monkeypatch, step):
    family = {"odd cycles": structured.binary_quadratic, "optimization": structured.pooling}
    case = structured.generate(1, family.get(step, structured.knapsacks))
    point, m = structured.reference(case)[2], case.build()
    options = {"debug_point": pyo.ComponentMap(zip(m.x.values(), point, strict=True))}
    options |= {"integer_cuts": step != "split"}
    monkeypatch.setattr(Incumbent, "offer", lambda *_, **__: math.inf)  # so that the point always matters
    solve(m, node_limit=5, **options)
    owner, name, spoil = SABOTAGE[step]
    monkeypatch.setattr(owner, name, spoil(getattr(owner, name)))
    with pytest.raises(ExcludedPoint):
        solve(m, node_limit=5, **options)


def test_debug_point_catches_a_faulty_part(monkeypatch):
    m, optimum = separable(8)
    assert_optimum(m, optimum)
    point, extract = pyo.ComponentMap((x, x.value) for x in m.x.values()), components._extract

    def narrowed(*arguments):
        part = extract(*arguments)
        part.lower[0], part.upper[0] = 0.0, 0.1
        return part

    for x in m.x.values():
        x.value = None
    monkeypatch.setattr(components, "_extract", narrowed)
    with pytest.raises(ExcludedPoint):
        solve(m, debug_point=point, local_solves="off", lp_heuristics=False)


def test_debug_point_must_be_feasible_even_if_nothing_is():
    m = model_of("require(x >= 5); least(x*y)")
    with pytest.raises(OptionError, match="debug_point"):
        solve(m, debug_point=pyo.ComponentMap([(m.x, 0), (m.y, 0)]))


@pytest.mark.parametrize(
    ("text", "point"),
    [
        ("z.bounds = None, None; require(z >= x*y); least(z)", (1, 1, 50)),
        ("require(x == 0.3333333); require(3*x == 1); least(x + y*z)", (0.3333333, -2, 3)),
        (
            "x.bounds = y.bounds = 0, 3; require(z*(x + y) == x + 2*y); least(z*x - y)",
            (0, 0, -2),
        ),
    ],
)
def test_debug_point_may_be_one_that_a_reformulation_moves(text, point):
    m = model_of(text)
    results = solve(m, debug_point=pyo.ComponentMap(zip((m.x, m.y, m.z), point, strict=True)))
    assert condition(results) == "optimal"
    assert_feasible(m)


def test_rounding_in_a_term_that_is_switched_off_does_not_draw_the_split(monkeypatch):
    """A binary at zero leaves its flows within the LP's tolerance of zero, beside terms that do matter."""
    made = spy(monkeypatch, Brancher, "set_root")
    m = model_of("m.u, m.v = Var(bounds=(0, 1)), Var(bounds=(0, 1)); least(x * y + m.u * m.v)")
    solve(m, dynamic_program=False, components=False, node_limit=1)
    brancher, _ = made[0]
    form = brancher._form
    wide, off = sorted(form.nonlinear, key=lambda w: form.lower[form.terms.left[w]])
    flow, share = form.terms.left[off], form.terms.right[off]
    for width in (0.0, 1e-10):
        box, x, prices = form.box.copy(), np.zeros(form.size), np.zeros(form.size)
        box.lower[[wide, off]], box.upper[[wide, off]], box.upper[flow] = (-6, 0), (9, width), width
        x[[wide, flow, share]], prices[off] = (-3.0, 1e-10, 1.0), 1e4
        branch = brancher.choose(Solution(-1e4, Status.OPTIMAL, x), prices, box, 1e4, None)
        assert branch.split.down.variable in (form.terms.left[wide], form.terms.right[wide])
