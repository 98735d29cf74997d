"""Optimization-based bounds tightening (5.2.4.1): minimize and maximize variables over the relaxation."""

import math

import numpy as np

from pyomo_sbb.clock import Clock
from pyomo_sbb.engines.lp import LinearProgram
from pyomo_sbb.form.box import Box
from pyomo_sbb.form.radius import INTEGER_SLACK, round_up
from pyomo_sbb.jit import Bools, Floats, Ints, kernel
from pyomo_sbb.tighten.reduced_cost import tighten_by_reduced_costs

# A bound that some LP point comes this close to, as a share of the interval, is not worth an LP.
_CLOSE = 0.05
_NO_POINT = np.zeros(0)


def tighten_by_optimization(
    lp: LinearProgram,
    candidates: Ints,
    integer: Bools,
    box: Box,
    clock: Clock,
    point: Floats | None = None,
    work: float = math.inf,
    close: float = _CLOSE,
) -> bool:
    """Shrink the box, which is loaded in `lp`, in place. False if the relaxation is infeasible.

    `point` is a known solution of the LP. At most `work` is spent, and the LP is left with another cost.
    """
    lower, upper = box
    variables = np.concatenate([candidates, candidates])
    ends = np.concatenate([lower[candidates], upper[candidates]])
    width = upper[variables] - lower[variables]
    distance = np.where(width > 1e-9 * np.minimum(abs(ends), 1e9) + 1e-12, 0.0, math.inf)
    width[np.isinf(width)] = 1.0
    moved, limit = np.zeros(len(lower), np.int64), lp.work + work
    while lp.work < limit and not clock.expired():
        k = _take_nearest(variables, ends, width, _NO_POINT if point is None else point, close, distance)
        if k < 0:
            break
        j, sign = int(variables[k]), 1.0 if k < len(candidates) else -1.0
        lp.aim_at(j, sign)
        solution = lp.solve()
        if solution.bound == math.inf:
            return False
        point = solution.x
        near, far = (lower[j], upper[j]) if sign > 0 else (-upper[j], -lower[j])
        if solution.bound > near:
            if far < math.inf and solution.bound < far:
                tighten_by_reduced_costs(solution.reduced, far - solution.bound, integer, box, moved)
                near, far = (lower[j], upper[j]) if sign > 0 else (-upper[j], -lower[j])
            new = max(
                near, min(round_up(solution.bound, INTEGER_SLACK) if integer[j] else solution.bound, far)
            )
            (lower if sign > 0 else upper)[j] = sign * new
            lp.set_box(box)
    return True


@kernel
def _take_nearest(
    variables: Ints, ends: Floats, width: Floats, point: Floats, close: float, distance: Floats
) -> int:
    """The bound nearest to the point, which needs the fewest pivots, or -1. Those done are infinitely far."""
    nearest, least = -1, math.inf
    for k in range(len(variables)):
        if len(point) and distance[k] < math.inf:
            share = min(abs(point[variables[k]] - ends[k]) / width[k], 1e9)
            distance[k] = share if share > close else math.inf
        if distance[k] < least:
            nearest, least = k, distance[k]
    if nearest >= 0:
        distance[nearest] = math.inf
    return nearest
