"""Follow the steps of a proof, which come as JSON values that nobody has vouched for."""

import math
import re
import reprlib
from typing import Any

from flint import fmpq

from pyomo_sbb.checker.exact import INF, UNIT, exact
from pyomo_sbb.checker.model import Linear, Model, Row, combine
from pyomo_sbb.checker.region import LOWER, UPPER, Reach, Region, weighted_sum
from pyomo_sbb.checker.verdict import Invalid

SIDES = {"lower": LOWER, "upper": UPPER}
_FRACTION = re.compile(r"(-?[0-9]{1,4000})/([1-9][0-9]{0,3999})")
# What a proof may make the checker hold: bounds of waiting regions, and 64-bit words of added rows.
MOST_BOUNDS, MOST_WORDS = 50_000_000, 20_000_000
_WORDS_PER_ENTRY, _WORDS_PER_STEP = 16, 64
_MOST_TOUCHES = 16


class Proof:
    """Its state is that every feasible point has an objective of at least `bound`, or lies in `region`
    or in one that waits. The proof is complete when no region is left."""

    def __init__(self, model: Model) -> None:
        self.model, self.region = model, Region(model)
        self.waiting: list[tuple[Region, int, int]] = []  # each with the rows and the words that it keeps
        self.bound, self.leaves, self.is_complete = INF, 0, False
        self._words = 0

    def follow(self, step: Any) -> None:
        if self.is_complete:
            raise Invalid("no region is left for it")
        model, region = self.model, self.region
        match step:
            case ["bounds", reasons, list(claims)]:
                reach = Reach(region, self.derive(reasons).linear)
                bounds = [self._claim(claim) for claim in claims]
                for j, side, value in bounds:
                    _require_bound(j, side, value, reach.limit(j, side))
                for bound in bounds:
                    region.tighten(*bound)
            case ["image", j, side, value]:
                j, side, value = self._claim([j, side, value])
                _require_bound(j, side, value, region.rounded(j, side, region.image(j)[side == UPPER]))
                region.tighten(j, side, value)
            case ["shave", j, k, side, value]:
                k, side, value = self._claim([k, side, value])
                if not region.may_shave(self._column(j), k, side, value):
                    raise Invalid(f"column {j} does not rule out column {k} beyond {value}")
                region.tighten(k, side, value)
            case ["empty", reasons]:
                if not Reach(region, self.derive(reasons).linear).is_negative():
                    raise Invalid("its rows do not contradict the box")
                region.empty = True
            case ["clash", j]:
                if not region.clashes(self._column(j)):
                    raise Invalid(f"column {j} does not contradict the box")
                region.empty = True
            case ["row", linear, reasons]:
                self._add_row(self._linear(linear), self.derive(reasons))
            case ["round", linear, reasons, whole, rest]:
                rounding = region.rounding_row(self.derive(reasons), self._linear(whole), self.derive(rest))
                self._add_row(self._linear(linear), rounding)
            case ["sum" | "product" | "logarithm", *_]:
                self._define(step)
            case ["cutoff", value]:  # the points that this discards have at least that objective
                self.bound = min(self.bound, real(value))
                region.tighten(model.objective, UPPER, real(value))
            case ["split", j, side, value]:
                if 2 * len(self.waiting) * len(model.terms) > MOST_BOUNDS:
                    raise Invalid("the tree is too deep to hold")
                self._hold({})
                rest = region.split(*self._claim([j, side, value]))
                self.waiting.append((rest, len(model.rows), self._words))
            case ["leaf"]:
                self._close()
            case _:
                raise Invalid(f"{reprlib.repr(step)} is not a step")

    def derive(self, reasons: Any) -> Row:
        """The sum of a list of [weight, reason]."""
        if type(reasons) is not list:
            raise Invalid(f"{reprlib.repr(reasons)} is not a list of reasons")
        return weighted_sum((rational(weight), self.row(reason)) for weight, reason in reasons)

    def row(self, reason: Any) -> Row:
        region = self.region
        match reason:
            case ["times", a, b]:
                return region.product_row(self._factor(a), self._factor(b))
            case ["multiple", a, linear]:
                return region.multiple_row(self._factor(a), self._linear(linear))
            case ["square", linear]:
                return region.square_row(self._linear(linear))
            case ["chord", j, int(k)]:
                return region.chord_row(self._column(j), k)
            case ["line", j, side, slope, list(touches)] if len(touches) <= _MOST_TOUCHES:
                return region.line_row(self._column(j), _side(side), real(slope), [real(t) for t in touches])
        return self._factor(reason)

    def _factor(self, reason: Any) -> Row:
        if type(reason) is int and 0 <= reason < len(self.model.rows):
            return self.model.rows[reason]
        match reason:
            case ["lower" | "upper" as side, j]:
                return self.region.bound_row(self._column(j), SIDES[side])
        raise Invalid(f"{reprlib.repr(reason)} is not a reason")

    def _add_row(self, linear: Linear, known: Row) -> None:
        slack = self.region.least(combine([(UNIT, linear), (-UNIT, known.linear)]))
        if slack is None or slack < 0:
            raise Invalid("the row does not follow from its reasons")
        self._hold(linear)
        self.model.rows.append(Row(linear))

    def _define(self, step: list[Any]) -> None:
        if self.waiting:
            raise Invalid("a column may be added only while no region waits")
        self._hold({})
        match step:
            case ["sum", linear]:
                self._hold(linear := self._linear(linear))
                self.model.add_sum(linear)
            case ["product", i, j]:
                self.model.product(self._column(i), self._column(j))
            case ["logarithm", j]:
                self.region.take_logarithm(self._column(j))
            case _:
                raise Invalid(f"{reprlib.repr(step)} is not a step")
        self.region.extend()

    def _close(self) -> None:
        if not self.region.empty:
            self.bound = min(self.bound, self.region.lower[self.model.objective])
        self.leaves += 1
        if self.waiting:
            self.region, rows, self._words = self.waiting.pop()
            del self.model.rows[rows:]  # those hold only in the region that is closed
        else:
            self.is_complete = True

    def _hold(self, linear: Linear) -> None:
        self._words += _WORDS_PER_STEP + sum(
            _WORDS_PER_ENTRY + a.height_bits() // 32 for a in linear.values()
        )
        if self._words > MOST_WORDS:
            raise Invalid("the proof adds too much to hold")

    def _column(self, j: Any) -> int:
        if type(j) is not int or not 0 <= j < len(self.model.terms):
            raise Invalid(f"{reprlib.repr(j)} is not a column")
        return j

    def _claim(self, claim: Any) -> tuple[int, int, float]:
        j, side, value = claim
        return self._column(j), _side(side), real(value)

    def _linear(self, pairs: Any) -> Linear:
        return combine((rational(a), {self._column(j): UNIT}) for a, j in pairs)


def _require_bound(j: int, side: int, claimed: float, proven: float) -> None:
    if not side * claimed <= side * proven:
        name = "lower" if side == LOWER else "upper"
        raise Invalid(f"it claims the {name} bound {claimed} on column {j}, and proves only {proven}")


def _side(name: Any) -> int:
    if name not in ("lower", "upper"):
        raise Invalid(f"{reprlib.repr(name)} is not a side")
    return SIDES[name]


def real(given: Any) -> float:
    if type(given) not in (float, int) or not math.isfinite(given):
        raise Invalid(f"{reprlib.repr(given)} is not a finite number")
    return float(given)


def rational(given: Any) -> fmpq:
    if type(given) is str and (parts := _FRACTION.fullmatch(given)):
        return fmpq(int(parts[1]), int(parts[2]))
    return exact(real(given))
