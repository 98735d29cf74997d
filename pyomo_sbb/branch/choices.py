"""Small groups of integers that share no row with other integers, such as those of one disjunction.

With the continuous variables at an LP's solution, a group's values can be enumerated. If some meet all its
rows, the group is fractional only by accident, and splitting it would gain nothing. If none do, the least
miss says more about what a split will gain than a fraction does.
"""

import math
from typing import NamedTuple

import numpy as np

from pyomo_sbb.form.box import Box
from pyomo_sbb.form.form import Sparse, row_sums
from pyomo_sbb.form.radius import INTEGER_SLACK
from pyomo_sbb.jit import Floats, Ints, Matrix, helper, kernel
from pyomo_sbb.relax.relaxation import Relaxation

INF = math.inf
_MOST_COMBINATIONS = 256
# A row that is missed by less than this share of its integers' largest coefficient is met.
_MET = 1e-9


class _Groups(NamedTuple):
    members: Sparse  # by group: its variables
    rows: Sparse  # by group: its rows, each with the inverse of its integers' largest coefficient
    integral: Sparse  # by row: the entries of integers
    continuous: Sparse  # by row: the other entries
    lower: Floats
    upper: Floats


class _Scratch(NamedTuple):
    trial: Floats  # by variable
    rest: Floats  # by row: the activity of its continuous variables


class Choices:
    def __init__(self, groups: _Groups, size: int) -> None:
        self._groups = groups
        self._scratch = _Scratch(np.zeros(size), np.zeros(len(groups.lower)))

    @staticmethod
    def of(relaxation: Relaxation, box: Box) -> "Choices | None":
        """Integers with a cost or in a term are left out."""
        form, integers = relaxation.form, relaxation.integers
        rows = relaxation.pool.rows.take(np.arange(form.n_stated))
        matrix, size = rows.matrix, form.size
        is_free = np.zeros(size, np.bool_)
        is_free[integers] = box.widths[integers] > 0
        entry_rows, is_integral = matrix.entry_rows(), is_free[matrix.column] & (matrix.value != 0)
        integral, continuous = (
            Sparse.from_entries(matrix.height, entry_rows[part], matrix.column[part], matrix.value[part])
            for part in (is_integral, ~is_integral)
        )
        leader = np.arange(size)
        _join(integral, leader)
        bits = np.log2(1 + np.where(is_free, box.widths, 0.0))
        bits[form.terms.sums.column] = bits[form.terms.left[form.nonlinear]] = INF
        bits[form.second[form.nonlinear]] = INF
        members = np.flatnonzero(
            is_free & (row_sums(leader, bits, size)[leader] <= math.log2(_MOST_COMBINATIONS))
        )
        if not len(members):
            return None
        leaders, group_of = np.unique(leader[members], return_inverse=True)
        group = np.full(size, -1)
        group[members] = group_of
        used = np.flatnonzero(integral.lengths)
        used = used[group[integral.column[integral.start[used]]] >= 0]
        largest = np.zeros(matrix.height)
        np.maximum.at(largest, integral.entry_rows(), abs(integral.value))
        groups = _Groups(
            members=Sparse.from_entries(len(leaders), group_of, members, np.zeros(len(members))),
            rows=Sparse.from_entries(
                len(leaders), group[integral.column[integral.start[used]]], used, 1 / largest[used]
            ),
            integral=integral,
            continuous=continuous,
            lower=rows.lower,
            upper=rows.upper,
        )
        return Choices(groups, size)

    def settle(self, x: Floats, box: Box, distances: Matrix) -> None:
        """Move the groups of x that can be whole to such values, in place.

        For each fractional variable of the others, write the least miss below and above it to `distances`.
        """
        _settle(self._groups, x, box, self._scratch, distances)


@kernel
def _join(rows: Sparse, leader: Ints) -> None:
    """Give all the variables that rows connect one leader."""
    for i in range(len(rows.start) - 1):
        first = -1
        for j in rows.column[rows.start[i] : rows.start[i + 1]]:
            while leader[j] != j:
                leader[j] = leader[leader[j]]
                j = leader[j]
            first = j if first < 0 else first
            leader[j] = first
    for j in range(len(leader)):
        while leader[j] != leader[leader[j]]:
            leader[j] = leader[leader[j]]


@helper
def _miss(groups: _Groups, g: int, scratch: _Scratch) -> float:
    """How far the trial values are from meeting the group's rows, in steps of its integers."""
    rows, integral, total = groups.rows, groups.integral, 0.0
    for k in range(rows.start[g], rows.start[g + 1]):
        i = rows.column[k]
        activity = scratch.rest[i]
        for e in range(integral.start[i], integral.start[i + 1]):
            activity += integral.value[e] * scratch.trial[integral.column[e]]
        miss = max(groups.lower[i] - activity, activity - groups.upper[i]) * rows.value[k]
        if miss > _MET:
            total += miss if groups.continuous.start[i] < groups.continuous.start[i + 1] else INF
    return total


@helper
def _advance(members: Ints, box: Box, trial: Floats) -> bool:
    """Step to the next combination of values. False after the last."""
    for j in members:
        if trial[j] < box.upper[j]:
            trial[j] += 1.0
            return True
        trial[j] = box.lower[j]
    return False


@kernel
def _settle(groups: _Groups, x: Floats, box: Box, scratch: _Scratch, distances: Matrix) -> None:
    trial, rest = scratch
    for g in range(len(groups.members.start) - 1):
        members = groups.members.column[groups.members.start[g] : groups.members.start[g + 1]]
        is_whole = True
        for j in members:
            is_whole &= abs(x[j] - np.rint(x[j])) <= INTEGER_SLACK
        if is_whole:
            continue
        for j in members:
            trial[j], distances[0, j], distances[1, j] = box.lower[j], 1.0, 1.0
        for i in groups.rows.column[groups.rows.start[g] : groups.rows.start[g + 1]]:
            rest[i] = 0.0
            for e in range(groups.continuous.start[i], groups.continuous.start[i + 1]):
                rest[i] += groups.continuous.value[e] * x[groups.continuous.column[e]]
        while True:
            miss = _miss(groups, g, scratch)
            for j in members:
                side = int(trial[j] > x[j])
                distances[side, j] = min(distances[side, j], miss)
            if miss == 0.0:
                for j in members:
                    x[j] = trial[j]
            if miss == 0.0 or not _advance(members, box, trial):
                break
