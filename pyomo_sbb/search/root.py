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
from pyomo_sbb.search.bounding import Bounder, Effort
from pyomo_sbb.search.heuristics import Heuristics
from pyomo_sbb.search.incumbent import Incumbent
from pyomo_sbb.search.witness import Witness
from pyomo_sbb.tighten.fbbt import Propagator
from pyomo_sbb.tighten.probing import probe_binaries

INF = math.inf
_SEPARATION = Effort(rounds=40, gain=0.01, stalls=3)
_INTEGER_CUTS = Effort(rounds=30, gain=0.005, stalls=3)
_TABLEAU_ROWS = 50


class Root:
    def __init__(
        self,
        bounder: Bounder,
        propagator: Propagator,
        heuristics: Heuristics,
        incumbent: Incumbent,
        witness: Witness,
        options: Options,
        clock: Clock,
    ) -> None:
        self._bounder, self._propagator, self._heuristics = bounder, propagator, heuristics
        self._incumbent, self._witness, self._options, self._clock = incumbent, witness, options, clock
        self._relaxation = bounder.relaxation
        self._integers_done = False

    def strengthen(self, solution: Solution, lower: Floats, upper: Floats) -> Solution:
        """Improve on the solution of the loaded LP. The box may shrink."""
        bounder, heuristics, relaxation = self._bounder, self._heuristics, self._relaxation
        if not self._options.separation or self._clock.expired():
            return solution
        self._clock.enter("bounding")
        cutoff, touched, heuristics.touched = self._incumbent.cutoff, heuristics.touched, None
        # On a convex problem the tangents at the local optimum close the gap at once.
        if touched is not None and bounder.add(
            relaxation.tangents(lift(relaxation.form, touched)), lower, upper
        ):
            solution = bounder.solve(lower, upper, cutoff)
        solution = bounder.separate(solution, lower, upper, cutoff, _SEPARATION)
        if not len(relaxation.integers) and self._options.integer_cuts and self._open(solution):
            cycles = (
                OddCycles.of(relaxation, lower, upper, dense=True) if len(relaxation.terms) >= 3 else None
            )
            return self._cut(solution, cycles, None, lower, upper) if cycles else solution
        if self._integers_done or not self._fractional(solution):
            return solution
        self._clock.enter("integer cuts")
        self._integers_done, implied = True, None
        if self._options.probing:
            warm, before = bounder.warm_start(solution), (lower.copy(), upper.copy())
            implied = probe_binaries(self._propagator, relaxation, lower, upper, self._clock)
            self._witness.check_box("Probing", before, lower, upper, implied is not None)
            if implied is None:
                return Solution(INF, Status.INFEASIBLE)
            bounder.watch(relaxation.pool.add(implied))
            bounder.load(warm, lower, upper)
            solution = bounder.solve(lower, upper, cutoff, _SEPARATION)
        if not self._options.integer_cuts:
            return solution
        cycles, rounding = OddCycles.of(relaxation, lower, upper), RoundingCuts(relaxation.form, implied)
        return self._cut(solution, cycles, rounding, lower, upper)

    def _open(self, solution: Solution) -> bool:
        solved = solution.x is not None and solution.status is Status.OPTIMAL
        return solved and -INF < solution.bound < self._incumbent.cutoff and not self._clock.expired()

    def _fractional(self, solution: Solution) -> bool:
        if solution.x is None or not self._open(solution):
            return False
        values = solution.x[self._relaxation.integers]
        return bool((abs(values - values.round()) > 1e-3).any())

    def _cut(
        self,
        solution: Solution,
        cycles: OddCycles | None,
        rounding: RoundingCuts | None,
        lower: Floats,
        upper: Floats,
    ) -> Solution:
        """Rounds of cuts, cycles first, for as long as they move the bound."""
        bounder, relaxation, cutoff = self._bounder, self._relaxation, self._incumbent.cutoff
        worthwhile = self._fractional if rounding else self._open
        first, stalled = solution.bound, 0
        for _ in range(_INTEGER_CUTS.rounds):
            if (x := solution.x) is None or not worthwhile(solution) or stalled == _INTEGER_CUTS.stalls:
                break
            cuts = cycles.separate(x) if cycles else None
            if cuts is None and rounding:
                distance = np.where(relaxation.form.integer, abs(x - x.round()), 0.0)
                wanted = np.argsort(-distance, kind="stable")[: min(_TABLEAU_ROWS, (distance > 0.02).sum())]
                rows, tableau = (
                    relaxation.rows(bounder.recipes, lower, upper),
                    bounder.lp.tableau_rows(wanted),
                )
                cuts = rounding.separate(rows, bounder.is_cut(), tableau, x, lower, upper)
            if cuts is None:
                break
            bounder.add_cuts(cuts, lower, upper)
            previous, solution = solution.bound, bounder.solve(lower, upper, cutoff)
            if solution.x is not None and solution.bound < cutoff:
                bounder.load(bounder.warm_start(solution, cut_age=1), lower, upper)
                solution = bounder.lp.solve(cutoff)
            # A poor incumbent would make any gain look small.
            gap = min(cutoff - previous, 3 * (solution.bound - first) + 0.1 * abs(first) + 1e-6)
            stalled = stalled + 1 if solution.bound - previous < _INTEGER_CUTS.gain * gap else 0
        return solution
