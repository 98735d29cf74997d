"""Ways in which people write the same model. Each changes a `Model` in place and leaves its answer alone."""

import math
from dataclasses import replace
from fractions import Fraction

from benchmarks.disguise_algebra import (
    Expr,
    Row,
    dot,
    exact,
    monomials,
    multiplied_out,
    named,
    names,
    nodes,
    polynomial,
    rewritten,
    terms,
    total,
    wrap,
)
from benchmarks.disguise_models import decimal, decimals, shares
from benchmarks.disguise_points import limits

UNITS = tuple(
    map(Fraction, "2.54 4.184 12 60 100 1e3 1024 3600 86400 101325 1e6 3.6e6 3.1536e7 1e8 1e9".split())
)
ORIGINS = tuple(map(Fraction, "0.1 1 -7.3 12.7 273.15 -459.67 1000 2024 101325 1e6".split()))
_OPPOSITE = {"<=": ">=", ">=": "<=", "==": "=="}


def _some(pick, items, most=None):
    """At least one of the items, if there are any."""
    items = list(items)
    return pick.sample(items, pick.randint(1, min(most or len(items), len(items)))) if items else []


def _unit(pick):
    return pick.choice(UNITS) ** pick.choice([1, -1])


def _continuous(m):
    return [name for name, v in m.variables.items() if not v.integer]


def _change_all(m, change):
    m.objective = change(m.objective)
    m.rows = [replace(row, left=change(row.left), right=change(row.right)) for row in m.rows]


def _change_some(pick, m, change):
    """Change a few of the objective and the rows' sides, among those that have variables."""
    sides = [
        (k, side) for k, row in enumerate(m.rows) for side in ("left", "right") if names(getattr(row, side))
    ]
    for k, side in _some(pick, [(None, None), *sides], 3):
        if k is None:
            m.objective = change(m.objective)
        else:
            m.rows[k] = replace(m.rows[k], **{side: change(getattr(m.rows[k], side))})


def _times(pick, factor, expr):
    return factor * expr if pick.random() < 0.3 else total(factor * term for term in terms(expr))


def _rescaled(pick, row, factor):
    sense = row.sense if factor > 0 else _OPPOSITE[row.sense]
    left, right = _times(pick, factor, row.left), _times(pick, factor, row.right)
    return Row(left, sense, right, row.worth / abs(factor))


def _collected(row):
    """The row with like terms joined and its constant on the right; as it was if nothing would be left."""
    body = monomials(row.left - row.right)
    limit = -body.pop((), 0)
    return replace(row, left=polynomial(body), right=wrap(limit)) if body else row


def _move(m, name, scale, shift, meaning):
    """Measure a variable as `scale * old + shift`, where `meaning` gives the old one from the new."""
    v = m.variables[name]
    lower, upper = (None if bound is None else scale * bound + shift for bound in (v.lower, v.upper))
    m.variables[name] = replace(
        v, known=scale * v.known + shift, lower=lower, upper=upper, unit=scale * v.unit
    )
    # By way of another name, or a sum that shrinks to the new variable would be taken for the old one.
    for old, new in ((named(name), named("old")), (named("old"), meaning)):
        _change_all(m, lambda expr, old=old, new=new: rewritten(expr, lambda x: new if x == old else x))


def defined_variables(pick, m):
    sides = [m.objective, *(side for row in m.rows for side in (row.left, row.right))]
    parts = [node for side in sides for node in nodes(side) if node.op != "name" and names(node)]
    for part in dict.fromkeys(_some(pick, parts, 2)):
        whole, w = part == m.objective, m.variable("w", part)
        _change_all(m, lambda expr, part=part, w=w: rewritten(expr, lambda node: w if node == part else node))
        m.row(w, "==", part, worth=whole)


def defined_objective(pick, m):
    goal = m.variable("goal", m.objective)
    m.row(goal, pick.choice(["==", "==", "<=" if m.maximize else ">="]), m.objective, worth=1)
    m.objective = goal


