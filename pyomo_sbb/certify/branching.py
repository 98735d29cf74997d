"""Choose where to split a region, by trying the best candidates until their pseudo-costs can be trusted."""

import math
from typing import NamedTuple

import numpy as np

from pyomo_sbb.certify.bounding import Bounding
from pyomo_sbb.certify.relaxation import Solution, Start
from pyomo_sbb.checker.region import LOWER, UPPER
from pyomo_sbb.form.box import Box
from pyomo_sbb.jit import Floats, Ints

# A range narrower than this, relative to its ends, or wholly beyond the second, is not split.
_NARROWEST, _FARTHEST = 1e-11, 1e18
# A range without an end counts as so many of the root's.
_ENDLESS = 10.0
# A split is this share of the way from the LP's point to the middle, and keeps the second on either side.
_TO_MIDDLE, _MARGIN = 0.25, 0.2
# In a range that is vast beside the LP's point, it looks only so many times that point's size from it.
_VAST, _SIGHT = 1e4, 10.0
# How often a column is tried before its pseudo-costs count, how many are tried at once, and how hard.
_RELIABLE, _INTEGER_TRIALS, _SPATIAL_TRIALS, _PIVOTS = 2, 10, 4, 60
# What counts beside a term's priced error: an error that tangents can mend, and one without a price.
_CONVEX_WEIGHT, _UNPRICED_WEIGHT = 1e-3, 1e-2
# An operand's pseudo-cost is at least this share of the usual one, and any gain this share of the gap.
_LEAST_RATE, _LEAST_GAIN = 0.2, 1e-6


class Split(NamedTuple):
    """The part with `side` at `value` comes first. `distances` are what either part's gain is relative to."""

    column: int
    side: int
    value: float
    distances: dict[int, float]


class _Candidates(NamedTuple):
    columns: Ints
    points: Floats
    distances: dict[int, Floats]
    are_spatial: bool


