"""Haverly's pooling problem (1978), whose greatest profit is 400.

Crudes A and B mix in a pool, which is blended with crude C into two products with limits on sulphur.
The pool's quality times its outflow is bilinear, and local solvers often stop at a profit of 0 or 100.
"""

import pyomo.environ as pyo

import pyomo_sbb  # noqa: F401 (registers the solver)

COST, SULPHUR = {"A": 6, "B": 16, "C": 10}, {"A": 3, "B": 1, "C": 2}
PRICE, DEMAND, LIMIT = {"X": 9, "Y": 15}, {"X": 100, "Y": 200}, {"X": 2.5, "Y": 1.5}
POOLED, PRODUCTS = ["A", "B"], ["X", "Y"]


def build():
    m = pyo.ConcreteModel("Haverly 1")
    m.feed = pyo.Var(POOLED, domain=pyo.NonNegativeReals)
    m.outflow = pyo.Var(PRODUCTS, domain=pyo.NonNegativeReals)
    m.bypass = pyo.Var(PRODUCTS, domain=pyo.NonNegativeReals)
    m.quality = pyo.Var(bounds=(1, 3))
    sold = {p: m.outflow[p] + m.bypass[p] for p in PRODUCTS}

    m.mass = pyo.Constraint(expr=sum(m.feed.values()) == sum(m.outflow.values()))
    m.sulphur = pyo.Constraint(
        expr=sum(SULPHUR[c] * m.feed[c] for c in POOLED) == sum(m.quality * m.outflow[p] for p in PRODUCTS)
    )
    m.demand = pyo.Constraint(PRODUCTS, rule=lambda m, p: sold[p] <= DEMAND[p])
    m.specification = pyo.Constraint(
        PRODUCTS,
        rule=lambda m, p: m.quality * m.outflow[p] + SULPHUR["C"] * m.bypass[p] <= LIMIT[p] * sold[p],
    )
    costs = sum(COST[c] * m.feed[c] for c in POOLED) + COST["C"] * sum(m.bypass.values())
    m.profit = pyo.Objective(expr=sum(PRICE[p] * sold[p] for p in PRODUCTS) - costs, sense=pyo.maximize)
    return m


if __name__ == "__main__":
    model = build()
    results = pyo.SolverFactory("sbb").solve(model, tee=True)
    pyo.assert_optimal_termination(results)
    print()
    for variable in model.component_data_objects(pyo.Var):
        print(f"{variable.name:<12}{variable.value:8.2f}")
