"""The spatial branch-and-bound algorithm of section 5.1. The steps are numbered as they are there."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

from pyomo_sbb.bound.bounding import Bounder, effort_at
from pyomo_sbb.bound.tightening import Tightener
from pyomo_sbb.branch.branching import Branch, Brancher
from pyomo_sbb.branch.strong import StrongBranching
from pyomo_sbb.clock import Clock
from pyomo_sbb.engines.lp import Solution, expected_work
from pyomo_sbb.form.box import Box
from pyomo_sbb.improve.scheduler import Scheduler
from pyomo_sbb.improve.toolbox import Toolbox
from pyomo_sbb.jit import Floats, Ints
from pyomo_sbb.options import Options
from pyomo_sbb.relax.relaxation import Learnt, Relaxation
from pyomo_sbb.search.inputs import InputSearch
from pyomo_sbb.search.root import Root
from pyomo_sbb.tighten.conflicts import Conflicts
from pyomo_sbb.tighten.fbbt import EVERYTHING, Propagator
from pyomo_sbb.tree.incumbent import Incumbent
from pyomo_sbb.tree.problem import Problem
from pyomo_sbb.tree.tree import Region, Tree, change, differences
from pyomo_sbb.tree.witness import Witness

INF = math.inf
# A region whose box keeps shrinking is bounded again, up to this often, before it is split.
_MOST_PASSES = 30
# For this many nodes, an incumbent that looks like zero gets only this share of its tolerance.
_PATIENT_NODES, _FIRST_ZERO_SHARE = 20, 1e-6
# A dive goes on while its bound is within this share of the gap from the best one.
_DIVE_SHARE, _LONGEST_DIVE = 0.25, 200
# Before a root LP that is expected to take this much work, the tangents alone get a try.
_TANGENTS_FIRST = 2e4


class RootState(NamedTuple):
    """All that the root has changed and other regions rely on, for a `Search` in another process."""

    relaxation: Learnt
    widths: Floats  # of the root's box, by which branching weighs a variable
    watched: Ints  # the pooled rows that are checked against LP solutions


class Search:
    """`box` must hold every feasible point, and have been propagated."""

    def __init__(
        self,
        problem: Problem,
        propagator: Propagator,
        box: Box,
        incumbent: Incumbent,
        options: Options,
        clock: Clock,
    ) -> None:
        self.form = form = problem.form
        self.options, self.clock, self.incumbent = options, clock, incumbent
        ranges = propagator.ranges(box) if options.one_sided else None
        self.relaxation = relaxation = Relaxation(
            form,
            box,
            ranges,
            convexity=options.convexity,
            rlt=options.rlt_cuts,
            alpha=options.odd_power == "alpha",
            cones=options.cones,
            envelopes=options.envelopes,
        )
        clock.check()
        self.witness = Witness(problem, incumbent, options.debug_point)
        self.bounder = Bounder(relaxation, self.witness, options, clock)
        self.tightener = Tightener(propagator, self.bounder, incumbent, self.witness, options, clock)
        tools = Toolbox(problem, relaxation, propagator, incumbent, self.witness, box, options, clock)
        self.heuristics = Scheduler(tools, lambda: self.bound)
        clock.check()
        self.brancher = Brancher(relaxation, box, options.disjunctions)
        self.strong = StrongBranching(self.bounder, self.tightener, incumbent)
        self.root = Root(self.bounder, self.heuristics, self.witness)
        self._inputs = InputSearch(tools, self.witness)
        self.tree = Tree(box.copy())
        self.tree.push(Region(None, b"", float(box.lower[form.objective])))
        self.nodes = 0
        self.stuck = 0  # regions that were too small to split
        self.relaxed_point_found = False
        self._current: Region | None = None
        self.witness.check_box("The first propagation", form.box, box)

    @property
    def open_nodes(self) -> int:
        return len(self.tree)

    @property
    def bound(self) -> float:
        """No feasible point has a lower objective."""
        return self.incumbent.proven(max(self._tree_bound, self._inputs.bound))

    @property
    def _tree_bound(self) -> float:
        return min(self.tree.bound, self._current.bound if self._current else INF)

    def run(self, proceed: Callable[[], bool]) -> None:
        while len(self.tree) and proceed():
            region = self.tree.pop()  # step 2
            if not self.incumbent.prunes(region.bound) and (box := self.tree.box(region)):  # step 5
                self._current = region
                self.nodes += 1
                self._process(region, box)
                self._current = None
            if self.incumbent.prunes(self._inputs.bound):
                self.tree.clear()
            if self.nodes >= _PATIENT_NODES or not len(self.tree):
                self.incumbent.trust_zero()

    def _process(self, region: Region, box: Box) -> None:
        inherited, prunes = box.copy(), self.incumbent.prunes
        for attempt in itertools.count():
            solution = self._bound(region, box)  # steps 2 to 6
            if solution is None:
                return
            self.clock.enter("tightening")
            shrunk = self.tightener.after_bounding(region, solution, box, attempt)
            if shrunk is None:
                return
            if self.clock.expired():
                return self.tree.push(region)
            if shrunk and attempt < _MOST_PASSES:
                continue
            self.clock.enter("branching")
            branch = self._branch(region, solution, box)  # step 7
            if branch is None:
                self.stuck += 1
                return self.incumbent.abandon(region.bound)
            alive = [
                side for side, bound in zip(branch.split, branch.bounds, strict=True) if not prunes(bound)
            ]
            self.witness.check_split(box, alive)
            if len(alive) != 1 or attempt >= _MOST_PASSES:
                region.changes += differences(inherited, box)
                return self._split(region, branch)
            box.restrict(*alive[0])
            region.unsettled = self._unsettled(region, branch)

    def _bound(self, region: Region, box: Box) -> Solution | None:
        """Raise the region's bound and look for a point in it. None if that settles the region."""
        incumbent, bounder = self.incumbent, self.bounder
        origin, changed = region.origin, EVERYTHING if region.unsettled is None else region.unsettled
        region.origin = region.unsettled = None
        self.clock.enter("tightening")
        if not region.depth and region.warm is None:
            self._inputs.prepare(box)
        if not self.tightener.propagate(box, changed):  # step 2
            self.brancher.costs.learn(origin, INF, incumbent.cutoff)
            return None
        if not region.depth and region.warm is None and self._settles_before_root(region, box):
            return None
        self.clock.enter("bounding")
        bounder.load(region.warm or bounder.first, box)
        solution = bounder.solve(box, incumbent.cutoff, effort_at(region.depth))  # step 3
        bounder.learn(solution, box, incumbent.cutoff)
        self.brancher.costs.learn(origin, solution.bound, incumbent.cutoff)
        self.relaxed_point_found |= solution.bound < INF
        if incumbent.settles(region, max(solution.bound, box.lower[self.form.objective])):
            return None
        self.clock.enter("heuristics")
        self.heuristics.improve(region, box, self.brancher.point(solution, box), bounder.lp.work)  # step 4
        incumbent.trust_zero(_FIRST_ZERO_SHARE)
        if not region.depth and not incumbent.prunes(region.bound):
            solution = self.root.strengthen(region, solution, box)
            self.heuristics.offer_if_whole(self.brancher.point(solution, box))
        if incumbent.settles(region, solution.bound) or self._is_settled_by_inputs(region, box):  # step 6
            return None
        self.clock.enter("bounding")
        region.warm = bounder.warm_start(solution)
        if not region.depth:
            self.heuristics.tools.stand_in.root_recipes = region.warm.recipes
        if not region.depth or self.heuristics.tools.screening.warm is None:
            self.heuristics.tools.screening.warm = region.warm
        return solution

    def _is_settled_by_inputs(self, region: Region, box: Box) -> bool:
        if not region.depth:
            self._inputs.limit_to(box)
        work = self.bounder.lp.work + self.heuristics.work_elsewhere
        self._inputs.catch_up(self._tree_bound, work)
        return self.incumbent.prunes(self._inputs.bound)

    def _settles_before_root(self, region: Region, box: Box) -> bool:
        """What comes before a root LP that may be slow."""
        work = expected_work(len(self.bounder.first.recipes) + len(self.relaxation.columns))
        if work > _TANGENTS_FIRST and self.incumbent.settles(region, self.root.bound_by_tangents(box)):
            self.relaxed_point_found = True
            return True
        self.clock.enter("heuristics")
        self.heuristics.tools.promising = box
        self.heuristics.before_root(region, box, work)
        return False

    def _leave_root(self, box: Box) -> None:
        """Every later region lies in this box, so what holds in it holds everywhere."""
        if self.options.conflicts and len(self.relaxation.integers):
            self.bounder.conflicts = Conflicts(self.relaxation, box)

    def _branch(self, region: Region, solution: Solution, box: Box) -> Branch | None:
        if not region.depth:
            self.brancher.set_root(box)
            self._leave_root(box.copy())
        if self.options.branching == "smith":
            return self.brancher.smith(solution, box, region.local_point)
        if split := self.brancher.widest(self.tightener.states.causes(box), box):
            return split
        probe = self.strong.probe(region.warm, box)
        return self.brancher.choose(solution, self.bounder.prices, box, self.incumbent.cutoff, probe)

    def _unsettled(self, region: Region, branch: Branch) -> Ints:
        down, up = branch.split
        return self.tightener.unsettled(down.variable, up.variable) if region.depth else EVERYTHING

    def _split(self, region: Region, branch: Branch) -> None:
        cutoff, best = self.incumbent.cutoff, min(self.tree.bound, region.bound)
        # Only integers reward a dive: it ends in a point. A spatial one need never end.
        dive = (
            self.options.diving
            and self.form.integer[branch.split.down.variable]
            and (region.depth + 1) % _LONGEST_DIVE > 0
        )
        dive = dive and (cutoff == INF or region.bound - best <= _DIVE_SHARE * (cutoff - best))
        unsettled = self._unsettled(region, branch)
        for k in (1, 0) if branch.prefer_up else (0, 1):
            child = Region(region, change(*branch.split[k]), max(region.bound, branch.bounds[k]))
            child.warm, child.origin, child.local_point = region.warm, branch.origins[k], region.local_point
            child.unsettled = unsettled
            self.tree.push(child, follow=dive)
        region.warm = region.local_point = None

    def open_regions(self) -> list[Region]:
        return self.tree.regions() + ([self._current] if self._current else [])

    def export_root(self) -> RootState:
        return RootState(self.relaxation.learnt(), self.brancher.root_widths, self.bounder.watched)

    def adopt_root(self, root: RootState, box: Box) -> None:
        self.relaxation.adopt(root.relaxation)
        self.brancher.root_widths, self.bounder.watched = root.widths, root.watched
        self._leave_root(box)
