"""Interval Newton steps on square blocks of equations. They can bound variables that have no bounds.

For any point c of the box, F(z) = F(c) + A (z - c) with A among the slopes over the box. With C near the
inverse of A, z - c = -C F(c) + (I - C A) (z - c), which confines z wherever I - C A is a contraction.
"""

from typing import NamedTuple

import numpy as np

from pyomo_sbb.form.box import Box
from pyomo_sbb.form.curves import PERIODIC_LIMIT, CurveRecord, narrow, segment, span
from pyomo_sbb.form.form import CURVED, QUOTIENT, Form, Rows, Terms
from pyomo_sbb.form.radius import ALLOWED
from pyomo_sbb.form.rounding import INF, ULP, exceeds
from pyomo_sbb.jit import Floats, Ints, Matrix, helper, kernel, scratch

LARGEST_BLOCK = 100  # a `scratch()` must hold a block's variables
# Covers the rounding of the data, and of sums over a block.
_ROUNDING = ALLOWED + 4 * LARGEST_BLOCK * ULP
_SLOPE_ERROR = 1e-9  # relative, of a computed derivative
_INFLATION = 1.001


class Newton(NamedTuple):
    """A form's equations, and room to work on one block of them. See `form/equations.py` for their names."""

    terms: Terms
    rows: Rows
    place: Ints  # of each variable in the block, else -1
    centre: Floats
    slopes: Matrix  # A, give or take `spread`
    spread: Matrix
    inverse: Matrix  # C
    growth: Matrix  # the most that I - C A can be in size
    first: Matrix  # working space
    second: Matrix

    @staticmethod
    def of(form: Form, box: Box, largest: int) -> "Newton":
        matrices = np.zeros((6, largest, largest))
        return Newton(form.terms, form.widened(box), np.full(form.size, -1), np.zeros(largest), *matrices)


@kernel
def newton_step(s: Newton, unknowns: Ints, equations: Ints, box: Box) -> bool:
    """Narrow the unknowns in place. False if the box holds no solution."""
    if not linearize(s, unknowns, equations, box):
        return True
    n, shift, blur, reach, distance = len(unknowns), scratch(), scratch(), scratch(), scratch()
    for u in range(n):
        low, high = box.lower[unknowns[u]], box.upper[unknowns[u]]
        s.centre[u] = 0.5 * low + 0.5 * high if high - low < INF else min(max(0.0, low), high)
    _correction(s, unknowns, equations, box, shift, blur)
    for u in range(n):
        if abs(shift[u]) < INF:
            s.centre[u] = min(max(s.centre[u] + shift[u], box.lower[unknowns[u]]), box.upper[unknowns[u]])
    _correction(s, unknowns, equations, box, shift, blur)
    for u in range(n):
        reach[u] = abs(shift[u]) + blur[u]
    bound_distances(s, n, reach, distance)
    for u in range(n):
        j = unknowns[u]
        distance[u] = min(distance[u], max(box.upper[j] - s.centre[u], s.centre[u] - box.lower[j]))
    for u in range(n):
        radius = blur[u]
        for v in range(n):
            radius += s.growth[u, v] * distance[v]
        radius += _ROUNDING * (radius + abs(s.centre[u]) + abs(shift[u]))
        j, middle = unknowns[u], s.centre[u] + shift[u]
        if radius < INF:
            low, high = max(box.lower[j], middle - radius), min(box.upper[j], middle + radius)
            if exceeds(low, high):
                return False
            if low <= high:
                box.lower[j], box.upper[j] = low, high
    return True


@helper
def linearize(s: Newton, unknowns: Ints, equations: Ints, box: Box) -> bool:
    """Set the matrices for this box. False unless the slopes are finite, and regular at their middle."""
    n, total = len(unknowns), 0.0
    _enter(s, unknowns, True)
    for e in range(n):
        for u in range(n):
            s.slopes[e, u] = s.spread[e, u] = 0.0
        _add_slopes(s, e, equations[e], box)
        for u in range(n):
            s.first[e, u] = s.slopes[e, u]
            total += abs(s.slopes[e, u]) + s.spread[e, u]
    _enter(s, unknowns, False)
    if not (total < INF and _invert(n, s.first, s.inverse)):
        return False
    for u in range(n):
        for v in range(n):
            missed, moved = 1.0 if u == v else 0.0, 0.0
            for e in range(n):
                missed -= s.inverse[u, e] * s.slopes[e, v]
                moved += abs(s.inverse[u, e]) * s.spread[e, v]
            s.growth[u, v] = (abs(missed) + moved) * (1.0 + _ROUNDING)
    return True


@helper
def bound_distances(s: Newton, n: int, reach: Floats, distance: Floats) -> None:
    """Bound every d with d <= reach + growth @ d, by infinity unless `growth` proves a contraction."""
    floor, holds = 1e-300, True
    for u in range(n):
        floor += _ROUNDING * reach[u]
        for v in range(n):
            s.first[u, v] = (1.0 if u == v else 0.0) - s.growth[u, v]
    holds = _invert(n, s.first, s.second)
    for u in range(n):
        distance[u] = 0.0
        for v in range(n):
            distance[u] += _INFLATION * s.second[u, v] * (reach[v] + floor)
    for u in range(n):
        total = reach[u]
        for v in range(n):
            total += s.growth[u, v] * distance[v]
        holds &= 0.0 <= total * (1.0 + _ROUNDING) < distance[u] < INF
    for u in range(0 if holds else n):
        distance[u] = INF


