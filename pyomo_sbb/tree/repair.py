"""Nudge a point whose rows are broken only in their last digits.

Among amounts of 1e10, one unit in the last place exceeds the feasibility tolerance. A row then holds only at
points where its rounding errors happen to cancel, and a short random walk looks for one.
"""

import functools

import numpy as np

from pyomo_sbb.form.derivatives import Derivatives, TooDense
from pyomo_sbb.form.form import Form
from pyomo_sbb.form.rounding import ULP
from pyomo_sbb.form.values import LARGE_LIMIT
from pyomo_sbb.jit import Floats, Ints

# Only a point that misses each row by less than this share of the row's terms is worth the walk.
_NEARLY = 1e-9
# The walk's length, and the most work, in evaluated terms, that it may take.
_STEPS_PER_ROW, _LEAST_STEPS, _MOST_WORK = 10, 60, 2e7
_VARIABLES_PER_STEP = 3
# The share of steps that also move a variable by a few units in its last place.
_JITTER_SHARE, _JITTER_ULPS = 0.3, 4


class Repair:
    def __init__(self, literal: Form, tolerance: float) -> None:
        self._literal, self._tolerance = literal, tolerance
        self._calls = self._next_call = 0

    @functools.cached_property
    def _largest_coefficient(self) -> float:
        literal = self._literal
        return max(abs(matrix.value).max(initial=1.0) for matrix in (literal.rows.matrix, literal.terms.sums))

    @functools.cached_property
    def _derivatives(self) -> Derivatives | None:
        try:
            return Derivatives(self._literal, self._literal.rows.matrix)
        except TooDense:
            return None

    def nudged(self, z: Floats, violation: float) -> Floats | None:
        """A feasible point beside z, which holds all the literal form's variables."""
        if not violation <= _NEARLY * self._largest_coefficient * abs(z).max():
            return None
        self._calls += 1
        if self._calls < self._next_call or (derivatives := self._derivatives) is None:
            return None
        found = self._walk(derivatives, z[: self._literal.n_original].copy())
        if found is None:  # ever fewer tries, so that failures cost little
            self._next_call = self._calls + 1 + self._calls // 4
        return found

    def _misses(self, derivatives: Derivatives, x: Floats) -> Floats:
        """What each row needs added to hold; zero within the tolerance."""
        values, rows = derivatives.move_to(x), self._literal.rows
        limits = values.clip(rows.lower, rows.upper)
        allowed = self._tolerance * np.maximum(1.0, abs(limits) / LARGE_LIMIT)
        return np.where(abs(limits - values) <= allowed, 0.0, limits - values)

    def _walk(self, derivatives: Derivatives, x: Floats) -> Floats | None:
        literal, random = self._literal, np.random.default_rng(self._calls)
        misses, slopes = self._misses(derivatives, x), derivatives.jacobian().copy()
        rows, columns = derivatives.jacobian_rows, derivatives.jacobian_columns
        sizes = np.bincount(rows, abs(slopes * x[columns]), len(misses))
        if not (abs(misses) <= _NEARLY * sizes).all():
            return None
        movable = (slopes != 0) & ~literal.integer[columns] & (literal.lower < literal.upper)[columns]
        steps = _LEAST_STEPS + _STEPS_PER_ROW * int(np.count_nonzero(misses))
        last = -1
        for _ in range(int(min(steps, _MOST_WORK / _VARIABLES_PER_STEP / literal.size))):
            i = random.choice(np.flatnonzero(misses))
            entries: Ints = np.flatnonzero((rows == i) & movable)
            if not len(entries):
                return None
            # An inequality is passed with a little to spare.
            spare = ULP * sizes[i] * (literal.rows.lower[i] < literal.rows.upper[i])
            trials = []
            for e in random.permutation(entries)[:_VARIABLES_PER_STEP].tolist():
                j, trial = int(columns[e]), x.copy()
                trial[j] += (misses[i] + np.copysign(spare, misses[i])) / slopes[e]
                if random.random() < _JITTER_SHARE:
                    trial[j] += np.spacing(trial[j]) * random.integers(-_JITTER_ULPS, _JITTER_ULPS + 1)
                trial[j] = min(max(trial[j], literal.lower[j]), literal.upper[j])
                left = self._misses(derivatives, trial)
                if (abs(left) <= _NEARLY * sizes).all() and trial[j] != x[j]:
                    # Moving the same variable again would undo the last step.
                    trials.append((np.count_nonzero(left) + (j == last) + (left[i] != 0) / 2, j, trial, left))
            if trials:
                _, last, x, misses = min(trials, key=lambda trial: trial[0])
            if not misses.any():
                return x
        return None
