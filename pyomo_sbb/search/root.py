"""Work that pays only at the root, where it serves the whole tree."""

import math

import numpy as np

from pyomo_sbb.clock import Clock
from pyomo_sbb.engines.highs import Status
from pyomo_sbb.engines.lp import Solution
from pyomo_sbb.form.values import lift
from pyomo_sbb.jit import Floats
from pyomo_sbb.options import Options
from pyomo_sbb.relax.mir import RoundingCuts
from pyomo_sbb.relax.odd_cycles import OddCycles
from pyomo_sbb.search.bounding import Bounder
from pyomo_sbb.search.heuristics import Heuristics
from pyomo_sbb.search.incumbent import Incumbent
from pyomo_sbb.search.tightening import Tightener
from pyomo_sbb.tighten.probing import probe_binaries
from pyomo_sbb.tune import T

INF = math.inf


class Root:
    def __init__(
        self,
        bounder: Bounder,
        tightener: Tightener,
        heuristics: Heuristics,
        incumbent: Incumbent,
        options: Options,
        clock: Clock,
    ) -> None:
        self._bounder, self._tightener, self._heuristics = bounder, tightener, heuristics
        self._incumbent, self._options, self._clock = incumbent, options, clock
        self._relaxation = bounder.relaxation
        self._cut_passes = 0
        self._rounding: RoundingCuts | None = None

    def strengthen(self, solution: Solution, lower: Floats, upper: Floats) -> Solution:
        """Improve on the solution of the loaded LP. The box may shrink."""
        bounder, heuristics, relaxation = self._bounder, self._heuristics, self._relaxation
        if not self._options.separation:
            return solution
        self._clock.enter("bounding")
        if heuristics.touched is not None:
            # On a convex problem the tangents at the optimum close the gap at once.
            added = bounder.add(relaxation.tangents(lift(relaxation.form, heuristics.touched)), lower, upper)
            heuristics.touched = None
            solution = bounder.lp.solve(self._incumbent.cutoff) if added else solution
        solution = bounder.separate(
            solution, lower, upper, self._incumbent.cutoff, T.rootrounds, T.rootpatience, T.rootstall
        )
        if self._cut_passes < T.cutpasses and self._fractional(solution):
            self._clock.enter("integer cuts")
            if not self._cut_passes:
                solution = self._probe(solution, lower, upper)
            self._cut_passes += 1
            solution = self._cut(solution, lower, upper)
        return solution

    def _fractional(self, solution: Solution) -> bool:
        if solution.x is None or not -INF < solution.bound < self._incumbent.cutoff or self._clock.expired():
            return False
        values = solution.x[self._relaxation.integers]
        return bool((abs(values - values.round()) > 1e-3).any())

    def _probe(self, solution: Solution, lower: Floats, upper: Floats) -> Solution:
        bounder, relaxation = self._bounder, self._relaxation
        implied = None
        if self._options.probing:
            warm = bounder.warm_start(solution)
            implied = probe_binaries(self._tightener.propagator, relaxation, lower, upper, self._clock)
            if implied is None:
                return Solution(INF, Status.INFEASIBLE)
            bounder.watch(relaxation.pool.add(implied))
            bounder.load(warm, lower, upper)
            solution = bounder.solve(lower, upper, self._incumbent.cutoff)
            solution = bounder.separate(
                solution, lower, upper, self._incumbent.cutoff, T.rootrounds, T.rootpatience, T.rootstall
            )
        if self._options.integer_cuts:
            self._rounding = RoundingCuts(relaxation.form, implied)
            relaxation.cycles = OddCycles.of(relaxation, lower, upper) if T.cycles else None
        return solution

    def _cut(self, solution: Solution, lower: Floats, upper: Floats) -> Solution:
        """Rounds of integer cuts, for as long as they move the bound."""
        bounder, relaxation, first, stalled = self._bounder, self._relaxation, solution.bound, 0
        for _ in range(T.cutrounds if self._rounding else 0):
            if not self._fractional(solution) or stalled >= T.cutstall:
                break
            assert self._rounding is not None and solution.x is not None
            x, cutoff = solution.x, self._incumbent.cutoff
            cuts = relaxation.cycles.separate(x) if relaxation.cycles else None
            if cuts is None:
                rows = relaxation.rows(bounder.recipes, lower, upper)
                distance = np.where(relaxation.form.integer, abs(x - x.round()), 0.0)
                wanted = np.argsort(-distance, kind="stable")[: min(T.gomory, (distance > 0.02).sum())]
                cuts = self._rounding.separate(
                    rows, bounder.is_cut(), bounder.lp.tableau_rows(wanted), x, lower, upper
                )
            if cuts is None or not bounder.add_cuts(cuts, lower, upper):
                break
            previous, solution = solution, bounder.solve(lower, upper, cutoff)
            if solution.x is not None and solution.bound < cutoff:
                bounder.load(bounder.warm_start(solution, T.rootage), lower, upper)
                solution = bounder.lp.solve(cutoff)
            gap = min(cutoff - previous.bound, T.cutgap * (solution.bound - first) + 0.1 * abs(first) + 1e-6)
            stalled = stalled + 1 if solution.bound - previous.bound < T.cutpatience * gap else 0
        return solution
