"""Judge a point on the model's own constraints."""

import math
from collections.abc import Sequence

from flint import arb, fmpq

from pyomo_sbb.checker.exact import UNIT, ZERO, down, exact, up
from pyomo_sbb.checker.model import Linear, Model, Term
from pyomo_sbb.checker.verdict import Invalid

# The tolerance grows with a limit once that exceeds this.
_LARGE_LIMIT = 1e3
# A rational that grows longer than this many bits becomes a ball.
_MOST_BITS = 4096

Value = fmpq | arb


def objective_at(model: Model, point: Sequence[float], tolerance: float) -> float:
    """The objective, rounded up. Raises `Invalid` unless the point is certainly feasible to the tolerance."""
    values = lift(model, point)
    for j, variable in model.variables.items():
        name = "a binary of an SOS set" if variable is None else variable
        if model.integer[j] and values[j] != values[j].floor():
            raise Invalid(f"the point gives '{name}' a fraction")
        if not _is_within(values[j], model.lower[j], model.upper[j], tolerance):
            raise Invalid(f"the point breaks a bound of '{name}'")
    for component, lower, body, upper in model.constraints:
        if not _is_within(_sum(body, values), lower, upper, tolerance):
            raise Invalid(f"the point breaks '{component.name}' by more than the tolerance of {tolerance:g}")
    return up(values[model.objective])


def lift(model: Model, point: Sequence[float]) -> list[Value]:
    """The value of each column, given those of the variables."""
    if len(point) != len(model.variables):
        raise Invalid(f"the point has {len(point)} values for {len(model.variables)} variables")
    given = dict(zip(model.variables, point, strict=True))
    values: list[Value] = [UNIT]
    for j, term in enumerate(model.terms[1:], 1):
        value = exact(given[j]) if j in given else _value(term, values)
        if isinstance(value, fmpq):
            value = value if value.height_bits() <= _MOST_BITS else arb(value)
        elif not value.is_finite():
            raise Invalid(f"the point is not certainly in the domain of a term of the kind '{term.kind}'")
        elif value.is_exact() and math.isfinite(near := down(value)) and value == near:
            value = exact(near)
        values.append(value)
    return values


def _value(term: Term, values: list[Value]) -> Value:
    if term.kind == "sum":
        return _sum(term.data, values)
    x, y = values[term.operands[0]], values[term.operands[-1]]
    if curve := term.curve:
        return curve.value(arb(x))
    if term.kind == "product":
        return x * y
    if term.kind == "quotient":
        return arb.nan() if y == 0 else x / y
    if term.kind == "pow":
        return arb(x) ** arb(y)
    return fmpq(x.floor()) if isinstance(x, fmpq) else x.floor()


def _sum(linear: Linear, values: list[Value]) -> Value:
    return sum((a * values[j] for j, a in linear.items()), ZERO)


def _is_within(value: Value, lower: float, upper: float, tolerance: float) -> bool:
    for sign, limit in ((1, lower), (-1, upper)):
        if math.isfinite(limit):
            slack = exact(tolerance) * exact(max(1.0, abs(limit) / _LARGE_LIMIT))
            if not sign * (value - exact(limit)) + slack >= 0:
                return False
        elif sign * limit > 0:
            return False
    return True
