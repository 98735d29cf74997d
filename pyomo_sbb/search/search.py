"""The spatial branch-and-bound algorithm of section 5.1."""

import math
from collections.abc import Callable

import numpy as np

from pyomo_sbb.clock import Clock
from pyomo_sbb.engines.lp import Solution
from pyomo_sbb.form.values import lift
from pyomo_sbb.jit import Floats
from pyomo_sbb.options import Options
from pyomo_sbb.relax.recipes import OVER, UNDER
from pyomo_sbb.relax.relaxation import Relaxation
from pyomo_sbb.search.bounding import Bounder, WarmStart
from pyomo_sbb.search.branching import Branch, Brancher
from pyomo_sbb.search.heuristics import Heuristics
from pyomo_sbb.search.incumbent import Incumbent
from pyomo_sbb.search.problem import Problem
from pyomo_sbb.search.tree import Region, Tree, change, differences
from pyomo_sbb.tighten.fbbt import Propagator
from pyomo_sbb.tighten.obbt import tighten_by_optimization
from pyomo_sbb.tighten.reduced_cost import tighten_by_reduced_costs
from pyomo_sbb.tune import T

INF = math.inf


class Search:
    def __init__(
        self,
        problem: Problem,
        propagator: Propagator,
        box: tuple[Floats, Floats],
        incumbent: Incumbent,
        options: Options,
        clock: Clock,
    ) -> None:
        self.form = form = problem.form
        self.options, self.clock, self.incumbent, self.propagator = options, clock, incumbent, propagator
        lower, upper = box
        ranges = propagator.ranges(lower, upper) if options.one_sided else None
        self.relaxation = relaxation = Relaxation(
            form, lower, upper, ranges, options.convexity, options.rlt_cuts, options.odd_power == "alpha"
        )
        self.bounder = Bounder(relaxation, options, clock)
        self.brancher = Brancher(relaxation, lower, upper)
        self.heuristics = Heuristics(relaxation, propagator, incumbent, box, options, clock)
        self.tree = Tree(lower.copy(), upper.copy())
        self.tree.push(Region(None, b"", float(lower[form.objective])))
        self.nodes = self.stuck = 0
        self.closed_bound = INF
        terms = relaxation.terms
        bend, enforced = relaxation.shapes.bend[terms], relaxation.enforced[terms]
        nonconvex = terms[enforced & ~np.where(bend > 0, UNDER, np.where(bend < 0, OVER, 0)) > 0]
        operands = np.unique(np.concatenate([form.terms.left[nonconvex], form.second[nonconvex]]))
        self.nonconvex = nonconvex
        self.obbt_candidates = operands[~(form.integer[operands] & (upper[operands] - lower[operands] <= 1))]
        self.obbt_work = self.probe_work = 0.0
        self._current: Region | None = None
        self._best: tuple[float, Floats | None] = (INF, None)

    @property
    def bound(self) -> float:
        return min(
            self.incumbent.rounded(
                min(self.tree.bound, self.closed_bound, self._current.bound if self._current else INF)
            ),
            self.incumbent.value,
        )

    @property
    def open_nodes(self) -> int:
        return len(self.tree)

    def run(self, proceed: Callable[[], bool]) -> None:
        while len(self.tree) and proceed():
            region = self.tree.pop()
            if not self.close(region.bound) and (box := self.tree.box(region)):
                self.nodes += 1
                self._current = region
                self.process(region, *box)
                self._current = None

    def close(self, bound: float) -> bool:
        if bound < self.incumbent.cutoff:
            return False
        self.closed_bound = min(self.closed_bound, bound)
        return True

    def cutoff(self) -> float:
        """The cutoff, for a step that may discard points above it."""
        self.close(self.incumbent.cutoff)
        return self.incumbent.cutoff

    def propagate(self, lower: Floats, upper: Floats, changed: int = -1) -> bool:
        objective = self.form.objective
        if not self.options.fbbt:
            a, b = self.propagator.ranges(lower, upper)
            np.maximum(lower, np.minimum(a, upper), out=lower)
            np.minimum(upper, np.maximum(b, lower), out=upper)
            return True
        if self.close(lower[objective]):
            return False
        upper[objective] = min(upper[objective], self.cutoff())
        return self.propagator.tighten(lower, upper, changed)

    def process(self, region: Region, lower: Floats, upper: Floats) -> None:
        bounder, incumbent, root = self.bounder, self.incumbent, not region.depth
        inherited = lower.copy(), upper.copy()
        warm, origin = region.basis or bounder.first, region.origin
        region.basis = region.origin = None
        rounds, patience = (T.rootrounds, T.rootpatience) if root else (T.rounds, T.patience)
        for attempt in range(1000):
            if not self.propagate(lower, upper):
                if origin:
                    self.brancher.learn(origin, INF, incumbent.cutoff)
                return
            bounder.load(warm, lower, upper)
            solution = bounder.solve(
                lower, upper, incumbent.cutoff, 3 if root and not attempt else rounds, patience
            )
            if origin:
                self.brancher.learn(origin, solution.bound, incumbent.cutoff)
                origin = None
            previous = region.bound
            region.bound = incumbent.rounded(
                max(region.bound, solution.bound, float(lower[self.form.objective]))
            )
            if self.close(region.bound):
                return
            x = solution.x if solution.x is not None else np.clip(0.0, lower, upper)
            self.heuristics.improve(region, x, region.bound, lower, upper, bounder.lp.work)
            if self.close(region.bound):
                return
            if root and self.options.separation:
                if self.heuristics.touched is not None:
                    bounder.add(
                        self.relaxation.tangents(lift(self.form, self.heuristics.touched)), lower, upper
                    )
                    self.heuristics.touched = None
                    solution = bounder.solve(lower, upper, incumbent.cutoff, rounds, patience)
                elif not attempt:
                    solution = bounder.solve(lower, upper, incumbent.cutoff, rounds, patience)
                region.bound = incumbent.rounded(max(region.bound, solution.bound))
                if self.close(region.bound):
                    return
            recipes = bounder.recipes
            warm = bounder.warm_start(solution)
            before = lower.copy(), upper.copy()
            if self.options.reduced_cost and incumbent.cutoff - solution.bound < INF:
                tighten_by_reduced_costs(
                    solution.reduced, self.cutoff() - solution.bound, self.form.integer, lower, upper
                )
            if self.obbt_due(region, attempt, previous) and solution.x is not None:
                start = bounder.lp.work
                bounder.load(warm, lower, upper)
                if incumbent.cutoff < INF:
                    bounder.limit_cost(self.cutoff())
                ok = tighten_by_optimization(
                    bounder.lp,
                    self.obbt_candidates,
                    self.form.integer,
                    lower,
                    upper,
                    self.clock,
                    solution.x,
                    T.obbtroot + 3 * start if root else INF,
                )
                self.obbt_work += bounder.lp.work - start
                if not ok:
                    return
            if self.clock.expired():
                self.tree.push(region)
                return
            if attempt < (T.rootloops if root else 2) and self.shrinkage(before, lower, upper) > (
                0.02 if root else T.shrink
            ):
                continue
            if root:
                self.brancher.set_root(lower, upper)
            branch = self.choose(region, solution, recipes, warm, lower, upper)
            if branch is None:
                self.stuck += 1
                self.closed_bound = min(self.closed_bound, region.bound)
                return
            alive = [
                side for side, bound in zip(branch.split, branch.bounds, strict=True) if not self.close(bound)
            ]
            if not alive:
                return
            if len(alive) == 2 or attempt > 30:
                break
            j, low, high = alive[0]
            lower[j], upper[j] = max(lower[j], low), min(upper[j], high)
        region.changes += differences(inherited, lower, upper)
        best = self.tree.bound
        follow = self.options.diving and (T.spdive or self.form.integer[branch.split[0][0]]) and (
            incumbent.cutoff == INF or region.bound - best <= T.dive * (incumbent.cutoff - best)
        )
        for k in (1, 0) if branch.prefer_up else (0, 1):
            child = Region(region, change(*branch.split[k]), max(region.bound, branch.bounds[k]))
            child.basis, child.origin, child.local_point = warm, branch.origins[k], region.local_point
            self.tree.push(child, follow and child.depth % 200 > 0)
        region.local_point = None

    def obbt_due(self, region: Region, attempt: int, previous: float) -> bool:
        if self.options.obbt == "off" or not len(self.obbt_candidates):
            return False
        if not region.depth:
            gap = self.incumbent.cutoff - previous if self.incumbent.cutoff < INF else abs(previous)
            return not attempt or (not region.bound - previous < 0.03 * gap and self.obbt_work < T.obbtroot)
        return (
            self.options.obbt == "auto"
            and not attempt
            and self.obbt_work < T.obbtshare * self.bounder.lp.work
        )

    def shrinkage(self, before: tuple[Floats, Floats], lower: Floats, upper: Floats) -> float:
        c = self.obbt_candidates
        if not len(c):
            return 0.0
        old, new = np.minimum(before[1][c] - before[0][c], 1e30), np.minimum(upper[c] - lower[c], 1e30)
        return float(((old - new) / (old + 1e-9)).mean())

    def choose(
        self, region: Region, solution: Solution, recipes, warm: WarmStart, lower: Floats, upper: Floats
    ) -> Branch | None:
        bounder, incumbent = self.bounder, self.incumbent
        if self.options.branching == "smith":
            local = None if region.local_point is None else lift(self.form, region.local_point)
            return self.brancher.smith(solution, recipes, lower, upper, local)
        loaded = False

        def probe(side: tuple[int, float, float], rewrite: bool) -> float:
            nonlocal loaded
            j, low, high = side
            a, b = lower.copy(), upper.copy()
            a[j], b[j] = max(a[j], low), min(b[j], high)
            if not self.propagate(a, b, j):
                return INF
            start = bounder.lp.work
            if rewrite or len(self.obbt_candidates):
                bounder.load(warm, a, b)
            else:
                if not loaded:
                    bounder.load(warm, lower, upper)
                bounder.lp.set_box(a, b)
                loaded = True
            bound = bounder.lp.solve(incumbent.cutoff, 100).bound
            self.probe_work += bounder.lp.work - start
            return bound

        affordable = self.probe_work < T.sbshare * bounder.lp.work + 2e4
        return self.brancher.choose(
            solution, recipes, lower, upper, incumbent.cutoff, probe if affordable else None, incumbent.lifted()
        )
