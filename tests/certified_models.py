"""Small models whose certificates use every step and reason of the format, and their true optima."""

import pyomo.environ as pyo


def pooling():
    """Haverly's first problem, with the pool's quality as a variable."""
    m = pyo.ConcreteModel()
    m.flow = pyo.Var(range(6), bounds=(0, 300))
    a, b, c, d, x, y = m.flow.values()
    m.quality = q = pyo.Var(bounds=(1, 3))
    m.rows = pyo.ConstraintList()
    for row in (
        a + b == x + y,
        3 * a + b == q * (x + y),
        q * x + 2 * c <= 2.5 * (x + c),
        q * y + 2 * d <= 1.5 * (y + d),
        x + c <= 100,
        y + d <= 200,
    ):
        m.rows.add(row)
    m.objective = pyo.Objective(expr=6 * a + 16 * b + 10 * (c + d) - 9 * (x + c) - 15 * (y + d))
    return m


def wave():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(-12, 12))
    m.objective = pyo.Objective(expr=m.x * pyo.sin(m.x))
    return m


def mixture():
    """Independent parts: a convex quadratic of free integers, a knapsack, a cycle of binaries and a power."""
    m = pyo.ConcreteModel()
    n, b = m.n, m.b = pyo.Var(range(2), domain=pyo.Integers), pyo.Var(range(8), domain=pyo.Binary)
    x, y = m.x, m.y = pyo.Var(bounds=(0.5, 2)), pyo.Var(bounds=(-1, 2))
    m.knapsack = pyo.Constraint(expr=3 * b[5] + 4 * b[6] + 5 * b[7] <= 8.5)
    m.k = pyo.Var(bounds=(-3, 3), domain=pyo.Integers)
    quadratic = 3 * n[0] ** 2 + 2 * n[0] * n[1] + 3 * n[1] ** 2 - 4 * n[0] + 5 * n[1]
    cut = sum(b[i] + b[(i + 1) % 5] - 2 * b[i] * b[(i + 1) % 5] for i in range(5))
    goal = quadratic - 5 * cut - 4 * b[5] - 5 * b[6] - 6 * b[7] + x**y + m.k**2 - m.k
    m.objective = pyo.Objective(expr=goal)
    return m


def circles():
    """Five points in a square, as far apart as can be. It takes many nodes."""
    m = pyo.ConcreteModel()
    x, m.distance = pyo.Var(range(5), range(2), bounds=(0, 1)), pyo.Var(bounds=(0, 9))
    m.x, m.apart = x, pyo.ConstraintList()
    for i in range(5):
        for j in range(i):
            m.apart.add(sum((x[i, k] - x[j, k]) ** 2 for k in range(2)) >= m.distance)
    m.objective = pyo.Objective(expr=m.distance, sense=pyo.maximize)
    return m


OPTIMA = {pooling: -400.0, wave: -11.04070801593, mixture: -5 - 20 - 10 + 0.25}
