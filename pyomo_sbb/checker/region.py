"""A region of the proof: a box, the rows known to hold in it, and the rules that derive more.

Everything here is true of each feasible point in the region. A rule that is asked for something else
raises `Invalid`. Sides are `LOWER` and `UPPER`, and `side * x >= side * bound` says either.
"""

import math
from collections.abc import Iterable, Sequence

from flint import fmpq

from pyomo_sbb.checker.curves import CURVES, power
from pyomo_sbb.checker.exact import (
    EVERYTHING,
    INF,
    NOTHING,
    UNIT,
    ZERO,
    Interval,
    down,
    exact,
    hull,
    is_positive,
    magnitudes,
    product_range,
    up,
)
from pyomo_sbb.checker.model import ONE, Linear, Model, Row, combine
from pyomo_sbb.checker.verdict import Invalid

LOWER, UPPER = 1, -1
_MOST_PAIRS = 1_000_000  # in one product of rows


class Region:
    def __init__(self, model: Model) -> None:
        self.model = model
        self.lower: list[float] = []
        self.upper: list[float] = []
        self.empty = False
        self.extend()

    def extend(self) -> None:
        """Take in the columns that the model has gained."""
        for j in range(len(self.lower), len(self.model.terms)):
            self.lower.append(-INF)
            self.upper.append(INF)
            self.tighten(j, LOWER, self.model.lower[j])
            self.tighten(j, UPPER, self.model.upper[j])

    def bound(self, j: int, side: int) -> float:
        return self.lower[j] if side == LOWER else self.upper[j]

    def rounded(self, j: int, side: int, value: float) -> float:
        """A bound, moved inward to a whole number if the column is one."""
        if self.model.integer[j] and math.isfinite(value):
            return float(side * math.ceil(side * value))
        return value

    def tighten(self, j: int, side: int, value: float) -> None:
        """The caller has proven this bound."""
        if side * value == INF:
            self.empty = True
        elif side * value > side * self.bound(j, side):
            (self.lower if side == LOWER else self.upper)[j] = self.rounded(j, side, value)
            self.empty |= self.lower[j] > self.upper[j]

    def split(self, j: int, side: int, value: float) -> "Region":
        """Keep the part that has this bound, and return the rest."""
        rest = Region.__new__(Region)
        rest.model, rest.empty = self.model, self.empty
        rest.lower, rest.upper = self.lower.copy(), self.upper.copy()
        self.tighten(j, side, value)
        if self.model.integer[j]:
            value = side * up(side * exact(self.rounded(j, side, value)) - 1)
        rest.tighten(j, -side, value)
        return rest

    # Rows that hold for a reason

    def bound_row(self, j: int, side: int) -> Row:
        if math.isinf(value := self.bound(j, side)):
            raise Invalid(f"column {j} has no such bound")
        if j == ONE:
            raise Invalid("column 0 is a number")
        linear = {j: fmpq(side), ONE: exact(-side * value)} if value else {j: fmpq(side)}
        return Row(linear, self.lower[j] == self.upper[j])

    def product_row(self, a: Row, b: Row) -> Row:
        return Row(self._linearized(a.linear, b.linear), a.equality or b.equality)

    def multiple_row(self, a: Row, factor: Linear) -> Row:
        if not a.equality:
            raise Invalid("only an equality may be multiplied by a factor without a sign")
        return Row(self._linearized(a.linear, factor), True)

    def square_row(self, linear: Linear) -> Row:
        return Row(self._linearized(linear, linear))

    def chord_row(self, j: int, k: int) -> Row:
        """(x - k) * (x - k - 1) >= 0, since no whole number lies between."""
        self._require_whole({j: UNIT})
        below, above = (combine([(UNIT, {j: UNIT}), (fmpq(-n), {ONE: UNIT})]) for n in (k, k + 1))
        return Row(self._linearized(below, above))

    def line_row(self, j: int, side: int, slope: float, touches: Sequence[float]) -> Row:
        """side * f(x) >= slope * x + c, for the column j = f(x)."""
        term = self.model.terms[j]
        if (curve := term.curve) is None:
            raise Invalid(f"column {j} is not a curve")
        x = term.operands[0]
        intercept = curve.intercept(side, slope, self.lower[x], self.upper[x], touches)
        if math.isinf(intercept):
            raise Invalid(f"no line of slope {slope} is shown to bound column {j}")
        parts = (fmpq(side), j), (exact(-slope), x), (exact(-intercept), ONE)
        return Row(combine((a, {k: UNIT}) for a, k in parts))

    def rounding_row(self, row: Row, whole: Linear, rest: Row) -> Row:
        """Mixed-integer rounding: rest >= 0 and rest + whole >= b give rest >= frac(b) * (ceil(b) - whole).

        If whole >= ceil(b), the right side is at most 0. Otherwise it is at most b - whole.
        """
        self._require_whole(whole)
        b = self.least(combine([(UNIT, rest.linear), (UNIT, whole), (-UNIT, row.linear)]))
        if b is None:
            raise Invalid("the rounding needs a bound that is missing")
        fraction, ceiling = b - b.floor(), b.floor() + 1
        return Row(combine([(UNIT, rest.linear), (fraction, whole), (-fraction * ceiling, {ONE: UNIT})]))

    def _require_whole(self, linear: Linear) -> None:
        if not all(self.model.integer[j] and a.q == 1 for j, a in linear.items()):
            raise Invalid("it rounds what need not be a whole number")

    def _linearized(self, a: Linear, b: Linear) -> Linear:
        if len(a) * len(b) > _MOST_PAIRS:
            raise Invalid("a product of rows is too large")
        try:
            return self.model.linearized(a, b)
        except KeyError as pair:
            raise Invalid(f"the product of the columns {pair} is not a column") from None

    # What a row says of the box

    def least(self, linear: Linear) -> fmpq | None:
        """Over the box; None if there is no least."""
        reach = Reach(self, {j: -a for j, a in linear.items()})
        return None if reach.unbounded else -reach.total

    # What a term says of the box

    def image(self, j: int) -> Interval:
        """It holds the values that column j's term takes as its operands range over the box."""
        term = self.model.terms[j]
        if term.kind in ("variable", "sum"):
            return EVERYTHING
        x, y = ((self.lower[k], self.upper[k]) for k in (term.operands[0], term.operands[-1]))
        if curve := term.curve:
            return curve.image(*x)
        if term.kind == "floor":
            return x[0] // 1 if x[0] > -INF else -INF, x[1] // 1 if x[1] < INF else INF
        if term.kind == "pow":
            return _power_range(x, y)
        if term.kind == "quotient":
            return NOTHING if y == (0, 0) else product_range(x, power(-UNIT).image(*y))
        if term.operands[0] == term.operands[1]:
            x = y = magnitudes(x)
        return product_range(x, y)

    def clashes(self, j: int) -> bool:
        """Whether column j's term can take no value within the column's bounds."""
        low, high = self.image(j)
        return low > high or low > self.upper[j] or high < self.lower[j]

    def may_shave(self, j: int, k: int, side: int, value: float) -> bool:
        """Whether column j clashes in the part of the box that this bound on column k would cut off."""
        if side * value <= side * self.bound(k, side):
            return True
        opposite = self.upper if side == LOWER else self.lower
        kept, opposite[k] = opposite[k], side * min(side * value, side * opposite[k])
        try:
            return self.clashes(j)
        finally:
            opposite[k] = kept

    def take_logarithm(self, j: int) -> None:
        """Add the row x ** y == exp(y * log(x)) for column j, with the columns that it needs."""
        model, term = self.model, self.model.terms[j]
        if term.kind != "pow" or not self.lower[term.operands[0]] > 0:
            raise Invalid(f"column {j} is not a power of a positive base")
        exponent = model.product(term.operands[1], model.apply("log", term.operands[0]))
        model.rows.append(Row({j: UNIT, model.apply("exp", exponent): -UNIT}, True))


