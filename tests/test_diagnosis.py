"""What a solve says when it does not end optimal."""

import numpy as np
import pyomo.environ as pyo
import pytest
from small_models import fence, hard

from pyomo_sbb.clock import Clock
from pyomo_sbb.drive.diagnosis import ROW, find_conflict, share_gap
from pyomo_sbb.plugin.explain import explain
from pyomo_sbb.plugin.translate import translate
from pyomo_sbb.tree.result import Result, Status


def diagnose(m, status):
    """Without the solver's allowance of time, which a busy machine could use up."""
    return explain(translate(m, Clock()), Result(status), Clock(), lambda part: part.name)


def conflict(m):
    found = diagnose(m, Status.INFEASIBLE)
    return sorted(found["conflicting_constraints"]), sorted(found["conflicting_bounds"])


def with_bystanders():
    m = pyo.ConcreteModel()
    m.x, m.y, m.z = (pyo.Var(bounds=(0, 10)) for _ in range(3))
    m.other = pyo.Var(range(20), bounds=(0, 20))
    m.idle = pyo.Constraint(range(20), rule=lambda m, i: m.other[i] * m.x + m.y <= 9 + i)
    return m


def test_a_conflict_by_propagation_reaches_results_and_summary(capsys):
    m = with_bystanders()
    m.small = pyo.Constraint(expr=m.x + m.z <= 2)
    m.large = pyo.Constraint(expr=m.x * m.y >= 30)
    assert conflict(m) == (["large", "small"], ["y <= 10", "y >= 0", "z >= 0"])
    results = pyo.SolverFactory("sbb").solve(m, tee=True)
    assert results.solver.diagnosis["conflicting_constraints"] == ["small", "large"]
    assert "These constraints conflict: small, large" in capsys.readouterr().out


def test_a_conflict_that_only_the_lp_sees():
    m = with_bystanders()
    m.free = pyo.Var(range(3))
    m.cycle = pyo.Constraint(range(3), rule=lambda m, i: m.free[i] >= m.free[(i + 1) % 3] + 1)
    assert conflict(m) == (["cycle[0]", "cycle[1]", "cycle[2]"], [])


def test_a_conflict_with_a_domain_names_its_owner():
    m = with_bystanders()
    m.low = pyo.Constraint(expr=m.z <= 1)
    m.root = pyo.Constraint(expr=pyo.sqrt(m.z - 2) + m.y <= 100)
    assert conflict(m) == (["low", "root"], [])
    m.root.deactivate()
    m.goal = pyo.Objective(expr=pyo.log(m.z - 2))
    assert conflict(m) == (["goal", "low"], [])


def test_conflicts_of_integrality_fixed_values_and_bounds():
    m = with_bystanders()
    m.n = pyo.Var(domain=pyo.Integers)
    m.z.fix(3)
    m.even = pyo.Constraint(expr=2 * m.n == m.z)
    assert conflict(m) == (["even"], ["n is integer", "z is fixed at 3"])
    m.z.fix(12, skip_validation=True)
    assert conflict(m) == ([], ["z <= 10", "z is fixed at 12"])
    m.z.fix(5)
    m.n.fix(2.5, skip_validation=True)
    assert conflict(m) == ([], ["n is fixed at 2.5", "n is integer"])
    m.n.unfix()
    m.z.fix(4)
    m.y.setlb(11)
    assert conflict(m) == ([], ["y <= 10", "y >= 11"])


def test_a_conflict_with_an_ordered_set():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(0, 5))
    m.one = pyo.SOSConstraint(var=m.x, sos=1)
    m.needed = pyo.Constraint([0, 2], rule=lambda m, i: m.x[i] >= 1)
    assert conflict(m)[0] == ["needed[0]", "needed[2]", "one"]


