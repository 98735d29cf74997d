"""Interval arithmetic that rounds outward, and only when the result is inexact.

Exact results stay exact, so that `1 - b` is known not to be negative for a binary `b`.
A rounding upward is the negated rounding downward of the negated operands.
"""

import math
import sys

from pyomo_sbb.jit import fma, helper

INF = math.inf
LARGEST = sys.float_info.max
ULP = sys.float_info.epsilon
# Bounds that cross by less than this, relative to their size, have crossed by rounding in the data.
CROSSING = 1e-9


@helper
def _down(value: float, error: float) -> float:
    if value == INF:
        return LARGEST
    return value - abs(value) * ULP if error < 0.0 else value


@helper
def add_down(a: float, b: float) -> float:
    total = a + b
    part = total - a
    return _down(total, (a - (total - part)) + (b - part))


@helper
def mul_down(a: float, b: float) -> float:
    if a == 0.0 or b == 0.0:
        return 0.0
    return _down(a * b, fma(a, b, -(a * b)))


@helper
def div_down(a: float, b: float) -> float:
    """a / b for b >= 0, as a limit where b is zero or infinite."""
    if a == 0.0:
        return 0.0
    return -INF if a == -INF else _down(a / b, fma(-(a / b), abs(b), a)) if b != 0.0 else _down(a * INF, 0.0)


@helper
def add_product(head: float, tail: float, a: float, b: float) -> tuple[float, float]:
    """Add a * b to the sum head + tail. The tail collects what rounding takes from the head."""
    product = a * b
    total = head + product
    part = total - head
    return total, tail + ((head - (total - part)) + (product - part) + fma(a, b, -product))


@helper
def exceeds(a: float, b: float) -> bool:
    """Whether a > b by more than rounding can explain."""
    return a - b > CROSSING * max(1.0, min(abs(a), abs(b)))


@helper
def multiply(xl: float, xu: float, yl: float, yu: float) -> tuple[float, float]:
    low = min(min(mul_down(xl, yl), mul_down(xl, yu)), min(mul_down(xu, yl), mul_down(xu, yu)))
    high = min(min(mul_down(-xl, yl), mul_down(-xl, yu)), min(mul_down(-xu, yl), mul_down(-xu, yu)))
    return low, -high


@helper
def divide(wl: float, wu: float, yl: float, yu: float, xl: float, xu: float) -> tuple[float, float]:
    """The hull of the x in [xl, xu] with x = w / y and y != 0; (inf, -inf) if there is none."""
    low, high = INF, -INF
    for _ in range(2):
        if yu > 0.0:
            least = max(yl, 0.0)
            a = div_down(wl, yu if wl >= 0.0 else least)
            b = -div_down(-wu, yu if wu <= 0.0 else least)
            if not (exceeds(a, xu) or exceeds(xl, b)):
                low, high = min(low, min(max(a, xl), xu)), max(high, max(min(b, xu), xl))
        wl, wu, yl, yu = -wu, -wl, -yu, -yl
    return low, high


@helper
def power(xl: float, xu: float, yl: float, yu: float) -> tuple[float, float]:
    """The range of x**y. A negative base counts only with an integer exponent."""
    low, high = INF, -INF
    whole_low, whole_high = -((-yl) // 1.0) if yl > -INF else yl, yu // 1.0 if yu < INF else yu
    for negative in range(2):
        # x**y is exp(y * log|x|), so its extremes are at the corners.
        if xu > 0.0 or (xu == 0.0 and yu >= 0.0 and not negative):
            base = abs(max(xl, 0.0))
            top = abs(xu)
            a = min(min(base**yl, base**yu), min(top**yl, top**yu))
            b = max(max(base**yl, base**yu), max(top**yl, top**yu))
            a, b = min(a, LARGEST) * (1.0 - 4.0 * ULP), b * (1.0 + 4.0 * ULP)
            if negative and yl != yu:
                a = -b
            elif negative and yl % 2.0 == 1.0:
                a, b = -b, -a
            low, high = min(low, a), max(high, b)
        if whole_low > whole_high:
            break
        xl, xu, yl, yu = -xu, -xl, whole_low, whole_high
    return low, high
