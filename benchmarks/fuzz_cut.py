"""Families for `fuzz_structured` that reach the cones, the envelopes and the cuts for integers."""

import itertools
import math

from benchmarks.fuzz_models import weighted

INF = math.inf


def cones(pick, case, switched=False):
    """Norms and rotated cones as quadratic rows, on either side of zero or on both.

    The reference's point could miss a cone's apex by the root of the tolerance, so none is reached freely.
    """
    x = [case.variable(*pick.choice([(-3, 4), (-3, 4), (0.5, 5), (-INF, INF)])) for _ in range(3)]
    costs = [weighted(pick, x, -2, 2, 1), *(f"0.1*{v}**2" for v in x)]
    for _ in range(pick.randint(2, 3)):
        parts = [pick.choice([v, f"({v} - {pick.uniform(-2, 2):.1f})"]) for v in pick.sample(x, 2)]
        squares = weighted(pick, [f"{part}**2" for part in parts], 0.3, 3, 1)
        low, high = pick.choice([(0.3, 9), (0.3, INF), (1, 9), (-9, -0.3), (-4, 9)])
        t, kind = case.variable(low, high), pick.randrange(4)
        costs.append(weighted(pick, [t if high > 0 else f"(-{t})"], 0.2, 2, 1))
        if switched and low >= 0:
            b = case.variable(0, 1, True)
            rest = pick.choice([0, 0.2])
            case.rows.append((-INF, f"{squares} - {t}*({b} + {rest})", 0))
            for part, sign in itertools.product(() if rest else parts, "+-"):
                case.rows.append((-INF, f"{sign}{part} - 9*{b}", 0))
            costs.append(weighted(pick, [b], 0.5, 5, 1))
        elif kind == 0:
            case.rows.append((-INF, f"{squares} - {t}**2", -0.7 if low < 0 else 0))
        elif kind == 1:
            case.rows.append((0.2 * (low < 0), f"1.3*{t}**2 - ({squares}) + 0.3*{t}*{parts[0]}", INF))
        else:
            u = case.variable(*pick.choice([(low, high), (-9, 9)]))
            case.rows.append((-INF, f"{squares if kind == 2 else 1.7} - {t}*{u}", 0))
            costs.append(f"0.3*{u}**2")
    case.rows.append((round(pick.uniform(-1, 2), 1), weighted(pick, x, 0.5, 2, 1), INF))
    return " + ".join(costs)


def switched_cones(pick, case):
    return cones(pick, case, switched=True)


def power_flow(pick, case, polar=False):
    """Three buses, each with a load, of which two generate."""
    if polar:
        sizes = [case.variable(0.9, 1.1) for _ in range(3)]
        angles = ["0", *(case.variable(-0.5, 0.5) for _ in range(2))]
        squared = [f"{v}**2" for v in sizes]
    else:
        e = [case.variable(pick.choice([0.5, 0.5, -1.1]), 1.1) for _ in range(3)]
        f = [case.variable(-width, width) for width in (pick.choice([0, 0.1]), 0.6, 0.6)]
        squared = [f"({a}**2 + {b}**2)" for a, b in zip(e, f, strict=True)]
        case.rows += [(0.81, size, 1.21) for size in squared]
    active, reactive = [[] for _ in range(3)], [[] for _ in range(3)]
    for i, j in [(0, 1), (1, 2), (0, 2)][: pick.randint(2, 3)]:
        g, b = round(pick.uniform(0.5, 2), 2), round(pick.uniform(3, 8), 2)
        if polar:
            real, imaginary = (
                f"{sizes[i]}*{sizes[j]}*{w}({angles[j]} - {angles[i]})" for w in ("cos", "sin")
            )
        else:
            real, imaginary = f"({e[i]}*{e[j]} + {f[i]}*{f[j]})", f"({e[i]}*{f[j]} - {f[i]}*{e[j]})"
        for bus, sign in ((i, -1), (j, 1)):
            active[bus].append(f"{g}*{squared[bus]} - {g}*{real} + ({sign * b})*{imaginary}")
            reactive[bus].append(f"{b}*{squared[bus]} - {b}*{real} - ({sign * g})*{imaginary}")
    supplies = [case.variable(0, 3), "0", case.variable(0, 1)]
    for supply, p, q in zip(supplies, active, reactive, strict=True):
        load, room = round(pick.uniform(0.1, 0.8), 2), 0.1 if supply == "0" else 1
        case.rows += [(load, f"{supply} - ({' + '.join(p)})", load), (-room, " + ".join(q), room)]
    return weighted(pick, [supplies[0], supplies[2], f"{supplies[0]}**2"], 1, 5, 1)


def polar_power_flow(pick, case):
    return power_flow(pick, case, polar=True)


