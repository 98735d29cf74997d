"""Small models of the kinds that people ask for help with. Each docstring argues for its optimum."""

import math

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.environ import ConcreteModel, Constraint, Objective, Param, Var, exp, log, maximize

CASES = []


def case(objective):
    def register(function):
        CASES.append((function, objective))
        return function

    return register


def _spread(n, low, high, seed):
    """n irregular, repeatable numbers between low and high."""
    return [low + (high - low) * ((seed * 7919 + 31) * (i + seed + 3) ** 3 % 1009) / 1009 for i in range(n)]


def _covariance(n, scale, seed):
    """Two common factors and a risk of each asset's own; positive definite."""
    f, g, own = _spread(n, 0.2, 1.2, seed), _spread(n, -0.8, 0.8, seed + 1), _spread(n, 0.6, 1.6, seed + 2)
    return [[scale * (f[i] * f[j] + g[i] * g[j] + own[i] * (i == j)) for j in range(n)] for i in range(n)]


def _portfolio(n, most_held):
    m = ConcreteModel()
    m.w = Var(range(n), bounds=(0, 1))
    m.held = Var(range(n), domain=pyo.Binary)
    m.link = Constraint(range(n), rule=lambda m, i: m.w[i] <= m.held[i])
    m.few = Constraint(expr=sum(m.held.values()) <= most_held)
    m.invested = Constraint(expr=sum(m.w.values()) == 1)
    return m


@case(69084.166)
def pricing_with_linear_demand():
    """With q = a - b p put in, profit is concave and separable; bisection on the plant's multiplier gives
    the optimum.
    """
    n = 40
    a, b, cost, hours = (
        _spread(n, 80, 200, 1),
        _spread(n, 1, 4, 2),
        _spread(n, 4, 15, 3),
        _spread(n, 0.5, 2, 4),
    )
    m = ConcreteModel()
    m.p = Var(range(n), domain=pyo.NonNegativeReals)
    m.q = Var(range(n), domain=pyo.NonNegativeReals)
    m.demand = Constraint(range(n), rule=lambda m, i: m.q[i] == a[i] - b[i] * m.p[i])
    m.plant = Constraint(expr=sum(hours[i] * m.q[i] for i in range(n)) <= 2000)
    m.obj = Objective(expr=sum(m.p[i] * m.q[i] - cost[i] * m.q[i] for i in range(n)), sense=maximize)
    return m


@case(490878.42)
def media_budget_with_saturation():
    """Each a x / (K + x) is concave; equal marginal returns give x = max(0, sqrt(a K / price) - K) at the
    budget's price.
    """
    n = 20
    a, half = _spread(n, 2e4, 9e4, 10), _spread(n, 5e3, 4e4, 11)
    m = ConcreteModel()
    m.x = Var(range(n), domain=pyo.NonNegativeReals)
    m.budget = Constraint(expr=sum(m.x.values()) <= 3e5)
    m.obj = Objective(expr=sum(a[i] * m.x[i] / (half[i] + m.x[i]) for i in range(n)), sense=maximize)
    return m


@case(-61.052463)
def normal_likelihood():
    """The only stationary point is the sample mean and variance v, worth -n (log(2 pi v) + 1) / 2; all edges
    go to -inf.
    """
    data = _spread(30, 2, 9, 13)
    m = ConcreteModel()
    m.mu = Var(initialize=0)
    m.sigma = Var(domain=pyo.NonNegativeReals, initialize=1)
    misfit = sum((y - m.mu) ** 2 for y in data)
    m.obj = Objective(
        expr=-len(data) / 2 * log(2 * math.pi * m.sigma**2) - misfit / (2 * m.sigma**2), sense=maximize
    )
    return m


@case(6.7528392e-06)
def few_assets_with_daily_variance():
    """An objective near 1e-5; the best of all choices of up to four assets, each solved in closed form."""
    n = 20
    risk = _covariance(n, 2e-5, 2)
    m = _portfolio(n, most_held=4)
    m.obj = Objective(expr=sum(risk[i][j] * m.w[i] * m.w[j] for i in range(n) for j in range(n)))
    return m


