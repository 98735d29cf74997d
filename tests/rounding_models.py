"""Small ordinary models in which rounding must not be mistaken for data.

The format is that of `awkward_models.py`. Decimals are meant as written.
"""

from pyomo.environ import ConcreteModel, Constraint, NonNegativeReals, Objective, Var, maximize

CASES = []


def case(status, objective=None):
    def register(function):
        CASES.append((function.__name__, function, status, objective))
        return function

    return register


# ---------------------------------------------------------------- a redundant linear balance


@case(status="optimal", objective=80)
def splitter_with_total_balance():
    """The shares sum to 1, so the total balance is redundant and the feed can reach its limit of 80."""
    m, share = ConcreteModel(), [0.05, 0.8, 0.15]
    m.feed = Var(bounds=(0, 80))
    m.out = Var(range(3), domain=NonNegativeReals)
    m.split = Constraint(range(3), rule=lambda m, i: m.out[i] == share[i] * m.feed)
    m.balance = Constraint(expr=sum(m.out.values()) == m.feed)
    m.obj = Objective(expr=m.feed, sense=maximize)
    return m


@case(status="optimal", objective=80)
def splitter_after_a_draw_off():
    """A fixed 12.7 is drawn off and the rest split; the balance is redundant, so the feed can reach 80."""
    m, share = ConcreteModel(), [0.2, 0.79, 0.01]
    m.feed = Var(bounds=(20, 80))
    m.out = Var(range(3), domain=NonNegativeReals)
    m.split = Constraint(range(3), rule=lambda m, i: m.out[i] == share[i] * (m.feed - 12.7))
    m.balance = Constraint(expr=sum(m.out.values()) + 12.7 == m.feed)
    m.obj = Objective(expr=m.feed, sense=maximize)
    return m


# ---------------------------------------------------------------- a redundant nonlinear balance


@case(status="optimal", objective=50)
def reactor_mass_balance():
    """The yields sum to 1, so the balance holds at any concentration; the rate c^2 / 2 is 50 at c = 10."""
    m = ConcreteModel()
    m.c = Var(bounds=(0, 10))
    rate = 0.5 * m.c**2
    m.balance = Constraint(expr=0.2 * rate + 0.7 * rate + 0.1 * rate == rate)
    m.obj = Objective(expr=rate, sense=maximize)
    return m


@case(status="optimal", objective=25)
def revenue_in_six_equal_shares():
    """Six sixths make the whole, whatever it is; price * sales with price + sales <= 10 peaks at 5 * 5."""
    m = ConcreteModel()
    m.price = Var(bounds=(0, 10))
    m.sales = Var(bounds=(0, 10))
    m.demand = Constraint(expr=m.price + m.sales <= 10)
    m.paid_out = Constraint(expr=sum(m.price * m.sales / 6 for _ in range(6)) == m.price * m.sales)
    m.obj = Objective(expr=m.price * m.sales, sense=maximize)
    return m


# ---------------------------------------------------------------- a feed exactly on specification


@case(status="optimal", objective=300)
def pool_feed_on_specification():
    """The feed has 1.1% sulphur and the premium limit is 0.011.

    60 of premium earn 5 each, regular loses 2.
    """
    m = ConcreteModel()
    m.feed = Var(bounds=(0, 100))
    m.premium = Var(bounds=(0, 60))
    m.regular = Var(bounds=(0, 40))
    m.percent = Var(bounds=(0, 100))
    m.mass = Constraint(expr=m.feed == m.premium + m.regular)
    m.sulphur = Constraint(expr=m.percent * (m.premium + m.regular) == 1.1 * m.feed)
    m.limit = Constraint(expr=m.percent * m.premium / 100 <= 0.011 * m.premium)
    m.obj = Objective(expr=15 * m.premium + 8 * m.regular - 10 * m.feed, sense=maximize)
    return m


@case(status="optimal", objective=400)
def pool_and_bypass_on_specification():
    """The pool meets the limit of 3.5 exactly and earns 5 on each of 80.

    The clean bypass only loses money.
    """
    m = ConcreteModel()
    m.feed = Var(bounds=(0, 100))
    m.pooled = Var(bounds=(0, 80))
    m.fuel = Var(bounds=(0, 40))
    m.bypass = Var(bounds=(0, 50))
    m.percent = Var(bounds=(0, 100))
    m.mass = Constraint(expr=m.feed == m.pooled + m.fuel)
    m.sulphur = Constraint(expr=0.01 * m.percent * (m.pooled + m.fuel) == 0.01 * 3.5 * m.feed)
    m.limit = Constraint(expr=m.percent * m.pooled + 3.5 * m.bypass <= 3.5 * (m.pooled + m.bypass))
    m.obj = Objective(
        expr=15 * (m.pooled + m.bypass) + 8 * m.fuel - 10 * m.feed - 16 * m.bypass, sense=maximize
    )
    return m


