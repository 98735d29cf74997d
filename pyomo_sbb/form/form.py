"""Smith's standard form (5.3)-(5.9) as frozen flat arrays."""

import functools
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pyomo_sbb.form.box import Box
from pyomo_sbb.form.curves import Curve, Curves
from pyomo_sbb.form.radius import FAR, with_radii
from pyomo_sbb.form.rounding import CROSSING
from pyomo_sbb.form.units import guess_units, is_well_scaled
from pyomo_sbb.jit import Bools, Floats, Ints, kernel

# How a variable is defined by earlier ones.
VARIABLE = 0  # not at all: an original variable
SUM = 1  # its row of `sums`, plus `constant`
PRODUCT = 2  # left * right
QUOTIENT = 3  # left / right
SQUARE = 4  # left * left; right is left
CURVED = 5  # curves[right](left)
POWER = 6  # left ** right
FLOOR = 7  # floor(left); right is left


class Sparse(NamedTuple):
    """A matrix by rows."""

    start: Ints
    column: Ints
    value: Floats

    @staticmethod
    def from_rows(rows: Sequence[Mapping[int, float]]) -> "Sparse":
        start = starts([len(row) for row in rows])
        columns = np.fromiter(itertools.chain.from_iterable(rows), np.int64, start[-1])
        values = itertools.chain.from_iterable([row.values() for row in rows])
        return Sparse(start, columns, np.fromiter(values, np.float64, start[-1]))

    @staticmethod
    def from_entries(height: int, rows: Ints, columns: Ints, values: Floats) -> "Sparse":
        matrix = Sparse(np.zeros(height + 1, np.int64), np.empty(len(rows), np.int64), np.empty(len(rows)))
        _sort_by_row(_ints(rows), _ints(columns), np.ascontiguousarray(values, np.float64), matrix)
        return matrix

    @staticmethod
    def selecting(columns: Ints) -> "Sparse":
        """Row i is a 1 in columns[i]."""
        return Sparse(np.arange(len(columns) + 1), columns, np.ones(len(columns)))

    @staticmethod
    def stack(parts: Sequence["Sparse"]) -> "Sparse":
        lengths = np.concatenate([part.lengths for part in parts])
        columns = np.concatenate([part.column for part in parts])
        return Sparse(starts(lengths), columns, np.concatenate([part.value for part in parts]))

    @property
    def height(self) -> int:
        return len(self.start) - 1

    @property
    def lengths(self) -> Ints:
        return self.start[1:] - self.start[:-1]

    def entry_rows(self) -> Ints:
        """The row of each entry."""
        return np.arange(len(self.start) - 1).repeat(self.lengths)

    def row(self, i: int) -> dict[int, float]:
        part = slice(self.start[i], self.start[i + 1])
        return dict(zip(self.column[part].tolist(), self.value[part].tolist(), strict=True))

    def take(self, rows: Ints) -> "Sparse":
        first = self.start[rows]
        lengths = self.start[1:][rows] - first
        start = starts(lengths)
        entries = (first - start[:-1]).repeat(lengths) + np.arange(start[-1])
        return Sparse(start, self.column[entries], self.value[entries])

    def times(self, x: Floats) -> Floats:
        return row_sums(self.entry_rows(), self.value * x[self.column], self.height)


def _ints(values: Ints) -> Ints:
    return np.ascontiguousarray(values, np.int64)


@kernel
def _sort_by_row(rows: Ints, columns: Ints, values: Floats, out: Sparse) -> None:
    """A stable counting sort."""
    start = out.start
    for i in rows:
        start[i] += 1
    for i in range(1, len(start)):
        start[i] += start[i - 1]
    for k in range(len(rows) - 1, -1, -1):
        start[rows[k]] -= 1
        out.column[start[rows[k]]], out.value[start[rows[k]]] = columns[k], values[k]


def starts(lengths: Ints | Sequence[int]) -> Ints:
    start = np.zeros(len(lengths) + 1, np.int64)
    np.add.accumulate(np.asarray(lengths, np.int64), out=start[1:])
    return start


def ranges(first: Ints, lengths: Ints) -> Ints:
    """`range(first[i], first[i] + lengths[i])` for each i, end to end."""
    start = starts(lengths)
    return (first - start[:-1]).repeat(lengths) + np.arange(start[-1])


