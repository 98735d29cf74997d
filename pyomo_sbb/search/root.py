"""Work that pays only at the root, where it serves the whole tree."""

import math
from collections.abc import Callable

import numpy as np

from pyomo_sbb.bound.bounding import Bounder, Effort, WarmStart
from pyomo_sbb.bound.separators import RootFacts, Separators
from pyomo_sbb.engines.highs import Status
from pyomo_sbb.engines.lp import Solution
from pyomo_sbb.form.box import Box
from pyomo_sbb.form.form import Rows
from pyomo_sbb.form.values import lift
from pyomo_sbb.improve.heuristic import Visit
from pyomo_sbb.improve.scheduler import Scheduler
from pyomo_sbb.jit import Floats
from pyomo_sbb.tighten.obbt import tighten_by_optimization
from pyomo_sbb.tighten.probing import probe_binaries
from pyomo_sbb.tree.tree import Region
from pyomo_sbb.tree.witness import Witness

INF = math.inf
_SEPARATION = Effort(rounds=40, gain=0.01, stalls=3)
_INTEGER_CUTS = Effort(rounds=30, gain=0.005, stalls=3)
# Tightening for the sake of probing may take this much work, and this share of the work so far.
_TIGHTENING_WORK, _TIGHTENING_SHARE = 3e4, 1.0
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

    def bound_by_tangents(self, box: Box) -> float:
        """A bound from the rows and the tangents at the incumbent alone. It settles a convex model."""
        relaxation, bounder, z = self._relaxation, self._bounder, self._incumbent.lifted()
        if z is None or len(relaxation.integers) or not self._options.separation:
            return -INF
        self._clock.enter("bounding")
        bounder.load(WarmStart(relaxation.linearization(z), None), box)
        bound = bounder.lp.solve(self._incumbent.cutoff).bound
        self._witness.check_bound(bound, box)
        return bound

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
        return self._cut(solution, RootFacts(self._bounder, self._options, box, None), self._is_open)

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
            if self._tighten_big_ms(solution, warm, box):
                implied = probe_binaries(self._propagator, self._relaxation, box, self._clock)
            self._witness.check_box("Probing", before, box, implied is not None)
            if implied is None:
                return Solution(INF, Status.INFEASIBLE)
            bounder.watch(self._relaxation.pool.add(Rows.stack(implied)))
            bounder.load(warm, box)
            solution = bounder.solve(box, self._incumbent.cutoff, _SEPARATION)
        facts = RootFacts(bounder, self._options, box, implied.bounds if implied else None)
        return self._cut(solution, facts, self._is_fractional)

    def _tighten_big_ms(self, solution: Solution, warm: WarmStart, box: Box) -> bool:
        """Some bounds that probing and cuts rely on take an LP, such as `d >= 0` for `d >= x` and `d >= -x`.

        They are those of free variables, and of the other factor in a product with a binary.
        """
        relaxation, form, lp = self._relaxation, self._relaxation.form, self._bounder.lp
        columns = relaxation.columns[relaxation.columns < form.n_original]
        free = columns[(form.lower[columns] == -INF) & (form.upper[columns] == INF)]
        switched = np.setdiff1d(relaxation.nonconvex, relaxation.loose, assume_unique=True)
        candidates = np.unique(np.concatenate([free, form.terms.left[switched], form.second[switched]]))
        candidates = candidates[~relaxation.binary[candidates]]
        if not len(candidates) or self._options.obbt == "off":
            return True
        self._bounder.load(warm, box)
        work = _TIGHTENING_WORK + _TIGHTENING_SHARE * lp.work
        return tighten_by_optimization(
            lp, candidates, form.integer, box, self._clock, solution.x, work
        ) and self._propagator.tighten(box)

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
        if not self._is_open(solution):
            return solution
        bounder, box, effort, separators = self._bounder, facts.box, _INTEGER_CUTS, Separators(facts)
        first, stalled = solution.bound, 0
        for _ in range(effort.rounds):
            if (x := solution.x) is None or not worthwhile(solution) or stalled == effort.stalls:
                break
            if not (cuts := separators.separate(x)):
                break
            self._look_for_points(solution, x, box)
            cutoff = self._incumbent.cutoff
            bounder.add_cuts(cuts, box)
            previous, solution = solution.bound, bounder.solve(box, cutoff)
            if solution.x is not None and solution.bound < cutoff:
                bounder.load(bounder.warm_start(solution, cut_age=1), box)
                solution = bounder.lp.solve(cutoff)
            likely_gap = _GAINS_IN_GAP * (solution.bound - first) + _BOUND_SHARE * abs(first) + _LEAST_GAP
            gap = min(cutoff - previous, likely_gap)
            stalled = stalled + 1 if solution.bound - previous < effort.gain * gap else 0
        return solution
