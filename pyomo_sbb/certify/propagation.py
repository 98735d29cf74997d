"""Find the bounds that rows and terms imply, and prove those that are worth a step."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np

from pyomo_sbb.certify.layout import Entries, Layout
from pyomo_sbb.certify.scribe import NAMES, Scribe, approximate
from pyomo_sbb.checker.region import LOWER, UPPER
from pyomo_sbb.form.box import Box
from pyomo_sbb.jit import Bools, Floats, Ints

# The share of its range that a bound must gain: of an operand, and of any other column.
_OPERAND_GAIN, _OTHER_GAIN = 0.05, 0.25
# Ranges narrower than this, relative to their ends, are left as they are.
_NARROW = 1e-9
# A shaved bound stays this far from the true one, relatively and absolutely, as the part cut off is closed.
_MARGIN, _LEAST_MARGIN = 1e-13, 1e-30
_INVERSES: dict[str, Callable[[float], float]] = {
    "exp": np.log,
    "log": np.exp,
    "log10": lambda w: np.power(10.0, w),
    "abs": np.abs,
    "asin": np.sin,
    "acos": np.cos,
    "atan": np.tan,
    "sinh": np.arcsinh,
    "cosh": np.arccosh,
    "tanh": np.arctanh,
    "asinh": np.sinh,
    "acosh": np.cosh,
    "atanh": np.tanh,
}


class Propagation:
    def __init__(self, scribe: Scribe, layout: Layout, rows: Sequence[int]) -> None:
        self._scribe, self._layout, known = scribe, layout, scribe.model.rows
        self._reasons = [[1, i] for i in rows] + [[-1, i] for i in rows if known[i].equality]
        self._rows = Entries.of([{j: sign * a for j, a in known[i].linear.items()} for sign, i in self._reasons])
        self._sides = np.where(self._rows.value > 0, LOWER, UPPER)
        self._gain = np.where(layout.is_operand, _OPERAND_GAIN, _OTHER_GAIN)
        self._others = np.array([*layout.curves, *layout.opaque, *layout.quotients], np.int64)

    def run(self, rounds: int, before: Box | None = None) -> None:
        """`before` is a box for which this has been done."""
        scribe = self._scribe
        for _ in range(rounds):
            moved = False
            for find in (self._by_rows, self._by_products):
                moved |= not scribe.is_closed and find(scribe.box())
            if len(self._others) and not scribe.is_closed:
                box = scribe.box()
                moved |= self._by_others(box, before)
                before = box
            if not moved or scribe.is_closed:
                return

    def is_worth(self, box: Box, columns: Ints, sides: Ints | int, values: Floats) -> Bools:
        low, high = box.lower[columns], box.upper[columns]
        old = np.where(sides == LOWER, low, high)
        gain, size = sides * (values - old), np.minimum(high - low, 1e3 * (1 + abs(old)))
        size = np.where(high - low < np.inf, size, 1 + abs(old))
        enough = np.maximum(self._gain[columns] * size, _NARROW * (1e-3 + abs(old)))
        enough = np.where(self._layout.integer[columns] & (high - low < 100), 1e-6, enough)
        return np.isfinite(values) & ((gain > enough) | np.isinf(old))

    def _by_rows(self, box: Box) -> bool:
        scribe, rows, sides = self._scribe, self._rows, self._sides
        ends = np.where(sides == LOWER, box.upper[rows.column], box.lower[rows.column])
        is_open = np.isinf(ends)
        ends[is_open] = 0.0
        total, open_count = rows.sums(rows.value * ends) + rows.constant, rows.sums(is_open * 1.0)
        limits = ends - total[rows.row] / rows.value
        worth = (open_count[rows.row] == is_open) & self.is_worth(box, rows.column, sides, limits)
        best: dict[tuple[int, int], tuple[float, int]] = {}
        for i, j, side, limit in zip(*(a[worth].tolist() for a in (rows.row, rows.column, sides, limits)), strict=True):
            if (j, side) not in best or side * limit > best[j, side][0]:
                best[j, side] = side * limit, i
        wanted: dict[int, list[tuple[int, int]]] = defaultdict(list)
        for i in np.flatnonzero((total < -_NARROW) & (open_count == 0))[:1].tolist():
            wanted[i] = []
        for bound, (_, i) in best.items():
            wanted[i].append(bound)
        moved = False
        for i, bounds in wanted.items():
            if not scribe.is_closed:
                reasons = [self._reasons[i]]
                moved |= scribe.tighten(reasons, scribe.reach(reasons), bounds)
        return moved

    def _by_products(self, box: Box) -> bool:
        layout, scribe, (lower, upper) = self._layout, self._scribe, box
        if not len(w := layout.products):
            return False
        x, y = layout.left[w], layout.right[w]
        corners = np.array([a * b for a in (lower[x], upper[x]) for b in (lower[y], upper[y])])
        corners[np.isnan(corners)] = 0.0
        low, high = corners.min(axis=0), corners.max(axis=0)
        low = np.where(x == y, np.maximum(low, 0.0), low)
        moved = False
        for j in w[self.is_worth(box, w, LOWER, low) | self.is_worth(box, w, UPPER, high)].tolist():
            moved |= not scribe.is_closed and scribe.take_image(j)
        # Only a column that is tighter than its image can tell its operands anything.
        w = w[(lower[w] > low) | (upper[w] < high)]
        if not len(w):
            return moved
        w, x, y = np.tile(w, 2), np.append(layout.left[w], layout.right[w]), np.append(layout.right[w], layout.left[w])
        for side, values in zip((LOWER, UPPER), _factor_range(box, w, x, y), strict=True):
            worth = self.is_worth(box, x, side, values)
            for j, k, value in zip(w[worth].tolist(), x[worth].tolist(), values[worth].tolist(), strict=True):
                moved |= self._shave(j, k, side, value)
        return moved

    def _by_others(self, box: Box, before: Box | None) -> bool:
        layout, scribe, columns = self._layout, self._scribe, self._others
        changed = np.ones(layout.size, np.bool_)
        if before is not None:
            changed = (box.lower != before.lower) | (box.upper != before.upper)
        moved = False
        for j in columns[changed[layout.left[columns]] | changed[layout.right[columns]]].tolist():
            moved |= not scribe.is_closed and scribe.take_image(j) and bool(layout.is_operand[j])
        for j in columns[changed[columns]].tolist():
            k, region = int(layout.left[j]), scribe.region
            for value in self._preimages(j):
                low, high = region.lower[k], region.upper[k]
                least = _OPERAND_GAIN * min(high - low, 1 + abs(value))
                if low < value < high:
                    moved |= value - low > least and self._shave(j, k, LOWER, value)
                    moved |= high - value > least and self._shave(j, k, UPPER, value)
        return moved

    def _preimages(self, j: int) -> list[float]:
        """Where a curve may cross the bounds of its column."""
        term, region = self._scribe.model.terms[j], self._scribe.region
        ends = [end for end in (region.lower[j], region.upper[j]) if math.isfinite(end)]
        if term.kind == "power":
            found = [float(np.power(abs(end), 1 / approximate(term.data))) for end in ends]
        else:
            found = [float(_INVERSES[term.kind](end)) for end in ends if term.kind in _INVERSES]
        return found + [-x for x in found] * (term.kind in ("power", "abs", "cosh"))

    def _shave(self, j: int, k: int, side: int, value: float) -> bool:
        scribe = self._scribe
        value -= side * max(_MARGIN * abs(value), _LEAST_MARGIN)
        if scribe.is_closed or side * value <= side * scribe.region.bound(k, side):
            return False
        return scribe.take("shave", j, k, NAMES[side], value)


def _factor_range(box: Box, w: Ints, x: Ints, y: Ints) -> tuple[Floats, Floats]:
    """What w == x * y leaves x; NaN where it says nothing."""
    lower, upper = box
    flip = upper[y] <= 0
    least, most = abs(np.where(flip, upper[y], lower[y])), abs(np.where(flip, lower[y], upper[y]))
    w_low, w_high = np.where(flip, -upper[w], lower[w]), np.where(flip, -lower[w], upper[w])
    has_sign = flip | (lower[y] >= 0)
    low = np.where(w_low > 0, w_low / most, w_low / least)
    high = np.where(w_high < 0, w_high / most, w_high / least)
    low, high = np.where(has_sign, low, np.nan), np.where(has_sign, high, np.nan)
    inner, outer = np.sqrt(np.maximum(lower[w], 0.0)), np.sqrt(upper[w])
    return (
        np.where(x == y, np.where(lower[x] > -inner, inner, -outer), low),
        np.where(x == y, np.where(upper[x] < inner, -inner, outer), high),
    )
