"""Work that pays only at the root, where it serves the whole tree."""

import math
from collections.abc import Callable

from pyomo_sbb.bound.bounding import Bounder, Effort
from pyomo_sbb.bound.separators import SEPARATORS, RootFacts
from pyomo_sbb.engines.highs import Status
from pyomo_sbb.engines.lp import Solution
from pyomo_sbb.form.box import Box
from pyomo_sbb.form.values import lift
from pyomo_sbb.improve.heuristic import Visit
from pyomo_sbb.improve.scheduler import Scheduler
from pyomo_sbb.jit import Floats
from pyomo_sbb.tighten.probing import probe_binaries
from pyomo_sbb.tree.tree import Region
from pyomo_sbb.tree.witness import Witness

INF = math.inf
_SEPARATION = Effort(rounds=40, gain=0.01, stalls=3)
_INTEGER_CUTS = Effort(rounds=30, gain=0.005, stalls=3)
_FRACTIONAL = 1e-3
# A poor incumbent would make any gain look small. So the gap counts as no more than this many times the gain
# so far, plus this share of the first bound.
_GAINS_IN_GAP, _BOUND_SHARE, _LEAST_GAP = 3, 0.1, 1e-6


class Root:
    def __init__(self, bounder: Bounder, heuristics: Scheduler, witness: Witness) -> None:
        self._bounder, self._heuristics, self._witness = bounder, heuristics, witness
        self._tools = tools = heuristics.tools
        self._propagator = tools.propagator
        self._incumbent, self._options, self._clock = tools.incumbent, tools.options, tools.clock
        self._relaxation = bounder.relaxation
        self._integers_done = False

    def strengthen(self, region: Region, solution: Solution, box: Box) -> Solution:
        """Improve on the solution of the loaded LP. The box may shrink."""
        if not self._options.separation or self._clock.expired():
            return solution
        self._clock.enter("bounding")
        self._region = region
        solution = self._add_tangents(solution, box)
        solution = self._bounder.separate(solution, box, self._incumbent.cutoff, _SEPARATION)
        if len(self._relaxation.integers):
            return self._strengthen_by_integers(solution, box)
        return self._cut(solution, RootFacts(self._bounder, box, None), self._is_open)

    def _add_tangents(self, solution: Solution, box: Box) -> Solution:
        """On a convex problem the tangents at the local optimum close the gap at once."""
        optimum, self._tools.touched = self._tools.touched, None
        if optimum is None:
            return solution
        added = self._bounder.add(self._relaxation.tangents(lift(self._relaxation.form, optimum)), box)
        return self._bounder.solve(box, self._incumbent.cutoff) if added else solution

    def _strengthen_by_integers(self, solution: Solution, box: Box) -> Solution:
        if self._integers_done or not self._is_fractional(solution):
            return solution
        self._clock.enter("integer cuts")
        bounder, self._integers_done, implied = self._bounder, True, None
        if self._options.probing:
            warm, before = bounder.warm_start(solution), box.copy()
            implied = probe_binaries(self._propagator, self._relaxation, box, self._clock)
            self._witness.check_box("Probing", before, box, implied is not None)
            if implied is None:
                return Solution(INF, Status.INFEASIBLE)
            bounder.watch(self._relaxation.pool.add(implied))
            bounder.load(warm, box)
            solution = bounder.solve(box, self._incumbent.cutoff, _SEPARATION)
        return self._cut(solution, RootFacts(bounder, box, implied), self._is_fractional)

    def _look_for_points(self, solution: Solution, x: Floats, box: Box) -> None:
        """The root may outlast the time limit, so the searches get their share between its rounds."""
        self._incumbent.settles(self._region, solution.bound)
        self._clock.enter("heuristics")
        self._heuristics.search(Visit(self._region, box, box.nearest(x), False, 0.0), self._bounder.lp.work)
        self._clock.enter("integer cuts")

    def _is_open(self, solution: Solution) -> bool:
        solved = solution.x is not None and solution.status is Status.OPTIMAL
        return solved and -INF < solution.bound < self._incumbent.cutoff and not self._clock.expired()

    def _is_fractional(self, solution: Solution) -> bool:
        if solution.x is None or not self._is_open(solution):
            return False
        values = solution.x[self._relaxation.integers]
        return bool((abs(values - values.round()) > _FRACTIONAL).any())

    def _cut(self, solution: Solution, facts: RootFacts, worthwhile: Callable[[Solution], bool]) -> Solution:
        """Rounds of cuts, for as long as they move the bound."""
        if not (self._options.integer_cuts and self._is_open(solution)):
            return solution
        bounder, box, cutoff = self._bounder, facts.box, self._incumbent.cutoff
        separators = [separator for make in SEPARATORS if (separator := make(facts))]
        first, stalled = solution.bound, 0
        for _ in range(_INTEGER_CUTS.rounds):
            if (x := solution.x) is None or not worthwhile(solution) or stalled == _INTEGER_CUTS.stalls:
                break
            if not (cuts := next(filter(None, (separator.separate(x) for separator in separators)), None)):
                break
            self._look_for_points(solution, x, box)
            bounder.add_cuts(cuts, box)
            previous, solution = solution.bound, bounder.solve(box, cutoff)
            if solution.x is not None and solution.bound < cutoff:
                bounder.load(bounder.warm_start(solution, cut_age=1), box)
                solution = bounder.lp.solve(cutoff)
            likely_gap = _GAINS_IN_GAP * (solution.bound - first) + _BOUND_SHARE * abs(first) + _LEAST_GAP
            gap = min(cutoff - previous, likely_gap)
            stalled = stalled + 1 if solution.bound - previous < _INTEGER_CUTS.gain * gap else 0
        return solution
