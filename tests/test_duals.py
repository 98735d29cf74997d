"""A dual is the derivative of the optimum by a limit."""

import numpy as np
import pyomo.environ as pyo
import pyomo.kernel as pmo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory as NewFactory
from pyomo.contrib.solver.common.util import NoDualsError
from small_models import fence, infeasible

from pyomo_sbb.clock import Clock
from pyomo_sbb.options import Options
from pyomo_sbb.plugin.multipliers import multipliers
from pyomo_sbb.plugin.translate import translate


def solve(m, **keywords):
    if not hasattr(m, "dual"):
        m.dual, m.rc = pyo.Suffix(direction=pyo.Suffix.IMPORT), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return pyo.SolverFactory("sbb").solve(m, **keywords)


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@pytest.mark.parametrize("kind", ["LP", "MILP", "NLP", "MINLP"])
@pytest.mark.parametrize("seed", range(2))
def test_multipliers_match_finite_differences(sense, kind, seed):
    rng, m = np.random.default_rng(seed), pyo.ConcreteModel()
    m.shift = pyo.Param(range(5), initialize=0, mutable=True)
    m.x = pyo.Var(range(4), bounds=(0, 3))
    m.x[3].bounds = m.shift[4], 3 + m.shift[4]
    m.n = pyo.Var(bounds=(0, 2), domain=pyo.Integers if "MI" in kind else pyo.Reals)
    x, curved = [*m.x.values(), m.n], int("NLP" in kind)

    def mix(low):
        return sum(c * v for c, v in zip(rng.uniform(low, 2, 5).tolist(), x, strict=True))

    m.c = pyo.ConstraintList()
    m.c.add(mix(0.5) + curved * 0.3 * x[0] * x[1] <= 7 + m.shift[0])
    m.c.add(mix(-1) >= 1 + m.shift[1])
    m.c.add(x[0] + x[2] + curved * pyo.exp(-x[1]) == 2 + m.shift[2])
    m.c.add((-0.83 + m.shift[3], x[1] - x[0], 0.57 + m.shift[3]))  # odd figures keep the duals unique
    m.f = pyo.Objective(expr=mix(-2) + curved * x[1] * x[2], sense=sense)
    tight = {"rel_gap": 1e-8, "abs_gap": 1e-8, "feasibility_tol": 1e-8}
    assert pyo.check_optimal_termination(solve(m, **tight))
    found, base = [*(m.dual[row] for row in m.c.values()), m.rc[m.x[3]]], m.f()
    assert any(found)
    for k, dual in enumerate(found):
        m.shift[k] = 1e-4
        solve(m, **tight)
        m.shift[k] = 0
        assert dual == pytest.approx((m.f() - base) / 1e-4, abs=5e-3)


def test_both_interfaces_and_load_from_agree():
    m = fence()
    m.y.setub(0.5)
    results = solve(m, load_solutions=False)
    assert not m.dual
    m.solutions.load_from(results)
    assert (m.dual[m.fence], m.rc[m.x], m.rc[m.y]) == pytest.approx((0.5, 0, 2), abs=1e-4)
    m.dual.clear(), m.rc.clear()
    NewFactory("sbb").solve(m)
    assert (m.dual[m.fence], m.rc[m.y]) == pytest.approx((0.5, 2), abs=1e-4)


def test_duals_are_computed_only_when_asked_for(monkeypatch):
    calls = []
    monkeypatch.setattr("pyomo_sbb.plugin.run.multipliers", lambda *a: calls.append(a) or multipliers(*a))
    m = fence()
    m.dual = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    loader = NewFactory("sbb").solve(m).solution_loader
    assert not calls and not m.dual
    assert loader.get_duals([m.fence]) == {m.fence: pytest.approx(1, abs=1e-4)}
    assert list(loader.get_reduced_costs([m.y]).values()) == pytest.approx([0], abs=1e-4)
    assert len(calls) == 1


def test_kernel_model():
    m = pmo.block()
    m.x, m.y = pmo.variable(lb=0, ub=5), pmo.variable(lb=0, ub=0.5)
    m.fence = pmo.constraint(m.x + 2 * m.y <= 4)
    m.area = pmo.objective(m.x * m.y, sense=pmo.maximize)
    m.dual, m.rc = pmo.suffix(direction=pmo.suffix.IMPORT), pmo.suffix(direction=pmo.suffix.IMPORT)
    solve(m)
    assert (m.dual[m.fence], m.rc[m.y]) == pytest.approx((0.5, 2), abs=1e-4)
    m.dual.clear()
    m.load_solution(solve(m, load_solutions=False).solution(0))
    assert m.dual[m.fence] == pytest.approx(0.5, abs=1e-4)


def test_dependent_constraints_share_one_dual():
    m = fence()
    m.again = pyo.Constraint(expr=2 * m.x + 4 * m.y == 8)
    solve(m)
    assert m.dual[m.fence] + 2 * m.dual[m.again] == pytest.approx(1, abs=1e-4)
    assert 0 <= m.dual[m.fence] <= 1.001


def test_an_infinite_slope_at_a_bound_spoils_no_dual():
    m = pyo.ConcreteModel()
    m.x = pyo.Var([1, 2], bounds=(0, 9))
    m.demand = pyo.Constraint(expr=m.x[1] + m.x[2] >= 4)
    m.cost = pyo.Objective(expr=pyo.sqrt(m.x[1]) + 2 * pyo.sqrt(m.x[2]))
    solve(m)
    assert m.dual[m.demand] == pytest.approx(0.25, abs=1e-4)


def test_no_duals_rather_than_wrong_ones():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(-1, 1), initialize=0)
    m.point = pyo.Constraint(expr=m.x**2 <= 0)
    m.f = pyo.Objective(expr=abs(m.x) + 0.5 * m.x)
    results = solve(m)
    assert pyo.check_optimal_termination(results) and "No duals" in results.solver.message
    assert not m.dual and not m.rc
    with pytest.raises(NoDualsError):
        NewFactory("sbb").solve(m).solution_loader.get_duals()


def test_a_point_needs_to_be_near_a_local_optimum():
    literal = translate(fence(), Clock()).literal
    near = multipliers(literal, np.array([2.002, 0.999]), Options(), Clock())
    assert near.duals == pytest.approx([-1], abs=1e-6)
    assert multipliers(literal, np.array([3.0, 0.5]), Options(), Clock()) is None


def test_a_solution_short_of_an_optimum_moves_to_where_its_duals_hold():
    m = fence()
    m.x.value, m.y.value = 3, 0.5
    results = solve(m, node_limit=0, local_solves="off")
    assert (m.x.value, m.y.value, m.dual[m.fence]) == pytest.approx((2, 1, 1), abs=1e-5)
    assert results.problem.lower_bound == m.area() <= results.problem.upper_bound


def test_old_duals_do_not_survive_a_solve_without_a_solution():
    m = infeasible()
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.dual[m.fence] = 7
    solve(m)
    assert not m.dual
