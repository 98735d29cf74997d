"""The spatial branch-and-bound algorithm of section 5.1. The steps are numbered as they are there."""

import itertools
import math
from collections.abc import Callable

import numpy as np

from pyomo_sbb.clock import Clock
from pyomo_sbb.engines.lp import Solution
from pyomo_sbb.jit import Floats
from pyomo_sbb.options import Options
from pyomo_sbb.relax.relaxation import Relaxation
from pyomo_sbb.search.bounding import Bounder
from pyomo_sbb.search.branching import Branch, Brancher
from pyomo_sbb.search.heuristics import Heuristics
from pyomo_sbb.search.incumbent import Incumbent
from pyomo_sbb.search.problem import Problem
from pyomo_sbb.search.root import Root
from pyomo_sbb.search.strong import StrongBranching
from pyomo_sbb.search.tightening import Tightener
from pyomo_sbb.search.tree import Region, Tree, change, differences
from pyomo_sbb.search.witness import Witness
from pyomo_sbb.tighten.fbbt import Propagator

INF = math.inf
# A region whose box keeps shrinking is bounded again, up to this often, before it is split.
_MOST_PASSES = 30
# For this many nodes, an incumbent that looks like zero gets only this share of its tolerance.
_PATIENT_NODES, _FIRST_ZERO_SHARE = 20, 1e-6
# A dive goes on while its bound is within this share of the gap from the best one.
_DIVE_SHARE, _LONGEST_DIVE = 0.25, 200


