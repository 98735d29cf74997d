"""Upper bounds (step 4): which way of finding a feasible point is worth its cost now."""

import math

import numpy as np

from pyomo_sbb.clock import Clock
from pyomo_sbb.form.values import lift
from pyomo_sbb.jit import Floats
from pyomo_sbb.options import Options
from pyomo_sbb.relax.relaxation import Relaxation
from pyomo_sbb.search.incumbent import Incumbent
from pyomo_sbb.search.local import LocalSearch
from pyomo_sbb.search.restriction import Restriction
from pyomo_sbb.search.slp import SuccessiveLp
from pyomo_sbb.search.tree import Region
from pyomo_sbb.tighten.fbbt import Propagator
from pyomo_sbb.tune import T

INF = math.inf


class Heuristics:
    def __init__(
        self,
        relaxation: Relaxation,
        propagator: Propagator,
        incumbent: Incumbent,
        box: tuple[Floats, Floats],
        options: Options,
        clock: Clock,
    ) -> None:
        """`box` holds every feasible point, whatever its objective."""
        self._form = form = relaxation.form
        self._propagator, self._incumbent, self._box = propagator, incumbent, box
        self._options, self._clock = options, clock
        self._integers = np.flatnonzero(form.integer[: form.n_original])
        self.local = LocalSearch(form, propagator, options, clock)
        self.restriction = Restriction(relaxation, options, clock)
        self._alternating = options.lp_heuristics and bool(self.restriction.covers)
        self._linear_once_fixed = self._alternating and not len(self.restriction.covers[0])
        self._relaxation, self.slp = relaxation, None
        self._vertex = options.lp_heuristics and 2 * len(relaxation.nonconvex) > len(relaxation.terms) * 0.6 and not relaxation.gradients
        self._tried: set[bytes] = set()
        self._successes = {"local": 0, "restriction": 0}
        self._rounding_work = 0.0
        self._random = np.random.Generator(np.random.PCG64(0))
        # The latest local optimum, for tangents.
        self.touched: Floats | None = None
        self.start: Floats | None = None

    def improve(
        self, region: Region, x: Floats, bound: float, lower: Floats, upper: Floats, work: float
    ) -> None:
        """Look for a point from the relaxation's solution x. `work` is what bounding has cost so far."""
        incumbent, integers = self._incumbent, self._integers
        integral = not len(integers) or abs(x[integers] - x[integers].round()).max() <= 1e-6
        if integral:
            incumbent.offer(x)
        if bound >= incumbent.cutoff:
            return
        if self.start is not None and self._options.local_solves != "off":
            start, self.start = self.start, None
            self._descend(start, *self._box)
            if bound >= incumbent.cutoff:
                return
        if self._options.local_solves == "always":
            if not self._known(region, lower, upper):
                region.local_point = self._descend(x, lower, upper)
            return
        eager = (3.0 if incumbent.x is None else 1.0) * (3.0 if integral and len(integers) else 1.0 if integral else 0.3)
        if self._linear_once_fixed:
            if self.restriction.work + self._rounding_work <= T.lph * eager * work:
                self.alternate(x, bound)
            return
        if self._vertex and self._slp_work + self._rounding_work <= T.lph * eager * work * (1 + self._successes["restriction"] ** 0.5) + T.lphfree:
            before = incumbent.cutoff
            self._linearize(x)
            self._successes["restriction"] += incumbent.value < before
            if bound >= incumbent.cutoff:
                return
        if self._options.local_solves == "off" or self._known(region, lower, upper):
            return
        budget = T.local * eager * work * (1 + self._successes["local"] ** 0.5)
        delay = T.delay * (self._vertex and incumbent.x is not None)
        if self.local.work + self._rounding_work + delay <= budget or (not self.local.solves and not delay and not region.depth and not len(integers)):
            before = incumbent.cutoff
            region.local_point = self._descend(x, *(self._box if len(integers) or not region.depth else (lower, upper)))
            self._successes["local"] += incumbent.value < before

    @property
    def _slp_work(self) -> float:
        return self.restriction.work + (self.slp.lp.work if self.slp else 0.0)

    def _linearize(self, x: Floats) -> None:
        box, incumbent = self._fix_integers(x, *self._box), self._incumbent
        if box is None:
            return
        if self.slp is None:
            self.slp = SuccessiveLp(self._relaxation, self._options, self._clock)
        offset = self._relaxation.offset
        point, converged = self.slp.descend(x, *box, incumbent.value - offset)
        if point is None:
            if incumbent.x is not None:
                return
            point = x
        value = incumbent.offer(point)
        if converged and value <= incumbent.value:
            incumbent.is_local_optimum = True
        if value == INF and self._alternating:
            for k in range(len(self.restriction.covers)):
                found = self.restriction.solve(k, point, *box).x
                if found is not None and incumbent.offer(found) < INF:
                    break

    def _known(self, region: Region, lower: Floats, upper: Floats) -> bool:
        """Section 5.3.2: an ancestor's local solution that lies in the region would only be found again."""
        point = region.local_point
        if point is None or (len(self._integers) and self._options.local_solves == "auto"):
            return False
        return bool((lower[: len(point)] <= point).all() and (point <= upper[: len(point)]).all())

    def _descend(self, x: Floats, lower: Floats, upper: Floats) -> Floats | None:
        """A local solve with the integers rounded. Returns the point if it is feasible."""
        box = self._fix_integers(x, lower, upper)
        if box is None:
            return None
        if len(self._integers):
            key = box[0][self._integers].tobytes()
            if key in self._tried and self._random.random() < 0.8:
                self._rounding_work += 50
                return None
            self._tried.add(key)
        point = self.local.solve(x, *box)
        if point is None or (value := self._incumbent.offer(point)) == INF:
            return None
        self.touched = point = point.copy()
        if value <= self._incumbent.value + 1e-7 * abs(value) and lower is self._box[0]:
            self._incumbent.is_local_optimum = True
        return point

    def _fix_integers(self, x: Floats, lower: Floats, upper: Floats) -> tuple[Floats, Floats] | None:
        """Round the integers, the nearest first, propagating each. None if that fails."""
        if not len(self._integers):
            return lower, upper
        lower, upper, integers = lower.copy(), upper.copy(), self._integers
        values = np.clip(x[integers].round(), lower[integers], upper[integers])
        distance = abs(x[integers] - values)
        whole = integers[distance <= 1e-6]
        lower[whole] = upper[whole] = values[distance <= 1e-6]
        self._rounding_work += 50 + 0.2 * self._form.size
        if not self._propagator.tighten(lower, upper):
            return None
        for j in integers[np.argsort(distance, kind="stable")][len(whole) :].tolist():
            if lower[j] < upper[j]:
                self._rounding_work += 15
                nearest = min(max(round(x[j]), lower[j]), upper[j])
                for value in (nearest, nearest + math.copysign(1, x[j] - nearest)):
                    trial = lower.copy(), upper.copy()
                    trial[0][j] = trial[1][j] = value
                    if lower[j] <= value <= upper[j] and self._propagator.tighten(*trial, j):
                        break
                else:
                    return None
                lower, upper = trial
                if self._clock.expired():
                    return None
        return lower, upper

    def alternate(self, x: Floats, bound: float) -> None:
        """Fix each cover in turn, for as long as that helps."""
        box = self._fix_integers(x, *self._box)
        if box is None:
            return
        count = len(self.restriction.covers)
        for first in range(count):
            point, value = x, INF
            for step in range(8 if count > 1 else 1):
                solution = self.restriction.solve((first + step) % count, point, *box)
                if solution.x is None or self._clock.expired():
                    break
                previous, value, point = value, self._incumbent.offer(solution.x), solution.x
                if bound >= self._incumbent.cutoff:
                    return
                if not value < previous - 1e-4 * abs(value):
                    break

    def polish(self) -> None:
        """Move the incumbent to the local optimum near it."""
        x = self._incumbent.lifted()
        if x is not None and not self._incumbent.is_local_optimum and self._options.local_solves != "off":
            self._tried.clear()
            if self._linear_once_fixed:
                self.alternate(x, -INF)
            else:
                self._descend(x, *self._box)
            self._incumbent.is_local_optimum = True
