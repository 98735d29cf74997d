"""Remove original variables that a row determines, and turn rows on one variable into bounds."""

import math
from collections import defaultdict, deque

from pyomo_sbb.clock import Clock
from pyomo_sbb.form.draft import Linear, Row
from pyomo_sbb.form.form import SUM, VARIABLE
from pyomo_sbb.form.radius import (
    INTEGER_SLACK,
    Inexact,
    absorbs,
    excess,
    minus,
    negated,
    over,
    plus,
    radius,
    round_up,
    times,
)
from pyomo_sbb.reformulate.affine import Affine, accumulate
from pyomo_sbb.reformulate.algebra import Algebra, moderate
from pyomo_sbb.reformulate.parallel_rows import merge_parallel_rows

# A pivot further than this from its row's other coefficients would magnify the row's tolerance.
_WIDEST_RATIO = 1e4
# A chain of substitutions multiplies costs; it ends here, well short of overflow.
_LARGEST_COST = 1e30
# A row whose limits have a larger radius than this stays beside the bounds that it gives.
_ACCURATE = 1e-10
# Radii multiply along a chain of substitutions. It ends at a row whose numbers have this relative radius.
_SUBSTITUTABLE = 1e-12
# Dual fixing adds no more than this to a row's limits, which would blur them.
_LARGEST_FIXED, _FIXING_ROUNDS = 1e6, 3


