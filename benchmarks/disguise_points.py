"""What Pyomo makes of a point in floats, and how much of that rounding may decide."""

import math
import sys
from fractions import Fraction

import pyomo.environ as pyo

from benchmarks.disguise_algebra import exact

INF = math.inf
# The solver's documented tolerance, and the size of limit beyond which it is relative.
FEASIBILITY_TOL, LARGE_LIMIT = 1e-6, 1000
_UNDEFINED = (ArithmeticError, ValueError, TypeError)


def limits(item):
    return -INF if item.lb is None else item.lb, INF if item.ub is None else item.ub


def tolerance(limit):
    return FEASIBILITY_TOL * max(1, abs(limit) / LARGE_LIMIT)


def move_to_known(model, built):
    """Give the variables the floats nearest to the known point that lie within their bounds."""
    for name, v in model.variables.items():
        low, high = limits(built.component(name))
        built.component(name).set_value(min(max(float(v.known), low), high), skip_validation=True)


def refusal(built):
    """Why the variables' values are not a solution by the solver's own rules; None if they are one."""
    for v in built.component_data_objects(pyo.Var):
        low, high = limits(v)
        if not low <= v.value <= high or (v.is_integer() and v.value % 1):
            return f"{v.name} = {v.value!r} is outside its bounds or domain"
    try:
        for row in built.c.values():
            (low, high), value = limits(row), row.body()
            nearest = min(max(value, low), high)
            if not abs(value - nearest) <= tolerance(nearest):
                return f"{row.name} is broken by {abs(value - nearest):.3g}"
        return None if math.isfinite(built.objective()) else "the objective is not finite"
    except _UNDEFINED as error:
        return f"an expression is undefined: {error}"


def blurred(expr, share, variables=None):
    """The value of a Pyomo expression, and how far it moves when each number and step moves by `share`.

    `variables` may give that pair for some variables.
    """
    if not hasattr(expr, "is_expression_type") or not expr.is_expression_type():
        if variables is not None and expr in variables:
            return variables[expr]
        value = pyo.value(expr)
        return value, share * abs(value)
    values, radii = zip(*(blurred(arg, share, variables) for arg in expr.args), strict=True)

    def results(*trials):
        for arguments in trials:
            try:
                yield float(expr._apply_operation(arguments))
            except _UNDEFINED:  # beyond the edge of a domain
                continue

    moved = [
        list(results(*([*values[:k], values[k] + step, *values[k + 1 :]] for step in (radius, -radius))))
        for k, radius in enumerate(radii)
    ]
    value = next(results(values), next((result for each in moved for result in each), math.nan))
    change = sum(max((abs(result - value) for result in each), default=0) for each in moved)
    if expr.getname() in ("prod", "mon"):  # both factors may be zero
        change += radii[0] * radii[1]
    return value, change + share * abs(value)


def objective_noise(model, built):
    """How far rounding may move the objective at the current point, with the row that defines it."""
    share = sys.float_info.epsilon
    rows = zip(model.rows, built.c.values(), strict=True)
    defined = [abs(model.unit) * row.worth * blurred(c.body, share)[1] for row, c in rows if row.worth]
    return blurred(built.objective.expr, share)[1] + max(defined, default=0)


def true_objective(model, built):
    """The objective at the current point without rounding, as one to minimize.

    A row that defines the objective may use its tolerance. What it gains by cancellation is given back.
    """
    point = model.known | {name: Fraction(built.component(name).value) for name in model.variables}
    gained = 0
    for row, c in zip(model.rows, built.c.values(), strict=True):
        if row.worth:
            excess = exact(row.left - row.right, point)
            excess = {"<=": excess, ">=": -excess, "==": abs(excess)}[row.sense]
            allowed = tolerance(c.ub if c.lb is None else c.lb)
            gained = max(gained, abs(model.unit) * row.worth * (excess - allowed))
    return float((-1 if model.maximize else 1) * exact(model.objective, point) + gained)
