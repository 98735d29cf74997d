"""A lower bound on an LP from any multipliers at all, so that an inexact solve can only weaken it.

Sums are kept to twice the precision of a float: a small cost must survive beside a large penalty.
"""

from typing import NamedTuple

import numpy as np

from pyomo_sbb.engines.highs import LpRows
from pyomo_sbb.engines.scaling import Columns
from pyomo_sbb.form.radius import DATA, FAR, SIGN_MARGIN, allowance
from pyomo_sbb.form.rounding import INF, ULP, add_down, add_product
from pyomo_sbb.jit import Floats, kernel

# A multiplier this small beside the largest is the solver's noise.
_NOISE = 1e-15
# Multipliers this many times the largest cost come from rows that nearly cancel. Their rounding can drown a
# real cost, so none is then taken for a residue.
_INFLATION = 1e7
# The relative error of a sum of up to 1e8 terms that is kept in two floats.
_TWICE_PRECISE = 1e8 * ULP * ULP


class Reduced(NamedTuple):
    """By column."""

    safe: Floats  # a reduced cost that the bound allows for, whatever the data's radii
    head: Floats  # the reduced cost as computed, in two parts while it is summed
    tail: Floats
    size: Floats  # of the terms that it sums
    radius: Floats

    @staticmethod
    def zeros(count: int) -> "Reduced":
        return Reduced(*(np.zeros(count) for _ in Reduced._fields))


@kernel
def certify(
    rows: LpRows,
    columns: Columns,
    cost: Floats,
    offset: float,
    x: Floats,
    duals: Floats,
    corrections: Floats,
    reduced: Reduced,
) -> tuple[float, float, float]:
    """The least of cost @ x + offset over the rows and the box, from below.

    Also returns the largest multiplier, and how much of the bound is lost to columns that x does not leave at
    the end that their reduced cost favours. `corrections` is empty, or holds what rounding took from each
    of `duals`. Multipliers that cannot help are zeroed in place.
    """
    safe, head, tail, size, radius = reduced
    largest = dearest = 0.0
    for y in duals:
        largest = max(largest, abs(y))
    for k in range(len(cost)):
        head[k], tail[k], size[k], radius[k] = cost[k], 0.0, abs(cost[k]), allowance(cost[k])
        dearest = max(dearest, abs(cost[k]))
    is_inflated = 0.0 < _INFLATION * dearest < largest
    total, total_tail, error = offset, 0.0, allowance(offset)
    for i in range(len(duals)):
        y, correction = duals[i], corrections[i] if len(corrections) else 0.0
        limit = rows.lower[i] if y > 0.0 else rows.upper[i]
        if not (_NOISE * largest < abs(y) < INF and abs(limit) < INF):
            duals[i] = 0.0
            continue
        total, total_tail = add_product(total, total_tail + correction * limit, y, limit)
        error += abs(y) * (allowance(limit) + _TWICE_PRECISE * abs(limit))
        for e in range(rows.start[i], rows.start[i + 1]):
            k, a = rows.column[e], rows.value[e]
            head[k], tail[k] = add_product(head[k], tail[k] - correction * a, -y, a)
            size[k] += abs(y * a)
            radius[k] += abs(y) * allowance(a)
    lost = 0.0
    for k in range(len(cost)):
        r = head[k] + tail[k]
        rest, head[k], safe[k] = tail[k] - (r - head[k]), r, 0.0
        if size[k] == 0.0:
            continue
        doubt, low, high = radius[k] + _TWICE_PRECISE * size[k], columns.lower[k], columns.upper[k]
        at = min(max(x[k], low), high)
        if abs(r) <= SIGN_MARGIN * DATA * size[k]:
            # It has no sign, and so draws nothing from a bound that is missing or far.
            far = FAR / columns.scale[k]
            if not is_inflated or r == radius[k] == 0.0:
                low, high = low if at - low < far else at, high if high - at < far else at
            end = low if r * low - doubt * abs(low) < r * high - doubt * abs(high) else high
        else:
            end = low if r > 0.0 else high
            safe[k] = r - doubt if r > 0.0 else r + doubt
        total, total_tail = add_product(total, total_tail + rest * end, r, end)
        error += doubt * abs(end) + abs(r) * allowance(end)
        lost += r * (at - end)
    bound = add_down(total, add_down(total_tail, -error))
    return bound if abs(total) + error < INF else -INF, largest, lost
