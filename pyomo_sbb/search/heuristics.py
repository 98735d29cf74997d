"""Upper bounds (step 4): which way of finding a feasible point is worth its cost now."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable

import numpy as np

from pyomo_sbb.clock import Clock
from pyomo_sbb.form.values import lift, violation
from pyomo_sbb.jit import Floats
from pyomo_sbb.options import Options
from pyomo_sbb.relax.relaxation import Relaxation
from pyomo_sbb.search.as_written import AsWritten
from pyomo_sbb.search.incumbent import Incumbent
from pyomo_sbb.search.local import LocalSearch
from pyomo_sbb.search.problem import Problem
from pyomo_sbb.search.restriction import Restriction
from pyomo_sbb.search.rounding import Rounding
from pyomo_sbb.search.slp import SuccessiveLp
from pyomo_sbb.search.tree import Region
from pyomo_sbb.tighten.fbbt import Propagator

INF = math.inf
Box = tuple[Floats, Floats]

# A method's share of the work spent on bounding. It is multiplied by _EAGER while there is no incumbent
# and where the relaxation's integers are whole, and divided by it where they are not.
_SHARE, _EAGER = 0.1, 3.0
_FREE_LP_WORK = 5e3
# Where this share of the terms is nonconvex, optima tend to be vertices, which LPs reach sooner than Ipopt.
_MOSTLY_NONCONVEX = 0.3
# Branching barely moves the bound of a model with this many nonconvex terms, so points get half the work.
_HOPELESS = 2000
_COSTLY_SOLVE = 1e5
_NEARLY_FEASIBLE = 1e-3
# When rounding blurs the incumbent's objective, better points are sought this near to a calm point.
_REACHES = (1e1, 1e3, 1e5)


class Heuristics:
    """`box` holds every feasible point, whatever its objective."""

    def __init__(
        self,
        problem: Problem,
        relaxation: Relaxation,
        propagator: Propagator,
        incumbent: Incumbent,
        box: Box,
        options: Options,
        clock: Clock,
    ) -> None:
        self._relaxation, self._incumbent, self._box = relaxation, incumbent, box
        self._options, self._clock, self._integers = options, clock, relaxation.integers
        self._rounding = Rounding(propagator, self._integers, clock)
        self._local = LocalSearch(relaxation.form, propagator, options, clock)
        self._problem, self._as_written = problem, AsWritten(problem.literal, options, clock)
        self._restriction = Restriction(relaxation, box[1] - box[0], options, clock)
        self._slp: SuccessiveLp | None = None
        nonconvex = len(relaxation.nonconvex)
        self._linear_once_fixed = options.lp_heuristics and self._restriction.needs_only_integers
        self._by_lps = options.lp_heuristics and nonconvex > _MOSTLY_NONCONVEX * len(relaxation.terms)
        self._by_lps &= not relaxation.gradients
        self._lp_share = min(_SHARE + nonconvex / _HOPELESS, 1.0)
        self._work: dict[str, float] = defaultdict(float)
        self._wins: Counter[str] = Counter()
        self._tried: Counter[int] = Counter()
        self._reaches = list(_REACHES)
        self.touched: Floats | None = None  # the latest local optimum, until the root has taken its tangents
        self.start: Floats | None = None  # the user's values, until they have been tried

    def improve(self, region: Region, x: Floats, lower: Floats, upper: Floats, bounding: float) -> None:
        """Look for a point from the relaxation's solution x, given the work spent on bounding so far."""
        incumbent, integers, mode = self._incumbent, self._integers, self._options.local_solves
        integral = not len(integers) or abs(x[integers] - x[integers].round()).max() <= 1e-6
        if integral and incumbent.offer(x) == INF == incumbent.value:
            # The LP favours the edges of the box, where a term may be undefined.
            inward = np.where(upper - lower < 1e9, (lower + upper) / 2 - x, 1.0)
            incumbent.offer((x + 0.382 * inward).clip(lower, upper))
        if self.start is not None and region.bound < incumbent.cutoff and mode != "off":
            start, self.start = self.start, None
            if self._local.estimate < _COSTLY_SOLVE or not self._by_lps:
                self._attempt("start", self._descend, start, self._box)
        while incumbent.is_blurred and self._reaches and mode != "off":
            self._attempt("local", self._descend, x, self._calm_part(self._reaches.pop(0)))
        if region.bound >= incumbent.cutoff:
            return
        if mode == "always":
            if not self._known(region, lower, upper):
                region.local_point = self._attempt("local", self._descend, x, (lower, upper))
            return
        if len(integers):
            bounding *= _EAGER if integral else 1 / _EAGER
        bounding *= _EAGER if incumbent.x is None else 1.0
        if self._linear_once_fixed:
            if self._affordable("lps", _SHARE * bounding):
                self._attempt("lps", self._restrict, x, self._box)
            return
        if self._by_lps and self._affordable("lps", self._lp_share * bounding + _FREE_LP_WORK):
            self._attempt("lps", self._linearize, x, self._box)
        if mode == "off" or region.bound >= incumbent.cutoff or self._known(region, lower, upper):
            return
        # Where LPs serve, a first local solve waits until it is small beside the search.
        waits = self._by_lps and (incumbent.x is not None or self._local.estimate > _COSTLY_SOLVE)
        if self._affordable("local", _SHARE * bounding - waits * self._local.estimate / 2):
            box = (lower, upper) if region.depth and not len(integers) else self._box
            region.local_point = self._attempt("local", self._descend, x, box)

    def _calm_part(self, reach: float) -> Box:
        """The part of the box where the terms are small, and so cancel with little error."""
        form, (lower, upper) = self._relaxation.form, self._box
        radius = np.where(np.arange(form.size) < form.n_original, reach * form.units, INF)
        centre = np.nan_to_num(lift(form, self._problem.standardized.extend(self._as_written.calm_point)))
        nearest = centre.clip(lower, upper)
        return np.maximum(lower, nearest - radius), np.minimum(upper, nearest + radius)

    def _affordable(self, method: str, budget: float) -> bool:
        return self._work[method] <= budget * (1 + math.sqrt(self._wins[method]))

    def _known(self, region: Region, lower: Floats, upper: Floats) -> bool:
        """Section 5.3.2: a split of an added variable, or one that keeps the solution, changes nothing."""
        point, always = region.local_point, self._options.local_solves == "always"
        if always and region.depth and region.branched >= self._relaxation.form.n_original:
            return True
        if point is None or (len(self._integers) and not always):
            return False
        return bool((lower[: len(point)] <= point).all() and (point <= upper[: len(point)]).all())

    @property
    def _spent(self) -> float:
        return (
            self._rounding.work
            + self._local.work
            + self._as_written.work
            + self._restriction.work
            + (self._slp.lp.work if self._slp else 0.0)
        )

    def _attempt(
        self, method: str, find: Callable[[Floats, Box], Floats | None], x: Floats, box: Box
    ) -> Floats | None:
        """Round the integers, run the method on what is left, and keep its accounts."""
        spent, cutoff, point = self._spent, self._incumbent.cutoff, None
        if not self._clock.expired() and (fixed := self._rounding.fix(x, *box)) and self._is_due(find, fixed):
            point = find(x, fixed)
        self._work[method] += self._spent - spent
        self._wins[method] += self._incumbent.value < cutoff
        return point

    def _is_due(self, find: Callable[..., object], box: Box) -> bool:
        """The same integers get their 1st, 4th, 8th, 16th and so on try."""
        if not len(self._integers):
            return True
        key = hash((find == self._descend, *box[0][self._integers].tolist()))
        self._tried[key] += 1
        return self._tried[key].bit_count() == 1 and self._tried[key] != 2

    def _offer(self, point: Floats) -> float:
        """Offer a point. If the model refuses what its reformulation nearly accepts, mend it."""
        incumbent, form = self._incumbent, self._relaxation.form
        if (value := incumbent.offer(point)) < INF or self._options.local_solves == "off":
            return value
        z = lift(form, point)
        if not (z[form.objective] < incumbent.cutoff and violation(form.rows, z) <= _NEARLY_FEASIBLE):
            return INF
        if (mended := self._as_written.mended(incumbent.restored(point))) is None:
            return INF
        # Where a row cancels as written, the local solver may have followed its rounding errors.
        z = lift(form, self._problem.standardized.extend(mended))
        allowed = max(self._options.feasibility_tol, violation(form.rows, lift(form, point)))
        return incumbent.offer(mended, complete=True) if violation(form.rows, z) <= 2 * allowed else INF

    def _descend(self, x: Floats, box: Box, near: bool = False) -> Floats | None:
        point = self._local.solve(x, *box, near)
        if point is None or (value := self._offer(point)) == INF:
            return None
        self.touched = point = point.copy()
        # An optimum within a region's box may rest on a side of it.
        whole = box[0] is self._box[0] or len(self._integers)
        if whole and value <= self._incumbent.value + 1e-7 * abs(value):
            self._incumbent.is_local_optimum = True
        return point

    def _restrict(self, x: Floats, box: Box) -> None:
        """Fix each cover in turn at x, until one gives a point."""
        if (box[0] == box[1])[: self._relaxation.form.n_original].all():
            self._offer(box[0])
            return
        for which in range(len(self._restriction.covers)):
            found = self._restriction.solve(which, x, *box)
            if self._clock.expired() if found is None else self._offer(found) < INF:
                return

    def _linearize(self, x: Floats, box: Box) -> None:
        incumbent = self._incumbent
        if incumbent.x is None and self._local.estimate > _COSTLY_SOLVE and self._lp_share == 1:
            self._restrict(x, box)  # a descent may outlast a short time limit
        self._slp = self._slp or SuccessiveLp(self._relaxation, self._options, self._clock)
        point, stationary = self._slp.descend(x, *box, incumbent.value - self._relaxation.offset)
        if point is not None and (value := incumbent.offer(point)) < INF:
            incumbent.is_local_optimum |= stationary and value <= incumbent.value
        elif (point is not None or incumbent.x is None) and not self._clock.expired():
            self._restrict(x if point is None else point, box)

    def polish(self) -> None:
        """Move the incumbent to the local optimum near it: a gap of 1e-4 lets its values be 1e-2 off."""
        z, incumbent = self._incumbent.lifted(), self._incumbent
        if z is None or incumbent.is_local_optimum or not (box := self._rounding.fix(z, *self._box)):
            return
        if self._linear_once_fixed:
            self._restrict(z, box)
        elif self._options.local_solves != "off":
            self._descend(z, box, near=True)
