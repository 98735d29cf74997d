"""Turn a start into a solution: a root of the system, or a local optimum. Integers stay as they are."""

import math
from dataclasses import replace

import numpy as np

from pyomo_sbb.clock import Clock
from pyomo_sbb.drive.solve import solve
from pyomo_sbb.engines.ipopt import Style
from pyomo_sbb.form.box import Box
from pyomo_sbb.form.enclosure import objective_radius
from pyomo_sbb.form.form import Form
from pyomo_sbb.form.values import lift, violation
from pyomo_sbb.improve.local import LocalSearch
from pyomo_sbb.jit import Floats
from pyomo_sbb.several.dense import Dense
from pyomo_sbb.several.domains import Domains
from pyomo_sbb.several.goal import Goal
from pyomo_sbb.several.newton import Stationary, to_root, to_stationary
from pyomo_sbb.several.pool import Entry
from pyomo_sbb.tree.result import Result

INF = math.inf
# A doubtful optimum is confirmed by a global search of this many nodes within so many units of it.
_CONFIRMING_NODES, _CONFIRMING_REACH = 30, 10.0
_UNBOUNDED_REACH, _CENTRAL_SHARE = 3.0, 0.2  # of starts
_EXACT = 1e-12  # a violation from which the objective gains nothing
_PROBES, _PROBE_REACH = 4, 4.0  # for a continuum: how many, and how many distances away


