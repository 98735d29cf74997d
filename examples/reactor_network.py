"""Two stirred tanks in series, for the reactions A -> B -> C, sized to give the most B.

The figures are those of a standard test problem, as in Birgin, Floudas and Martínez (2010). The best
yield is 0.3888, with both tanks. The second tank alone comes within 0.2% of it.
"""

import pyomo.environ as pyo

import pyomo_sbb  # noqa: F401 (registers the solver)

TANKS = [1, 2]
FORMATION = {1: 0.09755988, 2: 0.99 * 0.09755988}
DECAY = {1: 0.0391908, 2: 0.9 * 0.0391908}


def build():
    m = pyo.ConcreteModel("Reactor network")
    m.volume = pyo.Var(TANKS, bounds=(0, 16))
    m.a = pyo.Var([0, *TANKS], bounds=(0, 1))  # concentrations in the feed and after each tank
    m.b = pyo.Var([0, *TANKS], bounds=(0, 1))
    m.a[0].fix(1)
    m.b[0].fix(0)

    @m.Constraint(TANKS)
    def balance_a(m, t):
        return m.a[t - 1] - m.a[t] == FORMATION[t] * m.a[t] * m.volume[t]

    @m.Constraint(TANKS)
    def balance_b(m, t):
        return m.a[t - 1] + m.b[t - 1] - m.a[t] - m.b[t] == DECAY[t] * m.b[t] * m.volume[t]

    m.budget = pyo.Constraint(expr=sum(pyo.sqrt(m.volume[t]) for t in TANKS) <= 4)
    m.product = pyo.Objective(expr=m.b[2], sense=pyo.maximize)
    return m


if __name__ == "__main__":
    model = build()
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    pyo.assert_optimal_termination(pyo.SolverFactory("sbb").solve(model, tee=True))
    print(f"\nvolumes {model.volume[1].value:.2f} and {model.volume[2].value:.2f}")
    print(f"a unit more of budget would add {model.dual[model.budget]:.4f} to the yield")
