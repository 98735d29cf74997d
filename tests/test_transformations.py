import math
import pickle

import networkx as nx
import numpy as np
import pyomo.environ as pyo
import pyomo.kernel as pmo
import pytest
from pyomo.common.errors import InfeasibleConstraintException
from pyomo.contrib.solver.common.util import IncompatibleModelError
from pyomo.gdp import Disjunction
from transformed import active, apply, global_optimum, highs_bound, is_linear, objective, printed, violation

from benchmarks.blending import PROBLEMS, p_formulation, pq_formulation
from benchmarks.thesis_models import detailed_example, odd_power, two_squares
from pyomo_sbb.clock import Clock
from pyomo_sbb.engines.ipopt import LocalProblem, ipopt
from pyomo_sbb.form.derivatives import Derivatives
from pyomo_sbb.form.form import Sparse
from pyomo_sbb.plugin.translate import translate

ADDING = ["smith_standard_form", "reduction_constraints", "convex_relaxation"]
ALL = [*ADDING, "bounds_tightening"]


def haverly():
    return p_formulation(PROBLEMS[0])


def box(**bounds):
    m = pyo.ConcreteModel()
    for name, limits in bounds.items():
        m.add_component(name, pyo.Var(bounds=limits))
    return m


def ipopt_optimum(model):
    t = translate(model, Clock())
    form, n = t.literal, t.literal.n_original
    outputs = Sparse.stack([form.rows.matrix, Sparse.from_rows([{form.objective: 1.0}])])
    derivatives, rows = Derivatives(form, outputs), np.arange(len(t.sources))
    problem = LocalProblem(
        derivatives, np.nan_to_num(t.start), np.arange(n), form.box, rows, form.rows.lower, form.rows.upper
    )
    answer = ipopt(problem, 300, Clock())
    assert answer.multipliers is not None
    return t.sign * problem.objective(answer.x)


@pytest.mark.parametrize("name", ADDING)
def test_what_is_added_is_in_one_block_and_linear_constraints_stay(name):
    m = haverly()
    before = set(m.component_map())
    apply(name, m)
    assert set(m.component_map()) - before == {name}
    assert all(c.active for c in [*m.demand.values(), *m.mass_balance.values()])
    assert not any(c.active for c in [*m.quality_balance.values(), *m.specification.values()])
    assert "quality_balance[0,0]" in m.component(name).constraints


@pytest.mark.parametrize("name", ALL)
def test_create_using_leaves_the_model_alone(name):
    m = haverly()
    m.f[0, 0].setub(None)
    before = printed(m)
    copy = pyo.TransformationFactory(name).create_using(m)
    assert printed(m) == before != printed(copy)


@pytest.mark.parametrize("name", ADDING)
def test_a_transformed_model_can_be_pickled(name):
    m = box(x=(0, 1), y=(0, 1), z=(0, 1))
    m.c, m.goal = pyo.Constraint(expr=m.x + m.y == 1), pyo.Objective(expr=m.x * m.z - m.y * m.z)
    apply(name, m)
    copy = pickle.loads(pickle.dumps(m))
    block = copy.component(name)
    assert printed(copy) == printed(m)
    assert block.stands_for(block.w[1]).args[0] is copy.x


@pytest.mark.parametrize("name", ALL)
@pytest.mark.parametrize("fault", ["Expr_if", "disjunction", "objectives", "option", "value"])
def test_a_refusal_leaves_the_model_untouched(name, fault):
    m, options = haverly(), {}
    if fault == "Expr_if":
        m.bad = pyo.Constraint(expr=pyo.Expr_if(m.x[0, 0] >= 1, m.x[0, 1], 0) <= 5)
    elif fault == "disjunction":
        m.bad = Disjunction(expr=[[m.x[0, 0] == 0], [m.x[0, 1] == 0]])
    elif fault == "objectives":
        m.bad = pyo.Objective(expr=m.x[0, 0])
    else:
        options = {"bad": 1} if fault == "option" else {"odd_power" if "convex" in name else "method": "bad"}
    before = printed(m)
    with pytest.raises(ValueError if options else IncompatibleModelError, match=r"bad|method"):
        apply(name, m, **options)
    assert printed(m) == before