class Polisher:
    def __init__(self, goal: Goal, domains: Domains, dense: Dense | None, clock: Clock) -> None:
        self._goal, self._literal, self._dense, self._clock = goal, goal.literal, dense, clock
        self._options = replace(goal.options, checkpoint=None, debug_point=None, threads=1, executor=None)
        self._local = LocalSearch(goal.literal, None, self._options, clock)
        self._domains = domains
        self._random = np.random.default_rng(0)

    def entry(self, x: Floats | None, is_polished: bool = True) -> Entry | None:
        """None unless the model accepts the point."""
        if x is None or not self._goal.bounds.holds(x) or not np.isfinite(z := lift(self._literal, x)).all():
            return None
        if violation(self._literal.rows, z) > self._options.feasibility_tol:
            return None
        return self._valued(x, float(z[self._literal.objective]), is_polished)

    def _valued(self, x: Floats, value: float, is_polished: bool) -> Entry:
        literal, z = self._literal, lift(self._literal, x)
        ceiling = value + 2 * objective_radius(literal, z)
        if self._goal.has_continuous and not self._goal.is_system and violation(literal.rows, z) > _EXACT:
            exact = self._to_root(x) if self._dense else None
            there = np.nan if exact is None else lift(literal, exact)[literal.objective]
            gain = there - value if np.isfinite(there) else self._options.feasibility_tol * max(1, abs(value))
            ceiling += max(float(gain), 0.0)
        return Entry(x + 0.0, value, value - self._goal.gap(value), ceiling, is_polished)

    def from_search(self, result: Result, is_optimal: bool) -> tuple[list[Entry], bool]:
        """A global search's point as it is and polished, and whether that is no strict local minimum."""
        assert result.x is not None
        goal, found = self._goal, self._valued(result.x, result.value, not self._goal.has_continuous)
        if is_optimal:
            found = found._replace(floor=min(found.floor, result.bound))
        if not goal.has_continuous:
            return [found], False
        if goal.is_system:
            root = self.entry(self._to_root(found.x))
            return [found, root] if root else [found], True
        stationary, x = self._to_stationary(found.x), found.x
        if not (stationary and stationary.is_strict_minimum):
            x = self._descend(x, self._domains.around(x), Style.NEAR)
            stationary = self._to_stationary(x) or stationary
        polished = self.entry(stationary.x) if stationary else self.entry(x, is_polished=False)
        if polished is None or polished.floor > found.value:
            return [found], True
        return [found, polished], not (stationary and stationary.is_strict_minimum)

    def _random_point(self, box: Box, spread: float) -> Floats:
        """Within this share of the box around its middle, and never at it, where symmetry puts saddles."""
        nearest = box.nearest(0.0)
        reach = _UNBOUNDED_REACH * np.maximum(1.0, abs(nearest))
        low = np.where(np.isinf(box.lower), nearest - reach, box.lower)
        high = np.where(np.isinf(box.upper), nearest + reach, box.upper)
        return box.nearest(low + (0.5 + spread * self._random.uniform(-0.5, 0.5, len(low))) * (high - low))

    def from_anywhere(self, box: Box) -> Entry | None:
        """An interior point method soon forgets its start, so one variable is held at first."""
        x, held = self._random_point(box, 1.0), box.copy()
        if len(free := np.flatnonzero(box.widths > 0)):
            j = self._random.choice(free)
            held.lower[j] = held.upper[j] = x[j]
        x = self._descend(x, held, Style.QUICK)
        x = self._descend(x, self._domains.around(x), Style.NEAR)
        return self.entry(self._to_root(x)) if self._goal.is_system else self.local_optimum(x)

    def from_box(self, box: Box, is_small: bool) -> Entry | None:
        """A solution in the box, or one that a start in it leads to."""
        x = self._random_point(box, _CENTRAL_SHARE)
        if self._goal.is_system:
            return self.entry(self._to_root(x if self._dense else self._descend(x, box, Style.QUICK)))
        if not is_small:
            return self.local_optimum(self._descend(x, box, Style.QUICK))
        stationary, reach = self._to_stationary(x), _CONFIRMING_REACH * self._goal.units(x)
        if stationary and (abs(stationary.x - x) <= reach).all() and (entry := self.entry(stationary.x)):
            return entry if stationary.is_strict_minimum else self._confirmed(entry)
        return self._confirmed(self.entry(self._to_root(x)))  # it may be at a kink

    def local_optimum(self, x: Floats) -> Entry | None:
        stationary = self._to_stationary(x)
        if not (stationary and stationary.is_strict_minimum and self.entry(stationary.x)):
            x = self._descend(x, self._domains.around(x), Style.NEAR)
            if (stationary := self._to_stationary(x)) is None:
                return None if self._dense else self._confirmed(self.entry(x))
        entry = self.entry(stationary.x)
        return entry if stationary.is_strict_minimum else self._confirmed(entry)

    def _confirmed(self, entry: Entry | None) -> Entry | None:
        """The optimum of a small box around the point, unless the objective still falls at the box's edge."""
        if entry is None:
            return None
        x, reach = entry.x, _CONFIRMING_REACH * self._goal.units(entry.x)
        bounds, tie = self._domains.around(x), self._goal.tie(entry.value)
        near = within(self._literal, Box(bounds.nearest(x - reach), bounds.nearest(x + reach)))
        options = replace(self._options, rel_gap=0.0, abs_gap=tie or None, node_limit=_CONFIRMING_NODES)
        found = solve(near, x, options, self._clock).x
        best = None if found is None else self.entry(self._to_root(found)) or self.entry(found)
        if self._clock.expired():
            return None
        if best is None or best.ceiling >= entry.value - tie:
            return entry
        return best if (abs(best.x - x) <= reach / 2).all() else None

    def is_on_continuum(self, entry: Entry) -> bool:
        """Whether another solution is as good, and a third lies between the two."""
        goal, x = self._goal, entry.x
        bounds, distances = self._domains.around(x), goal.distances(x)
        reach = _PROBE_REACH * np.where(np.isinf(distances), goal.units(x), distances)
        for probe in range(_PROBES):
            start = bounds.nearest(x + reach * self._random.choice((-1.0, 1.0), len(x)))
            if probe % 2 and not (goal.is_system and self._dense):
                start = self._descend(start, bounds, Style.QUICK)
            if (other := self._equal_near(start, entry)) is None:
                continue
            if (apart := (abs(other - x) / distances).max()) > 1:
                between = self._equal_near((x + other) / 2, entry)
                if (
                    between is not None
                    and min((abs(between - end) / distances).max() for end in (x, other)) > apart / 4
                ):
                    return True
        return False

    def _equal_near(self, start: Floats, entry: Entry) -> Floats | None:
        x = self._to_root(start)
        if x is not None and not self._goal.is_system and self._dense:
            stationary = self._to_stationary(x)
            x = stationary.x if stationary else None
        found = self.entry(x)
        return found.x if found and found.value <= entry.ceiling + self._goal.tie(entry.value) else None

    def _descend(self, x: Floats, box: Box, style: Style) -> Floats:
        found = None if self._options.local_solves == "off" else self._local.solve(x, box, style)
        return x if found is None or not np.isfinite(found).all() else box.nearest(found)

    def _to_root(self, x: Floats) -> Floats | None:
        """A model that is too large for dense steps keeps the point as it is."""
        if self._dense is None:
            return x
        return to_root(self._dense, self._literal.rows, x, self._domains.around(x), self._goal.units(x))

    def _to_stationary(self, x: Floats) -> Stationary | None:
        if self._dense is None:
            return None
        bounds, units = self._domains.around(x), self._goal.units(x)
        return to_stationary(self._dense, self._literal.rows, x, bounds, units)


def within(literal: Form, box: Box) -> Form:
    """The form with these bounds on its original variables."""
    n = literal.n_original
    return replace(
        literal, lower=np.append(box.lower, literal.lower[n:]), upper=np.append(box.upper, literal.upper[n:])
    )
