"""Solve a model and check the answer with Pyomo's own evaluation."""

import math

import pyomo.environ as pyo
import pytest

import pyomo_sbb  # noqa: F401


def solve(model, **options):
    return pyo.SolverFactory("sbb").solve(model, options={"node_limit": 2000} | options)


def condition(results):
    return str(results.solver.termination_condition)


def assert_feasible(model):
    ranges = [(c.lb, c.body(), c.ub) for c in model.component_data_objects(pyo.Constraint, active=True)]
    for variable in model.component_data_objects(pyo.Var):
        if variable.value is not None:
            ranges.append((variable.lb, variable.value, variable.ub))
            assert not variable.is_integer() or variable.value % 1 == 0
    for low, value, high in ranges:
        assert math.isfinite(value)
        assert low is None or value >= low - 1e-6 * max(1, abs(low))
        assert high is None or value <= high + 1e-6 * max(1, abs(high))


def assert_optimum(model, expected, evaluate=True, **options):
    """`evaluate` is for models that Pyomo can evaluate by recursion and in reasonable time."""
    results = solve(model, **options)
    assert condition(results) == "optimal"
    close = pytest.approx(expected, rel=2e-4, abs=1e-5)
    assert results.problem.lower_bound == close and results.problem.upper_bound == close
    if evaluate:
        assert_feasible(model)
        for objective in model.component_data_objects(pyo.Objective, active=True):
            assert pyo.value(objective) == close


def model_of(text):
    """A model from statements about `m`. It has x, y and z in [-2, 3], which need no prefix."""
    m = pyo.ConcreteModel()
    m.x, m.y, m.z = (pyo.Var(bounds=(-2, 3)) for _ in range(3))
    m.c = pyo.ConstraintList()

    def goal(sense):
        return lambda expression: m.add_component("goal", pyo.Objective(expr=expression, sense=sense))

    names = {"m": m, "x": m.x, "y": m.y, "z": m.z, "inf": math.inf, "nan": math.nan, "require": m.c.add}
    exec(text, vars(pyo) | names | {"least": goal(pyo.minimize), "most": goal(pyo.maximize)})
    return m