def row_sums(rows: Ints, values: Floats, height: int) -> Floats:
    return np.bincount(rows, values, height).astype(np.float64, copy=False)


class Rows(NamedTuple):
    """lower <= matrix @ z <= upper."""

    matrix: Sparse
    lower: Floats
    upper: Floats

    @staticmethod
    def stack(parts: Sequence["Rows"]) -> "Rows":
        matrices, lowers, uppers = zip(*parts, strict=True)
        return Rows(Sparse.stack(matrices), np.concatenate(lowers), np.concatenate(uppers))

    @staticmethod
    def blank(height: int, entries: int) -> "Rows":
        """Room for a kernel to write rows, which have no limits until it gives them some."""
        matrix = Sparse(np.zeros(height + 1, np.int64), np.zeros(entries, np.int64), np.zeros(entries))
        return Rows(matrix, np.full(height, -np.inf), np.full(height, np.inf))

    def first(self, count: int) -> "Rows":
        """A view of the first rows."""
        (start, column, value), end = self.matrix, self.matrix.start[count]
        return Rows(
            Sparse(start[: count + 1], column[:end], value[:end]), self.lower[:count], self.upper[:count]
        )

    def take(self, rows: Ints) -> "Rows":
        return Rows(self.matrix.take(rows), self.lower[rows], self.upper[rows])


class Terms(NamedTuple):
    """The definition of every variable, each in terms of earlier ones."""

    op: Ints
    left: Ints
    right: Ints
    sums: Sparse
    constant: Floats
    curves: Curves


class Radii(NamedTuple):
    """For each entry of a matrix and for each row's limits: its radius where that is an `excess`, else 0."""

    entries: Floats
    limits: Floats

    @staticmethod
    def or_zeros(radii: "Radii | None", matrix: Sparse) -> "Radii":
        return radii or Radii(np.zeros(len(matrix.value)), np.zeros(matrix.height))

    def take(self, matrix: Sparse, rows: Ints) -> "Radii":
        return Radii(matrix._replace(value=self.entries).take(rows).value, self.limits[rows])


def numbers(matrix: Sparse, radii: Radii | None, *limits: Floats) -> list[list[float]]:
    """The matrix's entries, then each array of limits, as numbers that carry their radius."""
    of_entries, of_limits = radii or (None, None)
    return [with_radii(matrix.value, of_entries), *(with_radii(limit, of_limits) for limit in limits)]


