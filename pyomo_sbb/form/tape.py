"""A composite function of one variable, as a short list of steps.

Register 0 holds the variable, and step i writes register i + 1. The last register is the result.
"""

import math
from typing import NamedTuple

from pyomo_sbb.form.functions import Jet, table_jet
from pyomo_sbb.form.radius import allowance
from pyomo_sbb.form.rounding import INF, ULP
from pyomo_sbb.jit import Floats, helper, scratch

MOST_STEPS = 40
# The kinds of step.
COMBINE = 0  # a * left + b * right + c
MULTIPLY = 1  # left * right
DIVIDE = 2  # left / right
APPLY = 3  # the table's function number b, with the parameter a, of left
# The errors below are of first order, and a slope that is computed with them is inexact too.
_ERROR_MARGIN = 8.0


class Step(NamedTuple):
    kind: int
    left: int
    right: int = 0
    a: float = 0.0
    b: float = 0.0
    c: float = 0.0


STEP_FIELDS = len(Step._fields)


@helper
def read_step(tape: Floats, i: int) -> tuple[int, int, int, float, float, float]:
    at = i * STEP_FIELDS
    return int(tape[at]), int(tape[at + 1]), int(tape[at + 2]), tape[at + 3], tape[at + 4], tape[at + 5]


@helper
def _applied(tape: Floats, i: int, x: float) -> Jet:
    return table_jet(int(tape[i * STEP_FIELDS + 4]), x + 0.0, tape[i * STEP_FIELDS + 3 :])


@helper
def tape_jet(tape: Floats, steps: int, x: float) -> Jet:
    jets = scratch()
    jets[0], jets[1], jets[2] = f, d, dd = x, 1.0, 0.0
    for i in range(steps):
        kind, left, right, a, b, c = read_step(tape, i)
        u, du, ddu = jets[3 * left], jets[3 * left + 1], jets[3 * left + 2]
        v, dv, ddv = jets[3 * right], jets[3 * right + 1], jets[3 * right + 2]
        if kind == COMBINE:
            f, d, dd = a * u + b * v + c, a * du + b * dv, a * ddu + b * ddv
        elif kind == MULTIPLY:
            f, d, dd = u * v, du * v + u * dv, ddu * v + 2.0 * du * dv + u * ddv
        elif kind == DIVIDE:
            f = u / v
            d = (du - f * dv) / v
            dd = (ddu - 2.0 * d * dv - f * ddv) / v
        else:
            f, slope, bend = _applied(tape, i, u)
            d, dd = slope * du, bend * du * du + slope * ddu
        jets[3 * i + 3], jets[3 * i + 4], jets[3 * i + 5] = f, d, dd
    return f, d, dd


@helper
def tape_error(tape: Floats, steps: int, x: float) -> float:
    """How far rounding, in the steps and in their numbers, may move the value at x."""
    pairs = scratch()
    pairs[0], pairs[1] = f, error = x, 0.0
    for i in range(steps):
        kind, left, right, a, b, c = read_step(tape, i)
        u, du, v, dv = pairs[2 * left], pairs[2 * left + 1], pairs[2 * right], pairs[2 * right + 1]
        if kind == COMBINE:
            f, error = a * u + b * v + c, abs(a) * du + abs(b) * dv + allowance(c)
            error += (allowance(a) + ULP * abs(a)) * abs(u) + (allowance(b) + ULP * abs(b)) * abs(v)
        elif kind == MULTIPLY:
            f, error = u * v, du * abs(v) + dv * (abs(u) + du)
        elif kind == DIVIDE:
            f = u / v
            error = (du + abs(f) * dv) / abs(v)
        else:
            f, slope, _ = _applied(tape, i, u)
            error = abs(slope) * du + 3.0 * ULP * abs(f)
        error += ULP * abs(f)
        pairs[2 * i + 2], pairs[2 * i + 3] = f, error
    return INF if math.isnan(error) else _ERROR_MARGIN * error
