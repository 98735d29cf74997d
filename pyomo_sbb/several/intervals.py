"""Enclose a literal form's rows and objective over a box, with their first and second derivatives.

The enclosures hold for any data within its radius. Where a slope jumps, as that of `abs` does, they hold the
slopes of both sides.
"""

import math
from typing import NamedTuple

import numpy as np

from pyomo_sbb.form.box import Box
from pyomo_sbb.form.curves import PERIODIC_LIMIT, CurveRecord, segment, span
from pyomo_sbb.form.form import CURVED, POWER, PRODUCT, QUOTIENT, SQUARE, SUM, Form, Radii, Sparse, Terms
from pyomo_sbb.form.radius import ALLOWED, are_exact
from pyomo_sbb.form.rounding import INF, LARGEST, ULP, add_down, divide, mul_down, multiply, power
from pyomo_sbb.form.values import BY_L, BY_LL, BY_LR, BY_R, BY_RR
from pyomo_sbb.jit import Floats, Ints, Matrix, helper, kernel

Interval = tuple[float, float]
_ALL, _ZERO, _ONE = (-INF, INF), (0.0, 0.0), (1.0, 1.0)
# The relative error of a function's computed value, and of its derivatives.
_VALUE_ERROR, _SLOPE_ERROR = 8 * ULP, 1e-12
# How fast f'' can leave the range of its values at the ends of a piece: not at all if it is monotone there,
# and else by |f'''| at most. Of a function that is missing here, f'' counts as unknown.
_MONOTONE = "power exp log log10 abs sin cos tan asin acos sinh cosh acosh atanh"
_TURNING = dict.fromkeys(_MONOTONE.split(), 0.0) | {"atan": 2.0, "tanh": 2.0, "asinh": 1.0}


class _Graph(NamedTuple):
    terms: Terms  # the form's, and then a sum for each row
    first: int  # the first that is not an original variable
    coefficients: Box
    constants: Box
    turning: Floats  # by curve
    values: Box
    partials: Matrix  # each of `values.py`'s columns as a lower and an upper end


class Enclosures:
    """The outputs are the rows, and then the objective. Their true limits lie between `limits` and
    `inner_limits`."""

    def __init__(self, literal: Form) -> None:
        terms, (matrix, lower, upper) = literal.terms, literal.rows
        height, size = matrix.height, literal.size + matrix.height
        of_sums, of_rows = (
            Radii.or_zeros(literal.sum_radii, terms.sums),
            Radii.or_zeros(literal.row_radii, matrix),
        )
        zeros, sums = np.zeros(height, np.int64), Sparse.stack([terms.sums, matrix])
        op, left, right = (np.append(a, zeros + b) for a, b in zip(terms[:3], (SUM, 0, 0), strict=True))
        constant = np.append(terms.constant, np.zeros(height))
        self._graph = _Graph(
            Terms(op, left, right, sums, constant, terms.curves),
            literal.n_original,
            _widened(sums.value, np.append(of_sums.entries, of_rows.entries)),
            _widened(constant, np.append(of_sums.limits, np.zeros(height))),
            np.array([_TURNING.get(curve.name, INF) for curve in literal.curves], np.float64),
            Box(np.zeros(size), np.zeros(size)),
            np.zeros((size, 10)),
        )
        self._outputs = np.append(np.arange(literal.size, size), literal.objective)
        low, high = (
            _widened(np.append(a, b), np.append(of_rows.limits, 0.0))
            for a, b in ((lower, -INF), (upper, INF))
        )
        self.limits, self.inner_limits = Box(low.lower, high.upper), Box(low.upper, high.lower)
        self.is_equality = np.append(lower == upper, False)
        self._variables, self._slopes = zeros[:0], np.zeros((2, size, 0))  # of the last call of `slopes`
        self.is_defined = False  # whether the last box lay within every term's closed domain

    def over(self, box: Box) -> Box:
        """The outputs' ranges. The derivatives below are then those over this box."""
        (lower, upper), n = self._graph.values, self._graph.first
        lower[:n], upper[:n] = box
        self.is_defined = _enclose_terms(self._graph)
        return Box(lower[self._outputs], upper[self._outputs])

    def slopes(self, variables: Ints) -> Box:
        """The Jacobian's columns for these variables."""
        self._slopes = lower, upper = np.zeros((2, len(self._graph.partials), len(variables)))
        self._variables, places = variables, (variables, np.arange(len(variables)))
        lower[places] = upper[places] = 1.0
        _enclose_slopes(self._graph, lower, upper)
        return Box(lower[self._outputs], upper[self._outputs])

    def bends(self, direction: Box) -> Box:
        """The derivatives of the last `slopes`, along any direction within these intervals."""
        along, (lower, upper) = Box(*np.zeros((2, len(self._graph.partials)))), np.zeros_like(self._slopes)
        along.lower[self._variables], along.upper[self._variables] = direction
        _enclose_bends(self._graph, along, self._slopes[0], self._slopes[1], lower, upper)
        return Box(lower[self._outputs], upper[self._outputs])