@dataclass(frozen=True, eq=False)
class Form:
    """Minimize z[objective] subject to the rows, the terms and the bounds.

    The original variables come first. The objective is a SUM that nothing else uses.
    """

    n_original: int
    lower: Floats
    upper: Floats
    integer: Bools  # takes whole values: declared for an original variable, implied for an added one
    terms: Terms
    curves: tuple[Curve, ...]
    rows: Rows
    objective: int
    n_implied: int = 0  # the last rows follow from the rest; they only strengthen relaxations
    # None where no number is further off than `form/radius.py` allows any number to be.
    row_radii: Radii | None = None
    sum_radii: Radii | None = None  # its limits are the sums' constants

    @property
    def n_stated(self) -> int:
        return len(self.rows.lower) - self.n_implied

    @property
    def box(self) -> Box:
        return Box(self.lower, self.upper)

    @functools.cached_property
    def size(self) -> int:
        return len(self.lower)

    @functools.cached_property
    def nonlinear(self) -> Ints:
        """The variables that nonlinear terms define."""
        return np.flatnonzero(self.terms.op > SUM)

    @functools.cached_property
    def second(self) -> Ints:
        """Each term's second operand, or its first again if it has only one."""
        return np.where(self.terms.op == CURVED, self.terms.left, self.terms.right)

    @functools.cached_property
    def sums(self) -> Ints:
        """The variables that sums define."""
        return np.flatnonzero(self.terms.op == SUM)

    @functools.cached_property
    def cost(self) -> Floats:
        """The objective's coefficient of each variable."""
        cost, entries = np.zeros(self.size), self.terms.sums.row(self.objective)
        cost[list(entries)] = list(entries.values())
        return cost

    @functools.cached_property
    def linear(self) -> Rows:
        """All linear relations: the rows, then `sum - variable = -constant` for each of `sums`."""
        definitions, count = self.terms.sums.take(self.sums), len(self.sums)
        matrix = Sparse.from_entries(
            count,
            np.concatenate([definitions.entry_rows(), np.arange(count)]),
            np.concatenate([definitions.column, self.sums]),
            np.concatenate([definitions.value, np.full(count, -1.0)]),
        )
        side = -self.terms.constant[self.sums]
        return Rows.stack([self.rows, Rows(matrix, side, side)])

    @functools.cached_property
    def conditions(self) -> Rows:
        """What a lifted point must meet: the stated rows, then the bounds that added variables have."""
        n = self.n_original
        bounded = n + np.flatnonzero(np.isfinite(self.lower[n:]) | np.isfinite(self.upper[n:]))
        bounds = Rows(Sparse.selecting(bounded), self.lower[bounded], self.upper[bounded])
        return Rows.stack([self.rows.take(np.arange(self.n_stated)), bounds])

    @functools.cached_property
    def objective_row(self) -> int:
        """The row of `linear` that defines the objective."""
        return self.rows.matrix.height + int(np.searchsorted(self.sums, self.objective))

    @functools.cached_property
    def linear_radii(self) -> Radii | None:
        if self.row_radii is None and self.sum_radii is None:
            return None
        rows = Radii.or_zeros(self.row_radii, self.rows.matrix)
        sums = Radii.or_zeros(self.sum_radii, self.terms.sums)
        # Each definition ends in the exact -1 of its own variable.
        definitions = np.insert(sums.entries, self.terms.sums.start[self.sums + 1], 0.0)
        return Radii(np.append(rows.entries, definitions), np.append(rows.limits, sums.limits[self.sums]))

    @functools.cached_property
    def units(self) -> Floats:
        """A power of two for each variable: 1, unless its coefficients show that it is in odd units."""
        matrix, low, high = self.linear
        if is_well_scaled(matrix.value):
            return np.ones(self.size)
        limits = abs(np.stack([low, high]))
        limits = np.where(limits < np.inf, limits, 0.0).max(axis=0)
        limits[self.rows.matrix.height :] = 0.0  # a sum's constant may be a shift of origin
        integer = self.integer.copy()
        integer[self.objective] = True
        return guess_units(matrix.entry_rows(), matrix.column, matrix.value, limits, integer)

    def under(self, variables: Ints) -> Bools:
        """The original variables that these depend on."""
        found, (start, column, value) = np.zeros(self.size, np.bool_), self.terms.sums
        found[variables] = True
        for j in range(variables.max(initial=0), self.n_original - 1, -1):
            if found[j] and self.terms.op[j] == SUM:
                part = slice(start[j], start[j + 1])
                found[column[part][value[part] != 0]] = True
            elif found[j]:
                found[self.terms.left[j]] = found[self.second[j]] = True
        return found[: self.n_original]

    def widened(self, box: Box) -> Rows:
        """`linear`, with room in its limits for all that the radii can add within the box."""
        if self.linear_radii is None:
            return self.linear
        matrix, low, high = self.linear
        ends = abs(np.stack([box.lower, box.upper]))
        reach = np.where(ends < FAR, ends, 0.0).max(axis=0)
        room = self.linear_radii.limits + matrix._replace(value=self.linear_radii.entries).times(reach)
        return Rows(matrix, low - room, high + room)

    @functools.cached_property
    def products(self) -> tuple[Ints, Ints, Ints]:
        """(w, x, y) with w = x * y for every product, square and quotient (read as a product)."""
        op, left, right = self.terms[:3]
        terms = np.flatnonzero((op >= PRODUCT) & (op <= SQUARE))
        quotient = op[terms] == QUOTIENT
        return np.where(quotient, left[terms], terms), np.where(quotient, terms, left[terms]), right[terms]


def uncrossed(form: Form) -> Form:
    """The form, with the bounds exchanged that cross only by rounding, like those of (0.1 + 0.2, 0.3)."""
    crossed = form.lower > form.upper
    if not crossed.any():
        return form
    # Beside a zero, the other bound may be all that is left of a difference.
    size = np.where(form.lower * form.upper == 0, 1.0, np.minimum(abs(form.lower), abs(form.upper)))
    crossed &= (form.lower - form.upper < CROSSING * size) & ~form.integer
    lower, upper = np.where(crossed, form.upper, form.lower), np.where(crossed, form.lower, form.upper)
    return replace(form, lower=lower, upper=upper)
