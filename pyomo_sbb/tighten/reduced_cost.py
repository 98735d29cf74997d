"""Reduced-cost tightening: no variable can move so far from its bound that the LP bound passes a limit."""

import numpy as np

from pyomo_sbb.jit import Bools, Floats, kernel


@kernel
def tighten_by_reduced_costs(
    reduced: Floats, room: float, integer: Bools, lower: Floats, upper: Floats
) -> int:
    """`room` is the limit less the LP's safe bound over this very box. Returns how many bounds moved."""
    moved = 0
    for j in range(len(reduced)):
        if reduced[j] != 0.0 and abs(reduced[j]) * (upper[j] - lower[j]) > room:
            anchor = lower[j] if reduced[j] > 0.0 else -upper[j]
            limit = anchor + room / abs(reduced[j]) * (1.0 + 1e-9) + 1e-15 * abs(anchor)
            if integer[j]:
                limit = np.floor(limit + 1e-6)
            if reduced[j] > 0.0 and lower[j] <= limit < upper[j]:
                upper[j] = limit
                moved += 1
            elif reduced[j] < 0.0 and lower[j] < -limit <= upper[j]:
                lower[j] = -limit
                moved += 1
    return moved