@helper
def _invert(n: int, matrix: Matrix, inverse: Matrix) -> bool:
    """By Gauss and Jordan, which spoils the matrix. No proof relies on the result's accuracy."""
    for i in range(n):
        for k in range(n):
            inverse[i, k] = 1.0 if i == k else 0.0
    for column in range(n):
        best = column
        for i in range(column + 1, n):
            best = i if abs(matrix[i, column]) > abs(matrix[best, column]) else best
        pivot = matrix[best, column]
        if not 1e-100 < abs(pivot) < INF:
            return False
        for k in range(n):
            matrix[best, k], matrix[column, k] = matrix[column, k], matrix[best, k]
            inverse[best, k], inverse[column, k] = inverse[column, k], inverse[best, k]
            matrix[column, k], inverse[column, k] = matrix[column, k] / pivot, inverse[column, k] / pivot
        for i in range(n):
            factor = matrix[i, column]
            for k in range(n if i != column and factor != 0.0 else 0):
                matrix[i, k] -= factor * matrix[column, k]
                inverse[i, k] -= factor * inverse[column, k]
    return True


@helper
def _enter(s: Newton, unknowns: Ints, entering: bool) -> None:
    for u in range(len(unknowns)):
        s.place[unknowns[u]] = u if entering else -1


@helper
def term_operands(terms: Terms, w: int) -> tuple[int, int, int]:
    """(result, a, b) of the equation a * b = result, or of curve(a) = result. That covers quotients."""
    a, b = terms.left[w], terms.right[w]
    return (a, w, b) if terms.op[w] == QUOTIENT else (w, a, b)


@helper
def _add_slopes(s: Newton, e: int, equation: int, box: Box) -> None:
    if equation >= 0:
        start, column, value = s.rows.matrix
        for k in range(start[equation], start[equation + 1]):
            _add(s, e, column[k], value[k], value[k])
        return
    op, (result, a, b) = s.terms.op[-1 - equation], term_operands(s.terms, -1 - equation)
    _add(s, e, result, -1.0, -1.0)
    if op < CURVED:
        _add(s, e, a, box.lower[b], box.upper[b])
        _add(s, e, b, box.lower[a], box.upper[a])
    elif op > CURVED:
        s.spread[e, 0] = INF
    elif s.place[a] >= 0:
        least, most = _slopes(s.terms.curves[b], box.lower[a], box.upper[a])
        _add(s, e, a, least, most)


@helper
def _add(s: Newton, e: int, j: int, least: float, most: float) -> None:
    if s.place[j] >= 0:
        slope, spread = _middle(least, most)
        s.slopes[e, s.place[j]] += slope
        s.spread[e, s.place[j]] += spread


@helper
def _middle(low: float, high: float) -> tuple[float, float]:
    return 0.5 * low + 0.5 * high, 0.5 * abs(high - low) + _ROUNDING * max(-low, high)


@helper
def _slopes(c: CurveRecord, low: float, high: float) -> tuple[float, float]:
    """The range of a table curve's slope. It is infinite unless the curve is finite throughout."""
    if c.period > 0.0:
        is_known = high - low < c.period and abs(low) < PERIODIC_LIMIT
    else:
        is_known = c.steps == 0 and c.knots[0] <= low and high <= c.knots[c.pieces]
    if not is_known:
        return -INF, INF
    least, most, (first, last) = INF, -INF, span(c, low, high)
    for k in range(first, last + 1):
        a, b, left, right = segment(c, k, low, high)
        if not (a <= b and abs(left[1]) + abs(right[1]) < INF):
            return -INF, INF
        least, most = min(least, left[1], right[1]), max(most, left[1], right[1])
    return least - _SLOPE_ERROR * max(-least, most), most + _SLOPE_ERROR * max(-least, most)


@helper
def _correction(s: Newton, unknowns: Ints, equations: Ints, box: Box, shift: Floats, blur: Floats) -> None:
    """-C F(c), and how far the other variables' intervals and rounding may move it."""
    n = len(unknowns)
    for u in range(n):
        shift[u] = blur[u] = 0.0
    _enter(s, unknowns, True)
    for e in range(n):
        residual, radius = _residual(s, equations[e], box)
        for u in range(n):
            shift[u] -= s.inverse[u, e] * residual
            blur[u] += abs(s.inverse[u, e]) * (radius + _ROUNDING * (radius + abs(residual)))
    _enter(s, unknowns, False)


@helper
def _residual(s: Newton, equation: int, box: Box) -> tuple[float, float]:
    if equation >= 0:
        start, column, value = s.rows.matrix
        total, radius = _middle(-s.rows.upper[equation], -s.rows.lower[equation])
        for k in range(start[equation], start[equation + 1]):
            x, dx = _at(s, column[k], box) if value[k] != 0.0 else (0.0, 0.0)
            total += value[k] * x
            radius += abs(value[k]) * (dx + _ROUNDING * abs(x)) + ULP * abs(total)
        return total, radius
    result, a, b = term_operands(s.terms, -1 - equation)
    (w, dw), (x, dx) = _at(s, result, box), _at(s, a, box)
    if s.terms.op[-1 - equation] == CURVED:
        dx += ALLOWED * abs(x)
        _, _, least, most = narrow(s.terms.curves[b], x - dx, x + dx, -INF, INF)
        f, df = _middle(least, most) if dx < INF else (0.0, INF)
    else:
        y, dy = _at(s, b, box)
        f, df = x * y, dx * (abs(y) + dy) + abs(x) * dy
    return f - w, df + dw + _ROUNDING * (abs(f) + abs(w))


@helper
def _at(s: Newton, j: int, box: Box) -> tuple[float, float]:
    """An unknown's centre, or the middle and radius of any other variable."""
    return (s.centre[s.place[j]], 0.0) if s.place[j] >= 0 else _middle(box.lower[j], box.upper[j])
