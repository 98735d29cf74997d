"""A form under construction, in lists and dictionaries."""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_sbb.form.curves import CURVE, Curve, record
from pyomo_sbb.form.form import CURVED, SUM, VARIABLE, Form, Radii, Rows, Sparse, Terms, numbers, starts
from pyomo_sbb.form.radius import excesses
from pyomo_sbb.jit import Bools, Ints

Linear = dict[int, float]


@dataclass(slots=True)
class Row:
    linear: Linear
    lower: float
    upper: float


class Draft:
    def __init__(self) -> None:
        self.op: list[int] = []
        self.left: list[int] = []
        self.right: list[int] = []
        self.lower: list[float] = []
        self.upper: list[float] = []
        self.integer: list[bool] = []
        # variable -> (columns, values, constant); a column may repeat.
        self.sums: dict[int, tuple[list[int], list[float], float]] = {}
        self.curves: list[Curve] = []
        self.rows: list[Row] = []
        self._curve_index: dict[Curve, int] = {}
        self._records = bytearray()

    def add_variable(self, lower: float, upper: float, integer: bool) -> int:
        j = self.add_term(VARIABLE, 0, 0, integer)
        self.lower[j], self.upper[j] = lower, upper
        return j

    def add_variables(self, lower: list[float], upper: list[float], integer: list[bool]) -> None:
        self.op += [VARIABLE] * len(lower)
        self.left += [0] * len(lower)
        self.right += [0] * len(lower)
        self.lower += lower
        self.upper += upper
        self.integer += integer

    def add_term(self, op: int, left: int, right: int, integer: bool = False) -> int:
        self.op.append(op)
        self.left.append(left)
        self.right.append(right)
        self.lower.append(-math.inf)
        self.upper.append(math.inf)
        self.integer.append(integer)
        return len(self.op) - 1

    def add_sum(self, columns: list[int], values: list[float], constant: float, integer: bool = False) -> int:
        j = self.add_term(SUM, 0, 0, integer)
        self.sums[j] = columns, values, constant
        return j

    def curve_index(self, curve: Curve) -> int:
        if curve not in self._curve_index:
            self._curve_index[curve] = len(self.curves)
            self.curves.append(curve)
            self._records += record(curve).tobytes()
        return self._curve_index[curve]

    def has_curve(self, curve: Curve) -> bool:
        return curve in self._curve_index

    def operands(self, j: int) -> Iterable[int]:
        op = self.op[j]
        if op <= SUM:
            return self.sums[j][0] if op == SUM else ()
        return (self.left[j],) if op == CURVED else (self.left[j], self.right[j])

    def reachable(self, roots: Iterable[int]) -> Bools:
        """Which variables the roots' definitions use, the roots included."""
        live, op = [False] * len(self.op), self.op
        for j in roots:
            live[j] = True
        for j in range(len(live) - 1, -1, -1):
            if live[j] and op[j] == SUM:
                for k in self.sums[j][0]:
                    live[k] = True
            elif live[j] and op[j] != VARIABLE:
                live[self.left[j]] = live[self.left[j] if op[j] == CURVED else self.right[j]] = True
        return np.array(live, np.bool_)

    def freeze(self, objective: int, keep: Bools | None = None) -> tuple[Form, Ints]:
        """The form of the original variables and the kept added ones, and where each variable went."""
        op = np.array(self.op, np.int64)
        originals = np.flatnonzero(op == VARIABLE)
        order = np.concatenate(
            [originals, np.flatnonzero((op != VARIABLE) & (True if keep is None else keep))]
        )
        place = np.full(len(op), -1)
        place[order] = np.arange(len(order))
        op, right = op[order], np.array(self.right, np.int64)[order]
        left = np.where(op > SUM, place[np.array(self.left, np.int64)[order]], 0)
        binary = (op > SUM) & (op != CURVED)
        right[binary] = place[right[binary]]

        sums = [self.sums[j] for j in order[op == SUM].tolist()]
        columns = np.fromiter(itertools.chain.from_iterable([s[0] for s in sums]), np.int64)
        values, constants = list(itertools.chain.from_iterable([s[1] for s in sums])), [s[2] for s in sums]
        lengths, constant = np.zeros(len(op), np.int64), np.zeros(len(op))
        lengths[op == SUM], constant[op == SUM] = [len(s[0]) for s in sums], constants
        definitions = Sparse(starts(lengths), place[columns], np.array(values, np.float64))
        if sum_radii := _radii(values, constants):
            limits = np.zeros(len(op))
            limits[op == SUM] = sum_radii.limits
            sum_radii = Radii(sum_radii.entries, limits)
        curves = np.frombuffer(self._records.copy(), CURVE)

        rows, row_radii = freeze_rows(self.rows)
        form = Form(
            n_original=len(originals),
            lower=np.array(self.lower, np.float64)[order],
            upper=np.array(self.upper, np.float64)[order],
            integer=np.array(self.integer, np.bool_)[order],
            terms=Terms(op, left, right, definitions, constant, curves),
            curves=tuple(self.curves),
            rows=rows._replace(matrix=rows.matrix._replace(column=place[rows.matrix.column])),
            objective=int(place[objective]),
            row_radii=row_radii,
            sum_radii=sum_radii,
        )
        return form, place


def freeze_rows(rows: Sequence[Row]) -> tuple[Rows, Radii | None]:
    linears = [row.linear for row in rows]
    columns = np.fromiter(itertools.chain.from_iterable(linears), np.int64)
    values = list(itertools.chain.from_iterable([linear.values() for linear in linears]))
    lower, upper = [row.lower for row in rows], [row.upper for row in rows]
    matrix = Sparse(starts([len(linear) for linear in linears]), columns, np.array(values, np.float64))
    return Rows(matrix, np.array(lower, np.float64), np.array(upper, np.float64)), _radii(
        values, lower, upper
    )


def thaw_rows(rows: Rows, radii: Radii | None) -> list[Row]:
    start, columns = rows.matrix.start.tolist(), rows.matrix.column.tolist()
    values, lower, upper = numbers(rows.matrix, radii, rows.lower, rows.upper)
    return [
        Row(dict(zip(columns[first:last], values[first:last], strict=True)), low, high)
        for (first, last), low, high in zip(itertools.pairwise(start), lower, upper, strict=True)
    ]


def _radii(entries: Sequence[float], *limits: Sequence[float]) -> Radii | None:
    of_entries, of_limits = excesses(entries), [e for e in map(excesses, limits) if e is not None]
    if of_entries is None and not of_limits:
        return None
    return Radii(
        np.zeros(len(entries)) if of_entries is None else of_entries,
        np.max(of_limits, axis=0) if of_limits else np.zeros(len(limits[0])),
    )