class Presolve:
    """Rewrites the draft's rows and the objective. `solved` is the way back, to be read from its end."""

    def __init__(self, algebra: Algebra, objective: Affine, dual_fixing: bool = False) -> None:
        self.draft = draft = algebra.draft
        self._residues = algebra.residues
        self.cost, self.offset = dict(objective[0]), objective[1]
        self.solved: list[tuple[int, Affine]] = []
        is_linear = [op == VARIABLE for op in draft.op]  # whether only rows and the cost hold it
        used = {j for row in draft.rows for j in row.linear}
        for j in draft.reachable([*used, *self.cost, *algebra.guards]).nonzero()[0].tolist():
            for operand in draft.operands(j):
                is_linear[operand] = False
        self._removable = is_linear
        self._fixable = [j for j, free in enumerate(is_linear) if free and dual_fixing]

    def run(self, clock: Clock) -> None:
        draft = self.draft
        draft.rows = merge_parallel_rows(draft.rows, self._residues)
        self._reduce(clock)
        if self.solved:  # substitution may have made more rows parallel
            height, draft.rows = len(draft.rows), merge_parallel_rows(draft.rows, self._residues)
            if len(draft.rows) < height:
                self._reduce(clock)

    def _reduce(self, clock: Clock) -> None:
        self._rows = dict(enumerate(self.draft.rows))
        self._rows_of: dict[int, set[int]] = defaultdict(set)
        for i, each in self._rows.items():
            for j in each.linear:
                self._rows_of[j].add(i)
        clock.check()
        self._queue = deque(self._rows)
        self._empty_queue(clock)
        for _ in range(_FIXING_ROUNDS):
            if not [j for j in self._fixable if self._rows_of.get(j) and self._fix_if_unlocked(j)]:
                break
            self._empty_queue(clock)
        self.draft.rows = list(self._rows.values())

    def _empty_queue(self, clock: Clock) -> None:
        while self._queue:
            i = self._queue.popleft()
            row = self._rows.get(i)
            if row is None or not row.linear:
                continue
            if len(row.linear) == 1:
                self._make_bounds(i, row)
            elif (choice := self._pivot(row)) is not None:
                clock.check()
                self._eliminate(i, row, *choice)

    def _fix_if_unlocked(self, j: int) -> bool:
        """Dual fixing: move a variable to a bound, if neither the cost nor any row objects."""
        cost = self.cost.get(j, 0.0)
        may_fall, may_rise = cost >= 0, cost <= 0
        for i in self._rows_of[j]:
            row = self._rows[i]
            below, above = (row.lower, row.upper) if row.linear[j] > 0 else (row.upper, row.lower)
            may_fall, may_rise = may_fall and math.isinf(below), may_rise and math.isinf(above)
            if not (may_fall or may_rise):
                return False
        low, high = self.draft.lower[j], self.draft.upper[j]
        value, rows = low if may_fall else high, sorted(self._rows_of[j])
        if not (low <= high and all(abs(value * self._rows[i].linear[j]) < _LARGEST_FIXED for i in rows)):
            return False
        self._replace(j, ({}, value), rows)
        self._queue.extend(rows)
        return True

    def _make_bounds(self, i: int, row: Row) -> None:
        ((j, a),) = row.linear.items()
        low, high = over(row.lower, a), over(row.upper, a)
        low, high = (low, high) if a > 0 else (high, low)
        blurred = abs(a) * max(excess(low), excess(high)) > _ACCURATE
        low, high = low - excess(low), high + excess(high)
        if self.draft.integer[j]:  # splits and rounding rely on whole bounds
            slack = INTEGER_SLACK / max(1.0, abs(a))
            low, high = float(round_up(low, slack)), 0.0 - float(round_up(-high, slack))
        low, high = max(low, self.draft.lower[j]), min(high, self.draft.upper[j])
        # Whether crossed bounds are mere rounding is for propagation to judge, from the row.
        if not (low <= high and low < math.inf and high > -math.inf):
            return
        self.draft.lower[j], self.draft.upper[j] = low, high
        if not blurred:
            self._remove(i)

    def _remove(self, i: int) -> None:
        for j in self._rows.pop(i).linear:
            self._rows_of[j].discard(i)
            if len(self._rows_of[j]) == 1:
                self._queue.extend(self._rows_of[j])

    def _pivot(self, row: Row) -> tuple[int, float] | None:
        """A variable to solve the row for, and the value that the row then takes."""
        if not row.upper - row.lower >= 0:  # no point satisfies it, which substituting would hide
            return None
        draft, equality = self.draft, row.lower == row.upper
        pair = equality and len(row.linear) == 2
        candidates = [j for j in row.linear if self._removable[j] and (pair or len(self._rows_of[j]) == 1)]
        if not (pair and self._ties_integers(row)):
            candidates = [j for j in candidates if not draft.integer[j]]
        # A linear row is left whole: it may yield reduction constraints.
        if not candidates or not (pair or max(map(draft.op.__getitem__, row.linear)) > SUM):
            return None
        largest = max(map(abs, row.linear.values()))
        for j in sorted(candidates, key=lambda j: len(self._rows_of[j])):
            a, cost = row.linear[j], self.cost.get(j, 0.0)
            if abs(cost) * largest > _LARGEST_COST * abs(a):
                continue
            if pair and len(self._rows_of[j]) > 1 and not self._scales_well(row, j):
                continue
            if _is_blurred(row, a) or self._absorbs(row, j):
                continue
            if equality and (cost or largest < _WIDEST_RATIO * abs(a)):
                return j, max(row.lower, row.upper, key=radius)
            # The objective pushes the variable against the row, and no bound stops it first.
            limit = row.lower if cost * a > 0 else row.upper
            if cost and math.isinf(draft.lower[j] if cost > 0 else draft.upper[j]) and math.isfinite(limit):
                return j, limit
        return None

    def _ties_integers(self, pair: Row) -> bool:
        """Whether either variable is whole when the other is, as the binaries of a disjunction are."""
        is_whole = all(
            self.draft.integer[j] and abs(v) == 1 and not radius(v) for j, v in pair.linear.items()
        )
        return is_whole and pair.lower % 1 == 0 and not (radius(pair.lower) or radius(pair.upper))

    def _scales_well(self, pair: Row, j: int) -> bool:
        """Whether j can give way to the row's other variable, leaving moderate coefficients in every row."""
        (ratio,) = [abs(v / pair.linear[j]) for k, v in pair.linear.items() if k != j]
        return 1 / _WIDEST_RATIO <= ratio <= _WIDEST_RATIO and all(
            moderate(ratio * self._rows[i].linear[j]) for i in self._rows_of[j]
        )

    def _absorbs(self, row: Row, j: int) -> bool:
        """Whether substituting for j would add a coefficient to one of a quite different size."""
        targets = [self.cost] if j in self.cost else []
        targets += [self._rows[i].linear for i in self._rows_of[j] if self._rows[i] is not row]
        for target in targets:
            for k, v in row.linear.items():
                if k != j and k in target and absorbs(target[k], target[j] * v / row.linear[j]):
                    return True
        return False

    def _eliminate(self, i: int, row: Row, j: int, value: float) -> None:
        a = row.linear.pop(j)
        solution = {k: over(negated(v), a) for k, v in row.linear.items()}, over(value, a)
        # What is left of the row keeps the variable within its bounds.
        low, high = (minus(value, times(a, bound)) for bound in (self.draft.upper[j], self.draft.lower[j]))
        row.lower, row.upper = (low, high) if a > 0 else (high, low)
        self._queue.append(i)
        self._replace(j, solution, sorted(self._rows_of[j] - {i}))
        if row.lower == -math.inf and row.upper == math.inf:
            self._remove(i)

    def _replace(self, j: int, solution: Affine, rows: list[int]) -> None:
        """In the cost and in these rows, which are all that still hold j."""
        self.solved.append((j, solution))
        self._removable[j] = False
        del self._rows_of[j]
        if j in self.cost:
            self.offset = plus(self.offset, self._substitute(self.cost, j, solution))
        for i in rows:
            target = self._rows[i]
            constant = self._substitute(target.linear, j, solution)
            target.lower, target.upper = minus(target.lower, constant), minus(target.upper, constant)
            for k in solution[0]:
                (self._rows_of[k].add if k in target.linear else self._rows_of[k].discard)(i)
            if len(target.linear) <= 2:
                self._queue.append(i)

    def _substitute(self, linear: Linear, j: int, solution: Affine) -> float:
        """Replace j in place. Returns the constant that this adds."""
        scale, (rest, constant) = linear.pop(j), solution
        accumulate(linear, rest, scale)
        if cancelled := {k: linear.pop(k) for k in rest if not linear[k]}:
            return self._residues.cleared((cancelled, times(scale, constant)))[1]
        return times(scale, constant)


def _is_blurred(row: Row, pivot: float) -> bool:
    numbers = (*row.linear.values(), row.lower, row.upper)
    if Inexact not in map(type, numbers):
        return False
    return any(excess(v) > _SUBSTITUTABLE * max(abs(v), abs(pivot)) for v in numbers)
