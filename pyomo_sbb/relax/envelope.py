"""Lines that touch the convex envelope of a curve, by chapter 4's tangent construction.

A slope is only ever a guess. `_support` then finds the intercept for it from the curve's pieces, so a
poor guess gives a weaker line and never a wrong one. All lines are under g = sign * f.
"""

import math

from pyomo_sbb.form.curves import PERIODIC_LIMIT, CurveRecord, crossing, error, segment, span
from pyomo_sbb.form.functions import jet
from pyomo_sbb.form.rounding import INF, ULP
from pyomo_sbb.jit import helper

# A steeper tangent would be of no use to an LP.
_STEEPEST = 1e9


@helper
def finite_ends(low: float, high: float) -> tuple[float, float]:
    """The interval with stand-ins for missing ends, for choosing where to touch."""
    a = low if low > -1e15 else min(high, 0.0) - 10.0 * max(1.0, min(abs(high), 1e15) if high < 0.0 else 1.0)
    b = high if high < 1e15 else max(low, 0.0) + 10.0 * max(1.0, min(abs(low), 1e15) if low > 0.0 else 1.0)
    return max(a, low), min(b, high)


@helper
def _support(c: CurveRecord, low: float, high: float, sign: float, slope: float) -> tuple[float, float]:
    """The least of g(x) - slope * x on the interval, from below, and where it is."""
    least, where = INF, math.nan
    first, last = span(c, low, high)
    for k in range(first, last + 1):
        a, b, left, right = segment(c, k, low, high)
        if a > b:
            continue
        convex, loss = sign * c.bend[k % c.pieces] > 0.0, 0.0
        fa, fb, rises, falls = left[0], right[0], sign * left[1] >= slope, sign * right[1] <= slope
        if convex and (rises or falls):
            a, fa = b, fb = (a, fa) if rises else (b, fb)
        elif convex:
            a, b = crossing(c, 1, sign, slope, a, b)
            width = b - a
            a = b = a if abs(a) < abs(b) and a != 0.0 else b
            fa, d, _ = jet(c.code, a, c.p)
            fb, loss = fa, abs(sign * d - slope) * width
        else:
            # A concave piece is least at an end. Towards infinity it must not fall away from the line.
            if a == -INF and sign * left[1] <= slope:
                a, fa = b, fb
            if b == INF and sign * right[1] >= slope:
                b, fb = a, fa
        for x, f in ((a, fa), (b, fb)):
            value = sign * f - slope * x - loss - error(c, x, f) - 4.0 * ULP * abs(slope * x)
            if not abs(x) < INF or math.isnan(value):
                return -INF, x
            if value < least:
                least, where = value, x
    return (least if least < INF else -INF), where


@helper
def envelope_line(c: CurveRecord, low: float, high: float, sign: float, x: float) -> tuple[float, float]:
    """(slope, intercept) of a line under g on [low, high] that is highest at x. The intercept may be -inf."""
    if c.period == 0.0:
        low, high = max(low, c.knots[0]), min(high, c.knots[c.pieces])
    elif not (high - low < 4.0 * c.period and abs(low) < PERIODIC_LIMIT):
        return 0.0, -INF
    if low > high:
        return 0.0, -INF
    a, b = finite_ends(low, high)
    x = min(max(x, low), high)
    a, b = min(a, x), max(b, x)
    touch, step = x, 2.5e-4
    f, d, dd = jet(c.code, touch, c.p)
    while not abs(d) < _STEEPEST and step < 1.0:
        inward = x + step * ((a + b) / 2.0 - x)
        nearby = jet(c.code, inward, c.p)
        if abs(nearby[1]) < _STEEPEST or not abs(d) < INF:
            touch, (f, d, dd) = inward, nearby
        step *= 4.0
    slope, tangent = sign * d, sign * dd >= 0.0
    if c.ratio != 0.0 and -INF < low < 0.0 < high < INF:
        # Table 4.2: from the end of the concave half, the tangent touches at r_k times that end.
        end, other = (low, high) if sign > 0.0 else (high, low)
        reach = sign * c.ratio * end
        tangent = reach < sign * other
        slope = sign * jet(c.code, sign * max(reach, sign * x), c.p)[1]
        f = -sign * INF
    best_slope, best = 0.0, -INF
    ga, gb = sign * jet(c.code, a, c.p)[0], sign * jet(c.code, b, c.p)[0]
    for _ in range(12):
        if not tangent:
            # The chord between the points that support the last lines on either side of x.
            slope = (gb - ga) / (b - a)
            if (low == -INF or high == INF) and best == -INF and _ > 0:
                slope = sign * jet(c.code, low if low == -INF and (high < INF or _ > 1) else high, c.p)[1]
        if not abs(slope) < INF:
            if not tangent and _ > 1:
                break
            tangent = False
            continue
        intercept, where = _support(c, low, high, sign, slope)
        gain = slope * x + intercept - (best_slope * x + best)
        if gain > 0.0 or (best > -INF and gain > -1e-12 * abs(best)):
            best_slope, best = slope, intercept
        if tangent:
            if (
                slope * touch + intercept >= sign * f - 1e-9 * (abs(f) + abs(slope * touch))
                and intercept > -INF
            ):
                break
        elif intercept == -INF:
            if _ > 1:
                break
        elif slope * a + intercept >= ga - 1e-9 * (abs(ga) + abs(slope * a)) or where == a or where == b:
            break
        elif where < x or (where == x and x > a and x < b) or x == b:
            a, ga = where, intercept + slope * where
        else:
            b, gb = where, intercept + slope * where
        tangent = False
    return best_slope, best


@helper
def alpha_line(c: CurveRecord, low: float, high: float, sign: float, x: float) -> tuple[float, float]:
    """The tangent at x to the estimator of 4.6.2, g + alpha (x - low) (x - high), for an odd power."""
    alpha = abs(jet(c.code, low if sign > 0.0 else high, c.p)[2]) / 2.0
    f, d, _ = jet(c.code, x, c.p)
    slope = sign * d + alpha * (2.0 * x - low - high)
    value = sign * f + alpha * (x - low) * (x - high)
    return slope, value - slope * x - 1e-14 * (abs(f) + (abs(d) + alpha * (high - low)) * (high - low))
