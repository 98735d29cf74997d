"""The steps that heuristics share: fixing the integers, local solves, restricted LPs, and offering points."""

import functools
import math
from collections import Counter

import numpy as np

from pyomo_sbb.clock import Clock
from pyomo_sbb.engines.ipopt import Aim, Style
from pyomo_sbb.form.box import Box
from pyomo_sbb.form.values import lift, violation
from pyomo_sbb.improve.as_written import AsWritten
from pyomo_sbb.improve.local import LocalSearch
from pyomo_sbb.improve.restriction import Restriction
from pyomo_sbb.improve.rounding import Rounding
from pyomo_sbb.improve.screening import Screening
from pyomo_sbb.improve.slp import SuccessiveLp
from pyomo_sbb.improve.stand_in import StandIn
from pyomo_sbb.jit import Floats, Ints
from pyomo_sbb.options import Options
from pyomo_sbb.relax.relaxation import Relaxation
from pyomo_sbb.tighten.fbbt import Propagator
from pyomo_sbb.tree.incumbent import Incumbent
from pyomo_sbb.tree.problem import Problem
from pyomo_sbb.tree.start import Start
from pyomo_sbb.tree.witness import Witness

INF = math.inf
# Where this share of the terms is nonconvex, optima tend to be vertices, which LPs reach sooner than Ipopt.
_MOSTLY_NONCONVEX = 0.3
# Branching barely moves the bound of a model with this many nonconvex terms.
_HOPELESS = 2000
_COSTLY_SOLVE = 1e5  # work
_DESCENT_SHARE = 0.3  # of the time limit, for one descent by LPs
_NEARLY_FEASIBLE = 1e-3
# A local optimum within this relative distance of the incumbent's objective is the incumbent's own.
_SAME_VALUE = 1e-7
# The same integers get their first try, and then each whose number is a power of two from this one on.
_FIRST_RETRY = 4
_MOST_PATIENCE, _MOST_CONFLICTS = 5, 50
_RESTRICTION_WORK, _STEP_WORK = 1.0, 30  # for each variable of a box, and for each limit propagated alone
# Where an interval is wider than this many units, starts are drawn within one of the reaches instead.
_FAR, _REACHES = 1e4, (1.0, 10.0, 1.0, 100.0)
_FINISH_EVERY = 2  # so many unfinished descents
_INNER_SHARES = 0.55, 0.65


