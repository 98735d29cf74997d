"""Find convex expressions whose separate terms are not convex, so that gradients can cut them whole."""

import math
from collections import defaultdict
from typing import NamedTuple

from pyomo_sbb.form.curves import Curve
from pyomo_sbb.form.form import CURVED, PRODUCT, QUOTIENT, SQUARE, SUM, Form
from pyomo_sbb.jit import Floats
from pyomo_sbb.relax.recipes import OVER, UNDER

_LARGEST = 400
_SQRT, _LOG, _EXP, _RECIPROCAL = Curve("power", (0.5,)), Curve("log"), Curve("exp"), Curve("power", (-1.0,))


class ConvexExpression(NamedTuple):
    """The last of `nodes` is a convex (UNDER) or concave (OVER) function of the leaves on its domain."""

    side: int
    nodes: list[int]
    leaves: list[int]
    # Whether the relaxations of its terms still add something on that side.
    keep_parts: bool


def find_convex(form: Form, lower: Floats) -> dict[int, ConvexExpression]:
    finder, found = _Finder(form, lower), {}
    for w in form.nonlinear.tolist():
        if finder.op[w] != SQUARE and (expression := finder.classify(w)):
            found[w] = expression
    return found


class _Finder:
    def __init__(self, form: Form, lower: Floats) -> None:
        self.form, self.lower = form, lower.tolist()
        self.op, self.left, self.right = (part.tolist() for part in form.terms[:3])
        self._too_long: set[int] = set()  # monomials, so that a long one is not walked from each of its parts

    def curve(self, j: int) -> Curve | None:
        return self.form.curves[self.right[j]] if self.op[j] == CURVED else None

    def exponent(self, j: int) -> float | None:
        curve = self.curve(j)
        return (
            curve.parameters[0] if curve and curve.name == "power" else 2.0 if self.op[j] == SQUARE else None
        )

    def classify(self, w: int) -> ConvexExpression | None:
        a, b = self.left[w], self.right[w]
        if self.op[w] == CURVED:
            return self._norm(w) or (self._monomial(w) if self.op[a] > SUM else None)
        if self.op[w] > QUOTIENT or (self.op[w] == PRODUCT and self.op[a] == self.op[b] == 0):
            return None
        if self.op[w] == PRODUCT:
            for s, g in ((a, b), (b, a)):
                if self.lower[s] >= 0 and (found := self._entropy(w, s, g) or self._perspective(w, s, g)):
                    return found
        return self._monomial(w)

    def _norm(self, w: int) -> ConvexExpression | None:
        """The root of a sum of squares, or the logarithm of a sum of exponentials."""
        inner, outer = self.left[w], self.curve(w)
        if outer not in (_SQRT, _LOG) or self.op[inner] != SUM or self.form.terms.constant[inner] < 0:
            return None
        parts = self.form.terms.sums.row(inner)
        if all(
            v > 0 and (self.op[j] == SQUARE if outer == _SQRT else self.curve(j) == _EXP)
            for j, v in parts.items()
        ):
            return self._expression(UNDER, {w, inner, *parts}, {self.left[j] for j in parts}, True)
        return None

    def _entropy(self, w: int, x: int, log: int) -> ConvexExpression | None:
        """x * log(x / y), or its negative."""
        ratio = self.left[log]
        ends = self.left[ratio], self.right[ratio]
        if (
            self.curve(log) == _LOG
            and self.op[ratio] == QUOTIENT
            and x in ends
            and min(self.lower[j] for j in ends) >= 0
        ):
            return self._expression(UNDER if x == ends[0] else OVER, {w, log, ratio}, set(ends), False)
        return None

    def _perspective(self, w: int, s: int, g: int) -> ConvexExpression | None:
        """s * g(x / s), as the hull reformulation writes it, where composition rules give g's curvature."""
        inside: set[int] = set()
        ratios, stack = set(), [g]
        while stack:
            j = stack.pop()
            if (self.op[j] == QUOTIENT and self.right[j] == s) or (
                self.curve(j) == _RECIPROCAL and self.left[j] == s
            ):
                ratios.add(j)
            elif self.op[j] not in (SUM, SQUARE, CURVED) or j == s or len(inside) > _LARGEST:
                return None
            elif j not in inside:
                inside.add(j)
                stack += self.form.terms.sums.row(j) if self.op[j] == SUM else [self.left[j]]
        bend = dict.fromkeys(ratios, 0.0)  # 1 convex, -1 concave, 0 affine
        for j in sorted(inside):
            if self.op[j] == SUM:
                signs = {math.copysign(1, v) * bend[k] for k, v in self.form.terms.sums.row(j).items()} - {0}
            else:
                slope, own = self._everywhere(j)
                signs = {own} if own and bend[self.left[j]] in (0, slope * own) else {1, -1}
            if len(signs) > 1:
                return None
            bend[j] = sum(signs)
        leaves = {s} | {self.left[j] for j in ratios}
        return self._expression(UNDER if bend[g] >= 0 else OVER, {w} | inside | ratios, leaves, False)

    def _everywhere(self, j: int) -> tuple[float, float]:
        """The signs of a term's slope and curvature over its whole domain, or 0."""
        if self.op[j] == SQUARE:
            return 0.0, 1.0
        c = self.form.terms.curves[self.right[j]]
        slopes, bends = (set(c[field][: c["pieces"]].tolist()) for field in ("slope", "bend"))
        if c["steps"] or c["pole"][1 : c["pieces"]].any() or len(bends) > 1:
            return 0.0, 0.0
        return (slopes.pop() if len(slopes) == 1 else 0.0), bends.pop()

    def _monomial(self, w: int) -> ConvexExpression | None:
        """A product of powers of nonnegative variables, whose exponents decide its curvature."""
        exponents: dict[int, float] = defaultdict(float)
        nodes, stack, steps = set(), [(w, 1.0)], 0
        while stack:
            j, p = stack.pop()
            own, steps = self.exponent(j), steps + 1
            if steps > _LARGEST or j in self._too_long:
                self._too_long.add(w)
                return None
            if own is not None and self.lower[self.left[j]] >= 0:
                stack.append((self.left[j], p * own))
            elif (
                self.op[j] in (PRODUCT, QUOTIENT)
                and min(self.lower[self.left[j]], self.lower[self.right[j]]) >= 0
            ):
                stack += [(self.left[j], p), (self.right[j], p if self.op[j] == PRODUCT else -p)]
            else:
                exponents[j] += p
                continue
            nodes.add(j)
        positive, total = sum(p > 0 for p in exponents.values()), math.fsum(exponents.values())
        if len(exponents) < 2:
            return None
        if positive == 0 or (positive == 1 and total >= 1):
            return self._expression(UNDER, nodes, set(exponents), True)
        if positive == len(exponents) and total <= 1:
            return self._expression(OVER, nodes, set(exponents), True)
        return None

    @staticmethod
    def _expression(
        side: int, nodes: set[int], leaves: set[int], keep_parts: bool
    ) -> ConvexExpression | None:
        if not leaves or nodes & leaves:
            return None
        return ConvexExpression(side, sorted(nodes), sorted(leaves), keep_parts)
