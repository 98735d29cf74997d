"""Lines that touch the convex envelope of a curve, by chapter 4's tangent construction.

A slope is only ever a guess. `_support` then finds the intercept for it from the curve's pieces, so a
poor guess gives a weaker line and never a wrong one. All lines are under g = sign * f.
"""

import math

from pyomo_sbb.form.curves import PERIODIC_LIMIT, CurveRecord, crossing, error, jet, segment, span
from pyomo_sbb.form.functions import Jet
from pyomo_sbb.form.radius import ALLOWED, SIGN_MARGIN
from pyomo_sbb.form.rounding import INF, ULP
from pyomo_sbb.jit import helper

# A steeper tangent would be of no use to an LP.
_STEEPEST = 1e9
# A line this close to a point of the curve, relative to the numbers involved, touches it.
_TOUCHING = 1e-9
_MOST_CHORDS = 20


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
            a, b = crossing(c, k, 1, sign, slope, a, b)
            width = b - a
            a = b = a if abs(a) < abs(b) and a != 0.0 else b
            fa, d, _ = jet(c, a)
            fb, loss = fa, abs(sign * d - slope) * width
        else:
            # A concave piece is least at an end. Towards infinity it must not fall away from the line.
            if a == -INF and sign * left[1] <= slope:
                a, fa = b, fb
            if b == INF and sign * right[1] >= slope:
                b, fb = a, fa
        for x, f in ((a, fa), (b, fb)):
            rise = slope * x if slope != 0.0 else 0.0  # a level line may meet an asymptote
            value = sign * f - rise - loss - error(c, k, x, f) - 4.0 * ULP * abs(rise)
            if not value > -INF:
                return -INF, x
            if value < least:
                least, where = value, x
    return (least if least < INF else -INF), where


@helper
def _inward(c: CurveRecord, x: float, middle: float, steepest: float) -> tuple[float, Jet]:
    """x, or a point further towards the middle if the curve is infinite or too steep at x; and its jet."""
    point, here, step = x, jet(c, x), 2.5e-4
    while step < 1.0 and not (abs(here[0]) < INF and abs(here[1]) <= steepest):
        trial = x + step * (middle - x)
        there = jet(c, trial)
        if abs(there[1]) <= steepest or not abs(here[0]) + abs(here[1]) < INF:
            point, here = trial, there
        step *= 4.0
    return point, here


@helper
def _touches(slope: float, intercept: float, x: float, g: float) -> bool:
    return slope * x + intercept >= g - _TOUCHING * (abs(g) + abs(slope * x))


@helper
def _bridge(c: CurveRecord, low: float, high: float, sign: float, x: float) -> tuple[float, float]:
    """The envelope's line over x where it leaves the curve.

    The chord between two points of the curve, one on each side of x, is lowered until it supports the
    curve. The point that supports it then replaces the one on its side, until the chord need not move.
    """
    a, b = finite_ends(low, high)
    a, b = min(a, max(low, x - 1.0 - abs(x))), max(b, min(high, x + 1.0 + abs(x)))
    (a, left), (b, right) = _inward(c, a, x, INF), _inward(c, b, x, INF)
    ga, gb = sign * left[0], sign * right[0]
    # Towards a missing end, a line must not rise faster than the curve does in the limit.
    least = sign * jet(c, low)[1] if low == -INF else -INF
    most = sign * jet(c, high)[1] if high == INF else INF
    best_slope, best = 0.0, -INF
    for _ in range(_MOST_CHORDS):
        slope = min(max((gb - ga) / (b - a), least), most)
        if not abs(slope) < INF:
            break
        intercept, where = _support(c, low, high, sign, slope)
        if _touches(slope, intercept, a, ga) or _touches(slope, intercept, b, gb):
            return slope, intercept
        if slope * x + intercept > best_slope * x + best:
            best_slope, best = slope, intercept
        if intercept == -INF or where == a or where == b:
            break
        if where < x or (where == x and x == b):
            a, ga = where, intercept + slope * where
        else:
            b, gb = where, intercept + slope * where
        if not b - a < INF:
            break
    return best_slope, best


@helper
def envelope_line(c: CurveRecord, low: float, high: float, sign: float, x: float) -> tuple[float, float]:
    """(slope, intercept) of a line under g on [low, high] that is highest at x. The intercept may be -inf."""
    if c.period == 0.0:
        low, high = max(low, c.knots[0]), min(high, c.knots[c.pieces])
    elif not (high - low < 4.0 * c.period and abs(low) < PERIODIC_LIMIT):
        return 0.0, -INF  # the envelope is all but level, and the term's bounds say as much
    if low > high:
        return 0.0, -INF
    if c.ratio != 0.0 and -INF < low < 0.0 < high < INF:
        # Table 4.2: up to r_k times the end of the concave half, the envelope is the tangent there.
        x = max(x, c.ratio * low) if sign > 0.0 else min(x, c.ratio * high)
    x = min(max(x, low), high)
    a, b = finite_ends(low, high)
    touch, (f, d, dd) = _inward(c, x, (min(a, x) + max(b, x)) / 2.0, _STEEPEST)
    slope, intercept = 0.0, -INF
    if (sign * dd >= 0.0 or low == high) and abs(d) < INF:
        slope, intercept = sign * d, _support(c, low, high, sign, sign * d)[0]
        if _touches(slope, intercept, touch, sign * f):
            return slope, intercept
    chord_slope, chord = _bridge(c, low, high, sign, x)
    if chord > -INF and _touches(chord_slope, chord, x, slope * x + intercept):
        return chord_slope, chord
    return slope, intercept


@helper
def alpha_line(c: CurveRecord, low: float, high: float, sign: float, x: float) -> tuple[float, float]:
    """The tangent at x to the estimator of 4.6.2, g + alpha (x - low) (x - high), for an odd power."""
    alpha = abs(jet(c, low if sign > 0.0 else high)[2]) / 2.0
    f, d, _ = jet(c, x)
    slope = sign * d + alpha * (2.0 * x - low - high)
    value = sign * f + alpha * (x - low) * (x - high)
    size = abs(f) + (abs(d) + alpha * (high - low)) * (high - low)
    return slope, value - slope * x - SIGN_MARGIN * ALLOWED * size
