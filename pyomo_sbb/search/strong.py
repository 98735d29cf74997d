"""Strong branching: bound a candidate's children before choosing it."""

import math

from pyomo_sbb.jit import Floats
from pyomo_sbb.search.bounding import Bounder, WarmStart
from pyomo_sbb.search.branching import Probe
from pyomo_sbb.search.incumbent import Incumbent
from pyomo_sbb.search.tightening import Tightener

# Its share of all work on LPs, beyond a free start.
_SHARE, _FREE_WORK = 0.25, 2e4
_PIVOTS = 30


class StrongBranching:
    def __init__(self, bounder: Bounder, tightener: Tightener, incumbent: Incumbent) -> None:
        self._bounder, self._tightener, self._incumbent = bounder, tightener, incumbent
        self.work = 0.0

    def probe(self, warm: WarmStart, lower: Floats, upper: Floats) -> Probe | None:
        """A way to bound the parts of this box, or None while strong branching is over its budget."""
        bounder, loaded = self._bounder, False
        if self.work > _SHARE * bounder.lp.work + _FREE_WORK:
            return None

        def bound(side: tuple[int, float, float]) -> float:
            nonlocal loaded
            j, low, high = side
            box, start = (lower.copy(), upper.copy()), bounder.lp.work
            box[0][j], box[1][j] = max(lower[j], low), min(upper[j], high)
            if box[0][j] > box[1][j] or not self._tightener.propagate(*box, j):
                return math.inf
            if len(self._tightener.operands):
                bounder.load(warm, *box)
            else:  # no estimator gains from the smaller box
                if not loaded:
                    bounder.load(warm, lower, upper)
                bounder.lp.set_box(*box)
                loaded = True
            result = bounder.lp.solve(self._incumbent.cutoff, _PIVOTS).bound
            self.work += bounder.lp.work - start
            return result

        return bound
