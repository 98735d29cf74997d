"""A generalized disjunctive program: which plants to build, with economies of scale.

A plant is either built, with a fixed charge, a concave cost and a yield that saturates, or it is not.
The model is solved whole after a big-M transformation, and by GDPopt with sbb as its subsolver.
"""

import pyomo.environ as pyo
from pyomo.gdp import Disjunction

import pyomo_sbb  # noqa: F401 (registers the solver)

# Fixed charge, cost factor and the output that the plant approaches.
PLANTS = {"small": (2, 3.0, 8), "medium": (5, 2.2, 14), "large": (14, 1.8, 24)}
DEMAND = 12


def build():
    m = pyo.ConcreteModel("Process selection")
    m.feed = pyo.Var(PLANTS, bounds=(0, 20))
    m.output = pyo.Var(PLANTS, bounds=(0, 20))
    m.cost = pyo.Var(PLANTS, bounds=(0, 40))

    def choice(m, plant):
        charge, factor, limit = PLANTS[plant]
        feed, output, cost = m.feed[plant], m.output[plant], m.cost[plant]
        built = [output <= limit * (1 - pyo.exp(-feed / limit)), cost >= charge + factor * feed**0.6]
        return [built, [feed == 0, output == 0, cost == 0]]

    m.choice = Disjunction(list(PLANTS), rule=choice)
    m.demand = pyo.Constraint(expr=sum(m.output.values()) >= DEMAND)
    m.total = pyo.Objective(expr=sum(m.cost.values()) + 0.5 * sum(m.feed.values()))
    return m


def report(method, model):
    built = [plant for plant in PLANTS if model.choice[plant].disjuncts[0].indicator_var.value]
    print(f"{method}: build {' and '.join(built)}, at a cost of {pyo.value(model.total):.2f}")


if __name__ == "__main__":
    model = build()
    pyo.TransformationFactory("gdp.bigm").apply_to(model)
    pyo.assert_optimal_termination(pyo.SolverFactory("sbb").solve(model))
    report("big-M", model)

    model = build()
    pyo.SolverFactory("gdpopt.ric").solve(model, nlp_solver="sbb", mip_solver="sbb")
    report("GDPopt", model)
