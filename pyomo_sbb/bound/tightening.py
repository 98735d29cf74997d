"""When to tighten a region's box, and by which method (5.2.4)."""

import math

import numpy as np

from pyomo_sbb.bound.bounding import Bounder
from pyomo_sbb.bound.shaver import Shaver
from pyomo_sbb.bound.states import States
from pyomo_sbb.clock import Clock
from pyomo_sbb.engines.lp import Solution
from pyomo_sbb.form.box import Box
from pyomo_sbb.jit import Floats, Ints
from pyomo_sbb.options import Options
from pyomo_sbb.tighten.fbbt import EVERYTHING, Propagator
from pyomo_sbb.tighten.growth import bound_by_growth
from pyomo_sbb.tighten.obbt import tighten_by_optimization
from pyomo_sbb.tighten.reduced_cost import tighten_by_reduced_costs
from pyomo_sbb.tighten.shrinkage import shrinkage
from pyomo_sbb.tree.incumbent import Incumbent
from pyomo_sbb.tree.tree import Region
from pyomo_sbb.tree.witness import Witness

INF = math.inf
# A region is bounded again if its operands' intervals have shrunk by this share on average.
_SHRINKAGE, _ROOT_SHRINKAGE, _MOST_REPEATS = 0.1, 0.02, 2
# Optimization-based tightening: its work at the root, where a round must close this share of the gap
# to earn another, and its share of the work in the tree.
_ROOT_WORK, _ROOT_GAIN, _TREE_SHARE = 6e5, 0.1, 0.1
# One round may also spend this many times the work of bounding so far.
_WORK_PER_BOUNDING = 2
_GROWTH_TRIES = 3
_ALL = -1  # as a count of moved variables


