"""The steps that heuristics share: fixing the integers, local solves, restricted LPs, and offering points."""

import math
from collections import Counter

from pyomo_sbb.clock import Clock
from pyomo_sbb.form.box import Box
from pyomo_sbb.form.values import lift, violation
from pyomo_sbb.improve.as_written import AsWritten
from pyomo_sbb.improve.local import LocalSearch
from pyomo_sbb.improve.restriction import Restriction
from pyomo_sbb.improve.rounding import Rounding
from pyomo_sbb.jit import Floats
from pyomo_sbb.options import Options
from pyomo_sbb.relax.relaxation import Relaxation
from pyomo_sbb.tighten.fbbt import Propagator
from pyomo_sbb.tree.incumbent import Incumbent
from pyomo_sbb.tree.problem import Problem

INF = math.inf
# Where this share of the terms is nonconvex, optima tend to be vertices, which LPs reach sooner than Ipopt.
_MOSTLY_NONCONVEX = 0.3
_COSTLY_SOLVE = 1e5  # work
_NEARLY_FEASIBLE = 1e-3
# A local optimum within this relative distance of the incumbent's objective is the incumbent's own.
_SAME_VALUE = 1e-7
# The same integers get their first try, and then each whose number is a power of two from this one on.
_FIRST_RETRY = 4


class Toolbox:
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
        self.problem, self.relaxation, self.incumbent = problem, relaxation, incumbent
        self.box, self.options, self.clock = box, options, clock
        self.rounding = Rounding(propagator, relaxation.integers, clock)
        self.local = LocalSearch(relaxation.form, propagator, options, clock)
        self.as_written = AsWritten(problem.literal, options, clock)
        self.restriction = Restriction(relaxation, box.widths, options, clock)
        self.has_integers = len(relaxation.integers) > 0
        self.is_linear_once_fixed = options.lp_heuristics and self.restriction.needs_only_integers
        mostly_nonconvex = len(relaxation.nonconvex) > _MOSTLY_NONCONVEX * len(relaxation.terms)
        self.prefers_lps = options.lp_heuristics and mostly_nonconvex and not relaxation.gradients
        self.local_is_costly = self.local.estimate > _COSTLY_SOLVE
        self.other_work = 0.0  # what heuristics have spent on tools of their own
        self.touched: Floats | None = None  # the latest local optimum, until the root has taken its tangents
        self.start: Floats | None = None  # the user's values, until they have been tried
        self._tries: Counter[int] = Counter()

    @property
    def work(self) -> float:
        tools = self.rounding, self.local, self.as_written, self.restriction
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
        return self.descend(x, fixed) if fixed else None

    def descend(self, x: Floats, box: Box, near: bool = False) -> Floats | None:
        """A local solve in a box whose integers are fixed. Returns its point, if the model accepts it."""
        point = self.local.solve(x, box, near)
        if point is None or (value := self.offer(point)) == INF:
            return None
        self.touched = point = point.copy()
        # An optimum within a region's box may rest on a side of it.
        in_whole_box = box is self.box or self.has_integers
        if in_whole_box and value <= self.incumbent.value + _SAME_VALUE * abs(value):
            self.incumbent.is_local_optimum = True
        return point

    def restrict(self, x: Floats, box: Box) -> None:
        """In a box whose integers are fixed, fix each cover in turn at x until one gives a point."""
        if not box.widths[: self.relaxation.form.n_original].any():
            self.offer(box.lower)
            return
        for cover in self.restriction.covers:
            found = self.restriction.solve(cover, x, box)
            if (found is not None and self.offer(found) < INF) or self.clock.expired():
                return
