"""Fit the rate constants of A -> B -> C to the absorbance of B and two samples of A.

B's curve keeps its shape when the two constants change places, and its unknown absorptivity makes up the
height. So the fit has a second local optimum, at which Ipopt stops from the start given here.
"""

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_sbb  # noqa: F401 (registers the solver)

ABSORBANCE = {0.25: 0.33, 0.5: 0.51, 1: 0.55, 2: 0.43, 3: 0.28, 4: 0.20}
SAMPLES_OF_A = {0.5: 0.32, 2: 0.02}
IPOPT_STOPS_AT = {"k1": 0.467, "k2": 2.054, "absorptivity": 3.868}


def build():
    m = pyo.ConcreteModel("A -> B -> C")
    m.t = ContinuousSet(initialize=[0, *ABSORBANCE])
    m.k1 = pyo.Var(bounds=(0.1, 4), initialize=0.5)
    m.k2 = pyo.Var(bounds=(0.1, 4), initialize=2)
    m.absorptivity = pyo.Var(bounds=(0, 6), initialize=4)
    m.a, m.b = pyo.Var(m.t, initialize=0.5), pyo.Var(m.t, initialize=0.1)  # the states need no bounds
    m.da, m.db = DerivativeVar(m.a), DerivativeVar(m.b)
    m.first = pyo.Constraint(m.t, rule=lambda m, t: m.da[t] == -m.k1 * m.a[t])
    m.second = pyo.Constraint(m.t, rule=lambda m, t: m.db[t] == m.k1 * m.a[t] - m.k2 * m.b[t])
    m.a[0].fix(1)
    m.b[0].fix(0)
    m.misfit = pyo.Objective(
        expr=sum((m.absorptivity * m.b[t] - seen) ** 2 for t, seen in ABSORBANCE.items())
        + sum(0.02 * (m.a[t] - seen) ** 2 for t, seen in SAMPLES_OF_A.items())
    )
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=6, ncp=2)
    return m


def draw(fits, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 3), layout="constrained")
    left, right = figure.subplots(1, 2)
    for label, m in fits.items():
        left.plot(list(m.t), [m.absorptivity() * m.b[t]() for t in m.t], label=label)
        right.plot(list(m.t), [m.a[t]() for t in m.t], label=label)
    for axes, data, name in ((left, ABSORBANCE, "absorbance of B"), (right, SAMPLES_OF_A, "A")):
        axes.plot(list(data), list(data.values()), "ko", label="measured")
        axes.set(xlabel="hours", ylabel=name)
    right.legend()
    figure.savefig(path)


if __name__ == "__main__":
    fits = {"local optimum": build(), "global optimum": build()}
    for name, value in IPOPT_STOPS_AT.items():
        fits["local optimum"].component(name).fix(value)
    for label, m in fits.items():
        pyo.assert_optimal_termination(pyo.SolverFactory("sbb").solve(m))
        print(f"{label}: k1 = {m.k1():.2f}, k2 = {m.k2():.2f}, misfit {m.misfit():.4f}")
    try:
        draw(fits, "kinetic_fit.png")
    except ImportError:
        print("Install matplotlib for the picture.")