def _widened(values: Floats, radii: Floats) -> Box:
    room = radii + np.where(are_exact(values) | np.isinf(values), 0.0, ALLOWED * abs(values))
    return Box(values - room, values + room)


@helper
def _sum(a: Interval, b: Interval) -> Interval:
    return add_down(a[0], b[0]), -add_down(-a[1], -b[1])


@helper
def _product(a: Interval, b: Interval) -> Interval:
    return multiply(a[0], a[1], b[0], b[1])


@helper
def _squared(a: Interval) -> Interval:
    near, far = max(a[0], -a[1], 0.0), max(-a[0], a[1])
    return mul_down(near, near), -mul_down(-far, far)


@helper
def _hull(a: Interval, first: float, second: float, error: float) -> Interval:
    """The interval, enlarged to hold two computed values."""
    if math.isnan(first) or math.isnan(second):
        return _ALL
    low, high = min(first, second, LARGEST), max(first, second, -LARGEST)
    return min(a[0], low - error * abs(low)), max(a[1], high + error * abs(high))


@helper
def _curve_ranges(c: CurveRecord, turning: float, x: Interval) -> tuple[Interval, Interval, Interval]:
    """Those of f, f' and f''. The first is empty unless x lies within the closed domain."""
    low, high = x
    f = d = dd = (INF, -INF)
    if c.period == 0.0 and (low < c.knots[0] or high > c.knots[c.pieces]):
        return f, d, dd
    if c.period > 0.0 and not (high - low < c.period and max(-low, high) < PERIODIC_LIMIT):
        low, high = 0.0, c.period
    first, last = span(c, low, high)
    slope = 0.0  # at the end of the piece before
    for k in range(first, last + 1):
        a, b, left, right = segment(c, k, low, high)
        if a <= b:
            f, d = _hull(f, left[0], right[0], _VALUE_ERROR), _hull(d, left[1], right[1], _SLOPE_ERROR)
            dd = _hull(dd, left[2], right[2], _SLOPE_ERROR)
            if k > first and c.period == 0.0 and left[1] != slope:
                dd = _ALL
            slope = right[1]
    reach = turning * (high - low) if turning > 0.0 and high > low else 0.0
    return f, d, _sum(dd, (-reach, reach)) if d[1] - d[0] < INF else _ALL


@helper
def _store(partials: Matrix, j: int, which: int, a: Interval) -> None:
    partials[j, 2 * which], partials[j, 2 * which + 1] = a


@helper
def _partial(partials: Matrix, j: int, which: int) -> Interval:
    return partials[j, 2 * which], partials[j, 2 * which + 1]


@helper
def _entry(box: Box, j: int) -> Interval:
    return box.lower[j], box.upper[j]


@helper
def _combined(graph: _Graph, j: int, operands: Box) -> Interval:
    """Sum j without its constant."""
    start, column, _ = graph.terms.sums
    total = _ZERO
    for k in range(start[j], start[j + 1]):
        total = _sum(total, _product(_entry(graph.coefficients, k), _entry(operands, column[k])))
    return total


