"""Interval Newton: shrink a box around the roots that it holds, quadratically once a regular one is alone."""

import math
from typing import NamedTuple

import numpy as np

from pyomo_sbb.form.box import Box
from pyomo_sbb.form.rounding import ULP
from pyomo_sbb.jit import Ints
from pyomo_sbb.several.balls import Ball
from pyomo_sbb.several.intervals import Enclosures

INF = math.inf
MOST_CURVED = 12  # variables for which whole Hessians are enclosed


class Expansion(NamedTuple):
    """The outputs over a box, to first order around its middle."""

    box: Ball  # of the moving variables
    at_middle: Box
    ranges: Box
    slopes: Box


def expand(enclosures: Enclosures, box: Box, moving: Ints) -> Expansion:
    """The enclosures are left at this box. Its slopes are narrowed by a mean-value form of their own."""
    ball, middle = Ball.between(box.lower[moving], box.upper[moving]), box.copy()
    if not np.isfinite(ball.radius).all():
        return Expansion(ball, ranges := enclosures.over(box), ranges, enclosures.slopes(moving))
    middle.lower[moving] = middle.upper[moving] = ball.mid
    at_middle, there = enclosures.over(middle), Ball.between(*enclosures.slopes(moving))
    ranges, (lower, upper) = enclosures.over(box), enclosures.slopes(moving)
    if len(moving) > MOST_CURVED:
        return Expansion(ball, at_middle, ranges, Box(lower, upper))
    # One axis at a time, since terms cancel only along a direction that has a sign.
    change = sum(
        abs(np.array(enclosures.bends(Box(step, step)))).max(axis=0) for step in np.diag(ball.radius)
    )
    around = there.plus(Ball(np.zeros_like(there.mid), (1 + len(moving) * ULP) * np.array(change)))
    return Expansion(ball, at_middle, ranges, Box(np.fmax(lower, around.lower), np.fmin(upper, around.upper)))


def contract(enclosures: Enclosures, expansion: Expansion, box: Box, moving: Ints) -> float:
    """Shrink a part of the expansion's box in place.

    Returns a lower bound on the objective, or infinity if no point is feasible.
    """
    whole, limits = expansion.box, enclosures.limits
    if not np.isfinite(whole.radius).all():
        return -INF
    at_middle, jacobian = Ball.between(*expansion.at_middle), Ball.between(*expansion.slopes)
    # The mean-value form. An output with an infinite slope gets NaN or infinity, and passes every test.
    ranges = at_middle.plus(jacobian.times(Ball(np.zeros(len(moving)), whole.radius)))
    lower, upper = ranges.lower, ranges.upper
    is_known = np.isfinite(lower + upper) & np.isfinite(jacobian.radius).all(axis=1)
    if (is_known & ((lower > limits.upper) | (upper < limits.lower))).any():
        return INF
    rows = np.flatnonzero(is_known & enclosures.is_equality & jacobian.mid.any(axis=1))
    if len(rows):
        residuals = at_middle.at(rows).plus(Ball.between(limits.lower[rows], limits.upper[rows]).negated())
        low, high = _newton_image(residuals, jacobian.at(rows), whole)
        box.lower[moving], box.upper[moving] = (
            np.fmax(box.lower[moving], low),
            np.fmin(box.upper[moving], high),
        )
        if (box.lower > box.upper).any():
            return INF
    return float(lower[-1]) if is_known[-1] else -INF


def _newton_image(residuals: Ball, jacobian: Ball, box: Ball) -> Box:
    """Krawczyk's operator, with Hansen and Sengupta's division by the diagonal. NaN where it says nothing.

    Any combination of the equations holds at a root, so the preconditioner need not be accurate, nor the
    system square.
    """
    scaled = jacobian.mid * (box.radius + ULP * abs(box.mid) + 1e-100)
    sizes = abs(scaled).max(axis=1) + 1e-300
    if not np.isfinite(sizes).all():
        return Box(box.lower, box.upper)
    inverse = Ball.exact(np.linalg.pinv(scaled / sizes[:, None]) / sizes)
    matrix, diagonal = inverse.times(jacobian), np.diag_indices(len(box.mid))
    pivots = matrix.at(*diagonal)
    matrix.mid[diagonal] = matrix.radius[diagonal] = 0.0
    rest = inverse.times(residuals).plus(matrix.times(Ball(np.zeros(len(box.mid)), box.radius)))
    least = np.where(pivots.lower > 0, pivots.lower, np.nan)
    steps = np.array([end / pivot for end in (rest.lower, rest.upper) for pivot in (least, pivots.upper)])
    rounding = 4 * ULP * (abs(box.mid) + abs(steps).max(axis=0))
    return Box(box.mid - steps.max(axis=0) - rounding, box.mid - steps.min(axis=0) + rounding)
