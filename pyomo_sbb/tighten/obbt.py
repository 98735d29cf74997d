"""Optimization-based bounds tightening (5.2.4.1): minimize and maximize variables over the relaxation."""

import math

import numpy as np

from pyomo_sbb.clock import Clock
from pyomo_sbb.engines.lp import LinearProgram
from pyomo_sbb.form.box import Box
from pyomo_sbb.form.radius import INTEGER_SLACK, round_up
from pyomo_sbb.jit import Bools, Floats, Ints
from pyomo_sbb.tighten.reduced_cost import tighten_by_reduced_costs

# A bound that some LP point comes this close to, as a share of the interval, is not worth an LP.
_CLOSE = 0.05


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
    variables, signs = np.concatenate([candidates, candidates]), np.repeat([1.0, -1.0], len(candidates))
    ends = np.concatenate([lower[candidates], upper[candidates]])
    width = upper[variables] - lower[variables]
    pending = width > 1e-9 * np.minimum(abs(ends), 1e9) + 1e-12
    width[np.isinf(width)] = 1.0
    distance, limit = np.zeros(len(variables)), lp.work + work
    while lp.work < limit and not clock.expired():
        if point is not None:
            distance = np.minimum(abs(point[variables] - ends) / np.maximum(width, 1e-300), 1e9)
            pending &= distance > close
        if not pending.any():
            break
        # The nearest bound needs the fewest pivots.
        k = np.where(pending, distance, np.inf).argmin()
        pending[k] = False
        j, sign = variables[k], signs[k]
        lp.aim_at(j, sign)
        solution = lp.solve()
        if solution.bound == math.inf:
            return False
        point = solution.x
        near, far = (lower[j], upper[j]) if sign > 0 else (-upper[j], -lower[j])
        if solution.bound > near:
            if far < math.inf and solution.bound < far:
                tighten_by_reduced_costs(solution.reduced, far - solution.bound, integer, box)
                near, far = (lower[j], upper[j]) if sign > 0 else (-upper[j], -lower[j])
            new = max(
                near, min(round_up(solution.bound, INTEGER_SLACK) if integer[j] else solution.bound, far)
            )
            (lower if sign > 0 else upper)[j] = sign * new
            lp.set_box(box)
    return True