class Reach:
    """How large `linear` can be in the box, and so what `linear >= 0` leaves each column."""

    def __init__(self, region: Region, linear: Linear) -> None:
        self.linear, self._region = linear, region
        self.unbounded: list[int] = []  # the columns that are left out of the total
        total, lower, upper = ZERO, region.lower, region.upper
        for j, a in linear.items():
            if end := upper[j] if is_positive(a) else lower[j]:
                if -INF < end < INF:
                    total += a * exact(end)
                else:
                    self.unbounded.append(j)
        self.total = total

    def is_negative(self) -> bool:
        return not self.unbounded and is_positive(-self.total)

    def limit(self, j: int, side: int) -> float:
        """The bound on column j, which is infinite if there is none. Call it before the box changes."""
        a = self.linear.get(j)
        if a is None or is_positive(a) != (side == LOWER) or self.unbounded not in ([], [j]):
            return -side * INF
        end = ZERO if self.unbounded else exact(self._region.bound(j, -side))
        return self._region.rounded(j, side, side * down(side * (end - self.total / a)))


def weighted_sum(parts: Iterable[tuple[fmpq, Row]]) -> Row:
    def allowed(weight: fmpq, row: Row) -> tuple[fmpq, Linear]:
        if weight.p < 0 and not row.equality:
            raise Invalid("an inequality has a negative weight")
        return weight, row.linear

    return Row(combine(allowed(*part) for part in parts))


def _power_range(x: Interval, y: Interval) -> Interval:
    if y[0] == y[1] != 0:
        return power(exact(y[0])).image(*x)
    parts = []
    if x != (0, 0):  # |x ** y| is exp(y * log|x|)
        logarithms = CURVES["log"].image(*magnitudes(x))
        low, high = CURVES["exp"].image(*product_range(y, logarithms))
        parts.append((low if x[0] >= 0 else -high, high))
    if x[0] <= 0 <= x[1]:
        parts += [(0.0, 0.0)] * (y[1] > 0) + [(1.0, 1.0)] * (y[0] <= 0 <= y[1])
    return hull(parts)