def test_a_kernel_model_is_refused():
    with pytest.raises(IncompatibleModelError, match="kernel"):
        apply("smith_standard_form", pmo.block())


@pytest.mark.parametrize("name", ALL)
def test_an_empty_model_passes(name):
    m = pyo.ConcreteModel()
    apply(name, m, **({"method": "optimization"} if name == "bounds_tightening" else {}))
    assert not active(m)


@pytest.mark.parametrize("formulation", [p_formulation, pq_formulation])
@pytest.mark.parametrize("name", ["smith_standard_form", "reduction_constraints", "bounds_tightening"])
def test_a_solution_reads_back_after_applying_twice(name, formulation):
    m = formulation(PROBLEMS[0])
    apply(name, m)
    apply(name, m)
    assert global_optimum(m) == pytest.approx(-400, rel=1e-4)
    original = formulation(PROBLEMS[0])
    for variable in active(original, pyo.Var):
        variable.set_value(m.find_component(variable.name).value, skip_validation=True)
    assert violation(original) < 1e-4
    assert objective(original) == pytest.approx(-400, rel=1e-4)


@pytest.mark.parametrize("name", ["smith_standard_form", "convex_relaxation"])
def test_a_second_application_adds_nothing(name):
    m = haverly()
    apply(name, m)
    block = apply(name, m)
    assert not len(block.w)
    assert not active(block) + active(block, pyo.Objective)


@pytest.mark.parametrize("name", ADDING)
def test_maximization_integers_sos_blocks_and_data(name):
    m = pyo.ConcreteModel()
    m.b = pyo.Block([1])
    x = m.b[1].x = pyo.Var([1, 2], bounds=(0, 4))
    m.n, m.fixed = pyo.Var(domain=pyo.Integers, bounds=(0, 2.5)), pyo.Var()
    m.price = pyo.Param(initialize=1, mutable=True)
    m.price.set_value(3)
    m.fixed.fix(2)
    m.b[1].total = pyo.Constraint(expr=m.fixed * (x[1] + x[2]) / m.price == 2)
    m.b[1].off = pyo.Constraint(expr=pyo.exp(x[1]) <= 0)
    m.b[1].off.deactivate()
    m.one = pyo.SOSConstraint(var=x, sos=1)
    m.profit = pyo.Objective(expr=m.price * m.n * x[1] + m.fixed * m.n * x[2] + 1, sense=pyo.maximize)
    apply(name, m)
    assert m.one.active and m.b[1].total.active and m.n.is_integer()
    assert m.component(name).objective.sense == pyo.maximize
    assert global_optimum(m) == pytest.approx(19, rel=1e-4)


def test_a_block_is_transformed_on_its_own():
    m = box(x=(0, 1), y=(0, 1))
    m.outer, m.b = pyo.Constraint(expr=m.x * m.y <= 0.5), pyo.Block()
    m.b.inner = pyo.Constraint(expr=m.x**2 + m.y <= 1)
    assert apply("smith_standard_form", m.b).parent_block() is m.b
    assert m.outer.active and not m.b.inner.active


def test_added_variables_have_interval_bounds_values_and_expressions():
    m = box(x=(-1, 2), y=(1, None))
    m.x.value, m.y.value = 2, 4
    m.c = pyo.Constraint(expr=(m.x + 1) ** 2 / m.y + m.x * m.y <= 3)
    block = apply("smith_standard_form", m)
    traced = {str(block.stands_for(w)): (w.bounds, w.value) for w in block.w.values()}
    assert traced == {
        "x + 1": ((0, 3), 3),
        "(x + 1)**2": ((0, 9), 9),
        "(x + 1)**2/y": ((0, 9), 2.25),
        "x*y": ((None, None), 8),
    }
    with pytest.raises(ValueError, match="'x' is not one of"):
        block.stands_for(m.x)


def test_a_deep_expression_needs_no_recursion():
    m = box(x=(0, 1))
    body = m.x
    for _ in range(3000):
        body = pyo.sin(body)
    m.c = pyo.Constraint(expr=body <= 1)
    block = apply("smith_standard_form", m)
    assert block.stands_for(block.w[3000]).getname() == "sin"


