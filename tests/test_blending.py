import pyomo.environ as pyo
import pytest

from benchmarks import scip
from benchmarks.blending import PROBLEMS, p_formulation, pq_formulation

BY_NAME = {problem.name: problem for problem in PROBLEMS}

# Variables and constraints of the original formulation, from Table 3.1 of the thesis.
TABLE = {
    "Haverly 1": (9, 8),
    "Haverly 2": (9, 8),
    "Haverly 3": (9, 8),
    "Foulds 2": (26, 16),
    "Foulds 3": (168, 48),
    "Foulds 4": (168, 48),
    "Foulds 5": (100, 40),
    "Ben-Tal 4": (10, 8),
    "Ben-Tal 5": (41, 27),
    "Adhya 1": (21, 30),
    "Adhya 2": (25, 42),
    "Adhya 3": (38, 49),
    "Adhya 4": (26, 35),
}


def test_sizes_are_those_of_the_thesis():
    models = {problem.name: p_formulation(problem) for problem in PROBLEMS}
    assert {name: (m.nvariables(), m.nconstraints()) for name, m in models.items()} == TABLE


def test_quality_balance_is_not_distributed():
    m = p_formulation(BY_NAME["Haverly 1"])
    assert "q[0,0]*(x[0,0] + x[0,1])" in str(m.quality_balance[0, 0].body)


def test_bounds_follow_demands_caps_and_input_qualities():
    m = p_formulation(BY_NAME["Ben-Tal 4"])
    assert [m.f[i, 0].ub for i in range(3)] == [300, 50, 300]
    assert m.x[1, 1].bounds == (0, 200)
    assert m.q[1, 0].bounds == (1, 3)


@pytest.mark.parametrize(
    ("formulation", "point"),
    [
        (p_formulation, {"f[1,0]": 100, "f[0,1]": 100, "q[0,0]": 1, "q[1,0]": 2}),
        (pq_formulation, {"y[1,0]": 1, "y[0,1]": 1, "v[1,0,1]": 100, "v[0,1,1]": 100}),
    ],
)
def test_haverlys_solution_is_feasible_at_the_published_cost(formulation, point):
    m = formulation(BY_NAME["Haverly 1"])
    for variable in m.component_data_objects(pyo.Var):
        variable.value = {"x[0,1]": 100, "x[1,1]": 100, **point}.get(variable.name, 0)
    assert min(c.slack() for c in m.component_data_objects(pyo.Constraint)) >= 0
    assert pyo.value(m.objective) == -400


@pytest.mark.skipif(not scip.available(), reason="needs pyscipopt")
@pytest.mark.parametrize("formulation", [p_formulation, pq_formulation])
@pytest.mark.parametrize("name", ["Haverly 3", "Foulds 2", "Ben-Tal 4"])
def test_scip_finds_the_published_optimum(name, formulation):
    run = scip.solve_model(formulation(BY_NAME[name]), time_limit=20)
    assert run.status == "optimal"
    assert run.objective == pytest.approx(BY_NAME[name].optimum, rel=2e-4)
