"""Scale an LP by powers of two, which is exact, and keep only the columns that it uses."""

import math
from typing import NamedTuple

import numpy as np

from pyomo_sbb.engines.highs import LpRows
from pyomo_sbb.form.box import Box
from pyomo_sbb.form.form import Rows
from pyomo_sbb.form.radius import ALLOWED
from pyomo_sbb.jit import Floats, Ints, helper, kernel

INF = math.inf
# LP solvers read larger limits as infinite, and drop smaller coefficients.
HUGE, _TINY = 1e19, 1e-10
# A column's scale beyond the first follows its width, down to the second's share of its values.
_PLAIN_SIZE, _FINEST_SHARE = 1e3, 1e-5
_EXPONENT_BITS = 0x7FF << 52


class Columns(NamedTuple):
    """Column k of the LP is variables[k] / scale[k]."""

    variables: Ints
    place: Ints  # the column of each variable
    unit: Floats  # of each column's variable, for want of a better guess from its bounds
    scale: Floats
    lower: Floats
    upper: Floats
    solver_lower: Floats  # the same, relaxed where they are too large for the solver
    solver_upper: Floats
    work: Floats

    @staticmethod
    def of(variables: Ints, units: Floats) -> "Columns":
        count, place = len(variables), np.full(len(units), -1)
        place[variables] = np.arange(count)
        return Columns(
            variables,
            place,
            unit=units[variables],
            scale=np.ones(count),
            lower=np.zeros(count),
            upper=np.zeros(count),
            solver_lower=np.zeros(count),
            solver_upper=np.zeros(count),
            work=np.zeros(count),
        )


@helper
def power_of_two(size: float) -> float:
    """The greatest one up to `size`."""
    return np.int64(np.float64(min(max(size, 1e-150), 1e150)).view(np.int64) & _EXPONENT_BITS).view(
        np.float64
    )


@kernel
def scale_columns(columns: Columns, box: Box, anew: bool) -> None:
    lower, upper = box
    for k, j in enumerate(columns.variables):
        if anew:
            unit = columns.unit[k]
            far, near = max(-lower[j], upper[j]) / unit, max(max(lower[j], -upper[j]) / unit, 1.0)
            # The solution may lie at either end, so a wide interval is met half way.
            size = max(far, 1e-9) if 0.0 < far < 1.0 else near * min(math.sqrt(max(far, 1.0) / near), 1e3)
            # A box far from the origin may still need its own width resolved.
            width = (upper[j] - lower[j]) / unit
            size = min(size, max(_PLAIN_SIZE, width, _FINEST_SHARE * near)) if far < INF else near
            columns.scale[k] = unit * power_of_two(size)
        low, high = lower[j] / columns.scale[k], upper[j] / columns.scale[k]
        columns.lower[k], columns.upper[k] = low, high
        columns.solver_lower[k] = min(low, HUGE) if low > -HUGE else -INF
        columns.solver_upper[k] = max(high, -HUGE) if high < HUGE else INF


@kernel
def scale_rows(rows: Rows, count: int, columns: Columns, out: LpRows, row_scale: Floats, first: int) -> int:
    """Append the first `count` rows to the `first` in `out`. Returns the number of entries in all.

    That is -1 if `out` is too small.
    """
    start, variable, value = rows.matrix
    work, end = columns.work, out.start[first]
    if first + count > len(out.lower) or end + start[count] > len(out.value):
        return -1
    for i in range(count):
        low, high = rows.lower[i], rows.upper[i]
        for e in range(start[i], start[i + 1]):  # a variable may come twice
            work[columns.place[variable[e]]] += value[e] * columns.scale[columns.place[variable[e]]]
        largest, smallest = 0.0, INF
        for e in range(start[i], start[i + 1]):
            size = abs(work[columns.place[variable[e]]])
            if size != 0.0:
                largest, smallest = max(largest, size), min(smallest, size)
        scale = (
            1.0 / power_of_two(max(min(largest, 1e4 * smallest), 1e-4 * largest)) if largest > 0.0 else 1.0
        )
        low, high = low * scale, high * scale
        for e in range(start[i], start[i + 1]):
            k = columns.place[variable[e]]
            a, work[k] = work[k] * scale, 0.0
            if _TINY <= abs(a) < 1e6:
                out.column[end], out.value[end] = k, a
                end += 1
            elif a != 0.0:  # moved into the limits, so that the row stays valid
                p, q = a * columns.lower[k], a * columns.upper[k]
                p, q = min(p, q), max(p, q)
                low, high = low - q - ALLOWED * abs(q), high - p + ALLOWED * abs(p)
                low, high = low - ALLOWED * abs(low), high + ALLOWED * abs(high)
        out.lower[first + i] = min(low, high, HUGE) if low > -HUGE else -INF
        out.upper[first + i] = max(high, low, -HUGE) if high < HUGE else INF
        row_scale[first + i], out.start[first + i + 1] = scale, end
    return end


@kernel
def rescale(columns: Columns, box: Box, cost: Floats, out: Floats) -> float:
    """Scale the columns to the box, and write the cost with its largest near 100. Returns its divisor."""
    scale_columns(columns, box, True)
    largest = 0.0
    for k in range(len(cost)):
        largest = max(largest, abs(cost[k] * columns.scale[k]))
    divisor = power_of_two(largest) / 64.0 if largest > 0.0 else 1.0
    for k in range(len(cost)):
        out[k] = cost[k] * columns.scale[k] / divisor
    return divisor


@kernel
def unscale(
    columns: Columns,
    row_scale: Floats,
    cost_scale: float,
    x: Floats,
    reduced: Floats,
    duals: Floats,
    z: Floats,
    by_variable: Floats,
) -> bool:
    """Write x to z and `reduced` to `by_variable`, and unscale the duals. False if x is not finite."""
    finite = True
    for k, j in enumerate(columns.variables):
        z[j], by_variable[j] = x[k] * columns.scale[k], reduced[k] * cost_scale / columns.scale[k]
        finite &= abs(z[j]) < 1e300
    for i in range(len(duals)):
        duals[i] *= row_scale[i] * cost_scale
    return finite
