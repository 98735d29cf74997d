"""Families for `fuzz_structured` that reach symmetry, dual fixing, logarithms, tables and growth bounds.

Some members of each have a flaw that rules the technique out, and which it must notice.
"""

import itertools
import math

INF = math.inf


def _number(pick, low, high, digits=1):
    return f"({round(pick.uniform(low, high), digits) or 1})"


def symmetric_units(pick, case):
    """Copies of one or two kinds of unit that share a demand. One copy may differ in a single number."""
    flows, switches, costs = [], [], []
    for _ in range(pick.randint(1, 2)):
        numbers = [pick.randint(3, 6), *(round(pick.uniform(0.3, 2), 1) for _ in range(3))]
        shape = pick.choice(["{}**2", "sqrt({})", "({} - 1)**2", "sin(2*{})", "{}", "(-{}**2/9)"])
        for _ in range(pick.randint(2, 4)):
            most, least, price, charge = (v + 0.25 * (pick.random() < 0.04) for v in numbers)
            x, b = case.variable(0, most), case.variable(0, 1, True)
            case.rows += [(-INF, f"{x} - {most}*{b}", 0), (0, f"{x} - {least}*{b}", INF)]
            costs.append(f"{price}*{shape.format(x)} + {charge}*{b}")
            flows.append(x)
            switches.append(b)
    demand = round(pick.uniform(1, 2 * len(flows)), 1)
    case.rows.append((demand, " + ".join(flows), pick.choice([demand, INF])))
    if pick.random() < 0.3:  # redundant, in other units
        case.rows.append((0.1 * demand, " + ".join(f"0.1*{x}" for x in flows), INF))
    if pick.random() < 0.3:  # neighbours on a ring
        costs += [f"0.7*{a}*{b}" for a, b in zip(switches, switches[1:] + switches[:1], strict=True)]
    return " + ".join(costs)


def symmetric_graph(pick, case):
    """One term on every edge of a few rings. Only some of the terms allow a ring to be mirrored."""
    low, high, integer = pick.choice([(0, 1, True), (-1, 1, True), (-1, 2, False)])
    sizes = pick.choice([[3], [4], [2, 2]] + integer * [[3, 3], [7], [4, 4], [3, 5]])
    shapes = ["{a}*{b}", "(-({a} - {b})**2)", "cos(2*{a} - 2*{b})", "sin({a} - {b})", "(-abs({a} - {b}))"]
    shapes += ["({a} - {b})**3", "{a}**2*{b}", "{a}/(2 + {b})", "(-({a} - {b} + 1)**2)", "(2 + {a})**{b}"]
    shape, everything, terms = pick.choice(shapes), [], []
    for size in sizes:
        x = [case.variable(low, high, integer) for _ in range(size)]
        terms += [shape.format(a=a, b=b) for a, b in zip(x, x[1:] + x[:1], strict=True)]
        everything += x
    limit = pick.randint(1, len(everything) - 1)
    case.rows.append((pick.choice([limit, -INF]), " + ".join(everything), limit))
    return " + ".join(terms) + f" + {_number(pick, -1, 1)}*({' + '.join(everything)})"


def geometric_program(pick, case):
    """Its rows hold at a hidden point. A few have a bound of zero, or a term of the wrong sign."""
    x, point = [], []
    for _ in range(pick.randint(2, 4)):
        integer = pick.random() < 0.15
        low = pick.choice([1, 1, 0] if integer else [0.1, 0.1, 0.5, 0.5, 1e-3, 0])
        x.append(case.variable(low, pick.choice([5, 9, 9] + [1e3, INF] * (not integer)), integer))
        point.append(pick.randint(1, 4))

    def monomial():
        members = pick.sample(range(len(x)), pick.randint(1, min(3, len(x))))
        powers = {j: pick.choice([1, 1, 1, 2, -1, -1, 0.5, -0.3, 1.7]) for j in members}
        weight = round(pick.uniform(0.2, 3), 1)
        factors = "".join(f"/{x[j]}" if p == -1 else f"*{x[j]}**({p})" for j, p in powers.items())
        return f"{weight}{factors}", weight * math.prod(point[j] ** p for j, p in powers.items())

    for _ in range(pick.randint(1, 3)):
        texts, values = zip(*(monomial() for _ in range(pick.randint(1, 3))), strict=True)
        body, limit, kind = " + ".join(texts), round(sum(values) * pick.uniform(1, 1.5), 2), pick.random()
        if kind < 0.2:
            text, value = monomial()
            case.rows.append((-INF, f"{body} - {limit / value:.3g}*{text}", 0))
        elif kind < 0.4:
            case.rows.append((round(values[0], 2), texts[0], pick.choice([round(values[0], 2), INF])))
        elif kind < 0.5:
            case.rows.append((-INF, f"({body})**1.5*{x[0]}", round(limit**1.5 * point[0], 2)))
        else:
            case.rows.append((limit / 2 if kind > 0.95 else -INF, body, limit))
    if pick.random() < 0.2 and INF not in case.upper and 0 not in case.lower:
        return f"-{monomial()[0]}"
    terms = [monomial()[0] for _ in range(pick.randint(1, 3))] + [f"0.1*{v}" for v in x]
    return " + ".join(terms) + pick.choice(["", "", " - 7.5"])


