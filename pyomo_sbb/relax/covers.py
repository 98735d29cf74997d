"""Lifted covers of a knapsack with a continuous slack (Marchand and Wolsey, 1999).

Once each flow is measured from the bound that its binary gives it, these are the lifted flow covers.
"""

import math

from pyomo_sbb.jit import Floats, Matrix, helper

# The columns of a knapsack `sum(WEIGHT * t) <= capacity`. Each t is at least 0, and is VALUE at the point.
# IS_BINARY says that it is 0 or 1. The cut is written to COEFFICIENT.
WEIGHT, VALUE, IS_BINARY, COEFFICIENT = range(4)
# A cover must exceed the capacity by this share of its weight, or rounding could decide that it does.
_LEAST_EXCESS = 1e-4
MOST_MEMBERS = 50


@helper
def _lifted(weight: float, excess: float, heavy: Floats, count: int) -> float:
    """The superadditive lifting function, given the cover's weights above the excess, the largest first."""
    total = 0.0
    for k in range(count):
        total += heavy[k]
        if weight <= total - excess:
            return k * excess
        if weight <= total or k == count - 1:
            return (k + 1) * excess + weight - total
    return 0.0


@helper
def lifted_cover(items: Matrix, count: int, capacity: float, heavy: Floats) -> float:
    """Write the cut `sum(COEFFICIENT * t) <= limit`, and return its limit; infinity if there is no cover."""
    for i in range(count):  # a binary with a negative weight counts by its complement
        capacity -= min(items[i, WEIGHT], 0.0) * items[i, IS_BINARY]
        items[i, COEFFICIENT] = 0.0
    total, members = 0.0, 0
    while not total - capacity > _LEAST_EXCESS * total:
        best, highest = -1, 0.0
        for i in range(count):
            value = items[i, VALUE] if items[i, WEIGHT] > 0.0 else 1.0 - items[i, VALUE]
            if items[i, IS_BINARY] and not items[i, COEFFICIENT] and items[i, WEIGHT] and value > highest:
                best, highest = i, value
        if best < 0 or members == MOST_MEMBERS:
            return math.inf
        k = members
        while k and heavy[k - 1] < abs(items[best, WEIGHT]):
            heavy[k], k = heavy[k - 1], k - 1
        heavy[k] = items[best, COEFFICIENT] = abs(items[best, WEIGHT])
        total, members = total + heavy[k], members + 1
    excess = total - capacity
    while members and heavy[members - 1] <= excess:
        members -= 1
    if not members:
        return math.inf
    limit = -1.0
    for i in range(count):
        weight = items[i, WEIGHT]
        if not items[i, IS_BINARY]:
            items[i, COEFFICIENT] = min(weight, 0.0) / excess
            continue
        if items[i, COEFFICIENT]:
            share = min(abs(weight) / excess, 1.0)
            limit += share
        else:
            share = _lifted(abs(weight), excess, heavy, members) / excess
        items[i, COEFFICIENT] = share if weight > 0.0 else -share
        limit -= 0.0 if weight > 0.0 else share
    return limit
