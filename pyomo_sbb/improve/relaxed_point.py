"""Offer the relaxation's own solution."""

import math

import numpy as np

from pyomo_sbb.improve.heuristic import INSIST, PASS, Visit
from pyomo_sbb.improve.toolbox import Toolbox

# An irregular share of the way to the box's middle, so as not to land on a pole there.
_INWARD = 0.382
_WIDEST = 1e9


class RelaxedPoint:
    name = "relaxation"

    def __init__(self, tools: Toolbox) -> None:
        self._incumbent = tools.incumbent

    def applies(self) -> bool:
        return True

    def budget(self, visit: Visit) -> float:
        return INSIST if visit.is_integral else PASS

    def run(self, visit: Visit) -> None:
        incumbent, x, box = self._incumbent, visit.x, visit.box
        if incumbent.offer(x) == math.inf and incumbent.x is None:
            # The LP favours the edges of the box, where a term may be undefined.
            inward = np.where(box.widths < _WIDEST, (box.lower + box.upper) / 2 - x, 1.0)
            incumbent.offer(box.nearest(x + _INWARD * inward))
