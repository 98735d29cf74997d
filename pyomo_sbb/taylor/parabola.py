"""A parabola that follows a curve over an interval, and how far the curve can be from it.

Between knots and twists, a curve's third derivative has one sign. There the parabolas through
neighbouring triples of samples pass on opposite sides of it, so values alone enclose it.
"""

import math

from pyomo_sbb.form.curves import PERIODIC_LIMIT, CurveRecord, error, jet, piece_jet, segment, span
from pyomo_sbb.form.rounding import INF, ULP
from pyomo_sbb.jit import helper, scratch

# With v running from -1 to 1: the middle and half width of the interval, and a + b v + c (2 v v - 1).
Fit = tuple[float, float, float, float, float]

_NODE = math.sqrt(3) / 2  # the parabola meets the curve at Chebyshev's nodes
_SAMPLE = math.sqrt(0.5)  # a piece is sampled here, at its ends and in its middle
_MAGNIFIED = 4.0  # the most that these parabolas make of an error in a sample


@helper
def fit_parabola(c: CurveRecord, low: float, high: float) -> Fit:
    middle, half = centre(low, high)
    left, right = jet(c, middle - _NODE * half)[0], jet(c, middle + _NODE * half)[0]
    level = jet(c, middle)[0]
    bend = (left + right - 2.0 * level) / 3.0
    return middle, half, level + bend, (right - left) / (2.0 * _NODE), bend


@helper
def centre(low: float, high: float) -> tuple[float, float]:
    """The middle, and a distance from it that reaches both ends."""
    middle = 0.5 * low + 0.5 * high
    return middle, max(high - middle, middle - low) * (1.0 + 2.0 * ULP)


@helper
def deviation(c: CurveRecord, low: float, high: float, fit: Fit) -> tuple[float, float, float, float]:
    """The least and most of curve - parabola, then of the curve. All are infinite if it cannot tell."""
    if c.period > 0.0 and not (high - low < c.period and abs(low) < PERIODIC_LIMIT):
        return -INF, INF, -INF, INF
    below, above, least, most = INF, -INF, INF, -INF
    first, last = span(c, low, high)
    for k in range(first, last + 1):
        a, b, left, right = segment(c, k, low, high)
        if not (a <= b and abs(left[0]) + abs(right[0]) < INF):
            return -INF, INF, -INF, INF
        start, at_start = a, left[0]
        for t in range(c.twisted + 1):
            end = c.twists[t] if t < c.twisted else b
            if t < c.twisted and not start < end < b:
                continue
            at_end = right[0] if end == b else piece_jet(c, k % c.pieces, end)[0]
            down, up, blur = _smooth_deviation(c, k % c.pieces, start, end, at_start, at_end, fit)
            if not up - down < INF:
                return -INF, INF, -INF, INF
            below, above = min(below, down), max(above, up)
            least, most = (
                min(least, at_start - blur, at_end - blur),
                max(most, at_start + blur, at_end + blur),
            )
            start, at_start = end, at_end
    return below, above, least, most


@helper
def _smooth_deviation(
    c: CurveRecord, k: int, a: float, b: float, at_a: float, at_b: float, fit: Fit
) -> tuple[float, float, float]:
    """The least and most of curve - parabola where the third derivative has one sign, and their rounding."""
    middle, half, level, slope, bend = fit
    e, blur = scratch(), 0.0
    for i in range(5):
        x, f, moved = (a, at_a, 0.0) if i == 0 else (b, at_b, 0.0)
        if 0 < i < 4:
            x = min(max(0.5 * a + 0.5 * b + (i - 2) * _SAMPLE * 0.5 * (b - a), a), b)
            f, by_x, _ = piece_jet(c, k, x)
            moved = 4.0 * ULP * max(abs(a), abs(b)) * (abs(by_x) + (abs(slope) + 4.0 * abs(bend)) / half)
        v = (x - middle) / half
        e[i] = f - (level + slope * v + bend * (2.0 * v * v - 1.0))
        sampled = error(c, k, x, f) + moved
        if not abs(e[i]) + sampled < INF:
            return -INF, INF, INF
        blur = max(blur, sampled)
    blur += 16.0 * ULP * (abs(level) + abs(slope) + abs(bend) + abs(at_a) + abs(at_b))
    first = _range_through(-1.0, -_SAMPLE, 0.0, e[0], e[1], e[2], -1.0, 0.0)
    inner = _range_through(-_SAMPLE, 0.0, _SAMPLE, e[1], e[2], e[3], -1.0, 1.0)
    final = _range_through(0.0, _SAMPLE, 1.0, e[2], e[3], e[4], 0.0, 1.0)
    room = _MAGNIFIED * blur
    return min(first[0], inner[0], final[0]) - room, max(first[1], inner[1], final[1]) + room, blur


@helper
def _range_through(
    x0: float, x1: float, x2: float, y0: float, y1: float, y2: float, low: float, high: float
) -> tuple[float, float]:
    """The range over [low, high] of the parabola through three points."""
    slope = (y1 - y0) / (x1 - x0)
    bend = ((y2 - y1) / (x2 - x1) - slope) / (x2 - x0)
    vertex = min(max(0.5 * (x0 + x1 - slope / bend), low), high) if bend != 0.0 else low
    least, most = INF, -INF
    for x in (low, vertex, high):
        y = y0 + (x - x0) * (slope + bend * (x - x1))
        least, most = min(least, y), max(most, y)
    return least, most
