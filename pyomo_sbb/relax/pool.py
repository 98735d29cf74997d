"""A growing list of linear rows that hold throughout the search."""

import numpy as np

from pyomo_sbb.form.form import Rows, Sparse
from pyomo_sbb.jit import Ints


class Pool:
    """`rows` has spare room after its first `height` rows."""

    def __init__(self, rows: Rows) -> None:
        self.rows, self.height = rows.take(np.arange(len(rows.lower))), len(rows.lower)

    def add(self, new: Rows) -> Ints:
        """Returns the new rows' numbers."""
        first, last = self.height, self.height + len(new.lower)
        used = self.rows.matrix.start[first]
        end = used + len(new.matrix.value)
        if last > len(self.rows.lower) or end > len(self.rows.matrix.value):
            (start, column, value), lower, upper = self.rows
            matrix = Sparse(
                np.resize(start, 2 * last + 1), np.resize(column, 2 * end), np.resize(value, 2 * end)
            )
            self.rows = Rows(matrix, np.resize(lower, 2 * last), np.resize(upper, 2 * last))
        (start, column, value), lower, upper = self.rows
        start[first : last + 1] = used + new.matrix.start
        column[used:end], value[used:end] = new.matrix.column, new.matrix.value
        lower[first:last], upper[first:last] = new.lower, new.upper
        self.height = last
        return np.arange(first, last)
