"""Rows that differ only in their integers, as the two halves of an equation under a big M do.

Once the integers are fixed such rows leave no interior, and a local solver needs them as one.
"""

from collections import defaultdict

import numpy as np

from pyomo_sbb.form.box import Box
from pyomo_sbb.form.form import Rows, row_sums
from pyomo_sbb.jit import Bools, Floats

_DIGITS = 12  # to which coefficients must agree
_CLOSED = 1e-9  # a range this narrow beside its limits is an equation


class Twins:
    def __init__(self, rows: Rows, integer: Bools) -> None:
        matrix, groups = rows.matrix, defaultdict(list)
        is_integer = integer.tolist()
        for i in np.unique(matrix.entry_rows()[integer[matrix.column]]).tolist():
            rest = sorted((j, v) for j, v in matrix.row(i).items() if v and not is_integer[j])
            if rest:
                lead = rest[0][1]
                groups[tuple((j, round(v / lead, _DIGITS)) for j, v in rest)].append((i, lead))
        members = [(k, *row) for k, group in enumerate(groups.values()) if len(group) > 1 for row in group]
        table = np.array(members).reshape(-1, 3)
        self._group, self._row, self._lead = table[:, 0].astype(int), table[:, 1].astype(int), table[:, 2]
        own = matrix.take(self._row)
        self._switches = own._replace(value=own.value * integer[own.column])
        self._rows, self.count = rows, len(members)

    def merge(self, active: Bools, box: Box) -> tuple[Floats, Floats]:
        """The rows' limits, with each group's on one of its rows. The others cease to be `active`."""
        _, lower, upper = self._rows
        switches, is_fixed = self._switches, box.lower == box.upper
        is_open = (switches.value != 0) & ~is_fixed[switches.column]
        ready = active[self._row] & (row_sums(switches.entry_rows(), is_open, switches.height) == 0)
        if not ready.any():
            return lower, upper
        rows, lead = self._row[ready], self._lead[ready]
        shift = switches.times(np.where(is_fixed, box.lower, 0.0))[ready]
        low, high = np.sort([(lower[rows] - shift) / lead, (upper[rows] - shift) / lead], axis=0)
        first = np.flatnonzero(np.diff(self._group[ready], prepend=-1))
        low, high = np.maximum.reduceat(low, first), np.minimum.reduceat(high, first)
        active[rows], rows, lead, shift = False, rows[first], lead[first], shift[first]
        is_equation = high - low <= _CLOSED * np.maximum(1.0, np.minimum(abs(low), abs(high)))
        high = np.where(is_equation & (high - low < np.inf), low, high)
        active[rows], lower, upper = True, lower.copy(), upper.copy()
        lower[rows], upper[rows] = np.sort([low * lead + shift, high * lead + shift], axis=0)
        return lower, upper
