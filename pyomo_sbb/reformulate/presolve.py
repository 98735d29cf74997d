"""Remove original variables that a row determines, and turn rows on one variable into bounds."""

import math
from collections import defaultdict, deque

from pyomo_sbb.clock import Clock
from pyomo_sbb.form.draft import Draft, Row
from pyomo_sbb.form.form import SUM, VARIABLE
from pyomo_sbb.reformulate.algebra import Affine, moderate

# A pivot further than this from its row's other coefficients would magnify the row's tolerance.
_WIDEST_RATIO = 1e4
# A chain of substitutions multiplies costs; it ends here, well short of overflow.
_LARGEST_COST = 1e30
# A limit within this of an integer rounds to it.
_INTEGER_SLACK = 1e-6


class Presolve:
    """Rewrites the draft's rows and the objective. `solved` is the way back, to be read from its end."""

    def __init__(self, draft: Draft, objective: Affine, guards: list[int]) -> None:
        self.draft = draft
        self.cost, self.offset = dict(objective[0]), objective[1]
        self.solved: list[tuple[int, Affine]] = []
        self._rows = dict(enumerate(draft.rows))
        self._rows_of: dict[int, set[int]] = defaultdict(set)
        for i, row in self._rows.items():
            for j in row.linear:
                self._rows_of[j].add(i)
        self._removable = [
            op == VARIABLE and not whole for op, whole in zip(draft.op, draft.integer, strict=True)
        ]
        for j in draft.reachable([*self._rows_of, *self.cost, *guards]).nonzero()[0].tolist():
            for operand in draft.operands(j):
                self._removable[operand] = False
        self._queue = deque(self._rows)

    def run(self, clock: Clock) -> None:
        while self._queue:
            clock.check()
            i = self._queue.popleft()
            row = self._rows.get(i)
            if row is None or not row.linear:
                continue
            if len(row.linear) == 1:
                self._make_bounds(i, row)
            elif (choice := self._pivot(row)) is not None:
                self._eliminate(i, row, *choice)
        self.draft.rows = list(self._rows.values())

    def _make_bounds(self, i: int, row: Row) -> None:
        ((j, a),) = row.linear.items()
        low, high = (row.lower / a, row.upper / a) if a > 0 else (row.upper / a, row.lower / a)
        if self.draft.integer[j]:  # splits and rounding rely on whole bounds
            low, high = _round_up(low), -_round_up(-high) + 0.0
        low, high = max(low, self.draft.lower[j]), min(high, self.draft.upper[j])
        # Whether crossed bounds are mere rounding is for propagation to judge, from the row.
        if low <= high and low < math.inf and high > -math.inf:
            self.draft.lower[j], self.draft.upper[j] = low, high
            self._rows_of[j].remove(i)
            del self._rows[i]
            if len(self._rows_of[j]) == 1:
                self._queue.extend(self._rows_of[j])

    def _pivot(self, row: Row) -> tuple[int, float] | None:
        """A variable to solve the row for, and the value that the row then takes."""
        if not row.upper - row.lower >= 0:  # no point satisfies it, which substituting would hide
            return None
        draft, equality = self.draft, row.lower == row.upper
        pair = equality and len(row.linear) == 2
        candidates = [j for j in row.linear if self._removable[j] and (pair or len(self._rows_of[j]) == 1)]
        # A linear row is left whole: it may yield reduction constraints.
        if not candidates or not (pair or any(draft.op[j] > SUM for j in row.linear)):
            return None
        largest = max(map(abs, row.linear.values()))
        for j in sorted(candidates, key=lambda j: len(self._rows_of[j])):
            a, cost = row.linear[j], self.cost.get(j, 0.0)
            if abs(cost) * largest > _LARGEST_COST * abs(a) or (pair and not self._scales_well(row, j)):
                continue
            if equality and (cost or largest < _WIDEST_RATIO * abs(a)):
                return j, row.lower
            # The objective pushes the variable against the row, and no bound stops it first.
            limit = row.lower if cost * a > 0 else row.upper
            if cost and math.isinf(draft.lower[j] if cost > 0 else draft.upper[j]) and math.isfinite(limit):
                return j, limit
        return None

    def _scales_well(self, pair: Row, j: int) -> bool:
        """Whether j can give way to the row's other variable, leaving moderate coefficients in every row."""
        (ratio,) = [abs(v / pair.linear[j]) for k, v in pair.linear.items() if k != j]
        return 1 / _WIDEST_RATIO <= ratio <= _WIDEST_RATIO and all(
            moderate(ratio * self._rows[i].linear[j]) for i in self._rows_of[j]
        )

    def _eliminate(self, i: int, row: Row, j: int, value: float) -> None:
        a = row.linear.pop(j)
        rest, constant = {k: -v / a for k, v in row.linear.items()}, value / a
        self.solved.append((j, (rest, constant)))
        self._removable[j] = False
        # What is left of the row keeps the variable within its bounds.
        ends = value - a * self.draft.lower[j], value - a * self.draft.upper[j]
        row.lower, row.upper = min(ends), max(ends)
        if self.draft.lower[j] > self.draft.upper[j]:
            row.lower, row.upper = row.upper, row.lower
        self._queue.append(i)
        if cost := self.cost.pop(j, 0.0):
            self.offset += cost * constant
            for k, v in rest.items():
                _accumulate(self.cost, k, cost * v)
        for other in sorted(self._rows_of.pop(j) - {i}):
            target = self._rows[other]
            scale = target.linear.pop(j)
            target.lower, target.upper = target.lower - scale * constant, target.upper - scale * constant
            for k, v in rest.items():
                kept = _accumulate(target.linear, k, scale * v)
                (self._rows_of[k].add if kept else self._rows_of[k].discard)(other)
            if len(target.linear) <= 2:
                self._queue.append(other)
        if row.lower == -math.inf and row.upper == math.inf:
            del self._rows[i]
            for k in rest:
                self._rows_of[k].discard(i)
                if len(self._rows_of[k]) == 1:
                    self._queue.extend(self._rows_of[k])


def _round_up(limit: float) -> float:
    return float(math.ceil(limit - _INTEGER_SLACK - 1e-13 * abs(limit))) if abs(limit) < 1e300 else limit


def _accumulate(linear: dict[int, float], j: int, amount: float) -> bool:
    """Add to a coefficient; one that cancels to rounding error is removed. Whether it remains."""
    total = linear.get(j, 0.0) + amount
    if abs(total) <= 4e-16 * abs(amount):
        linear.pop(j, None)
        return False
    linear[j] = total
    return True
