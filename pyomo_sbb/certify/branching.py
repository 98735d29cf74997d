"""Choose where to split a region, by trying the best candidates until their pseudo-costs can be trusted."""

import math
from typing import NamedTuple

import numpy as np

from pyomo_sbb.certify.layout import Layout
from pyomo_sbb.certify.relaxation import Relaxation, Solution, Start
from pyomo_sbb.checker.region import LOWER, UPPER
from pyomo_sbb.form.box import Box
from pyomo_sbb.jit import Floats, Ints

_WHOLE = 1e-6
# A range narrower than this, relative to its ends, or wholly beyond the second, is not split.
_NARROWEST, _FARTHEST = 1e-11, 1e18
# A split keeps this share of the range on either side, and looks no farther from the LP's point than this.
_MARGIN, _SIGHT = 0.2, 10.0
# How often a column is tried before its pseudo-costs count, how many are tried at once, and how hard.
_RELIABLE, _TRIALS, _SPATIAL_TRIALS, _PIVOTS = 2, 10, 4, 60
# Where a product must vanish, a factor is split this near to zero.
_NEAR_ZERO = 1e-9


class Split(NamedTuple):
    """The part with `side` at `value` comes first. `distances` are what either part's gain is relative to."""

    column: int
    side: int
    value: float
    distances: dict[int, float]