class Tightener:
    def __init__(
        self,
        propagator: Propagator,
        box: Box,
        bounder: Bounder,
        incumbent: Incumbent,
        witness: Witness,
        options: Options,
        clock: Clock,
    ) -> None:
        self.propagator, self._bounder = propagator, bounder
        self._incumbent, self._witness = incumbent, witness
        self._form = form = propagator.form
        self._options, self._clock = options, clock
        terms = bounder.relaxation.loose
        self.operands = np.unique(np.concatenate([form.terms.left[terms], form.second[terms]]))
        self.states = States(propagator, box, self.operands, options.newton)
        self._shaver = Shaver(propagator, bounder.relaxation, self.operands, clock)
        self.obbt_work = 0.0
        self._last_bound, self._last_cutoff = -INF, INF
        self._growth_cutoffs: list[float] = []
        # The variables that `after_bounding` has moved, with room for those of `unsettled`.
        self._moved, self._moved_count = np.zeros(form.size + 2, np.int64), 0

    def propagate(self, box: Box, changed: Ints = EVERYTHING) -> bool:
        """False if the box holds no point below the cutoff."""
        lower, upper = box
        objective, before = self._form.objective, box.copy() if self._witness.active else None
        if self._incumbent.prunes(lower[objective]):
            return False
        if self._options.fbbt:
            if self._options.cutoff and (cutoff := self._incumbent.use_cutoff()) < upper[objective]:
                upper[objective], changed = cutoff, np.append(changed, objective) if len(changed) else changed
            kept = self.propagator.tighten(box, changed) and self._apply_conflicts(box)
            kept = kept and self.states.tighten(box)
        else:  # the estimators still need bounds on the added variables
            least, most = self.propagator.ranges(box)
            lower[:], upper[:], kept = least.clip(*box), most.clip(*box), True
        if before:
            self._witness.check_box("Propagation", before, box, kept)
        return kept

    def _apply_conflicts(self, box: Box) -> bool:
        conflicts = self._bounder.conflicts
        while conflicts and conflicts.count:
            if (moved := conflicts.propagate(box)) is None:
                return False
            if not len(moved):
                break
            if not self.propagator.tighten(box, moved):
                return False
        return True

    def after_bounding(self, region: Region, solution: Solution, box: Box, attempt: int) -> bool | None:
        """Tighten by the LP. Whether the box shrank enough to bound it again; None if it is empty."""
        incumbent, self._moved_count = self._incumbent, 0
        before = box.copy() if len(self.operands) or self._witness.active else box
        if self._options.reduced_cost and incumbent.cutoff - solution.bound < INF:
            room, integer = incumbent.use_cutoff() - solution.bound, self._form.integer
            self._moved_count = tighten_by_reduced_costs(solution.reduced, room, integer, box, self._moved)
            self._witness.check_box("Reduced-cost tightening", before, box)
        if solution.x is not None and self._obbt_due(region, attempt):
            candidates = self._shaver.open_states(box) if self._shaver.is_closing_in else self.operands
            self._moved_count, kept = _ALL, self._optimize(region, candidates, solution.x, box)
            self._witness.check_box("Optimization-based tightening", before, box, kept)
            if kept and not region.depth and self._options.shaving and self._shaver.applies:
                kept = self._shaver.finish_round(before, box)
                self._witness.check_box("Shaving", before, box, kept)
            if not kept:
                return None
        if solution.bound == -INF and self._bound_free_variables(box):
            self._witness.check_box("Bounding by growth", before, box)
            self._moved_count = _ALL
            return True
        if not self._moved_count or (region.depth and attempt >= _MOST_REPEATS):
            return False
        enough = _SHRINKAGE if region.depth else _ROOT_SHRINKAGE
        return shrinkage(self.operands, before, box) > enough * len(self.operands)

    def _bound_free_variables(self, box: Box) -> bool:
        """It is slow, and so is tried once for each of the first few cutoffs."""
        cutoff, tried = float(box.upper[self._form.objective]), self._growth_cutoffs
        if not self._options.growth_bounds or cutoff == INF or cutoff in tried or len(tried) >= _GROWTH_TRIES:
            return False
        if not (found := bound_by_growth(self._form, box, self._clock)):
            tried.append(cutoff)
        return found

    def unsettled(self, first: int, second: int) -> Ints:
        """Where propagation must start, once a split has also moved these two variables."""
        if (count := self._moved_count) == _ALL:
            return EVERYTHING
        self._moved[count], self._moved[count + 1] = first, second
        return self._moved[: count + 2].copy()

    def _obbt_due(self, region: Region, attempt: int) -> bool:
        if self._options.obbt == "off" or not len(self.operands):
            return False
        if region.depth:
            self._shaver.is_closing_in = False
            return (
                self._options.obbt == "auto"
                and not attempt
                and self.obbt_work < _TREE_SHARE * self._bounder.lp.work
            )
        if not self._options.cutoff:
            return not attempt
        # At the root, for as long as a round closes a fair part of the gap.
        cutoff, last = self._incumbent.cutoff, self._last_bound
        gap = self._last_cutoff - last if self._last_cutoff < INF else abs(last)
        gain = region.bound - last + (self._last_cutoff - cutoff if cutoff < INF else 0.0)
        self._last_bound, self._last_cutoff = region.bound, cutoff
        return (
            not attempt
            or self._shaver.is_closing_in
            or (not gain < _ROOT_GAIN * gap and self.obbt_work < _ROOT_WORK)
        )

    def _optimize(self, region: Region, candidates: Ints, x: Floats, box: Box) -> bool:
        bounder, start = self._bounder, self._bounder.lp.work
        bounder.load(region.warm, box)
        if self._incumbent.cutoff < INF and self._options.cutoff:
            bounder.limit_cost(self._incumbent.use_cutoff())
        work = _ROOT_WORK + _WORK_PER_BOUNDING * (start - self.obbt_work)
        kept = tighten_by_optimization(bounder.lp, candidates, self._form.integer, box, self._clock, x, work)
        self.obbt_work += bounder.lp.work - start
        return kept
