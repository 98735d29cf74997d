"""Tidy small models whose optimum is known: by construction, or by enumeration in exact numbers.

A family fills in an empty `Model`, and gives each variable its optimal value first, then its bounds.
"""

import itertools
import math
from fractions import Fraction

from benchmarks.disguise_algebra import dot, exact, exp, log, multiplied_out, sqrt, total, wrap

BIG_MS = (10**2, 10**3, 10**4, 10**6, 10**7, 10**8, 10**9)


def decimal(pick, low, high, digits=None):
    """A number from `low` to `high` with a few decimal places, and never zero."""
    scale = 10 ** (pick.choice([1, 1, 2]) if digits is None else digits)
    return Fraction(pick.randint(math.ceil(low * scale), math.floor(high * scale)) or 1, scale)


def decimals(pick, count, low, high, digits=None):
    return [decimal(pick, low, high, digits) for _ in range(count)]


def shares(pick, count):
    """Positive decimals that sum to 1."""
    whole = pick.choice([10, 20, 100, 100, 1000])
    cuts = [0, *sorted(pick.sample(range(1, whole), count - 1)), whole]
    return [Fraction(b - a, whole) for a, b in itertools.pairwise(cuts)]


def splitter(pick, m):
    """Every outlet pays more than the feed costs, so the feed rises to its limit or to an outlet's."""
    parts, drawn = shares(pick, pick.randint(2, 5)), pick.choice([0, decimal(pick, 1, 19)])
    most, capacity = decimal(pick, 30, 200), pick.choice([None, decimal(pick, 20, 200) * parts[0]])
    best = most if capacity is None else min(most, drawn + capacity / parts[0])
    feed = m.variable("feed", best, pick.choice([0, 20]), most)
    outlets = []
    for share in parts:
        outlets.append(m.variable("out", share * (feed - drawn), 0, None if outlets else capacity))
        m.row(outlets[-1], "==", share * (feed - drawn))
    if pick.random() < 0.8:
        m.row(total(outlets) + drawn, "==", feed)
    m.objective = pick.choice([feed, dot(decimals(pick, len(parts), 3, 9), outlets) - 2 * feed])
    m.maximize = True


def reactor(pick, m):
    """The rate rises with both variables, and the yields share all of it."""
    c, t = (
        m.variable(stem, most, 0, most) for stem, most in zip("ct", decimals(pick, 2, 2, 10), strict=True)
    )
    k = decimal(pick, 0.1, 2)
    rate = pick.choice([k * c**2, k * c * t, k * c * exp(t / 4), t * c / (k + c), k * sqrt(c) * t])
    products = [share * rate for share in shares(pick, pick.randint(2, 4))]
    if pick.random() < 0.5:
        yields, products = products, [m.variable("made", product, 0) for product in products]
        for product, amount in zip(products, yields, strict=True):
            m.row(product, "==", amount)
    m.row(total(products), "==", rate)
    m.objective, m.maximize = pick.choice([rate, products[0]]) + decimal(pick, 0.1, 1) * t, True


