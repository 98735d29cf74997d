"""The Taylor coefficients of a tape's registers, enclosed for every point of an interval.

A coefficient is a row of two matrices, for its lower and its upper end. One that does not exist is NaN.
"""

import math
from typing import NamedTuple

import numpy as np

from pyomo_sbb.form.curves import Curve, Curves, narrow, record
from pyomo_sbb.form.formula import Formula
from pyomo_sbb.form.functions import NAMES
from pyomo_sbb.form.radius import allowance
from pyomo_sbb.form.rounding import INF, ULP, add_down, divide, mul_down, multiply
from pyomo_sbb.form.tape import APPLY, COMBINE, DIVIDE, MULTIPLY, Step, read_step
from pyomo_sbb.jit import Floats, Ints, Matrix, helper

ORDER = 7
_SUM_ROUNDING = (ORDER + 3) * ULP
_UNDERFLOW = 1e-300


class Series(NamedTuple):
    tape: Floats  # with slopes
    result: int  # the register of the function itself
    curves: Curves
    curve_of: Ints  # by step
    low: Matrix  # by register and order
    high: Matrix

    @staticmethod
    def of(steps: tuple[Step, ...]) -> "Series":
        every = Formula(steps).with_slopes()
        applied = np.array([step.kind == APPLY for step in every])
        curves = [record(_curve(step)) for step in every if step.kind == APPLY] or [record(Curve("exp"))]
        joined = np.frombuffer(bytearray().join([curve.tobytes() for curve in curves]), curves[0].dtype)
        low, high = np.zeros((2, len(every) + 1, ORDER + 1))
        return Series(np.array(every, float).ravel(), len(steps), joined, applied.cumsum() - 1, low, high)


def _curve(step: Step) -> Curve:
    name = NAMES[int(step.b)]
    return Curve(name, (float(step.a),) if name == "power" else ())


@helper
def _scaled(a: float, low: float, high: float) -> tuple[float, float]:
    """Times every number that `a` may stand for."""
    return multiply(a - allowance(a), a + allowance(a), low, high)


@helper
def _values(s: Series, i: int) -> tuple[float, float]:
    """The range of step i where it is defined."""
    kind, left, right, a, b, c = read_step(s.tape, i)
    ul, uh, vl, vh = s.low[left, 0], s.high[left, 0], s.low[right, 0], s.high[right, 0]
    if not (ul <= uh and (kind == APPLY or vl <= vh)):
        return math.nan, math.nan
    if kind == COMBINE:
        (ul, uh), (vl, vh) = _scaled(a, ul, uh), _scaled(b, vl, vh)
        return add_down(add_down(ul, vl), c - allowance(c)), -add_down(add_down(-uh, -vh), -c - allowance(c))
    if kind == MULTIPLY and left == right:
        near, far = max(ul, -uh, 0.0), max(-ul, uh)
        return mul_down(near, near), -mul_down(-far, far)
    if kind == MULTIPLY:
        return multiply(ul, uh, vl, vh)
    if kind == DIVIDE:
        low, high = divide(ul, uh, vl, vh, -INF, INF)
    else:
        _, _, low, high = narrow(s.curves[s.curve_of[i]], ul, uh, -INF, INF)
    return (low, high) if low <= high else (math.nan, math.nan)


@helper
def _convolution(s: Series, u: int, v: int, k: int, first: int, weighted: bool) -> tuple[float, float]:
    """The sum of u[j] * v[k - j] from j = first, with each term times j / k if `weighted`."""
    low = high = size = 0.0
    for j in range(first, k + 1):
        ul, uh, vl, vh = s.low[u, j], s.high[u, j], s.low[v, k - j], s.high[v, k - j]
        a, b, c, d, weight = ul * vl, ul * vh, uh * vl, uh * vh, j / k if weighted else 1.0
        low, high = low + weight * min(min(a, b), min(c, d)), high + weight * max(max(a, b), max(c, d))
        size += abs(a) + abs(b) + abs(c) + abs(d)
    if not size < INF:
        return math.nan, math.nan
    return low - _SUM_ROUNDING * size - _UNDERFLOW, high + _SUM_ROUNDING * size + _UNDERFLOW


@helper
def _coefficient(s: Series, i: int, k: int) -> tuple[float, float]:
    kind, left, right, a, b, _ = read_step(s.tape, i)
    if kind == APPLY:  # from y' = slope * u'
        return _convolution(s, left, right, k, 1, True)
    if kind == MULTIPLY:
        return _convolution(s, left, right, k, 0, False)
    ul, uh = s.low[left, k], s.high[left, k]
    if kind == COMBINE:
        vl, vh = s.low[right, k], s.high[right, k]
        blur = (allowance(a) + 2.0 * ULP * abs(a)) * (abs(ul) + abs(uh))
        blur += (allowance(b) + 2.0 * ULP * abs(b)) * (abs(vl) + abs(vh))
        low, high = min(a * ul, a * uh) + min(b * vl, b * vh), max(a * ul, a * uh) + max(b * vl, b * vh)
        return low - blur, high + blur
    low, high = _convolution(s, right, i + 1, k, 1, False)
    vl, vh = s.low[right, 0], s.high[right, 0]
    if not ((vl > 0.0 or vh < 0.0) and abs(ul) + abs(uh) + abs(low) + abs(high) < INF):
        return math.nan, math.nan
    return divide(add_down(ul, -high), -add_down(-uh, low), vl, vh, -INF, INF)


@helper
def expand(s: Series, low: float, high: float, unit: float, order: int) -> None:
    """In the variable t of x + unit * t, for every x from low to high. `unit` is a power of two."""
    s.low[0, 0], s.high[0, 0], s.low[0, 1], s.high[0, 1] = low, high, unit, unit
    for i in range(len(s.curve_of)):
        s.low[i + 1, 0], s.high[i + 1, 0] = _values(s, i)
    for k in range(1, order + 1):
        for i in range(len(s.curve_of) if k < order else s.result):
            s.low[i + 1, k], s.high[i + 1, k] = _coefficient(s, i, k)
