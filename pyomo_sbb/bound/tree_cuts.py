"""Rounding cuts below the root. Only short ones are taken: long ones slow every LP by more than they save."""

import numpy as np

from pyomo_sbb.bound.separators import RootFacts, Rounding
from pyomo_sbb.engines.highs import Status
from pyomo_sbb.engines.lp import Solution
from pyomo_sbb.form.box import Box
from pyomo_sbb.form.values import is_integral

_LONGEST, _MOST_CUTS = 7, 10
# Their share of the work on LPs. It shrinks with the share of the rounds that have found a cut.
_SHARE = 0.15
# The work of a round, in all and for each entry of the LP.
_ROUND_WORK, _ENTRY_WORK = 600, 1


class TreeCuts:
    def __init__(self, facts: RootFacts) -> None:
        self._bounder, self._rounding = facts.bounder, Rounding(facts, _LONGEST)
        self._work, self._rounds, self._successes = 0.0, 1, 1

    def cut(self, solution: Solution, box: Box, cutoff: float) -> Solution:
        """One round for the loaded LP, if the budget allows."""
        bounder, x = self._bounder, solution.x
        if self._work > _SHARE * bounder.lp.work * self._successes / self._rounds:
            return solution
        if x is None or solution.status is not Status.OPTIMAL or is_integral(x, bounder.relaxation.integers):
            return solution
        self._work += _ROUND_WORK + _ENTRY_WORK * len(bounder.lp.rows.value)
        self._rounds += 1
        if not (cuts := self._rounding.separate(x, box)):
            return solution
        self._successes += 1
        bounder.add_cuts(cuts.take(np.arange(min(_MOST_CUTS, len(cuts.lower)))), box, is_passing=True)
        solution = bounder.solve(box, cutoff)
        bounder.learn(solution, box, cutoff)
        return solution