def copied_variables(pick, m):
    for name in _some(pick, m.variables, 2):
        v, x = m.variables[name], named(name)
        copy = m.variable("copy", x, *pick.choice([(None, None), (v.lower, v.upper)]))

        def rule(node, x=x, copy=copy):
            return copy if node == x and pick.random() < 0.5 else node

        _change_all(m, lambda expr, rule=rule: rewritten(expr, rule))
        m.row(copy, "==", x)


def shifted_origin(pick, m):
    for name in _some(pick, m.variables):
        shift = pick.choice(ORIGINS)
        shift = math.ceil(shift) if m.variables[name].integer else shift
        _move(m, name, 1, shift, named(name) - shift)


def variable_units(pick, m):
    common = pick.choice([None, _unit(pick)])
    for name in _continuous(m) if common else _some(pick, _continuous(m)):
        scale = common or _unit(pick)
        _move(m, name, scale, 0, named(name) / scale if scale > 1 else 1 / scale * named(name))


def expanded(pick, m):
    if pick.random() < 0.5:
        m.objective, m.rows = multiplied_out(m.objective), list(map(_collected, m.rows))
    else:  # term by term, which leaves like terms for the solver to join
        _change_all(m, lambda expr: total(map(multiplied_out, terms(expr))))


def factored(pick, m):
    """Squares as products, or a common factor taken out of the terms that have it."""

    def as_product(node):
        return node.args[0] * node.args[0] if node.op == "**" and node.args[1] == wrap(2) else node

    def common_factor(expr):
        coefficients = monomials(expr)
        if not (candidates := [f for factors in coefficients if len(factors) > 1 for f in factors]):
            return expr
        common, inside, outside = pick.choice(candidates), {}, {}
        for factors, a in coefficients.items():
            if common in factors:
                k = factors.index(common)
                inside[factors[:k] + factors[k + 1 :]] = a
            else:
                outside[factors] = a
        return common * polynomial(inside) + polynomial(outside)

    _change_all(m, pick.choice([common_factor, lambda expr: rewritten(expr, as_product)]))


def redundant_rows(pick, m):
    """Sums and decimal combinations of rows."""
    for _ in range(pick.randint(1, 2) if len(m.rows) > 1 else 0):
        parts, plain = pick.sample(m.rows, pick.randint(2, min(4, len(m.rows)))), pick.random() < 0.4
        parts = [
            _rescaled(pick, row, (-1 if row.sense == ">=" else 1) * (1 if plain else decimal(pick, 0.1, 3)))
            for row in parts
        ]
        sense = "==" if all(row.sense == "==" for row in parts) else "<="
        row = Row(total(row.left for row in parts), sense, total(row.right for row in parts))
        m.rows.insert(pick.randint(0, len(m.rows)), pick.choice([row, _collected(row)]))


def _in_floats(pick, value):
    """The value as a modeller might compute it. Nothing cancels, so it is off by a few ulps at most."""
    factor = decimal(pick, 0.1, 3)
    parts = tuple(wrap(share * value) for share in shares(pick, pick.randint(2, 3)))
    forms = [
        ("+", parts),
        ("*", (wrap(factor), wrap(value / factor))),
        ("/", (wrap(value * factor), wrap(factor))),
    ]
    return Expr(*pick.choice(forms))


def on_a_limit(pick, m):
    """A bound or a row that the optimum just meets."""
    if m.status == "unbounded":  # a limit could cut the ray off
        return
    for name in _some(pick, m.variables, 2):
        v = m.variables[name]
        if pick.random() < 0.5:
            m.variables[name] = replace(v, **{pick.choice(["lower", "upper"]): _in_floats(pick, v.known)})
            continue
        members = sorted({name, *_some(pick, m.variables, 2)})
        weights = decimals(pick, len(members), 0.1, 3)
        body = dot(weights, [v.unit / m.variables[other].unit * named(other) for other in members])
        m.row(body, pick.choice(["<=", ">=", "=="]), _in_floats(pick, exact(body, m.known)))


