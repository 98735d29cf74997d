"""A lower bound on an LP from any multipliers at all, so that an inexact solve can only weaken it."""

import math

from pyomo_sbb.engines.highs import LpRows
from pyomo_sbb.engines.scaling import Columns
from pyomo_sbb.jit import Floats, kernel

INF = math.inf
_ROUNDING = 4e-16
# A reduced cost this small beside the terms that cancelled in it is rounding error. It counts as zero
# where the bound that it would multiply is missing or this far away; floating point allows no better.
_NOISE, _FAR = 1e-11, 1e6


@kernel
def certify(
    rows: LpRows, columns: Columns, cost: Floats, x: Floats, duals: Floats, reduced: Floats, size: Floats
) -> tuple[float, float]:
    """The least of cost @ x over the rows and the box, from below, and the largest multiplier.

    Multipliers that cannot help are zeroed in place. `reduced` gets reduced costs that the bound allows for.
    """
    largest = 0.0
    for y in duals:
        largest = max(largest, abs(y))
    for k in range(len(cost)):
        reduced[k], size[k] = cost[k], abs(cost[k])
    total = error = 0.0
    for i in range(len(duals)):
        y = duals[i]
        limit = rows.lower[i] if y > 0.0 else rows.upper[i]
        if not (1e-15 * largest < abs(y) < INF and abs(limit) < INF):
            duals[i] = 0.0
            continue
        total += y * limit
        error += abs(y * limit) + abs(total)
        for e in range(rows.start[i], rows.start[i + 1]):
            k = rows.column[e]
            reduced[k] -= y * rows.value[e]
            size[k] += abs(y * rows.value[e]) + abs(reduced[k])
    for k in range(len(cost)):
        r, doubt, low, high = reduced[k], _ROUNDING * size[k], columns.lower[k], columns.upper[k]
        if size[k] == 0.0:
            continue
        if abs(r) <= _NOISE * size[k]:
            at = min(max(x[k], low), high)
            reach = _FAR * max(1.0, abs(at))
            low, high = low if at - low < reach else at, high if high - at < reach else at
            part = min(r * low, r * high) - doubt * max(abs(low), abs(high))
            reduced[k] = 0.0
        else:
            end = low if r > 0.0 else high
            part = r * end - doubt * abs(end)
            reduced[k] = r - math.copysign(doubt, r)
        total += part
        error += abs(part) + abs(total)
    bound = total - _ROUNDING * error
    return bound if abs(bound) < INF else -INF, largest