def inventory(pick, m):
    """Amounts to the cent. The least opening stock lets the chain just touch zero."""
    size, signs = 10 ** pick.randint(1, 10), pick.choice([[1], [-1], [1, -1]])
    changes = [pick.choice(signs) * decimal(pick, size // 10, size, 2) for _ in range(pick.randint(2, 7))]
    levels = [0, *itertools.accumulate(changes)]
    stock = [m.variable("stock", level - min(levels), 0) for level in levels]
    for (before, after), change in zip(itertools.pairwise(stock), changes, strict=True):
        m.row(after, "==", before + change)
    if pick.random() < 0.8:
        m.row(stock[-1] - stock[0], pick.choice(["==", "==", "<=", ">="]), levels[-1])
    m.objective = pick.choice([stock[levels.index(max(levels))], decimal(pick, 0.01, 0.2, 2) * total(stock)])


def pool_on_specification(pick, m):
    """Only premium made of the feed that is exactly on its limit pays.

    Regular sells below every cost. A dirty feed spoils the pool, and a clean one costs more than it earns.
    """
    limit, demand, cost = decimal(pick, 0.6, 4), decimal(pick, 20, 90), decimal(pick, 9, 11)
    price, percent = cost + decimal(pick, 1, 6), Fraction(1, 100)
    feeds, qualities, costs = [m.variable("feed", demand, 0, 100)], [limit], [cost]
    other = pick.choice([None, (limit + decimal(pick, 0.5, 2), cost - 1), (limit / 2, price + 30)])
    if other:
        feeds, qualities, costs = [*feeds, m.variable("feed", 0, 0, 100)], [limit, other[0]], [cost, other[1]]
    premium, regular = m.variable("premium", demand, 0, demand), m.variable("regular", 0, 0, 40)
    bypass = pick.choice([lambda: 0, lambda: m.variable("bypass", 0, 0, 50)])()
    quality = m.variable("percent", limit, 0, pick.choice([10, 100]))
    m.row(total(feeds), "==", premium + regular)
    unit = pick.choice([1, percent])
    m.row(unit * quality * (premium + regular), "==", dot([unit * q for q in qualities], feeds))
    content = pick.choice([quality * premium / 100, percent * quality * premium]) + percent * limit * bypass
    m.row(content, "<=", percent * limit * (premium + bypass))
    m.objective = price * premium + decimal(pick, 5, 7) * regular - dot(costs, feeds) - bypass
    m.maximize = True


def haverly(pick, m):
    """Haverly's first pooling problem, with its optimum of 400, at another size and scale of quality."""
    size, unit = decimal(pick, 10, 200), decimal(pick, 0.1, 2)
    a, b, pool_x, pool_y, c_x, c_y = (m.variable("flow", k * size, 0, 3 * size) for k in (0, 1, 0, 1, 0, 1))
    quality = m.variable("quality", unit, unit, 3 * unit)
    m.row(a + b, "==", pool_x + pool_y)
    m.row(quality * (pool_x + pool_y), "==", 3 * unit * a + unit * b)
    for pooled, direct, limit, demand in ((pool_x, c_x, "2.5", size), (pool_y, c_y, "1.5", 2 * size)):
        m.row(quality * pooled + 2 * unit * direct, "<=", Fraction(limit) * unit * (pooled + direct))
        m.row(pooled + direct, "<=", demand)
    m.objective = dot([-6, -16, 9, 15, -1, 5], [a, b, pool_x, pool_y, c_x, c_y])
    m.maximize = True


def largest_product(pick, m):
    """A product under a budget peaks where each factor spends the same."""
    prices, spent = decimals(pick, pick.choice([2, 2, 3]), 0.5, 4), decimal(pick, 2, 20)
    x = [m.variable("x", spent / price, 0, pick.choice([None, 100])) for price in prices]
    m.row(dot(prices, x), pick.choice(["<=", "=="]), spent * len(x))
    m.objective, m.maximize = math.prod(x), True


def bilinear_box(pick, m):
    """Linear in each variable, so a corner is optimal."""
    boxes = [(decimal(pick, -5, 1), decimal(pick, 2, 9)) for _ in range(pick.randint(2, 5))]
    pairs = list(itertools.combinations(range(len(boxes)), 2))
    weights = decimals(pick, len(pairs) + len(boxes), -4, 4)

    def cost(x):
        return dot(weights, [*(x[i] * x[j] for i, j in pairs), *x])

    best = min(itertools.product(*boxes), key=lambda corner: exact(cost(corner), {}))
    m.objective = cost([m.variable("x", x, *box) for x, box in zip(best, boxes, strict=True)])


def concave_supply(pick, m):
    """Concave costs are least at a vertex, where all plants but one are idle or full."""
    capacities = decimals(pick, pick.randint(2, 4), 3, 10)
    demand = decimal(pick, 0.2, 0.8) * sum(capacities)
    curves = (sqrt, lambda x: log(1 + x), lambda x: x - x**2 / 25, lambda x: 5 * x / (2 + x))
    plants = [(decimal(pick, 1, 9), pick.choice(curves)) for _ in capacities]

    def cost(amounts):
        return total(weight * curve(x) for (weight, curve), x in zip(plants, amounts, strict=True))

    vertices = []
    for corner in itertools.product(*((Fraction(0), most) for most in capacities)):
        for j, most in enumerate(capacities):
            if 0 <= (rest := demand - sum(corner) + corner[j]) <= most:
                vertices.append((*corner[:j], rest, *corner[j + 1 :]))
    best = min(vertices, key=lambda vertex: exact(cost(vertex), {}))
    x = [m.variable("made", amount, 0, most) for amount, most in zip(best, capacities, strict=True)]
    m.row(total(x), pick.choice(["==", ">="]), demand)
    m.objective = cost(x)


def _plant(pick, m, x, slopes, count):
    """Add active rows, and return the linear cost that makes the known point satisfy the KKT conditions."""
    cost = -dot(slopes, x)
    for _ in range(count):
        members = pick.sample(x, pick.randint(2, len(x)))
        body = dot(decimals(pick, len(members), -3, 5), members)
        m.row(body, pick.choice([">=", ">=", "=="]), exact(body, m.known))
        cost += decimal(pick, 0.1, 3, 1) * body
    return multiplied_out(cost)


def linear(pick, m):
    """A planted optimum, where there may be more active rows than variables."""
    x = [
        m.variable("x", best, 0, pick.choice([None, 50]))
        for best in decimals(pick, pick.randint(2, 6), 1, 30)
    ]
    m.objective = _plant(pick, m, x, [0] * len(x), pick.randint(2, len(x) + 1))


def smooth_convex(pick, m):
    """A sum of convex curves, with a planted optimum."""
    curves = (  # each with its derivative
        (lambda x: exp(x / 2), lambda x: exp(x / 2) / 2),
        (lambda x: exp(-x), lambda x: -exp(-x)),
        (lambda x: -log(x), lambda x: -1 / x),
        (lambda x: -sqrt(x), lambda x: -1 / (2 * sqrt(x))),
        (lambda x: 1 / x, lambda x: -1 / x**2),
        (lambda x: x * log(x), lambda x: log(x) + 1),
        (lambda x: (x - 1) ** 2, lambda x: 2 * (x - 1)),
    )
    x, parts, slopes = [], [], []
    for best in decimals(pick, pick.randint(2, 4), 0.5, 5):
        (curve, slope), weight = pick.choice(curves), decimal(pick, 0.5, 5)
        x.append(m.variable("x", best, Fraction(1, 10), pick.choice([6, 10, 20])))
        parts.append(weight * curve(x[-1]))
        slopes.append(weight * slope(best))
    m.objective = total(parts) + _plant(pick, m, x, slopes, pick.randint(0, 2))


def outside_a_circle(pick, m):
    """The nearest point outside a circle to one inside it lies on the radius through that one."""
    a, b, c = pick.choice([(3, 4, 5), (4, 3, 5), (7, 24, 25), (5, 12, 13)])
    radius, depth = decimal(pick, 1, 9), decimal(pick, 0.3, 0.8)
    best = [radius * a / c, pick.choice([-1, 1]) * radius * b / c]
    x, y = (m.variable("x", value, -10, 10) for value in best)
    m.row(x**2 + y**2, pick.choice([">=", "=="]), radius**2)
    m.objective = (x - depth * best[0]) ** 2 + (y - depth * best[1]) ** 2


def springs(pick, m):
    """Free nodes under loads that balance at the known stretches. Moving all alike changes nothing."""
    u = [m.variable("u", position) for position in decimals(pick, pick.randint(2, 5), -5, 5)]
    links = [*itertools.pairwise(u), *([(u[0], u[-1])] if pick.random() < 0.3 else [])]
    energy, work = [], []
    for first, second in links:
        stiffness, stretch = decimal(pick, 1, pick.choice([5, 200]), pick.randint(0, 1)), second - first
        energy.append(stiffness / 2 * pick.choice([stretch**2, multiplied_out(stretch**2)]))
        work.append(stiffness * exact(stretch, m.known) * stretch)
    m.objective = total(energy) - multiplied_out(total(work))


def least_squares(pick, m):
    """Each reading is taken twice, with opposite errors. There may be fewer readings than unknowns."""
    bounds = pick.choice([(None, None), (-10, 10), (-1000, 1000)])
    x = [m.variable("beta", best, *bounds) for best in decimals(pick, pick.randint(2, 4), -5, 5)]
    squares = []
    for _ in range(pick.randint(len(x) - 1, len(x) + 2)):
        fit, error = dot(decimals(pick, len(x), -3, 3, 1), x), decimal(pick, 0.1, 2)
        squares += [(fit - (exact(fit, m.known) + sign * error)) ** 2 for sign in (1, -1)]
    m.objective = total(squares)


def exact_fit(pick, m):
    """Residuals that all vanish at the known point, for an optimum of zero."""
    x, y = (m.variable("x", best, pick.choice([0, -1]), 5) for best in decimals(pick, 2, 0.5, 3, 1))
    a, b = decimals(pick, 2, 0.5, 3)
    fits = pick.choice([[a * x + y, x - b * y], [y - x**2, x], [x * y, x - a * y], [exp(x / 2) + y, b * y]])
    m.objective = total((fit - exact(fit, m.known)) ** 2 for fit in fits)


def break_even(pick, m):
    """Deliveries can meet the orders exactly, so the least shortfall is zero."""
    orders = decimals(pick, pick.randint(2, 4), 1, 500, 2)
    sent = [m.variable("sent", order, 0) for order in orders]
    short = [m.variable("short", 0, 0) for _ in orders]
    for amount, missing, order in zip(sent, short, orders, strict=True):
        m.row(amount + missing, pick.choice([">=", "=="]), order)
    m.row(total(sent), pick.choice(["<=", "=="]), sum(orders))
    m.objective = dot(decimals(pick, len(short), 1, 9), short)


def _switched(pick, m, amounts, capacities):
    """Amounts, and binaries that a big M ties to them."""
    x = [m.variable("x", amount, 0, most) for amount, most in zip(amounts, capacities, strict=True)]
    on, big = [m.variable("on", int(amount > 0), 0, 1, True) for amount in amounts], pick.choice(BIG_MS)
    for amount, switch in zip(x, on, strict=True):
        m.row(amount, "<=", big * switch)
    return x, on


def _subsets(count, largest):
    return [s for size in range(1, largest + 1) for s in itertools.combinations(range(count), size)]


def fixed_charge(pick, m):
    """For each choice of plants, the cheapest are filled first."""
    n, demand = pick.randint(2, 4), decimal(pick, 20, 60)
    costs, charges = sorted(decimals(pick, n, 1, 6)), decimals(pick, n, 10, 90)
    capacities = [*(pick.choice([None, decimal(pick, 10, 40)]) for _ in range(n - 1)), None]

    def plan(chosen):
        amounts = [0] * n
        for j in chosen:
            amounts[j] = min(capacities[j] or demand, demand - sum(amounts))
        return amounts

    def cost(x, on):
        return dot(costs, x) + dot(charges, on)

    plans = [x for x in map(plan, _subsets(n, n)) if sum(x) == demand]
    x, on = _switched(pick, m, min(plans, key=lambda x: exact(cost(x, [a > 0 for a in x]), {})), capacities)
    m.row(total(x), pick.choice([">=", "=="]), demand)
    m.objective = cost(x, on)


def _spread(demand, weights, chosen):
    """The amounts that sum to the demand at the least sum of weighted squares."""
    level = demand / sum(1 / weights[j] for j in chosen)
    return [level / weight if j in chosen else 0 for j, weight in enumerate(weights)]


def unit_commitment(pick, m):
    """Quadratic running costs and a charge for each unit that runs."""
    n, demand = pick.randint(2, 4), decimal(pick, 5, 30)
    weights, charges = decimals(pick, n, 0.1, 2), decimals(pick, n, 5, 60)

    def cost(x, on):
        return dot(weights, [amount**2 for amount in x]) + dot(charges, on)

    plans = [_spread(demand, weights, chosen) for chosen in _subsets(n, n)]
    best = min(plans, key=lambda x: exact(cost(x, [a > 0 for a in x]), {}))
    x, on = _switched(pick, m, best, [pick.choice([None, 50])] * n)
    m.row(total(x), pick.choice([">=", "=="]), demand)
    m.objective = cost(x, on)


def few_assets(pick, m):
    """Daily variances near 1e-5. The calmest assets are the ones to hold."""
    variances, held = [v / 10**5 for v in decimals(pick, pick.randint(3, 4), 1, 9)], pick.randint(1, 2)
    calmest = sorted(range(len(variances)), key=variances.__getitem__)[:held]
    x, on = _switched(pick, m, _spread(1, variances, calmest), [1] * len(variances))
    m.row(total(x), "==", 1)
    m.row(total(on), "<=", held)
    m.objective = dot(variances, [share**2 for share in x])


def knapsack(pick, m):
    """Small integers, by enumeration. Some load fills the sack exactly."""
    n, most = pick.choice([(3, 3), (4, 2), (6, 1)])
    weights, values = decimals(pick, n, 0.1, 5), decimals(pick, n, 1, 9)
    room, crowding = sum(pick.sample(weights, n - 1)), pick.choice([0, decimal(pick, 0.2, 2)])

    def weighted(factors, x):
        return sum(a * amount for a, amount in zip(factors, x, strict=True))

    def worth(x):
        return weighted(values, x) - crowding * (x[0] ** 2 + x[1] * x[2])

    loads = [x for x in itertools.product(range(most + 1), repeat=n) if weighted(weights, x) <= room]
    x = [m.variable("n", count, 0, most, True) for count in max(loads, key=worth)]
    m.row(dot(weights, x), "<=", room)
    m.objective, m.maximize = worth(x), True


def margin_beside_penalty(pick, m):
    """Selling all that can be made avoids the penalty and earns a thin margin."""
    most, penalty = decimal(pick, 1, 9) * 10 ** pick.randint(2, 9), 10 ** pick.randint(4, 9)
    made, sold = m.variable("made", most, 0, most), m.variable("sold", most, 0, pick.choice([None, most]))
    cost, margin = pick.choice([0, decimal(pick, 0.01, 0.09, 2)]), decimal(pick, 0.01, 0.1, 2)
    if pick.random() < 0.6:
        spilled = made - sold
        m.row(made, ">=", sold)
    else:
        spilled = m.variable("spilled", 0, 0)
        m.row(made, "==", sold + spilled)
    m.objective = penalty * spilled + cost * made - (cost + margin) * sold


def square_in_a_wide_box(pick, m):
    """A square that vanishes along a line, and perhaps a slight cost that favours one end of it."""
    width, target = 10 ** pick.randint(6, 9), pick.choice([0, 1, decimal(pick, 1, 50)])
    x, y = m.variable("x", target, 0, width), m.variable("y", 0, 0, width)
    square = (x - pick.choice([1, decimal(pick, 0.5, 3)]) * y - target) ** 2
    slight = pick.choice([0, Fraction(1, 10 ** pick.randint(2, 8))])
    m.objective = pick.choice([square, multiplied_out(square)]) + slight * y + decimal(pick, 1, 9)


def infeasible(pick, m):
    """More is asked than the limits allow, by a tenth at least."""
    most, excess = decimal(pick, 2, 20), decimal(pick, 1.1, 2)
    x, y = (m.variable("x", most / 2, 0, most) for _ in range(2))
    m.row(x + y, pick.choice(["<=", "=="]), most)
    asked, peak = pick.choice(
        [(x * y, most**2 / 4), (x**2 + y**2, most**2), (2 * x + y, 2 * most), (log(1 + x), log(1 + most))]
    )
    m.row(asked, pick.choice([">=", "=="]), excess * wrap(peak))
    m.objective, m.status = dot(decimals(pick, 2, -5, 5), [x, y]), "infeasible"


def unbounded(pick, m):
    """Buying and selling more always pays, and changes no nonlinear term."""
    kept, cost = decimal(pick, 0.5, 1), decimal(pick, 1, 5)
    bought, sold, z = m.variable("bought", 10, 0), m.variable("sold", 10 * kept, 0), m.variable("z", 1, 0, 4)
    m.row(sold, pick.choice(["<=", "=="]), kept * bought)
    upkeep = pick.choice([z, (z - 2) ** 2, exp(z), -(z**2)])
    m.objective = cost * bought - math.ceil(cost / kept + 1) * sold + upkeep
    m.status = "unbounded"


FAMILIES = (
    *(splitter, reactor, inventory, pool_on_specification, haverly, largest_product, bilinear_box),
    *(concave_supply, linear, smooth_convex, outside_a_circle, springs, least_squares, exact_fit, break_even),
    *(fixed_charge, unit_commitment, few_assets, knapsack, margin_beside_penalty, square_in_a_wide_box),
    *(infeasible, unbounded),
)