class Search:
    """`box` must hold every feasible point, and have been propagated."""

    def __init__(
        self,
        problem: Problem,
        propagator: Propagator,
        box: tuple[Floats, Floats],
        incumbent: Incumbent,
        options: Options,
        clock: Clock,
    ) -> None:
        form, (lower, upper) = problem.form, box
        self.form, self.options, self.clock, self.incumbent = form, options, clock, incumbent
        ranges = propagator.ranges(lower, upper) if options.one_sided else None
        self.relaxation = relaxation = Relaxation(
            form, lower, upper, ranges, options.convexity, options.rlt_cuts, options.odd_power == "alpha"
        )
        clock.check()
        self.witness = Witness(problem, incumbent, options.debug_point)
        self.bounder = Bounder(relaxation, self.witness, options, clock)
        self.tightener = Tightener(propagator, self.bounder, incumbent, self.witness, options, clock)
        self.heuristics = Heuristics(problem, relaxation, propagator, incumbent, box, options, clock)
        clock.check()
        self.brancher = Brancher(relaxation, lower, upper)
        self.strong = StrongBranching(self.bounder, self.tightener, incumbent)
        self.root = Root(self.bounder, propagator, self.heuristics, incumbent, self.witness, options, clock)
        self.tree = Tree(lower.copy(), upper.copy())
        self.tree.push(Region(None, b"", float(lower[form.objective])))
        self.nodes = 0
        self.stuck = 0  # regions that were too small to split
        self.relaxed_point_found = False
        self._current: Region | None = None
        self.witness.check_box("The first propagation", (form.lower, form.upper), lower, upper)

    @property
    def open_nodes(self) -> int:
        return len(self.tree)

    @property
    def bound(self) -> float:
        """No feasible point has a lower objective."""
        return self.incumbent.proven(min(self.tree.bound, self._current.bound if self._current else INF))

    def run(self, proceed: Callable[[], bool]) -> None:
        while len(self.tree) and proceed():
            region = self.tree.pop()  # step 2
            if not self.incumbent.prunes(region.bound) and (box := self.tree.box(region)):  # step 5
                self._current = region
                self.nodes += 1
                self._process(region, *box)
                self._current = None
            if self.nodes >= _PATIENT_NODES or not len(self.tree):
                self.incumbent.trust_zero()

    def _process(self, region: Region, lower: Floats, upper: Floats) -> None:
        inherited = lower.copy(), upper.copy()
        for attempt in itertools.count():
            solution = self._bound(region, lower, upper)  # steps 2 to 6
            if solution is None:
                return
            self.clock.enter("tightening")
            shrunk = self.tightener.after_bounding(region, solution, lower, upper, attempt)
            if shrunk is None:
                return
            if self.clock.expired():
                return self.tree.push(region)
            if shrunk and attempt < _MOST_PASSES:
                continue
            self.clock.enter("branching")
            branch = self._branch(region, solution, lower, upper)  # step 7
            if branch is None:
                self.stuck += 1
                return self.incumbent.abandon(region.bound)
            alive = [k for k in (0, 1) if not self.incumbent.prunes(branch.bounds[k])]
            self.witness.check_split(lower, upper, [branch.split[k] for k in alive])
            if len(alive) != 1 or attempt >= _MOST_PASSES:
                region.changes += differences(inherited, lower, upper)
                return self._split(region, branch)
            j, low, high = branch.split[alive[0]]
            lower[j], upper[j] = max(lower[j], low), min(upper[j], high)

    def _bound(self, region: Region, lower: Floats, upper: Floats) -> Solution | None:
        """Raise the region's bound and look for a point in it. None if that settles the region."""
        incumbent, bounder = self.incumbent, self.bounder
        origin, region.origin = region.origin, None
        self.clock.enter("tightening")
        if not self.tightener.propagate(lower, upper):  # step 2
            self.brancher.costs.learn(origin, INF, incumbent.cutoff)
            return None
        self.clock.enter("bounding")
        bounder.load(region.warm or bounder.first, lower, upper)
        solution = bounder.solve(lower, upper, incumbent.cutoff)  # step 3
        self.brancher.costs.learn(origin, solution.bound, incumbent.cutoff)
        self.relaxed_point_found |= solution.bound < INF
        if incumbent.settles(region, max(solution.bound, lower[self.form.objective])):
            return None
        self.clock.enter("heuristics")
        x = np.minimum(np.maximum(0.0 if solution.x is None else solution.x, lower), upper)
        self.heuristics.improve(region, x, lower, upper, bounder.lp.work)  # step 4
        incumbent.trust_zero(_FIRST_ZERO_SHARE)
        if not region.depth and not incumbent.prunes(region.bound):
            solution = self.root.strengthen(solution, lower, upper)
        if incumbent.settles(region, solution.bound):  # step 6
            return None
        self.clock.enter("bounding")
        region.warm = bounder.warm_start(solution)
        return solution

    def _branch(self, region: Region, solution: Solution, lower: Floats, upper: Floats) -> Branch | None:
        if not region.depth:
            self.brancher.set_root(lower, upper)
        if self.options.branching == "smith":
            return self.brancher.smith(solution, lower, upper, region.local_point)
        probe = self.strong.probe(region.warm, lower, upper)
        return self.brancher.choose(solution, self.bounder.prices, lower, upper, self.incumbent.cutoff, probe)

    def _split(self, region: Region, branch: Branch) -> None:
        cutoff, best = self.incumbent.cutoff, min(self.tree.bound, region.bound)
        # Only integers reward a dive: it ends in a point. A spatial one need never end.
        dive = (
            self.options.diving
            and self.form.integer[branch.split.down[0]]
            and (region.depth + 1) % _LONGEST_DIVE > 0
        )
        dive = dive and (cutoff == INF or region.bound - best <= _DIVE_SHARE * (cutoff - best))
        for k in (1, 0) if branch.prefer_up else (0, 1):
            child = Region(region, change(*branch.split[k]), max(region.bound, branch.bounds[k]))
            child.warm, child.origin, child.local_point = region.warm, branch.origins[k], region.local_point
            self.tree.push(child, follow=dive)
        region.warm = region.local_point = None

    def open_regions(self) -> list[Region]:
        return self.tree.regions() + ([self._current] if self._current else [])

    def export_root(self) -> tuple:
        """All that the root has changed and other regions rely on, for a `Search` in another process."""
        return self.relaxation.export_root(), self.brancher.export_root(), self.bounder.watched

    def adopt_root(self, exported: tuple) -> None:
        relaxation, brancher, self.bounder.watched = exported
        self.relaxation.adopt_root(relaxation)
        self.brancher.adopt_root(brancher)
