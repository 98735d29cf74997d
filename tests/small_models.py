"""Models that the tests of the interfaces share."""

import random

import pyomo.environ as pyo

from benchmarks.blending import PROBLEMS, p_formulation


def fence():
    """The greatest area is 2, at (2, 1), and grows by 1 with each unit of fence."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 5)), pyo.Var(bounds=(0, 5))
    m.fence = pyo.Constraint(expr=m.x + 2 * m.y <= 4)
    m.area = pyo.Objective(expr=m.x * m.y, sense=pyo.maximize)
    return m


def infeasible():
    m = fence()
    m.far = pyo.Constraint(expr=m.x >= 4.5)
    return m


def unbounded():
    m = fence()
    m.z = pyo.Var()
    m.area.expr += m.z
    return m


def hard(sense=pyo.minimize):
    """Adhya 1, whose gap is open after the first nodes, started at a feasible point; and its optimum."""
    problem = next(problem for problem in PROBLEMS if problem.name == "Adhya 1")
    m = p_formulation(problem)
    for variable in m.component_data_objects(pyo.Var):
        variable.value = variable.lb or 0
    objective = next(m.component_data_objects(pyo.Objective))
    objective.expr, objective.sense = int(sense) * objective.expr, sense
    return m, int(sense) * problem.optimum


def market_split(seed, rows, columns):
    """A mixed-integer linear model that needs branching."""
    m, draw = pyo.ConcreteModel(), random.Random(seed)
    m.x, m.slack = pyo.Var(range(columns), within=pyo.Binary), pyo.Var(range(rows), bounds=(0, 1000))
    m.share = pyo.ConstraintList()
    for i in range(rows):
        weights = [draw.randint(1, 99) for _ in range(columns)]
        m.share.add(sum(w * m.x[j] for j, w in enumerate(weights)) + m.slack[i] == sum(weights) // 2)
    m.missed = pyo.Objective(expr=sum(m.slack.values()))
    return m