class Branching:
    def __init__(self, bounding: Bounding) -> None:
        self._bounding, self._layout, self._relaxation = bounding, bounding.layout, bounding.relaxation
        self._root_widths = bounding.scribe.box().widths
        self._gains = {side: np.zeros(self._layout.size) for side in (LOWER, UPPER)}
        self._counts = {side: np.zeros(self._layout.size) for side in (LOWER, UPPER)}

    def learn(self, j: int, side: int, distance: float, gain: float) -> None:
        if distance > 0 and math.isfinite(gain):
            self._gains[side][j] += max(gain, 0.0) / distance
            self._counts[side][j] += 1

    def costliest(self, box: Box, z: Floats, prices: Floats) -> list[int]:
        """The operands whose ranges cost the bound anything, the worst first."""
        scores = self._spatial_scores(box, box.nearest(z), prices)
        return np.argsort(-scores, kind="stable")[: np.count_nonzero(scores > 0)].tolist()

    def choose(self, solution: Solution, prices: Floats, start: Start) -> Split | None:
        """None if no split could help."""
        box, value = self._relaxation.box, solution.value
        if solution.z is None:
            return self._widest(box, box.nearest(0.0))
        z = box.nearest(solution.z)
        if value > -math.inf and len(columns := self._bounding.fractional(z)):
            distances = {LOWER: 1 - z[columns] % 1, UPPER: z[columns] % 1}
            return self._best(_Candidates(columns, z[columns], distances, False), value, start)
        scores = self._spatial_scores(box, z, prices)
        if len(columns := np.flatnonzero(scores > 0)):
            if value == -math.inf:
                j = int(scores.argmax())
                return Split(j, LOWER, self._point(box, j, float(z[j])), {})
            points = np.array([self._point(box, j, float(z[j])) for j in columns.tolist()])
            distances = dict.fromkeys((LOWER, UPPER), scores[columns])
            return self._best(_Candidates(columns, points, distances, True), value, start)
        if not -math.inf < value < self._bounding.cutoff or self._layout.opaque:
            return self._widest(box, z)
        integers = self._layout.integer_variables  # beside a big M, the least fraction matters
        if not (fractions := abs(z[integers] - np.rint(z[integers]))).any():
            return None
        j = int(integers[fractions.argmax()])
        return Split(j, LOWER, math.floor(z[j]) + 0.5, {})

    def _best(self, candidates: _Candidates, value: float, start: Start) -> Split:
        columns, points, distances, are_spatial = candidates
        cutoff = self._bounding.cutoff
        gap = max(cutoff - value, _NARROWEST * (1 + abs(value))) if cutoff < math.inf else 1 + abs(value)
        gains = {side: distances[side] * self._rates(side, columns, are_spatial) for side in distances}
        balance = distances[LOWER] * distances[UPPER]

        def scores() -> Floats:
            low, high = (gain.clip(_LEAST_GAIN * gap, gap) for gain in gains.values())
            return low * high * (1 + _LEAST_GAIN * balance / balance.max())

        order = np.argsort(-scores(), kind="stable")[: _SPATIAL_TRIALS if are_spatial else None]
        trials = order[np.minimum(*self._counts.values())[columns[order]] < _RELIABLE][:_INTEGER_TRIALS]
        if len(trials) and len(columns) > 1:
            self._relaxation.load(start, box := self._relaxation.box)
            for k in trials.tolist():
                for side in gains:
                    found = self._try(box, start, int(columns[k]), side, float(points[k]), are_spatial)
                    gains[side][k] = gain = min(found - value, gap)
                    self.learn(int(columns[k]), side, float(distances[side][k]), gain)
                if (min if are_spatial else max)(gains[LOWER][k], gains[UPPER][k]) >= gap:
                    break
        k = int(scores().argmax())
        side = LOWER if gains[LOWER][k] >= gains[UPPER][k] else UPPER  # the easier first keeps the stack low
        return Split(int(columns[k]), side, float(points[k]), {s: float(d[k]) for s, d in distances.items()})

    def _rates(self, side: int, columns: Ints, are_spatial: bool) -> Floats:
        counts, gains, alike = self._counts[side], self._gains[side], self._layout.integer != are_spatial
        usual = gains[alike].sum() / counts[alike].sum() if gains[alike].any() else 1.0
        rates = np.where(counts[columns] > 0, gains[columns] / counts[columns], usual)
        return rates + _LEAST_RATE * usual * are_spatial

    def _try(self, box: Box, start: Start, j: int, side: int, value: float, is_spatial: bool) -> float:
        cutoff = self._bounding.cutoff
        if self._layout.integer[j]:
            value = float(side * math.ceil(side * value))
        if not is_spatial:
            return self._relaxation.value_with(j, side, value, cutoff, _PIVOTS)
        part = box.copy()
        (part.lower if side == LOWER else part.upper)[j] = value
        self._relaxation.load(start, part)
        return self._relaxation.solve(cutoff, _PIVOTS).value

    def _shares(self, box: Box) -> Floats:
        """Of the root's width, for each column; 0 if it cannot be split."""
        widths, near = box.widths, abs(box.nearest(0.0))
        shares = widths / np.where(self._root_widths < np.inf, self._root_widths, 1 + near + widths)
        shares = np.where(widths < np.inf, shares, _ENDLESS)
        return np.where((widths > _NARROWEST * (1e-3 + near)) & (near < _FARTHEST), shares, 0.0)

    def _spatial_scores(self, box: Box, z: Floats, prices: Floats) -> Floats:
        """What the errors of its terms cost, for each operand; the wider of two gets more."""
        layout, shares, scores = self._layout, self._shares(box), np.zeros(self._layout.size)
        terms, errors, convex = self._relaxation.estimators.errors(box, z)
        errors = np.where(convex, _CONVEX_WEIGHT * errors, errors)
        priced, relative = errors * prices[terms], errors / (1 + abs(z[terms]) + errors)
        costs = priced + _UNPRICED_WEIGHT * relative * (
            priced.max() / relative.max() if priced.any() else 1.0
        )
        x, y = layout.left[terms], layout.right[terms]
        for operand in (x, y):
            np.add.at(
                scores, operand, np.nan_to_num(costs * shares[operand] / np.maximum(shares[x], shares[y]))
            )
        return scores.clip(0.0, 1e100)

    def _widest(self, box: Box, z: Floats) -> Split | None:
        eligible = self._layout.is_operand.copy()
        eligible[self._layout.integer_variables] = True
        shares = self._shares(box) * eligible
        j = int(shares.argmax())
        return Split(j, LOWER, self._point(box, j, float(z[j])), {}) if shares[j] > 0 else None

    def _point(self, box: Box, j: int, x: float) -> float:
        low, high, size = float(box.lower[j]), float(box.upper[j]), 1 + abs(x)
        if high - low > _VAST * size:
            low, high = max(low, x - _SIGHT * size), min(high, x + _SIGHT * size)
        margin = _MARGIN * (high - low)
        point = min(max(x + _TO_MIDDLE * ((low + high) / 2 - x), low + margin), high - margin)
        if self._layout.integer[j]:
            return min(point // 1, high - 1) + 0.5
        return 0.0 if low + margin < 0 < high - margin and abs(point) < margin else point
