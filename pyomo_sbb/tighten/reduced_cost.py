"""Reduced-cost tightening: no variable can move so far from its bound that the LP bound passes a limit."""

from pyomo_sbb.form.box import Box
from pyomo_sbb.form.radius import ALLOWED, INTEGER_SLACK, round_up
from pyomo_sbb.jit import Bools, Floats, Ints, kernel


@kernel
def tighten_by_reduced_costs(reduced: Floats, room: float, integer: Bools, box: Box, moved: Ints) -> int:
    """`room` is the limit less the LP's safe bound over this very box. Lists and counts what has `moved`."""
    lower, upper = box
    count = 0
    for j in range(len(reduced)):
        if reduced[j] != 0.0 and abs(reduced[j]) * (upper[j] - lower[j]) > room:
            anchor = lower[j] if reduced[j] > 0.0 else -upper[j]
            limit = anchor + room / abs(reduced[j]) * (1.0 + ALLOWED) + ALLOWED * abs(anchor)
            if integer[j]:
                limit = 0.0 - round_up(-limit, INTEGER_SLACK)
            if reduced[j] > 0.0 and lower[j] <= limit < upper[j]:
                upper[j], moved[count] = limit, j
                count += 1
            elif reduced[j] < 0.0 and lower[j] < -limit <= upper[j]:
                lower[j], moved[count] = -limit, j
                count += 1
    return count