@pytest.mark.parametrize("name", ["smith_standard_form", "convex_relaxation"])
def test_terms_that_cancel_still_restrict_the_model(name):
    m = box(x=(-1, 1), y=(0, 1))
    m.c = pyo.Constraint(expr=pyo.sqrt(m.x) - pyo.sqrt(m.x) + m.y >= 0)
    m.goal = pyo.Objective(expr=m.x)
    apply(name, m)
    assert global_optimum(m) == pytest.approx(0, abs=1e-5)


@pytest.mark.parametrize(("limit", "bound"), [(1, math.inf), (0, 0)])
def test_a_constraint_that_cancels_to_a_constant_keeps_its_truth(limit, bound):
    m = box(x=(0, 1), y=(0, 1))
    m.c, m.goal = pyo.Constraint(expr=m.x * m.y - m.y * m.x >= limit), pyo.Objective(expr=m.x)
    apply("convex_relaxation", m)
    assert highs_bound(m) == bound


def test_reduction_leaves_unrelated_constraints_as_they_are():
    m = haverly()
    m.other = pyo.Constraint(expr=pyo.exp(m.f[0, 0] / 100) * m.f[1, 0] <= 1e4)
    report = apply("reduction_constraints", m)
    assert m.other.active and m.objective.active
    assert (report.constraints, report.products_before, report.products_after) == (2, 7, 5)
    assert sum(c.body.polynomial_degree() == 2 for c in active(report.block)) == 4


def test_without_elimination_all_products_stay():
    report = apply("reduction_constraints", detailed_example(), eliminate=False)
    assert (report.constraints, report.products_before, report.products_after) == (21, 17, 20)


def test_reduction_finds_the_same_in_the_standard_form():
    m = haverly()
    apply("smith_standard_form", m)
    report = apply("reduction_constraints", m)
    assert (report.constraints, report.products_before, report.products_after) == (2, 6, 4)
    assert sum(c.body.polynomial_degree() == 2 for c in active(m)) == 4


@pytest.mark.parametrize("method", ["per_variable", "unified"])
def test_dependent_equalities_bring_no_constraints(method):
    m = box(x=(0, 1), y=(0, 1), z=(0, 1), u=(0, 1))
    m.c = pyo.Constraint([1, 2, 3], rule=lambda m, k: 0.1 * k * (m.x + m.y + m.z) == 0.1 * k)
    m.goal = pyo.Objective(expr=m.x * m.u)
    assert apply("reduction_constraints", m, method=method).constraints == 0


def test_the_unified_method_does_not_add_more_products_than_it_removes():
    m, rng = pyo.ConcreteModel(), np.random.default_rng(0)
    m.x = pyo.Var(range(10), bounds=(-1, 1))
    m.c = pyo.Constraint(range(6), rule=lambda m, _: sum(rng.normal() * x for x in m.x.values()) == 0)
    m.goal = pyo.Objective(expr=m.x[0] * m.x[1])
    assert apply("reduction_constraints", m, method="unified").products_after == 1


@pytest.mark.parametrize(("lowest", "left"), [(0, 1), (0.5, 0)])
def test_a_quotient_is_eliminated_only_if_its_denominator_cannot_vanish(lowest, left):
    m = box(x=(-4, 4), y=(lowest, 2))
    m.ratio, m.goal = pyo.Constraint(expr=m.x / m.y == 2), pyo.Objective(expr=m.y)
    report = apply("reduction_constraints", m)
    assert (report.constraints, report.products_after, is_linear(m)) == (1, left, not left)


def test_quotients_with_one_numerator_are_distinct_products():
    m = box(x=(1, 2), y=(1, 3), z=(1, 3), t=(0, 9))
    m.c = pyo.Constraint(expr=m.y + m.z == 4)
    m.goal = pyo.Objective(expr=m.x / m.y + 4 * m.x / m.z + (m.x / m.y) * m.z + (m.x / m.z) * m.y)
    expected = global_optimum(m.clone(), reduction_constraints="off")
    assert apply("reduction_constraints", m).products_after == 2
    assert global_optimum(m, reduction_constraints="off") == pytest.approx(expected, rel=2e-4)


