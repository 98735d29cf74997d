"""The LP of a region, and the way from its duals to a step of the proof."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pyomo_sbb.certify.estimators import AGE, TERM, Estimators, is_corner
from pyomo_sbb.certify.layout import FAR, Entries, Layout
from pyomo_sbb.certify.repair import cancelling
from pyomo_sbb.certify.scribe import NAMES, Reasons, Scribe, approximate, number
from pyomo_sbb.certify.structure import Structure
from pyomo_sbb.checker.exact import exact
from pyomo_sbb.checker.model import ONE
from pyomo_sbb.checker.region import LOWER, UPPER, Reach, weighted_sum
from pyomo_sbb.checker.verdict import Invalid
from pyomo_sbb.clock import Clock
from pyomo_sbb.engines.highs import Highs, LpRows, Status
from pyomo_sbb.form.box import Box
from pyomo_sbb.jit import Floats, Ints, Matrix

_PIVOTS = 100_000
# Relative to the largest of the scaled duals: those that are noise, and reduced costs that are rounding.
_NOISE, _ROUNDING = 1e-13, 1e-7
# A bound this many times a column's scale turns rounding in its reduced cost into a loss that matters.
_WIDE = 1e6
# An unbounded LP is solved within this many times each column's scale, to have a point to work from.
_FENCE = 1e4
# A row leaves the LP when it has been slack in this many regions in a row.
_OLDEST_CUT, _OLDEST_CORNER = 3, 10
_LEAST_SCALE = 1e-4


class Solution(NamedTuple):
    """`value` is what floats make of the bound: inf if the LP looks infeasible, and -inf if it failed."""

    value: float
    z: Floats | None = None
    duals: Floats | None = None  # of the scaled rows


class Start(NamedTuple):
    """What a region's LP inherits."""

    recipes: Matrix
    basis: Any = None


class FixedRows:
    """Rows that are in every region's LP. The product of a row with a bound moves with that bound."""

    def __init__(self, scribe: Scribe, reasons: list[Any]) -> None:
        model, self.reasons = scribe.model, reasons
        steady, moving, bounds = [], [], []
        for reason in reasons:
            if type(reason) is list and reason[0] == "times":
                (name, k), linear = reason[2], model.rows[reason[1]].linear
                side = LOWER if name == "lower" else UPPER
                steady.append(model.linearized(linear, {k: exact(side)}))
                moving.append({j: -side * a for j, a in linear.items()})
                bounds.append(k + (side == UPPER) * len(model.terms))
            else:
                steady.append(scribe.proof.row(reason).linear)
                moving.append({})
                bounds.append(ONE)
        self.equality = np.array([model.rows[r].equality if type(r) is int else r[0] == "multiple" for r in reasons], np.bool_)
        a, b, size = Entries.of(steady), Entries.of(moving), len(model.terms)
        keys, slot = np.unique(np.append(a.row * size + a.column, b.row * size + b.column), return_inverse=True)
        self._steady = Entries(*np.divmod(keys, size), np.bincount(slot[: len(a.row)], a.value, len(keys)), a.constant)
        self._moving = np.bincount(slot[len(a.row) :], b.value, len(keys)), b.constant
        self._bounds, self._moves = np.array(bounds, np.int64), any(moving)

    def rows(self, box: Box) -> Entries:
        rows = self._steady
        if not self._moves:
            return rows
        bounds = np.append(box.lower, box.upper)[self._bounds]
        return rows._replace(
            value=rows.value + self._moving[0] * bounds[rows.row], constant=rows.constant + self._moving[1] * bounds
        )


