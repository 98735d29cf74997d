"""Mixed-integer rounding cuts, after Marchand and Wolsey (2001), from tableau rows and short chains of rows.

Any weighted sum of rows gives a valid cut, so the weights need not be exact. Row i takes part through
its activity, as the variable `size + i`, so that sums are equations.
"""

import math
from typing import NamedTuple

import numpy as np

from pyomo_sbb.form.box import Box
from pyomo_sbb.form.form import Form, Rows, Sparse, row_sums
from pyomo_sbb.form.radius import ALLOWED, DATA, SIGN_MARGIN, round_all_up
from pyomo_sbb.jit import Bools, Floats, Ints, Matrix, helper, kernel
from pyomo_sbb.relax.covers import IS_BINARY, MOST_MEMBERS, VALUE, WEIGHT
from pyomo_sbb.relax.knapsack import BEST, IS_INTEGER, LEAST_EFFICACY, strongest_cut

INF = math.inf
_CHAIN = 6
# Coefficients this small beside the largest are moved into the limit.
_SMALLEST = 1e-5
_MOST_PARALLEL = 0.9
_MOST_FOUND, _MOST_KEPT = 500, 50
# The relative radius of a sum of rows, whose weights come from the LP solver's factorization.
_SUMMED = 4 * ALLOWED
# Every cut is relaxed by this much more than its radius.
_SPARE = 1e-11
# A variable without a bound is allowed this many times its size, for what its residue may add.
_UNBOUNDED_REACH = 1e3
# A matrix of terms is that of `knapsack.py`, with these columns more: its t is `_SIGN * (x - _BOUND)`.
_VARIABLE, _SIGN, _BOUND, _COLUMNS = range(BEST + 1, BEST + 5)


class _Variables(NamedTuple):
    value: Floats
    lower: Floats
    upper: Floats
    integer: Bools
    # Where a continuous x is nearest to a bound sign * x + a * b <= limit, as (b, sign, a, limit).
    switch: Matrix


class _Rules(NamedTuple):
    longest: int  # the most entries of a cut
    covers: bool
    heavy: Floats  # scratch for those


class _Vector(NamedTuple):
    """A sparse vector; `listed[0]` counts its entries, which `listed[1:]` lists."""

    value: Floats
    size: Floats
    listed: Ints


@helper
def _add(vector: _Vector, j: int, amount: float) -> None:
    if vector.size[j] == 0.0:
        vector.listed[0] += 1
        vector.listed[vector.listed[0]] = j
    vector.value[j] += amount
    vector.size[j] += abs(amount) + 1e-300


@helper
def _clear(vector: _Vector) -> None:
    for k in range(1, vector.listed[0] + 1):
        vector.value[vector.listed[k]] = vector.size[vector.listed[k]] = 0.0
    vector.listed[0] = 0


@helper
def _add_row(vector: _Vector, matrix: Sparse, i: int, weight: float) -> None:
    for k in range(matrix.start[i], matrix.start[i + 1]):
        _add(vector, matrix.column[k], weight * matrix.value[k])


@helper
def _reach(v: _Variables, j: int) -> float:
    reach = max(-v.lower[j], v.upper[j])
    return reach if reach < INF else _UNBOUNDED_REACH * (1.0 + abs(v.value[j]))


@helper
def _note_term(term: Floats, j: int, weight: float, distance: float, sign: float, bound: float) -> None:
    """A sign of 0 says that the distance is from the bound that a binary gives."""
    term[_VARIABLE], term[WEIGHT], term[VALUE] = j, weight, max(distance, 0.0)
    term[_SIGN], term[_BOUND], term[IS_INTEGER], term[IS_BINARY] = sign, bound, 0.0, 0.0


@helper
def _shift(total: _Vector, v: _Variables, work: _Vector, terms: Matrix) -> tuple[int, float, float]:
    """Write `total == 0` over distances t from the nearest bounds, as `terms`.

    Returns their number (-1 if a variable has no bound), the right-hand side, and a bound on its error.
    """
    count, side, doubt = 0, 0.0, 0.0
    for k in range(1, total.listed[0] + 1):
        j = total.listed[k]
        a, reach = total.value[j], _reach(v, j)
        doubt += ALLOWED * total.size[j] * reach
        if abs(a) <= SIGN_MARGIN * _SUMMED * total.size[j]:
            doubt += abs(a) * reach
        elif v.switch[j, 0] >= 0.0:
            b, sign, slope, limit = int(v.switch[j, 0]), v.switch[j, 1], v.switch[j, 2], v.switch[j, 3]
            _add(work, b, -a * sign * slope)
            side -= a * sign * limit
            distance = limit - slope * v.value[b] - sign * v.value[j]
            _note_term(terms[count], j, -a * sign, distance, 0.0, 0.0)
            count += 1
        else:
            _add(work, j, a)
    for k in range(1, work.listed[0] + 1):
        j = work.listed[k]
        sign = 1.0 if v.value[j] - v.lower[j] <= v.upper[j] - v.value[j] else -1.0
        bound = v.lower[j] if sign > 0.0 else v.upper[j]
        side -= work.value[j] * bound
        doubt += ALLOWED * work.size[j] * (1.0 + abs(bound))
        if v.lower[j] < v.upper[j]:
            _note_term(terms[count], j, sign * work.value[j], sign * (v.value[j] - bound), sign, bound)
            terms[count, IS_INTEGER] = v.integer[j]
            terms[count, IS_BINARY] = v.integer[j] and v.upper[j] - v.lower[j] == 1.0
            count += 1
    _clear(work)
    return (count if abs(side) < 1e9 else -1), side, doubt


