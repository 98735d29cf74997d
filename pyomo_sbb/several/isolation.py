"""Search the continuous variables of one assignment of the integers, until each solution is alone in a box.

Unlike the search for one optimum, this may lose no solution. So its reformulation keeps every feasible
point and every variable, both sides of each term are relaxed, and the only cutoff is the pool's.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np

from pyomo_sbb.bound.bounding import Bounder
from pyomo_sbb.branch.splits import can_split, split_point
from pyomo_sbb.clock import Clock
from pyomo_sbb.form.box import Box
from pyomo_sbb.jit import Floats, Ints
from pyomo_sbb.relax.relaxation import Relaxation
from pyomo_sbb.several.dense import Dense
from pyomo_sbb.several.descent import Descent
from pyomo_sbb.several.domains import Domains
from pyomo_sbb.several.frontier import Frontier, Part
from pyomo_sbb.several.goal import Goal
from pyomo_sbb.several.intervals import Enclosures
from pyomo_sbb.several.krawczyk import contract, expand
from pyomo_sbb.several.polish import Polisher
from pyomo_sbb.several.pool import Pool
from pyomo_sbb.tighten.growth import bound_by_growth
from pyomo_sbb.tighten.obbt import tighten_by_optimization
from pyomo_sbb.tree.incumbent import Incumbent
from pyomo_sbb.tree.problem import Problem
from pyomo_sbb.tree.witness import Witness

INF = math.inf
_FINEST = 1e-6  # of a variable's unit: no interval is split below this
_NEIGHBOURHOOD = 1e-9  # the relative margin around a box over which derivatives are enclosed
_SHRUNK, _MOST_PASSES = 0.5, 12  # a box that has shrunk to this share in some variable is narrowed again
_MOST_SLOPES = 1_000_000  # terms times variables
_LEFT_SHARE, _VAST = 0.45, 1e6  # splits are off the middle, where symmetry puts solutions
_LINEAR, _LINEAR_ROOM = 1e-12, 1e-7  # the relative spread of a constant slope; the room above an LP's optimum
_TIGHTENING_WORK = 1e6
_MISSES, _MISSES_WITH_INTEGERS = 6, 2  # random starts in a row that find nothing new


@dataclass
class _Budget:
    """A costly step gets a few tries, one for so many boxes, and more for each success."""

    tries: float
    per_box: float
    per_success: float

    def allows(self) -> bool:
        self.tries += self.per_box
        return self.tries >= 1

    def spend(self, success: bool) -> None:
        self.tries += self.per_success * success - 1


class Isolator:
    def __init__(self, goal: Goal, problem: Problem, clock: Clock) -> None:
        self._goal, self._problem, self._form, self._clock = goal, problem, problem.form, clock
        self._n, self.domains = goal.literal.n_original, Domains(goal, problem)
        dense = Dense.of(goal.literal) if goal.has_continuous else None
        self.polisher = Polisher(goal, self.domains, dense, clock)
        self._enclosures = self._descent = None
        if dense and goal.literal.size * (self._n - len(goal.integers)) <= _MOST_SLOPES:
            self._enclosures = Enclosures(goal.literal)
            self._descent = None if goal.is_system else Descent(self._enclosures, dense, goal.options, clock)
        self._most_misses = (
            0 if goal.is_system and dense else _MISSES_WITH_INTEGERS if len(goal.integers) else _MISSES
        )
        self._relaxing = _Budget(8, 0.05, 6)
        self._polishing = _Budget(4, 0.2, 3) if goal.is_system and dense else _Budget(2, 0.02, 2)
        self._polishing_small = _Budget(10, 0.1, 2)

    @functools.cached_property
    def _bounder(self) -> Bounder | None:
        options = self._goal.options
        if (root := self.domains.propagated(self._goal.bounds)) is None:
            return None
        relaxation = Relaxation(self._form, root, convexity=options.convexity, rlt=options.rlt_cuts)
        no_witness = Witness(self._problem, Incumbent(self._problem, options), None)
        return Bounder(relaxation, no_witness, options, self._clock)

    def open(self, part: Part, value: float, pool: Pool, frontier: Frontier) -> None:
        """Take up an assignment at which some point has this objective. LPs first shrink its box."""
        if pool.covers(part.box, part.bound):
            return frontier.covered.append(part)
        self._clock.enter("tightening")
        cutoff, moving = pool.cutoff, self.domains.moving(part.box.lower)
        if self._is_linear(part.box, moving) and (whole := self.domains.propagated(part.box)):
            best = max(value, self._relaxed_bound(whole, INF))  # every local optimum is a global one
            cutoff = min(cutoff, best + _LINEAR_ROOM * max(1.0, abs(best)))
        frontier.discarded = min(frontier.discarded, pool.cutoff)
        if (whole := self.domains.propagated(part.box, cutoff)) is None:
            return
        if cutoff < INF and np.isinf(whole.widths[moving]).any() and self._goal.options.growth_bounds:
            bound_by_growth(self._form, whole, self._clock)
        if (bounder := self._bounder) and self._goal.options.obbt != "off":
            if self._relaxed_bound(whole, cutoff) == INF:
                return
            if cutoff < INF:
                bounder.limit_cost(cutoff)
            present = np.intersect1d(moving, bounder.relaxation.columns)
            if not tighten_by_optimization(
                bounder.lp, present, self._form.integer, whole, self._clock, work=_TIGHTENING_WORK, close=0.0
            ):
                return
        frontier.open.extend([Part(part.bound, box := whole.first(self._n).copy())])
        # The best bounds lie around the best solution, so the search itself would come late to the others.
        misses = 0
        while misses < self._most_misses and not (pool.covers(box, part.bound) or part.bound >= pool.cutoff):
            self._clock.enter("heuristics")
            entry = None if self._clock.expired() else self.polisher.from_anywhere(box)
            misses = 0 if entry and pool.add(entry) else misses + 1

    def _is_linear(self, box: Box, moving: Ints) -> bool:
        if self._goal.is_system or not self._enclosures:
            return False
        self._enclosures.over(box)
        slopes = self._enclosures.slopes(moving)
        is_constant = np.isfinite(slopes.widths) & (slopes.widths <= _LINEAR * abs(slopes.lower))
        return self._enclosures.is_defined and bool(is_constant.all())

    def _relaxed_bound(self, whole: Box, cutoff: float) -> float:
        if (bounder := self._bounder) is None:
            return -INF
        bounder.load(bounder.first, whole)
        return bounder.solve(whole, cutoff).bound

    def process(self, part: Part, pool: Pool, frontier: Frontier) -> None:
        """Rule the part out, set it aside, or split it."""
        if pool.covers(part.box, part.bound):
            return frontier.covered.append(part)
        self._clock.enter("isolation")
        frontier.discarded, moving = min(frontier.discarded, pool.cutoff), self.domains.moving(part.box.lower)
        if (narrowed := self._narrow(part, moving, pool)) is None:
            return
        part, slopes = narrowed
        box, units = part.box, self._goal.units(part.box.nearest(0.0))
        is_small = bool((box.widths <= units).all())
        splittable = [
            k
            for k, j in enumerate(moving.tolist())
            if box.widths[j] > (_FINEST if is_small else 1.0) * units[j]
            and can_split(box.lower[j], box.upper[j])
        ]
        if not pool.covers(box, part.bound):
            self._look_for_solution(box, pool, is_small, is_last=not splittable)
        if pool.covers(box, part.bound):
            frontier.covered.append(part)
        elif not splittable:
            frontier.undecided.append(part)
        else:
            scores = _smear(box.widths[moving], units[moving], slopes)
            j = int(moving[splittable][scores[splittable].argmax()])
            frontier.open.extend(Part(part.bound, half) for half in _halves(box, j))

    def _narrow(self, part: Part, moving: Ints, pool: Pool) -> tuple[Part, Box | None] | None:
        """None if the part holds no solution below the cutoff. Else what is left, with its slopes."""
        (bound, box), cutoff, slopes = part, pool.cutoff, None
        for _ in range(_MOST_PASSES):
            if (whole := self.domains.propagated(box, cutoff)) is None:
                return None
            box, bound = whole.first(self._n).copy(), max(bound, float(whole.lower[self._form.objective]))
            if not self._enclosures:
                break
            before, bounds = box.widths, self._goal.with_integers_of(box.lower)
            expansion = expand(self._enclosures, _neighbourhood(box, bounds, moving), moving)
            slopes, bound = expansion.slopes, max(bound, contract(self._enclosures, expansion, box, moving))
            if bound >= cutoff or (
                self._descent and not self._descent.narrow(box, bounds, moving, expansion)
            ):
                return None
            if pool.covers(box, bound):
                return Part(bound, box), slopes
            if not (box.widths < _SHRUNK * before).any() or self._clock.expired():
                break
        if self._relaxing.allows() and (whole := self.domains.propagated(box, cutoff)):
            relaxed = self._relaxed_bound(whole, cutoff)
            self._relaxing.spend(relaxed >= cutoff or relaxed - bound > _SHRUNK * (cutoff - bound))
            bound = max(bound, relaxed)
        return (Part(bound, box), slopes) if bound < cutoff else None

    def _look_for_solution(self, box: Box, pool: Pool, is_small: bool, is_last: bool) -> None:
        budget = self._polishing_small if is_small else self._polishing
        reach = is_small * self._goal.units(box.nearest(0.0)) / 2
        if is_last or (budget.allows() and not pool.has_one_near(box, reach)):
            self._clock.enter("heuristics")
            entry = self.polisher.from_box(box, is_small)
            is_new = entry is not None and pool.add(entry)
            if not is_last:
                budget.spend(is_new)


def _neighbourhood(box: Box, bounds: Box, moving: Ints) -> Box:
    around = box.copy()
    for end, sign in zip(around, (-1.0, 1.0), strict=True):
        end[moving] += sign * (_NEIGHBOURHOOD * np.fmin(abs(end), 1e300) + 1e-100)[moving]
    return Box(np.maximum(around.lower, bounds.lower), np.minimum(around.upper, bounds.upper))


def _smear(widths: Floats, units: Floats, slopes: Box | None) -> Floats:
    """Each variable's share in the outputs' ranges, or without finite slopes its relative width."""
    if slopes is not None:
        parts = np.maximum(-slopes.lower, slopes.upper) * widths
        if np.isfinite(parts).all() and parts.any():
            return (parts / (parts.sum(axis=1, keepdims=True) + 1e-300)).sum(axis=0)
    return widths / units


def _halves(box: Box, j: int) -> tuple[Box, Box]:
    low, high = float(box.lower[j]), float(box.upper[j])
    nearest = min(max(0.0, low), high)
    is_vast = high - low > _VAST * max(1.0, abs(nearest))
    left, right = box.copy(), box.copy()
    left.upper[j] = right.lower[j] = (
        split_point(low, high, nearest) if is_vast else low + _LEFT_SHARE * (high - low)
    )
    return left, right
