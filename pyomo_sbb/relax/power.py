"""Estimators for x**y where the logarithm of x is not available."""

import math

from pyomo_sbb.form.radius import ALLOWED, SIGN_MARGIN
from pyomo_sbb.form.rounding import INF, multiply, power
from pyomo_sbb.jit import helper


@helper
def power_plane(
    xl: float, xu: float, yl: float, yu: float, sign: float, choice: int
) -> tuple[float, float, float]:
    """(a, b, c) with sign * x**y >= a x + b y + c on the box, by the mean value theorem from a corner."""
    flip = 1.0
    if xu < 0.0 and yl == yu and yl % 1.0 == 0.0:
        xl, xu, flip, sign = -xu, -xl, -1.0, -sign if yl % 2.0 == 1.0 else sign
    if not (xl > 0.0 and xu < INF and yu - yl < INF):
        return 0.0, 0.0, -INF
    wl, wu = power(xl, xu, yl, yu)
    low, high = multiply(yl, yu, wl / xu, wu / xl)
    a = sign * (high if (choice == 1) == (sign > 0.0) else low)
    low, high = multiply(wl, wu, math.log(xl), math.log(xu))
    b = sign * (high if (choice == 1) == (sign > 0.0) else low)
    x, y = (xu, yu) if choice else (xl, yl)
    doubt = SIGN_MARGIN * ALLOWED * (wu + abs(a) * xu + abs(b) * max(abs(yl), abs(yu)))
    return flip * a, b, sign * x**y - a * x - b * y - doubt
