"""The LP of a region, and the way from its duals to a step of the proof."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pyomo_sbb.certify.estimators import AGE, TERM, Estimators, is_corner
from pyomo_sbb.certify.fixed_rows import FixedRows
from pyomo_sbb.certify.layout import FAR, Entries, Layout
from pyomo_sbb.certify.repair import cancelling
from pyomo_sbb.certify.scribe import Reasons, Scribe, approximate, number
from pyomo_sbb.certify.structure import Structure
from pyomo_sbb.checker.exact import exact
from pyomo_sbb.checker.region import LOWER, Reach, weighted_sum
from pyomo_sbb.checker.verdict import Invalid
from pyomo_sbb.clock import Clock
from pyomo_sbb.engines.highs import Highs, LpRows, Status
from pyomo_sbb.form.box import Box
from pyomo_sbb.jit import Bools, Floats, Ints, Matrix

_PIVOTS = 100_000
# HiGHS can cycle without counting pivots. A second try gets this long, and a first so many times that.
_SECONDS, _SECONDS_PER_ENTRY, _FIRST_TRY = 1.0, 1e-4, 5
# Relative to the largest of the scaled duals: those that are noise, and reduced costs that are rounding.
_NOISE, _ROUNDING = 1e-13, 1e-7
# A bound this many times a column's scale turns rounding in its reduced cost into a loss that matters.
_WIDE = 1e6
# An unbounded LP is solved within this many times each column's scale, to have a point to work from.
_FENCE = 1e4
# A row leaves the LP when it has been slack in this many regions in a row.
_OLDEST_CUT, _OLDEST_CORNER = 3, 10
_LEAST_SCALE, _LEAST_UNIT = 1e-9, 1e-5
# A scaled row that is broken by less than this would not move the LP.
_MET = 2e-8


class Solution(NamedTuple):
    """`value` is what floats make of the bound: inf if the LP looks infeasible, and -inf if it failed."""

    value: float
    z: Floats | None = None
    duals: Floats | None = None  # a ray, if the LP looks infeasible


class Start(NamedTuple):
    """What a region's LP inherits."""

    recipes: Matrix
    basis: Any = None


