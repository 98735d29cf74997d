"""Choose lines under and over a curve. The checker's rule gives each its intercept."""

import math
from typing import NamedTuple

import numpy as np
from flint import arb

from pyomo_sbb.checker.curves import Curve

MOST_TOUCHES = 4
_SAMPLES, _BISECTIONS = 17, 30
# A tangent that is too steep, as at the end of a domain, is moved inward by these shares of the range.
_STEEPEST, _RETREATS = 1e9, (0.0, 1e-9, 1e-6, 1e-3, 0.1, 0.5)


class Line(NamedTuple):
    """side * f(x) >= slope * x + intercept. A secant has no touching points."""

    slope: float
    intercept: float
    touches: tuple[float, ...]


def value(curve: Curve, x: float) -> float:
    """NaN where it is undefined."""
    return _float(curve.value(arb(float(x))))


def _slope(curve: Curve, x: float) -> float:
    return _float(curve.slope(arb(x)))


def _float(ball: arb) -> float:
    return float(ball) if ball.is_finite() else math.nan


def is_convex(curve: Curve, side: int, low: float, high: float) -> bool:
    """Whether side * f is, between `low` and `high`."""
    stretches = _convex_stretches(curve, side, float(low), float(high))
    return stretches is not None and stretches[1]


def _convex_stretches(
    curve: Curve, side: int, low: float, high: float
) -> tuple[list[list[float]], bool] | None:
    """Where side * f is convex, and whether that is everywhere."""
    if not (pieces := curve.pieces(low, high)):
        return None
    found: list[list[float]] = []
    everywhere = True
    for start, end, convex in ((float(p.start), float(p.end), p.convex) for p in pieces):
        if convex != (side > 0):
            everywhere &= start == end
        elif found and found[-1][1] == start and start not in curve.poles:
            found[-1][1] = end
        else:
            found.append([start, end])
    return found, everywhere and len(found) == 1


def fit(curve: Curve, side: int, low: float, high: float, x: float) -> Line | None:
    """The line below side * f that is about highest at x; None if none is found."""
    if low >= high or (shape := _convex_stretches(curve, side, low, high)) is None:
        return None
    stretches, everywhere = shape
    x = min(max(x, low), high)
    if everywhere:
        inward = min(high - low, 1 + abs(x)) * (1 if x - low < high - x else -1)
        points = (x + share * inward for share in _RETREATS)
        if (touch := next((t for t in points if abs(_slope(curve, t)) < _STEEPEST), None)) is None:
            return None
        slope, touches = side * _slope(curve, touch), [touch]
    else:
        if not math.isfinite(high - low):
            return None
        is_concave = all(start == end for start, end in stretches)
        slope = _hull_slope(curve, side, np.linspace(low, high, 2 if is_concave else _SAMPLES).tolist(), x)
        if not abs(slope) < _STEEPEST:
            return None
        touches = [_touch(curve, side, slope, *stretch) for stretch in stretches[:MOST_TOUCHES]]
    intercept = curve.intercept(side, slope, low, high, touches)
    return Line(slope, intercept, tuple(touches)) if math.isfinite(intercept) else None


def _hull_slope(curve: Curve, side: int, points: list[float], x: float) -> float:
    """That of the convex hull of these points of the graph, at x."""
    graph = [(t, height) for t in sorted({*points, x}) if math.isfinite(height := side * value(curve, t))]
    chords = [
        (f + (x - a) * (g - f) / (b - a), a - b, (g - f) / (b - a))
        for a, f in graph
        for b, g in graph
        if a <= x <= b and a < b
    ]
    if len(points) == 2:
        return min(chords, key=lambda chord: chord[1], default=[math.nan])[-1]
    if not chords:
        return math.nan
    height, _, slope = min(chords)
    is_on_hull = points[0] < x < points[-1] and height >= side * value(curve, x) - 1e-12 * abs(height)
    return side * _slope(curve, x) if is_on_hull else slope


def _touch(curve: Curve, side: int, slope: float, low: float, high: float) -> float:
    """Where a convex stretch has this slope, or its nearest end."""
    if side * _slope(curve, low) >= slope or low == high:
        return low
    if side * _slope(curve, high) <= slope:
        return high
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (middle, high) if side * _slope(curve, middle) < slope else (low, middle)
    return (low + high) / 2
