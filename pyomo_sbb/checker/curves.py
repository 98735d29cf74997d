"""Functions of one variable: their ranges, and the lines that stay below or above them.

A function's domain is cut into pieces, on each of which it is monotone and either convex or concave.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from flint import arb, fmpq

from pyomo_sbb.checker.exact import EVERYTHING, INF, Interval, down, hull, is_positive, up

# A piece's shape: whether the function rises on it, and whether it is convex.
Shape = tuple[bool, bool]
RISING_CONVEX, RISING_CONCAVE = (True, True), (True, False)
FALLING_CONVEX, FALLING_CONCAVE = (False, True), (False, False)
# Over more quarter turns than this, a periodic function gets its whole range and no lines.
_MOST_QUARTERS = 12
# On a piece wider than the first, the slope is also looked at this close to a touching point, relatively.
_WIDE, _NEAR = 1e3, 2.0**-20


class Piece(NamedTuple):
    start: arb
    end: arb
    rising: bool
    convex: bool


@dataclass(frozen=True)
class Curve:
    """`value` gives a ball that is not finite where the function is undefined or its limit infinite."""

    value: Callable[[arb], arb]
    slope: Callable[[arb], arb]
    # The ends of the domain and of the pieces. Without any, `shapes` repeat by quarter turns from zero.
    knots: Sequence[float | Callable[[], arb]]
    shapes: Sequence[Shape]
    poles: Sequence[float] = ()  # the knots that are not in the domain
    limits: Interval = EVERYTHING  # of its values

    @property
    def domain(self) -> Interval:
        ends = [knot for knot in self.knots if not callable(knot)]
        return (ends[0], ends[-1]) if ends else EVERYTHING

    def pieces(self, low: float, high: float) -> list[Piece] | None:
        """Those parts of the pieces that lie between `low` and `high`; None if there are too many."""
        a, b = arb(low), arb(high)
        if self.knots:
            knots, shapes = [knot() if callable(knot) else arb(knot) for knot in self.knots], self.shapes
        else:
            quarter = arb.pi() / 2
            first, last = down(a / quarter), up(b / quarter)
            if not last - first < _MOST_QUARTERS:
                return None
            turns = range(int(first // 1), int(last // 1) + 2)
            knots, shapes = [k * quarter for k in turns], [self.shapes[k % len(self.shapes)] for k in turns]
        found = []
        for start, end, shape in zip(knots, knots[1:], shapes, strict=False):
            if not (b < start or end < a):
                start = a if a >= start else start if start >= a else start.union(a)
                end = b if b <= end else end if end <= b else end.union(b)
                if not any(start == pole and end == pole for pole in self.poles):
                    found.append(Piece(start, end, *shape))
        return found

    def image(self, low: float, high: float) -> Interval:
        """It holds every value between `low` and `high`, and is empty if there is none."""
        if (pieces := self.pieces(low, high)) is None:
            return self.limits
        ends = [(p.start, p.end) if p.rising else (p.end, p.start) for p in pieces]
        least, most = hull([(down(self.value(a)), up(self.value(b))) for a, b in ends])
        return max(least, self.limits[0]), min(most, self.limits[1])

    def intercept(self, sign: int, slope: float, low: float, high: float, touches: Sequence[float]) -> float:
        """A number c with sign * f(x) >= slope * x + c between `low` and `high`; it may be -inf.

        Any `touches` give a valid one. It is the best if they hold the points where the slopes agree.
        """
        if not (pieces := self.pieces(low, high)):
            return -INF

        def height(x: arb) -> arb:
            return sign * self.value(x) - slope * x

        def incline(x: arb) -> arb:
            return sign * self.slope(x) - slope

        least = INF
        for start, end, _, convex in pieces:
            if convex == (sign > 0):
                bounds = [_least_of_convex(height, incline, start, end, arb(t)) for t in touches]
                least = min(least, max(bounds, default=-INF))
            elif start.is_finite() and end.is_finite():  # a concave function is least at an end
                least = min(least, down(height(start)), down(height(end)))
            else:
                return -INF
        return least


def _least_of_convex(f: Callable[[arb], arb], slope: Callable[[arb], arb], a: arb, b: arb, t: arb) -> float:
    """A convex function lies above its tangent at t."""
    t = a if not t > a else b if not t < b else t
    if not b - a < _WIDE:  # it is not least where it is still falling, or already rising
        step = _NEAR * (1 + abs(t))
        a = t - step if t - step > a and slope(t - step) <= 0 else a
        b = t + step if t + step < b and slope(t + step) >= 0 else b
    height, rise = f(t), slope(t)
    at_start = height if rise <= 0 else height + rise * (a - t)
    at_end = height if rise >= 0 else height + rise * (b - t)
    return min(down(height), down(at_start), down(at_end))


@functools.lru_cache(maxsize=1024)
def power(p: fmpq) -> Curve:
    """x ** p, for p other than zero. A negative x needs a whole p."""

    def raised(x: arb, q: fmpq) -> arb:
        if x == INF or x == -INF:
            return arb(0) if q < 0 else arb.nan()
        return x ** arb(q)

    right = FALLING_CONVEX if not is_positive(p) else RISING_CONCAVE if p < 1 else RISING_CONVEX
    value, slope = functools.partial(raised, q=p), lambda x: p * raised(x, p - 1)
    poles = () if is_positive(p) else (0.0,)
    if p.q != 1:
        return Curve(value, slope, (0.0, INF), [right], poles, (0.0, INF))
    if p.p % 2:
        return Curve(value, slope, _HALVES, [(right[0], not right[1]), right], poles)
    return Curve(value, slope, _HALVES, [(not right[0], right[1]), right], poles, (0.0, INF))


_LINE, _HALVES, _POSITIVE, _UNIT = (-INF, INF), (-INF, 0.0, INF), (0.0, INF), (-1.0, 0.0, 1.0)
_VALLEY = FALLING_CONVEX, RISING_CONVEX
_FLATTENING, _STEEPENING = (RISING_CONVEX, RISING_CONCAVE), (RISING_CONCAVE, RISING_CONVEX)
_WAVE = RISING_CONCAVE, FALLING_CONCAVE, FALLING_CONVEX, RISING_CONVEX

CURVES = {
    "exp": Curve(arb.exp, arb.exp, _LINE, [RISING_CONVEX], limits=_POSITIVE),
    "log": Curve(arb.log, lambda x: 1 / x, _POSITIVE, [RISING_CONCAVE], [0.0]),
    "log10": Curve(
        lambda x: x.log() / arb(10).log(),
        lambda x: 1 / (x * arb(10).log()),
        _POSITIVE,
        [RISING_CONCAVE],
        [0.0],
    ),
    "xlogx": Curve(
        lambda x: x if x == 0 else x * x.log(),
        lambda x: x.log() + 1,
        (0.0, lambda: arb(-1).exp(), INF),
        _VALLEY,
    ),
    "abs": Curve(abs, arb.sgn, _HALVES, _VALLEY, limits=_POSITIVE),
    "sin": Curve(arb.sin, arb.cos, (), _WAVE, limits=(-1.0, 1.0)),
    "cos": Curve(arb.cos, lambda x: -x.sin(), (), _WAVE[1:] + _WAVE[:1], limits=(-1.0, 1.0)),
    "tan": Curve(arb.tan, lambda x: 1 + x.tan() * x.tan(), (), _FLATTENING),
    "asin": Curve(arb.asin, lambda x: (1 - x * x).rsqrt(), _UNIT, _STEEPENING),
    "acos": Curve(arb.acos, lambda x: -(1 - x * x).rsqrt(), _UNIT, [FALLING_CONVEX, FALLING_CONCAVE]),
    "atan": Curve(arb.atan, lambda x: 1 / (1 + x * x), _HALVES, _FLATTENING),
    "sinh": Curve(arb.sinh, arb.cosh, _HALVES, _STEEPENING),
    "cosh": Curve(arb.cosh, arb.sinh, _HALVES, _VALLEY),
    "tanh": Curve(arb.tanh, lambda x: x.sech() * x.sech(), _HALVES, _FLATTENING, limits=(-1.0, 1.0)),
    "asinh": Curve(arb.asinh, lambda x: (x * x + 1).rsqrt(), _HALVES, _FLATTENING),
    "acosh": Curve(arb.acosh, lambda x: (x * x - 1).rsqrt(), (1.0, INF), [RISING_CONCAVE]),
    "atanh": Curve(arb.atanh, lambda x: 1 / (1 - x * x), _UNIT, _STEEPENING, [-1.0, 1.0]),
}