def test_the_report_names_what_was_multiplied():
    m = pyo.TransformationFactory("reduction_constraints").create_using(haverly())
    report = m.reduction_constraints.report
    constraint, variable = report.multiplications[0]
    assert variable is m.q[0, 0] and constraint.parent_component() is m.reduction_constraints.definitions
    assert str(report).splitlines() == [
        "Reduction constraints (per_variable): 2",
        "Products: 6 before, 0 new, 4 after",
        "  q[0,0] times the sum (x[0,0] + x[0,1])",
        "  q[1,0] times the sum (x[1,0] + x[1,1])",
    ]
    assert "z[1] times c[2], c[3], c[4]" in str(apply("reduction_constraints", detailed_example()))


def test_the_graphs_are_figures_3_4_and_3_7():
    m = detailed_example()
    report = apply("reduction_constraints", m)
    graph = report.graph(m.z[1])
    assert [list(graph[f"c[{i}]"]) for i in range(1, 5)] == [["z[3]"], ["z[2]"], ["z[2]"], []]
    assert nx.is_bipartite(report.graph()) and report.graph().degree("c[1]") == 4
    with pytest.raises(ValueError, match="not a free variable"):
        report.graph(m.c)
    graph = apply("reduction_constraints", two_squares(), method="unified").graph()
    assert set(graph["x[1]", "x[2]"]) == {("total", "x[1]"), ("total", "x[2]")}
    assert dict(graph.nodes(data="bipartite")) == {
        ("total", "x[1]"): 0,
        ("total", "x[2]"): 0,
        ("x[1]", "x[2]"): 1,
    }


def relaxed_cube(low, high, x, sense, **options):
    m = box(x=(low, high))
    m.at, m.goal = pyo.Constraint(expr=m.x == x), pyo.Objective(expr=m.x**3, sense=sense)
    apply("convex_relaxation", m, **options)
    return ipopt_optimum(m) if options.get("nonlinear") else highs_bound(m)


@pytest.mark.parametrize(
    ("x", "options", "under"),
    [
        (0, {}, -0.25),  # (4.17)
        (1, {}, 0.5),  # Table 4.2 has no other line here
        (2.5, {}, 13.5),  # (4.18)
        (0, {"nonlinear": True}, -0.25),  # (4.13)
        (1, {"nonlinear": True}, 1),
        (0, {"odd_power": "bilinear"}, -3),  # (4.21)
        (2.5, {"odd_power": "alpha"}, 7.5),  # (4.22)
        (2.5, {"odd_power": "alpha", "nonlinear": True}, 10.375),
    ],
)
def test_odd_powers_are_relaxed_as_in_chapter_4(x, options, under):
    assert relaxed_cube(-1, 3, x, pyo.minimize, **options) == pytest.approx(under, abs=1e-5)
    assert relaxed_cube(-3, 1, -x, pyo.maximize, **options) == pytest.approx(-under, abs=1e-5)


@pytest.mark.parametrize("nonlinear", [False, True])
def test_the_envelope_is_the_chord_when_the_tangent_lies_outside(nonlinear):
    assert relaxed_cube(-1, 3, 0, pyo.maximize, nonlinear=nonlinear) == pytest.approx(6, abs=1e-5)


def test_ipopt_solves_a_convex_model_exactly_through_its_nonlinear_relaxation():
    m = box(x=(-3, 4), y=(None, None), z=(-1, 1))
    m.x.value = -2
    m.goal = pyo.Objective(expr=m.x - 2 * pyo.log(m.x) + pyo.exp(m.y) - m.y + (m.z - 0.3) ** 2 + abs(m.z))
    apply("convex_relaxation", m, nonlinear=True)
    assert ipopt_optimum(m) == pytest.approx(2 - 2 * math.log(2) + 1 + 0.09, abs=1e-6)


@pytest.mark.parametrize("solver", ["highs", "appsi_highs"])
def test_highs_takes_a_badly_scaled_relaxation(solver):
    m = box(x=(-40, 60), y=(0, None), z=(1e-12, 1e-11))
    m.goal = pyo.Objective(expr=pyo.exp(m.x) + m.y * m.z + m.y**2)
    apply("convex_relaxation", m)
    assert highs_bound(m, solver) == pytest.approx(0, abs=1e-6)