def repeated_rows(pick, m):
    """A row once more at another scale, or an equality as two inequalities."""
    for k in _some(pick, range(len(m.rows)), 3):
        row, factor = m.rows[k], pick.choice([1, -1, decimal(pick, 0.1, 9), Fraction(1, 3), 100])
        if row.sense == "==" and pick.random() < 0.5:
            m.rows[k], row = replace(row, sense="<="), replace(row, sense=">=")
        m.rows.append(_rescaled(pick, row, Fraction(factor)))


def cancelling_terms(pick, m):
    """x + y - y, where y may leave in two parts."""

    def change(expr):
        name = pick.choice(list(m.variables))
        y = pick.choice([1, decimal(pick, 0.1, 5)]) / m.variables[name].unit * named(name)
        return expr + y - total(share * y for share in shares(pick, pick.randint(1, 2)))

    _change_some(pick, m, change)


def _share_out(pick, m, weights):
    """Write terms as sums of parts, with the factors that `weights()` gives."""

    def change(expr):
        parts = terms(expr)
        if candidates := [k for k, term in enumerate(parts) if names(term)]:
            k = pick.choice(candidates)
            parts[k] = total(Expr("*", (wrap(weight), parts[k])) for weight in weights())
        return total(parts)

    _change_some(pick, m, change)


def decimal_shares(pick, m):
    def weights():
        count = pick.choice([3, 6, 7, 10])
        return [Fraction(1, count)] * count if pick.random() < 0.3 else shares(pick, pick.randint(2, 4))

    _share_out(pick, m, weights)


def named_shares(pick, m):
    """Shares held in mutable parameters or fixed variables. The last may be written as the remainder."""

    def weights():
        store, result = pick.choice([m.params, m.fixed]), []
        for share in shares(pick, pick.randint(2, 4)):
            name = f"share{len(m.params) + len(m.fixed)}"
            store[name] = share
            result.append(named(name))
        return pick.choice([result, [total(result)], [*result[:-1], 1 - total(result[:-1])]])

    _share_out(pick, m, weights)


def row_units(pick, m):
    for k in _some(pick, range(len(m.rows))):
        m.rows[k] = _rescaled(pick, m.rows[k], _unit(pick))


def objective_units(pick, m):
    factor = _unit(pick)
    m.objective, m.unit = _times(pick, factor, m.objective), factor * m.unit


def other_sense(pick, m):
    m.objective, m.unit, m.maximize = _times(pick, -1, m.objective), -m.unit, not m.maximize


def start(pick, m):
    """Start values: the optimum, or any point of the box."""
    anywhere, built = pick.random() < 0.5, m.build()
    for name, v in m.variables.items():
        reach = 10 * max(abs(v.known), v.unit)
        low = v.known - reach if v.lower is None else exact(v.lower, {})
        high = v.known + reach if v.upper is None else exact(v.upper, {})
        value = low + Fraction(pick.randint(0, 100), 100) * (high - low) if anywhere else v.known
        least, most = limits(built.component(name))  # a bound computed in floats may lie an ulp inside
        value = round(value) if v.integer else min(max(float(value), least), most)
        m.variables[name] = replace(v, start=value)


# In the order of application, each with its chance. Those that join terms exactly come first, as they would
# undo those that leave arithmetic to floats. Origins move before units change, to keep a variable's digits.
DISGUISES = {
    defined_variables: 0.2,
    defined_objective: 0.15,
    copied_variables: 0.15,
    shifted_origin: 0.25,
    variable_units: 0.3,
    expanded: 0.35,
    factored: 0.2,
    redundant_rows: 0.35,
    on_a_limit: 0.25,
    repeated_rows: 0.25,
    cancelling_terms: 0.15,
    decimal_shares: 0.3,
    named_shares: 0.15,
    row_units: 0.3,
    objective_units: 0.3,
    other_sense: 0.3,
    start: 0.2,
}
