"""What a sweep's models say about a box: a bound on the objective, and narrower inputs."""

import math

from pyomo_sbb.form.radius import allowance
from pyomo_sbb.form.rounding import INF, ULP
from pyomo_sbb.jit import Floats, helper, scratch
from pyomo_sbb.taylor.models import (
    ROUNDING,
    SPARE,
    Models,
    add_multiple,
    least_part,
    model_range,
    set_constant,
)
from pyomo_sbb.taylor.parabola import centre
from pyomo_sbb.taylor.sweep import Sweep

_MOST_ACTIVE = 24
# The multipliers get so many rounds, and the smoothing of their dual problem shrinks by this in each.
_ROUNDS, _SHARPENING = 8, 0.4
_ROOT_ERROR = 1e-6  # a double root keeps half the digits


@helper
def bound_and_narrow(sweep: Sweep, cutoff: float, lower: Floats, upper: Floats) -> float:
    """A bound for the box that was swept. It may lose the points that break a limit or reach the cutoff."""
    m, k, bound = sweep.models, sweep.models.inputs, sweep.models.low[sweep.objective]
    kept, active, count = (
        scratch(),
        scratch(),
        0,
    )  # the ends of each t; (model, sign, limit) of each condition
    for i in range(k):
        kept[i], kept[k + i] = -1.0, 1.0
    for w in sweep.conditions:
        least, most = model_range(m, w)
        for sign, limit, reach in (
            (1.0, sweep.limits.upper[w], most),
            (-1.0, -sweep.limits.lower[w], -least),
        ):
            if limit < reach < INF:
                limit += allowance(limit)
                _narrow(m, w, sign, limit, kept)
                if count < _MOST_ACTIVE:
                    active[3 * count], active[3 * count + 1], active[3 * count + 2] = w, sign, limit
                    count += 1
    _narrow(m, sweep.objective, 1.0, cutoff, kept)
    if count and bound < cutoff and m.radius[sweep.objective] < INF:
        _set_lagrangian(m, sweep.objective, active, count)
        bound = max(bound, model_range(m, SPARE)[0])
        _narrow(m, SPARE, 1.0, cutoff, kept)
    for i in range(k):
        if kept[i] > kept[k + i]:
            return INF
        middle, half = centre(lower[i], upper[i])
        room = 4.0 * ULP * (abs(middle) + half)
        lower[i] = max(lower[i], middle + half * kept[i] - room)
        upper[i] = min(upper[i], middle + half * kept[k + i] + room)
    return bound


@helper
def _narrow(m: Models, w: int, sign: float, limit: float, kept: Floats) -> None:
    """Narrow each t to where sign * w can be within the limit."""
    k, (least, most) = m.inputs, model_range(m, w)
    spare = limit - (least if sign > 0.0 else -most) + ROUNDING * abs(limit)
    for i in range(k if spare < INF else 0):
        slope, bend = sign * m.coefficients[w, i + 1], sign * m.coefficients[w, k + i + 1]
        scale = max(abs(slope), abs(bend))
        room = least_part(slope, bend) + max(spare, 0.0)
        if room >= abs(slope) + abs(bend) or scale == 0.0:
            continue
        slope, bend, room = slope / scale, bend / scale, room / scale
        low, high = -1.0, 1.0
        if bend > _ROOT_ERROR:  # the roots of 2 bend t t + slope t - bend - room
            root = math.sqrt(max(slope * slope + 8.0 * bend * (bend + room), 0.0))
            low, high = (-slope - root) / (4.0 * bend), (root - slope) / (4.0 * bend)
        elif abs(slope) > _ROOT_ERROR:
            end = (room + abs(bend)) / slope
            low, high = (low, end) if slope > 0.0 else (end, high)
        kept[i], kept[k + i] = max(kept[i], low - _ROOT_ERROR), min(kept[k + i], high + _ROOT_ERROR)


@helper
def _set_lagrangian(m: Models, objective: int, active: Floats, count: int) -> None:
    """Make SPARE the objective plus multiples of the conditions. Any multiples that are not negative do.

    Good ones solve the dual of the models' linear parts, here by reweighted least squares.
    """
    k, c, multiplier, slope = m.inputs, m.coefficients, scratch(), scratch()
    smoothing = 1e-300
    for i in range(k):
        slope[i] = c[objective, i + 1]
        smoothing += abs(slope[i])
    for a in range(count):
        multiplier[a] = 0.0
    for _ in range(_ROUNDS):
        for a in range(count):
            w, sign, limit = int(active[3 * a]), active[3 * a + 1], active[3 * a + 2]
            gain, curvature = sign * c[w, 0] - limit - m.radius[w], 0.0
            for i in range(k):
                weighted = sign * c[w, i + 1] / (abs(slope[i]) + smoothing)
                gain, curvature = gain - weighted * slope[i], curvature + weighted * sign * c[w, i + 1]
            step = max(gain / curvature, -multiplier[a]) if curvature > 0.0 else 0.0
            if abs(step) < INF:
                multiplier[a] += step
                for i in range(k):
                    slope[i] += step * sign * c[w, i + 1]
        smoothing *= _SHARPENING
    set_constant(m, SPARE, 0.0, 0.0)
    add_multiple(m, SPARE, 1.0, objective)
    for a in range(count):
        if multiplier[a] > 0.0:
            add_multiple(m, SPARE, multiplier[a] * active[3 * a + 1], int(active[3 * a]))
            shift = multiplier[a] * active[3 * a + 2]
            c[SPARE, 0] -= shift
            m.size[SPARE] += abs(shift)
            m.radius[SPARE] += ROUNDING * m.size[SPARE]