class Relaxation:
    def __init__(self, scribe: Scribe, layout: Layout, structure: Structure, guess: Floats, clock: Clock) -> None:
        self._scribe, self._layout, self._guess = scribe, layout, guess
        self.estimators, self._lp = Estimators(layout, structure.needs), Highs(clock)
        rows = scribe.model.rows
        equalities = [["multiple", i, [[1, k]]] for i, k in structure.multiples if rows[i].equality]
        self.fixed = FixedRows(scribe, [*structure.rows, *equalities])
        self._objective = scribe.model.objective

    def load(self, start: Start, box: Box, with_cutoff: bool = False) -> None:
        self.box, self.recipes = box, self.estimators.refitted(start.recipes, box)
        size = np.maximum(abs(box.lower), abs(box.upper))
        usual = np.maximum(np.maximum(1.0, abs(self._guess)), np.maximum(box.lower, -box.upper))
        self._scale = _power_of_two(np.minimum(size, usual).clip(_LEAST_SCALE, FAR))
        self._scale[self._objective] = 1.0
        self._lower = np.where(box.lower > -FAR, np.minimum(box.lower, FAR * FAR) / self._scale, -np.inf)
        self._upper = np.where(box.upper < FAR, np.maximum(box.upper, -FAR * FAR) / self._scale, np.inf)
        self._lower[self._objective] = -np.inf
        if not with_cutoff:
            self._upper[self._objective] = np.inf
        self.entries = _stacked(self.fixed.rows(box), self.estimators.rows(self.recipes, box))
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
        height, value = len(entries.constant), entries.value * self._scale[entries.column]
        squares = entries.sums(value * value)
        scale = 1 / _power_of_two(np.where(squares > 0, np.sqrt(squares), 1.0).clip(1e-100, 1e100) ** _ROW_SCALING)
        start = np.searchsorted(entries.row, np.arange(height + 1)).astype(np.int32)
        lower = -entries.constant * scale
        return LpRows(start, entries.column.astype(np.int32), value * scale[entries.row], lower, np.full(height, np.inf)), scale

    def add(self, recipes: Matrix) -> None:
        entries = self.estimators.rows(recipes, self.box)
        rows, scale = self._scaled(entries)
        self.recipes, self.entries = np.vstack([self.recipes, recipes]), _stacked(self.entries, entries)
        self._row_scale = np.append(self._row_scale, scale)
        self._lp.add_rows(rows)

    def aim(self, j: int, side: int) -> None:
        """Bound this column from now on, instead of the objective."""
        self._aim = j, side
        self._lp.set_cost(self._cost())

    def solve(self, cutoff: float = np.inf, pivots: int = _PIVOTS, careful: bool = False) -> Solution:
        answer = self._lp.solve(cutoff, pivots, careful)
        if answer.status is Status.INFEASIBLE:
            return Solution(np.inf, None, answer.duals)
        if answer.status is Status.UNBOUNDED or answer.x is None:
            return Solution(-np.inf)
        z = answer.x * self._scale
        return Solution(float(self._aim[1] * z[self._aim[0]]), z, answer.duals)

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
        (lower if side == LOWER else upper)[j] = value / self._scale[j]
        self._lp.set_bounds(lower, upper)
        return self.solve(cutoff, pivots).value

    def start(self, solution: Solution | None = None) -> Start:
        """For the next LP, which must be loaded. With a solution, rows that have long been slack are left out."""
        recipes, height = self.recipes, len(self.fixed.equality)
        old = np.zeros(len(recipes), np.bool_)
        if solution is not None and solution.z is not None:
            is_slack = (self.entries.at(solution.z) * self._row_scale)[height:] > 1e-6
            recipes = recipes.copy()
            recipes[:, AGE] = (recipes[:, AGE] + 1) * is_slack
            old = recipes[:, AGE] >= np.where(is_corner(recipes), _OLDEST_CORNER, _OLDEST_CUT)
        return Start(recipes[~old], self._lp.basis((height + np.flatnonzero(old)).astype(np.int32)))

    def prices(self, solution: Solution) -> Floats:
        """What the objective would gain for each unit that a term's estimators moved."""
        if solution.duals is None:
            return np.zeros(self._layout.size)
        duals = abs(solution.duals * self._row_scale)[len(self.fixed.equality) :]
        return np.bincount(self.recipes[:, TERM].astype(np.int64), duals, self._layout.size).astype(np.float64)

    def reduced_costs(self, duals: Floats) -> Floats:
        entries, weights = self.entries, duals * self._row_scale
        return -np.bincount(entries.column, weights[entries.row] * entries.value, self._layout.size)

    def reasons(self, duals: Floats) -> Reasons:
        """The rows with these weights, less noise and those of the wrong sign."""
        fixed, height = self.fixed, len(self.fixed.equality)
        sizes = np.append(np.where(fixed.equality, abs(duals[:height]), duals[:height]), duals[height:])
        used = np.flatnonzero((sizes > _NOISE * sizes.max(initial=0.0)) & np.isfinite(self.entries.constant))
        weights = (duals * self._row_scale)[used].tolist()
        found = [fixed.reasons[i] for i in used[used < height].tolist()]
        found += [self.estimators.reason(r, self.box) for r in self.recipes[used[used >= height] - height].tolist()]
        return [[weight, reason] for weight, reason in zip(weights, found, strict=True)]

    def prove(self, solution: Solution, others: Sequence[tuple[int, int]] = ()) -> bool:
        """Tighten the column that is aimed at and the `others` by the duals. Whether any bound moved."""
        scribe, duals = self._scribe, solution.duals
        if duals is None or not np.isfinite(duals).all():
            return False
        reasons = self.reasons(duals)
        try:
            weights, rows = [exact(w) for w, _ in reasons], [scribe.proof.row(reason) for _, reason in reasons]
            reach = Reach(scribe.region, weighted_sum(list(zip(weights, rows, strict=True))).linear)
        except (Invalid, OverflowError):
            return False
        if not reach.is_negative() and (columns := self._spoilt(reach, duals, solution.z is None)):
            weights = cancelling(weights, rows, reach.linear, columns)
            reasons = [[number(w), reason] for w, (_, reason) in zip(weights, reasons, strict=True) if w]
            return scribe.tighten(reasons, scribe.reach(reasons), [self._aim, *others])
        return scribe.tighten(reasons, reach, [self._aim, *others])

    def _spoilt(self, reach: Reach, duals: Floats, is_ray: bool) -> list[int]:
        """If rounding in a reduced cost meets a far bound: those columns, then all that a repair might spoil."""
        far_below, far_above = self.box.lower < -_WIDE * self._scale, self.box.upper > _WIDE * self._scale
        is_far = far_below | far_above
        is_far[self._aim[0]] &= is_ray
        columns = np.flatnonzero(is_far)
        total = np.array([approximate(reach.linear[j]) if j in reach.linear else 0.0 for j in columns.tolist()])
        is_rounding = abs(total) * self._scale[columns] < _ROUNDING * max(1.0, abs(duals).max(initial=0.0))
        harms = is_rounding & np.where(total > 0, far_above[columns], far_below[columns] & (total < 0))
        if not harms.any():
            return []
        is_first = harms | (is_rounding & far_below[columns] & far_above[columns])
        return [*columns[is_first].tolist(), *columns[is_rounding & ~is_first].tolist()]

    def add_products_of_rows(self, multiples: list[tuple[int, int]], z: Floats) -> bool:
        """Fix in the LP those products of an inequality and a bound that z breaks. It must then be loaded."""
        scribe, known = self._scribe, [r for r in self.fixed.reasons if type(r) is list]
        reasons = [
            ["times", i, [NAMES[side], k]]
            for i, k in multiples
            for side in (LOWER, UPPER)
            if not scribe.model.rows[i].equality and abs(scribe.region.bound(k, side)) < FAR
        ]
        rows = FixedRows(scribe, reasons).rows(self.box)
        broken = np.flatnonzero(rows.at(z) < -1e-6 * (1 + rows.sums(abs(rows.value * z[rows.column]))))
        new = [reasons[i] for i in broken.tolist() if reasons[i] not in known]
        if new:
            self.fixed = FixedRows(scribe, self.fixed.reasons + new)
        return bool(new)


_ROW_SCALING = 0.5


def _power_of_two(sizes: Floats) -> Floats:
    return np.exp2(np.rint(np.log2(sizes)))


def _stacked(a: Entries, b: Entries) -> Entries:
    return Entries(
        np.concatenate([a.row, b.row + len(a.constant)]),
        np.concatenate([a.column, b.column]),
        np.concatenate([a.value, b.value]),
        np.concatenate([a.constant, b.constant]),
    )