@helper
def _write_cut(
    total: _Vector,
    matrix: Sparse,
    v: _Variables,
    cut: _Vector,
    terms: Matrix,
    rules: _Rules,
    out: Rows,
    efficacy: Floats,
    made: int,
) -> int:
    """Append the best rounding of `total == 0` to `out` if it cuts the point off. Returns the new count."""
    count, side, doubt = _shift(total, v, cut, terms)
    limit, longest = strongest_cut(terms, count, side, doubt, rules.covers, rules.heavy), rules.longest
    size, end = len(v.value) - (len(matrix.start) - 1), out.matrix.start[made]
    if limit == INF or made == len(efficacy) or end + longest > len(out.matrix.value):
        return made
    magnitude = abs(limit)
    for i in range(count):
        j, sign, a = int(terms[i, _VARIABLE]), terms[i, _SIGN], terms[i, BEST]
        if a == 0.0:
            continue
        if sign == 0.0:  # t = limit - slope * b - sign * x
            _add(cut, j, -a * v.switch[j, 1])
            _add(cut, int(v.switch[j, 0]), -a * v.switch[j, 2])
            moved = -a * v.switch[j, 3]
        else:
            moved = a * sign * terms[i, _BOUND]
            if j < size:
                _add(cut, j, a * sign)
            else:
                _add_row(cut, matrix, j - size, a * sign)
        limit, magnitude = limit + moved, magnitude + abs(moved)
    largest = activity = norm = 0.0
    for k in range(1, cut.listed[0] + 1):
        largest = max(largest, abs(cut.value[cut.listed[k]]))
    first = end
    for k in range(1, cut.listed[0] + 1):
        j = cut.listed[k]
        a = cut.value[j]
        magnitude += cut.size[j] * _reach(v, j)
        least = (
            a * (v.lower[j] if a > 0.0 else v.upper[j]) if abs(a) > SIGN_MARGIN * DATA * cut.size[j] else 0.0
        )
        if abs(a) < _SMALLEST * largest or v.lower[j] == v.upper[j]:
            limit -= least
        elif end - first == longest:
            limit = INF
        else:
            out.matrix.column[end], out.matrix.value[end] = j, a
            activity, norm, end = activity + a * v.value[j], norm + a * a, end + 1
    _clear(cut)
    limit += SIGN_MARGIN * ALLOWED * magnitude + _SPARE
    if not (norm > 0.0 and activity - limit > LEAST_EFFICACY * math.sqrt(norm)):
        return made
    out.upper[made], out.matrix.start[made + 1], efficacy[made] = (
        limit,
        end,
        (activity - limit) / math.sqrt(norm),
    )
    return made + 1


@kernel
def _separate(
    matrix: Sparse,
    by_column: Sparse,
    weights: Sparse,
    chained: int,
    v: _Variables,
    distance: Floats,
    total: _Vector,
    cut: _Vector,
    terms: Matrix,
    rules: _Rules,
    out: Rows,
    efficacy: Floats,
) -> int:
    """Round each row of weights. From number `chained` on, a failure adds a row and tries again."""
    made, size = 0, len(by_column.start) - 1
    for start in range(len(weights.start) - 1):
        for k in range(weights.start[start], weights.start[start + 1]):
            _add_row(total, matrix, weights.column[k], weights.value[k])
            _add(total, size + weights.column[k], -weights.value[k])
        for _ in range(_CHAIN if start >= chained else 1):
            before, made = made, _write_cut(total, matrix, v, cut, terms, rules, out, efficacy, made)
            # Eliminate the continuous variable that is furthest from its bounds.
            furthest, row, weight = 1e-6, -1, 0.0
            for k in range(1, total.listed[0] + 1 if made == before else 0):
                j = total.listed[k]
                if j < size and distance[j] > furthest and abs(total.value[j]) > 1e-9 * total.size[j]:
                    for e in range(by_column.start[j], by_column.start[j + 1]):
                        if total.size[size + by_column.column[e]] == 0.0 and abs(
                            by_column.value[e]
                        ) > 1e-4 * abs(total.value[j]):
                            furthest, row, weight = (
                                distance[j],
                                by_column.column[e],
                                -total.value[j] / by_column.value[e],
                            )
                            break
            if row < 0:
                break
            _add_row(total, matrix, row, weight)
            _add(total, size + row, -weight)
        _clear(total)
    return made


