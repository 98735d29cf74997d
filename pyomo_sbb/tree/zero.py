"""Tell an objective of zero from a small one, whatever its units.

A relative gap cannot close on an optimum of zero. So without an `abs_gap`, the search also ends once the
incumbent and the bound are both zero on the objective's own scale near the incumbent.
"""

import functools

import numpy as np

from pyomo_sbb.form.box import Box
from pyomo_sbb.form.enclosure import objective_radius
from pyomo_sbb.form.form import Form, row_sums
from pyomo_sbb.form.radius import DATA, SIGN_MARGIN
from pyomo_sbb.form.rounding import CROSSING
from pyomo_sbb.form.values import lift
from pyomo_sbb.jit import Floats
from pyomo_sbb.tighten.fbbt import Propagator

# Zero is this share of what the objective, or its least term, changes by over a step in every variable.
_ZERO = 1e-8
# A step is 1, but between these multiples of a variable's value unless that is zero, and within its bounds.
_LEAST_STEP, _MOST_STEP = 1e-4, 10.0
# Over this share of a step, the objective must also come the second share of its range from zero.
_NEAR, _REACHED = 1e-3, 1e-6
# Intervals may overstate a change, so it is also measured at this many points.
_SAMPLES = 8
# How many rows deep a variable's step is traced to the terms that define it.
_ROWS_DEEP = 3
# Values below each of these are tried as zeros.
_SPECKS = 1e-3, 1e-6, 1e-9


class Zero:
    def __init__(self, form: Form, literal: Form) -> None:
        # The model's own bounds, since presolve may leave a variable no more room than rounding.
        self._form, self._literal, n = form, literal, literal.n_original
        self._lower = np.append(literal.lower[:n], form.lower[n : form.n_original])
        self._upper = np.append(literal.upper[:n], form.upper[n : form.n_original])

    @functools.cached_property
    def _propagator(self) -> Propagator:
        return Propagator(self._form)

    @functools.cached_property
    def _widths(self) -> Floats:
        """Of the original variables: what the rows leave them, unless that is no more than rounding."""
        form = self._form
        box = form.box.copy()
        self._propagator.tighten(box)
        implied = box.widths[: form.n_original]
        return np.where(implied > CROSSING, implied, self._upper - self._lower)

    @functools.cached_property
    def unavoidable_radius(self) -> float:
        """What rounding leaves of the objective's value near the origin, which any zero must cancel.

        A point far out in a wide box may have much more, but that is no reason to take it for a zero.
        """
        if not (self._form.cost.any() or self._form.terms.constant[self._form.objective]):
            return np.inf  # the rewrites have cancelled all of it
        points = [(form, lift(form, form.box.nearest(0.0))) for form in (self._form, self._literal)]
        radii = [
            objective_radius(form, z) + SIGN_MARGIN * DATA * abs(z[form.objective]) for form, z in points
        ]
        return float(max(radii)) if np.isfinite(radii).all() else np.inf

    def tolerance(self, z: Floats, value: float) -> float:
        """The size up to which the objective counts as zero near the point z; 0 if `value` exceeds it."""
        form = self._form
        step, n = np.maximum(1.0, _LEAST_STEP * abs(z)), form.n_original
        small = (z[:n] != 0) & ~form.integer[:n]
        step[:n] = np.minimum(step[:n], np.where(small, _MOST_STEP * abs(z[:n]), np.inf))
        step[:n] = np.minimum(step[:n], self._widths)
        step = np.minimum(step, self._sizes(z))
        # A sum under a term takes a step of its own: its variables' units may be far from the term's.
        step[form.nonlinear] = step[form.objective] = np.inf
        lower, upper = self._ranges(z, _NEAR * step)
        least, most = lower[form.objective], upper[form.objective]
        if not (abs(value) <= most - least and max(least, -most) <= _REACHED * (most - least)):
            return 0.0
        lower, upper = self._ranges(z, step)
        # A pole within the step says nothing about the scale.
        changes = np.where(upper - lower < np.inf, upper - lower, abs(z))
        sampled = self._sampled_changes(z, Box(lower, upper))
        changes[n:] = np.minimum(changes, sampled)[n:]
        changes = self._through_rows(changes)
        # Terms that cancel, as those of an expanded square do, each change by more than their sum.
        terms = np.append(abs(form.cost) * changes, sampled[form.objective])
        tolerance = _ZERO * float(terms[terms > 0].min(initial=np.inf))
        return tolerance if abs(value) <= tolerance < np.inf else 0.0

    def _sizes(self, z: Floats) -> Floats:
        """The steps that the constants of rows and sums suggest, where a variable's value says little."""
        form, (matrix, lower, upper) = self._form, self._form.linear
        limits = abs(np.stack([lower, upper]))
        limits = np.where(limits < np.inf, limits, 0.0).max(axis=0)
        limits[form.objective_row] = 0.0
        suggested = _MOST_STEP * limits[matrix.entry_rows()] / abs(matrix.value)
        used, sizes = (suggested > 0) & ~form.integer[matrix.column], np.full(form.size, np.inf)
        np.minimum.at(sizes, matrix.column[used], suggested[used])
        return np.maximum(sizes, _MOST_STEP * abs(z))

    def _sampled_changes(self, z: Floats, box: Box) -> Floats:
        n = self._form.n_original
        shares = np.random.default_rng(0).random((_SAMPLES, n))
        points = box.lower[:n] + shares * box.widths[:n]
        changes = np.nan_to_num([abs(lift(self._form, x) - z) for x in points]).max(axis=0)
        return np.where(changes > 0, _SAMPLES * changes, np.inf)

    def _ranges(self, z: Floats, step: Floats) -> tuple[Floats, Floats]:
        lower, upper, n = z - step, z + step, self._form.n_original
        lower[:n], upper[:n] = np.maximum(lower[:n], self._lower), np.minimum(upper[:n], self._upper)
        return self._propagator.ranges(Box(lower, upper), within=True)

    def _through_rows(self, changes: Floats) -> Floats:
        """A variable changes no more than the rest of a row does: in `t >= 1e-9 * x`, t has small units."""
        matrix, n = self._form.rows.matrix, self._form.n_original
        rows, sizes = matrix.entry_rows(), abs(matrix.value)
        follows = (matrix.column < n) & ~self._form.integer[matrix.column]
        for _ in range(_ROWS_DEEP):
            parts = sizes * changes[matrix.column]
            # The largest part is left out of the sum, in which it might drown the rest.
            largest = np.zeros(matrix.height)
            np.maximum.at(largest, rows, parts)
            lesser = row_sums(rows, parts * (parts < largest[rows]), matrix.height)[rows]
            tied = row_sums(rows, 1.0 * (parts == largest[rows]), matrix.height)[rows] > 1
            others = np.where((parts == largest[rows]) & ~tied, lesser, largest[rows])
            used = follows & (others > 0)
            np.minimum.at(changes, matrix.column[used], others[used] / sizes[used])
        return changes


def without_specks(x: Floats) -> list[Floats]:
    """The point with its tiny values as zeros. Those of a variable in small units will not be accepted."""
    points = [x]
    for size in _SPECKS:
        point = np.where(abs(x) < size, 0.0, x)
        if (point != x).any() and (point != points[-1]).any():
            points.append(point)
    return points[1:]