class Branching:
    def __init__(self, layout: Layout, relaxation: Relaxation, variables: Ints, root: Box) -> None:
        self._layout, self._relaxation = layout, relaxation
        self._integers = variables[layout.integer[variables]]
        self._root_widths = root.upper - root.lower
        # By side, where index -1 is UPPER, and by column.
        self._gains, self._counts = np.zeros((3, layout.size)), np.zeros((3, layout.size))

    def learn(self, j: int, side: int, distance: float, gain: float) -> None:
        if distance > 0 and math.isfinite(gain):
            self._gains[side, j] += max(gain, 0.0) / distance
            self._counts[side, j] += 1

    def fractional(self, z: Floats) -> Ints:
        return self._integers[abs(z[self._integers] - np.rint(z[self._integers])) > _WHOLE]

    def is_convex_at(self, box: Box, z: Floats) -> bool:
        """Whether tangents could mend all that is wrong with z."""
        _, errors, convex = self._relaxation.estimators.errors(box, z)
        return not len(self.fractional(z)) and not errors[~convex].any()

    def choose(self, solution: Solution, prices: Floats, start: Start, cutoff: float) -> Split | None:
        box, z = self._relaxation.box, solution.z
        if z is None:
            return self._widest(box, box.nearest(0.0))
        z = z.clip(box.lower, box.upper)
        if len(columns := self.fractional(z)) and solution.value > -math.inf:
            share = z[columns] % 1
            return self._best(columns, z[columns], 1 - share, share, solution.value, start, cutoff, False)
        scores = self._spatial_scores(box, z, prices)
        if not len(columns := np.flatnonzero(scores > 0)):
            return self._widest(box, z) if solution.value == -math.inf or self._layout.opaque else None
        points = np.array([self._point(box, j, float(z[j])) for j in columns.tolist()])
        if solution.value == -math.inf:
            best = int(scores[columns].argmax())
            return Split(int(columns[best]), LOWER, float(points[best]), {})
        return self._best(columns, points, scores[columns], scores[columns], solution.value, start, cutoff, True)

    def _best(
        self, columns: Ints, points: Floats, up: Floats, down: Floats, value: float, start: Start, cutoff: float, spatial: bool
    ) -> Split:
        gap = cutoff - value if cutoff < math.inf else 1 + abs(value)
        gap = max(gap, 1e-12 * (1 + abs(value)))
        distances, gains = {LOWER: up, UPPER: down}, {}
        alike = self._layout.integer != spatial
        for side in distances:
            counts, sums = self._counts[side], self._gains[side]
            usual = sums[alike].sum() / counts[alike].sum() if sums[alike].any() else 1.0
            rates = np.where(counts[columns] > 0, sums[columns] / counts[columns], usual)
            gains[side] = distances[side] * ((rates + 0.2 * usual) if spatial else rates)

        def scores() -> Floats:
            return np.prod([gain.clip(1e-6 * gap, gap) for gain in gains.values()], axis=0) * (1 + 1e-6 * up * down / (up * down).max())

        order = np.argsort(-scores(), kind="stable")
        is_new = np.minimum(self._counts[LOWER], self._counts[UPPER])[columns[order]] < _RELIABLE
        trials = order[is_new][:_TRIALS] if not spatial else order[:_SPATIAL_TRIALS][is_new[:_SPATIAL_TRIALS] | _ALWAYS]
        if len(trials) and len(columns) > 1:
            self._relaxation.load(start, box := self._relaxation.box)
            for k in trials.tolist():
                j = int(columns[k])
                for side in gains:
                    found = self._try(box, start, j, side, float(points[k]), cutoff, spatial)
                    gains[side][k] = gain = min(found - value, gap)
                    self.learn(j, side, float(distances[side][k]), gain)
                if max(gains[LOWER][k], gains[UPPER][k]) >= gap and (not spatial or min(gains[LOWER][k], gains[UPPER][k]) >= gap):
                    break
        k = int(scores().argmax())
        side = LOWER if gains[LOWER][k] >= gains[UPPER][k] else UPPER  # the easier part first keeps the stack low
        j = int(columns[k])
        return Split(j, side, float(points[k]), {side: float(d[k]) for side, d in distances.items()})

    def _try(self, box: Box, start: Start, j: int, side: int, value: float, cutoff: float, spatial: bool) -> float:
        if self._layout.integer[j]:
            value = side * math.ceil(side * value)
        if not spatial:
            return self._relaxation.value_with(j, side, value, cutoff, _PIVOTS)
        part = box.copy()
        part[side == UPPER][j] = value
        self._relaxation.load(start, part)
        return self._relaxation.solve(cutoff, _PIVOTS).value

    def _shares(self, box: Box) -> Floats:
        """Of the root's width, for each column; 0 if it cannot be split."""
        widths, near = box.upper - box.lower, abs(box.nearest(0.0))
        shares = np.where(self._root_widths < np.inf, widths / self._root_widths, widths / (1 + near + widths))
        shares = np.where(widths < np.inf, shares, 10.0)
        return np.where((widths > _NARROWEST * (1e-3 + near)) & (near < _FARTHEST), shares, 0.0)

    def _spatial_scores(self, box: Box, z: Floats, prices: Floats) -> Floats:
        layout, shares = self._layout, self._shares(box)
        terms, errors, convex = self._relaxation.estimators.errors(box, z)
        if errors[~convex].any():
            errors = np.where(convex, 1e-3 * errors, errors)
        priced, relative = errors * prices[terms], errors / (1 + abs(z[terms]) + errors)
        costs = priced + 1e-2 * relative * (priced.max() / relative.max() if priced.any() else 1.0)
        scores = np.zeros(layout.size)
        x, y = layout.left[terms], layout.right[terms]
        larger = np.maximum(np.maximum(shares[x], shares[y]), 1e-300)
        for operand in (x, y):
            np.add.at(scores, operand, costs * shares[operand] / larger)
        return np.nan_to_num(scores, posinf=1e100)

    def _widest(self, box: Box, z: Floats) -> Split | None:
        eligible = self._layout.is_operand.copy()
        eligible[self._integers] = True
        shares = self._shares(box) * eligible
        j = int(shares.argmax())
        return Split(j, LOWER, self._point(box, j, float(z[j])), {}) if shares[j] > 0 else None

    def _point(self, box: Box, j: int, x: float) -> float:
        sight = _SIGHT * (1 + abs(x))
        low, high = float(box.lower[j]), float(box.upper[j])
        if high - low > 1e3 * sight:
            low, high = max(low, x - sight), min(high, x + sight)
        margin = _MARGIN * (high - low)
        point = min(max(0.75 * x + 0.125 * (low + high), low + margin), high - margin)
        if self._layout.integer[j]:
            return min(math.floor(point), high - 1) + 0.5
        return 0.0 if low + margin < 0 < high - margin and abs(point) < margin else point


_ALWAYS = False