def multilinear(pick, case):
    """Products of sums of neighbours along a chain. A few have a variable twice."""
    boxes = [(0, 1, True), (-1, 1, True), (-2.5, 3, True), (-1, 2, False), (0.1, 0.7, False), (2, 2, False)]
    boxes = pick.choice([boxes[:1], boxes[:2], boxes, boxes])
    x = [case.variable(*pick.choice(boxes)) for _ in range(pick.randint(4, 9))]
    terms = [f"{_number(pick, -2, 2)}*{v}" for v in x]
    for k in range(len(x) - 2):
        members = pick.sample(x[k : k + 4], pick.randint(2, 3))
        members += [members[0]] * (pick.random() < 0.06)
        factors = [pick.choice([v, v, f"(1 - {v})", f"({v} + {_number(pick, -1, 1)})"]) for v in members]
        terms.append("*".join([_number(pick, -3, 3), *factors]))
    if pick.random() < 0.3:  # shares that cancel
        terms.append(f"{x[0]}*(0.1*{x[1]} + 0.2*{x[1]} + {x[2]}) - 0.3*{x[0]}*{x[1]}")
    return " + ".join(terms)


def free_polynomial(pick, case):
    """Even powers that outgrow the products, though sometimes only far from the origin."""
    boxes = [(-INF, INF)] * 4 + [(0, INF), (-INF, 1.5), (-2, 3)]
    x = [case.variable(*pick.choice(boxes), pick.random() < 0.15) for _ in range(pick.randint(2, 3))]
    terms = [f"{pick.choice([1, 1, 0.3, 0.01])}*{v}**{pick.choice([4, 4, 6])}" for v in x]
    shapes = ["{}*{}", "{}*{}", "{}**2*{}", "({} - {})**2", "{}*({} + 3)", "({} + {})**3"]
    for a, b in itertools.combinations(x, 2):
        terms.append(f"{_number(pick, -4, 4)}*{pick.choice(shapes).format(a, b)}")
    terms += [f"{_number(pick, -3, 3)}*{v}**{pick.randint(1, 3)}" for v in x if pick.random() < 0.5]
    if pick.random() < 0.3:
        case.rows.append((pick.randint(-3, 30), pick.choice(shapes).format(*x), INF))
    return " + ".join(terms)


def dominated(pick, case):
    """Linear variables that rows and costs mostly push one way, beside a few nonlinear ones."""
    core = [case.variable(-2, 3, pick.random() < 0.3) for _ in range(2)]
    terms = [f"{_number(pick, -2, 2)}*{core[0]}*{core[1]}", f"{_number(pick, -1, 1)}*{core[0]}**2"]
    bodies = [[pick.choice([*core, "*".join(core), f"{core[1]}**2"])] for _ in range(pick.randint(2, 4))]
    for _ in range(pick.randint(3, 6)):
        low, high = pick.choice([(0, 1), (0, 4), (-1.5, 2.7), (0.1, 0.3 + 1), (-3, 1e4), (0, INF)])
        x, sign = case.variable(low, high, pick.random() < 0.4), pick.choice([1, -1]) if high < 9 else 1
        terms.append(f"({sign * pick.choice([0, 0.3, 1, 2, -0.5 * (high < 9)])})*{x}")
        for body in pick.sample(bodies, 2):
            body.append(f"({pick.choice([sign] * 7 + [-sign])})*{_number(pick, 0.1, 3)}*{x}")
    for body in bodies:
        text, limit, kind = " + ".join(body), round(pick.uniform(-5, 4), 1) + 0.005, pick.random()
        if kind < 0.4:
            case.rows.append((-limit, f"-({text})", INF))
        else:
            case.rows.append((limit - 3 if kind > 0.9 else -INF, text, limit))
    return " + ".join(terms)


FAMILIES = (symmetric_units, symmetric_graph, geometric_program, multilinear, free_polynomial, dominated)
