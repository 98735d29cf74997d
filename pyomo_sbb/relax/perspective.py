"""Perspective cuts (Frangioni and Gentile 2006), for a term w = f(x) whose x a binary can fix.

A switch is the array (binary, its value that fixes x, then the bounds of x and of w at that value).
"""

from pyomo_sbb.form.box import Box
from pyomo_sbb.form.radius import ALLOWED
from pyomo_sbb.jit import Floats, helper

SWITCH_FIELDS = 6


@helper
def lift_line(switch: Floats, sign: float, slope: float, intercept: float) -> tuple[float, float]:
    """The binary's coefficient, and the intercept, that make sign * w >= the line exact when off."""
    w, x = switch[4] if sign > 0.0 else switch[5], switch[3] if slope > 0.0 else switch[2]
    slack = sign * w - slope * x - intercept - ALLOWED * (abs(w) + abs(slope * x) + abs(intercept))
    if not 0.0 < slack < 1e12:
        return 0.0, intercept
    return (slack, intercept) if switch[1] else (-slack, intercept + slack)


@helper
def touch_point(switch: Floats, x: Floats, operand: int, box: Box) -> float:
    """Where the operand would be when on, if x mixes that state with the one that is off."""
    on = abs(x[int(switch[0])] - switch[1])
    point = switch[2] + (x[operand] - switch[2]) / on if on > 1e-6 else x[operand]
    return min(max(point, box.lower[operand]), box.upper[operand])