class RoundingCuts:
    def __init__(self, form: Form, variable_bounds: Rows | None, longest: int, covers: bool) -> None:
        """`variable_bounds` are rows `sign * x + a * b <= limit` with binary b, as probing gives them."""
        self._integer, self._rules = form.integer, _Rules(longest, covers, np.zeros(MOST_MEMBERS))
        self._out = Rows.blank(_MOST_FOUND, _MOST_FOUND * longest)
        table = np.zeros((0, 5))
        if variable_bounds is not None:
            _, column, value = variable_bounds.matrix
            table = np.column_stack([column.reshape(-1, 2), value.reshape(-1, 2), variable_bounds.upper])
        self._bounds = table[~form.integer[table[:, 0].astype(np.int64)]]

    def separate(self, rows: Rows, is_cut: Bools, tableau: Sparse, x: Floats, box: Box) -> Rows | None:
        """Cuts that hold in the box and not at x, from the given weights and from chains of tight rows."""
        matrix, size, height = rows.matrix, len(x), rows.matrix.height
        entry_rows, activity = matrix.entry_rows(), matrix.times(x)
        whole = (
            row_sums(entry_rows, 1.0 * (~self._integer[matrix.column] | (matrix.value % 1 != 0)), height) == 0
        )
        whole &= ~is_cut
        low = np.where(whole, round_all_up(rows.lower), rows.lower)
        high = np.where(whole, -round_all_up(-rows.upper), rows.upper)
        distance, switch = self._nearest_bounds(x, box, size + height)
        variables = _Variables(
            np.append(x, activity),
            np.append(box.lower, low),
            np.append(box.upper, high),
            np.append(self._integer, whole),
            switch,
        )
        tight = (
            np.minimum(activity - rows.lower, rows.upper - activity) < 1e-6 * (1 + abs(activity))
        ) & ~is_cut
        starts = np.flatnonzero(tight)
        used = np.flatnonzero(tight[entry_rows] & (matrix.value != 0))
        used = used[np.argsort(matrix.lengths[entry_rows[used]], kind="stable")]
        by_column = Sparse.from_entries(size, matrix.column[used], entry_rows[used], matrix.value[used])
        weights = Sparse.stack([tableau, Sparse.selecting(starts)])
        total, cut = (
            _Vector(np.zeros(size + height), np.zeros(size + height), np.zeros(size + height + 1, np.int64))
            for _ in range(2)
        )
        efficacy, terms, out = np.zeros(_MOST_FOUND), np.zeros((size + height, _COLUMNS)), self._out
        count = _separate(
            matrix,
            by_column,
            weights,
            tableau.height,
            variables,
            distance,
            total,
            cut,
            terms,
            self._rules,
            out,
            efficacy,
        )
        return _diverse(out.first(count), efficacy[:count]) if count else None

    def _nearest_bounds(self, x: Floats, box: Box, count: int) -> tuple[Floats, Matrix]:
        distance = np.where(self._integer, 0.0, np.minimum(x - box.lower, box.upper - x))
        switch, table = np.full((count, 4), -1.0), self._bounds
        j, b = table[:, :2].astype(np.int64).T
        slack = table[:, 4] - table[:, 2] * x[j] - table[:, 3] * x[b]
        # Among equally near bounds, one on a fractional binary offers more to round.
        order = np.argsort(-(slack - 1e-7 * abs(x[b] - x[b].round())), kind="stable")
        order = order[slack[order] <= distance[j[order]] + 1e-9]
        switch[j[order]], distance[j[order]] = table[order, 1:], slack[order]
        return distance, switch


def _diverse(cuts: Rows, efficacy: Floats) -> Rows:
    """The most violated cuts, sparse ones first, without those nearly parallel to a better one."""
    matrix = cuts.matrix
    columns, place = np.unique(matrix.column, return_inverse=True)
    dense = np.zeros((matrix.height, len(columns)), np.float32)
    dense[matrix.entry_rows(), place] = matrix.value
    dense /= np.linalg.norm(dense, axis=1, keepdims=True)
    score, chosen = efficacy / matrix.lengths**0.25, list[int]()
    while len(chosen) < _MOST_KEPT and score[best := int(score.argmax())] > 0:
        chosen.append(best)
        score[(dense * dense[best]).sum(1) > _MOST_PARALLEL] = 0.0
    return cuts.take(np.array(chosen))
