"""Strong branching: bound a candidate's children before choosing it."""

import math

import numpy as np

from pyomo_sbb.bound.bounding import Bounder, WarmStart
from pyomo_sbb.bound.tightening import Tightener
from pyomo_sbb.branch.branching import Probe
from pyomo_sbb.branch.splits import Side
from pyomo_sbb.form.box import Box
from pyomo_sbb.tree.incumbent import Incumbent

# Its share of all work on LPs, beyond a free start.
_SHARE, _FREE_WORK = 0.25, 2e4
_PIVOTS = 30


class StrongBranching:
    def __init__(self, bounder: Bounder, tightener: Tightener, incumbent: Incumbent) -> None:
        self._bounder, self._tightener, self._incumbent = bounder, tightener, incumbent
        self.work = 0.0

    def probe(self, warm: WarmStart, box: Box) -> Probe | None:
        """A way to bound the parts of this box, or None while strong branching is over its budget."""
        bounder, loaded = self._bounder, False
        if self.work > _SHARE * bounder.lp.work + _FREE_WORK:
            return None

        def bound(side: Side) -> float:
            nonlocal loaded
            child, start = box.copy(), bounder.lp.work
            if not (child.restrict(*side) and self._tightener.propagate(child, np.array([side.variable]))):
                return math.inf
            if len(self._tightener.operands):
                bounder.load(warm, child)
            else:  # no estimator gains from the smaller box
                if not loaded:
                    bounder.load(warm, box)
                bounder.lp.set_box(child)
                loaded = True
            solution = bounder.lp.solve(self._incumbent.cutoff, _PIVOTS)
            bounder.learn(solution, child, self._incumbent.cutoff)
            self.work += bounder.lp.work - start
            return solution.bound

        return bound
