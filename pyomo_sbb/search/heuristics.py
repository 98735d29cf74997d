"""Upper bounds (step 4): which way of finding a feasible point is worth its cost now."""

import math
from collections import Counter
from collections.abc import Callable

import numpy as np

from pyomo_sbb.clock import Clock
from pyomo_sbb.jit import Floats
from pyomo_sbb.options import Options
from pyomo_sbb.relax.relaxation import Relaxation
from pyomo_sbb.search.incumbent import Incumbent
from pyomo_sbb.search.local import LocalSearch
from pyomo_sbb.search.restriction import Restriction
from pyomo_sbb.search.rounding import Rounding
from pyomo_sbb.search.slp import SuccessiveLp
from pyomo_sbb.search.tree import Region
from pyomo_sbb.tighten.fbbt import Propagator
from pyomo_sbb.tune import T

INF = math.inf
Box = tuple[Floats, Floats]


class Heuristics:
    """Each method may spend a share of the work that bounding has taken, and more once it has succeeded."""

    def __init__(
        self,
        relaxation: Relaxation,
        propagator: Propagator,
        incumbent: Incumbent,
        box: Box,
        options: Options,
        clock: Clock,
    ) -> None:
        """`box` holds every feasible point, whatever its objective."""
        self._relaxation, self._incumbent, self._box = relaxation, incumbent, box
        self._options, self._clock = options, clock
        self._integers = relaxation.integers
        self._rounding = Rounding(propagator, self._integers, clock)
        self.local = LocalSearch(relaxation.form, propagator, options, clock)
        self._restriction = Restriction(relaxation, box[1] - box[0], options, clock)
        self._slp: SuccessiveLp | None = None
        covers = self._restriction.covers
        self._linear_once_fixed = options.lp_heuristics and bool(covers) and not len(covers[0])
        # Where most terms are nonconvex, optima tend to be vertices, which LPs reach sooner than Ipopt.
        loose = relaxation.nonconvex
        self._by_lps = (
            options.lp_heuristics
            and len(loose) > T.vertex * len(relaxation.terms)
            and not relaxation.gradients
        )
        # Branching barely moves the bound of a large model, so a good point is most of what can be had.
        self._lp_share = min(T.lph + len(loose) / 2000, 1.0)
        self.work: dict[str, float] = Counter()
        self._wins: dict[str, int] = Counter()
        self._tried: Counter[bytes] = Counter()
        self.touched: Floats | None = None  # the latest local optimum, until the root has taken its tangents
        self.start: Floats | None = None  # the user's values, until they have been tried

    def improve(self, region: Region, x: Floats, lower: Floats, upper: Floats, bounding: float) -> None:
        """Look for a point from the relaxation's solution x, given the work spent on bounding so far."""
        incumbent, integers, mode = self._incumbent, self._integers, self._options.local_solves
        integral = not len(integers) or abs(x[integers] - x[integers].round()).max() <= 1e-6
        if integral and incumbent.offer(x) == INF == incumbent.value:
            # The LP favours the edges of the box, where a term may be undefined.
            incumbent.offer(
                np.where(upper - lower < 1e9, x + 0.382 * ((lower + upper) / 2 - x), x + 0.382).clip(
                    lower, upper
                )
            )
        if self.start is not None and region.bound < incumbent.cutoff and mode != "off":
            start, self.start = self.start, None
            self._attempt("start", self._descend, start, self._box)
        if region.bound >= incumbent.cutoff:
            return
        if mode == "always":
            if not self._known(region, lower, upper):
                region.local_point = self._attempt("local", self._descend, x, (lower, upper))
            return
        bounding *= (T.none if incumbent.x is None else 1.0) * (
            1.0 if not len(integers) else T.integral if integral else T.fractional
        )
        if self._linear_once_fixed:
            if self._affordable("lps", T.lph * bounding):
                self._attempt("lps", self._restrict, x, self._box)
            return
        if self._by_lps and self._affordable("lps", self._lp_share * bounding + T.lphfree):
            self._attempt("lps", self._linearize, x, self._box)
        if mode == "off" or region.bound >= incumbent.cutoff or self._known(region, lower, upper):
            return
        # After the LPs have found a point, a first local solve waits until it is small beside the search.
        wait = (
            T.delay * self.local.estimate
            if self._by_lps and (incumbent.x is not None or self.local.estimate > 1e5)
            else 0.0
        )
        if self._affordable("local", T.local * bounding - wait):
            box = (lower, upper) if region.depth and not len(integers) and T.nodebox else self._box
            region.local_point = self._attempt("local", self._descend, x, box)

    def _affordable(self, method: str, budget: float) -> bool:
        return self.work[method] <= budget * (1 + math.sqrt(self._wins[method]))

    def _known(self, region: Region, lower: Floats, upper: Floats) -> bool:
        """Section 5.3.2: a split of an added variable, or one that keeps the last local solution, changes nothing."""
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
            + self.local.work
            + self._restriction.work
            + (self._slp.lp.work if self._slp else 0.0)
        )

    def _attempt(
        self, method: str, find: Callable[[Floats, Box], Floats | None], x: Floats, box: Box
    ) -> Floats | None:
        """Round the integers, run the method on what is left, and keep its accounts."""
        spent, cutoff, point = self._spent, self._incumbent.cutoff, None
        if fixed := self._rounding.fix(x, *box):
            # The same integers are tried again ever more rarely.
            self._tried[key := method.encode() + fixed[0][self._integers].tobytes()] += 1
            if not len(self._integers) or self._tried[key].bit_count() == 1 and self._tried[key] != 2:
                point = find(x, fixed)
        self.work[method] += self._spent - spent
        self._wins[method] += self._incumbent.value < cutoff
        return point

    def _descend(self, x: Floats, box: Box, near: bool = False) -> Floats | None:
        point = self.local.solve(x, *box, near)
        if point is None or (value := self._incumbent.offer(point)) == INF:
            return None
        self.touched = point = point.copy()
        if value <= self._incumbent.value + 1e-7 * abs(value) and (box is self._box or len(self._integers)):
            self._incumbent.is_local_optimum = True
        return point

    def _restrict(self, x: Floats, box: Box) -> None:
        """Fix each cover in turn at x, until one gives a point."""
        if (box[0] == box[1])[: self._relaxation.form.n_original].all():
            self._incumbent.offer(box[0])
            return
        for which in range(len(self._restriction.covers)):
            found = self._restriction.solve(which, x, *box)
            if found is not None and self._incumbent.offer(found) < INF:
                return

    def _linearize(self, x: Floats, box: Box) -> None:
        incumbent = self._incumbent
        self._slp = self._slp or SuccessiveLp(self._relaxation, self._options, self._clock)
        point, converged = self._slp.descend(x, *box, incumbent.value - self._relaxation.offset)
        if point is not None and (value := incumbent.offer(point)) < INF:
            incumbent.is_local_optimum |= converged and value <= incumbent.value
        elif point is not None or incumbent.x is None:
            self._restrict(x if point is None else point, box)

    def polish(self, bounding: float) -> None:
        """Move the incumbent to the local optimum near it, unless that would cost much beside the search."""
        z, incumbent = self._incumbent.lifted(), self._incumbent
        if z is None or incumbent.is_local_optimum or not (box := self._rounding.fix(z, *self._box)):
            return
        if self._linear_once_fixed:
            self._restrict(z, box)
        elif self._options.local_solves != "off":
            self._descend(z, box, near=True)
