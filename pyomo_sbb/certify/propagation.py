"""Find the bounds that rows and terms imply, and prove those that are worth a step."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from pyomo_sbb.certify.layout import Layout
from pyomo_sbb.certify.scribe import NAMES, Scribe, approximate
from pyomo_sbb.checker.exact import INF
from pyomo_sbb.checker.model import ONE
from pyomo_sbb.checker.region import LOWER, UPPER
from pyomo_sbb.clock import Clock

# The share of its range that a bound must gain: of an operand, and of any other column.
_OPERAND_GAIN, _OTHER_GAIN = 0.1, 0.3
# A gain below this, relative to the bound, is rounding.
_NARROW = 1e-9
# Any gain counts for an integer with fewer values than the first. No range counts as wider than the second
# times the bound that moves.
_FEW_VALUES, _WIDEST = 100, 1e3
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
    """A task is the position of one side of a row, or the negated column of a term."""

    def __init__(self, scribe: Scribe, layout: Layout, rows: Sequence[int], clock: Clock) -> None:
        self._scribe, self._clock, model = scribe, clock, scribe.model
        self._reasons = [[1, i] for i in rows] + [[-1, i] for i in rows if model.rows[i].equality]
        self._rows = [
            [(j, near) for j, a in model.rows[i].linear.items() if (near := sign * approximate(a))]
            for sign, i in self._reasons
        ]
        self._gain = np.where(layout.is_operand, _OPERAND_GAIN, _OTHER_GAIN).tolist()
        self._arguments = {
            model.terms[j].operands[-1] for j in layout.nonlinear if model.terms[j].kind != "product"
        }
        self._tasks = [*(-j for j in layout.nonlinear), *range(len(self._rows))]
        # The tasks that a column's bound on a side matters to.
        self._readers: dict[int, list[list[int]]] = {side: [[] for _ in model.terms] for side in NAMES}
        for i, row in enumerate(self._rows):
            for j, a in row:
                self._readers[UPPER if a > 0 else LOWER][j].append(i)
        for j in layout.nonlinear:
            for k in {j, *model.terms[j].operands}:
                for readers in self._readers.values():
                    readers[k].append(-j)

    def run(self, passes: int, moved: Iterable[tuple[int, int]] | None = None) -> None:
        """From the sides of columns that have moved, or from all; with work for so many passes over all."""
        scribe, readers = self._scribe, self._readers
        waiting = dict.fromkeys(
            self._tasks if moved is None else (t for j, side in moved for t in readers[side][j])
        )
        queue, terms = deque(waiting), scribe.model.terms
        for _ in range(passes * len(self._tasks)):
            if not queue or scribe.is_closed or self._clock.expired():
                return
            task = queue.popleft()
            scribe.moved.clear()
            if task >= 0:
                self._by_row(task)
            elif terms[-task].kind == "product":
                self._by_product(-task, *terms[-task].operands)
            else:
                self._by_other(-task)
            for j, side in scribe.moved:
                for other in readers[side][j]:
                    if other not in waiting:
                        waiting[other] = None
                        queue.append(other)
            del waiting[task]

    def is_worth(self, j: int, side: int, value: float) -> bool:
        region = self._scribe.proof.region
        low, high = region.lower[j], region.upper[j]
        old = low if side == LOWER else high
        if not (gain := side * (value - old)) > _NARROW * (1e-3 + abs(old)):
            return gain == INF
        width = high - low
        if region.model.integer[j] and width < _FEW_VALUES:
            return gain > 1e-6
        if old == 0 and j in self._arguments:  # where a curve may have a pole
            return True
        return gain > self._gain[j] * (min(width, _WIDEST * (1 + abs(old))) if width < INF else 1 + abs(old))

    def _by_row(self, i: int) -> None:
        scribe, row = self._scribe, self._rows[i]
        lower, upper = scribe.region.lower, scribe.region.upper
        total, unbounded = 0.0, list[tuple[int, float]]()
        for j, a in row:
            if -INF < (end := upper[j] if a > 0 else lower[j]) < INF:
                total += a * end
            elif unbounded:
                return
            else:
                unbounded.append((j, a))
        wanted = []
        for j, a in unbounded or row:
            if unbounded or (total < abs(a) * (upper[j] - lower[j]) and j != ONE):
                side, end = (LOWER, upper[j]) if a > 0 else (UPPER, lower[j])
                if self.is_worth(j, side, (0.0 if unbounded else end) - total / a):
                    wanted.append((j, side))
        if wanted or (total < -_NARROW and not unbounded):
            reasons = [self._reasons[i]]
            scribe.tighten(reasons, scribe.reach(reasons), wanted)

    def _by_product(self, w: int, x: int, y: int) -> None:
        scribe = self._scribe
        lower, upper = scribe.region.lower, scribe.region.upper
        corners = [a * b if a and b else 0.0 for a in (lower[x], upper[x]) for b in (lower[y], upper[y])]
        low, high = max(min(corners), 0.0) if x == y else min(corners), max(corners)
        if self.is_worth(w, LOWER, low) or self.is_worth(w, UPPER, high):
            scribe.take_image(w)
        if scribe.is_closed or not (lower[w] > low or upper[w] < high):
            return
        if x == y:
            inner, outer = math.sqrt(max(lower[w], 0.0)), math.sqrt(max(upper[w], 0.0))
            self._shave(w, x, LOWER, inner if lower[x] > -inner else -outer)
            self._shave(w, x, UPPER, -inner if upper[x] < inner else outer)
            return
        for factor, other in ((x, y), (y, x)):
            if lower[other] >= 0 or upper[other] <= 0:
                sign = 1 if lower[other] >= 0 else -1
                least, most = sorted((abs(lower[other]), abs(upper[other])))
                for side, end in ((LOWER, lower[w]), (UPPER, upper[w])):
                    if divisor := most if side * end > 0 else least:
                        self._shave(w, factor, sign * side, sign * end / divisor)

    def _by_other(self, j: int) -> None:
        scribe, term = self._scribe, self._scribe.model.terms[j]
        scribe.take_image(j)
        region, k = scribe.region, term.operands[0]
        ends = [end for end in (region.lower[j], region.upper[j]) if math.isfinite(end)]
        if term.kind == "power":
            crossings = [float(np.power(abs(end), approximate(1 / term.data))) for end in ends]
        else:
            crossings = [float(_INVERSES[term.kind](end)) for end in ends if term.kind in _INVERSES]
        for value in crossings + [-x for x in crossings] * (term.kind in ("power", "abs", "cosh")):
            near = _NARROW * abs(value)
            if region.lower[k] + near < value < region.upper[k] - near:
                self._shave(j, k, LOWER, value)
                self._shave(j, k, UPPER, value)

    def _shave(self, j: int, k: int, side: int, value: float) -> None:
        if self.is_worth(k, side, value) and not self._scribe.is_closed:
            value -= side * max(_MARGIN * abs(value), _LEAST_MARGIN)
            if self._scribe.take("shave", j, k, NAMES[side], value):
                self._scribe.moved.append((k, side))
