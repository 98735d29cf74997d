"""The curved constraints of a nonlinear relaxation, smooth and convex wherever the bounds allow a point."""

import math
from typing import Any

from pyomo.core import Any as AnyIndex
from pyomo.core import Var

from pyomo_sbb.form.curves import record
from pyomo_sbb.form.form import CURVED, SQUARE, Form
from pyomo_sbb.form.shapes import shapes
from pyomo_sbb.plugin.transformations.reading import LARGEST_BOUND, Box
from pyomo_sbb.plugin.transformations.rewrite import Rewrite, bounds

_SIDES = {1: "under", -1: "over"}


def _curve(form: Form, w: int) -> Any:
    return record(form.curves[form.terms.right[w]])[0] if form.terms.op[w] == CURVED else None


def domain(form: Form, w: int) -> tuple[float, float]:
    """The smallest closed interval that holds the domain of a function of one variable."""
    if (curve := _curve(form, w)) is None or curve["period"]:
        return -math.inf, math.inf
    return float(curve["knots"][0]), float(curve["knots"][curve["pieces"]])


def odd_ratio(form: Form, box: Box, w: int) -> float:
    """r_k if the term is an odd power over a range that holds zero, and else 0."""
    curve, x = _curve(form, w), form.terms.left[w]
    return float(curve["ratio"]) if curve is not None and box[0][x] < 0 < box[1][x] else 0.0


class ConvexCurves:
    """A side is (term, sign), for the constraint sign * (term's variable - curve) >= 0."""

    def __init__(self, rewrite: Rewrite, alpha: bool) -> None:
        self._rewrite, self._alpha, self._form = rewrite, alpha, rewrite.form
        self._curves: dict[tuple[int, int], Any] = {}
        self._links: dict[tuple[int, str], Any] = {}

    def write(self) -> set[tuple[int, int]]:
        """Add the curves to the block, and return their sides."""
        rewrite, form = self._rewrite, self._form
        rewrite.block.t = Var(AnyIndex, dense=False)
        bend = shapes(form, rewrite.box).bend
        for w in form.nonlinear.tolist():
            curve = _curve(form, w)
            if ratio := odd_ratio(form, rewrite.box, w):
                for sign in _SIDES:
                    self._odd_power(w, sign, ratio)
            # A function that is straight between its kinks is better served by lines.
            elif bend[w] and (form.terms.op[w] == SQUARE or (curve is not None and curve["bend"].any())):
                self._function(w, int(bend[w]))
        relations = {
            (rewrite.key(w), _SIDES[sign]): rewrite.z[w] >= curve if sign > 0 else rewrite.z[w] <= curve
            for (w, sign), curve in self._curves.items()
        }
        rewrite.add("curves", relations)
        rewrite.add("links", self._links)
        return set(self._curves)

    def _operand(self, w: int) -> tuple[int, float, float]:
        x = int(self._form.terms.left[w])
        return x, float(self._rewrite.box[0][x]), float(self._rewrite.box[1][x])

    def _stand_in(self, w: int, sign: int, low: float, high: float) -> Any:
        """A variable to take the operand's place: a local solver keeps to bounds, but not to constraints."""
        t = self._rewrite.block.t[self._rewrite.key(w), _SIDES[sign]]
        t.bounds = bounds(low, high)
        if math.isfinite(value := float(self._rewrite.values[self._form.terms.left[w]])):
            t.value = min(max(value, low), high)
        return t

    def _function(self, w: int, sign: int) -> None:
        (x, a, b), (low, high) = self._operand(w), domain(self._form, w)
        operand = self._rewrite.z[x]
        if max(a, low) >= min(b, high):
            return
        if a < low or b > high:
            a, b = max(a, low), min(b, high)
            t = self._stand_in(w, sign, a, b)
            if t.value in (None, low, high):  # the function or its slope may be infinite there
                t.value = min(a + 1, (a + b) / 2)
            self._links[self._rewrite.key(w), _SIDES[sign]], operand = t == operand, t
        self._curves[w, sign] = self._rewrite.definitions.term(w, {x: operand})

    def _odd_power(self, w: int, sign: int, ratio: float) -> None:
        (j, a, b), curve = self._operand(w), self._form.curves[self._form.terms.right[w]]
        x, n, (end, other) = self._rewrite.z[j], int(curve.parameters[0]), (a, b)[::sign]
        if not abs(curve.at(end)[0]) < LARGEST_BOUND:
            return
        if self._alpha and math.isfinite(other):
            # (4.22) and (4.23)
            self._curves[w, sign] = x**n - curve.at(end)[2] / 2 * (x - a) * (x - b)
        elif sign * (touch := ratio * end) < sign * other:
            # (4.13) and (4.15) without their cases. Beyond `touch` the curve rises faster than its tangent
            # there, so the best t is x or `touch`, whichever lies further out.
            t = self._stand_in(w, sign, *sorted((touch, other)))
            self._links[self._rewrite.key(w), _SIDES[sign]] = t >= x if sign > 0 else t <= x
            self._curves[w, sign] = t**n + curve.at(touch)[1] * (x - t)
