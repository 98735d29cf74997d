"""Which phase of propane is stable at 300 K? The Peng-Robinson equation of state decides.

The equation is a cubic in the compressibility Z. Near saturation it has three roots, and the stable
one has the least Gibbs energy. A local solver returns whichever root lies near its start.
"""

import math

import pyomo.environ as pyo

import pyomo_sbb  # noqa: F401 (registers the solver)

CRITICAL_KELVIN, CRITICAL_BAR, ACENTRIC = 369.8, 42.48, 0.152
ROOT2 = math.sqrt(2)


def build(kelvin=300.0, bar=12.0):
    t, p = kelvin / CRITICAL_KELVIN, bar / CRITICAL_BAR
    kappa = 0.37464 + 1.54226 * ACENTRIC - 0.26992 * ACENTRIC**2
    a = 0.45724 * (1 + kappa * (1 - math.sqrt(t))) ** 2 * p / t**2
    b = 0.07780 * p / t

    m = pyo.ConcreteModel("Peng-Robinson")
    z = m.z = pyo.Var(bounds=(1.001 * b, 2))
    m.state = pyo.Constraint(expr=z**3 - (1 - b) * z**2 + (a - 3 * b**2 - 2 * b) * z == a * b - b**2 - b**3)
    attraction = a / (2 * ROOT2 * b) * (pyo.log(z + (1 + ROOT2) * b) - pyo.log(z + (1 - ROOT2) * b))
    m.gibbs = pyo.Objective(expr=z - 1 - pyo.log(z - b) - attraction)  # the residual G / RT
    return m


if __name__ == "__main__":
    for bar in (6, 9, 11, 14):
        model = build(bar=bar)
        pyo.assert_optimal_termination(pyo.SolverFactory("sbb").solve(model))
        print(f"{bar:2d} bar: Z = {model.z.value:.4f}, {'vapour' if model.z.value > 0.3 else 'liquid'}")
