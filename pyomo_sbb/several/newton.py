"""Newton's method at a point: to a root of the rows, or to a stationary point of the objective.

A tolerance alone would take a whole neighbourhood of a multiple root or a flat minimum for solutions. So a
point counts only once the steps are small beside the distance that tells solutions apart.
"""

import math
from typing import NamedTuple

import numpy as np

from pyomo_sbb.form.box import Box
from pyomo_sbb.form.form import Rows
from pyomo_sbb.jit import Bools, Floats
from pyomo_sbb.several.dense import Dense

# Errors are in units of that distance: one that rounding may leave at a multiple root, and one that is none.
_CONVERGED, _EXACT = 0.05, 1e-9
_ACTIVE = 1e-2  # a limit that is nearer than this binds
_MOST_STEPS, _IDLE_STEPS, _HALVINGS = 100, 5, 10
_QUADRATIC_STEPS = 8  # a regular optimum is reached within this many
_NO_RESIDUAL = 1e-13
_STRICT = 1e-7  # the least relative multiplier or curvature that has a sign


class Stationary(NamedTuple):
    x: Floats
    is_strict_minimum: bool  # by the sufficient conditions of the second order


def to_root(dense: Dense, rows: Rows, start: Floats, bounds: Box, units: Floats) -> Floats | None:
    """A point near the start at which all rows hold, by the shortest steps in these units."""
    moving, x, best, least, idle = (
        np.flatnonzero(bounds.lower < bounds.upper),
        start.copy(),
        start,
        math.inf,
        0,
    )
    low, high, scale = bounds.lower[moving], bounds.upper[moving], units[moving]
    values, binds = dense.move_to(x)[:-1], rows.lower == rows.upper
    for _ in range(_MOST_STEPS):
        misses = values.clip(rows.lower, rows.upper) - values
        binds = binds | (misses != 0)
        matrix, wanted = _equilibrated(dense.jacobian(moving)[:-1][binds] * scale, misses[binds])
        if not (np.isfinite(matrix).all() and np.isfinite(wanted).all()):
            break
        step = _shortest(matrix, wanted)
        if (blocked := ((x[moving] == low) & (step < 0)) | ((x[moving] == high) & (step > 0))).any():
            step = _shortest(matrix * ~blocked, wanted)
        error = max(abs(step).max(initial=0.0), abs(matrix @ step - wanted).max(initial=0.0))
        best, least, idle = (x, error, 0) if error < least else (best, least, idle + 1)
        if not error or idle >= _IDLE_STEPS:
            break
        before = x
        for halvings in range(_HALVINGS):  # the step may leave a term's domain
            x = before.copy()
            x[moving] = (before[moving] + scale * step / 2**halvings).clip(low, high)
            if np.isfinite(values := dense.move_to(x)[:-1]).all():
                break
        if error < _EXACT:
            return x if np.isfinite(values).all() else best
    return best if least <= _CONVERGED else None


def to_stationary(dense: Dense, rows: Rows, start: Floats, bounds: Box, units: Floats) -> Stationary | None:
    """The stationary point near the start, with the limits and bounds that bind at the start."""
    moving, x = np.flatnonzero(bounds.lower < bounds.upper), start.copy()
    on_floor, on_ceiling = (x - bounds.lower < _ACTIVE * units), (bounds.upper - x < _ACTIVE * units)
    x = np.where(on_floor, bounds.lower, np.where(on_ceiling, bounds.upper, x))
    free, scale = ~(on_floor | on_ceiling)[moving], units[moving]
    values = dense.move_to(x)[:-1]
    reach = _ACTIVE * abs(dense.jacobian(moving)[:-1] * scale)[:, free].max(axis=1, initial=0.0)
    at_lower, at_upper = values - rows.lower <= reach, rows.upper - values <= reach
    binds = np.flatnonzero((at_lower | at_upper) & (reach > 0))
    targets, sides = np.where(at_lower, rows.lower, rows.upper)[binds], (1.0 * at_upper - at_lower)[binds]
    best, least, idle, weights = None, math.inf, 0, np.append(np.zeros(len(values)), 1.0)
    for steps in range(_MOST_STEPS):
        values, jacobian = dense.move_to(x), dense.jacobian(moving) * scale
        sizes = abs(jacobian[binds][:, free]).max(axis=1, initial=0.0) + 1e-300
        matrix, gradient = jacobian[binds] / sizes[:, None], jacobian[-1]
        if not (np.isfinite(values).all() and np.isfinite(matrix).all() and np.isfinite(gradient).all()):
            break
        multipliers = _shortest(matrix[:, free].T, -gradient[free])
        weights[binds] = multipliers / sizes
        hessian = dense.hessian(weights, moving[free]) * np.outer(scale[free], scale[free])
        if not np.isfinite(hessian).all():
            break
        step, bends = _kkt_step(matrix[:, free], (targets - values[binds]) / sizes, gradient[free], hessian)
        pushes = gradient + multipliers @ matrix
        size = max(abs(gradient[free]).max(initial=0.0), abs(hessian).max(initial=0.0))
        left = pushes[free] + hessian @ step
        left += matrix[:, free].T @ _shortest(matrix[:, free].T, -left)
        error = abs(step).max(initial=0.0) if abs(left).max(initial=0.0) <= _STRICT * size else math.inf
        if error < least:
            signs = _signs(
                pushes, on_floor[moving], on_ceiling[moving], multipliers * sides, sides != 0, bends
            )
            is_strict = steps < _QUADRATIC_STEPS and error < _EXACT and bool((signs > _STRICT * size).all())
            best, least, idle = Stationary(x, is_strict), error, 0
        elif (idle := idle + 1) >= _IDLE_STEPS:
            break
        x = x.copy()
        x[moving[free]] += scale[free] * step
        x = bounds.nearest(x)
        if error < _EXACT and best:
            return best._replace(x=x)
    return best if least <= _CONVERGED else None


def _signs(
    pushes: Floats, on_floor: Bools, on_ceiling: Bools, multipliers: Floats, one_sided: Bools, bends: Floats
) -> Floats:
    """All that is positive at a strict minimum."""
    return np.concatenate([pushes[on_floor], -pushes[on_ceiling], multipliers[one_sided], bends])


def _kkt_step(matrix: Floats, misses: Floats, gradient: Floats, hessian: Floats) -> tuple[Floats, Floats]:
    """The step, and the curvatures along the rows."""
    step, (_, values, vectors) = _shortest(matrix, misses), np.linalg.svd(matrix)
    tangents = vectors[np.count_nonzero(values > _STRICT) :].T
    reduced = tangents.T @ hessian @ tangents
    step += tangents @ _shortest(reduced, -tangents.T @ (gradient + hessian @ step))
    return step, np.linalg.eigvalsh(reduced)


def _equilibrated(matrix: Floats, misses: Floats) -> tuple[Floats, Floats]:
    """A row without a slope is left to be judged by the tolerance if it nearly holds, and else is far off."""
    sizes = abs(matrix).max(axis=1, initial=0.0)
    flat = np.where(abs(misses) <= _NO_RESIDUAL, 0.0, 1.0)
    return matrix / np.where(sizes > 0, sizes, 1.0)[:, None], np.where(sizes > 0, misses / sizes, flat)


def _shortest(matrix: Floats, wanted: Floats) -> Floats:
    if not matrix.size:
        return np.zeros(matrix.shape[1])
    return np.asarray(np.linalg.lstsq(matrix, wanted, rcond=None)[0], np.float64)