class Toolbox:
    """`box` holds every feasible point, whatever its objective."""

    def __init__(
        self,
        problem: Problem,
        relaxation: Relaxation,
        propagator: Propagator,
        incumbent: Incumbent,
        witness: Witness,
        box: Box,
        options: Options,
        clock: Clock,
    ) -> None:
        self.problem, self.relaxation, self.incumbent = problem, relaxation, incumbent
        self.box, self.options, self.clock, self.propagator = box, options, clock, propagator
        self.rounding = Rounding(propagator, relaxation.integers, clock)
        self.local = LocalSearch(relaxation.form, propagator, options, clock)
        self.as_written = AsWritten(problem.literal, options, clock)
        self.restriction = Restriction(relaxation, box.widths, options, clock)
        self.stand_in = StandIn(relaxation, clock)
        self.screening = Screening(relaxation, witness, options, clock)
        self.has_integers = len(relaxation.integers) > 0
        self.is_linear_once_fixed = options.lp_heuristics and self.restriction.needs_only_integers
        mostly_nonconvex = len(relaxation.nonconvex) > _MOSTLY_NONCONVEX * len(relaxation.terms)
        self.prefers_lps = options.lp_heuristics and mostly_nonconvex and not relaxation.gradients
        self.hopelessness = min(len(relaxation.loose) / _HOPELESS, 1.0)
        self.local_is_costly = self.local.estimate > _COSTLY_SOLVE
        self.other_work = 0.0  # what heuristics have spent on tools of their own
        self.touched: Floats | None = None  # the latest local optimum, until the root has taken its tangents
        self.start: Start | None = None
        self.promising = box  # the root's box, which holds every point that beats the incumbent
        self._tries: Counter[int] = Counter()
        self._unfinished = 0  # descents by LPs that have ended at a promising point, but not a feasible one

    @functools.cached_property
    def random(self) -> np.random.Generator:
        return np.random.default_rng(0)

    @functools.cached_property
    def _slp(self) -> SuccessiveLp:
        return SuccessiveLp(self.relaxation, self.options, self.clock)

    @property
    def work(self) -> float:
        tools = self.rounding, self.local, self.as_written, self.restriction, self.stand_in, self.screening
        return self.other_work + sum(tool.work for tool in tools)

    def fix_integers(self, x: Floats, box: Box, purpose: str) -> Box | None:
        """The part of the box with the integers rounded from x, if that is worth a try for this purpose."""
        if self.clock.expired() or not (fixed := self.rounding.fix(x, box)):
            return None
        if not self.has_integers:
            return fixed
        key = hash((purpose, *fixed.lower[self.relaxation.integers].tolist()))
        self._tries[key] += 1
        tries = self._tries[key]
        return fixed if tries == 1 or (tries >= _FIRST_RETRY and math.log2(tries).is_integer()) else None

    def restricted(self, variables: Ints, low: Floats, high: Floats) -> Box:
        """The promising box with these limits, propagated. Any that would empty it are passed over."""
        box, promising = self.promising.copy(), self.promising
        low, high = (
            ends.clip(promising.lower[variables], promising.upper[variables]) for ends in (low, high)
        )
        box.lower[variables], box.upper[variables] = low, high
        self.other_work += _RESTRICTION_WORK * len(box.lower)
        if self.propagator.tighten(box):
            return box
        box, conflicts = promising.copy(), 0
        for j, least, most in zip(variables.tolist(), low.tolist(), high.tolist(), strict=True):
            if box.lower[j] < box.upper[j]:
                trial, self.other_work = box.copy(), self.other_work + _STEP_WORK
                least, most = (min(max(end, box.lower[j]), box.upper[j]) for end in (least, most))
                if self.propagator.restrict(trial, j, least, most):
                    box = trial
                elif (conflicts := conflicts + 1) > _MOST_CONFLICTS or self.clock.expired():
                    break
        return box

    def offer(self, point: Floats) -> float:
        """As `Incumbent.offer`. If the model refuses what its reformulation nearly accepts, mend it."""
        incumbent, form = self.incumbent, self.relaxation.form
        if (value := incumbent.offer(point)) < INF or self.options.local_solves == "off":
            return value
        z = lift(form, point)
        missed = violation(form.rows, z)
        if not (z[form.objective] < incumbent.cutoff and missed <= _NEARLY_FEASIBLE):
            return INF
        if (mended := self.as_written.mended(incumbent.restored(point))) is None:
            return INF
        # Where a row cancels as written, the local solver may have followed its rounding errors.
        z = lift(form, self.problem.standardized.extend(mended))
        if violation(form.rows, z) > 2 * max(self.options.feasibility_tol, missed):
            return INF
        return incumbent.offer(mended, complete=True)

    def round_and_descend(self, x: Floats, box: Box) -> Floats | None:
        fixed = self.fix_integers(x, box, "local solve")
        return self._descend_if_promising(x, fixed) if fixed else None

    def _descend_if_promising(self, x: Floats, box: Box) -> Floats | None:
        if not self.has_integers or self.options.local_solves == "always":
            return self.descend(x, box)
        start = self.screening.start_within(x, box, self.incumbent.cutoff, self.local.work)
        return None if start is None else self.descend(start, box)

    def descend(self, x: Floats, box: Box, style: Style = Style.QUICK) -> Floats | None:
        """A local solve in a box whose integers are fixed. Returns its point, if the model accepts it."""
        point = self.local.solve(x, box, style)
        value = INF if point is None else self.offer(point)
        self._adjust_patience()
        if point is None or value == INF:
            return None
        self.touched = point = point.copy()
        # An optimum within a region's box may rest on a side of it.
        in_whole_box = box is self.box or self.has_integers
        if in_whole_box and value <= self.incumbent.value + _SAME_VALUE * abs(value):
            self.incumbent.is_local_optimum = True
        return point

    def solve_relaxed(self, x: Floats, box: Box, aim: Aim | None = None) -> Floats | None:
        """A local optimum at which the integers need not be whole; None unless it is nearly feasible."""
        point, form = self.local.solve(x, box, aim=aim), self.relaxation.form
        if point is not None and violation(form.conditions, lift(form, point)) <= _NEARLY_FEASIBLE:
            return point.copy()
        self._adjust_patience()
        return None

    @functools.cached_property
    def relaxed_optimum(self) -> Floats | None:
        """That from the user's start, or else from a point inside the box."""
        start = self.inner_point
        if self.start is not None and self.start.is_given:
            start = self.problem.standardized.extend(np.nan_to_num(self.start.values))
        point = self.solve_relaxed(start, self.box)
        if point is not None:
            self.stand_in.touch(point)
        return point

    @functools.cached_property
    def inner_point(self) -> Floats:
        """Near the box's middle, but off it, where symmetry would leave slopes zero or terms undefined."""
        box, form = self.box, self.relaxation.form
        shares = self.random.uniform(*_INNER_SHARES, form.size)
        unbounded = box.nearest(0.0) + np.where(box.upper > 0, 2, -2) * shares * form.units
        return box.nearest(
            np.where(box.widths < _FAR * form.units, box.lower + shares * box.widths, unbounded)
        )

    def random_point(self, box: Box, centre: Floats) -> Floats:
        """Of the original variables. It stays near the centre where the box does not confine it."""
        form, random = self.relaxation.form, self.random
        size = np.maximum(form.units, abs(centre))
        reach = np.where(box.widths < _FAR * size, np.inf, random.choice(_REACHES) * size)
        low, high = np.maximum(box.lower, centre - reach), np.minimum(box.upper, centre + reach)
        return (low + (high - low) * random.random(form.size))[: form.n_original]

    def _adjust_patience(self) -> None:
        if self.local.ran_out and (self.incumbent.x is None or not self.local.has_converged):
            self.local.patience = min(self.local.patience + 1, _MOST_PATIENCE)

    def descend_by_lps(self, x: Floats, box: Box, is_near: bool = False) -> None:
        """Successive LPs in a box whose integers are fixed. `is_near` says that x nearly meets the terms."""
        incumbent, before = self.incumbent, self._slp.lp.work
        with self.clock.limited_to(_DESCENT_SHARE):
            point, stationary = self._slp.descend(x, box, incumbent.value - self.relaxation.offset, is_near)
        self.other_work += self._slp.lp.work - before
        if point is not None and (value := incumbent.offer(point)) < INF:
            incumbent.is_local_optimum |= stationary and value <= incumbent.value
        elif (point is not None or incumbent.x is None) and not self.clock.expired():
            self.restrict(x if point is None else point, box)
            if point is not None and self._is_worth_finishing(point):
                self.descend(point, box, Style.NEAR)

    def _is_worth_finishing(self, z: Floats) -> bool:
        """LPs converge slowly to an optimum that is no vertex. Every so often Ipopt takes over."""
        value = float(self.relaxation.form.cost @ z) + self.relaxation.offset
        if self.options.local_solves == "off" or self.local_is_costly or value >= self.incumbent.cutoff:
            return False
        self._unfinished += 1
        return self._unfinished % _FINISH_EVERY == 0

    def complete(self, z: Floats) -> bool:
        """Find the best point with the integers of z, by whichever way suits. False if they are not new."""
        self.incumbent.offer(z)
        if not (box := self.fix_integers(z, self.box, "completion")):
            return False
        if self.is_linear_once_fixed:
            self.restrict(z, box)
        elif self.options.local_solves == "off" or (self.prefers_lps and self.restriction.covers):
            self.descend_by_lps(z, box)
        elif (point := self._descend_if_promising(z, box)) is not None:
            self.stand_in.touch(point)
        return True

    def restrict(self, x: Floats, box: Box) -> None:
        """In a box whose integers are fixed, fix each cover in turn at x until one gives a point."""
        if not box.widths[: self.relaxation.form.n_original].any():
            self.offer(box.lower)
            return
        for cover in self.restriction.covers:
            found = self.restriction.solve(cover, x, box)
            if (found is not None and self.offer(found) < INF) or self.clock.expired():
                return
