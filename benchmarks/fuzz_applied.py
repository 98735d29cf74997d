"""Families for `fuzz_structured` in the shapes of applications: curves, surrogates, fits and power flow."""

import math

from benchmarks.fuzz_models import weighted

INF = math.inf
# Of a variable {x} from 0 up, and positive numbers {a} and {b}.
CURVES = (
    *("{x}/({a} + {x})", "{x}**3/({a}**3 + {x}**3)", "{x}/({a} + {x} + {x}**2/{b})", "{x}*exp(-{b}*{x})"),
    *(
        "1/(1 + exp({a} - {b}*{x}))",
        "log(1 + exp({b}*{x} - {a}))",
        "exp(-{a}/({x} + 0.3))",
        "{x}*sin({b}*{x})",
    ),
    *(
        "exp({a} - {b}/({x} + {a}))",
        "(1 + sqrt({a}*{x}) + {a}*{x}/3)*exp(-sqrt({a}*{x}))",
        "tanh({x})/({x} + {b})",
    ),
    *("exp({x})/({a} + exp({x}))", "sqrt({a} + ({x} - {b})**2)", "log({a}*exp({b}*{x}))*cos({x})"),
    *("exp({a}*log({x} + 1))/({x} + {b})**2", "exp({x})*exp(-{b}*{x}**2)", "{x}**1.5*log({x} + {a})"),
)
_ACTIVATIONS = ("tanh({})", "1/(1 + exp(-({})))", "log(1 + exp({}))", "exp(-({})**2)", "sin({})", "abs({})")


def curve(pick, x):
    a, b = (round(10 ** pick.uniform(-0.7, 0.7), 2) for _ in range(2))
    return f"({pick.choice(CURVES).format(x=x, a=a, b=b)})"


def response_curves(pick, case):
    x = [case.variable(pick.choice([0, 0, 0.1]), pick.choice([2, 4.5, 6])) for _ in range(pick.randint(1, 4))]
    budget = round(pick.uniform(0.5, 2) * len(x), 1)
    case.rows.append((pick.choice([-INF, budget]), " + ".join(x), budget))
    if pick.random() < 0.4:
        case.rows.append((-INF, weighted(pick, [curve(pick, v) for v in x], -1, 2, 1), 1.05))
    return weighted(pick, [curve(pick, pick.choice(x)) for _ in range(len(x) + 1)], -5, 3, 1)


def network(pick, case):
    """Its neurons are variables or nested expressions, and one output may be constrained."""
    layer = [case.variable(-2, 2, pick.random() < 0.15) for _ in range(pick.randint(1, 3))]
    activation, is_full = pick.choice(_ACTIVATIONS), pick.random() < 0.5
    for _ in range(pick.randint(1, 2)):
        sums = [f"{weighted(pick, layer, -2, 2, 2)} + {pick.uniform(-1, 1):.2f}" for _ in range(3)]
        layer = [f"({activation.format(total)})" for total in sums]
        for k in range(len(layer) * is_full):
            neuron = case.variable(*pick.choice([(-INF, INF), (-50, 50)]))
            case.rows.append((0, f"{layer[k]} - {neuron}", 0))
            layer[k] = neuron
    if pick.random() < 0.5:
        case.rows.append((-INF, weighted(pick, layer, -2, 2, 1), round(pick.uniform(0, 2), 2)))
    return weighted(pick, layer, -3, 3, 2)


def kinetic_fit(pick, case):
    """A -> B -> C by the trapezoidal rule, with states that have no bounds."""
    first, second = case.variable(0, pick.choice([2, 3.5])), case.variable(0.1, 3)
    a, b, errors, half_step = "1", "0", [], pick.choice([0.1, 0.25])
    for _ in range(pick.choice([2, 5])):
        new_a, new_b = (case.variable(pick.choice([-INF, -INF, 0]), INF) for _ in range(2))
        made, lost = f"{half_step}*{first}*({a} + {new_a})", f"{half_step}*{second}*({b} + {new_b})"
        case.rows += [(0, f"{new_a} - {a} + {made}", 0), (0, f"{new_b} - {b} - {made} + {lost}", 0)]
        a, b = new_a, new_b
        errors += [f"({state} - {pick.random():.2f})**2" for state in (a, b)]
    return " + ".join(errors)


def exchangers(pick, case):
    """The two ends' temperature differences are never equal, where the model would be undefined."""
    costs = []
    for _ in range(pick.randint(1, 2)):
        a, b = case.variable(1, pick.choice([9, 9.5])), case.variable(10, 40)
        a, b = pick.sample([a, b], 2)
        mean = pick.choice(["({a} - {b})/log({a}/{b})", "({a} - {b})/(log({a}) - log({b}))"]).format(a=a, b=b)
        costs.append(pick.choice([f"90/({mean})", f"30*(1/({mean}))**0.6", f"(-0.9*{mean})"]))
        costs.append(weighted(pick, [a, b], 0.1, 1, 2))
    return " + ".join(costs)


def likelihood(pick, case):
    mean, sigma = case.variable(-5, 5), case.variable(pick.choice([0.01, 0.3]), pick.choice([4, 50]))
    errors = [f"({pick.uniform(-3, 3):.2f} - {mean})" for _ in range(4)]
    shape = pick.choice(
        ["log({s}) + {e}**2/(2*{s}**2)", "log({s}**2) + ({e}/{s})**2", "log({s}) + abs({e})/{s}"]
    )
    return " + ".join(shape.format(s=sigma, e=error) for error in errors)


def polar_flow(pick, case):
    """Three buses in a ring, with each injection written as a voltage times a sum."""
    v = [case.variable(0.9, 1.1) for _ in range(3)]
    angle = ["0", case.variable(-0.7, 0.7), case.variable(-0.7, 0.7)]
    g, b, phase, injections = pick.randint(1, 3), pick.randint(3, 9), pick.choice([0, 0, 0.1]), []
    for i in range(3):
        turns = {k: f"{angle[i]} - {angle[k]} + {phase}" for k in range(3) if k != i}
        flows = [f"{v[k]}*({b}*sin({turn}) - {g}*cos({turn}))" for k, turn in turns.items()]
        injections.append(f"{v[i]}*({2 * g}*{v[i]} + {' + '.join(flows)})")
    case.rows.append((-INF, injections[2], -round(pick.uniform(0.3, 2), 1)))
    case.rows += [(0, injection, 3) for injection in injections[:2]]
    return weighted(pick, injections[:2], 1, 5, 1)


FAMILIES = (response_curves, network, kinetic_fit, exchangers, likelihood, polar_flow)