# ---------------------------------------------------------------- a singular convex quadratic


@case(status="optimal", objective=-75)
def two_springs_pulled_apart():
    """A shift of all nodes changes nothing; each spring adds -F^2 / (2 k), so -100 / 2 - 100 / 4."""
    m = ConcreteModel()
    x = m.x = Var(range(3))
    energy = sum(k / 2 * (x[i] ** 2 - 2 * x[i] * x[i + 1] + x[i + 1] ** 2) for i, k in enumerate([1, 2]))
    m.obj = Objective(expr=energy - 10 * (x[2] - x[0]))
    return m


@case(status="optimal", objective=-137.5)
def free_bar_from_stiffness_matrix():
    """u'Ku / 2 - f'u with balanced end loads of 100; the least is -100^2 / 2 * (1/120 + 1/80 + 1/150)."""
    m = ConcreteModel()
    stiffness = [[120, -120, 0, 0], [-120, 200, -80, 0], [0, -80, 230, -150], [0, 0, -150, 150]]
    u = m.u = Var(range(4))
    energy = sum(0.5 * k * u[i] * u[j] for i, row in enumerate(stiffness) for j, k in enumerate(row) if k)
    m.obj = Objective(expr=energy - 100 * (u[3] - u[0]))
    return m


# ---------------------------------------------------------------- large amounts that add up to the cent


@case(status="optimal", objective=25_270_350_674.70)
def debt_repaid_in_instalments():
    """The instalments add up to the stated total; the least opening debt is that total, leaving nothing."""
    m, paid = ConcreteModel(), [7_316_385_426.50, 9_934_785_791.60, 8_019_179_456.60]
    m.debt = Var(range(4), domain=NonNegativeReals)
    m.year = Constraint(range(3), rule=lambda m, t: m.debt[t + 1] == m.debt[t] - paid[t])
    m.total = Constraint(expr=m.debt[0] - m.debt[3] == 25_270_350_674.70)
    m.obj = Objective(expr=m.debt[0])
    return m


@case(status="optimal", objective=24_815_331_555.63)
def fund_filled_in_instalments():
    """The deposits add up to the stated growth.

    The least closing fund is that growth, from an empty start.
    """
    m, paid = ConcreteModel(), [9_125_098_773.05, 8_091_544_765.15, 7_598_688_017.43]
    m.fund = Var(range(4), domain=NonNegativeReals)
    m.year = Constraint(range(3), rule=lambda m, t: m.fund[t + 1] == m.fund[t] + paid[t])
    m.growth = Constraint(expr=m.fund[3] - m.fund[0] == 24_815_331_555.63)
    m.obj = Objective(expr=m.fund[3])
    return m


# ---------------------------------------------------------------- a small cost beside a large penalty


@case(status="optimal", objective=-5e7)
def thin_margin_beside_spill_penalty():
    """Selling all that is generated avoids the penalty, and earns 0.01 on each of 5e9 kWh."""
    m = ConcreteModel()
    m.generated = Var(bounds=(0, 5e9))
    m.sold = Var(domain=NonNegativeReals)
    m.supply = Constraint(expr=m.generated >= m.sold)
    m.obj = Objective(expr=1e9 * (m.generated - m.sold) - 0.01 * m.sold)
    return m


@case(status="optimal", objective=-4e7)
def spread_beside_idle_cash_penalty():
    """Lending all that is borrowed avoids the penalty; the spread of 1% on 4e9 makes the cost -4e7."""
    m = ConcreteModel()
    m.borrowed = Var(bounds=(0, 4e9))
    m.lent = Var(bounds=(0, 4e9))
    m.cash = Constraint(expr=m.borrowed >= m.lent)
    m.obj = Objective(expr=0.03 * m.borrowed - 0.04 * m.lent + 1e9 * (m.borrowed - m.lent))
    return m


# ---------------------------------------------------------------- an expanded square in a wide box


@case(status="optimal", objective=5)
def expanded_tracking_error():
    """The objective is (assets - 1.5 debts)^2 + 1e-8 debts + 5.

    Never below 5, and 5 only at the origin.
    """
    m = ConcreteModel()
    x = m.assets = Var(bounds=(0, 1e9))
    y = m.debts = Var(bounds=(0, 1e9))
    m.obj = Objective(expr=x**2 - 3 * x * y + 2.25 * y**2 + 5 + 1e-8 * y)
    return m


@case(status="optimal", objective=5)
def expanded_stock_target():
    """The objective is (made - sold - 1)^2 + 5, so never below 5, and 5 at made = 1, sold = 0."""
    m = ConcreteModel()
    x = m.made = Var(bounds=(0, 1e8))
    y = m.sold = Var(bounds=(0, 1e8))
    m.obj = Objective(expr=x**2 - 2 * x * y + y**2 - 2 * (x - y) + 6)
    return m