@kernel
def _enclose_terms(graph: _Graph) -> bool:
    terms, values, defined = graph.terms, graph.values, True
    for j in range(graph.first, len(terms.op)):
        op, x = terms.op[j], _entry(values, terms.left[j])
        y = x if op == CURVED else _entry(values, terms.right[j])
        by_l = by_r = by_ll = by_lr = by_rr = _ZERO
        if op == SUM:
            f = _sum(_combined(graph, j, values), _entry(graph.constants, j))
        elif op == PRODUCT:
            f, by_l, by_r, by_lr = _product(x, y), y, x, _ONE
        elif op == SQUARE:
            f, by_l, by_ll = _squared(x), _sum(x, x), (2.0, 2.0)
        elif op == CURVED:
            f, by_l, by_ll = _curve_ranges(terms.curves[terms.right[j]], graph.turning[terms.right[j]], x)
        elif op == QUOTIENT:
            f, by_l = divide(x[0], x[1], y[0], y[1], -INF, INF), divide(1.0, 1.0, y[0], y[1], -INF, INF)
            by_lr = _product((-1.0, -1.0), _squared(by_l))
            by_r = _product(x, by_lr)
            by_rr = _product((-2.0, -2.0), _product(by_r, by_l))
        elif op == POWER and (x[0] > 0.0 or (y[0] == y[1] and y[0] % 1.0 == 0.0)):
            less = _sum(y, (-1.0, -1.0))
            least, log = _sum(y, (-2.0, -2.0)), _ALL
            if x[0] > 0.0:
                log = _hull((INF, -INF), math.log(x[0]), math.log(x[1]), _VALUE_ERROR)
            f, lower = power(x[0], x[1], y[0], y[1]), power(x[0], x[1], less[0], less[1])
            by_l, by_r = _product(y, lower), _product(f, log)
            by_ll = _product(_product(y, less), power(x[0], x[1], least[0], least[1]))
            by_lr, by_rr = _product(lower, _sum(_ONE, _product(y, log))), _product(f, _squared(log))
        elif op == POWER:
            f = (INF, -INF)
        else:
            f = (np.floor(x[0]), np.floor(x[1]))
            if f[0] != f[1]:
                defined, by_l, by_ll = False, _ALL, _ALL
        if not f[0] <= f[1]:
            defined, f, by_l, by_ll = False, _ALL, _ALL, _ALL
            if op != CURVED:
                by_r = by_lr = by_rr = _ALL
        values.lower[j], values.upper[j] = f
        _store(graph.partials, j, BY_L, by_l)
        _store(graph.partials, j, BY_R, by_r)
        _store(graph.partials, j, BY_LL, by_ll)
        _store(graph.partials, j, BY_LR, by_lr)
        _store(graph.partials, j, BY_RR, by_rr)
    return defined


@helper
def _pass_on(
    from_lower: Matrix,
    from_upper: Matrix,
    operand: int,
    factor: Interval,
    lower: Matrix,
    upper: Matrix,
    j: int,
) -> None:
    """Add a multiple of the operand's row to row j."""
    for i in range(lower.shape[1] if factor != _ZERO else 0):
        entry = from_lower[operand, i], from_upper[operand, i]
        if entry != _ZERO:
            lower[j, i], upper[j, i] = _sum((lower[j, i], upper[j, i]), _product(factor, entry))


@helper
def _chain(graph: _Graph, j: int, lower: Matrix, upper: Matrix) -> None:
    """Add the operands' rows to row j, each times the partial derivative by that operand."""
    terms = graph.terms
    start, column, _ = terms.sums
    for k in range(start[j], start[j + 1]):
        _pass_on(lower, upper, column[k], _entry(graph.coefficients, k), lower, upper, j)
    if terms.op[j] != SUM:
        _pass_on(lower, upper, terms.left[j], _partial(graph.partials, j, BY_L), lower, upper, j)
    if terms.op[j] != SUM and terms.op[j] != CURVED:
        _pass_on(lower, upper, terms.right[j], _partial(graph.partials, j, BY_R), lower, upper, j)


@kernel
def _enclose_slopes(graph: _Graph, lower: Matrix, upper: Matrix) -> None:
    for j in range(graph.first, len(graph.terms.op)):
        _chain(graph, j, lower, upper)


@kernel
def _enclose_bends(
    graph: _Graph, along: Box, slopes_lower: Matrix, slopes_upper: Matrix, lower: Matrix, upper: Matrix
) -> None:
    terms, partials = graph.terms, graph.partials
    for j in range(graph.first, len(terms.op)):
        _chain(graph, j, lower, upper)
        if terms.op[j] == SUM:
            along.lower[j], along.upper[j] = _combined(graph, j, along)
            continue
        left = terms.left[j]
        right = left if terms.op[j] == CURVED else terms.right[j]
        steps = _entry(along, left), _entry(along, right)
        along.lower[j], along.upper[j] = _change(partials, j, BY_L, BY_R, steps)
        _pass_on(slopes_lower, slopes_upper, left, _change(partials, j, BY_LL, BY_LR, steps), lower, upper, j)
        _pass_on(
            slopes_lower, slopes_upper, right, _change(partials, j, BY_LR, BY_RR, steps), lower, upper, j
        )


@helper
def _change(
    partials: Matrix, j: int, by_left: int, by_right: int, steps: tuple[Interval, Interval]
) -> Interval:
    left, right = _partial(partials, j, by_left), _partial(partials, j, by_right)
    return _sum(_product(left, steps[0]), _product(right, steps[1]))
