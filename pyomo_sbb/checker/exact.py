"""Floats, rationals and balls, and the only conversions between them.

Bounds are floats, which stand for exactly the number that they are. All arithmetic on them is in rationals
or in Arb's balls, and is rounded outward on the way back. A comparison of balls is true only if it is
certain, so `not a < b` does not mean `a >= b`.
"""

import functools
import math
import sys

from flint import arb, fmpq

INF = math.inf
LARGEST = sys.float_info.max
# Bits in a ball's midpoint. Fewer would weaken what is derived, and never make it wrong.
PRECISION = 128
ZERO, UNIT = fmpq(0), fmpq(1)

Interval = tuple[float, float]
EVERYTHING, NOTHING = (-INF, INF), (INF, -INF)


@functools.lru_cache(maxsize=1 << 16)
def exact(x: float) -> fmpq:
    """Raises OverflowError or ValueError unless x is finite."""
    return fmpq(*x.as_integer_ratio())


def is_positive(q: fmpq) -> bool:
    return q.p > 0  # several times as fast as comparing rationals


def down(x: fmpq | arb) -> float:
    """A float that is certainly at most x."""
    if isinstance(x, arb):
        if not x.is_finite():
            return -INF
        near = min(float(x.lower()), LARGEST)
        for result in (near, math.nextafter(near, -INF)):
            if arb(result) <= x:
                return result + 0.0
        return -INF
    top, bottom = int(x.p), int(x.q)
    try:
        result = top / bottom  # Python rounds this to the nearest float
    except OverflowError:
        return LARGEST if top > 0 else -INF
    a, b = result.as_integer_ratio()
    return result + 0.0 if a * bottom <= top * b else math.nextafter(result, -INF)


def up(x: fmpq | arb) -> float:
    return 0.0 - down(-x)


def hull(intervals: list[Interval]) -> Interval:
    return min((i[0] for i in intervals), default=INF), max((i[1] for i in intervals), default=-INF)


def product_range(x: Interval, y: Interval) -> Interval:
    return hull([_corner(a, b) for a in x for b in y])


def _corner(a: float, b: float) -> Interval:
    if a == 0 or b == 0:  # an infinite end is never reached, so zero wins
        return 0.0, 0.0
    if math.isinf(a) or math.isinf(b):
        return (LARGEST, INF) if (a > 0) == (b > 0) else (-INF, -LARGEST)
    product = exact(a) * exact(b)
    return down(product), up(product)


def magnitudes(x: Interval) -> Interval:
    """The range of |x|."""
    return max(x[0], -x[1], 0.0), max(-x[0], x[1])
