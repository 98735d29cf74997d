"""Bound free variables by how fast the terms grow, as `x**4 + y**4` outgrows `4 * x * y`.

Let M be the size of the largest free variable. Propagation on bounds of the form `c * M**p` can show that
no point has M beyond some start, where intervals would only ever give `inf - inf`.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from pyomo_sbb.clock import Clock
from pyomo_sbb.form.box import Box
from pyomo_sbb.form.form import CURVED, SQUARE, Form
from pyomo_sbb.form.radius import FAR

INF = math.inf
_STARTS = (1e8, 1e4, 1e2, 1e1)  # each is tried only if the one before has worked
_MOST_FREE, _MOST_ENTRIES, _PASSES = 20, 600, 12
# Exponents are counted in these parts of 1, so that they compare exactly, and up to the second number.
_PARTS, _HIGHEST = 5040, 16
# Every result is lowered by this share of its operands, which covers rounding in it and in the data.
_ROUNDING = 1e-12
_MOST_SCALE = 1e100

# (c, p) is c * M**(p / _PARTS). An upper bound is kept as a lower bound on the variable's negative.
_Least = tuple[float, int]
_NONE: _Least = (-INF, 0)
_ZERO: _Least = (0.0, 0)


class _Range(NamedTuple):
    least: _Least
    least_negative: _Least

    def __neg__(self) -> "_Range":
        return _Range(self.least_negative, self.least)


def bound_by_growth(form: Form, box: Box, clock: Clock) -> bool:
    """Give the unbounded original variables bounds, in place, if all of them must be moderate."""
    n, matrix = form.n_original, form.linear.matrix
    is_used = np.zeros(form.size, np.bool_)
    is_used[matrix.column] = is_used[form.terms.left[form.nonlinear]] = is_used[
        form.second[form.nonlinear]
    ] = True
    free = np.flatnonzero((np.isinf(box.widths) & is_used)[:n]).tolist()
    if not 0 < len(free) <= _MOST_FREE or len(matrix.value) + form.size > _MOST_ENTRIES or form.linear_radii:
        return False
    cases = [
        (j, sign) for j in free for sign, end in ((1.0, box.upper), (-1.0, box.lower)) if abs(end[j]) == INF
    ]
    reach = max(abs(end) for j in free for end in (box.lower[j], box.upper[j], 0.0) if abs(end) < INF)
    proven = INF
    for start in _STARTS:
        growth = _Growth(form, box, free, start)
        if start < reach or not all(not clock.expired() and growth.refutes(j, sign) for j, sign in cases):
            break
        proven = start
    box.lower[free], box.upper[free] = (
        np.maximum(box.lower[free], -proven),
        np.minimum(box.upper[free], proven),
    )
    return proven < INF


class _Growth:
    """Arithmetic from below, for every M from `start` on."""

    def __init__(self, form: Form, box: Box, free: list[int], start: float) -> None:
        self._start = start
        self._first = [
            _Range(*((end, 0) if end > -FAR else _NONE for end in (low, -high)))
            for low, high in zip(box.lower.tolist(), box.upper.tolist(), strict=True)
        ]
        for j in free:
            self._first[j] = _Range(*((-1.0, _PARTS) if end == _NONE else end for end in self._first[j]))
        matrix, lower, upper = form.linear
        self._rows = [(matrix.row(i), float(lower[i]), float(upper[i])) for i in range(matrix.height)]
        triples = zip(*(part.tolist() for part in form.products), strict=True)
        self._products = [(w, x, y) for w, x, y in triples if form.terms.op[w] != SQUARE or x != y]
        self._powers = [
            (w, int(form.terms.left[w]), p) for w in form.nonlinear.tolist() if (p := _exponent(form, w))
        ]
        self._polynomials = [
            (w, int(form.terms.left[w]), curve.parameters)
            for w in np.flatnonzero(form.terms.op == CURVED).tolist()
            if (curve := form.curves[form.terms.right[w]]).name == "polynomial"
        ]
        self._ranges: list[_Range] = []
        self._has_moved = self._is_empty = False

    def refutes(self, j: int, sign: float) -> bool:
        """Whether no point has sign * z[j] = M, and no other free variable larger."""
        self._ranges, self._is_empty = self._first.copy(), False
        self._ranges[j] = _Range((sign, _PARTS), (-sign, _PARTS))
        for _ in range(_PASSES):
            self._has_moved = False
            self._pass()
            if self._is_empty or not self._has_moved:
                break
        return self._is_empty

    def _pass(self) -> None:
        ranges = self._ranges
        for w, x, p in self._powers:
            self._narrow(w, self._power(ranges[x], p))
            self._narrow(x, self._root(ranges[w], p, ranges[x]))
        for w, x, coefficients in self._polynomials:
            self._narrow(w, self._polynomial(ranges[x], coefficients))
        for w, x, y in self._products:
            self._narrow(w, self._product(ranges[x], ranges[y]))
            self._narrow(x, self._quotient(ranges[w], ranges[y]))
            self._narrow(y, self._quotient(ranges[w], ranges[x]))
        for row, low, high in self._rows:
            self._from_row(row, 1.0, low)
            self._from_row(row, -1.0, -high)

    def _narrow(self, j: int, new: _Range) -> None:
        old = self._ranges[j]
        narrower = _Range(*(max(pair, key=_order) for pair in zip(old, new, strict=True)))
        self._has_moved |= narrower != old
        self._is_empty |= any(self._sum(a, b)[0] > 0 for a in (old[0], new[0]) for b in (old[1], new[1]))
        self._ranges[j] = narrower

    def _from_row(self, row: dict[int, float], sign: float, limit: float) -> None:
        """For sign * row >= limit."""
        if limit == -INF:
            return
        # Each is at most minus its term.
        parts = {j: _times((abs(v), 0), self._ranges[j][sign * v > 0]) for j, v in row.items() if v}
        before = itertools.accumulate(parts.values(), self._sum, initial=(limit, 0))
        after = list(itertools.accumulate(reversed(parts.values()), self._sum, initial=_ZERO))[-2::-1]
        for j, least in zip(parts, map(self._sum, before, after), strict=True):
            found = _Range(_times((1 / abs(row[j]), 0), least), _NONE)
            self._narrow(j, found if sign * row[j] > 0 else -found)

    def _at(self, a: _Least, p: int) -> float:
        """The coefficient that `a` has at the start, if it is given this exponent."""
        return a[0] * self._start ** ((a[1] - p) / _PARTS)

    def _sum(self, a: _Least, b: _Least) -> _Least:
        if -INF in (a[0], b[0]) or not (a[0] and b[0]):
            return _NONE if -INF in (a[0], b[0]) else a if a[0] else b
        a, b = (a, b) if a[1] >= b[1] else (b, a)
        if b[0] > 0 and a[1] > b[1]:
            return a
        # A negative term may take a higher exponent, and a positive one a lower.
        p = b[1] if a[0] > 0 >= a[0] + self._at(b, a[1]) else a[1]
        first, second = self._at(a, p), self._at(b, p)
        return _checked(first + second - _ROUNDING * (abs(first) + abs(second)), p)

    def _lesser(self, a: _Least, b: _Least) -> _Least:
        if -INF in (a[0], b[0]) or a[0] * b[0] <= 0:
            return min(a, b)
        p = min(a[1], b[1]) if a[0] > 0 else max(a[1], b[1])
        least = min(self._at(a, p), self._at(b, p))
        return _checked(least - _ROUNDING * abs(least), p)

    def _product(self, a: _Range, b: _Range) -> _Range:
        return _Range(self._least_product(a, b), self._least_product(-a, b))

    def _least_product(self, a: _Range, b: _Range) -> _Least:
        least = None
        for x in (a.least, _negative(a.least_negative)):
            for y in (b.least, _negative(b.least_negative)):
                if x[0] * y[0] != INF:
                    least = _times(x, y) if least is None else self._lesser(least, _times(x, y))
        return least or _NONE

    def _quotient(self, a: _Range, b: _Range) -> _Range:
        """A factor that may be zero leaves the other free, even if their product is zero."""
        has_sign = b.least[0] > 0 or b.least_negative[0] > 0
        return self._product(a, self._inverse(b)) if has_sign else _Range(_NONE, _NONE)

    def _inverse(self, a: _Range) -> _Range:
        if a.least[0] <= 0:
            return -self._inverse(-a) if a.least_negative[0] > 0 else _Range(_NONE, _NONE)
        (low, p), (high, q) = a.least, _negative(a.least_negative)
        if not high > 0:
            return _Range(_NONE, _NONE)
        return _Range(_times((1 / high, -q), (1.0, 0)), _times((-1 / low, -p), (1.0, 0)))

    def _power(self, a: _Range, p: float) -> _Range:
        """For p > 0."""
        if p % 2 == 1:
            return _Range(_raised(a.least, p), _raised(a.least_negative, p))
        nearest = max(*a, _ZERO, key=_order) if p % 2 == 0 else max(a.least, _ZERO, key=_order)
        farthest = self._lesser(self._lesser(*a), _ZERO)
        return _Range(_raised(nearest, p), _raised(farthest, p))

    def _root(self, w: _Range, p: float, base: _Range) -> _Range:
        low, high = _raised(w.least, 1 / p), _raised(w.least_negative, 1 / p)
        if p % 2 == 1:
            return _Range(low, high)
        if high[0] > 0:
            return _Range(_NONE, _NONE)
        if p % 2 != 0 or base.least[0] >= 0:
            return _Range(max(low, _ZERO, key=_order), high)
        return _Range(high, max(low, _ZERO, key=_order) if base.least_negative[0] >= 0 else high)

    def _polynomial(self, a: _Range, coefficients: tuple[float, ...]) -> _Range:
        total = _Range((coefficients[0], 0), (-coefficients[0], 0))
        for p, v in enumerate(coefficients[1:], 1):
            part = self._product(_Range((v, 0), (-v, 0)), self._power(a, p))
            total = _Range(*map(self._sum, total, part))
        return total


def _exponent(form: Form, w: int) -> float | None:
    if form.terms.op[w] != CURVED:
        return 2.0 if form.terms.op[w] == SQUARE else None
    curve = form.curves[form.terms.right[w]]
    return (
        curve.parameters[0]
        if curve.name == "power" and 1 / _HIGHEST < curve.parameters[0] < _HIGHEST
        else None
    )


def _order(a: _Least) -> tuple[float, float, float]:
    """As M grows."""
    sign = float(np.sign(a[0])) if a[0] > -INF else -2.0
    return sign, sign * a[1], a[0]


def _negative(a: _Least) -> _Least:
    return -a[0], a[1]


def _checked(c: float, p: int) -> _Least:
    """Extreme results are given up, so that nothing overflows or underflows."""
    if c == 0 or (1 / _MOST_SCALE < abs(c) < _MOST_SCALE and abs(p) <= _HIGHEST * _PARTS):
        return (c, p) if c else _ZERO
    return _ZERO if c > 0 else _NONE


def _times(a: _Least, b: _Least) -> _Least:
    if not (a[0] and b[0]):
        return _ZERO
    if not (c := a[0] * b[0]):  # by underflow
        return _ZERO if (a[0] > 0) == (b[0] > 0) else _NONE
    return _checked(c - _ROUNDING * abs(c) if c < INF else c, a[1] + b[1])


def _raised(a: _Least, power: float) -> _Least:
    """sign(a) * |a|**power."""
    if not a[0] or abs(math.log(abs(a[0])) * power) > math.log(_MOST_SCALE):
        return _NONE if a[0] < 0 else _ZERO
    exact = a[1] * power
    # The roots that matter are by small whole numbers, whose inverses are exact but for rounding.
    is_whole = abs(exact - round(exact)) < 1e-9
    p = round(exact) if is_whole else math.floor(exact) if a[0] > 0 else math.ceil(exact)
    return _times((math.copysign(abs(a[0]) ** power, a[0]), p), (1.0, 0))
