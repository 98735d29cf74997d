"""The convex envelope of x / y where both have a sign (2.3.3; Tawarmalani and Sahinidis, 2001).

The quotient is linear in x, so a plane is under it if it is so on the two edges where x is at a bound. Any
slope in y gives one. Signs are turned first, so that x >= 0 and y > 0.
"""

import math

from pyomo_sbb.form.box import Box
from pyomo_sbb.form.form import Terms
from pyomo_sbb.form.radius import ALLOWED
from pyomo_sbb.jit import helper

_WIDEST = 1e9


@helper
def turned(terms: Terms, w: int, sign: float, box: Box) -> tuple[float, float, float, float, float, float]:
    """The signs that make a quotient's denominator positive and `sign * w` its value, and the new bounds."""
    x, y = terms.left[w], terms.right[w]
    by_y = 1.0 if box.upper[y] > 0.0 else -1.0
    by_x = sign * by_y
    xl, xu, yl, yu = by_x * box.lower[x], by_x * box.upper[x], by_y * box.lower[y], by_y * box.upper[y]
    return by_x, by_y, min(xl, xu), max(xl, xu), min(yl, yu), max(yl, yu)


@helper
def has_envelope(xl: float, xu: float, yl: float, yu: float) -> bool:
    return 0.0 <= xl < xu < _WIDEST and 1.0 / _WIDEST < yl < yu < _WIDEST


@helper
def best_fall(xl: float, xu: float, yl: float, yu: float, x: float, y: float) -> float:
    """How fast the envelope falls with y at this point."""
    share = min(max((x - xl) / (xu - xl), 1e-9), 1.0 - 1e-9)
    # The point mixes one on each edge, at which the quotient falls equally fast unless y is at a bound.
    unit = y / ((1.0 - share) * math.sqrt(xl) + share * math.sqrt(xu))
    least_far = (y - (1.0 - share) * yl) / share
    if min(unit * math.sqrt(xu), least_far) > yu:
        return xl / ((y - share * yu) / (1.0 - share)) ** 2
    return xu / least_far**2 if unit * math.sqrt(xl) < yl else 1.0 / unit**2


@helper
def _least(x: float, yl: float, yu: float, fall: float) -> float:
    """That of x / y + fall * y over y, from below."""
    y = min(max(math.sqrt(x / fall), yl), yu) if fall > 0.0 else yu
    return (x / y + fall * y) * (1.0 - 2.0 * ALLOWED)


@helper
def fraction_plane(xl: float, xu: float, yl: float, yu: float, fall: float) -> tuple[float, float]:
    """(a, c) with x / y >= a * x - fall * y + c."""
    near, far = _least(xl, yl, yu, fall), _least(xu, yl, yu, fall)
    slope = (far - near) / (xu - xl)
    return slope, min(near - slope * xl, far - slope * xu) - 2.0 * ALLOWED * (far + abs(slope) * xu)