def test_the_envelope_is_tighter_than_the_alternatives():
    bounds = []
    for kind in ("envelope", "bilinear", "alpha"):
        apply("convex_relaxation", m := odd_power(2), odd_power=kind)
        bounds.append(highs_bound(m))
    assert -0.535 > bounds[0] > bounds[1] > bounds[2]


def test_full_rlt_has_the_products_of_inequalities_and_bounds():
    m = box(x=(0, 1), y=(0, 1))
    m.c = pyo.Constraint(expr=m.x + m.y <= 1)
    m.goal = pyo.Objective(expr=m.x + m.y - m.x**2 - 2 * m.x * m.y - m.y**2)
    plain = pyo.TransformationFactory("convex_relaxation").create_using(m)
    assert len(apply("convex_relaxation", m, rlt=True).rlt) == 5
    assert (highs_bound(plain), highs_bound(m)) == pytest.approx((-1, 0), abs=1e-9)


def test_a_full_rlt_too_large_to_build_is_refused():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2000), bounds=(0, 1))
    m.goal = pyo.Objective(expr=sum(m.x.values()) ** 2)
    with pytest.raises(IncompatibleModelError, match="RLT"):
        apply("convex_relaxation", m, rlt=True)
    assert m.goal.active and not active(m, pyo.Block)


def test_feasibility_based_tightening_writes_bounds_back():
    m = box(x=(None, None), y=(1, 100), free=(None, None))
    m.n = pyo.Var(domain=pyo.NonNegativeIntegers)
    m.c = pyo.Constraint(expr=m.x**2 + m.y + 2 * m.n <= 10)
    former = apply("bounds_tightening", m)
    assert (*m.x.bounds, *m.y.bounds, *m.n.bounds) == pytest.approx((-3, 3, 1, 10, 0, 4))
    assert m.x.lb <= -3 and m.x.ub >= 3 and m.free.bounds == (None, None)
    assert {v.name: bounds for v, bounds in former.items()} == {
        "x": (None, None),
        "y": (1, 100),
        "n": (0, None),
    }
    assert not apply("bounds_tightening", m)


def diamond():
    m = box(x=(None, None), y=(None, None))
    m.sum, m.difference = pyo.Constraint(expr=(-1, m.x + m.y, 1)), pyo.Constraint(expr=(-1, m.x - m.y, 1))
    m.goal = pyo.Objective(expr=m.x * m.y)
    return m


def test_optimization_finds_bounds_that_propagation_cannot():
    m = diamond()
    assert not apply("bounds_tightening", m)
    assert not apply("bounds_tightening", m, method="optimization", time_limit=0)
    apply("bounds_tightening", m, method="optimization")
    assert (*m.x.bounds, *m.y.bounds) == pytest.approx((-1, 1, -1, 1), abs=1e-6)


@pytest.mark.parametrize(
    ("fault", "message"), [("row", "'bad'"), ("bounds", "'x'"), ("fixed", "'x'"), ("lp", "relaxation")]
)
def test_tightening_an_infeasible_model_raises_and_changes_nothing(fault, message):
    m = diamond()
    if fault == "row":
        m.bad = pyo.Constraint(expr=pyo.exp(m.x) <= -1)
    elif fault == "lp":
        m.bad = pyo.Constraint(expr=2 * m.x + m.y >= 3)
    else:
        m.x.bounds = (1, 0) if fault == "bounds" else (0, 0.5)
        m.x.set_value(1, skip_validation=True)
        m.x.fixed = fault == "fixed"
    before = printed(m)
    with pytest.raises(InfeasibleConstraintException, match=message):
        apply("bounds_tightening", m, method="optimization")
    assert printed(m) == before


def test_tightening_accepts_data_that_is_feasible_within_the_tolerance():
    m = box(x=(0, 1))
    m.a, m.b = pyo.Constraint(expr=m.x == 0.3333333), pyo.Constraint(expr=3 * m.x == 1)
    apply("bounds_tightening", m)
    assert m.x.lb <= 0.3333333 < 1 / 3 <= m.x.ub < m.x.lb + 1e-5