def dense_quadratic(pick, case):
    boxes = pick.choice([[(0, 1)], [(-1, 1)], [(0, 1), (-2.5, 0.3), (10, 13)]])
    x = [case.variable(*pick.choice(boxes)) for _ in range(pick.randint(4, 7))]
    terms = [f"{a}*{b}" for a, b in itertools.combinations(x, 2)]
    terms[0] = pick.choice([terms[0], f"({x[0]} - 0.7*{x[1]})**2"])
    if pick.random() < 0.4:
        case.rows.append((-INF, weighted(pick, terms, -1, 1, 1), pick.randint(0, 5)))
    squares = weighted(pick, [f"{v}**2" for v in x], -1, 6, 1)
    return f"{weighted(pick, terms, -9, 9, 1)} + {squares} + {weighted(pick, x, -5, 5, 1)}"


def schedule(pick, case):
    """Jobs on one machine, with a binary for each pair's order or one for each of its two orders."""
    big, digits = pick.choice([40, 40, 1000]), pick.choice([0, 1])
    starts = [
        case.variable(pick.randint(0, 5), pick.choice([30, 30, INF])) for _ in range(pick.randint(4, 5))
    ]
    lengths = [round(pick.uniform(1, 6), digits) for _ in starts]
    for (s, p), (t, q) in itertools.combinations(zip(starts, lengths, strict=True), 2):
        first = case.variable(0, 1, True)
        second = f"(1 - {first})"
        if pick.random() < 0.4:
            second = case.variable(0, 1, True)
            case.rows.append((1, f"{first} + {second}", pick.choice([1, INF])))
        case.rows.append((-INF, f"{s} + {p} - {t} - {big}*(1 - {first})", 0))
        case.rows.append((-INF, f"{t} + {q} - {s} - {big}*(1 - {second})", 0))
    return weighted(pick, [f"({s} - {pick.randint(2, 9)})**2" for s in starts], 0.5, 3, 1)


def set_packing(pick, case):
    """Binaries that exclude each other in pairs, under a knapsack."""
    x = [case.variable(0, 1, True) for _ in range(pick.randint(11, 14))]
    literals = [pick.choice([v, v, v, f"(1 - {v})"]) for v in x]
    for a, b in itertools.combinations(literals, 2):
        if pick.random() < 0.35:
            case.rows.append((-INF, weighted(pick, [a, b], 0.6, 0.95, 2), 1))
    case.rows.append((-INF, weighted(pick, literals, 2, 9, 1), pick.randint(12, 25) + 0.05))
    return f"{weighted(pick, literals, -9, -4, 1)} + 0.1*({weighted(pick, x[:3], -2, 2, 1)})**2"


def quotients_and_triples(pick, case):
    """Their factors may be whole, curved, repeated, or bounded by a row alone."""
    boxes = [(0.5, 3), (1, 4), (0.1, 2.3), (-3, -0.5), (-1, 2), (0, 3), (0, INF)]
    x = [case.variable(*pick.choice(boxes), pick.random() < 0.3) for _ in range(3)]
    y = [case.variable(*pick.choice(boxes[:3])) for _ in range(2)]
    terms = [f"{pick.choice(x)}/{v}" for v in y]
    for _ in range(2):
        shape = pick.choice(["{}", "{}", "sqrt({})", "{}**-1", "({} - 1.3)"])
        pair = pick.choice(["*".join(shape.format(v) for v in y), "*".join(pick.sample(x + y, 2))])
        pair = pick.choice([pair] * 5 + ["{0}*log({0}/{1})".format(*y), "{0}*exp({1}/{0}/9)".format(*y)])
        terms.append(f"({pair})*{pick.choice(x)}")
    case.rows.append((-INF, weighted(pick, x + y, 0.5, 2, 1), pick.randint(6, 12)))
    case.rows.append((-INF, weighted(pick, pick.sample(terms, 2), -2, 2, 1), pick.randint(1, 6)))
    return f"{weighted(pick, terms, -3, 3, 1)} + {weighted(pick, x + y, -3, 3, 1)}"


def switched_products(pick, case):
    """Products with a factor that a binary sets to one of two levels, while it also narrows the other."""
    costs, flows = [], []
    for _ in range(pick.randint(3, 5)):
        b, y = case.variable(0, 1, True), case.variable(pick.choice([0, -2.5]), pick.choice([8, INF]))
        level = f"({pick.choice([1, 0.3, -2, 0])} + {pick.choice([2, 0.7, -1, 4])}*{b})"
        case.rows.append((-INF, f"{y} + ({pick.choice([-4, 3.3])})*{b}", pick.randint(4, 6)))
        flows.append(f"{level}*{y}")
        costs.append(weighted(pick, [b, y, f"({y} - 2)**2"], -1, 3, 1))
    case.rows.append((pick.randint(1, 9), weighted(pick, flows, 0.5, 2, 1), INF))
    return " + ".join(costs)


FAMILIES = (
    *(cones, switched_cones, power_flow, polar_power_flow, dense_quadratic),
    *(schedule, set_packing, quotients_and_triples, switched_products),
)
