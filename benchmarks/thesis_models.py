"""The small problems of Liberti's thesis (2004), and a sparse model of any size."""

import random

import pyomo.environ as pyo

# (3.25) and the costs of (3.24). The thesis's z7 to z23 are these products, in this order.
_FACTORS = "11 22 44 55 66 14 15 16 24 25 26 34 35 36 45 46 56"
_COSTS = (1, 1, 3, 1, 2, 2, 1, 2, 1, -1, 2, -1, 4, 3, 6, 9, 1)
# The printed matrix has lost its zeros; the rows of 3.4.5 show where they belong.
_MATRIX = ((1, 0, 2, 0, 1, 1), (2, -1, 0, 1, 0, 3), (0, 1, 0, 6, 2, -3), (2, 0, 0, 1, 3, 0))
_SIDES = (1, 2, -1, 1)


def detailed_example() -> pyo.ConcreteModel:
    """Problem (3.24) of section 3.4."""
    m = pyo.ConcreteModel(name="Section 3.4")
    m.z = pyo.Var(range(1, 25), bounds=(0, 10))
    m.c = pyo.Constraint(
        range(1, 5),
        rule=lambda m, i: sum(a * m.z[j] for j, a in enumerate(_MATRIX[i - 1], 1) if a) == _SIDES[i - 1],
    )
    factors = {i: tuple(map(int, pair)) for i, pair in enumerate(_FACTORS.split(), 7)}
    m.product = pyo.Constraint(factors, rule=lambda m, i: m.z[i] == m.z[factors[i][0]] * m.z[factors[i][1]])
    m.cost = pyo.Constraint(expr=m.z[24] == sum(c * m.z[i] for i, c in enumerate(_COSTS, 7)))
    m.objective = pyo.Objective(expr=m.z[24])
    return m


def two_squares() -> pyo.ConcreteModel:
    """Problem (3.34)."""
    m = pyo.ConcreteModel(name="(3.34)")
    m.x = pyo.Var([1, 2], bounds=(0, 10))
    m.total = pyo.Constraint(expr=m.x[1] + m.x[2] == 1)
    m.objective = pyo.Objective(expr=m.x[1] ** 2 + m.x[2] ** 2)
    return m


def semi_separable() -> pyo.ConcreteModel:
    """Example 2.1.1."""
    m = pyo.ConcreteModel(name="Example 2.1.1")
    x = m.x = pyo.Var([1, 2, 3, 4], bounds={1: (-1, 1), 2: (-1, 1), 3: (-5, 10), 4: (0, 2)})
    m.objective = pyo.Objective(expr=x[1] * x[2] + x[3] ** 4 - 10 * x[3] ** 3 + pyo.cos(pyo.exp(x[4])))
    return m


def odd_power(k: int) -> pyo.ConcreteModel:
    """Problem (4.24)."""
    m = pyo.ConcreteModel(name=f"(4.24), k = {k}")
    m.x, m.y = pyo.Var(bounds=(-1, 1)), pyo.Var(bounds=(-1, 1))
    m.curve = pyo.Constraint(expr=m.y == m.x ** (2 * k + 1))
    m.objective = pyo.Objective(expr=m.x - m.y)
    return m


def sparse_network(products: int) -> pyo.ConcreteModel:
    """A connected pooling network with five products of variables for each pool.

    Each pool feeds four outlets at random, and passes a stream on to the next pool.
    """
    rng, pools = random.Random(0), range(products // 5)
    arcs = [(j, k) for j in pools for k in rng.sample(pools, 4)]
    outlets: dict[int, list[int]] = {j: [] for j in pools}
    feeders: dict[int, list[int]] = {}
    for j, k in arcs:
        outlets[j].append(k)
        feeders.setdefault(k, []).append(j)
    m = pyo.ConcreteModel(name=f"{products} products")
    m.x, m.q = pyo.Var(arcs, bounds=(0, 10)), pyo.Var(pools, bounds=(1, 3))
    m.sour, m.sweet, m.passed = (pyo.Var(pools, bounds=(0, 40)) for _ in range(3))

    def outflow(j: int) -> object:
        return sum(m.x[j, k] for k in outlets[j])

    def mass(m: pyo.ConcreteModel, j: int) -> object:
        return m.sour[j] + m.sweet[j] + m.passed[(j - 1) % len(pools)] == outflow(j) + m.passed[j]

    m.mass = pyo.Constraint(pools, rule=mass)
    m.quality = pyo.Constraint(pools, rule=lambda m, j: m.q[j] * outflow(j) == 3 * m.sour[j] + m.sweet[j])
    m.specification = pyo.Constraint(
        list(feeders), rule=lambda m, k: sum(m.q[j] * m.x[j, k] - 2 * m.x[j, k] for j in feeders[k]) <= 0
    )
    m.objective = pyo.Objective(expr=sum(6 * m.sour[j] + 16 * m.sweet[j] - 12 * outflow(j) for j in pools))
    return m
