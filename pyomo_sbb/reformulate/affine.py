"""Affine expressions of a draft's variables, in numbers that carry their radius."""

import math

from pyomo_sbb.form.curves import Curve, record
from pyomo_sbb.form.draft import Draft, Linear
from pyomo_sbb.form.form import CURVED, FLOOR, PRODUCT, QUOTIENT, SQUARE, SUM, VARIABLE
from pyomo_sbb.form.radius import ALLOWED, excess, over, plus, radius, reach, times, widened

Affine = tuple[Linear, float]
_Interval = tuple[float, float]
_WIDEST_SPREAD = 1e3
_ANYTHING = -math.inf, math.inf


def single(j: int, scale: float = 1.0) -> Affine:
    return {j: scale}, 0.0


def scaled(a: Affine, scale: float) -> Affine:
    """`scale` must have a sign."""
    if scale == 1.0 and scale.__class__ is float:
        return dict(a[0]), a[1]
    return {j: times(scale, v) for j, v in a[0].items()}, times(scale, a[1])


def keeps_digits(a: Affine) -> bool:
    """Whether its numbers are so close in size that multiplying it out blurs none of them."""
    sizes = [abs(v) for v in (*a[0].values(), a[1]) if v]
    return max(sizes) <= _WIDEST_SPREAD * min(sizes)


def proportion(a: Affine, b: Affine) -> float | None:
    """The c with a = c * b, if no more than a datum's rounding is left of their difference."""
    if not b[0] or a[0].keys() != b[0].keys():
        return None
    first = next(iter(b[0]))
    ratio = over(a[0][first], b[0][first])
    for v, u in ((a[1], b[1]), *((v, b[0][j]) for j, v in a[0].items())):
        if excess(v) or excess(u) or not abs(v - ratio * u) <= ALLOWED * abs(v):
            return None
    return ratio or None


def accumulate(linear: Linear, other: Linear, scale: float = 1.0) -> None:
    """Add scale * other in place. What cancels stays as a zero, for `Residues.cleared`."""
    for j, v in other.items():
        linear[j] = plus(linear[j], times(scale, v)) if j in linear else times(scale, v)


class Residues:
    """Drops an expression's coefficients that have no sign. What they may have added widens its constant."""

    def __init__(self, draft: Draft) -> None:
        self._draft = draft
        self._ranges: list[_Interval] = []

    def cleared(self, a: Affine) -> Affine:
        linear, constant = a
        if 0.0 not in linear.values():
            return a
        lost = sum(radius(v) * self.reach(j) for j, v in linear.items() if not v and radius(v))
        return {j: v for j, v in linear.items() if v}, widened(constant, lost)

    def added(self, a: Affine, b: Affine, scale: float = 1.0) -> Affine:
        """a + scale * b."""
        linear = dict(a[0])
        accumulate(linear, b[0], scale)
        return self.cleared((linear, plus(a[1], times(scale, b[1]))))

    def reach(self, j: int, origin: float = 0.0) -> float:
        """That of variable j, by rough intervals."""
        for k in range(len(self._ranges), j + 1):
            low, high = self._range(k)
            self._ranges.append((low, high) if low <= high else _ANYTHING)
        low, high = self._ranges[j]
        return reach(low - origin, high - origin)

    def _range(self, j: int) -> _Interval:
        draft, ranges = self._draft, self._ranges
        op = draft.op[j]
        if op == VARIABLE:
            return draft.lower[j], draft.upper[j]
        if op == SUM:
            columns, values, constant = draft.sums[j]
            parts = [_product((v, v), ranges[k]) for k, v in zip(columns, values, strict=True)]
            return constant + sum(low for low, _ in parts), constant + sum(high for _, high in parts)
        low, high = left = ranges[draft.left[j]]
        if op == CURVED:
            return _image(draft.curves[draft.right[j]], low, high)
        if op == FLOOR:
            return low - 1, high
        least, most = right = ranges[draft.right[j]]
        if op in (PRODUCT, SQUARE):
            return _product(left, right)
        if op == QUOTIENT and not least <= 0 <= most:
            return _product(left, (1 / most, 1 / least))
        return _ANYTHING


def _product(a: _Interval, b: _Interval) -> _Interval:
    corners = [x * y if x and y else 0.0 for x in a for y in b]
    return min(corners), max(corners)


def _image(curve: Curve, low: float, high: float) -> _Interval:
    """A curve is extreme at an end or a knot."""
    c = record(curve)[0]
    knots = [x for x in c["knots"][: c["pieces"] + 1].tolist() if c["period"] or low <= x <= high]
    values = [f for x in (low, high, *knots) if not math.isnan(f := curve.at(float(x))[0])]
    return (min(values), max(values)) if values else _ANYTHING
