"""Where a region can be split, and how much each variable is to blame for the relaxation's error."""

import math
from typing import NamedTuple

import numpy as np

from pyomo_sbb.form.box import Box
from pyomo_sbb.form.form import CURVED, FLOOR, QUOTIENT, Terms
from pyomo_sbb.jit import Floats, Ints, Matrix, helper, kernel
from pyomo_sbb.relax.recipes import OVER, UNDER

INF = math.inf
# Beyond this a variable is not followed further towards infinity.
FARTHEST = 1e20
# The columns of a blame matrix.
ERROR, COST = 0, 1
# No interval is split below this share of its ends' size, plus this width.
_FINEST_SHARE, _FINEST_WIDTH = 1e-12, 1e-15
# An interval is vast if it is this many times the size of the values that matter in it.
_VAST = 1e6
# A relative error in a term that counts as none, and the weight of one that cuts can close.
_NO_ERROR, _CUTTABLE_WEIGHT = 1e-9, 1e-4
# An interval that has shrunk below this share of a term's scale holds only the LP's rounding.
_NOISE = 1e-6
# A split is pulled this far from the LP's value to the middle, and leaves each side this share at least.
_PULL, _LEAST_SHARE = 0.6, 0.15


class Side(NamedTuple):
    variable: int
    lower: float
    upper: float


class Split(NamedTuple):
    """Two sides that between them keep every feasible point."""

    down: Side
    up: Side


def split_at(j: int, below: float, above: float) -> Split:
    return Split(Side(j, -INF, below), Side(j, above, INF))


@helper
def can_split(low: float, high: float) -> bool:
    if low > FARTHEST or high < -FARTHEST:
        return high - low < INF and high - low > _FINEST_SHARE * min(abs(low), abs(high))
    return high - low > _FINEST_SHARE * min(abs(low), abs(high), FARTHEST) + _FINEST_WIDTH


def split_point(low: float, high: float, value: float) -> float:
    """A point between `value` and the middle, so that both halves shrink."""
    if high - low > _VAST * max(1.0, min(abs(low), abs(high), abs(value))):
        # Halving a vast interval would take too long to reach the solution's own scale.
        if low < 0 < high:
            return 0.0
        near, far, sign = (low, high, 1.0) if low >= 0 else (-high, -low, -1.0)
        point = min(max(2 * sign * value, 10 * near, near + 1.0), 1e3 * max(near, 1.0))
        return sign * min(point, (near + far) / 2)
    point = value + _PULL * ((low + high) / 2 - value)
    return min(max(point, low + _LEAST_SHARE * (high - low)), high - _LEAST_SHARE * (high - low))


def spatial_split(j: int, point: float, low: float, high: float, integer: bool) -> Split:
    if not integer or abs(point) > 1e15:
        return split_at(j, point, point)
    below = min(max(math.floor(point), low), high - 1)
    return split_at(j, float(below), below + 1.0)


def exponent_split(j: int, value: float, low: float, high: float) -> Split | None:
    """Set a whole exponent apart, as the only kind that a negative base can take."""
    whole = float(min(max(round(value), np.ceil(low)), np.floor(high)))
    if not (low <= whole <= high and low < high):
        return None
    if whole > low:
        return split_at(j, math.nextafter(whole, -INF) if whole else -1e-300, whole)
    return split_at(j, whole, math.nextafter(whole, INF) if whole else 1e-300)


@kernel
def assign_blame(
    terms: Terms,
    which: Ints,
    enforced: Ints,
    bend: Ints,
    x: Floats,
    true: Floats,
    price: Floats,
    box: Box,
    root_width: Floats,
    errors: Floats,
    blame: Matrix,
) -> None:
    """Add each term's relative error, and that error's cost at the LP's prices, to the term's operands."""
    lower, upper = box
    for w in which:
        op, a = terms.op[w], terms.left[w]
        b = a if op == CURVED else terms.right[w]
        side, error = UNDER if true[w] > x[w] else OVER, abs(true[w] - x[w])
        size = max(abs(x[w]), min(1.0, max(-lower[w], upper[w])))
        if not error < INF:
            error = 1.0 + size
        elif error <= _NO_ERROR * size or not enforced[w] & side:
            continue
        elif bend[w] == (1 if side == UNDER else -1):
            error *= _CUTTABLE_WEIGHT
        width = upper[w] - lower[w]
        errors[w] = error
        noise = _NOISE * (root_width[w] if _FINEST_WIDTH < root_width[w] < 1.0 else 1.0)
        relative = error / (max(size, width, error, noise) if width < INF else size + error)
        cost = price[w] * error * (abs(x[b]) if op == QUOTIENT else 1.0)
        if op == FLOOR and lower[w] < upper[w]:
            a = b = w
        for j in (a, b):
            if can_split(lower[j], upper[j]):
                blame[j, ERROR] += relative
                blame[j, COST] += cost
            if a == b:
                break