@pytest.mark.parametrize("seed", range(8))
def test_a_conflict_is_infeasible_on_its_own(seed):
    rng, m = np.random.default_rng(seed), pyo.ConcreteModel()
    m.x, m.c = pyo.Var(range(6), bounds=(-1, 2)), pyo.ConstraintList()
    for _ in range(30):
        (i, j, k), (a, b) = rng.choice(6, 3, replace=False).tolist(), rng.uniform(-2, 2, 2).tolist()
        m.c.add(a * m.x[i] + b * m.x[j] + 0.1 * m.x[j] * m.x[k] >= 0.7)
    rows = [i for kind, i in find_conflict(translate(m, Clock()).literal, True, Clock()) if kind == ROW]
    assert 0 < len(rows) < 10
    for i, row in enumerate(m.c.values()):
        if i not in rows:
            row.deactivate()
    assert str(pyo.SolverFactory("sbb").solve(m).solver.termination_condition) == "infeasible"


def test_nothing_is_blamed_without_cause_or_time():
    literal = translate(fence(), Clock()).literal
    assert find_conflict(literal, True, Clock()) == []
    assert share_gap(literal, None, Clock(0)) is None
    results = pyo.SolverFactory("sbb").solve(fence())
    assert results.solver.diagnosis == {} and "diagnosis" not in results.solver.phases


def two_fields():
    m = pyo.ConcreteModel()
    m.x, m.y = (
        pyo.Var(["wide", "narrow"], bounds=lambda m, k: (0, 100 if k == "wide" else 10)) for _ in "xy"
    )
    m.area = pyo.Var(["wide", "narrow"])
    m.fence = pyo.Constraint(["wide", "narrow"], rule=lambda m, k: m.x[k] + m.y[k] <= m.x[k].ub)
    m.field = pyo.Constraint(["wide", "narrow"], rule=lambda m, k: m.area[k] <= m.x[k] * m.y[k])
    m.total = pyo.Objective(expr=sum(m.area.values()), sense=pyo.maximize)
    return m


def test_the_gap_is_laid_on_the_loosest_term():
    found = diagnose(two_fields(), Status.NODE_LIMIT)
    assert found["gap_constraints"] == [["field[wide]", 0.99], ["field[narrow]", 0.01]]
    assert found["gap_terms"][0] == ["x[wide]*y[wide]", 0.99]
    assert {name for name, _ in found["gap_variables"][:2]} == {"x[wide]", "y[wide]"}


def test_the_gap_is_measured_in_the_region_given():
    translation = translate(two_fields(), Clock())
    wide = np.array([v.name in ("x[wide]", "y[wide]") for v in translation.variables])
    shares = share_gap(translation.literal, (np.where(wide, 49.9, -1e9), np.where(wide, 50.1, 1e9)), Clock())
    assert translation.constraints[shares.rows.argmax()].name == "field[narrow]"


def test_convex_terms_are_not_blamed():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(6), bounds=(-30, 30))
    m.f = pyo.Objective(expr=sum(pyo.exp(v) - (i + 2) * v for i, v in m.x.items()))
    assert diagnose(m, Status.NODE_LIMIT) == {}


def test_a_missing_bound_holds_the_whole_gap():
    m = pyo.ConcreteModel()
    m.x, m.y, m.z = pyo.Var(), pyo.Var(bounds=(-1, 1)), pyo.Var(bounds=(0, 1))
    m.f = pyo.Objective(expr=(m.x - 2 * m.z + 1) * pyo.sin(m.y) + m.y * m.z)
    found = diagnose(m, Status.STALLED)
    assert found["gap_terms"] == [["sin(y)*(x - 2*z + 1)", 1.0]]
    assert (found["gap_constraints"], found["gap_variables"]) == ([["f", 1.0]], [["x", 1.0]])


def test_an_open_gap_reaches_results_and_summary(capsys):
    m = hard()[0]
    found = pyo.SolverFactory("sbb").solve(m, node_limit=2, tee=True).solver.diagnosis
    assert m.find_component(found["gap_constraints"][0][0]).ctype is pyo.Constraint
    assert m.find_component(found["gap_variables"][0][0]).ctype is pyo.Var
    assert f"these terms: {found['gap_terms'][0][0]} (" in capsys.readouterr().out