class Relaxation:
    def __init__(
        self, scribe: Scribe, layout: Layout, structure: Structure, guess: Floats, clock: Clock
    ) -> None:
        self._scribe, self._layout, self._clock = scribe, layout, clock
        self.estimators, self._lp = Estimators(layout, structure.needs), Highs(clock)
        rows = scribe.model.rows
        equalities = [["multiple", i, [[1, k]]] for i, k in structure.multiples if rows[i].equality]
        self.fixed = FixedRows.of(scribe, [*structure.rows, *equalities])
        self._objective = objective = scribe.model.objective
        # The size of each column that matters. The objective's own parts count in its units, however small.
        self._usual, cutoff = np.maximum(1.0, abs(guess)), abs(scribe.region.upper[objective])
        self._usual[objective] = unit = max(cutoff, _LEAST_UNIT) if cutoff < FAR * FAR else 1.0
        for j, a in scribe.model.terms[objective].data.items():
            if j in scribe.model.variables and scribe.model.upper[j] - scribe.model.lower[j] == np.inf:
                self._usual[j] = min(self._usual[j], max(abs(guess[j]), unit / (abs(approximate(a)) or 1.0)))

    def load(self, start: Start, box: Box, with_cutoff: bool = False) -> None:
        self.box, self.recipes = box, self.estimators.refitted(start.recipes, box)
        size = np.maximum(abs(box.lower), abs(box.upper))
        usual = np.maximum(self._usual, np.maximum(box.lower, -box.upper))
        self.scale = _power_of_two(np.minimum(np.maximum(size, _LEAST_SCALE), usual).clip(1 / FAR, FAR))
        self.scale[self._objective] = _power_of_two(self._usual[self._objective])
        self._lower = np.where(box.lower > -FAR, np.minimum(box.lower, FAR * FAR) / self.scale, -np.inf)
        self._upper = np.where(box.upper < FAR, np.maximum(box.upper, -FAR * FAR) / self.scale, np.inf)
        self._lower[self._objective] = -np.inf
        if not with_cutoff:
            self._upper[self._objective] = np.inf
        self.entries = self.fixed.rows(box).above(self.estimators.rows(self.recipes, box))
        rows, self._row_scale = self._scaled(self.entries)
        height = len(self.fixed.equality)
        rows.upper[:height] = np.where(self.fixed.equality, rows.lower[:height], np.inf)
        self._aim = self._objective, LOWER
        self._lp.load(self._cost(), self._lower, self._upper, rows, start.basis)

    def _cost(self) -> Floats:
        cost = np.zeros(self._layout.size)
        cost[self._aim[0]] = self._aim[1]
        return cost

    def _scaled(self, entries: Entries) -> tuple[LpRows, Floats]:
        height, value = len(entries.constant), entries.value * self.scale[entries.column]
        squares = entries.sums(value * value)
        scale = 1 / _power_of_two(np.where(squares > 0, np.sqrt(squares), 1.0).clip(1e-100, 1e100))
        start = np.searchsorted(entries.row, np.arange(height + 1)).astype(np.int32)
        limits = -entries.constant * scale, np.full(height, np.inf)
        return LpRows(start, entries.column.astype(np.int32), value * scale[entries.row], *limits), scale

    @property
    def equalities(self) -> Bools:
        return np.append(self.fixed.equality, np.zeros(len(self.recipes), np.bool_))

    def separate(self, z: Floats) -> bool:
        """Add the estimators that z breaks. Whether there are any."""
        recipes = self.estimators.candidates(self.box, z)
        entries = self.estimators.rows(recipes, self.box)
        if not len(recipes := recipes[entries.at(z) * self._scaled(entries)[1] < -_MET]):
            return False
        entries = self.estimators.rows(recipes, self.box)
        rows, scale = self._scaled(entries)
        self.recipes, self.entries = np.vstack([self.recipes, recipes]), self.entries.above(entries)
        self._row_scale = np.append(self._row_scale, scale)
        self._lp.add_rows(rows)
        return True

    def tableau_rows(self, columns: Ints) -> list[Floats]:
        """For each of these columns that is basic, the weights that give it the coefficient 1."""
        entries, found = self.entries, []
        for scaled in self._lp.tableau_rows(columns):
            weights = scaled * self._row_scale
            row = entries.combined(weights, self._layout.size)
            basic = columns[np.argmin(abs(row[columns] * self.scale[columns] - 1))]
            found.append(weights * self.scale[basic])
        return found

    def aim(self, j: int, side: int) -> None:
        """Bound this column from now on, instead of the objective."""
        self._aim = j, side
        self._lp.set_cost(self._cost())

    def solve(self, cutoff: float = np.inf, pivots: int = _PIVOTS, careful: bool = False) -> Solution:
        seconds = _SECONDS + _SECONDS_PER_ENTRY * len(self.entries.value)
        with self._clock.at_most(seconds if careful else _FIRST_TRY * seconds):
            answer = self._lp.solve(cutoff / self.scale[self._objective], pivots, careful)
        if answer.status is Status.INFEASIBLE:
            return Solution(np.inf, None, self._weights(answer.duals))
        if answer.status is Status.UNBOUNDED or answer.x is None:
            return Solution(-np.inf)
        z = answer.x * self.scale
        return Solution(float(self._aim[1] * z[self._aim[0]]), z, self._weights(answer.duals))

    def _weights(self, duals: Floats | None) -> Floats | None:
        return None if duals is None else duals * self._row_scale * self.scale[self._aim[0]]

    def fenced_point(self) -> Floats | None:
        """A solution of the LP within artificial bounds, which proves nothing."""
        near = np.clip(0.0, self._lower, self._upper)
        lower, upper = np.maximum(self._lower, near - _FENCE), np.minimum(self._upper, near + _FENCE)
        lower[self._objective], upper[self._objective] = -np.inf, self._upper[self._objective]
        self._lp.set_bounds(lower, upper)
        z = self.solve().z
        self._lp.set_bounds(self._lower, self._upper)
        return z

    def value_with(self, j: int, side: int, value: float, cutoff: float, pivots: int) -> float:
        """The LP's value with one more bound, and its rows as they are."""
        lower, upper = self._lower.copy(), self._upper.copy()
        (lower if side == LOWER else upper)[j] = value / self.scale[j]
        self._lp.set_bounds(lower, upper)
        return self.solve(cutoff, pivots).value

    def start(self, solution: Solution) -> Start:
        """For the next LP, which must be loaded. Rows that have long been slack are left out."""
        recipes, height = self.recipes, len(self.fixed.equality)
        old = np.zeros(len(recipes), np.bool_)
        if solution.z is not None:
            is_slack = (self.entries.at(solution.z) * self._row_scale)[height:] > 1e-6
            recipes = recipes.copy()
            recipes[:, AGE] = (recipes[:, AGE] + 1) * is_slack
            old = recipes[:, AGE] >= np.where(is_corner(recipes), _OLDEST_CORNER, _OLDEST_CUT)
        return Start(recipes[~old], self._lp.basis((height + np.flatnonzero(old)).astype(np.int32)))

    def prices(self, solution: Solution) -> Floats:
        """What the objective would gain for each unit that a term's estimators moved."""
        if solution.duals is None:
            return np.zeros(self._layout.size)
        duals = abs(solution.duals)[len(self.fixed.equality) :]
        return np.bincount(self.recipes[:, TERM].astype(np.int64), duals, self._layout.size).astype(
            np.float64
        )

    def reduced_costs(self, duals: Floats) -> Floats:
        return -self.entries.combined(duals, self._layout.size)

    def reasons(self, duals: Floats) -> Reasons:
        """The rows with these weights, less noise and those of the wrong sign."""
        fixed, height = self.fixed, len(self.fixed.equality)
        sizes = np.where(self.equalities, abs(duals), duals) / self._row_scale
        used = np.flatnonzero((sizes > _NOISE * sizes.max(initial=0.0)) & np.isfinite(self.entries.constant))
        weights = duals[used].tolist()
        found = [fixed.reasons[i] for i in used[used < height].tolist()]
        found += [
            self.estimators.reason(r, self.box) for r in self.recipes[used[used >= height] - height].tolist()
        ]
        return [[weight, reason] for weight, reason in zip(weights, found, strict=True)]

    def prove(self, solution: Solution, others: Sequence[tuple[int, int]] = ()) -> bool:
        """Tighten the column that is aimed at and the `others` by the duals. Whether any bound moved."""
        scribe, duals = self._scribe, solution.duals
        if duals is None or not np.isfinite(duals).all():
            return False
        reasons = self.reasons(duals)
        try:
            weights, rows = (
                [exact(w) for w, _ in reasons],
                [scribe.proof.row(reason) for _, reason in reasons],
            )
            reach = Reach(scribe.region, weighted_sum(zip(weights, rows, strict=True)).linear)
        except (Invalid, OverflowError):
            return False
        if not reach.is_negative() and (columns := self._spoilt(reach, duals, solution.z is None)):
            weights = cancelling(weights, rows, reach.linear, columns)
            reasons = [[number(w), reason] for w, (_, reason) in zip(weights, reasons, strict=True) if w]
            return scribe.tighten(reasons, scribe.reach(reasons), [self._aim, *others])
        return scribe.tighten(reasons, reach, [self._aim, *others])

    def _spoilt(self, reach: Reach, duals: Floats, is_ray: bool) -> list[int]:
        """The columns whose rounding meets a far bound, if any, then those that a repair might spoil."""
        far_below, far_above = self.box.lower < -_WIDE * self.scale, self.box.upper > _WIDE * self.scale
        is_far = far_below | far_above
        is_far[self._aim[0]] &= is_ray
        columns = np.flatnonzero(is_far)
        total = np.array(
            [approximate(reach.linear[j]) if j in reach.linear else 0.0 for j in columns.tolist()]
        )
        is_rounding = abs(total) * self.scale[columns] < _ROUNDING * abs(duals / self._row_scale).max(
            initial=0.0
        )
        harms = is_rounding & np.where(total > 0, far_above[columns], far_below[columns] & (total < 0))
        if not harms.any():
            return []
        is_first = harms | (is_rounding & far_below[columns] & far_above[columns])
        return [*columns[is_first].tolist(), *columns[is_rounding & ~is_first].tolist()]


def _power_of_two(sizes: Floats) -> Floats:
    return np.exp2(np.rint(np.log2(sizes)))
