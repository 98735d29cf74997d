"""Every steady state of a cooled, stirred reactor with an exothermic reaction of the first order.

The heat of the reaction rises with the temperature in an S, and the cooling in a line, so they can cross
three times. A local solver finds one crossing, and cannot say whether there are others. The picture,
steady_states.png, needs matplotlib.
"""

import numpy as np
import pyomo.environ as pyo

import pyomo_sbb  # noqa: F401 (registers the solver)

FLOW, VOLUME = 100.0, 100.0  # L/min, L
FEED, FEED_KELVIN, COOLANT_KELVIN = 1.0, 350.0, 300.0  # mol/L, K, K
RATE_FACTOR, ACTIVATION_KELVIN = 7.2e10, 8750.0  # 1/min, K
HEAT_OF_REACTION, HEAT_CAPACITY, HEAT_TRANSFER = 50.0, 0.239, 50.0  # kJ/mol, kJ/(L K), kJ/(min K)


def heat_removed(kelvin):
    return FLOW * HEAT_CAPACITY * (kelvin - FEED_KELVIN) + HEAT_TRANSFER * (kelvin - COOLANT_KELVIN)


def build():
    m = pyo.ConcreteModel("stirred reactor")
    m.kelvin, m.concentration = pyo.Var(bounds=(280, 500)), pyo.Var(bounds=(0, FEED))
    reacted = VOLUME * RATE_FACTOR * pyo.exp(-ACTIVATION_KELVIN / m.kelvin) * m.concentration
    m.mass = pyo.Constraint(expr=FLOW * (FEED - m.concentration) == reacted)
    m.energy = pyo.Constraint(expr=HEAT_OF_REACTION * reacted == heat_removed(m.kelvin))
    return m


def draw(states, path):
    from matplotlib.figure import Figure

    kelvin = np.linspace(310, 385, 200)
    rate = VOLUME * RATE_FACTOR * np.exp(-ACTIVATION_KELVIN / kelvin)
    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axes = figure.subplots()
    axes.plot(kelvin, HEAT_OF_REACTION * FLOW * FEED * rate / (FLOW + rate), label="heat of reaction")
    axes.plot(kelvin, heat_removed(kelvin), label="heat removed")
    axes.plot(states, heat_removed(np.array(states)), "ko", label="steady states")
    for state in states:
        axes.annotate(f"{state:.1f} K", (state, heat_removed(state)), (8, -12), textcoords="offset points")
    axes.set(xlabel="temperature (K)", ylabel="kJ/min")
    axes.legend()
    figure.savefig(path)


if __name__ == "__main__":
    model, states = build(), []
    print(pyo.SolverFactory("sbb").solve(model, options={"solutions": 10}).solver.message)
    for k in range(len(model.solutions)):
        model.solutions.select(k)
        states.append(model.kelvin.value)
        print(f"{model.kelvin.value:.1f} K, conversion {1 - model.concentration.value / FEED:.0%}")
    try:
        draw(states, "steady_states.png")
    except ImportError:
        print("Install matplotlib for the picture.")
