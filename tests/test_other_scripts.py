"""Scripts and tools that were written for other solvers run once the name is changed."""

import copy
import inspect
import pickle
import sys
import types
import unittest

import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory as NewFactory
from small_models import fence, hard

import pyomo_sbb  # noqa: F401 (registers the solver)

FACTORIES = pytest.mark.parametrize("factory", [pyo.SolverFactory, NewFactory], ids=["legacy", "new"])


def assert_solves(solver, **keywords):
    m = fence()
    results = solver.solve(m, **keywords)
    assert m.area() == pytest.approx(2, rel=1e-4)
    return results


@FACTORIES
@pytest.mark.parametrize("twin_of", [copy.deepcopy, lambda solver: pickle.loads(pickle.dumps(solver))])
def test_a_copy_of_the_solver_has_options_of_its_own(factory, twin_of):
    solver = factory("sbb", options={"rel_gap": 1e-5})
    solver.config.node_limit = 99
    twin = twin_of(solver)
    assert (twin.options["rel_gap"], twin.config.node_limit) == (1e-5, 99)
    twin.options["rel_gap"] = 1e-6
    assert solver.options["rel_gap"] == 1e-5
    assert_solves(twin)


def test_results_come_back_from_a_pool():
    results = pickle.loads(pickle.dumps(assert_solves(NewFactory("sbb"), callback=lambda _: False)))
    assert results.incumbent_objective == pytest.approx(2, rel=1e-4) and results.extra_info.nodes
    assert list(results.solution_loader.get_duals().values()) == pytest.approx([1], abs=1e-2)


def test_keywords_of_the_direct_solvers():
    assert_solves(pyo.SolverFactory("sbb", solver_io="python"), save_results=False)


def test_options_string():
    results = pyo.SolverFactory("sbb").solve(hard()[0], options_string="node_limit=1 rel_gap=0.01")
    assert results.solver.nodes == 1 and results.solver.termination_condition == "maxIterations"


def test_has_capability():
    names = ("linear", "integer", "quadratic_objective", "quadratic_constraint", "sos1", "sos2")
    solver = pyo.SolverFactory("sbb")
    assert all(map(solver.has_capability, names)) and not solver.has_capability("telepathy")


def test_store_to():
    m = fence()
    results = pyo.SolverFactory("sbb").solve(m)
    m.solutions.store_to(results)
    assert len(results.solution) == 1 and results.solution(0).variable["x"]["Value"] == m.x.value


def test_no_objective_has_no_value():
    m = fence()
    m.area.deactivate()
    results = NewFactory("sbb").solve(m)
    assert results.incumbent_objective is results.objective_bound is None


def test_what_idaes_sets_on_any_solver():
    solver = pyo.SolverFactory("sbb")
    solver.config.writer_config["linear_presolve"] = True
    solver.options["tol"] = solver.options["max_iter"] = None
    assert_solves(copy.deepcopy(solver))


def test_mindtpy():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(1, 10), initialize=5), pyo.Var(within=pyo.Binary, initialize=1)
    m.near = pyo.Constraint(expr=(m.x - 4) ** 2 - m.x <= 50 * (1 - m.y))
    m.small = pyo.Constraint(expr=m.x * pyo.log(m.x) + 5 <= 50 * m.y)
    m.f = pyo.Objective(expr=m.x)
    results = pyo.SolverFactory("mindtpy").solve(m, nlp_solver="sbb", mip_solver="sbb")
    assert results.solver.termination_condition == "optimal"
    assert m.f() == pytest.approx((9 - 17**0.5) / 2, rel=1e-4)


def test_pyomos_suite_for_solvers(monkeypatch):
    def expand(cls, input):
        """In place of the package `parameterized`: note whether the test is for more than one solver."""

        def note(test):
            test.is_general = len({entry[1] for entry in input}) > 1
            return test

        return note

    stand_in = types.SimpleNamespace(parameterized=type("parameterized", (), {"expand": classmethod(expand)}))
    monkeypatch.setitem(sys.modules, "parameterized", stand_in)
    suite = pytest.importorskip("pyomo.contrib.solver.tests.solvers.test_solvers")
    new, legacy, passed = type(NewFactory("sbb")), type(pyo.SolverFactory("sbb")), 0
    monkeypatch.setattr(suite, "dual_solvers", [*suite.dual_solvers, ("sbb", new)])
    cases = {
        suite.TestDualSignConvention: new,
        suite.TestSolvers: new,
        suite.TestLegacySolverInterface: legacy,
    }
    for case, solver in cases.items():
        for name, test in vars(case).items():
            if getattr(test, "is_general", False):
                arguments = (case(name), "sbb", solver, None)[: len(inspect.signature(test).parameters)]
                try:
                    test(*arguments)
                except unittest.SkipTest:
                    continue
                passed += 1
    assert passed > 30