@case(19.241056)
def tracking_error_in_percent():
    """A convex form in the differences from the index; the best of all choices of up to five assets, each in
    closed form.
    """
    n = 14
    risk, size = _covariance(n, 200, 19), _spread(n, 1, 3, 22)
    m = _portfolio(n, most_held=5)
    off = [m.w[i] - size[i] / sum(size) for i in range(n)]
    m.obj = Objective(expr=sum(risk[i][j] * off[i] * off[j] for i in range(n) for j in range(n)))
    return m


@case(4.1258147)
def logit_pricing():
    """Every best markup is 1 / b + R, where the profit R is the one root of b R = sum of exp(a - b c - 1 - b
    R).
    """
    n, b = 5, 0.5
    a, cost = _spread(n, 2, 5, 25), _spread(n, 2, 6, 26)
    m = ConcreteModel()
    m.p = Var(range(n), bounds=lambda m, i: (cost[i], 20))
    pull = [exp(a[i] - b * m.p[i]) for i in range(n)]
    m.obj = Objective(
        expr=sum((m.p[i] - cost[i]) * pull[i] for i in range(n)) / (1 + sum(pull)), sense=maximize
    )
    return m


@case(0.0038724309)
def rate_constants_by_collocation():
    """The two constants fix every state through linear equations; a grid over them, then refined, gives the
    optimum.
    """
    seen = {1: (0.47, 0.47), 2: (0.18, 0.49), 3: (0.11, 0.46), 4: (0.02, 0.32), 5: (0.03, 0.27)}
    m = ConcreteModel()
    m.t = ContinuousSet(initialize=[0, *seen])
    m.k1, m.k2 = Var(bounds=(0, 5)), Var(bounds=(0, 5))
    m.a, m.b = Var(m.t), Var(m.t)
    m.da, m.db = DerivativeVar(m.a), DerivativeVar(m.b)
    m.first = Constraint(m.t, rule=lambda m, t: m.da[t] == -m.k1 * m.a[t])
    m.second = Constraint(m.t, rule=lambda m, t: m.db[t] == m.k1 * m.a[t] - m.k2 * m.b[t])
    m.a[0].fix(1)
    m.b[0].fix(0)
    m.obj = Objective(expr=sum((m.a[t] - a) ** 2 + (m.b[t] - b) ** 2 for t, (a, b) in seen.items()))
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=5, ncp=3)
    return m


@case(18)
def params_holding_one_element_arrays():
    """The rows of a column vector, as a fitted model returns them; x + 2 y <= 12 gives x y = 18 at (6, 3)."""
    column = np.array([[1.0], [2.0], [12.0]])
    m = ConcreteModel()
    m.p = Param(range(3), mutable=True, initialize=0.0, within=pyo.Any)
    for i in range(3):
        m.p[i] = column[i]
    m.x, m.y = Var(bounds=(0, 20)), Var(bounds=(0, 20))
    m.c = Constraint(expr=m.p[0] * m.x + m.p[1] * m.y <= m.p[2])
    m.obj = Objective(expr=m.x * m.y, sense=maximize)
    return m


@case(16)
def two_teams_as_unlike_as_possible():
    """The objective counts players in just one team; two disjoint teams of eight fit the budget, so it
    reaches 16.
    """
    n = 32
    wage = _spread(n, 3, 9, 57)
    m = ConcreteModel()
    m.x = Var(range(2), range(n), domain=pyo.Binary, initialize=lambda m, k, i: int(i % 4 == 0))
    m.role = Constraint(
        range(2), range(8), rule=lambda m, k, r: sum(m.x[k, 4 * r + i] for i in range(4)) == 1
    )
    m.budget = Constraint(range(2), rule=lambda m, k: sum(wage[i] * m.x[k, i] for i in range(n)) <= 48)
    m.obj = Objective(expr=sum((m.x[0, i] - m.x[1, i]) ** 2 for i in range(n)), sense=maximize)
    return m


@case(1.9)
def reconciled_ratios():
    """Nine alike units, each with a cost concave in its flow above 100/3, so a vertex is best: r = 0.8 six
    times, 0.5, 0, 0.
    """
    n = 9
    m = ConcreteModel()
    m.flow = Var(range(n), domain=pyo.NonNegativeReals)
    m.r = Var(range(n), bounds=(0, 1))
    m.total = Constraint(expr=sum(m.flow.values()) == 360)
    m.carried = Constraint(range(n), rule=lambda m, i: m.flow[i] * (1 + m.r[i]) == 60)
    m.obj = Objective(expr=sum(abs(m.r[i] - 0.8) for i in range(n)))
    return m
