"""Local solves from random points, and basin hopping around the incumbent."""

import numpy as np

from pyomo_sbb.engines.ipopt import Style
from pyomo_sbb.form.box import Box
from pyomo_sbb.form.values import lift
from pyomo_sbb.improve.heuristic import PASS, Visit
from pyomo_sbb.improve.toolbox import Toolbox
from pyomo_sbb.jit import Floats

# A hop moves a share of the variables by a share of their intervals.
_HOPS = ((1.0, 0.05), (0.1, 1.0), (1.0, 0.2), (0.3, 0.5), (0.02, 1.0))
_LEAST_MOVED, _MOST_MISSES = 2, 10
_IPOPT_EVERY = 4  # so many runs, where LPs do the others
_SHORT_OF_WHOLE = 0.1  # makes the rounding take one integer at a time
# Beside a search of the integers, the continuous variables matter less.
_WEIGHT_WITH_INTEGERS = 0.2


class _Restarts:
    def __init__(self, tools: Toolbox) -> None:
        self._tools, self._runs = tools, 0
        self._weight = _WEIGHT_WITH_INTEGERS if tools.has_integers else 1.0

    def applies(self) -> bool:
        tools = self._tools
        return tools.options.local_solves != "off" and len(tools.relaxation.loose) > 0

    def _descend(self, x: Floats, box: Box, visit: Visit) -> None:
        tools, self._runs = self._tools, self._runs + 1
        by_lps = tools.prefers_lps and tools.incumbent.x is not None and tools.restriction.covers
        if by_lps and (self._runs % _IPOPT_EVERY or tools.local.estimate > visit.effort):
            tools.descend_by_lps(box.nearest(np.nan_to_num(lift(tools.relaxation.form, x))), box)
        else:
            tools.descend(x, box, Style.QUICK)


class Multistart(_Restarts):
    name = "multistart"
    _misses = 0  # how often rounding has found no values for the integers

    def budget(self, visit: Visit) -> float:
        if self._tools.incumbent.x is not None:
            return self._weight
        return 1.0 if self._misses < _MOST_MISSES else PASS

    def run(self, visit: Visit) -> None:
        tools, z = self._tools, self._tools.incumbent.lifted()
        x = tools.random_point(tools.box, tools.box.nearest(0.0)) if self._runs else tools.inner_point
        if z is None:  # switching everything on leaves the continuous variables the most room
            z = np.minimum(tools.box.upper, tools.box.nearest(0.0) + 1) if self._runs % 2 == 0 else visit.x
        if box := tools.rounding.fix(z, tools.box) or tools.rounding.fix(z - _SHORT_OF_WHOLE, tools.box):
            self._descend(x, box, visit)
        else:
            self._runs, self._misses = self._runs + 1, self._misses + 1


class BasinHopping(_Restarts):
    name = "basin hopping"

    def budget(self, visit: Visit) -> float:
        return PASS if self._tools.incumbent.x is None else self._weight

    def run(self, visit: Visit) -> None:
        tools, z = self._tools, self._tools.incumbent.lifted()
        if z is None or not (box := tools.rounding.fix(z, tools.box)):
            return
        n, (share, length) = tools.relaxation.form.n_original, _HOPS[self._runs % len(_HOPS)]
        moved = tools.random.random(n) < max(share, _LEAST_MOVED / n)
        step = tools.random_point(box, box.nearest(z)) - z[:n]
        self._descend(z[:n] + moved * length * step, box, visit)
